"""The keys of a case file."""

import keyword
import re
import reprlib
from dataclasses import asdict
from datetime import datetime
from itertools import pairwise
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    PlainValidator,
    ValidationError,
    model_validator,
)

from lod_fenicsx.case.random_fields import RandomField
from lod_fenicsx.errors import InputError
from lod_fenicsx.formulas.formula import RESERVED
from lod_fenicsx.mesh.cell_types import CELL_TYPES
from lod_fenicsx.method import Method, for_bounds, nearest
from lod_fenicsx.readers.curves import CurveFile
from lod_fenicsx.readers.dates import UNITS, Calendar
from lod_fenicsx.readers.fields import FieldFile
from lod_fenicsx.stepping.control import SCHEMES

Model = TypeVar("Model", bound=BaseModel)
_MOST_OUTPUTS = 100_000


def _formula(value: Any) -> str | float:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError(f"must be a number or a formula in quotes, not {value!r}")
    return value


def _moment(value: Any) -> str:
    try:
        return datetime.fromisoformat(str(value)).isoformat()
    except ValueError:
        raise ValueError(f"must be like 2024-01-31 or 2024-01-31T06:00:00, not {value}") from None


def _vector(value: Any) -> str | float:
    """A list stands for the vector of its entries."""
    if isinstance(value, list) and value:
        return f"vector({', '.join(str(_formula(entry)) for entry in value)})"
    return _formula(value)


def _place(value: Any) -> str | int:
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise ValueError(f"must be a side, a tag or a condition in quotes, not {value!r}")
    return value


def _outputs(value: Any) -> int | list[float]:
    if type(value) is int and 1 <= value <= _MOST_OUTPUTS:
        return value
    if not (isinstance(value, list) and all(type(t) in (int, float) and t >= 0 for t in value)):
        raise ValueError(
            f"must be a list of times from 0, or a count from 1 to {_MOST_OUTPUTS}, not "
            + reprlib.repr(value)
        )
    for earlier, later in pairwise(value):
        if not earlier < later:
            raise ValueError(f"the times are out of order: {later:g} follows {earlier:g}")
    return value


def _lumped(value: Any) -> bool | str:
    if not isinstance(value, bool) and value != "auto":
        raise ValueError(f'must be "auto", true or false, not {value!r}')
    return value


def _name(name: str) -> str:
    if not name.isidentifier() or keyword.iskeyword(name) or name.startswith("_"):
        raise ValueError("a name must start with a letter and have only letters, digits and _")
    if name in RESERVED:
        raise ValueError("this name already has a meaning in formulas")
    return name


FormulaText = Annotated[Any, PlainValidator(_formula)]
ValueText = Annotated[Any, PlainValidator(_vector)]
Name = Annotated[str, AfterValidator(_name)]
Count = Annotated[int, Field(ge=1, lt=2**63)]
Number = Annotated[float, Field(allow_inf_nan=False)]


class Section(BaseModel):
    """A table that refuses unknown keys, and values of another type."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True)


class MeshTable(Section):
    size: (
        Annotated[list[Annotated[Number, Field(gt=0)]], Field(min_length=1, max_length=3)] | None
    ) = None
    cells: Annotated[list[Count], Field(min_length=1, max_length=3)] | None = None
    file: str | None = None
    facet_file: str | None = None
    cell_type: Literal[*CELL_TYPES] | None = None  # type: ignore[valid-type]
    refinement: Count | None = None
    split: Count | None = None
    curved: bool | None = None
    periodic: list[Literal["x", "y", "z"]] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        count = len(self.cells or self.size or ())
        if self.split is not None and (self.file or self.cells) is not None:
            raise ValueError("split is for a mesh that follows an image; here raise refinement")
        if self.file is not None:
            if self.cells is not None or self.size is not None:
                raise ValueError("give either file, or cells and size")
        elif self.facet_file is not None:
            raise ValueError("facet_file needs the file of the mesh itself")
        elif self.size is not None and len(self.size) != count:
            raise ValueError(f"size has {len(self.size)} entries and cells has {count}")
        elif not all(1e-15 <= length <= 1e30 for length in self.size or ()):
            raise ValueError("size must lie between 1e-15 and 1e30; choose another unit of length")
        elif count and self.cell_type and (dim := CELL_TYPES[self.cell_type].dim) != count:
            key = "cells" if self.cells else "size"
            raise ValueError(f"cell_type {self.cell_type} needs {dim} entries in {key}")
        return self


class RegionField(Section):
    """A value for each cell tag of the mesh file, by name or number."""

    regions: dict[str, FormulaText]
    default: FormulaText | None = None


class EquationTable(Section):
    flux: FormulaText | None = None
    conductivity: FormulaText | None = None
    components: Annotated[int, Field(ge=1, le=100)] | None = None
    reaction: ValueText | None = None
    storage: ValueText | None = None
    stress_zz: FormulaText | None = None
    lumped: Annotated[Any, PlainValidator(_lumped)] = "auto"
    source: ValueText = 0.0
    quadrature_degree: Annotated[int, Field(ge=0, le=15)] = 2
    initial_guess: ValueText = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.flux is None) == (self.conductivity is None):
            raise ValueError("give exactly one of flux and conductivity")
        return self


class BoundaryTable(Section):
    on: Annotated[Any, PlainValidator(_place)]
    component: Annotated[int, Field(ge=0)] | None = None
    value: ValueText | None = None
    inflow: ValueText | None = None
    inside: bool | None = None
    at_most: ValueText | None = None
    at_least: ValueText | None = None

    @property
    def has_bounds(self) -> bool:
        return self.at_most is not None or self.at_least is not None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.has_bounds and self.value is not None:
            raise ValueError(
                "a value leaves no room for at_most or at_least. Give one or the other"
            )
        if (self.value is None) == (self.inflow is None) and not self.has_bounds:
            raise ValueError("give exactly one of value and inflow")
        if self.inside and self.value is None:
            raise ValueError("inside needs a value. For an inflow there, give a source")
        return self


class PointSourceTable(Section):
    at: Annotated[list[Number], Field(min_length=1, max_length=3)]
    rate: ValueText


class SeriesTable(Section):
    """Lists of equal length. Solve i takes entry i of each."""

    source: list[ValueText] | None = None
    parameters: dict[str, list[Number]] = {}
    boundary: dict[str, list[ValueText]] = {}

    @property
    def columns(self) -> dict[str, list[Any]]:
        """The lists by their keys."""
        columns: dict[str, list[Any]] = {} if self.source is None else {"source": self.source}
        columns |= {f"parameters.{key}": values for key, values in self.parameters.items()}
        return columns | {f"boundary.{key}": values for key, values in self.boundary.items()}

    @model_validator(mode="after")
    def _check(self) -> Self:
        lengths = {key: len(values) for key, values in self.columns.items()}
        if len(set(lengths.values())) > 1 or 0 in lengths.values():
            raise ValueError(f"the lists must have one length, from 1, but have {lengths}")
        return self


class TimeTable(Section):
    end: Annotated[Number, Field(gt=0)]
    initial: ValueText = 0.0
    outputs: Annotated[Any, PlainValidator(_outputs)] = 10
    step: Annotated[Number, Field(gt=0)] | None = None
    step_tolerance: Annotated[Number, Field(gt=0)] = 1e-3
    scheme: Literal[*SCHEMES] = "bdf2"  # type: ignore[valid-type]
    start: Annotated[str, PlainValidator(_moment)] | None = None
    unit: Literal[*UNITS] | None = None  # type: ignore[valid-type]

    @property
    def calendar(self) -> Calendar | None:
        if self.start is None or self.unit is None:
            return None
        return Calendar(datetime.fromisoformat(self.start), self.unit)

    @property
    def times(self) -> list[float]:
        """The output times. The last is always the end."""
        if isinstance(self.outputs, int):
            return [self.end * k / self.outputs for k in range(1, self.outputs)] + [self.end]
        return [float(time) for time in self.outputs if time < self.end] + [self.end]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not isinstance(self.outputs, int) and (last := max(self.outputs, default=0)) > self.end:
            raise ValueError(f"outputs has the time {last:g}, which is after end = {self.end:g}")
        if (self.start is None) != (self.unit is None):
            raise ValueError(f"start and unit go together. The units are {', '.join(UNITS)}")
        try:
            if self.calendar is not None:
                self.calendar.date(self.end)
        except OverflowError:
            raise ValueError("end lies after the year 9999. Check the unit") from None
        return self


class EffectiveTable(Section):
    gradients: list[Any] = []
    lower_bound: bool | None = None


class OutputTable(Section):
    probes: dict[str, Annotated[list[Number], Field(min_length=1, max_length=3)]] | None = None
    indicator: bool | None = None
    fields_every: Annotated[int, Field(ge=1)] | None = None
    basis_functions: list[list[Number]] = []


class Case(Section):
    """A whole case file. `fields` and `method` are checked further by `parse_case`."""

    mesh: MeshTable = MeshTable()
    parameters: dict[Name, FormulaText] = {}
    fields: dict[Name, Any] = {}
    curves: dict[Name, Any] = {}
    equation: EquationTable
    boundary: list[BoundaryTable] = []
    point_source: list[PointSourceTable] | None = None
    method: dict[str, Any] = {}
    series: SeriesTable = SeriesTable()
    time: TimeTable | None = None
    effective: EffectiveTable | None = None
    output: OutputTable = OutputTable()

    @property
    def starts_steady(self) -> bool:
        is_defined = "steady" in self.parameters or "steady" in self.fields
        return self.time is not None and self.time.initial == "steady" and not is_defined

    @property
    def has_bounds(self) -> bool:
        return any(entry.has_bounds for entry in self.boundary)

    @property
    def solve_count(self) -> int:
        """How many solves the case asks for."""
        return max(map(len, self.series.columns.values()), default=1)

    def resolved(self) -> dict[str, Any]:
        """The case with its defaults, as plain data."""
        return self.model_dump(mode="json", exclude_none=True)


def parse_case(
    data: dict[str, Any], is_effective: bool = False, asks_for_the_basis: bool = False
) -> Case:
    """Check the tables of a case file, and fill in the defaults.

    Args:
        is_effective: Whether the case is for `effective`, which has its own default tolerance.
        asks_for_the_basis: Whether the command line does so, by `--basis` or `study`.
    """
    case = _validated(Case, data, ())
    fields = {name: _field(value, ("fields", name)) for name, value in case.fields.items()}
    curves = {name: _validated(CurveFile, v, ("curves", name)) for name, v in case.curves.items()}
    names = [*case.parameters, *fields, *curves, *(f"{name}_secant" for name in curves)]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"{name} is defined twice among parameters, fields and curves.")
    _check_time(case, names)
    has_image = any(isinstance(spec, FieldFile | RandomField) for spec in fields.values())
    if case.mesh.file is None and case.mesh.cells is None and not has_image:
        missing = "mesh: cells is missing" if "mesh" in data else "mesh is missing"
        raise InputError(f"{missing}. Give mesh.cells, mesh.file, or a field from an image.")
    if case.mesh.refinement is None and (case.mesh.file or case.mesh.cells) is not None:
        raise InputError("mesh.refinement is missing.")
    has_mean = case.method.get("mean") is not None
    boundary = case.boundary or ([] if has_mean else [BoundaryTable(on="all", value=0.0)])
    for table, known in (
        ("parameters", case.parameters),
        ("boundary", [str(b.on) for b in boundary]),
    ):
        for key in getattr(case.series, table):
            if key not in known:
                raise InputError(
                    f"series.{table}.{key} names no entry of {table}.{nearest(key, known)}"
                )
    _check_components(case)
    checked = check_method(case.method, case.equation, case.has_bounds)
    checked = checked.asking_for_the_basis() if asks_for_the_basis else checked
    method = asdict(checked) | ({} if is_effective else {"tolerance": checked.required_tolerance})
    update = {"fields": fields, "curves": curves, "boundary": boundary, "method": method}
    return case.model_copy(update=update)


def _check_components(case: Case) -> None:
    count, places = case.equation.components, [str(entry.on) for entry in case.boundary]
    for entry in case.boundary:
        if entry.component is not None and entry.component >= (count or 0):
            advice = (
                f"u has the components 0 to {count - 1}"
                if count
                else "equation.components is not set"
            )
            raise InputError(
                f"boundary on = {entry.on!r} has component = {entry.component}, but {advice}."
            )
    for on in case.series.boundary:
        if count and places.count(on) > 1:
            raise InputError(
                f"series.boundary.{on} names several entries. Give one a parameter, and list that."
            )


def _check_time(case: Case, names: list[str]) -> None:
    if case.time is None:
        if case.equation.storage is not None:
            raise InputError("equation.storage needs a [time] table with an end.")
        if case.output.fields_every:
            raise InputError("output.fields_every needs a [time] table.")
    elif case.equation.storage is None:
        raise InputError('[time] needs equation.storage, such as storage = "u".')
    elif "t" in names:
        raise InputError("With [time], t is the time. Rename the parameter, field or curve t.")
    elif case.series.columns:
        raise InputError("[series] and [time] cannot be combined. Run each entry with --set.")
    elif case.equation.initial_guess != 0:
        raise InputError("equation.initial_guess has no use with [time]. Give time.initial.")


def check_method(keys: dict[str, Any], equation: EquationTable, has_bounds: bool = False) -> Method:
    """The `[method]` table."""
    try:
        for key in ("linearization", "linearize_at"):
            if not isinstance(keys.get(key, ""), str):
                raise InputError(f"{key} must be a word in quotes, not {keys[key]!r}.")
        for key, value in keys.items():
            if isinstance(value, int) and abs(value) >= 2**63:
                raise InputError(f"{key} is too large.")
        method = Method.from_keywords(for_bounds(keys) if has_bounds else keys)
    except InputError as error:
        raise InputError(f"method.{error}") from None
    if method.linearization == "kacanov" and equation.conductivity is None:
        raise InputError(
            'method.linearization = "kacanov" needs a law of the form conductivity * grad_u. '
            'Give equation.conductivity instead of equation.flux, or use "newton".'
        )
    return method


def _field(value: Any, path: tuple[str, ...]) -> Any:
    if not isinstance(value, dict):
        try:
            return _formula(value)
        except ValueError as error:
            raise InputError(f"{'.'.join(path)} {error}.") from None
    kinds: dict[str, type[BaseModel]] = {
        "file": FieldFile,
        "random": RandomField,
        "regions": RegionField,
    }
    for key, model in kinds.items():
        if key in value:
            return _validated(model, value, path)
    hint = "".join(nearest(key, kinds) for key in value)
    raise InputError(f"{'.'.join(path)} needs one of the keys file, random and regions.{hint}")


def _validated(model: type[Model], data: Any, path: tuple[str, ...]) -> Model:
    try:
        return model.model_validate(data)
    except ValidationError as failure:
        # A misspelt key is reported both as unknown and as missing. The first is the more helpful
        # message.
        error = min(failure.errors(), key=lambda e: e["type"] != "extra_forbidden")
    place = list(error["loc"])
    if error["type"] != "extra_forbidden":
        # Pydantic adds the member of a union, or "[key]", to the place.
        place = [part for part in place if not re.fullmatch(r"int|str|[\w-]*\[.*\]", str(part))]
    key = ".".join(map(str, [*path, *place]))
    if error["type"] == "extra_forbidden":
        known = list(_table_at(model, place[:-1]).model_fields)
        hint = nearest(str(place[-1]), known) or f" The keys here are {', '.join(known)}."
        raise InputError(f"{key} is not a known key.{hint}")
    if error["type"] == "missing":
        raise InputError(f"{key} is missing.")
    if error["type"] == "value_error":
        raise InputError(f"{key}: {error['msg'].removeprefix('Value error, ').rstrip('.')}.")
    if error["type"] == "list_type" and key in ("boundary", "point_source"):
        raise InputError(f"{key} is a list of tables. Write each as [[{key}]].")
    problem = "must be a table" if error["type"] in ("model_type", "dict_type") else error["msg"]
    given = reprlib.repr(error["input"])
    if isinstance(error["input"], str) and error["type"] in ("int_type", "float_type", "bool_type"):
        given = f"the text {given}"
    raise InputError(f"{key}: {problem.replace('Input should', 'must')}, not {given}.")


def _table_at(model: type[BaseModel], path: list[Any]) -> type[BaseModel]:
    for part in path:
        if part in model.model_fields:
            annotation: Any = model.model_fields[part].annotation
            for candidate in (annotation, *getattr(annotation, "__args__", ())):
                if isinstance(candidate, type) and issubclass(candidate, BaseModel):
                    model = candidate
    return model
