"""Fine vectors and matrices in the batched form of `kernels.batched`, which Krylov methods use.

A node between coarse cells appears in each of them. A *function* has its value in every copy. A
*residual* has each cell's own term there, and its true entry is their sum. So a matrix turns a
function into a residual without communication, and their product is a plain sum.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np

from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.forms.tensors import tensors_of
from lod_fenicsx.kernels import batched
from lod_fenicsx.kernels.batched import BATCH, BatchedMatrix, Stencil
from lod_fenicsx.kernels.dense import aligned
from lod_fenicsx.kernels.interiors import BatchedMatrices
from lod_fenicsx.kernels.tensors import eigenvalue_means, extreme_means, ratio_range
from lod_fenicsx.mesh.element import Element
from lod_fenicsx.mesh.hierarchy import Hierarchy
from lod_fenicsx.mesh.pieces import Pieces
from lod_fenicsx.precision import loose_share
from lod_fenicsx.runtime.parallel import anywhere, combined, total
from lod_fenicsx.runtime.progress import event

#: Gives the element matrices of the children of some local cells.
ElementMatrices = Callable[[np.ndarray], np.ndarray]
#: Applies a matrix or an inverse to its first argument, writes that to its second, and returns it.
Apply = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Scales(NamedTuple):
    """Of each of several fields.

    Attributes:
        sizes: The H¹ seminorm to which its error is relative.
        stiffnesses: Its energy over the square of its seminorm.
        roundings: The seminorm of what rounding leaves in it.
    """

    sizes: np.ndarray
    stiffnesses: np.ndarray
    roundings: np.ndarray


class BatchedSpace:
    """The fine space, with its vectors in batched form.

    Attributes:
        scales: If there are any, a norm is the largest of any field, in the size of that field.
        balance: Then, a factor for each node that gives all fields about the same energy. It is
            None where the matrix couples them symmetrically, which fixes their units.
    """

    def __init__(self, fine: FineSpace) -> None:
        self.fine, self.comm, self.stencil = fine, fine.comm, stencil_of(fine.element)
        self.batches = -(-fine.hierarchy.cell_count // BATCH)
        self.scales: Scales | None = None
        self.balance: np.ndarray | None = None

    def rescale(self, scales: Scales) -> None:
        """Measure several fields by these from now on."""
        self.scales, composition = scales, self.fine.composition
        if not composition.is_coupled:
            roots = scales.sizes * np.sqrt(scales.stiffnesses)
            self.balance = self.fine.constant((roots.max() / roots)[composition.field])[:, None]

    def zeros(self, entries: int | None = None) -> np.ndarray:
        """A batched array, by default with an entry for each node."""
        return _zeros(self.batches, self.fine.element.node_count if entries is None else entries)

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
        return combined(self.comm, np.vdot(function, residual))

    def balanced_dot(self, function: np.ndarray, residual: np.ndarray) -> float:
        """The same with each equation in the unit that `balance` gives it."""
        return self.dot(function if self.balance is None else function * self.balance**2, residual)

    def squared_seminorms(self, function: np.ndarray) -> np.ndarray:
        """|f|₁² on each local cell, summed over the fields in their sizes. Collective at first."""
        if self.scales is not None:
            sizes = self.scales.sizes[self.fine.composition.field]
            function = function / self.fine.constant(sizes)[:, None]
        return self._edge_energies(function)

    def field_seminorms(self, function: np.ndarray) -> np.ndarray:
        """|f|₁ of each field, in its own unit. Collective."""
        squares = [self._edge_energies(part).sum() for part in self.fine.by_field(function)]
        return np.sqrt(total(self.comm, np.array(squares)))

    def seminorm(self, function: np.ndarray) -> float:
        """|f|₁. Collective."""
        if self.scales is None:
            return combined(self.comm, self._edge_energies(function).sum()) ** 0.5
        return float((self.field_seminorms(function) / self.scales.sizes).max())

    @cached_property
    def _may_float(self) -> bool:
        """Whether some part of u may have a level that no condition fixes. Collective."""
        fine = self.fine
        floats = bool(fine.motions.free)
        if floats or (active := fine.hierarchy.active) is None:
            return floats
        is_fixed = fine.by_node(fine.fixed.nodes).all(axis=2)
        return not Pieces(fine.hierarchy, active).touching(is_fixed).all()

    def norm(self, function: np.ndarray) -> float:
        """The size of a change of u. Collective.

        That is |f|₁. Where no condition fixes the level of u, that level can be wrong too.
        So there ‖f‖₀, divided by the length of the domain, counts as well.
        """
        seminorm, fine = self.seminorm(function), self.fine
        if not self._may_float:
            return seminorm
        if self.scales is not None:
            function = function / fine.constant(self.scales.sizes[fine.composition.field])[:, None]
        squares = combined(self.comm, np.vdot(function, function))
        return math.hypot(seminorm, math.sqrt(squares) * self._level_weight)

    def rounding(self, u: np.ndarray, negligible: float = 0.0) -> float:
        """The `seminorm` below which a function near u counts as constant. Collective."""
        if self.scales is None:
            return self.fine.norms.rounding_seminorm(u, negligible)
        return float((self.scales.roundings / self.scales.sizes).max())

    def _edge_energies(self, function: np.ndarray) -> np.ndarray:
        out = np.empty(self.batches * BATCH)
        stencil, (values, which, _) = stencil_of(self.fine.element.scalar), self._laplacian
        batched.edge_energies(stencil, (values, which), function, self.fine.components, out)
        return np.maximum(out, 0, out=out)[: self.fine.hierarchy.cell_count]

    @cached_property
    def _level_weight(self) -> float:
        topology, nodes = self.fine.topology, self.fine.element.node_count
        return (
            math.sqrt(topology.extent.prod() / len(topology.cells) / nodes) / topology.extent.max()
        )

    @cached_property
    def oblique(self) -> np.ndarray:
        """A constant on one batch, whose unequal components also turn a part held at a point."""
        return self.fine.constant(np.arange(1, self.fine.components + 1) ** -0.5)[:, None]

    def assemble(self, elements: ElementMatrices, with_means: bool = False) -> "FineMatrix":
        """The cells' matrices. Collective.

        Args:
            with_means: Also measure each fine cell's tensor, as `FineMatrix.means`.
        """
        values, is_skew, means = self._assembled(
            self.fine.element, elements, with_means, np.arange(self.fine.hierarchy.cell_count)
        )
        if means is not None and self.fine.components > 1:
            # Strains must be taken in the true coordinates, so a flat cell is accounted for here.
            means[:, :, 0] *= self._laplacian[2]
        if means is not None and (active := self.fine.hierarchy.active) is not None:
            means[~active] = 1.0
        found = None if means is None else TensorMeans(self.comm, means)
        return FineMatrix(self, values, not is_skew, found)

    @cached_property
    def pinned(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The entries of a batched vector at the pinned nodes."""
        cells, nodes = np.nonzero(self.fine.fixed.pinned)
        return cells // BATCH, nodes, cells % BATCH

    @cached_property
    def free(self) -> np.ndarray:
        """Which entries of a batched vector are neither fixed nor idle."""
        idle = self.fine.inactive_nodes
        return self.batched(~(self.fine.fixed.nodes | (False if idle is None else idle))) > 0

    @cached_property
    def _laplacian(self) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """That of a scalar, once for all batches whose cells have the same shapes.

        Returns:
            Those matrices, which of them each batch has, and for a vector how round each child is.
        """
        fine, count = self.fine, self.fine.hierarchy.cell_count
        first, which = _distinct_batches(fine.hierarchy)
        cells = (BATCH * first[:, None] + np.arange(BATCH)).ravel()
        scalar, elements = fine.element.scalar, fine.norms.laplacian.elements
        values, _, means = self._assembled(
            scalar, elements, fine.components > 1, cells[cells < count]
        )
        if means is None:
            return values.symmetric, which, None
        places = (BATCH * which[:, None] + np.arange(BATCH)).ravel()[:count]
        return values.symmetric, which, (means[:, :, 0] / means[:, :, 1].clip(min=1e-300))[places]

    def _assembled(
        self, element: Element, elements: ElementMatrices, with_means: bool, chosen: np.ndarray
    ) -> tuple[BatchedMatrix, bool, np.ndarray | None]:
        hierarchy, stencil, is_skew = self.fine.hierarchy, stencil_of(element), False
        edges, batches = len(stencil.edges), -(-len(chosen) // BATCH)
        # Memory that is never written costs nothing, so a symmetric form pays for no skew part.
        odd = edges * (1 + (element.components > 1 and self.fine.composition.has_several))
        values = BatchedMatrix(*(_zeros(batches, n) for n in (element.node_count + edges, odd)))
        means = np.empty((len(chosen), element.pattern.child_count, 2)) if with_means else None
        with event("Assemble"):
            for places in hierarchy.chunks(np.arange(len(chosen))):
                rows = slice(places[0], places[-1] + 1)
                matrices = elements(cells := chosen[rows])
                is_skew |= batched.assemble_cells(stencil, matrices, places[0], values)
                if means is not None and element.components == 1:
                    _measure(element, matrices, means[rows])
                elif means is not None:
                    basis = self.fine.composition.basis
                    tensors = tensors_of(hierarchy, matrices, cells, basis)
                    eigenvalue_means(tensors, len(basis), means[rows])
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

    def without(self, held: np.ndarray | None) -> "FineMatrix":
        """The matrix in which some nodes, marked in batched form, keep only their diagonal."""
        if held is None:
            return self
        is_kept, nodes = ~held[:, self.space.stencil.edges].any(axis=2), held.shape[1]
        symmetric, skew = (_zeros(*part.shape[:2]) for part in self.values)
        symmetric[:], skew[:] = self.values
        symmetric[:, nodes:] *= is_kept
        np.abs(symmetric[:, :nodes], out=symmetric[:, :nodes], where=held)
        if len(skew):
            skew *= np.tile(is_kept, (1, skew.shape[1] // is_kept.shape[1], 1))
        return replace(self, values=BatchedMatrix(symmetric, skew), product=None)

    def entries(self) -> np.ndarray:
        """All cells' terms as one array: the diagonal, then (i, j) and (j, i) of each edge."""
        (symmetric, skew), nodes = self.values, self.space.fine.element.node_count
        beside, odd = symmetric[:, nodes:], skew if len(skew) else 0.0
        has_both = len(skew) and skew.shape[1] > beside.shape[1]
        sides = np.split(skew, 2, axis=1) if has_both else (beside + odd, beside - odd)
        return np.concatenate([symmetric[:, :nodes], *sides], axis=None)

    def oblique_load(self) -> np.ndarray:
        """D times `BatchedSpace.oblique`."""
        return self.diagonal * self.space.oblique

    def for_local_problems(self) -> BatchedMatrices:
        """The symmetric part, in which pinned nodes keep only their diagonal. Collective."""
        fine, edges, values = self.space.fine, self.space.stencil.edges, self.values.symmetric
        pinned, nodes = fine.fixed.pinned, fine.element.node_count
        cells = np.flatnonzero(pinned.any(axis=1))
        if len(cells):
            values = values.copy()
            rows, cut = pinned[cells][:, edges].any(2).nonzero()
            values[cells[rows] // BATCH, nodes + cut, cells[rows] % BATCH] = 0.0
        if fine.hierarchy.active is None:
            return BatchedMatrices(values, self.shift, 0.0)
        least = float(self.diagonal.min(where=self.diagonal > 0, initial=np.inf))
        return BatchedMatrices(
            values, loose_share(fine.components), combined(fine.comm, least, MPI.MIN)
        )

    @property
    def diagonal(self) -> np.ndarray:
        """Each cell's term of the diagonal, in batched form."""
        return self.values.symmetric[:, : self.space.fine.element.node_count]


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
        mask = np.zeros(0, bool) if active is None else active.ravel()
        extremes = np.array(extreme_means(self.values.reshape(-1, 2), mask))
        self.comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MAX)
        return float(max(1.0, extremes[0] / -extremes[1], extremes[2]))

    def ratios_to(self, other: "TensorMeans") -> tuple[float, float]:
        """The least and the largest ratio of these means to another form's."""
        least, most = ratio_range(self.values.reshape(-1), other.values.reshape(-1))
        return combined(self.comm, least, MPI.MIN), combined(self.comm, most, MPI.MAX)


@lru_cache(maxsize=8)
def stencil_of(element: Element) -> Stencil:
    """The sparsity of a refined cell's matrix."""
    nodes, children = element.node_count, element.dofmap.astype(np.int64)
    rows, columns = np.broadcast_arrays(children[:, :, None], children[:, None, :])
    names = np.minimum(rows, columns) * nodes + np.maximum(rows, columns)
    edges = np.unique(names[rows != columns])
    slots = nodes + np.searchsorted(edges, names) + len(edges) * (rows > columns)
    slots = np.where(rows == columns, rows, slots)
    pairs = np.column_stack(np.divmod(edges, nodes))
    return Stencil(pairs.astype(np.int32), slots.astype(np.int32))


def _zeros(batches: int, entries: int) -> np.ndarray:
    return aligned(batches * entries * BATCH).reshape(batches, entries, BATCH)


def _distinct_batches(hierarchy: Hierarchy) -> tuple[np.ndarray, np.ndarray]:
    """The first of each kind of batch, ascending, and the kind of each batch."""
    count = -(-hierarchy.cell_count // BATCH)
    # With few children, comparing two cells takes as long as assembling one.
    if hierarchy.active is not None or count < 2 or hierarchy.pattern.child_count <= BATCH:
        return np.arange(count), np.arange(count)
    corners = hierarchy.mesh.corners()
    sides = (corners[:, 1:] - corners[:, :1]).reshape(len(corners), -1)
    # Sides that agree to nine digits of the least height of a cell get the same number.
    longest = np.abs(sides).max()
    height = hierarchy.mesh.quadrature.cell_scales.min() / longest ** (corners.shape[2] - 1)
    digits = np.rint(sides / (1e-9 * max(height, 1e-9 * longest))).astype(np.int64)
    # A sum with random factors, which wraps round, tells such rows apart.
    factors = np.random.default_rng(0).integers(2**63, size=sides.shape[1] + BATCH)
    keys = np.zeros(count * BATCH, np.int64)
    keys[: len(sides)] = digits @ factors[BATCH:]
    # A curved cell is like no other.
    keys[hierarchy.mesh.curved] += (1 + hierarchy.mesh.curved) * factors[0]
    _, first, which = np.unique(keys.reshape(count, BATCH) @ factors[:BATCH], True, True)
    order = first.argsort()
    return first[order], order.argsort()[which]


def _measure(element: Element, matrices: np.ndarray, out: np.ndarray) -> None:
    weights = _regular_weights(element)
    tensors = matrices.reshape(-1, len(weights)) @ weights
    eigenvalue_means(tensors[None], element.pattern.dim, out)


@lru_cache(maxsize=8)
def _regular_weights(element: Element) -> np.ndarray:
    """They turn an element matrix K into the triangle of xᵀKx, on a cell with edges of 1."""
    x = basix.geometry(element.pattern.cell_type)
    if element.pattern.is_simplex:
        x = x @ np.linalg.cholesky((1 + np.eye(element.pattern.dim)) / 2)
    i, j = np.triu_indices(element.pattern.dim)
    return np.ascontiguousarray((x[:, None, i] * x[:, j]).reshape(len(x) ** 2, -1))
