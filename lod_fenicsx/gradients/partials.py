"""The partial derivatives of forms by their Functions and Constants, compiled and evaluated."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from lod_fenicsx.forms import symbolic
from lod_fenicsx.forms.cell_form import CellForm, Values, orient
from lod_fenicsx.forms.checks import check_functional
from lod_fenicsx.forms.equation import Equation
from lod_fenicsx.forms.extrapolation import Extrapolation
from lod_fenicsx.forms.quadrature import with_fixed_quadrature

# A compiled form is dropped once 8 calls have not used it, since it keeps its Functions in memory.
_CALLS_KEPT = 8
_T = TypeVar("_T")


class Partials:
    """Derives forms on an equation's mesh, and keeps the recent ones. It is collective.

    Attributes:
        multiplier: Takes the place of a form's test function. Its values are given at each use.
    """

    def __init__(self, equation: Equation) -> None:
        self.equation = equation
        self.multiplier = fem.Function(equation.space.V, name="adjoint")
        self._recent: list[dict[Hashable, Any]] = [{}]

    def age(self) -> None:
        """Begin another call of a public method."""
        self._recent = [{}, *self._recent[:_CALLS_KEPT]]
        symbolic.release_traversers()

    def lowered(self, quantity: ufl.Form, name: str) -> ufl.Form:
        """Check a user's scalar form, and return it lowered."""

        def make() -> ufl.Form:
            check_functional(quantity, self.equation.u, name)
            return symbolic.lowered(with_fixed_quadrature(quantity))

        return self._kept(("lowered", quantity), make)

    def compiled(self, form: ufl.Form) -> CellForm:
        """Return a lowered form, compiled."""
        return self._kept(("compiled", form), lambda: self.equation.compile(form))

    def curves(self, quantity: ufl.Form) -> Extrapolation:
        """Return what refuses a u for which a lowered scalar form leaves the table of a curve."""

        def make() -> Extrapolation:
            (v,) = self.equation.form.arguments()
            tested = symbolic.map_integrands(lambda e: e * (v[0] if v.ufl_shape else v), quantity)
            return Extrapolation(self.equation, tested)

        return self._kept(("curves", quantity), make)

    def of(self, form: ufl.Form, terminal: Any, is_tested: bool = False) -> "Partial | None":
        """Return the derivative of a lowered form, or None if it is plainly zero.

        Args:
            is_tested: Whether `multiplier` takes the place of the form's test function.
        """

        def make() -> Partial | None:
            tested = dict.fromkeys(form.arguments() if is_tested else (), self.multiplier)
            found = symbolic.partial_derivative(ufl.replace(form, tested), terminal)
            return None if found.empty() else Partial(self.equation.compile(found), terminal)

        if not reads(form, terminal):
            return None
        return self._kept((form, terminal, is_tested), make)

    def _kept(self, key: Hashable, make: Callable[[], _T]) -> _T:
        known = next((kept for kept in self._recent if key in kept), None)
        self._recent[0][key] = make() if known is None else known[key]
        return self._recent[0][key]


class Partial:
    """A compiled form whose last argument stands for the entries of a Function or a Constant."""

    def __init__(self, form: CellForm, terminal: Any) -> None:
        self.form, self._terminal, self._hierarchy = form, terminal, form.hierarchy
        self._is_oriented = False
        if isinstance(terminal, fem.Function):
            self._is_oriented = terminal.function_space.element.needs_dof_transformations
        if self._is_oriented:
            terminal.function_space.mesh.topology.create_entity_permutations()

    def add_to(self, sums: np.ndarray, functions: Values, factor: float) -> None:
        """Add this rank's cells of a linear form to an array of the terminal's local entries.

        Args:
            functions: Fine functions that stand in for some of the form's coefficients.
        """
        for cells in self._hierarchy.chunks():
            elements = self._elements(cells, functions)
            if isinstance(self._terminal, fem.Constant):
                rows = elements.reshape(-1, len(sums))
                sums += factor * (np.ones(len(rows)) @ rows)
            else:
                np.add.at(sums, self._entries(cells).ravel(), factor * elements.ravel())

    def matrix(self, functions: Values, changes: sparse.csr_array) -> sparse.csr_array:
        """Return a bilinear form's load for each parameter, (parameters, local cells × nodes).

        Args:
            changes: How the terminal's entries change with the parameters, (entries, parameters).
        """
        element, parts = self._hierarchy.element, [sparse.csr_array((changes.shape[1], 0))]
        for cells in self._hierarchy.chunks():
            terms = self._elements(cells, functions).swapaxes(2, 3)
            nodes = np.arange(len(cells))[:, None, None] * element.node_count + element.dofmap
            columns = np.broadcast_to(nodes.astype(np.int32)[:, :, None], terms.shape).ravel()
            first = np.arange(0, terms.size + 1, terms.shape[3], dtype=np.int32)
            shape = len(first) - 1, len(cells) * element.node_count
            loads = sparse.csr_array((terms.ravel(), columns, first), shape)
            parts.append(changes[self._entries(cells).ravel()].T.tocsr() @ loads)
        return sparse.hstack(parts, "csr")

    def _elements(self, cells: np.ndarray, functions: Values) -> np.ndarray:
        rows = slice(cells[0], cells[-1] + 1)
        elements = self.form.elements(cells, {key: f[rows] for key, f in functions.items()})
        if self._is_oriented:
            space = self._terminal.function_space
            turns = space.mesh.topology.get_cell_permutation_info()[self._children(cells)]
            turns = turns.repeat(elements[0, 0].size // elements.shape[-1])
            orient(space, elements, turns, is_dual=True)
        return elements

    def _entries(self, cells: np.ndarray) -> np.ndarray:
        """Return the terminal's entry for each dof of each child of some consecutive cells."""
        children = self._children(cells)
        if isinstance(self._terminal, fem.Constant):
            own = np.arange(self.form.shape[-1]) % self._terminal.value.size
            return np.tile(own, (children.stop - children.start, 1))
        dofmap = self._terminal.function_space.dofmap
        dofs = dofmap.list[children]
        return dofs if dofmap.bs == 1 else dofmap.bs * dofs[:, :, None] + np.arange(dofmap.bs)

    def _children(self, cells: np.ndarray) -> slice:
        count = self._hierarchy.pattern.child_count
        return slice(count * cells[0], count * (cells[-1] + 1))


def reads(form: ufl.Form, terminal: Any) -> bool:
    """Whether a Function or a Constant is in a form."""
    return any(known is terminal for known in (*form.coefficients(), *form.constants()))
