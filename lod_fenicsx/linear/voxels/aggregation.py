"""Multigrid for voxels: Chebyshev's smoother, and a coarse space that follows the material.

The nodes are cut into small blocks, and each block into the *aggregates* that its material holds
together. An aggregate can move rigidly. So two pores side by side, or two stiff grains, move
independently however thin the wall between them is. The hat functions of a coarser grid would tie
them together, and leave an eigenvalue as small as 1 / contrast. PETSc solves the coarse problem.
"""

from collections.abc import Iterator
from functools import partial
from itertools import islice

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from lod_fenicsx.kernels import aggregates as kernels
from lod_fenicsx.kernels.voxels import relax
from lod_fenicsx.linear.krylov import conjugate_gradients
from lod_fenicsx.linear.sparse import (
    LARGEST_REPLICATED,
    SparseSolver,
    multigrid_cycle,
    summed_matrix,
)
from lod_fenicsx.linear.voxels.matrix import Links, VoxelMatrix
from lod_fenicsx.mesh.element import copies
from lod_fenicsx.runtime.parallel import total
from lod_fenicsx.runtime.petsc_options import PetscOptions
from lod_fenicsx.runtime.progress import event

# A voxel is strong at a node if it has this share of the node's stiffness. One of eight equal
# voxels has 1/8, so materials that differ by less than 8 times are never parted, by 64 always.
_STRONG = 1 / 64
# The side in nodes of a block with one motion. Smaller blocks save iterations, but cost memory.
_BLOCK_SIDE = 3.3
# The number of smoothing steps before and after the coarse correction, and the share of the largest
# eigenvalue above which they damp the error.
_CHEBYSHEV_STEPS, _SMOOTHED = 2, 1 / 8
# A smooth function is a staircase in the coarse space, which has several times its energy. The
# coarse correction is lengthened by this factor to make up for the excess.
_LENGTHENED = 1.5
# This many Lanczos steps find any eigenvalue that is far enough above the rest to escape smoothing.
_LANCZOS_STEPS = 12


class Aggregation:
    """A symmetric and positive definite M⁻¹. Its methods are collective.

    Args:
        motions: The values and any slopes of the rigid motions, (motions, components, 1 or 4).
        shift: The share by which the diagonal of the coarse matrix is raised.

    Attributes:
        stiffness: A bound of the sum of the matrix's diagonal entries, for one component.
    """

    def __init__(
        self, matrix: VoxelMatrix, motions: np.ndarray, shift: float, options: PetscOptions
    ) -> None:
        self._matrix, self._motions = matrix, motions
        slab = matrix.space.slab
        with event("Coarsen"):
            links = matrix.links()
            numbers = self._aggregate(links)
            diagonal = links.diagonal
            del links
            self.stiffness = slab.comm.allreduce(float(diagonal.sum()))
            self._scales = np.divide(1.0, diagonal, out=diagonal, where=diagonal > 0)
            held = self._couplings(*numbers)
            coarse = summed_matrix(slab.comm, held, numbers, len(motions), shift)
            del held
        self._load, self._solution = coarse.createVecs()
        self._coarse: SparseSolver | None = None
        if size := coarse.getSize()[0]:
            cycle = partial(multigrid_cycle, slab.dim, self._coarse_motions)
            is_direct = size <= LARGEST_REPLICATED
            with event("Coarse"):
                self._coarse = SparseSolver(coarse, options, is_direct, True, cycle)
        angles = np.pi * (np.arange(_CHEBYSHEV_STEPS) + 0.5) / _CHEBYSHEV_STEPS
        roots = (1 + _SMOOTHED + (1 - _SMOOTHED) * np.cos(angles)) / 2
        self._steps = 1 / (roots * self._largest_eigenvalue())
        self._work = matrix.space.zeros()

    def __call__(self, residual: np.ndarray, out: np.ndarray) -> np.ndarray:
        """out = M⁻¹ residual."""
        product = partial(self._matrix.multiply, out, self._work)
        with event("Precondition"):
            relax(out, self._steps[0], self._scales, residual, self._work[:0])
            for step in self._steps[1:]:
                relax(out, step, self._scales, residual, product())
            if self._coarse is not None:
                self._correct(self._coarse, residual, product(), out)
            for step in self._steps[::-1]:
                relax(out, step, self._scales, residual, product())
        return out

    def _largest_eigenvalue(self) -> float:
        """Estimate the largest eigenvalue of the scaled matrix, which is at most 1."""
        matrix, space = self._matrix, self._matrix.space
        # For these matrices the diagonal of the links is as small as a bound can be.
        if matrix.is_plain or matrix.joins_by_faces:
            return 1.0

        def scale(residual: np.ndarray, out: np.ndarray) -> np.ndarray:
            return np.multiply(self._scales, residual, out)

        r = np.random.default_rng(space.slab.comm.rank).random(space.zeros().shape) - 0.5
        np.divide(r, np.sqrt(self._scales), r, where=self._scales > 0)
        r[:, self._scales == 0] = 0.0
        steps = conjugate_gradients(matrix, scale, (space.zeros(), r, scale(r, space.zeros())))
        seen = [step.eigenvalue(-1) for step in islice(steps, _LANCZOS_STEPS)]
        return min(1.05 * max(seen, default=1.0), 1.0)

    def _correct(
        self, coarse: SparseSolver, residual: np.ndarray, product: np.ndarray, out: np.ndarray
    ) -> None:
        """Add to out the coarse correction for residual - product."""
        motions = self._motions.reshape(len(self._motions), -1)
        moments = np.zeros((self._held + 1, *self._motions.shape[1:]))
        own = moments[: self._owned].reshape(self._owned, motions.shape[1])
        kernels.restrict(self._aggregates, residual, product, moments)
        self._load.array[:] = np.dot(own, motions.T).ravel()
        with event("CoarseSolve"):
            coarse.solve(self._load, self._solution)
        moments[self._owned :] = 0.0
        np.dot(self._solution.array_r.reshape(-1, len(motions)), _LENGTHENED * motions, own)
        kernels.prolong(self._aggregates, moments, out)

    def _aggregate(self, links: Links) -> tuple[np.ndarray, np.ndarray]:
        """Find the aggregates, and return the numbers of their unknowns, for `summed_matrix`."""
        slab, count = self._matrix.space.slab, len(self._motions)
        labels, offsets = slab.zeros(dtype=np.int32), [np.zeros(n) for n in slab.shape]
        for axis, width, side in zip(slab.axes, slab.widths, self._block_sides(), strict=True):
            nodes = slab.owned(labels).shape[axis]
            # A block must not meet itself round a periodic box, since it could not turn there.
            blocks = np.arange(nodes) * max(round(nodes / side), 2) // max(nodes, 1)
            along = np.moveaxis(slab.owned(labels), axis, -1)
            along *= nodes
            along += blocks.astype(np.int32)
            centres = np.bincount(blocks, np.arange(nodes)) / np.bincount(blocks).clip(min=1)
            offsets[axis][:nodes] = width * (np.arange(nodes) - centres[blocks])
            slab.spread_along(axis, offsets[axis])
        labels[links.diagonal == 0] = -1
        self._owned = kernels.join(links.sizes, _STRONG * links.diagonal, links.corners, labels)
        first = np.append(0, np.cumsum(slab.comm.allgather(self._owned)))
        start = first[slab.comm.rank]
        labels += (labels >= 0) * np.int32(start)
        is_own = (slab.spread(labels) >= start) & (labels < start + self._owned)
        is_foreign = (labels >= 0) & ~is_own
        foreign, places = np.unique(labels[is_foreign], return_inverse=True)
        self._held = self._owned + len(foreign)
        labels = np.where(is_own, labels - np.int32(start), np.int32(self._held))
        labels[is_foreign] = self._owned + places
        self._aggregates = kernels.Aggregates(labels, *offsets)
        return copies(np.append(start + np.arange(self._owned), foreign), count), count * first

    def _block_sides(self) -> np.ndarray:
        """Return a block's sides in nodes. A side is longer where the coupling is stronger."""
        matrix, slab = self._matrix, self._matrix.space.slab
        amounts = total(slab.comm, matrix.coefficients.sum(axis=1))
        reaches = np.sqrt(np.einsum("t,tcici->i", amounts, matrix.tensors)) / slab.widths
        side = _BLOCK_SIDE * len(self._motions) ** (1 / 3)
        return (side * reaches / np.exp(np.log(reaches).mean())).clip(1, 2 * side)

    def _couplings(self, names: np.ndarray, first: np.ndarray) -> sparse.csr_array:
        """Return this rank's terms of PᵀAP in both triangles, with global columns."""
        held, count = self._held, len(self._motions)
        out = self._matrix.couplings(self._aggregates, self._motions, held)
        pairs, used = np.vstack([out.pairs[:, :2], out.pairs[held:, 1::-1]]), len(out.pairs)
        order = np.argsort(pairs[:, 0], kind="stable")
        is_mirrored = order >= used
        blocks = out.blocks[order - is_mirrored * (used - held)]
        del out
        blocks[is_mirrored] = blocks[is_mirrored].mT
        starts = np.append(0, np.bincount(pairs[:, 0], minlength=held).cumsum()).astype(np.int32)
        columns = (names[::count] // count).astype(np.int32)[pairs[order, 1]]
        by_blocks = sparse.bsr_array((blocks, columns, starts), shape=(len(names), first[-1]))
        by_blocks.sort_indices()
        return by_blocks.tocsr()

    def _coarse_motions(self) -> Iterator[PETSc.Vec]:
        """Yield the rigid motions of the whole box, in the coarse space."""
        slab, (count, components, terms) = self._matrix.space.slab, self._motions.shape
        labels, *offsets = self._aggregates
        node = np.zeros(self._held + 1, int)
        node[labels] = np.arange(len(labels))
        centres = np.zeros((self._owned, 4))
        indices = np.unravel_index(node[: self._owned], slab.shape)
        for axis, width in zip(slab.axes, slab.widths, strict=True):
            start = slab.planes.start * (axis == 0)
            centres[:, 3 - axis] = (start + indices[axis]) * width - offsets[axis][indices[axis]]
        for motion, unit in zip(self._motions, np.eye(count), strict=True):
            values = np.tile(unit, (self._owned, 1))
            values[:, :components] += centres[:, :terms] @ motion.T
            vector = self._load.duplicate()
            vector.array[:] = values.ravel()
            yield vector
