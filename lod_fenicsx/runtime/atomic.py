"""Atomic writes: a reader finds the old file or the new file, and never half of one.

The content goes into a hidden draft beside the file, and a rename puts the draft in place.
"""

import secrets
import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from lod_fenicsx.runtime import liveness, unfinished
from lod_fenicsx.runtime.parallel import fail_together

# The suffix of the marker file that tells whether a draft's process is still running.
_MARKER = ".lock"


@contextmanager
def atomic_write(
    path: Path,
    comm: MPI.Comm = MPI.COMM_SELF,
    create: Callable[[Path], object] | None = None,
    publish: Callable[[Path, Path], object] | None = None,
) -> Iterator[Path]:
    """Yield the path of a draft, which replaces `path` if the block succeeds. Collective.

    An error or a signal removes the draft.

    Args:
        create: Creates the draft on rank 0, for a write that takes long. The draft then gets a
            marker file, so that `remove_abandoned` can remove it after a kill.
        publish: Moves the draft to `path` on rank 0, if a rename is not enough.
    """
    draft = path.with_name(f".{path.name}.{comm.bcast(secrets.token_hex(4))}.partial")
    with unfinished.on_signal(lambda: _remove_draft(draft)), ExitStack() as markers:
        try:
            if create is not None:
                with fail_together(comm), unfinished.creating:
                    if comm.rank == 0:
                        path.parent.mkdir(parents=True, exist_ok=True)
                        liveness.hold(markers.enter_context(Path(f"{draft}{_MARKER}").open("w")))
                        create(draft)
            yield draft
            with fail_together(comm), unfinished.creating:
                if comm.rank == 0:
                    (publish or Path.replace)(draft, path)
        finally:
            _remove_draft(draft)


def remove_abandoned(folder: Path, pattern: str) -> None:
    """Remove the drafts that match a glob pattern, if their processes were killed."""
    for marker in folder.glob(pattern + _MARKER):
        with suppress(OSError):
            if liveness.is_released(marker):
                _remove_draft(marker.with_suffix(""))


def _remove_draft(draft: Path) -> None:
    """Remove a draft, be it a file or a folder, and then its marker."""
    shutil.rmtree(draft, ignore_errors=True)
    for file in (draft, Path(f"{draft}{_MARKER}")):
        with suppress(OSError):
            file.unlink()
