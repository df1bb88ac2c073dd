"""Turns the text of a case file into a checked `Case`. Each refusal names its key."""

import re
import reprlib
import tomllib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from lod_fenicsx.case.random_fields import RandomField, RandomParameter
from lod_fenicsx.case.schema import (
    BoundaryTable,
    Case,
    FitTable,
    FittedField,
    FittedParameter,
    RegionField,
    checked_formula,
)
from lod_fenicsx.errors import ConvergenceError, InputError
from lod_fenicsx.method import Method, for_bounds, nearest
from lod_fenicsx.readers.curves import CurveFile
from lod_fenicsx.readers.fields import FieldFile
from lod_fenicsx.readers.observations import ObservationFile
from lod_fenicsx.readers.text import read_text

Table = TypeVar("Table", bound=BaseModel)
_FIELD_KINDS: dict[str, type[BaseModel]] = {
    "file": FieldFile,
    "random": RandomField,
    "regions": RegionField,
}


@contextmanager
def prefixed(prefix: str) -> Iterator[None]:
    """Put a prefix, such as a key, before the message of a refusal or of a failed solve."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{prefix}{error}") from None
    except ConvergenceError as error:
        raise ConvergenceError(f"{prefix}{error}") from None


def read_tables(path: Path, overrides: Sequence[str]) -> dict[str, Any]:
    """Return the TOML tables of a case file, after the `KEY=VALUE` texts of `--set`."""
    text = read_text(path)
    if not text.strip():
        raise InputError(f"{path} is empty.")
    try:
        data = tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path} nests its tables or lists too deeply.") from None
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML: {error}.{_quote(text, error)}") from None
    for override in overrides:
        _override(data, override)
    return data


def parse_case(data: dict[str, Any], is_effective: bool, asks_for_the_basis: bool) -> Case:
    """Check the tables of a case file, and fill in the defaults.

    Args:
        is_effective: Whether the case is for `effective`, which has its own default tolerance.
        asks_for_the_basis: Whether the command line asks for it, by `--basis` or `study`.
    """
    case = _validated(Case, data, ())
    parameters = case.parameters | {
        name: _validated(RandomParameter, value, ("parameters", name))
        for name, value in case.parameters.items()
        if isinstance(value, dict)
    }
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
    places = [str(entry.on) for entry in boundary]
    for table, known in (("parameters", case.parameters), ("boundary", places)):
        for key in getattr(case.series, table):
            if key not in known:
                raise InputError(
                    f"series.{table}.{key} names no entry of {table}.{nearest(key, known)}"
                )
    _check_components(case)
    checked = checked_method(case.method, case)
    if is_effective:
        _check_for_effective(case)
    checked = checked.asking_for_the_basis() if asks_for_the_basis else checked
    method = asdict(checked) | ({} if is_effective else {"tolerance": checked.required_tolerance})
    update = {"fields": fields, "curves": curves, "boundary": boundary, "method": method}
    return case.model_copy(update=update | {"parameters": parameters, "fit": _fit(case)})


def _fit(case: Case) -> FitTable | None:
    if (fit := case.fit) is None:
        return None
    update: dict[str, Any] = {}
    update |= {
        "observations": _validated(ObservationFile, fit.observations, ("fit", "observations"))
    }
    for table, model in (("parameters", FittedParameter), ("fields", FittedField)):
        entries, known = getattr(fit, table), getattr(case, table)
        for name in sorted(entries.keys() - known.keys()):
            raise InputError(
                f"fit.{table}.{name} names no entry of [{table}].{nearest(name, known)}"
            )
        update[table] = {k: _validated(model, v, ("fit", table, k)) for k, v in entries.items()}
    return fit.model_copy(update=update)


def _check_components(case: Case) -> None:
    count = case.equation.components
    for entry in case.boundary:
        if entry.component is not None and entry.component >= (count or 0):
            advice = "equation.components is not set"
            advice = f"u has the components 0 to {count - 1}" if count else advice
            raise InputError(
                f"boundary on = {entry.on!r} has component = {entry.component}, but {advice}."
            )
    for on in case.series.boundary:
        if count and sum(str(entry.on) == on for entry in case.boundary) > 1:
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


def checked_method(keys: dict[str, Any], case: Case) -> Method:
    """Return the options of a `[method]` table, and refuse options that do not suit the case."""
    with prefixed("method."):
        for key in ("linearization", "linearize_at"):
            if not isinstance(keys.get(key, ""), str):
                raise InputError(f"{key} must be a word in quotes, not {keys[key]!r}.")
        for key, value in keys.items():
            if isinstance(value, int) and abs(value) >= 2**63:
                raise InputError(f"{key} is too large.")
        method = Method.from_keywords(for_bounds(keys) if case.has_bounds else keys)
    if method.linearization == "kacanov" and case.equation.conductivity is None:
        raise InputError(
            'method.linearization = "kacanov" needs a law of the form conductivity * grad_u. '
            'Give equation.conductivity instead of equation.flux, or use "newton".'
        )
    return method


def _field(value: Any, path: tuple[str, ...]) -> Any:
    if not isinstance(value, dict):
        try:
            return checked_formula(value)
        except ValueError as error:
            raise InputError(f"{'.'.join(path)} {error}.") from None
    for key, model in _FIELD_KINDS.items():
        if key in value:
            return _validated(model, value, path)
    hint = "".join(nearest(key, _FIELD_KINDS) for key in value)
    raise InputError(f"{'.'.join(path)} needs one of the keys file, random and regions.{hint}")


def _validated(model: type[Table], data: Any, path: tuple[str, ...]) -> Table:
    """Return the table at `path` of the case, or turn pydantic's errors into one sentence."""
    try:
        return model.model_validate(data)
    except ValidationError as failure:
        # A misspelt key is reported both as unknown and as missing. "Unknown" helps more.
        error = min(failure.errors(), key=lambda e: e["type"] != "extra_forbidden")
    if error["type"] == "extra_forbidden":
        *tables, word = error["loc"]
        known = list(_table_at(model, tables).model_fields)
        hint = nearest(str(word), known) or f" The keys here are {', '.join(known)}."
        raise InputError(f"{'.'.join(map(str, path + error['loc']))} is not a known key.{hint}")
    # Pydantic adds the member of a union, or "[key]", to the place.
    place = [p for p in map(str, error["loc"]) if not re.fullmatch(r"int|str|[\w-]*\[.*\]", p)]
    key = ".".join([*path, *place])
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


def _check_for_effective(case: Case) -> None:
    given = {
        "[[boundary]]": case.boundary,
        "[[point_source]]": case.point_source,
        "[series]": case.series.columns,
        "[time]": case.time,
        "mesh.axisymmetric": case.mesh.axisymmetric,
        "equation.source": case.equation.source not in (0, "0"),
        "equation.reaction": case.equation.reaction,
        "method.mean": case.method.get("mean") is not None,
    }
    if keys := [key for key, value in given.items() if value]:
        raise InputError(
            "effective sets the loads and the boundary conditions itself, so the case must not "
            f"have {' or '.join(keys)}. --set KEY= removes a key."
        )


def _quote(text: str, error: ValueError) -> str:
    """Return a sentence that quotes the line of a TOML error, with its likely cure."""
    if not (found := re.search(r"at line (\d+)", str(error))):
        return ""
    line = text.split("\n")[int(found[1]) - 1]
    hints = {
        r"^\s*```": "remove the code fences",
        r"[“”‘’„]": "use straight quotes",
        r"=\s*-?\d+,\d": "use a decimal point",
        r"\d[dD][+-]?\d": "write exponents with e",
        r"\\": "write paths with /",
        "\u00a0": "replace the no-break spaces",
        r"=\s*[A-Za-z(]": "put formulas and words in quotes, and true and false in lower case",
        r"=\s*-?\.\d|\d\.(?!\d)": "write digits on both sides of a decimal point",
    }
    hint = next((f" ({hint})" for sign, hint in hints.items() if re.search(sign, line)), "")
    return f" The line reads: {line.strip()[:120]}{hint}"


def _override(data: dict[str, Any], text: str) -> None:
    key, equals, literal = text.partition("=")
    parts = re.sub(r"\[(\d+)\]", r".\1", key.strip()).split(".")
    if not equals or not all(parts):
        raise InputError(f"--set needs KEY=VALUE, such as method.layers=3, not {text!r}.")
    try:
        value = tomllib.loads(f"value = {literal}")["value"]
    except (ValueError, RecursionError):
        value = literal.strip()
    table: Any = data
    for depth, part in enumerate(parts):
        index: Any = part
        if isinstance(table, list) and part.isdecimal() and int(part) < len(table):
            index = int(part)
        elif not isinstance(table, dict):
            raise InputError(f"--set {key}: {'.'.join(parts[:depth])} has no entry {part}.")
        if depth < len(parts) - 1:
            table = table[index] if isinstance(table, list) else table.setdefault(index, {})
    if literal.strip():
        table[index] = value
    elif isinstance(table, list) or index in table:
        del table[index]
    else:
        raise InputError(f"--set {key}= removes a key, but the case does not have this one.")
