"""CSV and JSON files, written whole or not at all."""

import csv
import io
import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lod_fenicsx.runtime.atomic import atomic_write


def csv_text(rows: list[dict[str, Any]]) -> str:
    """Return a CSV table with the union of the rows' keys as its columns."""
    columns = list(dict.fromkeys(key for row in rows for key in row))
    return csv_lines([columns, *(map(row.get, columns) for row in rows)])


def csv_lines(rows: Iterable[Iterable[Any]]) -> str:
    """Return rows as lines of a CSV table."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_as_text, row) for row in rows)
    return text.getvalue()


def json_text(data: Any) -> str:
    """Return strict JSON, in which NaN and infinity become null."""
    plain = json.loads(json.dumps(data), parse_constant=lambda _: None)
    return json.dumps(plain, indent=1, ensure_ascii=False) + "\n"


def write_whole(path: Path, content: str | bytes) -> None:
    """Write a file atomically."""
    # A file name that is not UTF-8 may appear in the text.
    data = content.encode(errors="replace") if isinstance(content, str) else content
    with naming(path), atomic_write(path) as draft:
        draft.write_bytes(data)


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name into any OSError. The error of a full disk has no name of its own."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None


def _as_text(value: Any) -> Any:
    """Keep a spreadsheet from running a user's text as a formula."""
    runs = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if runs else value
