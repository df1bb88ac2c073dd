"""Split a text or CSV file into its titles, its headers and its rows of numbers."""

import csv
import re
import statistics
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from lod_fenicsx.errors import InputError
from lod_fenicsx.readers.fields.numbers import MISSING, detect_decimal, is_number, to_number

# A spreadsheet's #N/A or #DIV/0! is a missing value, not the start of a comment.
_HASH = r"#(?![A-Z/0]+[!?]|N/[AV]|NV\b|#+\s*[,;\t])"
_COMMENT_LINE = re.compile(rf'\s*(?:"?{_HASH}|%|!|//|```|--\s+[A-Za-z])')
_END_COMMENT = re.compile(rf"\s{_HASH}.*")
_STARTS_AS_NUMBER = re.compile(r"[+-]?[.,]?\d(?!\d*_)")
_END_OF_A_DATE = re.compile(r"(?i)(:\d\d [+-]\d{4}|^(\d\d? )?[a-z]{3,9} (19|20)\d\d),")
_TYPOGRAPHY = {"−": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\u200b": "", "\ufeff": ""}
_SAMPLE_LINES = 200
_BLANKS = ' \t\f,;|"'


class MissingValue(InputError):
    """A cell of a table is empty, or says that it has no value."""


class Header(NamedTuple):
    """A line above the numbers that has a word for each column. It may be a mere title.

    Attributes:
        is_delimited: Whether the table's own delimiter, or quotes, set its names apart.
    """

    names: list[str]
    is_comment: bool
    is_delimited: bool


@dataclass(frozen=True)
class Table:
    """The lines of a table.

    Attributes:
        titles: The lines above the numbers, by their line numbers.
        delimiter: " " stands for any white space.
        gaps: Whether a missing value is read as NaN. Otherwise it is refused.
    """

    path: Path
    titles: dict[int, str]
    lines: list[str]
    line_numbers: list[int]
    delimiter: str
    decimal: str | None
    gaps: bool
    skip_rows: int

    @cached_property
    def _cells(self) -> list[list[str]]:
        rows = [_split(line, self.delimiter) for line in self.lines]
        full = [[word for word in row if word] for row in rows]
        # Two tabs in a row enclose a missing value, unless they only align rows that are all full.
        is_aligned = self.delimiter == "\t" and len({*map(len, full)}) == 1 < len({*map(len, rows)})
        return full if is_aligned and all(row[0] and row[-1] for row in rows) else rows

    @cached_property
    def _margin(self) -> int:
        """The number of empty columns left of the table."""
        return min(next((i for i, word in enumerate(row) if word), 0) for row in self._cells)

    @cached_property
    def _rows(self) -> list[list[str]]:
        if not self.gaps:
            return [_trimmed(row[self._margin :]) for row in self._cells]
        if self._margin or not any(row[-1] for row in self._cells):
            raise _padding_or_gap(self.path, "the first or last column")
        return self._cells

    @cached_property
    def width(self) -> int:
        """The usual number of columns. Below a header, the last ones may mostly be empty."""
        if (plain := self._plain_matrix) is not None:
            return plain.shape[1]
        usual = statistics.mode(len(row) - self._margin for row in self._cells)
        return min(usual, max(map(len, self._rows)))

    def place(self, row: int | np.intp) -> str:
        """Return the file and line of a row, for messages."""
        return f"{self.path}, line {self.line_numbers[row]}"

    def words(self, column: int) -> list[str]:
        """Return the cells of a column as text."""
        return [row[column] if column < len(row) else "" for row in self._rows]

    def first_row(self) -> list[str]:
        """Return the cells of the first row as text."""
        return self._rows[0]

    def only(self, is_kept: Sequence[bool] | np.ndarray) -> Self:
        """Return the table of the rows that are kept."""
        lines, numbers = [*compress(self.lines, is_kept)], [*compress(self.line_numbers, is_kept)]
        return replace(self, lines=lines, line_numbers=numbers)

    def with_rows_above(self, chosen: Sequence[int]) -> Self:
        """Return the table, extended by the titles that have data in the `chosen` columns."""
        titles, lines, numbers = dict(self.titles), list(self.lines), list(self.line_numbers)
        for number, line in reversed(self.titles.items()):
            if number <= self.skip_rows or not _has_content(line):
                continue
            row = _split(line := _END_COMMENT.sub("", line), self.delimiter)[self._margin :]
            if not any(_STARTS_AS_NUMBER.match(row[k]) for k in {0, *chosen} if k < len(row)):
                break
            if len(row) != self.width:
                # A title such as "1010 steel, annealed" has a number too, but not a row's shape.
                if not all(is_number(row[k]) for k in chosen if k < len(row)):
                    break
                raise InputError(
                    f"{self.path}, line {number}: {line[:40]!r} may be a title or data; give "
                    f"skip_rows = {number} for a title, or else complete the row"
                )
            lines.insert(0, line)
            numbers.insert(0, number)
            del titles[number]
        return replace(self, titles=titles, lines=lines, line_numbers=numbers)

    @cached_property
    def quotes_labels(self) -> bool:
        """Whether only the first column is in quotes, which is how R writes the names of rows."""
        return all(re.fullmatch(r'\s*"[^",]*"[^"]+', line) for line in self.lines)

    def headers(self, fewest: int | None = None) -> list[Header]:
        """Return the lines above the numbers that have a name for each column, the nearest first.

        Args:
            fewest: The least number of names in a header. The default is one for each column.
        """
        headers = []
        for line in reversed(self.titles.values()):
            # Spreadsheets often call a column of row numbers "#".
            is_comment = bool(_COMMENT_LINE.match(line)) and not line.startswith(("#,", "#;"))
            line = line.lstrip("#%!/ ")
            if is_delimited := self.delimiter in line.replace(" ", "") or line.startswith('"'):
                names = _split(line, self.delimiter)
                names = names[0 if self._plain_matrix is not None else self._margin :]
            elif len(names := re.split(r"\s*[\t,;]\s*|\s{2,}", line.strip())) != self.width:
                names = re.findall(r"[^\s\[(]+(?:\s*[\[(][^\])]*[\])])?", line)
            if len(names) == self.width - 1 and self.quotes_labels:
                names.insert(0, "")
            if (fewest or self.width) <= len(names) and (is_delimited or len(names) <= self.width):
                headers.append(Header(names[: self.width], is_comment, is_delimited))
        return headers

    def numbers(self) -> np.ndarray:
        """Return all numbers: as a matrix if the rows are equally long, and else as one list."""
        if self._plain_matrix is not None or all(len(row) == self.width for row in self._rows):
            return self.columns(range(self.width))
        return self._convert(None, (), self.gaps)

    def columns(self, chosen: Sequence[int], beside: int = 0, gaps: bool = False) -> np.ndarray:
        """Return the numbers in the `chosen` columns. The other columns may hold text.

        Args:
            beside: Another column that has the same decimal mark.
            gaps: Whether missing values are read as NaN in any case.
        """
        if (plain := self._plain_matrix) is not None:
            return plain if chosen == range(self.width) else plain[:, list(chosen)]
        for k, (cells, row) in enumerate(zip(self._cells, self._rows, strict=True)):
            needed = self.width if self.delimiter == " " else max(chosen) + 1 + self._margin
            if len(cells) < needed or any(map(_STARTS_AS_NUMBER.match, row[self.width :])):
                raise InputError(
                    f"{self.place(k)} has {len(row)} value(s) where other rows have {self.width}; "
                    "complete the row, or start it with # if it is not data"
                )
        return self._convert(chosen, [beside], gaps or self.gaps).reshape(len(self.lines), -1)

    @cached_property
    def _plain_matrix(self) -> np.ndarray | None:
        """Read a clean table at C speed, without a string for each number."""
        if self.decimal != "," and self.delimiter != ";":
            with suppress(ValueError):
                lines = map(str.rstrip, self.lines)
                delimiter = self.delimiter.strip(" ") or None
                values = np.loadtxt(lines, delimiter=delimiter, comments=None, ndmin=2)
                if not (np.isinf(values) if self.gaps else ~np.isfinite(values)).any():
                    return values
        return None

    def _convert(self, chosen: Sequence[int] | None, also: Sequence[int], gaps: bool) -> np.ndarray:
        def words(further: Sequence[int] = ()) -> Iterator[tuple[int, int, str]]:
            for line, row in zip(self.line_numbers, self._rows, strict=True):
                for column in (*(chosen or range(len(row))), *further):
                    yield line, column, row[column] if column < len(row) else ""

        decimal = self.decimal or detect_decimal(
            self.path, ((line, word) for line, _, word in words(also)), self.delimiter == ";"
        )
        values = np.fromiter((to_number(word, decimal) for _, _, word in words()), float)
        for line, column, word in compress(words(), np.isnan(values)):
            place = f"{self.path}, line {line}, column {column + 1}"
            if not MISSING.fullmatch(word) or re.search("inf|∞", word.lower()):
                raise InputError(
                    f"{place}: {word[:40]!r} is not a finite number with the decimal mark "
                    f'"{decimal}"; correct it, or start the line with # if it is not data'
                )
            if not gaps:
                raise MissingValue(f"{place}: the value is missing ({word!r}); write a number")
        return values


def split_table(
    path: Path,
    text: str,
    decimal: str | None,
    skip_rows: int,
    *,
    several_columns: bool = False,
    gaps: bool = False,
) -> Table:
    """Find the rows of numbers in `text`.

    `several_columns` rules out that lines like `1,5` are single numbers.
    """
    source = (text if text.isascii() else text.translate(str.maketrans(_TYPOGRAPHY))).split("\n")
    lines, line_numbers = [], []
    for number, line in enumerate(source[skip_rows:], skip_rows + 1):
        if _has_content(line):
            lines.append((_END_COMMENT.sub("", line) if "#" in line else line).rstrip(" "))
            line_numbers.append(number)
    # The line with the most numbers among the later ones is a whole row.
    sample = [line for line in lines[-_SAMPLE_LINES:] if re.search(r"\d", line)]
    if not sample:
        raise InputError(f"{path} has no rows of numbers; check the file and its format")
    row = max(sample[(len(sample) - 1) // 2 :][::-1], key=lambda s: len(re.findall(r"\d+", s)))
    delimiter = _delimiter(row.rstrip(";"), decimal)
    first = _first_data_line(lines, row, delimiter)
    above = source[: line_numbers[first] - 1]
    titles = {number: line for number, line in enumerate(above, 1) if line.strip()}
    lines, line_numbers = lines[first:], line_numbers[first:]
    if gaps and delimiter != " ":
        start = max(skip_rows, *(n for n, line in titles.items() if line.strip(_BLANKS)), 0)
        for number, line in enumerate(source[start:], start + 1):
            if delimiter in line and not line.strip(_BLANKS):
                raise _padding_or_gap(path, f"line {number}")
    if not several_columns and (doubt := _ambiguity(lines, delimiter, decimal)):
        raise InputError(f"{path}, line {line_numbers[0]}: in rows like {lines[0][:40]!r}, {doubt}")
    return Table(path, titles, lines, line_numbers, delimiter, decimal, gaps, skip_rows)


def bare_name(name: str) -> str:
    """Return a column's name without its unit, so that "b" finds "B [T]"."""
    return " ".join(re.sub(r"[\[(].*", "", name).split()).casefold()


def _has_content(line: str) -> bool:
    return bool(line.strip(_BLANKS)) and not _COMMENT_LINE.match(line)


def _padding_or_gap(path: Path, place: str) -> InputError:
    return InputError(
        f"{path}: {place} is empty, and may be a margin or cells without a value; delete it, or "
        "write NaN in its cells"
    )


def _delimiter(row: str, decimal: str | None) -> str:
    """Let the csv module choose a delimiter among the marks that are in no number or date."""
    has_quotes = '"' in row
    row = re.sub(r'"[^"]*"', "0", row).strip(" ")
    words = row.split()
    # A comma belongs to the numbers if blanks separate those, as in "1,5 2,5".
    are_whole = all(re.fullmatch(r"[^,]*|[+-]?[\d.]+,\d+([eEdD].+)?", word) for word in words)
    are_whole &= not _END_OF_A_DATE.search(row)
    is_decimal = (decimal == "," and not has_quotes) or (len(words) > 1 and are_whole)
    sniffer = csv.Sniffer()
    sniffer.preferred = [*"\t;|", *"," * (not is_decimal), " "]
    if " " in row and all(map(is_number, words)) and not re.search(r"\d \d{3}\b|\t *\t", row):
        sniffer.preferred = [" "]
    return sniffer.sniff(f"{row} ", "".join(sniffer.preferred)).delimiter


def _split(line: str, delimiter: str) -> list[str]:
    # MATLAB ends a row with a semicolon that separates nothing.
    line = line if delimiter == ";" else line.rstrip(";")
    line = " ".join(line.split()) if delimiter == " " else line
    (cells,) = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
    return [cell.strip() for cell in cells]


def _trimmed(row: list[str]) -> list[str]:
    return row[: max((k + 1 for k, word in enumerate(row) if word), default=0)]


def _ambiguity(lines: list[str], delimiter: str, decimal: str | None) -> str | None:
    """Return a message if the rows could be cut into numbers in another way too."""
    one_comma = re.compile(r"\s*[+-]?\d+(,\d+([eEdD][+-]?\d+)?)?\s*")
    if delimiter == "," and not decimal and all(map(one_comma.fullmatch, lines)):
        return 'the commas may separate columns or be decimal marks; give decimal = "." or ","'
    is_spaced = delimiter == "\t" and any(re.search(r"\d \d", one) for one in lines[:_SAMPLE_LINES])
    if is_spaced and len({len(line.split()) for line in lines}) == 1:
        return "the spaces may separate columns or group thousands; make them tabs, or remove them"
    return None


def _first_data_line(lines: list[str], row: str, delimiter: str) -> int:
    """Return the index of the first row of data. A row with a typo or a gap is no title."""

    def count(line: str) -> tuple[int, int]:
        words = [word for word in _split(line, delimiter) if word]
        numbers = [w for w in words if _STARTS_AS_NUMBER.match(w) or MISSING.fullmatch(w)]
        return len(words), len(numbers)

    usual_words, usual_numbers = count(row)
    for index, line in enumerate(lines):
        # Below a header, a row without digits holds a rule, or units with a dash for none.
        if (index or "---" in line) and not re.search(r"\d", line) and re.search("[-=]", line):
            continue
        words, numbers = count(line)
        is_like_a_row = words == usual_words and 2 * numbers >= usual_numbers
        if numbers == words or is_like_a_row or max(usual_numbers, 2, words - 1) <= numbers:
            # A line such as "Station,10384" is a title if a header follows it.
            later = (count(one)[1] == 0 < count(one)[0] for one in lines[index + 1 : index + 20])
            if numbers == words or not any(later):
                return index
    return 0
