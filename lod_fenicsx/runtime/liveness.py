"""Tells from a marker file whether the process that made it has ended.

The process locks the file, and the kernel drops the lock when the process ends in any way. But
some cluster file systems have no locks, and others keep them on each node. So a missing lock
proves nothing unless the file says that it was locked under this very kernel.
"""

import fcntl
import platform
from contextlib import suppress
from pathlib import Path
from typing import IO


def hold(marker: IO[str]) -> None:
    """Mark a new file as in use until it is closed."""
    with suppress(OSError):
        fcntl.flock(marker, fcntl.LOCK_EX)
        marker.write(_kernel())
        marker.flush()


def is_released(path: Path) -> bool:
    """Whether it is certain that no process holds this marker any more."""
    with path.open(errors="replace") as marker:
        try:
            # Reading comes first, as a lock on a marker that is still empty would delay its owner.
            if marker.read() != _kernel():
                return False
            fcntl.flock(marker, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


def _kernel() -> str:
    """Return a name of the running kernel, which containers share despite their host names."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text()
    except OSError:
        return f"{platform.node()}\n"
