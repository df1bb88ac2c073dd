"""Finds the fine cells that take no part in a problem.

Those are the cells whose flux is zero whatever u does, such as pores, and the pieces that they cut
off from everything that could fix u there. No term of the form is integrated over them.
"""

from functools import cache

import numpy as np
import ufl
from ufl import classes

from lod_fenicsx.errors import InputError, warn
from lod_fenicsx.forms.cell_form import CellForm, FrozenData
from lod_fenicsx.forms.equation import Equation
from lod_fenicsx.forms.symbolic import Expr, map_integrands, with_operands
from lod_fenicsx.mesh.pieces import Pieces
from lod_fenicsx.runtime.parallel import anywhere, total
from lod_fenicsx.runtime.progress import log

# These functions of one argument vanish where that argument does.
_ZERO_AT_ZERO = (classes.Abs, classes.Sqrt, classes.Sin, classes.Tan, classes.Tanh, classes.Sinh)
_ARRANGING = (classes.Indexed, classes.ComponentTensor, classes.IndexSum, classes.ListTensor)


def conducting_cells(equation: Equation) -> np.ndarray:
    """Which children of the local cells have a flux for some u. Collective."""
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
    """A form that is zero only on cells where data without u makes the flux vanish for every u."""
    u, (v,) = equation.u, equation.flux_form.arguments()

    @cache
    def varies(e: Expr) -> bool:
        return e is u or e is v or any(map(varies, e.ufl_operands))

    @cache
    def size(e: Expr) -> Expr:
        """A number from 0 for each entry of e, which is 0 only if that entry is for every u."""
        operands = e.ufl_operands
        if isinstance(e, classes.MultiIndex | classes.Zero):
            return e
        # FFCx has the absolute value of plain scalars only.
        if not (varies(e) or e.ufl_shape or e.ufl_free_indices):
            return e if isinstance(e, classes.Abs) else abs(e)
        if isinstance(e, (classes.Sum, classes.Product, *_ARRANGING)):
            return with_operands(e, [size(operand) for operand in operands])
        if isinstance(e, classes.Conditional) and not varies(operands[0]):
            return ufl.conditional(operands[0], *map(size, operands[1:]))
        if isinstance(e, classes.Conditional | classes.MaxValue | classes.MinValue):
            return size(operands[-2]) + size(operands[-1])
        is_root = isinstance(e, classes.Power) and isinstance(operands[1], classes.RealValue)
        if isinstance(e, (classes.Division, *_ZERO_AT_ZERO)) or (
            is_root and float(operands[1]) > 0
        ):
            return size(operands[0])
        entries = np.ones(e.ufl_shape, object)
        for index in () if varies(e) else np.ndindex(e.ufl_shape):
            entries[index] = abs(e[index])
        return ufl.as_tensor(entries.tolist()) if e.ufl_shape else ufl.as_ufl(1.0)

    test = v[0] if v.ufl_shape else v
    form = map_integrands(lambda integrand: size(integrand) * test, equation.flux_form)
    # The functions refer to themselves, so their caches would keep the mesh until a collection.
    varies.cache_clear()
    size.cache_clear()
    return form


class Activity:
    """Follows the data of an equation that is integrated everywhere. Its methods are collective.

    Attributes:
        active: The children that take part, as `Hierarchy.active` has them.
        is_blocked: Whether no path of them leads from one Dirichlet condition to another.
    """

    def __init__(self, equation: Equation, conditions: int) -> None:
        self._equation, self._space, self._conditions = equation, equation.space, conditions
        self.active = self._domain = equation.space.hierarchy.active
        self._flux_data: FrozenData | None = None
        self._data: FrozenData | None = None
        self._pieces: Pieces | None = None
        self._said: set[str] = set()
        self.is_blocked = False

    @property
    def has_zero_cells(self) -> bool:
        """Whether the last `update` has found any inside the domain."""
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
        """Whether other cells conduct than at the last `update`, which found some that do not."""
        assert self._pieces is not None and self._flux_data is not None
        if self._flux_data.is_current():
            return False
        conducts = conducting_cells(self._equation)
        if anywhere(self._space.comm, (conducts != (self._pieces.of_children >= 0)).any()):
            return True
        self._flux_data = FrozenData(self._equation.flux, self._equation.u)
        return False

    def _find_pieces(self) -> Pieces | None:
        comm, conducts = self._space.comm, conducting_cells(self._equation)
        is_zero = ~conducts if self._domain is None else ~conducts & self._domain
        # A law that is zero everywhere is a mistake, which its tensor will show.
        if anywhere(comm, is_zero.any()) and anywhere(comm, conducts.any()):
            return Pieces(self._space.hierarchy, conducts)
        return None

    def _kept(self, pieces: Pieces) -> np.ndarray:
        equation, space = self._equation, self._space
        touched = [
            pieces.touching(space.by_node(space.marks([bc])).any(axis=2))
            for bc in space.fixed.bcs[: self._conditions]
        ]
        conditions = np.sum(touched, axis=0) + np.zeros(pieces.count)
        is_kept, sizes = conditions > 0, pieces.sums(pieces.of_children)
        if equation.has_lower_order:
            is_kept |= pieces.sums(pieces.of_children[equation.anchoring_children()]) > 0
        is_kept |= self._main_pieces(pieces, is_kept, sizes)
        if not is_kept.any():
            raise InputError(
                "The Dirichlet conditions touch only cells whose coefficient is zero, so nothing "
                "fixes u in the others."
            )
        cells = space.pattern.child_count * len(space.topology.cells)
        if self._domain is not None:
            cells = space.comm.allreduce(int(self._domain.sum()))
        self._say(
            f"{1 - sizes.sum() / cells:.1%} of the fine cells have a coefficient of zero, and "
            f"{sizes[~is_kept].sum() / cells:.1%} are cut off by them. These take no part."
        )
        self.is_blocked = space.components == 1 and len(touched) > 1 and conditions.max() < 2
        if self.is_blocked:
            self._say(
                "The sample does not percolate: no path of conducting cells leads from one "
                "Dirichlet condition to another, so nothing flows between them.",
                is_warning=True,
            )
        self._warn_of_lost_loads(pieces, is_kept)
        return is_kept

    def _main_pieces(self, pieces: Pieces, is_held: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """A part of the mesh that nothing holds keeps its largest piece, and those that wind.

        So it gets its `mean` there, or is refused as singular.
        """
        space, is_main = self._space, np.zeros(pieces.count, bool)
        part = self._space.motions.part
        owned = part[space.topology.owned]
        held = np.bincount(owned, space.marks(space.fixed.bcs[: self._conditions]).any(axis=1), 1)
        held = total(space.comm, np.pad(held, (0, part.max() + 1 - len(held))).astype(float))
        for name in np.flatnonzero(held == 0):
            is_inside = pieces.sums(pieces.of_children[owned == name]) > 0
            if is_inside.any() and not is_held[is_inside].any():
                is_main |= is_inside & pieces.winds.any(axis=1)
                is_main[np.argmax(sizes * is_inside)] = True
        return is_main

    def _warn_of_lost_loads(self, pieces: Pieces, is_kept: np.ndarray) -> None:
        """A piece that nothing leaves has no steady state if anything enters it."""
        equation, space = self._equation, self._space
        is_cut_off, sums = pieces.children_of(~is_kept), np.zeros(2)
        for cells in space.hierarchy.chunks(np.flatnonzero(is_cut_off.any(axis=1))):
            zero = np.zeros((len(cells), space.element.node_count))
            terms = equation.residual.elements(cells, {equation.u: zero})[is_cut_off[cells]]
            terms = np.nan_to_num(terms).reshape(len(terms), -1, space.components)
            sums += np.abs(terms.sum(axis=1)).sum(), np.abs(terms).sum()
        lost, size = total(space.comm, sums)
        if lost > 1e-10 * size:
            self._say(
                "Sources or inflows act on pieces that cells with a coefficient of zero cut off "
                "from all Dirichlet conditions. There is no steady state for those, so they are "
                "left out.",
                is_warning=True,
            )

    def _say(self, text: str, is_warning: bool = False) -> None:
        if text not in self._said:
            self._said.add(text)
            if is_warning:
                warn(text)
            else:
                log.info(text)
