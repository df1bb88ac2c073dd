"""Open, unpack and decode input files."""

import codecs
import gzip
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from lod_fenicsx.errors import InputError, warn

MAX_BYTES = 2**30

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}


@contextmanager
def reading(path: Path, kind: str, library: str | None = None) -> Iterator[None]:
    """Turn whatever a library raises on a missing or damaged file into an `InputError`.

    Args:
        library: Its name, if it may also fail on a sound file.
    """
    try:
        if path.is_dir():
            raise InputError(f"{path} is a directory; name a file in it")
        if not path.exists():
            raise InputError(f"{path}: no such file; check the name and the folder")
        yield
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"{path}: no permission to read it") from error
    except MemoryError as error:
        raise InputError(f"{path} does not fit in memory; save a smaller part of it") from error
    except Exception as error:
        cause = str(error.__cause__ or error) or "its structure is damaged"
        advice = "check that it is whole and in that format"
        if library:
            advice = (
                f"if other programs open it, this is a limit of {library}: save it in another form"
            )
        raise InputError(f"{path} cannot be read as {kind} ({cause}); {advice}") from error


def file_suffix(path: Path) -> str:
    """The suffix in lower case, without a final `.gz`."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def check_unpacked_size(path: Path, size: int) -> None:
    """Refuse a file whose content takes more than `MAX_BYTES`."""
    if size > MAX_BYTES:
        raise InputError(
            f"{path} unpacks to more than the limit of {MAX_BYTES / 2**30:g} GiB; save a smaller "
            "part of it, or save a field as an uncompressed .npy file"
        )


def is_gzip(path: Path) -> bool:
    """Whether the content is gzip, whatever the suffix says."""
    with reading(path, "a file"):
        if not path.is_file():
            raise InputError(f"{path} is a pipe or a device; save its content to a file")
        with path.open("rb") as stream:
            return stream.read(2) == b"\x1f\x8b"


def read_bytes(path: Path) -> bytes:
    """The content of a file, unpacked if it is gzip."""
    if not is_gzip(path):
        with reading(path, "a file"):
            check_unpacked_size(path, path.stat().st_size)
            return path.read_bytes()
    with reading(path, "gzip"), gzip.open(path) as stream:
        # Seeking unpacks the file without keeping its content, so an oversized file is found
        # without using memory.
        check_unpacked_size(path, stream.seek(MAX_BYTES + 1))
        stream.seek(0)
        return stream.read()


def read_head(path: Path) -> bytes:
    """The first bytes of the content, by which to recognize a format."""
    opener = gzip.open if is_gzip(path) else open
    with reading(path, "gzip"), opener(path, "rb") as stream:
        return stream.read(4096)


def is_binary(head: bytes) -> bool:
    """Whether a file that starts so has zero bytes which no encoding of text explains."""
    if head.startswith(tuple(_BYTE_ORDER_MARKS)):
        return False
    return "\0" in head.decode(_wide_encoding(head) or "latin-1", errors="replace")


def read_text(path: Path, encoding: str | None = None) -> str:
    """The text of a file, with `\\n` line ends and no byte-order mark.

    Args:
        path: The file, which may be packed with gzip.
        encoding: For files without a byte-order mark. By default UTF-8, UTF-16 and UTF-32 are
            recognized, and anything else is read as Windows-1252.
    """
    return decode(read_bytes(path), path, encoding)


def decode(data: bytes, path: Path, encoding: str | None = None) -> str:
    """Decode the content of `path` as `read_text` does."""
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
    known = marked or encoding or _wide_encoding(data)
    try:
        text = data.decode(known or "utf-8")
    except LookupError:
        raise InputError(
            f'{path}: unknown encoding "{encoding}"; use a name such as "utf-8" or "cp1252"'
        ) from None
    except ValueError as error:
        if known:
            raise InputError(
                f"{path} is not valid {known} text ({error}); save it as UTF-8"
            ) from error
        text = data.decode("cp1252", errors="replace")
        if "\0" not in text:
            _warn_of_code_page(text, path)
    if "\0" in text:
        raise InputError(f"{path} is a binary file, not text; export it as text or CSV")
    # DOS programs end a file with Ctrl-Z.
    return re.sub(r"\r+\n?", _line_ends, text.lstrip("\ufeff").rstrip("\x1a"))


def _line_ends(match: re.Match[str]) -> str:
    # CR CR LF, from translating line ends twice, is one line end.
    return "\n" if match[0].endswith("\n") else "\n" * len(match[0])


def _wide_encoding(data: bytes) -> str | None:
    """Recognize UTF-16 and UTF-32 by where the zero bytes of ASCII characters fall."""
    head = data[:4096]
    zero = tuple(2 * head[i::4].count(0) > len(head[i::4]) for i in range(4))
    patterns: dict[tuple[bool, ...], str] = {
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
    }
    return patterns.get(zero)


def _warn_of_code_page(text: str, path: Path) -> None:
    for number, line in enumerate(text.splitlines(), 1):
        # A wrongly guessed encoding does no harm in a comment, so only other lines count.
        if not line.isascii() and not line.lstrip().startswith(("#", "--")):
            warn(
                f"{path} is not UTF-8 and was read as Windows-1252, which makes line {number} "
                f"{line.strip()[:60]!r}; if that is wrong, save the file as UTF-8"
            )
            return
