"""MODFLOW arrays: a control line with a factor, and then rows from the north."""

import math
import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from lod_fenicsx.errors import InputError
from lod_fenicsx.mesh.raster import describe
from lod_fenicsx.readers.fields.layout import Stored, arrange, choose
from lod_fenicsx.readers.fields.numbers import to_number
from lod_fenicsx.readers.fields.spec import MAX_VALUES, FieldFile, Format
from lod_fenicsx.readers.fields.table import split_table

_NUMBER = r"[-+]?\.?\d[\d.]*(?:[ED][-+]?\d+)?"
_FORMAT = r"'?\((?:FREE|BINARY|[\dP,X( ]*[EFGID]S?\d)"
_GAP = r"[ \t,;\xa0]"
_CONTROL = re.compile(
    rf"(?im)^[ \t]*(?:INTERNAL(?={_GAP}*(?:$|#|FACTOR\b|IPRN\b|{_NUMBER}(?![\w.])))"
    rf"|CONSTANT(?={_GAP}+{_NUMBER}(?![\w.]))|EXTERNAL(?={_GAP}+\d+{_GAP}+{_NUMBER})|OPEN/CLOSE"
    # The oldest form starts with a unit number, and is known by its Fortran format.
    rf"|-?\d+(?=[ \t]*{_NUMBER}[ \t]*{_FORMAT}))"
)
# The oldest form has ten columns each for the unit and the factor, so the two may touch.
_FIXED_COLUMNS = re.compile(rf"(?i)^(?=[ -]*\d+{_NUMBER}\s*{_FORMAT})([ \d-]{{9}}\d)(?=\S)")
_RATIOS = {"k22": "K22OVERK", "k33": "K33OVERK"}
# Options of MODFLOW 6, with the arrays whose meaning they change.
_CHANGING = {"TVK6": {"k", *_RATIOS}, "TVS6": {"ss", "sy"}, "STORAGECOEFFICIENT": {"ss"}}
_KEYWORDS = re.compile(r"(IN|EX)TERNAL|CONSTANT|FACTOR|IPRN|FREE|OPEN/CLOSE\s+\S+")


@dataclass
class _Record:
    """A control line, with its line number, and the lines of values that follow it."""

    number: int
    control: str
    lines: list[str] = field(default_factory=list)


def recognize(text: str, skip_rows: int) -> Format | None:
    """Return "modflow" if a control line is near the top. "Internal 5 samples" is a title."""
    lines = text.split("\n", min(skip_rows, len(text)) + 100)[skip_rows:-1]
    controls = [re.split("[#!(]", line.upper())[0] for line in lines if _CONTROL.match(line)]
    is_plain = any(not re.search("[A-Z]{2}", _KEYWORDS.sub("", line)) for line in controls)
    # A single line such as "Constant 5" is more likely the title of a table.
    is_title = [line.split()[0] for line in controls] == ["CONSTANT"]
    return "modflow" if is_plain and not is_title else None


def read_modflow(path: Path, text: str, spec: FieldFile) -> Stored:
    """Read the chosen arrays. An array with several control lines has a layer for each."""
    arrays = _split_arrays(text, spec.skip_rows)
    default = "k" if "k" in arrays else None
    names = [choose(path, name or default, arrays) for name in spec.names]
    ignored = {word.upper() for word in spec.ignore}
    # MODFLOW 6 has each option at the start of a line.
    options = {word.upper() for word in re.findall(r"(?m)^[^\S\n]*([A-Za-z]\w+)", text)} - ignored
    fields = []
    factors = set[float]()

    def read(name: str) -> np.ndarray:
        records = arrays[name]
        layers = len(records)
        if layers > 1 and (not spec.cells or spec.cells[2:] != (layers,)):
            raise InputError(
                f"{path} has {layers} control lines in a row. If each is a layer of one array, "
                f"give cells = [nx, ny, {layers}]; otherwise copy the array to a file of its own"
            )
        count = math.prod(spec.cells) // layers if spec.cells else None
        parts = []
        for record in records:
            values, factor = _read_record(path, record, count, spec)
            factors.add(factor)
            with np.errstate(over="ignore"):
                parts.append(factor * values)
        values = np.concatenate([part.ravel() for part in parts]) if spec.cells else parts[0]
        return arrange(path, values, spec)

    for name in names:
        fields.append(read(name))
        if _RATIOS.get(name) in options:
            fields[-1] = fields[-1] * read(choose(path, "k", arrays))
    details = [f"{n} times k" if _RATIOS.get(n) in options else n for n in names if n]
    details += [f"times {f:g}" for f in sorted(factors - {1})]
    # Without a second conductivity, no angle changes anything.
    is_turned = {"k", *_RATIOS} & {*names} and _RATIOS.keys() & arrays.keys()
    changes = [a.upper() for a in arrays if is_turned and a.startswith("angle") and read(a).any()]
    changes += [key for key, its in _CHANGING.items() if key in options and its & {*names}]
    if key := min(set(changes) - ignored, default=None):
        raise InputError(
            f"{path} has {key}, which changes what {' and '.join(names)} means and is not applied. "
            f'Apply it in a formula, and then add "{key}" to the list ignore'
        )
    return Stored(fields, ", ".join(details), "y")


def _split_arrays(text: str, skip_rows: int) -> dict[str, list[_Record]]:
    """Return the records of each array. MODFLOW 6 names an array on the line above its records."""
    lines = text.split("\n")[skip_rows:]
    arrays: dict[str, list[_Record]] = {}
    name, record = "", None
    for number, line in enumerate(lines, skip_rows + 1):
        if _CONTROL.match(line):
            record = _Record(number, _FIXED_COLUMNS.sub(r"\1 ", line))
            arrays.setdefault(name, []).append(record)
        elif re.match(r"(?i)\s*(BEGIN|END)\s", line):
            name, record = "", None
        elif named := re.fullmatch(r"(?i)\s*(?!nan\b)([a-z]\w*)(\s+LAYERED)?\s*([#!].*)?", line):
            name, record = named[1].lower(), None
        elif record:
            record.lines.append(line)
    # The file that an OPEN/CLOSE line names has only the values.
    return arrays or {"": [_Record(skip_rows, "INTERNAL", lines)]}


def _read_record(
    path: Path, record: _Record, count: int | None, spec: FieldFile
) -> tuple[np.ndarray, float]:
    """Return a record's values as they are written, and their factor."""
    place = f"{path}, line {record.number}"
    control = re.split("[#!]", record.control.upper())[0]
    kind, *words = re.findall(r"[^\s,;(]+", control)
    if kind in ("OPEN/CLOSE", "EXTERNAL") or kind.startswith("-") or "BINARY" in control:
        raise InputError(
            f"{place}: the values are in another file. If that is text, name it with "
            'format = "modflow", and give the factor of this line as scale'
        )
    if "FACTOR" in words:
        words = [*words[words.index("FACTOR") + 1 :], ""]
    factor = to_number(words[0]) if words and words[0] != "IPRN" else 1.0
    if math.isnan(factor):
        raise InputError(f"{place}: the factor {words[0]!r} is not a number; correct it")
    constant = kind in ("CONSTANT", "0")
    fortran = re.search(r"\(.*?[EFGID]S?(\d+)\.?(\d*)", control)
    if count is None and (constant or (fortran and _may_wrap(control, record.lines))):
        cause = "a constant has no size" if constant else "a Fortran format wraps long rows"
        raise InputError(f"{place}: {cause}; give the size of the grid as cells = [nx, ny]")
    if constant and count:
        if count > MAX_VALUES:
            raise InputError(f"{path} has over {MAX_VALUES:,} values; check cells")
        return np.full(count, factor), 1.0
    lines = record.lines
    if fortran and int(fortran[1]):
        lines = _separated(place, lines, int(fortran[1]), int(fortran[2] or 0))
    text = "\n" * record.number + _without_repeats(place, "\n".join(lines))
    table = split_table(path, text, spec.decimal or ".", record.number, gaps=spec.fill is not None)
    values = table.numbers()
    if count is None and values.ndim == 1:
        raise InputError(f"{place}: the rows are wrapped; give the grid's size as cells = [nx, ny]")
    if spec.cells and values.size != count:
        raise InputError(
            f"{place}: {values.size} values follow, but {describe(spec.cells)} cells need {count} "
            "here; correct cells, or check that the file is whole"
        )
    # MODFLOW takes a factor of 0 for 1.
    return values, factor or 1.0


def _without_repeats(place: str, text: str) -> str:
    """Write out the repeats of Fortran's free format, such as 3*2.5 for three equal values."""
    repeat = re.compile(r"(?<![^\s,])([1-9]\d{0,9})\*([^\s,]+)")
    if sum(int(count) for count, _ in repeat.findall(text)) > MAX_VALUES:
        raise InputError(f"{place}: over {MAX_VALUES:,} values follow; check the repeat counts")
    if not repeat.search(text):
        return text
    return repeat.sub(lambda found: " ".join([found[2]] * int(found[1])), text).replace(",", " ")


def _may_wrap(control: str, lines: list[str]) -> bool:
    """Whether rows may be wrapped. A format such as (10E12.4) wraps only after a full line."""
    simple = re.search(r"\((?:\dP,?)?(\d+)[EFGID]S?(\d+)[.\d]*\)", control)
    if not simple:
        return True
    repeat, width = int(simple[1]), int(simple[2])
    return any(
        len(line.split()) >= repeat or len(line.rstrip()) > (repeat - 1) * width for line in lines
    )


def _separated(place: str, lines: list[str], width: int, decimals: int) -> list[str]:
    """Put spaces between the fields of a Fortran format, in which numbers may touch."""
    lines = [line.rstrip() for line in lines]
    fields = [[line[i : i + width] for i in range(0, len(line), width)] for line in lines]
    every = (f for row in fields for f in row)
    if all(len(f) == width and f[-1] != " " and " " not in f.strip() for f in every):
        lines = [" ".join(row) for row in fields]
    if decimals and any(re.search(r"(?<!\S)[-+]?0*[1-9]\d*(?!\S)", line) for line in lines):
        raise InputError(
            f"{place}: under this format, Fortran puts a point before the last {decimals} digits "
            "of a number that has none; write the points, or change the format to (FREE)"
        )
    return lines
