"""Cell properties of an Eclipse deck or include file on a Cartesian grid."""

import math
import re
from array import array
from collections.abc import Callable
from itertools import zip_longest
from pathlib import Path

import numpy as np

from lod_fenicsx.errors import InputError, warn
from lod_fenicsx.mesh.placement import Geometry
from lod_fenicsx.mesh.raster import describe
from lod_fenicsx.readers.fields.deck import LATER_SECTIONS, Deck
from lod_fenicsx.readers.fields.layout import Stored, choose, grid_cells
from lod_fenicsx.readers.fields.numbers import to_number
from lod_fenicsx.readers.fields.spec import MAX_VALUES, FieldFile

_PROPERTY = re.compile(r"PERM[XYZ]{1,2}|PORO|NTG|THCONR|THCROCK|D[XYZ]|[A-Z]+NUM|FACIES")
# Keywords that leave the properties alone, by the data that follows them.
_NO_DATA = re.compile(
    r"ECHO|NOECHO|INIT|NEWTRAN|OLDTRAN|NOGGF|NONNC|METRIC|FIELD|LAB|CART|UNIFOUT|UNIFIN|ENDFIN"
)
_ONE_RECORD = re.compile(
    r"TOPS|DEPTHZ?|MAPAXES|MAPUNITS|GRIDUNIT|GRIDFILE|GDORIENT|RPTGRIDL?|MESSAGES|PINCH|COORDSYS"
)
_CHANGES_FLOW = re.compile(r"MULT(?!NUM).*|TRAN[XYZ]")
_OTHER_ARRAY = re.compile(r"(MULT|TRAN)[XYZ]-?|MULTPV|PORV|COORD|ZCORN")
_OTHER_OPERATION = re.compile(r"OPERATER?|(EQUAL|ADD|MULTI|COPY)REG|COPYBOX")
_OPERATIONS: dict[str, Callable[..., np.ndarray]] = {
    "EQUALS": lambda old, new: new,
    "COPY": lambda old, new: new,
    "ADD": np.add,
    "MULTIPLY": np.multiply,
    "MINVALUE": np.maximum,
    "MAXVALUE": np.minimum,
}

Box = tuple[slice, ...]


def read_eclipse(path: Path, text: str, spec: FieldFile) -> Stored:
    """Read the chosen properties as they stand after the GRID and EDIT sections."""
    deck = Deck(path, text, spec.encoding, {name.upper() for name in spec.ignore})
    grid = _Grid(path, deck, spec)
    next_section = grid.read()
    default = "PERMX" if "PERMX" in grid.properties else None
    grid.refuse_unapplied([(name or "PERMX").upper() for name in spec.names])
    names = [choose(path, name or default, grid.properties) for name in spec.names]
    grid.refuse_unapplied([*names, "ACTNUM"])
    _refuse_later_changes(deck, next_section, names, grid.is_property)
    fields = [grid.properties[name] for name in names]
    inactive = np.zeros(fields[0].shape, bool)
    if "ACTNUM" in grid.properties and "ACTNUM" not in deck.ignored | grid.wanted:
        inactive = grid.properties["ACTNUM"] == 0
    for name, field in zip(names, fields, strict=True):
        if spec.fill is not None and (unset := (np.isnan(field) & ~inactive).sum()):
            warn(f"{path} sets no {name} in {unset} active cell(s), so they take fill as well")
    fields = [np.where(inactive, np.nan, field) for field in fields]
    return Stored(fields, ", ".join(names), geometry=_geometry(path, grid))


def _geometry(path: Path, grid: "_Grid") -> Geometry:
    """Return the geometry from DX, DY and DZ, each of which may vary only along its own axis."""
    faces = {}
    for k, axis in enumerate("zyx"):
        name = f"D{axis.upper()}"
        if name not in grid.properties or name in grid.ignored or (grid.spec.layer and not k):
            continue
        rows = np.moveaxis(grid.properties[name], k, 0).reshape(grid.cells[2 - k], -1)
        # Widths may be given for the top layer only, and the layers below then repeat them.
        widths, most = np.fmin.reduce(rows, axis=1), np.fmax.reduce(rows, axis=1)
        known = np.maximum.accumulate(np.arange(len(widths)) * ~np.isnan(widths))
        if not (widths[known] > 0).all() or (most > (1 + 1e-6) * widths).any():
            raise InputError(
                f"{path}: {name} must be positive and vary along {axis} alone; to spread the "
                f'values over equal cells all the same, give ignore = ["{name}"]'
            )
        faces[axis] = np.append(0, np.cumsum(widths[known]))
    return Geometry(faces, placed="")


class _Grid:
    """The size and the properties of the grid, as far as the deck has been read.

    Attributes:
        properties: Indexed [k, j, i]. NaN marks a cell without a value.
        unapplied: For each property that depends on a keyword which was passed over, that keyword
            and its place.
    """

    def __init__(self, path: Path, deck: Deck, spec: FieldFile) -> None:
        self.path, self.deck, self.spec = path, deck, spec
        self.wanted = {name.upper() for name in spec.names if name}
        self.ignored = deck.ignored
        self.properties: dict[str, np.ndarray] = {}
        self.unapplied: dict[str, tuple[str, str]] = {}
        self.stated: tuple[int, ...] | None = None
        self.box: Box | None = None

    @property
    def cells(self) -> tuple[int, ...]:
        return grid_cells(self.path, self.spec, self.stated)

    @property
    def whole(self) -> Box:
        return tuple(slice(0, n) for n in self.cells[::-1])

    def read(self) -> str | None:
        """Apply all keywords up to the end of the EDIT section, and return the next section."""
        deck = self.deck
        skipping = False
        while (name := deck.keyword(skipping, self.is_property)) and name not in LATER_SECTIONS:
            skipping = False
            if _OTHER_OPERATION.fullmatch(name) and not deck.in_runspec:
                self._pass_over_operation(name)
            elif name == "IMPORT":
                self._pass_over_import()
            elif name in self.ignored:
                if _PROPERTY.fullmatch(name) or _OTHER_ARRAY.fullmatch(name):
                    deck.skip_record(name)
                else:
                    skipping = True
            elif name in ("RUNSPEC", "GRID", "EDIT", "ENDBOX"):
                self.box = None
            elif name in ("DIMENS", "SPECGRID"):
                self._read_size(name)
            elif name == "TITLE":
                deck.any_line()
            elif name in ("RADIAL", "SPIDER", "COORD", "ZCORN", "GDFILE"):
                raise deck.error(
                    f"{name} belongs to a grid that need not be Cartesian; to spread the values "
                    f'over equal cells all the same, add "{name}" to the list ignore'
                )
            elif deck.in_runspec:
                skipping = True
            elif name == "BOX":
                self.box = _box(deck, name, deck.record(name), self.whole, self.cells)
            elif name in _OPERATIONS:
                self._operate(name)
            elif name in ("DXV", "DYV", "DZV"):
                axis = "ZYX".index(name[1])
                target = np.moveaxis(self._property(name[:2]), axis, -1)
                if len(widths := self._values(name, target.shape[-1])) < target.shape[-1]:
                    raise self._wrong_count(name, len(widths), target.shape[-1])
                target[:] = widths
            elif self.is_property(name):
                self._read_property(name)
            elif _ONE_RECORD.fullmatch(name):
                deck.skip_record(name)
            elif name == "FAULTS":
                while deck.record(name):
                    pass
            elif not _NO_DATA.fullmatch(name):
                raise _unsupported(deck, name)
        return name

    def refuse_unapplied(self, names: list[str]) -> None:
        """Refuse a property among `names` that depends on a keyword which was passed over."""
        for name in names:
            if name in self.unapplied and name not in self.ignored:
                keyword, place = self.unapplied.pop(name)
                if keyword not in self.ignored:
                    raise InputError(
                        f"{place}: the keyword {keyword} is not supported, and {name} depends on "
                        "it; export the final array from the simulator, and read that"
                    )
                warn(f"{place}: {keyword} is ignored, so {name} differs from the simulator's")

    def is_property(self, name: str) -> bool:
        return bool(_PROPERTY.fullmatch(name)) or name in self.wanted

    def _pass_over_operation(self, keyword: str) -> None:
        place = self.deck.place
        for name in _targets(self.deck, keyword):
            if _CHANGES_FLOW.fullmatch(name) and not {name, keyword} & self.ignored:
                raise _unsupported(self.deck, name)
            self.unapplied[name] = (keyword, place)

    def _pass_over_import(self) -> None:
        # The binary file may hold any array.
        names = {"PERMX", *self.wanted, *self.properties} - {"ACTNUM"}
        self.unapplied |= dict.fromkeys(names, ("IMPORT", self.deck.place))
        self.deck.skip_record("IMPORT")

    def _read_size(self, name: str) -> None:
        items = self.deck.record(name)
        sizes = tuple(_index(self.deck, name, item) for item in items[:3])
        if len(sizes) < 3 or (self.properties and sizes != self.cells):
            raise self.deck.error(f"{name} needs nx, ny and nz, before any property; correct it")
        if items[4:5] == ["T"]:
            raise self.deck.error(f"{name} describes a radial grid; use a Cartesian one")
        self.stated = sizes

    def _property(self, name: str) -> np.ndarray:
        if name not in self.properties:
            if math.prod(self.cells) > MAX_VALUES:
                raise self.deck.error(f"the grid has over {MAX_VALUES:,} cells; export a part")
            self.properties[name] = np.full(self.cells[::-1], np.nan)
        return self.properties[name]

    def _values(self, name: str, most: int) -> np.ndarray:
        values, counts = array("d"), array("q")
        total = 0
        for word in self.deck.words(name):
            count, star, number = word.rpartition("*")
            value = to_number(number)
            if math.isnan(value) and (number or not star):
                raise self.deck.error(
                    f"{word[:40]!r} in {name} is not a number; correct it, or close {name} with a /"
                )
            values.append(value)
            counts.append(_index(self.deck, name, count) if count else 1)
            total += counts[-1]
        if total > most:
            raise self._wrong_count(name, total, most)
        return np.repeat(values, counts)

    def _wrong_count(self, name: str, found: int, needed: int) -> InputError:
        return self.deck.error(
            f"{name} has {found} values for {needed} cells; check the data, the grid size "
            f"({describe(self.cells)}) and any BOX"
        )

    def _read_property(self, name: str) -> None:
        target = self._property(name)[self.box or self.whole]
        values = self._values(name, target.size)
        if name in ("DX", "DY", "DZ"):
            # Widths may be given for the top layer only.
            values = np.pad(values, (0, target.size - values.size), constant_values=np.nan)
        if values.size != target.size:
            raise self._wrong_count(name, values.size, target.size)
        values = values.reshape(target.shape)
        np.copyto(target, values, where=~np.isnan(values))
        if target.size == math.prod(self.cells) and not np.isnan(values).any():
            self.unapplied.pop(name, None)

    def _operate(self, keyword: str) -> None:
        # A record without a box takes the box of the record before it.
        box = self.box or self.whole
        while items := self.deck.record(keyword):
            if len(items) < 2 or items[0] is None or items[1] is None:
                raise self.deck.error(f"{keyword} needs two items in each record; complete it")
            first, second = items[0].upper(), items[1].upper()
            name = second if keyword == "COPY" else first
            box = _box(self.deck, keyword, items[2:], box, self.cells)
            if name in self.ignored or _ONE_RECORD.fullmatch(name):
                continue
            if _CHANGES_FLOW.fullmatch(name) and name not in self.wanted:
                raise _unsupported(self.deck, name)
            if keyword == "COPY" and first in self.ignored:
                self.unapplied[name] = (first, self.deck.place)
            elif first in self.unapplied:
                self.unapplied[name] = self.unapplied[first]
            if keyword != "EQUALS" and first not in self.properties:
                if name in self.unapplied:
                    continue
                raise self.deck.error(f"{keyword} uses {first} before it has values; define it")
            operand = self.properties[first][box] if keyword == "COPY" else to_number(second)
            if isinstance(operand, float) and math.isnan(operand):
                raise self.deck.error(f"{keyword} needs a number in place of {second!r}")
            target = self._property(name)
            with np.errstate(all="ignore"):
                target[box] = _OPERATIONS[keyword](target[box], operand)


def _refuse_later_changes(
    deck: Deck, keyword: str | None, names: list[str], is_array: Callable[[str], bool]
) -> None:
    """Refuse a deck that changes the properties `names` in the sections from `keyword` on."""
    while keyword and keyword not in ("SUMMARY", "SCHEDULE", "END"):
        operates = keyword in _OPERATIONS or _OTHER_OPERATION.fullmatch(keyword)
        targets = _targets(deck, keyword) if operates else [keyword]
        if changed := set(targets) & set(names):
            raise deck.error(
                f"the deck changes {changed.pop()} after the GRID and EDIT sections; move that "
                "into GRID"
            )
        keyword = deck.keyword(skipping=True, is_array=is_array)


def _targets(deck: Deck, keyword: str) -> list[str]:
    """Pass over the records of an operation, and list the arrays that it writes."""
    targets = []
    while items := deck.record(keyword):
        target = items[1:2] if keyword.startswith("COPY") else items[:1]
        targets += [item.upper() for item in target if item]
    return targets


def _unsupported(deck: Deck, name: str) -> InputError:
    return deck.error(
        f"the keyword {name} is not supported and may change the values; export the final "
        f'array instead, or add "{name}" to the list ignore if it does not matter'
    )


def _index(deck: Deck, name: str, item: str | None) -> int:
    if item is None or not re.fullmatch(r"0*[1-9]\d{0,8}", item):
        raise deck.error(f"{name} needs a whole number from 1 in place of {item!r}")
    return int(item)


def _box(deck: Deck, name: str, items: list[str | None], last: Box, cells: tuple[int, ...]) -> Box:
    """Return the box that the items of a record give, or the `last` box if all are defaults."""
    if not any(items):
        return last
    if len(items) > 6:
        raise deck.error(f"{name} has too many items; end each record with a /")
    of_last = [bound for part in last[::-1] for bound in (part.start + 1, part.stop)]
    of_grid = [bound for count in cells for bound in (1, count)]
    bounds = []
    for item, old, full in zip_longest(items, of_last, of_grid):
        # Simulators differ on whether a lone default means the last box or the whole grid.
        if item is None and old != full:
            raise deck.error(f"the box of {name} is partly defaulted; give all 6 bounds")
        bounds.append(full if item is None else _index(deck, name, item))
    pairs = list(zip(bounds[::2], bounds[1::2], strict=True))
    if not all(low <= high <= n for (low, high), n in zip(pairs, cells, strict=True)):
        raise deck.error(
            f"the box {bounds} of {name} is not within {describe(cells)} cells; correct it"
        )
    return tuple(slice(low - 1, high) for low, high in pairs[::-1])
