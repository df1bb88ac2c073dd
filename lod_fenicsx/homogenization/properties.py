"""The effective properties that a user gets, from the tensor of a sample."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from lod_fenicsx.homogenization.moduli import moduli_of
from lod_fenicsx.homogenization.phases import Phase
from lod_fenicsx.homogenization.sample import EffectiveTensor, HomogenizationSample


@dataclass(frozen=True, kw_only=True, eq=False)
class EffectiveProperties:
    """The result of `effective`, the same on all ranks. As an array, it is its `tensor`.

    Attributes:
        tensor: The mean flux for each unit mean gradient, of the law linearized at zero. For
            elasticity it is in Voigt's order, with engineering shear strains. With insulated
            boundaries it is diagonal.
        order: The names of its rows and columns, such as `("xx", "yy", "xy")`.
        boundary: The argument `boundary` of `effective`.
        estimated_error: A bound of what the solver leaves of each entry's error K_ij, over
            √(K_ii K_jj). It does not cover the error of the fine mesh itself.
        mesh_error: On request, the mesh's own error: its `kind`, the largest relative error of a
            load in the `energy` norm, and the square of that, which is the error of the `tensor`.
        element: The finite element: "degree 1", "degree 2" or "degree 1 with B-bar".
        is_upper_bound: Whether `tensor` is sure to be at least the true one. B-bar gives that up.
        lower_bound: If it was asked for and there is one, the tensor by finite volumes on the
            voxels. The voxels' true conductivity lies between this and `tensor`.
        voigt, reuss: The upper and the lower bound, or None for a law without a symmetric tensor.
        phases: The `fraction` and `tensor` of each phase. A field of over 16 values has no phases.
        percolates: For each axis, whether cells of nonzero coefficient lead through along it.
        porosity: The fraction of the only conducting phase, if a scalar has just one.
        tortuosity: `porosity` times that phase's conductivity over `tensor`, along each axis.
        upper_tortuosity: The tortuosity with `lower_bound` in place of `tensor`.
        moduli: For elasticity: `young`, `shear` and `poisson` along the axes, and Hill's averages
            `bulk` and `isotropic_shear`.
        responses: The nonlinear law's mean flux at each of the gradients, in the same form.
        linear_solver: The solver that has found the tensor, unless there was nothing to solve.

    Example:
        Layers of conductivity 1 and 4 have their harmonic mean across, and their arithmetic along.

        >>> meshes = lod.NestedMesh(mesh.create_unit_square(MPI.COMM_WORLD, 2, 2), 4)
        >>> V = fem.functionspace(meshes.fine, ("Lagrange", 1))
        >>> u, v = fem.Function(V), ufl.TestFunction(V)
        >>> k = ufl.conditional(ufl.SpatialCoordinate(meshes.fine)[0] < 0.5, 1.0, 4.0)
        >>> found = lod.effective(k * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, u, meshes)
        >>> found.tensor.diagonal().round(3).tolist()
        [1.6, 2.5]
    """

    tensor: np.ndarray
    order: tuple[str, ...]
    boundary: str
    estimated_error: float
    mesh_error: dict[str, Any] | None = None
    element: str = "degree 1"
    is_upper_bound: bool = True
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
    sample: HomogenizationSample,
    found: EffectiveTensor,
    lower: EffectiveTensor | None,
    responses: list[np.ndarray],
) -> EffectiveProperties:
    """Derive the properties from the tensor, its lower bound if there is one, and the responses."""
    mixture, loads = sample.mixture, sample.loads
    error = float(found.errors.max())
    solid = [phase for phase in mixture.phases if phase.tensor.any()]
    is_one_phase = loads.units.shape[1] == 1 and len(solid) == 1

    def tortuosity(bound: EffectiveTensor | None) -> tuple[float, ...] | None:
        if bound is None or not is_one_phase:
            return None
        pairs = zip(solid[0].tensor.diagonal(), bound.tensor.diagonal(), strict=True)
        return tuple(float(solid[0].fraction * own / k) if k else math.inf for own, k in pairs)

    is_elastic = loads.are_strains and sample.is_symmetric
    return EffectiveProperties(
        tensor=found.tensor,
        order=loads.names,
        boundary=sample.boundary,
        estimated_error=error if lower is None else max(error, float(lower.errors.max())),
        mesh_error=_mesh_error(sample.estimate, found, lower) if sample.estimate else None,
        element=sample.element,
        is_upper_bound=sample.is_conforming and sample.is_symmetric,
        voigt=mixture.voigt,
        reuss=mixture.reuss,
        phases=tuple(mixture.phases),
        percolates=tuple(found.spans.tolist()),
        porosity=solid[0].fraction if is_one_phase else None,
        tortuosity=tortuosity(found),
        responses=tuple(responses),
        linear_solver=found.linear_solver,
        lower_bound=None if lower is None else lower.tensor,
        upper_tortuosity=tortuosity(lower),
        moduli=moduli_of(found.tensor, loads, found.errors, sample.is_loose)
        if is_elastic
        else None,
    )


def _mesh_error(kind: str, found: EffectiveTensor, lower: EffectiveTensor | None) -> dict[str, Any]:
    """Return the largest of the loads' errors, each relative to the computed solution."""
    shares, high = np.square([one.mesh_error for one in found.results]), found.tensor.diagonal()
    if lower is not None:
        ratios = np.divide(lower.tensor.diagonal(), high, out=np.ones(len(high)), where=high > 0)
        # No higher degree sees all the error where voxels touch at corners. The bounds do: the
        # truth lies between them, and for a checkerboard it is their geometric mean.
        shares = shares.clip(1 - np.sqrt(ratios), 1 - ratios)
    share = min(float(shares.max()), 1.0)
    return {"kind": kind, "energy": math.sqrt(share), "tensor": share}
