"""Split text and CSV files into a header and rows of numbers."""

import csv
import re
import statistics
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from pathlib import Path
from typing import Self

import numpy as np

from lod_fenicsx.errors import InputError, warn
from lod_fenicsx.readers.fields.numbers import (
    GROUPED,
    MISSING,
    detect_decimal,
    is_number,
    to_number,
)

# A spreadsheet's #N/A or #DIV/0! is a missing value, not the start of a comment.
_HASH = r"#(?![A-Z/0]+[!?]|N/[AV]|NV\b|#+\s*[,;\t])"
_COMMENT_LINE = re.compile(rf'\s*(?:"?{_HASH}|%|!|//|--\s+[A-Za-z])')
_END_COMMENT = re.compile(rf"\s{_HASH}.*")
_STARTS_AS_NUMBER = re.compile(r"[+-]?[.,]?\d")
_NUMBER_WITH_COMMA = re.compile(r"[+-]?[\d.]+(,\d+([eEdD][+-]?\d+)?|(,\d{3})+\.\d*)")
_TYPOGRAPHY = {"−": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\u200b": "", "\ufeff": ""}
_SAMPLE_LINES = 200
_BLANKS = ' \t\f,;|"'


class MissingValue(InputError):
    """A cell of a table is empty, or says that it has no value."""


@dataclass(frozen=True)
class Header:
    """A line above the numbers that has a word for each column. It may be a mere title.

    Attributes:
        is_delimited: Whether the table's own delimiter, or quotes, set its names apart.
        fits: Whether it is delimited, or has no word to spare.
    """

    number: int
    names: list[str]
    is_comment: bool
    is_delimited: bool
    fits: bool


@dataclass(frozen=True)
class Table:
    """The lines of a table.

    Attributes:
        titles: The lines above the numbers, by their line numbers.
        delimiter: `None` stands for white space.
        gaps: Whether a missing value is read as NaN. Otherwise it is refused.
    """

    path: Path
    titles: dict[int, str]
    lines: list[str]
    line_numbers: list[int]
    delimiter: str | None
    decimal: str | None
    gaps: bool
    skip_rows: int

    @cached_property
    def _rows(self) -> list[list[str]]:
        if self.gaps and self.delimiter:
            return self._rows_with_gaps(self.delimiter)
        rows = [_split(line, self.delimiter) for line in self.lines]
        # Spreadsheets pad a table that does not start in the first column.
        margin = min(next((i for i, word in enumerate(row) if word), 0) for row in rows)
        return [row[margin:] for row in rows] if margin else rows

    @cached_property
    def _margin(self) -> int:
        """The number of empty columns left of the table."""
        if self._plain_matrix is not None:
            return 0
        return max(len(_split(self.lines[0], self.delimiter)) - len(self._rows[0]), 0)

    def _rows_with_gaps(self, delimiter: str) -> list[list[str]]:
        rows = [_split(line, delimiter, keep_empty=True) for line in self.lines]
        if not any(row[0] for row in rows) or not any(row[-1] for row in rows):
            raise _padding_or_gap(self.path, "the first or last column")
        return rows

    @cached_property
    def width(self) -> int:
        """The usual number of columns."""
        plain = self._plain_matrix
        return statistics.mode(map(len, self._rows)) if plain is None else plain.shape[1]

    def words(self, column: int) -> list[str]:
        """A column as text."""
        return [row[column] if column < len(row) else "" for row in self._rows]

    def first_row(self) -> list[str]:
        """The first row as text."""
        return self._rows[0]

    def without_first_row(self) -> Self:
        """The table whose header was taken for numbers."""
        titles = self.titles | {self.line_numbers[0]: self.lines[0]}
        return replace(
            self, titles=titles, lines=self.lines[1:], line_numbers=self.line_numbers[1:]
        )

    def with_rows_above(self, chosen: Sequence[int]) -> Self:
        """Take back the titles that turn out to be data, now that the columns are known."""
        titles, lines, numbers = dict(self.titles), list(self.lines), list(self.line_numbers)
        for number, line in reversed(self.titles.items()):
            if number <= self.skip_rows or not _has_content(line):
                continue
            line = _END_COMMENT.sub("", line)
            row = _split(line, self.delimiter)[self._margin :]
            words = [row[column] if column < len(row) else "" for column in chosen]
            numeric = [word for word in words if is_number(word)]
            rest_missing = all(is_number(word) or MISSING.fullmatch(word) for word in words)
            starts_as_row = any(map(is_number, row[:1]))
            if not (numeric and (rest_missing or (starts_as_row and len(row) <= self.width))):
                break
            # A title such as "1010 steel" has numbers too, but not the shape of a row.
            if self.delimiter:
                has_all_cells = len(_split(line, self.delimiter, keep_empty=True)) >= self.width
                is_row = has_all_cells or numeric == words
            else:
                is_row = numeric == words and len(row) >= self.width
            if not is_row or any(map(is_number, row[self.width :])):
                if starts_as_row:
                    warn(
                        f"{self.path}, line {number}: {line[:40]!r} is passed over as a title; "
                        f"correct it if it is data, or else confirm with skip_rows = {number}"
                    )
                break
            if not (starts_as_row or MISSING.fullmatch(row[0])) and is_number(self.first_row()[0]):
                raise InputError(
                    f"{self.path}, line {number}: {line[:40]!r} may be a title or data; give "
                    f"skip_rows = {number} for a title, or else write a number in its first column"
                )
            del titles[number]
            lines.insert(0, line)
            numbers.insert(0, number)
        return replace(self, titles=titles, lines=lines, line_numbers=numbers)

    @cached_property
    def quotes_labels(self) -> bool:
        """Whether only the first column is in quotes, which is how R writes the names of rows."""
        return all(re.fullmatch(r'\s*"[^",]*"[^"]+', line) for line in self.lines)

    def headers(self) -> list[Header]:
        """The lines above the numbers that have a name for each column, the nearest first."""
        headers = []
        for number, line in reversed(self.titles.items()):
            # Spreadsheets often call a column of row numbers "#".
            is_comment = bool(_COMMENT_LINE.match(line)) and not line.startswith(("#,", "#;"))
            line = line.lstrip("#%!/ ")
            if is_delimited := bool(self.delimiter and self.delimiter in line):
                names = _split(line, self.delimiter)
                # An empty name is kept where it stands above a column of the table.
                cells = len(_split(self.lines[0], self.delimiter, keep_empty=True))
                for _ in range(self._margin + max(len(names) - cells, 0)):
                    if len(names) > self.width and not names[0]:
                        del names[0]
            else:
                names = re.split(r"\s*[\t,;]\s*|\s{2,}", line.strip())
                if len(names) != self.width:
                    names = re.findall(r'"[^"]*"|[^\s\[(]+(?:\s*[\[(][^\])]*[\])])?', line)
            if len(names) == self.width - 1 and self.quotes_labels:
                names.insert(0, "")
            if len(names) >= self.width:
                is_delimited = is_delimited or line.startswith('"')
                fits = is_delimited or len(names) == self.width
                names = [name.strip('"') for name in names[: self.width]]
                headers.append(Header(number, names, is_comment, is_delimited, fits))
        return headers

    def matrix(self) -> np.ndarray:
        """All numbers, as rows of equal length."""
        return self.columns(range(self.width))

    def numbers(self) -> np.ndarray:
        """All numbers: as a matrix if the rows are equally long, and otherwise as one list."""
        if (plain := self._plain_matrix) is not None:
            return plain
        if all(len(row) == self.width for row in self._rows):
            return self.columns(range(self.width))
        return self._convert(None)

    def columns(self, chosen: Sequence[int]) -> np.ndarray:
        """The numbers in some columns. The other columns may hold text."""
        if (plain := self._plain_matrix) is not None:
            return plain[:, list(chosen)]
        for line, row in zip(self.line_numbers, self._rows, strict=True):
            extra = any(_STARTS_AS_NUMBER.match(word) for word in row[self.width :])
            if extra or len(row) <= max(chosen) or (len(row) < self.width and not self.delimiter):
                raise InputError(
                    f"{self.path}, line {line} has {len(row)} value(s) where other rows have "
                    f"{self.width}; complete the row, or start it with # if it is not data"
                )
        return self._convert(chosen).reshape(len(self.lines), -1)

    @cached_property
    def _plain_matrix(self) -> np.ndarray | None:
        """Read a clean table at C speed, without a string for each number."""
        if self.decimal != "," and self.delimiter != ";":
            with suppress(ValueError):
                lines = map(str.rstrip, self.lines)
                values = np.loadtxt(lines, delimiter=self.delimiter, comments=None, ndmin=2)
                if not (np.isinf(values) if self.gaps else ~np.isfinite(values)).any():
                    return values
        return None

    def _convert(self, chosen: Sequence[int] | None) -> np.ndarray:
        def words() -> Iterator[tuple[int, int, str]]:
            for line, row in zip(self.line_numbers, self._rows, strict=True):
                for column in chosen or range(len(row)):
                    yield line, column, row[column]

        decimal = self.decimal or detect_decimal(
            self.path, ((line, word) for line, _, word in words()), self.delimiter == ";"
        )
        values = np.fromiter((to_number(word, decimal) for _, _, word in words()), float)
        for line, column, word in compress(words(), np.isnan(values)):
            place = f"{self.path}, line {line}, column {column + 1}"
            if MISSING.fullmatch(word) and not re.search("inf|∞", word.lower()):
                if self.gaps:
                    continue
                raise MissingValue(f"{place}: the value is missing ({word!r}); write a number")
            raise InputError(
                f"{place}: {word[:40]!r} is not a finite number with the decimal mark "
                f'"{decimal}"; correct it, or start the line with # if it is not data'
            )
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
    """Find the rows of numbers in `text`, and what separates their columns.

    `several_columns` rules out that lines like `1,5` are single numbers.
    """
    if not text.isascii():
        text = text.translate(str.maketrans(_TYPOGRAPHY))
    source = text.split("\n")
    lines, line_numbers = [], []
    for number, line in enumerate(source[skip_rows:], skip_rows + 1):
        if _has_content(line):
            lines.append((_END_COMMENT.sub("", line) if "#" in line else line).rstrip(" "))
            line_numbers.append(number)

    with_digits = [line for line in lines[-_SAMPLE_LINES:] if re.search(r"\d", line)]
    sample = [line for line in with_digits if not re.search(r"[^\W\deEdD]", line)]
    # A lone number above rows with text in them is a short row, and shows no delimiter.
    if sample[-1:] != with_digits[-1:] and not re.search(r"[\s,;|]", "".join(sample)):
        sample = []
    sample = sample or with_digits[len(with_digits) // 2 :]
    if not sample:
        raise InputError(f"{path} has no rows of numbers; check the file and its format")
    delimiter = _detect_delimiter(sample, decimal)
    first = _first_data_line(lines, sample, delimiter)
    above = enumerate(source[: line_numbers[first] - 1], 1)
    titles = {number: line for number, line in above if line.strip()}
    lines, line_numbers = lines[first:], line_numbers[first:]
    if gaps and delimiter:
        start = max(skip_rows, *(n for n, line in titles.items() if line.strip(_BLANKS)), 0)
        for number, line in enumerate(source[start:], start + 1):
            if delimiter in line and not line.strip(_BLANKS):
                raise _padding_or_gap(path, f"line {number}")

    one_comma = re.compile(r"\s*[+-]?\d+(,\d+([eEdD][+-]?\d+)?)?\s*")
    unclear = delimiter == "," and not decimal and not several_columns
    if unclear and all(map(one_comma.fullmatch, lines)):
        raise InputError(
            f"{path}, line {line_numbers[0]}: the commas in rows like {lines[0]!r} may separate "
            'columns or be decimal marks; give decimal = "." or decimal = ","'
        )
    spaced = delimiter == "\t" and any(re.search(r"\d \d", line) for line in lines[:_SAMPLE_LINES])
    if spaced and not several_columns and len({len(line.split()) for line in lines}) == 1:
        raise InputError(
            f"{path}, line {line_numbers[0]}: the spaces in rows like {lines[0][:40]!r} may "
            "separate columns or group thousands; replace them by tabs, or remove them"
        )
    return Table(path, titles, lines, line_numbers, delimiter, decimal, gaps, skip_rows)


def bare_name(name: str) -> str:
    """A column's name without its unit, so that "b" finds "B [T]"."""
    return " ".join(re.sub(r"[\[(].*", "", name).split()).casefold()


def _has_content(line: str) -> bool:
    return bool(line.strip(_BLANKS)) and not _COMMENT_LINE.match(line)


def _padding_or_gap(path: Path, place: str) -> InputError:
    return InputError(
        f"{path}: {place} is empty, and may be a margin or cells without a value; delete it, or "
        "write NaN in its cells"
    )


def _detect_delimiter(sample: list[str], decimal: str | None) -> str | None:
    unquoted = [re.sub(r'"[^"]*"', "0", line).strip() for line in sample]
    for mark in ";|":
        # MATLAB rows end with a semicolon that separates nothing.
        if any(mark in line.rstrip(mark) for line in unquoted):
            return mark
    commas = [line for line in unquoted if "," in line]
    if commas and (decimal != "," or any('"' in line for line in sample)):
        # Commas belong to the numbers only if white space separates those: "1,5 2,5".
        spaced = all(len(line.split()) > 1 for line in commas)
        words = [word for line in commas for word in line.split() if "," in word]
        if not spaced or not all(map(_NUMBER_WITH_COMMA.fullmatch, words)):
            return ","
    # Two tabs in a row enclose a missing value, unless they only align rows that are all full.
    aligned = (
        any("\t\t" in line for line in sample)
        and not any(" " in line or line != line.strip() for line in sample)
        and len({len(line.split()) for line in sample}) == 1
    )
    if not aligned and any("\t" in line for line in unquoted):
        words = [word.strip() for line in unquoted for word in line.split("\t")]
        joined = [word for word in words if " " in word and _STARTS_AS_NUMBER.match(word)]
        if all(any(form.fullmatch(word) for form in GROUPED.values()) for word in joined):
            return "\t"
    return None


def _split(line: str, delimiter: str | None, *, keep_empty: bool = False) -> list[str]:
    if not keep_empty:
        line = line.rstrip().rstrip(";")
    if delimiter is None:
        return [word.strip('"') for word in line.split()] if '"' in line else line.split()
    words = line.split(delimiter)
    if '"' in line:
        with suppress(csv.Error):
            words = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    words = [word.strip() for word in words]
    while words and not words[-1] and not keep_empty:
        words.pop()
    return words


def _first_data_line(lines: list[str], sample: list[str], delimiter: str | None) -> int:
    """Skip titles, but not a first row with a typo or a gap: that must be reported."""

    def count(line: str) -> tuple[int, int]:
        words = [word for word in _split(line, delimiter) if word]
        return len(words), sum(
            bool(_STARTS_AS_NUMBER.match(word) or MISSING.fullmatch(word)) for word in words
        )

    usual_words, usual_numbers = count(sample[len(sample) // 2])
    for index, line in enumerate(lines):
        if re.fullmatch(r"\s*[-=]{3,}[-=\s]*", line):
            continue
        # Below a header, a row without digits holds units. A dash in it marks a quantity without a
        # unit, and is no missing value.
        if index and not re.search(r"\d", line) and "-" in _split(line, delimiter):
            continue
        words, numbers = count(line)
        if numbers == words or (words == usual_words and 2 * numbers >= usual_numbers):
            return index
        if numbers >= max(usual_numbers, 2) and words <= usual_words + 1:
            return index
    return 0
