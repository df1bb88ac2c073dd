"""What a sample on a mesh and a sample of voxels share: the loop over the loads, and the bounds.

Under a mean gradient G, the solution is u = G x + w. The boundaries decide in which space w lies.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lod_fenicsx.errors import ConvergenceError, InputError
from lod_fenicsx.homogenization.fields import Fields, Show
from lod_fenicsx.homogenization.loads import Loads
from lod_fenicsx.homogenization.phases import Census
from lod_fenicsx.linear.voxels.faces import FaceMatrix
from lod_fenicsx.mesh.slab import Slab
from lod_fenicsx.method import BOUNDARIES, check_choice
from lod_fenicsx.runtime import progress

# A porous body *gives way* under a load if its energy is below this share of its material's.
_GIVES_WAY = 1e-10
# The bounds come from merged tensors, so they are known to this share of their largest entry.
_BOUNDS_KNOWN = 1e-8
# From this `Mixture.compressibility` on, a tensor within 5e-5 gives all moduli to better than 1%.
_COMPRESSIBLE = 0.03
# No tolerance is tightened beyond this, which rounding still lets a body with stiff grains reach.
_FINEST = 1e-8


class LoadResult(NamedTuple):
    """The outcome of one unit load. The defaults stand for a load that meets no resistance.

    Attributes:
        values: What the tensor is made from: the batched u on a mesh, and its column on voxels.
        error: The estimated relative error of the load's entries.
        restarts: How often rounding has made the iteration start again from the true residual.
        mesh_error: The estimated error of the mesh in the energy norm, relative to the solution.
    """

    values: np.ndarray | None = None
    error: float = 0.0
    iterations: int = 0
    restarts: int = 0
    mesh_error: float = 0.0


class Experiment(NamedTuple):
    """The pieces that bear a load between given boundaries, with their solver set up.

    Attributes:
        spans: Along which axes the pieces lead through the sample.
        solve: Solves under a load and shows its fields. None leaves the load as if nothing bore it.
    """

    spans: np.ndarray
    solve: Callable[[int], LoadResult | None]
    linear_solver: str | None


class EffectiveTensor(NamedTuple):
    """The tensor, the result of each load, and the spans and solver of all experiments together."""

    tensor: np.ndarray
    results: list[LoadResult]
    spans: np.ndarray
    linear_solver: str | None

    @property
    def errors(self) -> np.ndarray:
        return np.array([result.error for result in self.results])

    @property
    def gives_way(self) -> np.ndarray:
        return np.array([result.values is None for result in self.results])


class HomogenizationSample(ABC):
    """A box under the unit loads, with its law linearized at zero. Its methods are collective.

    Attributes:
        is_porous: Whether some cells have no tensor.
        is_loose: Whether the box has pores or a fluid, so that its matrix may be singular.
        mixture: The phases and bounds, in the order of the loads.
        least_energy: Below this energy under a unit load, the sample gives way.
        element: The name of the finite element.
        is_conforming: Whether that element makes a symmetric tensor an upper bound.
        estimate: The kind of the results' `mesh_error`, "quick" or "full", unless they have none.
    """

    element: str
    is_conforming = True
    estimate: str | None = None

    def __init__(
        self, boundary: str, loads: Loads, census: Census, is_porous: bool, is_symmetric: bool
    ) -> None:
        self.boundary, self.loads, self.census = boundary, loads, census
        self.is_porous, self.is_symmetric = is_porous, is_symmetric
        self.mixture = census.mixture(loads, is_porous, is_symmetric)
        self.is_loose = is_porous or self.mixture.has_fluid
        self.least_energy = _GIVES_WAY * self.mixture.weakest * census.volume * self.is_loose

    @property
    def is_nearly_incompressible(self) -> bool:
        """Whether the bulk modulus is so high that it hides the shear moduli in the tensor."""
        return self.mixture.compressibility < _COMPRESSIBLE

    @abstractmethod
    def solve(self, tolerance: float, show: Show | None = None) -> EffectiveTensor:
        """Return the tensor, which is right to the tolerance and lies within its bounds."""

    @abstractmethod
    def crosses(self) -> np.ndarray:
        """Return along which axes a piece leads from side to side, if the box is not periodic."""

    @abstractmethod
    def solid_voxels(self) -> tuple[Slab, np.ndarray] | None:
        """Return the slab and which of its voxels have a tensor, if the cells form voxels."""

    @abstractmethod
    def face_matrix(self) -> FaceMatrix | None:
        """Return the finite volumes, if u is a scalar and each voxel has one diagonal tensor."""

    @abstractmethod
    def _fields(self, load: int) -> Fields:
        """Return the fields of a load that no piece bears."""

    @abstractmethod
    def _energies(self, results: list[LoadResult]) -> np.ndarray:
        """Return a(u_j, u_i) for all pairs of loads, which is the tensor times the volume."""

    def _tolerance_for(self, load: int, tolerance: float) -> float:
        """Tighten the tolerance of a load whose entries hide the shear moduli behind a bulk one."""
        if not (self.is_nearly_incompressible and np.trace(self.loads.units[load])):
            return tolerance
        share = self.mixture.compressibility / _COMPRESSIBLE
        return max(share * tolerance, min(tolerance, _FINEST))

    def _solve_loads(
        self,
        set_up: Callable[[int], Experiment | None],
        tolerance: float,
        show: Show | None,
        task: str = "Loads",
    ) -> EffectiveTensor:
        """Solve under each load. `set_up` gives a load's experiment, if any piece bears it."""
        units, is_insulated = self.loads.units, self.boundary == "insulated"
        spans, results = np.zeros(units.shape[2], bool), []
        experiment = linear_solver = None
        for k, unit in enumerate(units):
            # Only insulated boundaries depend on the load.
            if k == 0 or is_insulated:
                del experiment  # Two preconditioners at once would raise the peak memory.
                experiment = set_up(k)
            result = None
            if experiment is not None:
                spans, linear_solver = spans | experiment.spans, experiment.linear_solver
                result = experiment.solve(k) if unit[:, experiment.spans].any() else None
            if result is None and show is not None:
                show(self._fields(k))
            results.append(result or LoadResult())
            progress.advance(task, k + 1, len(units))
        tensor = self._energies(results) / self.census.volume
        tensor = np.diag(tensor.diagonal()) if is_insulated else tensor
        self._check_bounds(tensor, tolerance)
        return EffectiveTensor(tensor, results, spans, linear_solver)

    def _check_bounds(self, tensor: np.ndarray, tolerance: float) -> None:
        """Refuse a diagonal entry that theory rules out."""
        voigt, reuss = self.mixture.voigt, self.mixture.reuss
        if voigt is None or reuss is None:
            return
        upper, lower, found = voigt.diagonal(), reuss.diagonal(), tensor.diagonal()
        if self.boundary == "insulated" and lower.all():
            # Here the mean gradient across the load is free, which an oblique tensor exploits.
            lower = 1 / np.linalg.inv(reuss).diagonal()
        is_above = found > (1 + tolerance) * upper + _BOUNDS_KNOWN * upper.max()
        is_below = found < (1 - tolerance) * lower - _BOUNDS_KNOWN * lower.max()
        # Degree 2 sees the variation within a fine cell, which Reuss's mean of the cells does not.
        is_below &= self.element != "degree 2"
        for k in np.flatnonzero(is_above | is_below):
            raise ConvergenceError(
                f"The tensor's entry for {self.loads.names[k]} is {found[k]:.6g}, outside its "
                f"bounds {lower[k]:.6g} and {upper[k]:.6g}. Refine the mesh if the coefficient "
                "varies within its fine cells."
            )


def check_boundary(boundary: str, components: int) -> None:
    """Refuse a boundary that is unknown, or that does not suit u."""
    check_choice("boundary", boundary, BOUNDARIES)
    if boundary == "insulated" and components > 1:
        raise InputError('Insulated boundaries are for a scalar u. Use "periodic" or "linear".')
