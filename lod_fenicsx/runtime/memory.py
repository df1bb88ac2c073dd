"""How much memory this rank may use."""

import os
import resource
from pathlib import Path

from mpi4py import MPI


def available_bytes(comm: MPI.Comm) -> int:
    """The least of `ulimit -v` and this rank's share of the node or control group. Collective."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    ranks_on_node = node.size
    node.Free()
    shared = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    root = Path("/sys/fs/cgroup")
    files = [root / "memory" / "memory.limit_in_bytes"]
    for line in _read(Path("/proc/self/cgroup")).splitlines():
        if line.startswith("0::/"):
            group = Path(line[4:])
            files += [root / folder / "memory.max" for folder in (group, *group.parents)]
    shared += [int(text) for text in map(_read, files) if text.isdigit()]
    own = resource.getrlimit(resource.RLIMIT_AS)[0]
    share = min(shared) // ranks_on_node
    return share if own == resource.RLIM_INFINITY else min(share, own)


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""
