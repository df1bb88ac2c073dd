"""The engineering constants of a stiffness tensor in Voigt's order."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lod_fenicsx.errors import warn
from lod_fenicsx.homogenization.loads import Loads
from lod_fenicsx.precision import LEAST_ERROR

# The user is warned if the tensor's error could change the moduli by more than this share.
_DOUBTFUL = 1e-2


def moduli_of(tensor: np.ndarray, loads: Loads, errors: ArrayLike, may_be_singular: bool) -> dict:
    """Return the moduli. If the body gives way under a stress, its modulus is 0 and a ratio None.

    Args:
        errors: The error of the entries of each load or of all, relative to its diagonal.
    """
    size, dim = loads.units.shape[:2]
    scales = np.sqrt(np.where(tensor.diagonal() > 0, tensor.diagonal(), 1))
    stiffnesses, modes = np.linalg.eigh(tensor / np.outer(scales, scales))
    doubts = size * np.broadcast_to(errors, size) @ modes**2
    noise = max(doubts.max(), size * LEAST_ERROR)
    is_stiff = stiffnesses > doubts.clip(min=size * LEAST_ERROR) * may_be_singular
    if (doubt := (doubts[is_stiff] / stiffnesses[is_stiff]).max(initial=0)) > _DOUBTFUL:
        warn(
            f"The tensor is nearly singular, so the solver's error could change the moduli by "
            f"{doubt:.0%}. A smaller tolerance would settle them."
        )
    strains = modes[:, is_stiff] / scales[:, None]
    compliance = strains / stiffnesses[is_stiff] @ strains.T

    def modulus(stress: np.ndarray) -> float:
        scaled = stress / scales
        gives_way = np.sum((scaled @ modes[:, ~is_stiff]) ** 2) > noise * (scaled @ scaled)
        return 0.0 if gives_way else float(1 / (stress @ compliance @ stress))

    along = [modulus(stress) for stress in np.eye(size)]
    planes = [np.argwhere(unit)[0].tolist() for unit in loads.units[dim:]]
    # These stresses are a pressure and an orthonormal basis of the shears. The strains of the same
    # shape have twice their entries off the diagonal.
    pressure, lengths = np.trace(loads.units, axis1=1, axis2=2), (loads.units**2).sum(axis=(1, 2))
    shears = np.linalg.svd(pressure[None])[2][1:] * np.sqrt(lengths)
    by_shear = [modulus(stress) for stress in shears]
    voigt = np.mean([strain @ tensor @ strain for strain in shears / lengths]) / 2
    reuss = 1 / np.mean(np.reciprocal(by_shear)) / 2 if all(by_shear) else 0.0
    moduli: dict[str, Any] = {"young": along[:dim], "shear": along[dim:]}
    moduli["poisson"] = [
        float(-compliance[i, j] * along[i]) if along[i] and along[j] else None for i, j in planes
    ]
    moduli["bulk"] = float(pressure @ tensor @ pressure / dim**2 + modulus(pressure)) / 2
    return moduli | {"isotropic_shear": float(voigt + reuss) / 2}
