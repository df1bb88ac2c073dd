"""Pure Neumann problems, in which only `mean` fixes the level of u.

One coarse vertex in each floating part of the mesh gets a Dirichlet value. If the sources balance,
nothing flows through it, and its value only sets the level. That value is then adjusted until the
mean is right: by one shift if the law does not depend on u itself, and else by the secant method.
"""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from lod_fenicsx.errors import ConvergenceError, InputError
from lod_fenicsx.forms.cell_form import CellForm
from lod_fenicsx.forms.equation import Equation
from lod_fenicsx.forms.singularity import anchored
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.mesh.pieces import Pieces
from lod_fenicsx.runtime.parallel import total

# Sources may fail to balance by this share of their size, as sampling and quadrature make them do.
# The rest is taken off evenly, which is what a Lagrange multiplier for the mean would do.
_IMBALANCE = 0.01
# The secant method needs a handful of solves. If this many fail, no level of u has the mean.
_MOST_SOLVES = 30


class MeanCondition:
    """The condition and the term that make a pure Neumann problem regular. It is collective.

    Attributes:
        bc: The condition at one vertex of each floating part.
        term: The even source that makes the others balance, to be added to F.
    """

    def __init__(self, space: FineSpace, mean: float) -> None:
        self._space = space
        V, hierarchy = space.V, space.hierarchy
        if V.value_shape:
            raise InputError("mean is for a scalar u. Fix a vector by Dirichlet values at a point.")
        self._all_parts, self._mean = space.motions.floating_parts, mean
        if self._all_parts.max() < 0:
            raise _already_fixed("a Dirichlet condition")
        self._count, self._of_nodes, self._of_children = _floating_pieces(space)
        marks = pins(space, self._of_nodes, self._count)
        self._values = space.write(marks)
        self.bc = fem.dirichletbc(self._values, self._values.x.array.nonzero()[0].astype(np.int32))
        self._values.x.array[:] = mean
        self._source = fem.Function(fem.functionspace(V.mesh, ("DG", 0)), name="balance")
        v, dx = ufl.TestFunction(V), ufl.dx(degree=2 * space.element.degree)
        self.term = self._source * v * dx
        self._weights = space.vectors(CellForm(v * dx, hierarchy), {})
        self._volumes = self._sums(self._of_nodes, self._weights)

    def check(self, equation: Equation) -> None:
        """Refuse a mean for a problem whose own terms fix the level of u."""
        if anchored(equation.residual, equation.u, self._all_parts).any():
            raise _already_fixed("a reaction or a boundary term in u")

    def settle(
        self,
        equation: Equation,
        u: np.ndarray,
        solve: Callable[[np.ndarray], np.ndarray],
        accuracy: float,
    ) -> np.ndarray:
        """Solve until the mean is nearly right, and return the last solution, shifted to it.

        Args:
            u: The first guess.
            solve: Gives the solution for the present `bc` and `term`, from a first guess.
            accuracy: The share of u's range that this shift may have, if the law depends on u.
        """
        step, before, last_size = self._misses(u), None, np.inf
        for _ in range(_MOST_SOLVES):
            u = u + self._spread(step)
            self._balance(equation, u)
            self._space.write(u, self._values)
            u = solve(u)
            misses = self._misses(u)
            size = np.abs(misses).max()
            (bottom,), (top,) = self._space.value_range(u)
            allowed = accuracy * (top - bottom) + 1e-14 * max(top, -bottom)
            is_noise = last_size / 2 < size <= 1e-4 * (top - bottom)
            if not equation.has_lower_order or size <= allowed or is_noise:
                u = u + self._spread(misses)
                self._space.write(u, self._values)
                return u
            slopes = np.ones(self._count)
            if before is not None:
                np.divide(before - misses, step, out=slopes, where=step != 0)
            step, before, last_size = misses / np.where(slopes > 0, slopes, 1.0), misses, size
        raise ConvergenceError(f"No solution was found whose mean is {self._mean:g}.")

    def with_the_means_of(self, integrals: np.ndarray) -> np.ndarray:
        """Return a function's mean on each floating part, from its integrals over fine cells."""
        return self._spread(self._sums(self._of_children, integrals) / self._volumes)

    def balanced(self, load: np.ndarray, null: np.ndarray | float) -> np.ndarray:
        """Return a load plus the even source that makes it orthogonal to a null function."""
        return load - self._ratios(null * load, null * self._weights) * self._weights

    def centred(self, function: np.ndarray, null: np.ndarray | float) -> np.ndarray:
        """Return a function plus the multiple of a null function that makes its means zero."""
        return function - self._ratios(self._weights * function, self._weights * null) * null

    def _ratios(self, terms: np.ndarray, others: np.ndarray) -> np.ndarray:
        return self._spread(self._sums(self._of_nodes, terms) / self._sums(self._of_nodes, others))

    def _balance(self, equation: Equation, u: np.ndarray) -> None:
        """Set the even source so that F(u; 1) = 0 on each part."""
        hierarchy = self._space.hierarchy
        self._source.x.array[:] = 0.0
        terms = np.zeros((3, len(u), hierarchy.pattern.child_count))
        for cells in hierarchy.chunks():
            elements = equation.residual.elements(cells, {equation.u: u[cells]})
            sums = elements.sum(axis=2)
            terms[:, cells] = sums, np.abs(sums), np.abs(elements).sum(axis=2)
        net, size, with_fluxes = (self._sums(self._of_children, term) for term in terms)
        if (wrong := np.abs(net) > _IMBALANCE * size + 1e-10 * with_fluxes).any():
            net, volume = -net[wrong][0], self._volumes[wrong][0]
            raise InputError(
                f"The problem has no solution: with pure Neumann conditions the sources and "
                f"inflows must sum to zero, but they sum to {net:.6g}. Subtract "
                f"{net / volume:.6g} from the source, or give a Dirichlet value instead of mean."
            )
        dofs = hierarchy.mesh.owned_rows(self._source.function_space.dofmap.list)
        sources = np.append(-equation.sign * np.nan_to_num(net) / self._volumes, 0)
        self._source.x.array[dofs.ravel()] = sources[self._of_children].ravel()

    def _misses(self, u: np.ndarray) -> np.ndarray:
        return self._mean - self._sums(self._of_nodes, self._weights * u) / self._volumes

    def _sums(self, labels: np.ndarray, values: np.ndarray) -> np.ndarray:
        sums = np.bincount(labels.ravel() + 1, values.ravel(), self._count + 1)[1:]
        return total(self._space.comm, sums.astype(float))

    def _spread(self, part_values: np.ndarray) -> np.ndarray:
        """Return the function with one value on each floating part, and zero on the others."""
        return np.append(part_values, 0.0)[self._of_nodes]


def pins(space: FineSpace, labels: np.ndarray, count: int) -> np.ndarray:
    """Mark one node of each piece, whatever the number of ranks. Collective.

    The node is a coarse vertex if the piece has any, since vertices are the cheapest to fix.

    Args:
        labels: The piece of each node of the mesh in each local cell, or -1.
    """
    element, topology = space.element.scalar, space.topology
    size, nodes = len(topology.cells) * element.node_count, np.arange(element.node_count)
    keys = topology.owned[:, None] * len(nodes) + nodes + size * (nodes >= element.vertex_count)
    # A node between two vertices of a piece may itself be inactive.
    keys[:, ~np.isin(nodes, element.dofmap[:, : element.vertex_count])] = 2 * size + 1
    first = np.full(count + 1, 2 * size)
    np.minimum.at(first, labels.ravel(), keys.ravel())
    space.comm.Allreduce(MPI.IN_PLACE, first, op=MPI.MIN)
    marks = (keys == first[labels]) & (labels >= 0)
    return space.in_all_cells(marks.repeat(space.components, axis=1))


def _floating_pieces(space: FineSpace) -> tuple[int, np.ndarray, np.ndarray]:
    """Return the number of floating pieces, and the piece of each node and fine cell, or -1."""
    hierarchy, part = space.hierarchy, space.motions.floating_parts
    if hierarchy.active is not None:
        pieces = Pieces(hierarchy, hierarchy.active & (part[space.topology.owned, None] >= 0))
        return pieces.count, pieces.of_nodes, pieces.of_children
    names = np.unique(part[part >= 0])
    labels = np.where(part >= 0, np.searchsorted(names, part), -1)[space.topology.owned, None]
    sizes = space.element.node_count, hierarchy.pattern.child_count
    of_nodes, of_children = (np.broadcast_to(labels, (len(labels), size)) for size in sizes)
    return len(names), of_nodes, of_children


def _already_fixed(cause: str) -> InputError:
    return InputError(f"mean is given, but {cause} already fixes the level of u. Remove mean.")
