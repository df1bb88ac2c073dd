"""Open, unpack and decode input files."""

import gzip
import io
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import charset_normalizer

from lod_fenicsx.errors import InputError

MAX_BYTES = 2**30
# UTF-16 and UTF-32 need their byte-order marks, without which short tables are misread.
_ENCODINGS = ["ascii", "utf_8", "cp1252", "latin_1", "utf_16", "utf_32"]
_detect_encoding = partial(charset_normalizer.from_bytes, cp_isolation=_ENCODINGS, threshold=100)


@contextmanager
def reading(path: Path, kind: str, library: str | None = None) -> Iterator[None]:
    """Turn whatever a library raises on a missing or damaged file into an `InputError`.

    Args:
        library: The library's name, if it may also fail on a sound file.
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
    """Return the suffix in lower case, without a final `.gz`."""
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
    """Return the content of a file, unpacked if it is gzip."""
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
    """Return the first bytes of the unpacked content, by which to recognize a format."""
    opener = gzip.open if is_gzip(path) else open
    with reading(path, "gzip"), opener(path, "rb") as stream:
        return stream.read(4096)


@contextmanager
def temporary_copy(path: Path, data: bytes) -> Iterator[Path]:
    """Yield a temporary file that holds `data`, and has the name of `path` without a `.gz`."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, path.name.lower().removesuffix(".gz"))
        copy.write_bytes(data)
        yield copy


def is_binary(head: bytes) -> bool:
    """Whether the first bytes of a file have zeros that no encoding of text explains."""
    return b"\0" in head and not head.startswith((b"\xff\xfe", b"\xfe\xff", b"\0\0\xfe\xff"))


def read_text(path: Path, encoding: str | None = None) -> str:
    """Return the text of a file, which may be packed with gzip. Its lines end in `\\n`."""
    return decode(read_bytes(path), path, encoding)


def decode(data: bytes, path: Path, encoding: str | None = None) -> str:
    """Decode the content of `path` as `read_text` does."""
    with reading(path, f"{encoding} text"):
        found = data.decode(encoding) if encoding else _detect_encoding(data).best()
    if found is None or "\0" in (text := str(found)):
        raise InputError(f"{path} is binary, or text in an unknown encoding; save it as UTF-8")
    # DOS programs end a file with Ctrl-Z.
    return io.StringIO(text.lstrip("\ufeff").rstrip("\x1a"), newline=None).read()
