"""How much memory this rank may use."""

import os
import re
import resource
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

_PROCESS = Path("/proc/self")


def available_bytes(comm: MPI.Comm) -> int:
    """The least of `ulimit -v` and this rank's share of the node or control group. Collective."""
    limits = {"node": os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")}
    for file in _limit_files():
        if (text := _read(file)).isdigit():
            # Containers see one group under different paths, but under the same inode.
            limits[str(file.parent.stat().st_ino)] = int(text)
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    neighbours = node.allgather(set(limits))
    node.Free()
    share = min(limit // sum(key in keys for keys in neighbours) for key, limit in limits.items())
    own = resource.getrlimit(resource.RLIMIT_AS)[0]
    return share if own == resource.RLIM_INFINITY else min(share, own)


def peak_bytes() -> int:
    """The most that this process has held so far."""
    found = re.search(r"VmHWM:\s*(\d+) kB", _read(_PROCESS / "status"))
    # The kernel's other count includes what the parent held when it started this process.
    return 1024 * (int(found[1]) if found else resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)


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
