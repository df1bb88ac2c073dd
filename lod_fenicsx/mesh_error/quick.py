"""The quick estimate: the energy of one smoothing step in the richer space, which is never stored.

With the richer residual r and the diagonal d, Jacobi's step has the energy Σ r²/d. That is close to
the energy of the error, unless the nodes can only move together, as in rubber or in flat cells. So
a few fine cells are also solved whole, each alone, with its vertices held. That overrates the error
in those cases, and is close to Jacobi's step in others. The estimate lies between the two.

The richer element matrices are made from the mean tensor of each fine cell, so only the residual
needs a new form.
"""

from functools import lru_cache

import basix
import numpy as np
import ufl

from lod_fenicsx.errors import NotFiniteError
from lod_fenicsx.kernels.products import assemble_vectors
from lod_fenicsx.linear.grid import Grid
from lod_fenicsx.linear.space import BatchedSpace
from lod_fenicsx.mesh.element import Element
from lod_fenicsx.mesh_error.approximation import Approximation, Energies
from lod_fenicsx.precision import NOISE
from lod_fenicsx.runtime.parallel import combined, total

# This many fine cells are solved whole. They give the ratio of the two energies to about a tenth.
_SAMPLES = 64
# The weight of the whole cells in the geometric mean, by the degree of u. At degree 2 they overrate
# the error far more. The tests compare both weights' results with the true errors.
_WEIGHTS = {1: 2 / 3, 2: 1 / 3}


def quick_estimate(of: Approximation) -> tuple[np.ndarray, float]:
    """Return the squared relative error on each local cell, and how widely it is spread."""
    step = _JacobiStep(of)
    comm, whole = of.space.comm, combined(of.space.comm, step.squares.sum())
    if not np.isfinite(whole):
        raise NotFiniteError("The residual is NaN or infinite between the nodes.")
    if not whole:
        return step.squares, 1.0
    ratio = combined(comm, sum(step.ratio(*sample) for sample in step.samples())) / _SAMPLES
    estimate = whole * max(ratio, 1.0) ** _WEIGHTS[of.space.element.degree]
    # No step can take away more than all of the energy.
    return step.squares * (min(estimate, 1.0) / whole), step.spread


class _JacobiStep:
    """Takes the step on one batch of cells after another. Building it is collective.

    Attributes:
        squares: The step's energy on each local cell, relative to that of u.
        spread: The number of nodes over which that energy is spread, over that of the fine cells.
    """

    def __init__(self, of: Approximation) -> None:
        self._of, space, richer = of, of.space, of.richer
        V = ufl.FunctionSpace(space.V.ufl_domain(), of.richer_ufl_element)
        self._residual = of.equation.compile(of.richer_form(V, 2 * space.element.degree))
        self._stiffness = of.equation.positive_part
        self._moments, self._templates = _templates(space.element.scalar, richer.scalar)
        count, skeleton = space.hierarchy.cell_count, richer.skeleton_count
        energies, shared = Energies(space, of.negligible), np.empty((2, count, skeleton))
        sums = np.zeros((2, count, space.components))
        for cells in space.hierarchy.chunks():
            matrices, r, d, _ = self._on_cells(cells)
            energies.add(matrices, of.u[cells] + (0.0 if of.offset is None else of.offset[cells]))
            shared[0, cells], shared[1, cells] = r[:, :skeleton], d[:, :skeleton]
            sums[:, cells] = self._sums(_quotient(r[:, skeleton:] ** 2, d[:, skeleton:]))
        grid, own = Grid(BatchedSpace(space), richer), shared[1].copy()
        for terms in shared:
            summed = grid.on_skeleton(grid.space.batched(terms))[grid.positions]
            terms[:] = summed.swapaxes(1, 2).reshape(-1, skeleton)[:count]
        self._shared = shared
        sums += self._sums(own * _quotient(*shared) ** 2)
        self._weights = energies.reciprocals()[space.composition.field]
        self.squares = sums[0] @ self._weights
        moments = self.squares.sum(), (sums[1] @ self._weights**2).sum()
        first, second = total(space.comm, np.array(moments))
        cell_count = len(space.topology.cells) * space.pattern.child_count
        self.spread = first**2 / second / cell_count if second > 0 else 1.0

    def samples(self) -> list[tuple[int, np.ndarray]]:
        """Pick places at even distances along the step's energy, whatever the ranks. Collective.

        Return each picked local cell with its places, as shares of the cell's own energy.
        """
        topology = self._of.space.topology
        every = topology.gathered(self.squares)
        ends = every.cumsum()
        # A picked cell is evaluated again, so a large one must give several samples.
        each = 4 if topology.pattern.child_count >= _SAMPLES else 1
        count = _SAMPLES // each
        # Places at exactly even distances would all pick alike in a periodic material.
        places = (np.arange(count) + np.random.default_rng(0).random(count)) / count
        picked = np.searchsorted(ends, places * ends[-1])
        shares = (ends[picked] - places * ends[-1]) / every[picked]
        shares = (shares[:, None] + np.arange(each)) / each
        own = np.flatnonzero(np.isin(topology.owned, picked)).tolist()
        return [(cell, shares[picked == topology.owned[cell]].ravel()) for cell in own]

    def ratio(self, cell: int, places: np.ndarray) -> float:
        """Sum a whole fine cell's energy over Jacobi's, for the children at a cell's places."""
        of, richer = self._of, self._of.richer
        (matrices,), (r,), (d,), (own,) = self._on_cells(np.array([cell]))
        r[: richer.skeleton_count], d[: richer.skeleton_count] = self._shared[:, cell]
        # Each fine cell takes its share of a node's residual, in the unit of its diagonal.
        weights = np.tile(self._weights, len(richer.points))
        loads = _quotient(r, d)[richer.dofmap] * np.sqrt(own * weights)
        ends = (loads**2).sum(axis=1).cumsum()
        is_free = ~of.richer_marks(of.space.fixed.nodes[cell, None])[0, richer.dofmap] & (own > 0)
        is_free[:, : richer.vertex_count] = False
        found = 0.0
        for child in np.searchsorted(ends, places.clip(NOISE, 1) * ends[-1]):
            free, load = is_free[child], loads[child]
            roots = np.sqrt(own[child, free])
            matrix = self._richer_matrix(matrices[child])[free][:, free] / np.outer(roots, roots)
            sizes, modes = np.linalg.eigh(matrix + matrix.T)
            sizes = np.abs(sizes) / 2
            found += _quotient((load[free] @ modes) ** 2, sizes * (sizes > NOISE)).sum() / (
                load @ load
            )
        return found

    def _on_cells(self, cells: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return u's element matrices, the richer r and d by coarse cell, and d by fine cell."""
        of, richer, count = self._of, self._of.richer, self._of.space.components
        values = {of.equation.u: of.u[cells]}
        matrices = self._stiffness.elements(cells, {**of.values, **values})
        blocks = [matrices[:, :, c::count, c::count] for c in range(count)]
        diagonals = np.einsum("taa->ta", self._templates)
        rows = (block.reshape(-1, len(self._moments)) for block in blocks)
        own = np.abs(np.stack([(row @ self._moments) @ diagonals for row in rows], axis=2))
        own = own.reshape(*matrices.shape[:2], -1)
        terms = self._residual.elements(cells, values)
        if (active := of.space.hierarchy.active) is not None:
            matrices[~active[cells]] = own[~active[cells]] = terms[~active[cells]] = 0.0
        r, d = (assemble_vectors(one, richer.dofmap, richer.node_count) for one in (terms, own))
        r -= of.richer_load(cells)
        r[of.richer_marks(of.space.fixed.nodes[cells])] = 0.0
        return matrices, r, d, own

    def _richer_matrix(self, matrix: np.ndarray) -> np.ndarray:
        """Return a fine cell's richer matrix, without the terms between different fields."""
        field = self._of.space.composition.field
        count, size = len(field), self._of.richer.dofmap.shape[1]
        blocks = matrix.reshape(-1, count, len(matrix) // count, count).transpose(1, 3, 0, 2)
        factors = blocks.reshape(count, count, -1) @ self._moments
        factors *= (field == field[:, None])[:, :, None]
        return np.tensordot(factors, self._templates, 1).transpose(2, 0, 3, 1).reshape(size, size)

    def _sums(self, terms: np.ndarray) -> np.ndarray:
        """Return the sums of nodal terms and of their squares, (2, cells, components)."""
        count = self._of.space.components
        terms = terms.reshape(len(terms), terms.shape[1] // count, count)
        return np.array([np.einsum("cni->ci", terms), np.einsum("cni,cni->ci", terms, terms)])


@lru_cache(maxsize=4)
def _templates(own: Element, richer: Element) -> tuple[np.ndarray, np.ndarray]:
    """Return the map from a scalar element matrix to some factors, and what these multiply.

    The factors are the integrals of the tensor in reference coordinates, and of the mass. The sum
    of the templates with these factors is the richer element matrix.
    """
    points, weights = basix.make_quadrature(own.pattern.cell_type, 2 * richer.degree)
    weights = weights / weights.sum()
    centre = weights @ points
    x, second = own.points - centre, np.einsum("q,qa,qb->ab", weights, *2 * [points - centre])
    of_tensor = np.einsum("ia,jb->ijab", x, x) - second
    moments = np.column_stack([of_tensor.reshape(len(x) ** 2, -1), np.ones(len(x) ** 2)])
    values, *slopes = richer.ufl_element.basix_element.tabulate(1, points)[..., 0]
    pairs = [*((a, b) for a in slopes for b in slopes), (values, values)]
    return moments, np.array([(weights * a.T) @ b for a, b in pairs])


def _quotient(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return np.divide(above, below, np.zeros(above.shape), where=below > 0)
