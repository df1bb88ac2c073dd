"""The tables and keys of a case file."""

import keyword
import reprlib
from datetime import datetime
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, PlainValidator, model_validator

from lod_fenicsx.formulas.formula import RESERVED
from lod_fenicsx.mesh.cell_types import CELL_TYPES
from lod_fenicsx.readers.dates import UNITS, Calendar
from lod_fenicsx.stepping.control import SCHEMES

# A larger count in `time.outputs` is taken for a mistake.
_MOST_OUTPUTS = 100_000


def checked_formula(value: Any) -> str | float:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError(f"must be a number or a formula in quotes, not {value!r}")
    return value


def _parameter(value: Any) -> Any:
    return value if isinstance(value, dict) else checked_formula(value)


def _moment(value: Any) -> str:
    try:
        return datetime.fromisoformat(str(value)).isoformat()
    except ValueError:
        raise ValueError(f"must be like 2024-01-31 or 2024-01-31T06:00:00, not {value}") from None


def _vector(value: Any) -> str | float:
    """Return a formula, in which a list has become the vector of its entries."""
    if isinstance(value, list) and value:
        return f"vector({', '.join(str(checked_formula(entry)) for entry in value)})"
    return checked_formula(value)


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


def _degree(value: Any) -> int | str:
    if value != "auto" and not (type(value) is int and value in (1, 2)):
        raise ValueError(f'must be 1, 2 or "auto", not {value!r}')
    return value


def _mesh_error(value: Any) -> bool | str:
    if value is not False and value not in ("auto", "quick", "full"):
        raise ValueError(f'must be "auto", "quick", "full" or false, not {value!r}')
    return value


def _name(name: str) -> str:
    if not name.isidentifier() or keyword.iskeyword(name) or name.startswith("_"):
        raise ValueError("a name must start with a letter and have only letters, digits and _")
    if name in RESERVED:
        raise ValueError("this name already has a meaning in formulas")
    return name


FormulaText = Annotated[Any, PlainValidator(checked_formula)]
ValueText = Annotated[Any, PlainValidator(_vector)]
Name = Annotated[str, AfterValidator(_name)]
Label = Annotated[str, Field(min_length=1)]
Count = Annotated[int, Field(ge=1, lt=2**63)]
Number = Annotated[float, Field(allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
_FOR_EACH_AXIS = Field(min_length=1, max_length=3)


class Section(BaseModel):
    """A table that refuses unknown keys, and values of another type."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True)


class MeshTable(Section):
    size: Annotated[list[Positive], _FOR_EACH_AXIS] | None = None
    cells: Annotated[list[Count], _FOR_EACH_AXIS] | None = None
    file: str | None = None
    facet_file: str | None = None
    cell_type: Literal[*CELL_TYPES] | None = None  # type: ignore[valid-type]
    refinement: Count | None = None
    split: Count | None = None
    curved: bool | None = None
    periodic: list[Literal["x", "y", "z"]] | None = None
    degree: Annotated[Any, PlainValidator(_degree)] = "auto"
    axisymmetric: bool | None = None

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
    at: Annotated[list[Number], _FOR_EACH_AXIS]
    rate: ValueText


class SeriesTable(Section):
    """Lists of equal length. Solve i takes entry i of each."""

    source: list[ValueText] | None = None
    parameters: dict[str, list[Number]] = {}
    boundary: dict[str, list[ValueText]] = {}

    @property
    def columns(self) -> dict[str, list[Any]]:
        """All lists, by their keys within `[series]`."""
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
    end: Positive
    initial: ValueText = 0.0
    outputs: Annotated[Any, PlainValidator(_outputs)] = 10
    step: Positive | None = None
    step_tolerance: Positive = 1e-3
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


class FittedParameter(Section):
    low: Number | None = None
    high: Number | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.low is not None and self.high is not None and not self.low < self.high:
            raise ValueError("low must be below high")
        return self


class FittedField(Section):
    cells: Annotated[list[Count], _FOR_EACH_AXIS]
    sigma: Positive
    correlation_length: Positive | list[Positive]


class FitTable(Section):
    """`parse_case` checks the entries of this table, so that its messages can name their keys."""

    observations: Any
    parameters: dict[str, Any] = {}
    fields: dict[str, Any] = {}


class OutputTable(Section):
    probes: dict[str, Annotated[list[Number], _FOR_EACH_AXIS]] | None = None
    indicator: bool | None = None
    fields_every: Annotated[int, Field(ge=1)] | None = None
    basis_functions: list[list[Number]] = []
    integrals: dict[Label, ValueText] | None = None
    maxima: dict[Label, ValueText] | None = None
    mesh_error: Annotated[Any, PlainValidator(_mesh_error)] = "auto"
    conservative_flux: bool = False
    fields: dict[Label, ValueText] | None = None


class Case(Section):
    """A whole case file. `parse_case` checks `parameters`, `fields` and `method` further."""

    mesh: MeshTable = MeshTable()
    parameters: dict[Name, Annotated[Any, PlainValidator(_parameter)]] = {}
    fields: dict[Name, Any] = {}
    curves: dict[Name, Any] = {}
    equation: EquationTable
    boundary: list[BoundaryTable] = []
    point_source: list[PointSourceTable] | None = None
    method: dict[str, Any] = {}
    series: SeriesTable = SeriesTable()
    time: TimeTable | None = None
    effective: EffectiveTable | None = None
    fit: FitTable | None = None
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
        return max(map(len, self.series.columns.values()), default=1)

    @property
    def steps(self) -> list[tuple[float, bool]]:
        """The time of each output or the number of each solve, and whether it gets fields."""
        if self.time is None:
            return [(step, True) for step in range(self.solve_count)]
        every, end = self.output.fields_every or 1, self.time.end
        return [(time, k % every == 0 or time == end) for k, time in enumerate(self.time.times, 1)]

    def resolved(self) -> dict[str, Any]:
        """Return the case with its defaults, as plain data."""
        return self.model_dump(mode="json", exclude_none=True)
