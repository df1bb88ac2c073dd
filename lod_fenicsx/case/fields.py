"""The parameters and fields of a case, as numbers on the fine cells and as UFL symbols."""

from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from lod_fenicsx.case.inputs import Inputs
from lod_fenicsx.case.random_fields import RandomParameter
from lod_fenicsx.case.schema import RegionField
from lod_fenicsx.errors import InputError, warn
from lod_fenicsx.formulas.formula import Formula
from lod_fenicsx.laws import FORMULA_FUNCTIONS
from lod_fenicsx.mesh.geometry import point_text
from lod_fenicsx.mesh.hierarchy import Hierarchy
from lod_fenicsx.mesh.raster import Raster
from lod_fenicsx.method import nearest
from lod_fenicsx.runtime.parallel import anywhere, fail_together, largest


class Definitions:
    """The values of a case's parameters, and those of its fields at some points.

    Attributes:
        numbers: The parameters and the curves.
        fields: Each field's values at the points.
    """

    def __init__(self, inputs: Inputs) -> None:
        self._inputs, case = inputs, inputs.case
        self._formulas: dict[str, list[Formula]] = {}
        for table, entries in (("parameters", case.parameters), ("fields", case.fields)):
            for name, spec in entries.items():
                sources = {} if name in inputs.rasters | inputs.cell_fields else {"": spec}
                if isinstance(spec, RandomParameter):
                    sources = {"": spec.quantile(0.5)}
                elif isinstance(spec, RegionField):
                    sources = {f".regions.{tag}": value for tag, value in spec.regions.items()}
                    sources |= {} if spec.default is None else {".default": spec.default}
                self._formulas[name] = [
                    Formula(v, f"{table}.{name}{k}") for k, v in sources.items()
                ]
        needs = {
            name: sorted({n for formula in formulas for n in formula.names if n in self._formulas})
            for name, formulas in self._formulas.items()
        }
        try:
            self._order = list(TopologicalSorter(needs).static_order())
        except CycleError as error:
            raise InputError(
                f"These are defined by each other: {', '.join(error.args[1][1:])}."
            ) from None
        self.numbers: dict[str, Any] = {"t": 0.0} if case.time else {}
        self.numbers |= self._curves(None)
        self.fields: dict[str, np.ndarray] = {}
        self._assigned: dict[str, Any] = {}

    def evaluate(self, centres: np.ndarray, names: list[str] | None = None, step: int = 0) -> None:
        """Evaluate some parameters and fields, by default all, for one solve of the series."""
        case = self._inputs.case
        for name in self._order if names is None else names:
            if name in self._assigned:
                (self.fields if name in case.fields else self.numbers)[name] = self._assigned[name]
            elif name in case.series.parameters:
                self.numbers[name] = case.series.parameters[name][step]
            elif name in case.parameters:
                # In time, the formulas that use a parameter decide whether its curve is needed.
                evaluate = Formula.evaluate if case.time else self._within_tables
                value = evaluate(self._formulas[name][0], self.numbers, 1)[0].astype(float)
                if not np.isfinite(value).all():
                    raise InputError(f"parameters.{name} is NaN or infinite.")
                self.numbers[name] = value.tolist()
            elif name in self._inputs.rasters:
                raster, box = self._inputs.rasters[name], (self._inputs.lower, self._inputs.upper)
                self.fields[name] = _as_tensors(raster.sample(centres, *box))
            elif name in self._inputs.cell_fields or isinstance(case.fields[name], RegionField):
                self.fields[name] = self._by_region(name, centres)
            else:
                values = self.at_points(self._formulas[name][0], centres, slice(None))
                self.fields[name] = values.astype(float)

    def at_points(self, formula: Formula, points: np.ndarray, cells: Any = None) -> np.ndarray:
        """Return a formula's values, which must be finite. Fields need the points' fine `cells`."""
        used = sorted(formula.names & self.fields.keys())
        if used and cells is None:
            raise InputError(
                f"{formula.key} cannot use the field {used[0]}, only x, y, z and parameters."
            )
        symbols = {
            name: field[cells] if name in used else 1.0 for name, field in self.fields.items()
        }
        symbols |= self.numbers | dict(zip("xyz", points.T, strict=False))
        values = self._within_tables(formula, symbols, len(points))
        finite = np.isfinite(values).all(axis=tuple(range(1, values.ndim)))
        if not finite.all():
            raise InputError(
                f"{formula.key} is NaN or infinite at {point_text(points[np.argmin(finite)])}."
            )
        return values

    def _curves(self, outside: Callable[[InputError], float] | None) -> dict[str, Any]:
        functions = (curve.functions(outside) for curve in self._inputs.curves.values())
        return {name: function for own in functions for name, function in own.items()}

    def _within_tables(self, formula: Formula, symbols: dict[str, Any], count: int) -> np.ndarray:
        """Return a formula's values, and refuse them if they depend on a curve beyond its table."""
        errors: list[InputError] = []

        def shift(error: InputError) -> float:
            errors.append(error)
            return 1.0

        values = formula.evaluate(symbols | self._curves(shift), count)
        if errors and not np.array_equal(values, formula.evaluate(symbols, count), equal_nan=True):
            raise errors[0]
        return values

    def _by_region(self, name: str, centres: np.ndarray) -> np.ndarray:
        raise InputError(f"fields.{name}.regions needs a mesh file with tagged cells.")


class FieldShapes(Definitions):
    """The parameters, and the fields at no points at all, which shows their shapes."""

    def __init__(self, inputs: Inputs) -> None:
        super().__init__(inputs)
        self.evaluate(np.zeros((0, len(inputs.upper))))

    def _by_region(self, name: str, centres: np.ndarray) -> np.ndarray:
        if name in self._inputs.cell_fields:
            return _as_tensors(self._inputs.cell_fields[name][:0])
        shaped = (self.at_points(formula, centres, slice(None)) for formula in self._formulas[name])
        return next(shaped, np.zeros(0))


class Quantities(Definitions):
    """Everything that a formula can name on a mesh, apart from the coordinates and the unknown.

    The points of the fields are the centres of the local fine cells.

    Args:
        adjustable: The parameters and fields to which `assign` will give other values.

    Attributes:
        varying: The names whose values change along the series, or in time.
        adjustable: The names whose values `assign` may change, directly or through formulas.
        time: The Constant t, if the case has a `[time]` table.
    """

    def __init__(
        self, inputs: Inputs, hierarchy: Hierarchy, adjustable: Collection[str] = ()
    ) -> None:
        super().__init__(inputs)
        self._hierarchy, case = hierarchy, inputs.case
        self.time = None if case.time is None else fem.Constant(hierarchy.mesh.fine, 0.0)
        self.varying = set(case.series.parameters) | ({"t"} if case.time else set())
        self.adjustable = set(adjustable)
        for name in self._order:
            for names in (self.varying, self.adjustable):
                if any(formula.names & names for formula in self._formulas[name]):
                    names.add(name)
        if both := sorted(self.varying.intersection(adjustable)):
            raise InputError(
                f"{both[0]} cannot both take other values and change along [series] or in time."
            )
        self._symbols: dict[str, Any] = {"t": self.time} if case.time else {}
        self._spaces: dict[tuple[int, ...], fem.FunctionSpace] = {}
        self._evaluate(self._order, 0)
        for name, raster in inputs.rasters.items():
            _warn_if_unresolved(name, raster, inputs, hierarchy)

    def select(self, step: int) -> None:
        """Take the parameters of one solve of the series. Collective."""
        self._renew(self.varying, step)

    def assign(self, values: Mapping[str, Any], time: float = 0.0) -> None:
        """Give adjustable entries other values, and go to the first solve or to this time.

        Collective. A parameter takes a number, and a field an array with a row for each of the
        `centres`. An entry that is left out has the value of the case file again.
        """
        self._assigned = dict(values)
        if self.time is not None:
            self.numbers["t"] = self.time.value = time
        self._renew(self.adjustable | self.varying, 0)

    def centres(self) -> np.ndarray:
        """Return the centres of the local fine cells."""
        hierarchy = self._hierarchy
        return hierarchy.within(hierarchy.mesh.child_centres().reshape(-1, hierarchy.pattern.dim))

    def needed_by(self, names: Iterable[str]) -> set[str]:
        """Return these names, and all on which their definitions depend."""
        needed = set(names)
        for name in reversed(self._order):
            if name in needed:
                needed.update(*(formula.names for formula in self._formulas[name]))
        return needed

    def fixed_adjustables(self) -> dict[str, Any]:
        """Return the numbers of the parameters that only `assign` changes."""
        return {n: self.numbers[n] for n in (self.adjustable - self.varying) & self.numbers.keys()}

    def set_time(self, time: float) -> None:
        """Take the values at this time. Collective."""
        self.numbers["t"] = time
        if len(self.varying) > 1:
            self.select(0)

    def varying_among(self, formulas: Iterable[Formula]) -> list[Formula]:
        """Return the formulas whose values change along the series, or in time."""
        return [formula for formula in formulas if formula.names & self.varying]

    def field_formulas(self) -> list[Formula]:
        return [formula for name in sorted(self.fields) for formula in self._formulas[name]]

    def symbols(self, names: frozenset[str]) -> dict[str, Any]:
        """Return all symbols for UFL. Only `names` get DOLFINx objects. Collective."""
        mesh = self._hierarchy.mesh.fine
        for name in sorted(names - self._symbols.keys()):
            if name in self.fields:
                shape = self.fields[name].shape[1:]
                if shape not in self._spaces:
                    self._spaces[shape] = fem.functionspace(mesh, ("DG", 0, shape))
                self._symbols[name] = fem.Function(self._spaces[shape], name=name)
            elif name in self.varying and self.time is not None:
                # A parameter stays a formula in t, so that the time steps can find its kinks.
                (formula,) = self._formulas[name]
                self._symbols[name] = formula.to_ufl(self.symbols(formula.names))
                continue
            elif name in self.varying | self.adjustable:
                self._symbols[name] = fem.Constant(mesh, np.asarray(self.numbers[name], float))
            else:
                continue
            self._store(name)
        numbers = dict.fromkeys(self.fields, 1.0) | self.numbers | self._curves(_refuse)
        return FORMULA_FUNCTIONS | numbers | self._symbols

    def exact_fields(self) -> dict[Any, Any]:
        """Return the formula in UFL for each Function that is a field's samples. Collective."""
        x, exact = ufl.SpatialCoordinate(self._hierarchy.mesh.fine), dict[str, Any]()
        for name in self._order:
            if name not in self._assigned and isinstance(self._inputs.case.fields.get(name), str):
                (formula,) = self._formulas[name]
                if formula.names & {*"xyz", *exact}:
                    symbols = self.symbols(formula.names) | dict(zip("xyz", x, strict=False))
                    # Some functions exist only for arrays. Such a field stays as it is sampled.
                    with suppress(InputError):
                        exact[name] = formula.to_ufl(symbols | exact)
        samples = {name: self._symbols[name] for name in exact if name in self._symbols}
        return {sample: _near(exact[name], sample) for name, sample in samples.items()}

    def _renew(self, changed: set[str], step: int) -> None:
        names = [name for name in self._order if name in changed]
        self._evaluate(names, step)
        for name in names:
            is_formula_in_t = self.time is not None and name in self.varying - self.fields.keys()
            if name in self._symbols and not is_formula_in_t:
                self._store(name)

    def _store(self, name: str) -> None:
        symbol = self._symbols[name]
        if name not in self.fields:
            symbol.value = self.numbers[name]
            return
        size = symbol.function_space.dofmap.bs
        by_dof = symbol.x.array.reshape(-1, size)
        dofs = self._hierarchy.mesh.owned_rows(symbol.function_space.dofmap.list)[:, 0]
        by_dof[dofs] = self.fields[name].reshape(-1, size)

    def _evaluate(self, names: list[str], step: int) -> None:
        centres = np.zeros((0, self._hierarchy.pattern.dim))
        if any(name in self._inputs.case.fields and name not in self._assigned for name in names):
            centres = self.centres()
        with fail_together(self._hierarchy.comm):
            self.evaluate(centres, names, step)

    def _by_region(self, name: str, centres: np.ndarray) -> np.ndarray:
        mesh, spec = self._inputs.mesh, self._inputs.case.fields[name]
        if name in self._inputs.cell_fields:
            return _as_tensors(tags_of_children(self._inputs.cell_fields[name], self._hierarchy))
        if mesh is None or mesh.cell_tags is None:
            return super()._by_region(name, centres)
        present = np.unique(mesh.cell_tags).tolist()
        numbers = []
        for key in spec.regions:
            number = tag_number(key, mesh.cell_names, present)
            if number is None:
                known = [*mesh.cell_names, *map(str, present)]
                raise InputError(
                    f"fields.{name}.regions: the mesh has no region {key!r}, only "
                    f"{', '.join(known)}.{nearest(key, known)}"
                )
            if number in numbers:
                raise InputError(f"fields.{name}.regions names region {number} twice.")
            numbers.append(number)
        if spec.default is None and (missing := sorted(set(present) - set(numbers))):
            raise InputError(
                f"fields.{name}.regions has no value for region {missing[0]}, and no default."
            )
        tags = tags_of_children(mesh.cell_tags, self._hierarchy)
        masks = [tags == number for number in numbers] + [~np.isin(tags, numbers)]
        parts = [
            (mask, self.at_points(formula, centres[mask], mask))
            for formula, mask in zip(self._formulas[name], masks, strict=False)
        ]
        if len({values.shape[1:] for _, values in parts}) > 1:
            raise InputError(f"fields.{name}.regions mixes scalars, vectors and matrices.")
        field = np.empty((len(centres), *parts[0][1].shape[1:]))
        for mask, values in parts:
            field[mask] = values
        return field


def _near(exact: Any, sample: fem.Function) -> Any:
    """Return a field's formula, but within a factor of 2 of its sample on each fine cell.

    So a pore stays a pore, and a formula may be undefined away from the centres of the cells.
    """
    entries = np.empty(sample.ufl_shape, object)
    for index in np.ndindex(sample.ufl_shape):
        value, own = (one[index] if index else one for one in (exact, sample))
        low, high = ufl.min_value(own / 2, 2 * own), ufl.max_value(own / 2, 2 * own)
        entries[index] = ufl.min_value(ufl.max_value(value, low), high)
    return ufl.as_tensor(entries.tolist()) if entries.ndim else entries[()]


def _refuse(error: InputError) -> float:
    raise error


def tags_of_children(tags: np.ndarray, hierarchy: Hierarchy) -> np.ndarray:
    """Return a value for each local fine cell, from the values on the cells of the mesh file."""
    original = hierarchy.mesh.coarse.topology.original_cell_index[hierarchy.topology.dolfinx_cells]
    return tags[original].repeat(hierarchy.pattern.child_count, axis=0)


def tag_number(key: str | int, names: dict[str, int], present: list[int]) -> int | None:
    """Return the tag that a name or number stands for, if the mesh has that tag."""
    text = str(key)
    is_number = text.removeprefix("-").isdecimal() and len(text) < 12
    number = names.get(text, int(text) if is_number else None)
    return number if number in present else None


def _as_tensors(values: np.ndarray) -> np.ndarray:
    """Return values at points as floats, with diagonal tensors expanded to matrices."""
    is_diagonal = values.ndim == 2
    return values[:, :, None] * np.eye(values.shape[1]) if is_diagonal else values.astype(float)


def _warn_if_unresolved(name: str, raster: Raster, inputs: Inputs, hierarchy: Hierarchy) -> None:
    pattern, slack = hierarchy.pattern, 1e-6
    if inputs.mesh is raster.shares is None and not np.mod(inputs.fine_cells, raster.cells).any():
        return
    widths, cuts = [0.0], False
    for cells in hierarchy.chunks():
        nodes = raster.positions(hierarchy.mesh.points(cells), inputs.lower, inputs.upper)
        corners = nodes[:, pattern.children.T]
        low, high = corners.min(axis=1), corners.max(axis=1)
        widths.append((high - low).max())
        cuts = cuts or bool((np.floor(low + slack) < np.floor(high - slack)).any())
    widest, size = largest(hierarchy.comm, np.array(widths)), "×".join(map(str, raster.cells))
    if widest > 1 + slack:
        problem = (
            f"does not resolve the {size} raster: a fine cell spans up to {widest:.3g} raster "
            f"cells and takes only the value at its centre. Raise mesh.refinement to "
            f"{int(np.ceil(pattern.refinement * widest - slack))}"
        )
    elif anywhere(hierarchy.comm, cuts):
        problem = (
            f"cuts across the cells of the {size} raster, and each fine cell takes the value at "
            "its centre. On a box, make mesh.cells times mesh.refinement a multiple of the "
            "raster's size"
        )
    else:
        return
    warn(f"fields.{name}: the fine mesh {problem}.")
