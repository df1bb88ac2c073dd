"""The effective tensor of a box of voxels, at the cost of a few vectors. It needs no mesh.

With e the error of w and r its residual, the energy is too high by e·r, and the flux integral is
wrong by w·r for the exact w of a unit gradient. Neither e nor that w exceeds the *height* of u, the
range that u has over the box. For a scalar between fixed sides, that is the maximum principle. So
both errors are at most the height times Σ|r|, which is the rule by which a solve stops.

This bound does not depend on the preconditioner, so no plateau of the convergence can pass. It also
holds for a porous body, whose loose parts make the matrix singular.

A pressure adds the product of its own residual with the exact pressure. The energy of that pressure
is part of the load's energy, so Cauchy's inequality bounds the product.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations, islice

import numpy as np
from scipy.linalg.blas import dasum

from lod_fenicsx.errors import ConvergenceError
from lod_fenicsx.homogenization.fields import Fields, Show
from lod_fenicsx.homogenization.loads import Loads
from lod_fenicsx.homogenization.paths import voxel_pieces
from lod_fenicsx.homogenization.phases import Census
from lod_fenicsx.homogenization.sample import (
    EffectiveTensor,
    Experiment,
    HomogenizationSample,
    LoadResult,
    check_boundary,
)
from lod_fenicsx.linear.krylov import conjugate_gradients
from lod_fenicsx.linear.voxels.aggregation import Aggregation
from lod_fenicsx.linear.voxels.edges import edge_gains
from lod_fenicsx.linear.voxels.faces import FaceMatrix
from lod_fenicsx.linear.voxels.matrix import VoxelMatrix
from lod_fenicsx.linear.voxels.mixed import MixedMatrix, excess_bulk, minimal_residuals
from lod_fenicsx.mesh.slab import Slab
from lod_fenicsx.precision import EPSILON, MOST_PASSES, NOISE, ROW_ERROR, loose_share
from lod_fenicsx.runtime.parallel import anywhere, combined, largest, total
from lod_fenicsx.runtime.petsc_options import PetscOptions

# A load fails after this many iterations, which cost as much as a solve on a mesh with the stars.
_MOST_VOXEL_ITERATIONS = 1000
# With a pressure it may take more, since the mesh that would take over has degree 2.
_MOST_MIXED_ITERATIONS = 5000
# MINRES updates no residual, so one is computed after this many iterations, at a small cost.
_BETWEEN_CHECKS = 5


class VoxelSample(HomogenizationSample):
    """A box of voxels with a symmetric law. Its methods are collective.

    Args:
        matrix: The stiffness matrix, without any fixed nodes.
        may_lock: Whether to keep plain elements even where Poisson's ratio is high.
        estimates: Whether to estimate the mesh's error.
    """

    def __init__(
        self,
        matrix: VoxelMatrix,
        census: Census,
        boundary: str,
        may_lock: bool = False,
        estimates: bool = False,
    ) -> None:
        self._matrix, self._slab = matrix, matrix.space.slab
        tensors = matrix.tensors
        count, dim = tensors.shape[1:3]
        check_boundary(boundary, count)
        is_elastic = 1 < count == dim and np.array_equal(tensors, tensors.swapaxes(1, 2))
        loads = Loads.of_strains(dim) if is_elastic else Loads.of_gradients(count, dim)
        is_porous = anywhere(self._slab.comm, not self._slab.inside(self.solid_voxels()[1]).all())
        super().__init__(boundary, loads, census, is_porous, is_symmetric=True)
        self._bulk = excess_bulk(matrix) if is_elastic and not may_lock else None
        self.is_conforming = self._bulk is None
        self.element = "degree 1" if self.is_conforming else "degree 1 with B-bar"
        self.estimate = "quick" if estimates else None

    def solve(self, tolerance: float, show: Show | None = None) -> EffectiveTensor:
        def set_up(axis: int) -> Experiment | None:
            matrix, spans = self._bearing_matrix(axis)
            if not spans.any():
                return None
            # The rotations of an aggregate whose nodes lie on a line depend on each other.
            least = 100 * ROW_ERROR if self.loads.are_strains else ROW_ERROR
            shift = loose_share(matrix.space.components) if self.is_loose else least
            options = PetscOptions("lod_").under("fine_coarse_")
            mixed = None if self._bulk is None else MixedMatrix(matrix, self._bulk)
            mild = mixed.stiffened() if mixed else matrix
            cycle = Aggregation(mild, self._motions(), shift, options)

            def solve_load(load: int) -> LoadResult:
                own, gradient = self._tolerance_for(load, tolerance), self.loads.units[load]
                if mixed is None:
                    w, result = self._find_solution(load, matrix, cycle, own)
                else:
                    w, result = self._find_with_pressure(load, mixed, cycle, own)
                if result.values is None:
                    if show is not None:
                        show(self._fields(load, matrix, w))
                    return result
                gain, gains = 0.0, self._slab.zeros() if show and self.estimate else None
                if self.estimate:
                    gain = edge_gains(mixed or matrix, gradient, w, gains)
                if show is not None:
                    flux = (mixed or matrix).fluxes(gradient, w)
                    errors = None if gains is None else np.sqrt(gains / result.values[load])
                    show(self._fields(load, matrix, w, flux, errors))
                return result._replace(mesh_error=math.sqrt(gain / result.values[load]))

            return Experiment(spans, solve_load, "multigrid")

        task = "Faces" if self._matrix.joins_by_faces else "Loads"
        return self._solve_loads(set_up, tolerance, show, task)

    def crosses(self) -> np.ndarray:
        slab, conducts = self.solid_voxels()
        return voxel_pieces(slab.with_periodicity(False), conducts, False)[1].spans("insulated")

    def solid_voxels(self) -> tuple[Slab, np.ndarray]:
        return self._slab, self._matrix.coefficients.any(axis=0)

    def face_matrix(self) -> FaceMatrix | None:
        matrix = self._matrix
        if not matrix.is_diagonal:
            return None
        return FaceMatrix(matrix.space, matrix.tensors, matrix.coefficients)

    def _energies(self, results: list[LoadResult]) -> np.ndarray:
        zero = np.zeros(len(results))
        energies = np.transpose([zero if one.values is None else one.values for one in results])
        # Each column's error is relative to its diagonal entry, so the weaker load knows best.
        rank = energies.diagonal().argsort().argsort()
        return np.where(rank <= rank[:, None], energies, energies.T)

    def _find_solution(
        self, load: int, matrix: VoxelMatrix, inverse: Aggregation, tolerance: float
    ) -> tuple[np.ndarray, LoadResult]:
        """Solve under one load. Return w with its copies, and the load's result.

        The residual that the iteration updates drifts from the true one by rounding. If that could
        matter, another pass starts from the true residual, and what it changes counts as an error.
        """
        slab, gradient, floor = self._slab, self.loads.units[load], self.least_energy
        w, r, z = matrix.space.zeros(), matrix.space.zeros(), matrix.space.zeros()
        height = span = float((np.abs(gradient) @ slab.size).max())
        energy, _ = matrix.respond(gradient, w, r)
        iterations, where = 0, f"For the load {self.loads.names[load]},"
        for passes in range(MOST_PASSES):
            before, rest = energy, self._imbalance(r)
            inverse(np.negative(r, out=r), z)
            for step in conjugate_gradients(matrix, inverse, (w, r, z)):
                # The updated energy loses its digits as it falls, and must not be taken for zero.
                energy = max(energy - step.gain, NOISE * before)
                rest, iterations = self._imbalance(r), iterations + 1
                if iterations > _MOST_VOXEL_ITERATIONS or not math.isfinite(rest + energy):
                    raise ConvergenceError(
                        f"{where} the iteration has failed after {iterations} steps."
                    )
                # The margin is for the drift of the updated residual.
                if height * rest <= (allowed := 0.9 * tolerance * energy) or energy <= floor:
                    height = span + max(largest(slab.comm, w), largest(slab.comm, -w.min()))
                    if height * rest <= allowed or energy <= floor:
                        break
            energy, flux = matrix.respond(gradient, w, r)
            if energy <= floor:
                return w, LoadResult(iterations=iterations)
            updated = height * rest + abs(before - energy) if passes else math.inf
            if (error := min(height * self._imbalance(r), updated) / energy) <= tolerance:
                break
        else:
            raise ConvergenceError(
                f"{where} rounding has stopped the iteration at an estimated error of {error:.1e}."
            )
        column = self._column(load, energy, flux, error, inverse.stiffness * height, tolerance)
        return w, LoadResult(*column, iterations, passes)

    def _find_with_pressure(
        self, load: int, matrix: MixedMatrix, cycle: Aggregation, tolerance: float
    ) -> tuple[np.ndarray, LoadResult]:
        """Do as `_find_solution`, but return w with its pressure. Only true residuals count."""
        slab, gradient = self._slab, self.loads.units[load]
        w, r = matrix.space.zeros(), matrix.space.zeros()
        iterations = passes = 0
        span, inverse = float((np.abs(gradient) @ slab.size).max()), matrix.preconditioner(cycle)
        steps: Iterator[None] = iter(())
        while passes <= MOST_PASSES and iterations <= _MOST_MIXED_ITERATIONS:
            energy, flux = matrix.respond(gradient, w, r)
            if energy <= self.least_energy:
                return w, LoadResult(iterations=iterations)
            height = span + largest(slab.comm, w[:-1]) + largest(slab.comm, -w[:-1].min())
            error = height * self._imbalance(r[:-1]) / energy
            error += math.sqrt(matrix.volumetric_energy(r[-1]) / energy)
            if error <= 0.9 * tolerance:
                column = self._column(
                    load, energy, flux, error, cycle.stiffness * height, tolerance
                )
                return w, LoadResult(*column, iterations)
            if not (done := len(list(islice(steps, _BETWEEN_CHECKS)))):
                steps, passes = minimal_residuals(matrix, inverse, w, -r), passes + 1
            iterations += done
        name = self.loads.names[load]
        raise ConvergenceError(f"For the load {name}, MINRES has failed after {iterations} steps.")

    def _column(
        self, load: int, energy: float, flux: np.ndarray, error: float, force: float, most: float
    ) -> tuple[np.ndarray, float]:
        """Return a load's column of energies, and its error with that of rounding.

        Args:
            force: The height of u times the sum of the matrix's diagonal entries.
            most: The tolerance.
        """
        if self.boundary != "insulated":
            # Entries off the diagonal are fluxes. Rounding u alters a gradient by ε height / width.
            error += EPSILON * force * self._slab.widths.max() / energy
        if error > most:
            raise ConvergenceError("Rounding hides the mean flux at this contrast.")
        column = np.tensordot(self.loads.units, flux, 2)
        column[load] = energy
        return column, error

    def _imbalance(self, residual: np.ndarray) -> float:
        return combined(self._slab.comm, dasum(residual.reshape(-1)))

    def _fields(
        self,
        load: int,
        matrix: VoxelMatrix | None = None,
        w: np.ndarray | None = None,
        flux: np.ndarray | None = None,
        errors: np.ndarray | None = None,
    ) -> Fields:
        """Return the fields of G x + w. Without the matrix of a solve, all voxels are inactive."""
        slab, gradient = self._slab, self.loads.units[load]
        bearing = matrix or self._matrix
        w = bearing.space.zeros() if w is None else w
        active = slab.inside(bearing.coefficients.any(axis=0)) & (matrix is not None)
        flux = np.zeros((*slab.voxels, *gradient.shape)) if flux is None else flux
        u = np.moveaxis(slab.nodes(w[: len(gradient)]), 0, -1).copy()
        for axis, along in enumerate(slab.axes):
            indices = np.arange(slab.shape[along]) + slab.planes.start * (along == 0)
            np.moveaxis(u, along, -2)[:] += np.outer(indices * slab.widths[axis], gradient[:, axis])
        if self.estimate:
            errors = slab.inside(slab.zeros() if errors is None else errors)
        return Fields(self.loads, load, slab, u, flux, active, errors)

    def _bearing_matrix(self, axis: int) -> tuple[VoxelMatrix, np.ndarray]:
        """Return the matrix of the pieces that bear a load, and the axes that they span."""
        matrix, boundary = self._matrix, self.boundary
        # Finding the pieces anew takes little time, and keeping them would add to the peak memory.
        labels, connectivity = voxel_pieces(*self.solid_voxels(), matrix.joins_by_faces)
        is_kept, spans = connectivity.bearing(boundary, axis)
        if boundary == "periodic":
            matrix = replace(matrix, pins=self._pins(labels, is_kept))
        else:
            axes = tuple(range(self._slab.dim)) if boundary == "linear" else (axis,)
            matrix = replace(matrix, fixed_axes=axes)
        if is_kept.all():
            return matrix, spans
        return matrix.restricted_to(np.append(is_kept, False)[labels]), spans

    def _pins(self, labels: np.ndarray, is_kept: np.ndarray) -> np.ndarray:
        """Return one node of each kept piece, on the first rank that has the piece."""
        comm, size = self._slab.comm, len(labels)
        first = np.full(len(is_kept) + 1, size)
        np.minimum.at(first, labels, np.arange(size))
        first = first[:-1][is_kept]
        holders = total(comm, np.outer(np.arange(comm.size) == comm.rank, first < size) * 1)
        return first[holders.argmax(axis=0) == comm.rank]

    def _motions(self) -> np.ndarray:
        """Return the constants, and the rotations if the law gives a rotation no energy."""
        count, axes = self._matrix.space.components, self._slab.axes
        if not self.loads.are_strains:
            return np.eye(count)[:, :, None]
        planes = list(combinations(range(count), 2))
        motions = np.zeros((count + len(planes), count, 4))
        motions[:count, :, 0] = np.eye(count)
        slope = 1 / self._slab.widths.mean()
        for motion, (i, j) in zip(motions[count:], planes, strict=True):
            motion[i, 3 - axes[j]], motion[j, 3 - axes[i]] = slope, -slope
        return motions
