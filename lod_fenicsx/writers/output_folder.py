"""A folder of results that changes only when a run succeeds.

A run writes everything into `data-<id>/`, so once that folder is removed no rank can add a file.
The commit moves the top-level files out of it, and keeps the replaced files under hidden names
that start with `.unfinished-<id>-` until all are in place. The marker file `data-<id>/UNFINISHED`
settles the race between a commit and a signal on any rank: whoever renames or removes it first
decides the outcome. A run in time asks to keep its folder, and then a signal or an error only
renames the marker.
"""

import hashlib
import json
import os
import re
import secrets
import shutil
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Self

from mpi4py import MPI

from lod_fenicsx.errors import InputError
from lod_fenicsx.runtime import liveness, unfinished
from lod_fenicsx.runtime.atomic import atomic_write, remove_abandoned
from lod_fenicsx.runtime.parallel import fail_together, wait_until

_RUN = re.compile(r"(?:data|\.unfinished)-(\d{8}-\d{6}-[0-9a-f]{8})(?:$|-)")
_UNFINISHED = "UNFINISHED"
_COMMITTING = "UNFINISHED-COMMIT"
_KEEP, _STOPPED = "KEEP", "STOPPED"
_STAGED = ".new-"
_MANIFEST = "manifest.json"
_SUMMARIES = "summary.json", "ensemble.json"
# How long `discard` waits for a commit that has begun.
_COMMIT_WAIT_SECONDS = 30
# How often a data folder is emptied, while other ranks may still add files.
_REMOVAL_ATTEMPTS = 100
# A run that has written nothing for this long counts as ended, even if no lock shows that.
_ABANDONED_SECONDS = 30 * 24 * 3600


class OutputFolder:
    """The results of one run. Construction, `commit` and the `with` block are collective.

    Leaving the `with` block without a commit removes all that the run wrote, but see `keep`.

    Attributes:
        directory: The folder that the user named.
        data: A fresh subfolder for bulk files.
    """

    def __init__(self, comm: MPI.Comm, directory: Path | str) -> None:
        self._comm = comm
        self.directory = Path(directory)
        self._run = comm.bcast(f"{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(4)}")
        self.data = self.directory / f"data-{self._run}"
        self._marker: IO[str] | None = None
        self._created: list[Path] = []
        self._registration = ExitStack()
        self._registration.enter_context(unfinished.on_signal(self.discard))
        try:
            with fail_together(comm), unfinished.creating:
                if comm.rank == 0:
                    self._open()
        except OSError as error:
            self.discard()
            self._registration.close()
            raise InputError(
                f"cannot write results to '{self.directory}': {error.strerror}"
            ) from None
        self._created = comm.bcast(self._created)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type | None, *details: object) -> None:
        # Other ranks may still be writing. After an error they may never arrive, so do not wait.
        if error_type is None:
            self._comm.Barrier()
        self.discard()
        self._registration.close()

    def staged(self, name: str) -> Path:
        """Return where to write the top-level file `name`. The path keeps the name's suffix."""
        return self.data / f"{_STAGED}{name}"

    def keep(self, group: MPI.Comm | None = None) -> None:
        """From now on, leave the data folder in place if the run fails.

        Collective over all ranks, or only over a group of them.
        """
        comm = self._comm if group is None else group
        with fail_together(comm), unfinished.creating:
            if comm.rank == 0:
                (self.data / _KEEP).touch()

    def commit(self) -> None:
        """Put the staged files in place, then remove what earlier runs wrote."""
        self._comm.Barrier()
        with fail_together(self._comm):
            if self._comm.rank == 0:
                (self.data / _UNFINISHED).rename(self.data / _COMMITTING)
                try:
                    published = self._publish()
                    (self.data / _KEEP).unlink(missing_ok=True)
                    self._remove_other_runs(keep=published)
                finally:
                    (self.data / _COMMITTING).unlink()
                    self._release()

    def discard(self) -> None:
        """Remove this run's files, unless they are committed. Any rank or thread may call it."""
        is_kept = os.path.exists(self.data / _KEEP)
        with suppress(OSError):
            (self.data / _UNFINISHED).rename(self.data / _STOPPED)
        wait_until(lambda: not os.path.exists(self.data / _COMMITTING), _COMMIT_WAIT_SECONDS)
        self._release()
        if not (is_kept or os.path.exists(self.data / _MANIFEST)):
            _remove_run(self.directory, self._run, keep=set())
            _remove_if_empty(self._created)

    def _open(self) -> None:
        self._created = _missing_folders(self.directory)
        self.data.mkdir(parents=True)
        self._marker = (self.data / _UNFINISHED).open("w")
        liveness.hold(self._marker)

    def _release(self) -> None:
        if self._marker is not None:
            self._marker.close()

    def _publish(self) -> set[str]:
        """Move the staged files into place, or else restore the old files. Return the names."""
        staged = list(self.data.glob(f"{_STAGED}*"))
        names = [path.name.removeprefix(_STAGED) for path in staged]
        names.sort(key=lambda name: name in _SUMMARIES)
        bulk = [
            path for path in self.data.rglob("*") if path.name != _COMMITTING and path not in staged
        ]
        manifest = {
            "top_level": {name: _digest(self.staged(name)) for name in names},
            "data": [str(path.relative_to(self.data)) for path in bulk],
        }
        # The old summary is removed first and the new one is put in place last, so that a mix of
        # two runs never looks finished.
        moves = [
            (self.directory / name, self.directory / f".unfinished-{self._run}-old-{name}")
            for name in reversed(names)
            if (self.directory / name).is_file()
        ]
        replaced = [backup for _, backup in moves]
        moves += [(self.staged(name), self.directory / name) for name in names]
        done = []
        try:
            (self.data / _MANIFEST).write_text(json.dumps(manifest, indent=1))
            for source, target in moves:
                source.replace(target)
                done.append((source, target))
        except BaseException:
            for source, target in reversed(done):
                target.replace(source)
            (self.data / _MANIFEST).unlink(missing_ok=True)
            raise
        _remove(*replaced)
        return set(names)

    def _remove_other_runs(self, keep: set[str]) -> None:
        runs = {match[1] for path in self.directory.iterdir() if (match := _RUN.match(path.name))}
        for run in runs - {self._run}:
            if _has_ended(self.directory / f"data-{run}"):
                _remove_run(self.directory, run, keep)


def of_all_runs(comm: MPI.Comm, directory: Path, name: str) -> list[Path]:
    """Return the files called `name` in the runs' data folders, the newest first. Collective."""
    found = []
    with fail_together(comm):
        if comm.rank == 0:
            paths = directory.glob(f"data-*/{name}")
            found = [path for path in paths if _RUN.match(path.parent.name)]
            found.sort(key=lambda path: (path.stat().st_mtime_ns, path), reverse=True)
    return comm.bcast(found)


@contextmanager
def staged_files(comm: MPI.Comm, folder: Path, stale: str) -> Iterator[Path]:
    """Yield a hidden folder, whose files move to `folder` if the block succeeds. Collective.

    Args:
        stale: A pattern of the names that earlier runs may have left there. These files are
            removed, and so are the hidden folders of killed runs.
    """
    created = comm.bcast(_missing_folders(folder))

    def publish(staging: Path, _: Path) -> None:
        remove_stale_files(folder, stale)
        for path in staging.iterdir():
            path.replace(folder / path.name)

    with unfinished.on_signal(lambda: _remove_if_empty(created)):
        try:
            with atomic_write(folder / "unfinished", comm, Path.mkdir, publish) as staging:
                yield staging
        finally:
            _remove_if_empty(created)


def remove_stale_files(folder: Path, stale: str) -> None:
    """Remove the files whose names match a pattern, and what killed runs have left half written."""
    for path in folder.glob("*"):
        if re.fullmatch(stale, path.name):
            path.unlink()
    remove_abandoned(folder, ".unfinished*")


def check_writable(comm: MPI.Comm, folder: Path) -> None:
    """Refuse a folder that cannot be made or written to, without making it. Collective."""
    with fail_together(comm):
        parent = next(path for path in (folder, *folder.parents) if os.path.exists(path))
        if not (parent.is_dir() and os.access(parent, os.W_OK)):
            raise InputError(f"cannot write results to '{parent}': it is no writable folder.")


def _remove_run(directory: Path, run: str, keep: set[str]) -> None:
    """Remove what a run wrote, as far as that is possible."""
    data = directory / f"data-{run}"
    with suppress(OSError):
        _remove(*directory.glob(f".unfinished-{run}-*"))
    try:
        manifest = json.loads((data / _MANIFEST).read_text())
    except (OSError, ValueError):
        for _ in range(_REMOVAL_ATTEMPTS):
            shutil.rmtree(data, ignore_errors=True)
            if not os.path.exists(data):
                break
        return
    # Compare what is there with the manifest, so that files the user added or edited stay.
    with suppress(OSError, KeyError, TypeError):
        written = manifest["top_level"]
        for path in directory.iterdir():
            stale = path.name in written and path.name not in keep and path.is_file()
            if stale and _digest(path) == written[path.name]:
                _remove(path)
        ours = {*manifest["data"], _COMMITTING}
        for path in sorted(data.rglob("*"), reverse=True):
            if str(path.relative_to(data)) in ours:
                _remove(path)
        if [path.name for path in data.iterdir()] == [_MANIFEST]:
            shutil.rmtree(data)


def _has_ended(data: Path) -> bool:
    """Whether the run that made this data folder is known to be over."""
    try:
        for name in (_UNFINISHED, _COMMITTING):
            with suppress(FileNotFoundError):
                return liveness.is_released(data / name) or _is_abandoned(data)
        # Without a manifest, the folder's run may be just about to create its marker.
        is_over = any((data / name).exists() for name in (_MANIFEST, _STOPPED))
        return is_over or not data.exists() or _is_abandoned(data)
    except OSError:
        return False


def _is_abandoned(data: Path) -> bool:
    changed = max(path.stat().st_mtime for path in (data, *data.iterdir()))
    return time.time() - changed > _ABANDONED_SECONDS


def _missing_folders(folder: Path) -> list[Path]:
    """Return the folder and its parents as far as they do not exist, the innermost first."""
    return [path for path in (folder, *folder.parents) if not os.path.lexists(path)]


def _remove(*paths: Path) -> None:
    """Remove files and empty folders, and skip any that cannot be removed."""
    for path in paths:
        with suppress(OSError):
            if path.is_dir():
                path.rmdir()
            else:
                path.unlink()


def _remove_if_empty(folders: list[Path]) -> None:
    """Remove the folders that a run has created. A user's path may also name a file among them."""
    for folder in folders:
        with suppress(OSError):
            folder.rmdir()


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
