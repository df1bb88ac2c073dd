"""What a user gets from the tensor of a sample."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from lod_fenicsx.homogenization.moduli import moduli_of
from lod_fenicsx.homogenization.phases import Phase
from lod_fenicsx.homogenization.tensor import Tested


@dataclass(frozen=True, kw_only=True, eq=False)
class EffectiveProperties:
    """The result of `effective`, the same on all ranks. As an array, it is its `tensor`.

    Attributes:
        tensor: The mean flux for each unit mean gradient, of the law linearized at zero. For
            elasticity it is in Voigt's order, with engineering shear strains. With insulated
            boundaries it is diagonal.
        order: The names of its rows and columns, such as `("xx", "yy", "xy")`.
        boundary: As it was given.
        estimated_error: A bound of what the solver leaves of each entry's error K_ij, over
            √(K_ii K_jj). It does not cover the error of the fine mesh itself.
        lower_bound: If it was asked for and there is one, the tensor by finite volumes on the
            voxels. The voxels' true conductivity lies between this and `tensor`.
        voigt, reuss: The upper and the lower bound, or None for a law without a symmetric tensor.
        phases: Each has its `fraction` and its `tensor`. A field of over 16 values has none.
        percolates: For each axis, whether cells of nonzero coefficient lead through along it.
        porosity: The fraction of the only conducting phase, if a scalar has just one.
        tortuosity: Then, porosity times that phase's conductivity over `tensor`, along each axis.
        upper_tortuosity: The same with `lower_bound` in place of `tensor`.
        moduli: For elasticity: `young`, `shear` and `poisson` along the axes, and Hill's averages
            `bulk` and `isotropic_shear`.
        responses: The nonlinear law's mean flux at each of the gradients, in the same form.
        linear_solver: The one that has found the tensor, unless there was nothing to solve.
    """

    tensor: np.ndarray
    order: tuple[str, ...]
    boundary: str
    estimated_error: float
    voigt: np.ndarray | None
    reuss: np.ndarray | None
    phases: tuple[Phase, ...]
    percolates: tuple[bool, ...]
    porosity: float | None
    tortuosity: tuple[float, ...] | None
    responses: tuple[np.ndarray, ...]
    linear_solver: str | None = None
    lower_bound: np.ndarray | None = None
    upper_tortuosity: tuple[float, ...] | None = None
    moduli: dict[str, Any] | None = None

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.tensor, dtype, copy=copy)


def properties_of(
    sample: Tested,
    tensor: np.ndarray,
    lower: tuple[np.ndarray | None, float],
    responses: list[np.ndarray],
) -> EffectiveProperties:
    """Collective.

    Args:
        lower: The lower bound if there is one, and its estimated error.
    """
    phases, (voigt, reuss), loads = sample.phases(), sample.bounds(), sample.loads
    solid, error = [phase for phase in phases if phase.tensor.any()], float(sample.errors.max())
    is_one_phase = loads.units.shape[1] == 1 and len(solid) == 1

    def tortuosity(found: np.ndarray | None) -> tuple[float, ...] | None:
        if found is None or not is_one_phase:
            return None
        pairs = zip(solid[0].tensor.diagonal(), found.diagonal(), strict=True)
        return tuple(float(solid[0].fraction * own / k) if k else math.inf for own, k in pairs)

    is_elastic = loads.are_strains and sample.is_symmetric
    return EffectiveProperties(
        tensor=tensor,
        order=loads.names,
        boundary=sample.boundary,
        estimated_error=max(error, lower[1]),
        voigt=voigt,
        reuss=reuss,
        phases=tuple(phases),
        percolates=tuple(sample.spans.tolist()),
        porosity=solid[0].fraction if is_one_phase else None,
        tortuosity=tortuosity(tensor),
        responses=tuple(responses),
        linear_solver=sample.linear_solver,
        lower_bound=lower[0],
        upper_tortuosity=tortuosity(lower[0]),
        moduli=moduli_of(tensor, loads, error, sample.is_loose) if is_elastic else None,
    )
