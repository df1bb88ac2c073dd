"""How much memory this rank may use."""

import math
import os
import re
import resource
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

#: A peak may lie above or below the expected one by this factor.
UNCERTAIN = 1.25
_PROCESS = Path("/proc/self")


def available_bytes(comm: MPI.Comm) -> int:
    """The least of `ulimit -v` and this rank's share of the node or control group. Collective."""
    return int(min(_share(comm), _address_space()))


def spare_bytes(comm: MPI.Comm) -> int:
    """How much of that this process has not taken yet. Collective."""
    return int(max(min(_share(comm) - _status("VmRSS"), _address_space() - _status("VmSize")), 0))


def peak_bytes() -> int:
    """The most that this process has held so far."""
    # The kernel's other count includes what the parent held when it started this process.
    return _status("VmHWM") or 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _status(key: str) -> int:
    """A size of this process in bytes, or 0 if the system does not tell it."""
    found = re.search(rf"{key}:\s*(\d+) kB", _read(_PROCESS / "status"))
    return 1024 * int(found[1]) if found else 0


def _address_space() -> float:
    own = resource.getrlimit(resource.RLIMIT_AS)[0]
    return math.inf if own == resource.RLIM_INFINITY else own


def _share(comm: MPI.Comm) -> int:
    limits = {"node": os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")}
    for file in _limit_files():
        if (text := _read(file)).isdigit():
            # Containers see one group under different paths, but under the same inode.
            limits[str(file.parent.stat().st_ino)] = int(text)
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    neighbours = node.allgather(set(limits))
    node.Free()
    return min(limit // sum(key in keys for keys in neighbours) for key, limit in limits.items())


def _limit_files() -> Iterator[Path]:
    """Where this process's control group and those above it may state a limit, in v1 or v2."""
    groups: dict[str, Path] = {}
    for line in _read(_PROCESS / "cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        groups |= dict.fromkeys(controllers.split(","), Path(path))
    for line in _read(_PROCESS / "mountinfo").splitlines():
        words = line.split()
        top, mount_point, kind = words[3], words[4], words[words.index("-") + 1]
        if kind == "cgroup2":
            group, name = groups.get(""), "memory.max"
        elif kind == "cgroup" and "memory" in words[-1].split(","):
            group, name = groups.get("memory"), "memory.limit_in_bytes"
        else:
            continue
        # A container mounts only the part of the tree from its own group down.
        below = group.relative_to(top) if group and group.is_relative_to(top) else Path()
        yield from (mount_point / folder / name for folder in (below, *below.parents))


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""
