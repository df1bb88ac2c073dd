"""The effective tensor of a box of voxels, at the cost of a few vectors. It needs no mesh."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from lod_fenicsx.errors import ConvergenceError
from lod_fenicsx.homogenization.fields import Fields, Show
from lod_fenicsx.homogenization.loads import Loads
from lod_fenicsx.homogenization.paths import VoxelPieces
from lod_fenicsx.homogenization.phases import Census
from lod_fenicsx.homogenization.sample import check_boundary
from lod_fenicsx.homogenization.tensor import Tested
from lod_fenicsx.linear.solver import KrylovFailure
from lod_fenicsx.linear.voxels.aggregation import Aggregation
from lod_fenicsx.linear.voxels.faces import FaceMatrix
from lod_fenicsx.linear.voxels.matrix import VoxelMatrix
from lod_fenicsx.linear.voxels.solver import Response, respond
from lod_fenicsx.mesh.slab import Slab
from lod_fenicsx.precision import ROW_ERROR, loose_share
from lod_fenicsx.runtime import progress
from lod_fenicsx.runtime.parallel import anywhere, total
from lod_fenicsx.runtime.petsc_options import PetscOptions


class VoxelSample(Tested):
    """A box with a symmetric law. Its methods are collective.

    Args:
        matrix: Its stiffness, without any fixed nodes.

    Attributes:
        iterations: Those of each load.
    """

    def __init__(self, matrix: VoxelMatrix, census: Census, boundary: str) -> None:
        self._matrix, self._slab, tensors = matrix, matrix.space.slab, matrix.tensors
        count, dim = tensors.shape[1:3]
        check_boundary(boundary, count)
        self._may_turn = 1 < count == dim and np.array_equal(tensors, tensors.swapaxes(1, 2))
        loads = Loads.of_strains(dim) if self._may_turn else Loads.of_gradients(count, dim)
        is_porous = anywhere(self._slab.comm, not self._slab.inside(self.solid_voxels()[1]).all())
        super().__init__(boundary, loads, census, is_porous, is_symmetric=True)
        self.iterations = np.zeros(len(loads.names), int)

    def crosses(self) -> np.ndarray:
        slab, conducts = self.solid_voxels()
        return VoxelPieces(slab.with_periodicity(False), conducts, False).spans("insulated")

    def solid_voxels(self) -> tuple[Slab, np.ndarray]:
        return self._slab, self._matrix.coefficients.any(axis=0)

    def face_matrix(self) -> FaceMatrix | None:
        matrix = self._matrix
        if not matrix.is_diagonal:
            return None
        return FaceMatrix(matrix.space, matrix.tensors, matrix.coefficients)

    def solve(
        self, tolerance: float, options: PetscOptions, show: Show | None = None
    ) -> np.ndarray:
        """The tensor, which is right to the tolerance and lies within its bounds."""
        tensor = np.zeros((len(self.loads.names),) * 2)
        for group in self._groups():
            self._solve(group, tensor, (tolerance, options), show)
        if self.boundary == "insulated":
            tensor = np.diag(tensor.diagonal())
        # Each column's error is relative to its diagonal entry, so the weaker load knows best.
        rank = tensor.diagonal().argsort().argsort()
        tensor = np.where(rank <= rank[:, None], tensor, tensor.T) / self.census.volume
        self._check_bounds(tensor, tolerance)
        return tensor

    def _solve(
        self,
        loads: list[int],
        tensor: np.ndarray,
        settings: tuple[float, PetscOptions],
        show: Show | None,
    ) -> None:
        """Fill in the columns of one experiment."""
        (matrix, spans), (tolerance, options) = self._experiment(loads[0]), settings
        self.spans |= spans
        if spans.any():
            # The rotations of an aggregate whose nodes lie on a line depend on each other.
            least = 100 * ROW_ERROR if self._may_turn else ROW_ERROR
            shift = loose_share(matrix.space.components) if self.is_loose else least
            inverse = Aggregation(matrix, self._motions(), shift, options.under("fine_coarse_"))
            self.linear_solver = "multigrid"
        units, floor = self.loads.units, self._least_energy()
        for k in loads:
            found = None
            if units[k][:, spans].any():
                try:
                    found = respond(matrix, inverse, units[k], tolerance, floor)
                except KrylovFailure as error:
                    raise ConvergenceError(
                        f"For the load {self.loads.names[k]}, {error}."
                    ) from None
                tensor[:, k] = np.tensordot(units, found.flux, 2)
                tensor[k, k], self.gives_way[k] = found.energy, not found.energy
                self.errors[k] = found.error if len(loads) == 1 else found.flux_error
                self.iterations[k] = found.iterations
                if self.errors[k] > tolerance:
                    raise ConvergenceError("Rounding hides the mean flux at this contrast.")
            if show is not None:
                show(self._fields(k, matrix, found))
            progress.advance("Faces" if matrix.joins_by_faces else "Loads", k + 1, len(units))

    def _fields(self, load: int, matrix: VoxelMatrix, found: Response | None) -> Fields:
        slab, gradient = self._slab, self.loads.units[load]
        w = matrix.space.zeros() if found is None else found.w
        active = slab.inside(matrix.coefficients.any(axis=0)) & (found is not None)
        flux = matrix.fluxes(gradient, w)
        flux *= not self.gives_way[load]
        u = np.moveaxis(slab.nodes(w), 0, -1).copy()
        for axis, along in enumerate(slab.axes):
            x = (np.arange(slab.shape[along]) + slab.planes.start * (along == 0)) * slab.widths[
                axis
            ]
            np.moveaxis(u, along, -2)[:] += np.outer(x, gradient[:, axis])
        return Fields(self.loads, load, slab, u, flux, active)

    def _experiment(self, axis: int) -> tuple[VoxelMatrix, np.ndarray]:
        """The matrix of the pieces that bear a load, and along which axes they lead through."""
        matrix, boundary = self._matrix, self.boundary
        # Finding the pieces anew takes little time, and keeping them would add to the peak memory.
        pieces = VoxelPieces(*self.solid_voxels(), matrix.joins_by_faces)
        is_kept, spans = pieces.bearing(boundary, axis)
        if boundary == "periodic":
            matrix = replace(matrix, pins=self._pins(pieces.labels, is_kept))
        else:
            axes = tuple(range(self._slab.dim)) if boundary == "linear" else (axis,)
            matrix = replace(matrix, fixed_axes=axes)
        if is_kept.all():
            return matrix, spans
        return matrix.restricted_to(np.append(is_kept, False)[pieces.labels]), spans

    def _pins(self, labels: np.ndarray, is_kept: np.ndarray) -> np.ndarray:
        """One node of each of these pieces, on the first rank that has the piece."""
        comm, size = self._slab.comm, len(labels)
        first = np.full(len(is_kept) + 1, size)
        np.minimum.at(first, labels, np.arange(size))
        first = first[:-1][is_kept]
        holders = total(comm, np.outer(np.arange(comm.size) == comm.rank, first < size) * 1)
        return first[holders.argmax(axis=0) == comm.rank]

    def _motions(self) -> np.ndarray:
        """The constants, and the rotations if the law gives those no energy."""
        count, axes = self._matrix.space.components, self._slab.axes
        if not self._may_turn:
            return np.eye(count)[:, :, None]
        planes = list(combinations(range(count), 2))
        motions = np.zeros((count + len(planes), count, 4))
        motions[:count, :, 0], slope = np.eye(count), 1 / self._slab.widths.mean()
        for motion, (i, j) in zip(motions[count:], planes, strict=True):
            motion[i, 3 - axes[j]], motion[j, 3 - axes[i]] = slope, -slope
        return motions
