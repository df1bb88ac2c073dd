"""The quantities of a solution: forms, probes and outflows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from scipy import sparse

from lod_fenicsx.errors import InputError, NotFiniteError
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.gradients.partials import Partials, reads
from lod_fenicsx.mesh.points import Locator
from lod_fenicsx.precision import NOISE
from lod_fenicsx.runtime.parallel import total
from lod_fenicsx.solver.solver import Solver

#: Stands for no quantities at all, which a user cannot ask for.
NO_QUANTITIES = object()


@dataclass(frozen=True)
class Probe:
    """The value of u at a point, as a quantity for `values`, `gradient` and `sensitivities`.

    Attributes:
        point: Its coordinates. A mesh in 1D or 2D also takes DOLFINx's three, which end in zeros.
        component: The component of a vector u.

    Example:
        >>> lod.Probe((0.5, 0.25), component=1)
        Probe(point=(0.5, 0.25), component=1)
    """

    point: ArrayLike
    component: int | None = None


@dataclass(frozen=True)
class Outflow:
    """An entry of `boundary_fluxes`, as a quantity for `values`, `gradient` and `sensitivities`.

    Attributes:
        i: The place of the condition in `bcs`. With `bounds`, `len(bcs)` is the outflow at those.
        component: The component of a vector u.

    Example:
        >>> lod.Outflow(0)
        Outflow(i=0, component=None)
    """

    i: int
    component: int | None = None


class PlacedQuantities:
    """A user's quantities, checked and placed on a solver's space. It is collective.

    Attributes:
        forms: The lowered form of each row that is a form.
        outflows: The place among the solver's outflows of each row that is an outflow.
        probes: The nodes' shares of each probe, (rows, local cells × nodes).
    """

    def __init__(self, given: Any, solver: Solver, partials: Partials) -> None:
        given = [] if given is NO_QUANTITIES else listed(given, "quantities")
        self._solver, self._space, self._partials = solver, solver.space, partials
        self.count = len(given)
        self.forms: dict[int, ufl.Form] = {}
        self.outflows: dict[int, int] = {}
        for row, one in enumerate(given):
            if isinstance(one, ufl.Form):
                self.forms[row] = partials.lowered(one, f"quantities[{row}]")
            elif isinstance(one, Outflow):
                self.outflows[row] = self._place_of(one, f"quantities[{row}]")
            elif not isinstance(one, Probe):
                kind = "a compiled form" if isinstance(one, fem.Form) else type(one).__name__
                raise InputError(
                    f"quantities[{row}] must be a UFL form such as u * ufl.dx, a Probe or an "
                    f"Outflow, not {kind}."
                )
        self.probes = _probe_shares(given, self._space)

    def values(self, u: np.ndarray, outflows: np.ndarray) -> np.ndarray:
        """Return the quantities of a solution with these outflows."""
        found, unknown = self.probes @ u.ravel(), self._solver.equation.u
        for row, form in self.forms.items():
            self._partials.curves(form).check(u)
            compiled, chunks = self._partials.compiled(form), self._space.hierarchy.chunks()
            found[row] = sum(compiled.elements(c, {unknown: u[c]}).sum() for c in chunks)
        found = total(self._space.comm, found)
        for row in np.flatnonzero(~np.isfinite(found))[:1]:
            raise NotFiniteError(f"quantities[{row}] is NaN or infinite at this solution.")
        found[list(self.outflows)] = outflows[list(self.outflows.values())]
        return found

    def load(self, u: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the derivative by u of the weighted forms and probes, on each local cell."""
        load, unknown = (weights @ self.probes).reshape(u.shape), self._solver.equation.u
        for form, weight in self.weighted_forms(weights):
            if (partial := self._partials.of(form, unknown)) is not None:
                load += weight * self._space.vectors(partial.form, {unknown: u})
        return load

    def weighted_forms(self, weights: np.ndarray) -> Iterator[tuple[ufl.Form, float]]:
        """Yield the forms whose weights are not zero."""
        return ((form, weights[row]) for row, form in self.forms.items() if weights[row])

    def indicator(self, weights: np.ndarray, sides: np.ndarray | None) -> np.ndarray:
        """Return the function ψ for which the weighted sum of the outflows is -F(u; ψ).

        Args:
            sides: Is not zero at the nodes that are held at a bound.
        """
        space, outflows = self._space, self._solver.methods.fine.outflows
        factors, found = np.zeros(outflows.count), space.zeros()
        np.add.at(factors, list(self.outflows.values()), weights[list(self.outflows)])
        of_conditions = len(space.fixed.bcs) * space.components
        found[space.fixed.indices] = factors[:of_conditions] @ space.fixed.indicators
        if sides is not None and (active := outflows.active) and factors[of_conditions:].any():
            parts = self._solver.methods.fine.space.unbatched(active.parts.astype(float))
            places = parts * space.components + space.constant(np.arange(space.components))
            found += (sides != 0) * factors[of_conditions + places.astype(int)]
        return found

    def loads(self, u: np.ndarray, sides: np.ndarray | None) -> tuple[sparse.csr_array, ...]:
        """Return `load` and `indicator` with a row for each quantity, as `probes` has."""
        loads, indicators = self.probes, sparse.csr_array(self.probes.shape)
        for row in (*self.forms, *self.outflows):
            unit = np.eye(1, self.count, row)[0]
            if row in self.forms:
                loads = loads + as_row(self.load(u, unit), row, self.count)
            else:
                indicators = indicators + as_row(self.indicator(unit, sides), row, self.count)
        return loads, indicators

    def reads(self, terminal: Any) -> bool:
        """Whether any of the forms has this Function or Constant."""
        return any(reads(form, terminal) for form in self.forms.values())

    def checked_weights(self, weights: ArrayLike | None, *rows: int) -> np.ndarray:
        """Return a user's weights, by default ones. In time, `rows` is the number of advances."""
        shape = *rows, self.count
        found = np.ones(shape) if weights is None else numbers(weights, "weights")
        if self.count == 1 and found.shape == shape[:-1]:
            found = found[..., None]
        if found.shape != shape:
            each = "a row for each advance so far, and a column" if rows else "an entry"
            raise InputError(
                f"weights must have {each} for each quantity. That is the shape {shape}, not "
                f"{found.shape}."
            )
        return found

    def _place_of(self, outflow: Outflow, name: str) -> int:
        space, task, i = self._space, self._solver.task, outflow.i
        count = len(task.bcs) + (task.bounds.count if task.bounds else 0)
        if not _is_whole(i):
            raise InputError(f"{name} needs the number of a condition in bcs, such as Outflow(0).")
        if not -count <= i < count:
            raise InputError(f"{name} asks for outflow {i!r}, but there are {count} of them.")
        i, component = i % count, _component(outflow, space, name)
        if i < len(task.bcs) and not space.fixed.has_outflow[i, component]:
            what = f"component {component}" if space.components > 1 else "any node"
            raise InputError(f"{name} is always zero, since bcs[{i}] does not fix {what}.")
        return i * space.components + component


def listed(given: Any, name: str) -> list[Any]:
    """Return a user's list of quantities or controls."""
    if not isinstance(given, Sequence) or isinstance(given, str):
        raise InputError(f"{name} must be a list, not {type(given).__name__}.")
    if not given:
        raise InputError(f"{name} is an empty list.")
    return list(given)


def as_row(values: np.ndarray, row: int, rows: int) -> sparse.csr_array:
    """Return the matrix that has these values in one row, and no others."""
    places = np.flatnonzero(values)
    first = len(places) * (np.arange(rows + 1) > row)
    return sparse.csr_array((values.ravel()[places], places, first), (rows, values.size))


def _probe_shares(given: list[Any], space: FineSpace) -> sparse.csr_array:
    probes = {row: one for row, one in enumerate(given) if isinstance(one, Probe)}
    counts, nodes, shares = np.zeros(len(given) + 1, int), [np.zeros(0, int)], [np.zeros(0)]
    locate, dim = Locator(space.hierarchy) if probes else None, space.pattern.dim
    for row, probe in probes.items():
        assert locate is not None
        name = f"quantities[{row}]"
        point = numbers(probe.point, f"The point of {name}").ravel()
        point = point[:dim] if len(point) == 3 and not point[dim:].any() else point
        component, place = _component(probe, space, name), locate(point.tolist(), name)
        if len((place := place.in_one_cell(space.comm)).cells):
            cell, child = divmod(int(place.cells[0]), space.pattern.child_count)
            own = space.element.dofmap[child, component :: space.components]
            nodes.append(cell * space.element.node_count + own.astype(int))
            # A point on a side of its cell must get nothing from the nodes beyond that side.
            found = place.shares(space.V)[1]
            shares.append(found * (np.abs(found) > NOISE))
            counts[row + 1] = len(own)
    entries = np.concatenate(shares), np.concatenate(nodes), counts.cumsum()
    return sparse.csr_array(entries, (len(given), space.dofs.size))


def _component(quantity: Probe | Outflow, space: FineSpace, name: str) -> int:
    component, count = quantity.component, space.components
    if component is None and count > 1:
        raise InputError(f"{name} needs a component, since u has {count} of them.")
    if component is not None and not _is_whole(component):
        raise InputError(
            f"{name} has {component!r} as its component, which must be a whole number. A point is "
            "one argument, as in Probe((x, y))."
        )
    if component is not None and not 0 <= component < count:
        raise InputError(f"{name} asks for component {component!r}, but u has {count}.")
    return component or 0


def numbers(given: Any, name: str) -> np.ndarray:
    """Return a user's array, which must be finite. A masked entry counts as 0."""
    try:
        found = np.ma.filled(np.ma.array(given, float), 0.0)
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be an array of numbers, not {type(given).__name__}."
        ) from None
    if not np.isfinite(found).all():
        raise InputError(f"{name} must not be NaN or infinite.")
    return found


def _is_whole(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)
