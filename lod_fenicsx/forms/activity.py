"""Finds the inactive fine cells, which take no part in a problem.

A cell is inactive if its flux is zero whatever u does, as in a pore, or if such cells cut it off
from everything that could fix u there. No term of the form is integrated over inactive cells.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.corealg.map_dag import map_expr_dag

from lod_fenicsx.errors import InputError, warn
from lod_fenicsx.forms.cell_form import CellForm, FrozenData, array_of, temporarily
from lod_fenicsx.forms.equation import Equation
from lod_fenicsx.forms.singularity import anchoring_children
from lod_fenicsx.forms.symbolic import Expr, map_integrands, with_operands
from lod_fenicsx.mesh.pieces import Pieces
from lod_fenicsx.runtime.parallel import anywhere, total
from lod_fenicsx.runtime.progress import log

# These functions of one argument vanish where that argument does.
_ZERO_AT_ZERO = (classes.Abs, classes.Sqrt, classes.Sin, classes.Tan, classes.Tanh, classes.Sinh)
_INDEXING = (classes.Indexed, classes.ComponentTensor, classes.IndexSum, classes.ListTensor)


def conducting_cells(equation: Equation) -> np.ndarray:
    """Mark the children of the local cells that have a flux for some u. Collective."""
    space = equation.space
    hierarchy, pattern = space.hierarchy, space.pattern
    width = hierarchy.mesh.quadrature.cell_scales.mean() ** (1 / pattern.dim) / pattern.refinement
    state = 0.7 + width * np.random.default_rng(0).uniform(-1, 1, space.element.node_count)

    def sizes(form: CellForm) -> np.ndarray:
        found = np.empty((hierarchy.cell_count, pattern.child_count))
        for cells in hierarchy.chunks():
            elements = form.elements(cells, {equation.u: np.tile(state, (len(cells), 1))})
            found[cells] = np.abs(elements) @ np.ones(form.shape[0])
        return found

    flux = sizes(equation.flux)
    # A nonlinear law may vanish at this u alone, as in a dry cell. Its formula then has to tell.
    if equation.newton_stiffness.reads(equation.u) and anywhere(space.comm, not (flux > 0).all()):
        flux = sizes(equation.compile(_support_of_the_flux(equation)))
    # A law that is NaN is at fault, and the solver will say so.
    return flux != 0


def _support_of_the_flux(equation: Equation) -> ufl.Form:
    """Return a form that is zero only where the data makes the flux vanish for every u."""
    u, (v,) = equation.u, equation.flux_form.arguments()
    varying = {u, v}

    def size(e: Expr, *sizes: Expr) -> Expr:
        """Return a number ≥ 0 for each entry of e, which is 0 only if that entry is for every u."""
        operands = e.ufl_operands
        if not varying.isdisjoint(operands):
            varying.add(e)
        if isinstance(e, classes.MultiIndex | classes.Zero | classes.Condition):
            return e
        # FFCx has the absolute value of plain scalars only.
        if not (e in varying or e.ufl_shape or e.ufl_free_indices):
            return e if isinstance(e, classes.Abs) else abs(e)
        if isinstance(e, (classes.Sum, classes.Product, *_INDEXING)):
            return with_operands(e, sizes)
        if isinstance(e, classes.Conditional) and operands[0] not in varying:
            return ufl.conditional(*sizes)
        if isinstance(e, classes.Conditional | classes.MaxValue | classes.MinValue):
            return sizes[-2] + sizes[-1]
        is_power = isinstance(e, classes.Power) and isinstance(operands[1], classes.RealValue)
        is_positive_power = is_power and float(operands[1]) > 0
        if is_positive_power or isinstance(e, (classes.Division, *_ZERO_AT_ZERO)):
            return sizes[0]
        entries = np.ones(e.ufl_shape, object)
        for index in () if e in varying else np.ndindex(e.ufl_shape):
            entries[index] = abs(e[index])
        return ufl.as_tensor(entries.tolist()) if e.ufl_shape else ufl.as_ufl(1.0)

    test = v[0] if v.ufl_shape else v
    return map_integrands(lambda e: map_expr_dag(size, e) * test, equation.flux_form)


class Activity:
    """The active cells for the present data of an equation on the whole mesh. Collective.

    Attributes:
        active: The children that take part, as `Hierarchy.active` has them.
        is_blocked: Whether no path of active cells leads from one Dirichlet condition to another.
    """

    def __init__(self, equation: Equation, conditions: int) -> None:
        self._equation, self._space = equation, equation.space
        self._conditions = equation.space.fixed.bcs[:conditions]
        self.active = self._domain = equation.space.hierarchy.active
        self._flux_data: FrozenData | None = None
        self._data: FrozenData | None = None
        self._pieces: Pieces | None = None
        self._said: set[str] = set()
        self.is_blocked = False

    @property
    def has_zero_cells(self) -> bool:
        """Whether the last `update` has found a cell without flux inside the domain."""
        return self._pieces is not None

    def update(self) -> bool:
        """Take the present data into account. Returns whether `active` has changed."""
        equation, before = self._equation, self.active
        if self._flux_data is None or not self._flux_data.is_current():
            self._pieces, self._data = self._find_pieces(), None
            self._flux_data = FrozenData(equation.flux, equation.u)
        if self._pieces is None:
            self.active, self.is_blocked = self._domain, False
        elif self._data is None or not self._data.is_current():
            self.active = self._pieces.children_of(self._kept(self._pieces))
            self._data = FrozenData(equation.residual, equation.u)
        if before is None or self.active is None:
            return before is not self.active
        return anywhere(self._space.comm, not np.array_equal(before, self.active))

    def would_change(self) -> bool:
        """Whether the conducting cells have changed since an `update` that found zero cells."""
        assert self._pieces is not None and self._flux_data is not None
        if self._flux_data.is_current():
            return False
        conducts = conducting_cells(self._equation)
        if anywhere(self._space.comm, (conducts != (self._pieces.of_children >= 0)).any()):
            return True
        self._flux_data = FrozenData(self._equation.flux, self._equation.u)
        return False

    def would_grow_with(self, terminal: Any) -> bool:
        """Whether some cells are without flux only because a Function or Constant is zero there."""
        if self._pieces is None:
            return False
        with temporarily({terminal: np.where(array_of(terminal) == 0, 1.0, array_of(terminal))}):
            conducts = conducting_cells(self._equation)
        return anywhere(self._space.comm, (conducts & (self._pieces.of_children < 0)).any())

    def _find_pieces(self) -> Pieces | None:
        comm, conducts = self._space.comm, conducting_cells(self._equation)
        is_zero = ~conducts if self._domain is None else ~conducts & self._domain
        # A law that is zero everywhere is a mistake, which its tensor will show.
        if anywhere(comm, is_zero.any()) and anywhere(comm, conducts.any()):
            return Pieces(self._space.hierarchy, conducts)
        return None

    def _kept(self, pieces: Pieces) -> np.ndarray:
        """Mark the pieces that stay active, and tell the user about the other pieces."""
        equation, space = self._equation, self._space
        touches = np.zeros(pieces.count)
        for bc in self._conditions:
            touches += pieces.touching(space.by_node(space.marks([bc])).any(axis=2))
        is_kept, sizes = touches > 0, pieces.sums(pieces.of_children)
        if equation.has_lower_order:
            anchors = anchoring_children(equation.residual, equation.u)
            is_kept |= pieces.sums(pieces.of_children[anchors]) > 0
        is_kept |= self._main_pieces(pieces, is_kept, sizes)
        if not is_kept.any():
            raise InputError(
                "The Dirichlet conditions touch only cells whose coefficient is zero, so nothing "
                "fixes u in the others."
            )
        cells = space.pattern.child_count * len(space.topology.cells)
        if self._domain is not None:
            cells = space.comm.allreduce(int(self._domain.sum()))
        self._say_once(
            log.info,
            f"{1 - sizes.sum() / cells:.1%} of the fine cells have a coefficient of zero, and "
            f"{sizes[~is_kept].sum() / cells:.1%} are cut off by them. These take no part.",
        )
        could_flow = space.components == 1 and len(self._conditions) > 1
        self.is_blocked = could_flow and bool(touches.max() < 2)
        if self.is_blocked:
            self._say_once(
                warn,
                "The sample does not percolate: no path of conducting cells leads from one "
                "Dirichlet condition to another, so nothing flows between them.",
            )
        self._warn_of_lost_loads(pieces, is_kept)
        return is_kept

    def _main_pieces(self, pieces: Pieces, is_held: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Mark the pieces to keep in the parts of the mesh in which nothing fixes u.

        A part without any condition keeps its largest piece, and the pieces that wind round a
        periodic box. So u gets its `mean` there, or the problem is refused as singular.
        """
        space, is_main = self._space, np.zeros(pieces.count, bool)
        part = space.motions.part
        owned = part[space.topology.owned]
        fixed = owned[space.marks(self._conditions).any(axis=1)]
        held = total(space.comm, np.bincount(fixed, minlength=part.max() + 1))
        for name in np.flatnonzero(held == 0):
            is_inside = pieces.sums(pieces.of_children[owned == name]) > 0
            if is_inside.any() and not is_held[is_inside].any():
                is_main |= is_inside & pieces.winds.any(axis=1)
                is_main[np.argmax(sizes * is_inside)] = True
        return is_main

    def _warn_of_lost_loads(self, pieces: Pieces, is_kept: np.ndarray) -> None:
        """Warn of a load on a piece that is cut off, since that piece has no steady state."""
        equation, space = self._equation, self._space
        is_cut_off, sums = pieces.children_of(~is_kept), np.zeros(2)
        for cells in space.hierarchy.chunks(np.flatnonzero(is_cut_off.any(axis=1))):
            zero = np.zeros((len(cells), space.element.node_count))
            terms = equation.residual.elements(cells, {equation.u: zero})[is_cut_off[cells]]
            terms = np.nan_to_num(terms).reshape(len(terms), -1, space.components)
            sums += np.abs(terms.sum(axis=1)).sum(), np.abs(terms).sum()
        lost, size = total(space.comm, sums)
        if lost > 1e-10 * size:
            self._say_once(
                warn,
                "Sources or inflows act on pieces that cells with a coefficient of zero cut off "
                "from all Dirichlet conditions. There is no steady state for those, so they are "
                "left out.",
            )

    def _say_once(self, say: Callable[[str], None], text: str) -> None:
        if text not in self._said:
            self._said.add(text)
            say(text)
