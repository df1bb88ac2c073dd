"""What the effective tensor has in common on a mesh and on voxels: its loads, phases and bounds."""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from lod_fenicsx.errors import ConvergenceError
from lod_fenicsx.forms.composition import gradient_basis
from lod_fenicsx.homogenization.loads import Loads
from lod_fenicsx.homogenization.phases import Census, Phase
from lod_fenicsx.linear.voxels.faces import FaceMatrix
from lod_fenicsx.mesh.slab import Slab

# A porous body can give way without any energy. Below this share of its material's, it does.
_GIVES_WAY = 1e-10
# The bounds come from merged tensors, so they are known to this share of their largest entry.
_BOUNDS_KNOWN = 1e-8


class Tested(ABC):
    """A sample under the unit loads, with its law linearized at zero. Its methods are collective.

    Attributes:
        is_porous: Whether some cells have no tensor.
        is_loose: Whether it has pores or a fluid, so that its matrix may be singular.
        errors: The estimated relative error of each load's entries.
        spans: Along which axes something leads through the sample.
        gives_way: Which loads meet no resistance.
        linear_solver: The name of the one that has run, if any.
    """

    def __init__(
        self, boundary: str, loads: Loads, census: Census, is_porous: bool, is_symmetric: bool
    ) -> None:
        self.boundary, self.loads, self.census = boundary, loads, census
        self.is_porous, self.is_symmetric = is_porous, is_symmetric
        self.is_loose = is_porous or census.has_fluid()
        self.errors, self.gives_way = np.zeros(len(loads.names)), np.ones(len(loads.names), bool)
        self.spans = np.zeros(loads.units.shape[2], bool)
        self.linear_solver: str | None = None

    @abstractmethod
    def crosses(self) -> np.ndarray:
        """Along which axes a piece leads from side to side, if the box is not periodic."""

    @abstractmethod
    def solid_voxels(self) -> tuple[Slab, np.ndarray] | None:
        """The voxels, and which of them have a tensor. None if the cells are no voxels."""

    @abstractmethod
    def face_matrix(self) -> FaceMatrix | None:
        """None unless u is a scalar, and each voxel has one diagonal tensor."""

    def bounds(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        """Those of Voigt and of Reuss, which hold for a symmetric tensor."""
        if not self.is_symmetric or self._coordinates is None:
            return None, None
        arithmetic, harmonic = map(self._by_loads, self.census.means())
        return arithmetic, 0 * harmonic if self.is_porous else harmonic

    def material(self) -> float:
        """The size of the solid's harmonic mean, which its weakest phase governs."""
        return float(np.trace(self.census.means()[1]))

    def phases(self) -> list[Phase]:
        """With their tensors in the order of the loads."""
        phases = [] if self._coordinates is None else self.census.phases()
        return [replace(phase, tensor=self._by_loads(phase.tensor)) for phase in phases]

    def labelled(self) -> dict[int, Phase]:
        """The same for the cells of each label."""
        phases = {} if self._coordinates is None else self.census.labelled()
        return {k: replace(one, tensor=self._by_loads(one.tensor)) for k, one in phases.items()}

    def _groups(self) -> list[list[int]]:
        """The loads of each experiment. Only insulated boundaries depend on the load."""
        shape = (-1, 1) if self.boundary == "insulated" else (1, -1)
        return np.arange(len(self.loads.names)).reshape(shape).tolist()

    def _least_energy(self) -> float:
        """With less than this under a unit load, the sample gives way."""
        return _GIVES_WAY * self.material() * self.census.volume * self.is_loose

    @property
    def _coordinates(self) -> np.ndarray | None:
        """The loads in the basis of the cells' tensors, if that spans them."""
        basis = gradient_basis(*self.loads.units.shape[1:])
        is_whole = len(basis) == len(self.loads.names)
        return np.einsum("kij,bij->kb", self.loads.units, basis) if is_whole else None

    def _by_loads(self, tensor: np.ndarray) -> np.ndarray:
        assert self._coordinates is not None
        tensor = self._coordinates @ tensor @ self._coordinates.T
        return np.where(np.abs(tensor) > 1e-11 * np.abs(tensor).max(), tensor, 0.0)

    def _check_bounds(self, tensor: np.ndarray, tolerance: float) -> None:
        """Refuse a diagonal entry that theory rules out."""
        voigt, reuss = self.bounds()
        if voigt is None or reuss is None:
            return
        upper, lower, found = voigt.diagonal(), reuss.diagonal(), tensor.diagonal()
        if self.boundary == "insulated" and lower.all():
            # Here the mean gradient across the load is free, which an oblique tensor exploits.
            lower = 1 / np.linalg.inv(reuss).diagonal()
        is_above = found > (1 + tolerance) * upper + _BOUNDS_KNOWN * upper.max()
        is_below = found < (1 - tolerance) * lower - _BOUNDS_KNOWN * lower.max()
        for k in np.flatnonzero(is_above | is_below):
            raise ConvergenceError(
                f"The tensor's entry for {self.loads.names[k]} is {found[k]:.6g}, outside its "
                f"bounds {lower[k]:.6g} and {upper[k]:.6g}. Refine the mesh if the coefficient "
                "varies within its fine cells."
            )
