"""A file that grows at a cost which does not depend on its length, and is whole at every moment.

Appending in place would show half an entry to a reader, or leave one after a kill or on a full
disk. So two hidden copies take turns: one is extended while the file's name is a hard link to the
other, and then the name is moved over.
"""

import shutil
from pathlib import Path

from lod_fenicsx.runtime.atomic import atomic_write
from lod_fenicsx.writers.tables import naming


class GrowingFile:
    """Entries between a fixed head and tail. The file appears with the first `extend`."""

    def __init__(self, path: Path, head: str, tail: str = "") -> None:
        self._path = path
        self._tail = tail.encode()
        self._copies = [path.with_name(f".{path.name}.{k}") for k in range(2)]
        # The bytes that each copy lacks. The first copy is extended next.
        self._missing = [head.encode(errors="replace")] * 2
        self._lengths = [0, 0]

    def extend(self, text: str) -> None:
        """Add entries before the tail."""
        own, other = (missing + text.encode(errors="replace") for missing in self._missing)
        copy, length = self._copies[0], self._lengths[0]
        with naming(self._path), atomic_write(self._path) as draft:
            with copy.open("r+b" if length else "wb") as file:
                file.seek(length)
                file.write(own + self._tail)
            link_or_copy(copy, draft)
        self._copies.reverse()
        self._missing = [other, b""]
        self._lengths = [self._lengths[1], length + len(own)]

    def close(self) -> None:
        """Remove the hidden copies."""
        for copy in self._copies:
            copy.unlink(missing_ok=True)


def link_or_copy(source: Path, target: Path) -> None:
    """Give a file a second name, or copy it if the file system has no hard links."""
    try:
        target.hardlink_to(source)
    except OSError:
        shutil.copyfile(source, target)
