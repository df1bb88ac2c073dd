"""Fine vectors and matrices in the batched form of `kernels.batched`, which Krylov methods use.

A node between coarse cells appears in each of them. A *function* has its value in every copy. A
*residual* has each cell's own term there, and its true entry is their sum. So a matrix turns a
function into a residual without communication, and their product is a plain sum.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

from mpi4py import MPI

import basix
import numpy as np

from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.forms.tensors import tensor_size, tensors_of
from lod_fenicsx.kernels import batched
from lod_fenicsx.kernels.batched import BATCH, BatchedMatrix, Stencil
from lod_fenicsx.kernels.dense import aligned
from lod_fenicsx.kernels.interiors import CellMatrices
from lod_fenicsx.kernels.tabulate import Geometry
from lod_fenicsx.kernels.tensors import eigenvalue_means, mean_tensors, ratio_range
from lod_fenicsx.mesh.subdivision import Subdivision
from lod_fenicsx.runtime.parallel import anywhere, largest
from lod_fenicsx.runtime.progress import event

#: Gives the element matrices of the children of some local cells.
Elements = Callable[[np.ndarray], np.ndarray]
#: Applies a matrix or an inverse to its first argument, writes that to its second, and returns it.
Apply = Callable[[np.ndarray, np.ndarray], np.ndarray]


class BatchedSpace:
    """The fine space, with its vectors in batched form."""

    def __init__(self, fine: FineSpace) -> None:
        self.fine, self.comm, self.stencil = fine, fine.comm, stencil_of(fine.pattern)
        self.batches = -(-fine.hierarchy.cell_count // BATCH)

    def zeros(self, entries: int | None = None) -> np.ndarray:
        """A batched array, by default with an entry for each node."""
        shape = self.batches, self.fine.pattern.node_count if entries is None else entries, BATCH
        return aligned(math.prod(shape)).reshape(shape)

    def batched(self, values: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """(local cells, entries) in batched form."""
        out = self.zeros(values.shape[1]) if out is None else out
        batched.to_batches(np.ascontiguousarray(values, float), out)
        return out

    def constant(self, values: np.ndarray) -> np.ndarray:
        """The function with a value for each component, in batched form."""
        return self.zeros() + self.fine.constant(values)[:, None]

    def plus(self, base: np.ndarray, factor: float, vector: np.ndarray) -> np.ndarray:
        """base + factor * vector, for a batched vector, as (local cells, nodes)."""
        return batched.add_from_batches(base, float(factor), vector)

    def unbatched(self, vector: np.ndarray) -> np.ndarray:
        """A batched vector as (local cells, nodes)."""
        return self.plus(self.fine.zeros(), 1.0, vector)

    def dot(self, function: np.ndarray, residual: np.ndarray) -> float:
        """A residual tested with a function. Collective."""
        return self.comm.allreduce(float(np.vdot(function, residual)))

    def squared_seminorms(self, function: np.ndarray) -> np.ndarray:
        """|f|₁² on each local cell. Collective at first use."""
        out = np.empty(self.batches * BATCH)
        stencil, values = stencil_of(self.fine.pattern.scalar), self._laplacian[0]
        batched.edge_energies(stencil, values, function, self.fine.components, out)
        return np.maximum(out[: self.fine.hierarchy.cell_count], 0)

    def seminorm(self, function: np.ndarray) -> float:
        """|f|₁. Collective."""
        return self.comm.allreduce(float(self.squared_seminorms(function).sum())) ** 0.5

    def norm(self, function: np.ndarray) -> float:
        """The size of a change of u. Collective.

        That is |f|₁. Where no condition fixes the level of u, that level can be wrong too.
        So there ‖f‖₀, divided by the length of the domain, counts as well.
        """
        seminorm, fine = self.seminorm(function), self.fine
        if not fine.may_float:
            return seminorm
        squares = self.comm.allreduce(float(np.vdot(function, function)))
        mean_square = squares / (len(fine.topology.cells) * fine.pattern.node_count)
        extent = fine.topology.extent
        return math.hypot(seminorm, math.sqrt(mean_square * extent.prod()) / extent.max())

    def assemble(self, elements: Elements, with_means: bool = False) -> "FineMatrix":
        """The cells' matrices. Collective.

        Args:
            with_means: Also measure each fine cell's tensor, as `FineMatrix.means`.
        """
        values, is_skew, means = self._assembled(self.fine.pattern, elements, with_means)
        if means is not None and self.fine.components > 1:
            # Strains must be taken in the true coordinates, so a flat cell is accounted for here.
            means[:, :, 0] *= self._laplacian[1]
        if means is not None and (active := self.fine.hierarchy.active) is not None:
            means[~active] = 1.0
        found = None if means is None else TensorMeans(self.comm, means)
        return FineMatrix(self, values, not is_skew, found)

    @cached_property
    def pinned(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The entries of a batched vector at the pinned nodes."""
        cells, nodes = np.nonzero(self.fine.pinned_nodes)
        return cells // BATCH, nodes, cells % BATCH

    @cached_property
    def free(self) -> np.ndarray:
        """Which entries of a batched vector are neither fixed nor idle."""
        idle = self.fine.idle_nodes
        return self.batched(~(self.fine.fixed_nodes | (False if idle is None else idle))) > 0

    @cached_property
    def _laplacian(self) -> tuple[BatchedMatrix, np.ndarray | None]:
        """That of a scalar, and for a vector how round each fine cell is."""
        fine, is_vector = self.fine, self.fine.components > 1
        values, _, means = self._assembled(fine.pattern.scalar, fine.laplacian.elements, is_vector)
        return values, None if means is None else means[:, :, 0] / means[:, :, 1].clip(min=1e-300)

    def _assembled(
        self, pattern: Subdivision, elements: Elements, with_means: bool
    ) -> tuple[BatchedMatrix, bool, np.ndarray | None]:
        hierarchy, stencil, is_skew = self.fine.hierarchy, stencil_of(pattern), False
        edges = len(stencil.edges)
        # Memory that is never written costs nothing, so a symmetric form pays for no skew part.
        values = BatchedMatrix(self.zeros(pattern.node_count + edges), self.zeros(edges))
        means = np.empty((hierarchy.cell_count, pattern.child_count, 2)) if with_means else None
        with event("Assemble"):
            for cells in hierarchy.chunks():
                matrices, rows = elements(cells), slice(cells[0], cells[-1] + 1)
                is_skew |= batched.assemble_cells(stencil, matrices, cells[0], values)
                if means is not None and pattern.components == 1:
                    _measure(pattern, matrices, means[rows])
                elif means is not None:
                    tensors = tensors_of(hierarchy, matrices, cells)
                    eigenvalue_means(tensors, tensor_size(hierarchy), means[rows])
        if not (is_skew := anywhere(self.comm, is_skew)):
            values = BatchedMatrix(values.symmetric, np.zeros((0, edges, BATCH)))
        return values, is_skew, means


@dataclass(frozen=True, eq=False)
class FineMatrix:
    """A bilinear form on the fine space, as one sparse matrix for each local coarse cell.

    Attributes:
        shift: The share by which local problems raise their diagonal.
        product: Takes the place of `values` in `multiply`, where those round too much.
    """

    space: BatchedSpace
    values: BatchedMatrix
    is_symmetric: bool
    means: "TensorMeans | None" = None
    shift: float = 0.0
    product: Apply | None = None

    def multiply(self, function: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """The residual A f."""
        out = self.space.zeros() if out is None else out
        if self.product is not None:
            return self.product(function, out)
        batched.multiply(self.space.stencil, self.values, function, out)
        return out

    def oblique_load(self) -> np.ndarray:
        """D times a constant, whose unequal components also turn a part that is held at a point."""
        shares = np.arange(1, self.space.fine.components + 1) ** -0.5
        return self.diagonal * self.space.constant(shares)

    def for_local_problems(self) -> CellMatrices:
        """The symmetric part, in which pinned nodes keep only their diagonal. Collective."""
        fine, edges, values = self.space.fine, self.space.stencil.edges, self.values.symmetric
        pinned, nodes = fine.pinned_nodes, fine.pattern.node_count
        cells = np.flatnonzero(pinned.any(axis=1))
        if len(cells):
            values = values.copy()
            rows, cut = pinned[cells][:, edges].any(2).nonzero()
            values[cells[rows] // BATCH, nodes + cut, cells[rows] % BATCH] = 0.0
        if fine.hierarchy.active is None:
            return CellMatrices(values, self.shift, 0.0)
        least = float(self.diagonal.min(where=self.diagonal > 0, initial=np.inf))
        return CellMatrices(values, fine.loose_share, fine.comm.allreduce(least, op=MPI.MIN))

    @property
    def diagonal(self) -> np.ndarray:
        """Each cell's term of the diagonal, in batched form."""
        return self.values.symmetric[:, : self.space.fine.pattern.node_count]


@dataclass(frozen=True, eq=False)
class TensorMeans:
    """The size of a form's tensor on each fine cell. Its methods are collective.

    The tensor is taken in coordinates in which the fine cell is regular, so a flat cell counts as
    an anisotropic one.

    Attributes:
        values: The harmonic and the arithmetic mean of its eigenvalues, (local cells, children, 2).
    """

    comm: MPI.Comm
    values: np.ndarray

    def is_definite(self) -> bool:
        """Whether all tensors are positive definite."""
        return not anywhere(self.comm, self.values[:, :, 0].min(initial=np.inf) <= 0)

    def contrast(self, active: np.ndarray | None) -> float:
        """The largest ratio between two active cells, or between the two means of one."""
        harmonic, arithmetic = self.values[:, :, 0], self.values[:, :, 1]
        counts = (harmonic > 0) & (True if active is None else active)
        harmonic, arithmetic = harmonic[counts], arithmetic[counts]
        between = largest(self.comm, arithmetic) / -largest(self.comm, -arithmetic)
        return float(np.nanmax([1.0, between, largest(self.comm, arithmetic / harmonic)]))

    def ratios_to(self, other: "TensorMeans") -> tuple[float, float]:
        """The least and the largest ratio of these means to another form's."""
        least, most = ratio_range(self.values.reshape(-1), other.values.reshape(-1))
        return self.comm.allreduce(least, op=MPI.MIN), self.comm.allreduce(most, op=MPI.MAX)


@lru_cache(maxsize=8)
def stencil_of(pattern: Subdivision) -> Stencil:
    """The sparsity of a refined cell's matrix."""
    nodes, children = pattern.node_count, pattern.children.astype(np.int64)
    rows, columns = np.broadcast_arrays(children[:, :, None], children[:, None, :])
    names = np.minimum(rows, columns) * nodes + np.maximum(rows, columns)
    edges = np.unique(names[rows != columns])
    slots = nodes + np.searchsorted(edges, names) + len(edges) * (rows > columns)
    slots = np.where(rows == columns, rows, slots)
    pairs = np.column_stack(np.divmod(edges, nodes))
    return Stencil(pairs.astype(np.int32), slots.astype(np.int32))


def _measure(pattern: Subdivision, matrices: np.ndarray, out: np.ndarray) -> None:
    corners = np.tile(np.arange(pattern.vertex_count, dtype=np.int32), (pattern.child_count, 1))
    regular = Geometry(_regular_cell(pattern), corners, np.zeros(len(matrices), np.int64))
    tensors = mean_tensors(matrices, regular, np.ones(matrices.shape[:2]), pattern.dim)
    eigenvalue_means(tensors, pattern.dim, out)


@lru_cache(maxsize=8)
def _regular_cell(pattern: Subdivision) -> np.ndarray:
    """The vertices of the cell whose edges all have length 1, with three coordinates each."""
    vertices = basix.geometry(pattern.cell_type)
    if pattern.is_simplex:
        vertices = vertices @ np.linalg.cholesky((1 + np.eye(pattern.dim)) / 2)
    return np.pad(vertices, ((0, 0), (0, 3 - pattern.dim)))
