"""The indicator E_{Q,T}, and the update of just those correctors that it marks.

E_{Q,T}² = Σ_{K ⊂ N^m(T)} ‖Â_new - Â_old‖²_{L∞(K)} μ(K, T), where Â is the tensor divided by
the mean of its trace over the patch, and μ is the largest ‖χ_T ∇ψ - ∇Q_T ψ‖²_K / |ψ|²_{1,T}
over coarse ψ. A *pair* (K, T) lives on the rank of K.
"""

from collections.abc import Iterable

import numpy as np

from lod_fenicsx.forms.tensors import tensor_size
from lod_fenicsx.kernels.products import add_rows, find_rows
from lod_fenicsx.kernels.tensors import ScaledTensors, largest_differences
from lod_fenicsx.lod.basis import Basis, add_hats
from lod_fenicsx.lod.correctors.problems import CorrectorProblems, PatchLoads
from lod_fenicsx.lod.linearization import Linearization
from lod_fenicsx.lod.lower_order import strength_changes
from lod_fenicsx.precision import NOISE
from lod_fenicsx.runtime.parallel import anywhere, total
from lod_fenicsx.spaces.blocks import CellBlocks


class ElementCorrectors:
    """The tensor with which each patch was last solved and, for updates, the patch's solutions.

    Its methods are collective.

    Attributes:
        tolerance: The last update's tolerance, which no indicator exceeds for that update's tensor.
    """

    def __init__(self, problems: CorrectorProblems, linearization: Linearization) -> None:
        self._problems, self._space = problems, problems.space
        self._initial: Linearization | None = linearization
        self._choices = linearization.interpolation.name, linearization.held
        patches = problems.patches
        self._pair_first = patches.indptr.astype(np.int64)
        self._pair_cell = np.repeat(np.arange(patches.shape[0]), np.diff(patches.indptr))
        self._pair_centre = patches.indices.astype(np.int64)
        # After updates, two patches may have seen different versions of one cell's tensor.
        self._versions, self._scale = self._scaled_tensors(linearization)
        self._pair_version = self._pair_cell.copy()
        self._pair_strength = linearization.strengths[self._pair_cell]
        self._sensitivity: np.ndarray | None = None
        self._values: np.ndarray | None = None
        self.tolerance = 0.0

    def indicator(self, new: Linearization) -> np.ndarray:
        """Return E_{Q,T} of all coarse cells."""
        return self._indicator(new, *self._scaled_tensors(new), keep=False)

    def update(self, basis: Basis, new: Linearization, tolerance: float) -> tuple[Basis, int]:
        """Solve the patches above `tolerance` again. Return the new basis and their number."""
        tensors, scale = self._scaled_tensors(new)
        marked = self._indicator(new, tensors, scale, keep=True) > tolerance
        self.tolerance = tolerance
        if (new.interpolation.name, new.held) != self._choices:
            marked[:], self._choices = True, (new.interpolation.name, new.held)
        if not marked.any():
            return Basis(self._problems, new, basis.stored), 0
        values, pairs = self._kept_values(), np.flatnonzero(marked[self._pair_centre])
        sensitivity = self._sensitivities()
        fresh = self._problems.solve(new, PatchLoads(hats=True, separate=True, active=marked))
        values[pairs] = fresh.values.reshape(len(pairs), *values.shape[1:])
        sensitivity[pairs] = self._measure([fresh])[pairs]
        self._scale[marked] = scale[marked]
        self._pair_strength[pairs] = new.strengths[self._pair_cell[pairs]]
        self._pair_version[pairs] = len(self._versions) + self._pair_cell[pairs]
        used, self._pair_version = np.unique(self._pair_version, return_inverse=True)
        self._versions = np.concatenate([self._versions, tensors])[used]
        return self.basis(new), int(marked.sum())

    def basis(self, linearization: Linearization) -> Basis:
        """Return the sum of the element correctors."""
        space, values = self._space, self._kept_values()
        blocks = CellBlocks.zeros(self._problems.layout.reach, space.element.node_count)
        labels = space.topology.cells[self._pair_centre]
        rows = find_rows(blocks.first, blocks.labels, self._pair_cell, labels)
        add_rows(blocks.values, rows.ravel(), values.reshape(rows.size, space.element.node_count))
        return Basis(self._problems, linearization, add_hats(space, blocks))

    def _indicator(
        self, new: Linearization, tensors: np.ndarray, scale: np.ndarray, keep: bool
    ) -> np.ndarray:
        """Return E_{Q,T}, with a term for the change of the patches' lower-order terms."""
        centre = self._pair_centre
        differences = largest_differences(
            ScaledTensors(tensors, self._pair_cell, scale[centre]),
            ScaledTensors(self._versions, self._pair_version, self._scale[centre]),
        )
        largest = np.abs(tensors).max(axis=(1, 2))[self._pair_cell] * scale[centre]
        differences[differences < NOISE * largest] = 0.0
        changes = strength_changes(new.strengths[self._pair_cell], self._pair_strength)
        squares = np.where(changes < NOISE, 0.0, changes**2)
        if anywhere(self._space.comm, differences.any()):
            if keep:
                self._kept_values()
            squares += differences**2 * self._sensitivities()
        return np.sqrt(self._sum_over_patches(squares))

    def _kept_values(self) -> np.ndarray:
        """Return -Q_T λ_z on K, (pairs, vertices, nodes)."""
        if self._values is None:
            assert self._initial is not None
            blocks = self._problems.solve(self._initial, PatchLoads(hats=True, separate=True))
            self._values = blocks.values.reshape(-1, *self._space.element.hats.shape)
            self._sensitivity, self._initial = self._measure([blocks]), None
        return self._values

    def _sensitivities(self) -> np.ndarray:
        """Return μ(K, T) of each pair: how strongly T's correctors react to a change of 𝔄 on K."""
        if self._sensitivity is None:
            assert self._initial is not None
            problems, loads = self._problems, PatchLoads(hats=True, separate=True)
            if problems.element_correctors_are_small:
                self._sensitivity = self._measure([problems.solve(self._initial, loads)])
            else:
                self._sensitivity = self._measure(problems.solve_by_tiles(self._initial, loads))
        return self._sensitivity

    def _measure(self, tiles: Iterable[CellBlocks]) -> np.ndarray:
        """Return μ of the pairs in `tiles`, and zero for the other pairs."""
        space, topology = self._space, self._space.topology
        skipped = space.components
        corners, nodes = space.element.hats.shape
        space.norms.compile_laplacian()
        # The hat functions sum to 1, which has no gradient. So all but one of them give all the
        # gradients of coarse functions ψ.
        hats = space.element.hats[skipped:]
        coarse = np.zeros((len(topology.cells), len(hats), len(hats)))
        for cells in space.hierarchy.chunks():
            coarse[topology.owned[cells]] = space.norms.apply_laplacian(cells, hats[None]) @ hats.T
        coarse = total(space.comm, coarse)
        # An inactive cell has no correctors, so any matrix will do for it.
        coarse[~coarse.any(axis=(1, 2))] = np.eye(len(hats))
        whitening = np.linalg.inv(np.linalg.cholesky(coarse))
        out = np.zeros(len(self._pair_cell))
        for blocks in (b for tile in tiles for b in tile.split(space.hierarchy.chunk_size)):
            cells = blocks.cells[blocks.row_cells[::corners]]
            centres = blocks.labels[::corners] // corners
            errors = blocks.values.reshape(-1, corners, nodes)[:, skipped:].copy()
            errors[topology.owned[cells] == centres] += hats
            products = np.empty_like(errors)
            for i in np.flatnonzero(np.diff(blocks.first)):
                own = slice(*blocks.first[i : i + 2] // corners)
                vectors = errors[own].reshape(1, -1, nodes)
                applied = space.norms.apply_laplacian(blocks.cells[i : i + 1], vectors)
                products[own] = applied.reshape(-1, *hats.shape)
            factors = whitening[centres]
            grams = factors @ (errors @ products.mT) @ factors.mT
            pairs = find_rows(self._pair_first, self._pair_centre, cells, centres[:, None])[:, 0]
            out[pairs] = np.linalg.eigvalsh(grams)[:, -1].clip(min=0)
        return out

    def _scaled_tensors(self, linearization: Linearization) -> tuple[np.ndarray, np.ndarray]:
        """Return the tensors of the local cells, and one over the mean trace of every patch."""
        hierarchy, dim = self._space.hierarchy, tensor_size(self._space.hierarchy)
        tensors = np.empty((*linearization.traces.shape, dim * (dim + 1) // 2))
        volume, integral = np.empty((2, len(tensors)))
        for cells in hierarchy.chunks():
            tensors[cells] = linearization.tensors(cells)
            volumes = hierarchy.mesh.quadrature.volumes(cells)
            volume[cells] = volumes.sum(axis=1)
            integral[cells] = dim * (volumes * linearization.traces[cells]).sum(axis=1)
        patch_volume = self._sum_over_patches(volume[self._pair_cell])
        return tensors, patch_volume / self._sum_over_patches(integral[self._pair_cell])

    def _sum_over_patches(self, pair_values: np.ndarray) -> np.ndarray:
        sums = np.bincount(self._pair_centre, pair_values, len(self._space.topology.cells))
        return total(self._space.comm, sums.astype(float))
