"""Convert a sheet of an Excel workbook to CSV text, so that the rules of text tables apply."""

import csv
import io
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path

from lod_fenicsx.errors import InputError
from lod_fenicsx.readers.dates import is_date
from lod_fenicsx.readers.fields.numbers import is_number
from lod_fenicsx.readers.text import check_unpacked_size, read_bytes, reading


def read_sheet(
    path: Path, name: str | None, decimal: str | None, with_dates: bool = False
) -> tuple[str, str]:
    """Return a sheet's name and its CSV text. The default is the only sheet with numbers."""
    sheets = _read_workbook(path, decimal or ".")
    if name is None:
        # Where no date can be read, a sheet of dates is no candidate.
        is_entry = (lambda word: is_number(word) or is_date(word)) if with_dates else is_number
        found = [title for title, rows in sheets.items() if _has_rows(rows, is_entry)]
        found = found or [*sheets][:1]
    else:
        found = [title for title in sheets if title.casefold() == name.casefold()]
    if len(found) != 1:
        problem = "several sheets with numbers" if name is None else f'no sheet "{name}"'
        raise InputError(f"{path} has {problem}; set sheet to one of: {', '.join(found or sheets)}")
    text = io.StringIO()
    csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_ALL).writerows(sheets[found[0]])
    return found[0], text.getvalue()


def _read_workbook(path: Path, decimal: str) -> dict[str, list[list[str]]]:
    import openpyxl

    stream = io.BytesIO(read_bytes(path))
    # openpyxl warns of styles and extensions that it drops, and the values need none of them.
    with reading(path, "an Excel workbook"), warnings.catch_warnings(action="ignore"):
        with zipfile.ZipFile(stream) as archive:
            check_unpacked_size(path, sum(entry.file_size for entry in archive.infolist()))
        sheets = {}
        for sheet in openpyxl.load_workbook(stream, read_only=True, data_only=True).worksheets:
            # Some programs state a wrong size, which would cut the table short.
            sheet.reset_dimensions()
            sheets[sheet.title] = [[_word(value, decimal) for value in row] for row in sheet.values]
    return sheets


def _word(value: object, decimal: str) -> str:
    if isinstance(value, float):
        return repr(value).replace(".", decimal)
    return "" if value is None else " ".join(str(value).split())


def _has_rows(rows: list[list[str]], is_entry: Callable[[str], bool]) -> bool:
    return sum(sum(map(is_entry, row)) > 1 for row in rows) > 1
