"""How much memory this rank may use."""

import math
import os
import re
import resource
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

#: A run's peak memory may lie above or below its estimate by this factor.
UNCERTAIN = 1.25
_PROCESS = Path("/proc/self")
# Where the launchers of Open MPI, MVAPICH, MPICH or Intel MPI, and Cray state a node's ranks.
_RANKS_ON_NODE = (
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MV2_COMM_WORLD_LOCAL_SIZE",
    "MPI_LOCALNRANKS",
    "PALS_LOCAL_SIZE",
)


def available_bytes(comm: MPI.Comm) -> int:
    """Return the least of `ulimit -v` and the rank's share of each memory limit. Collective."""
    return int(min(_share(comm), _address_space()))


def spare_bytes(comm: MPI.Comm) -> int:
    """Return the available bytes that this process has not taken yet. Collective."""
    return int(max(min(_share(comm) - _status("VmRSS"), _address_space() - _status("VmSize")), 0))


def peak_bytes() -> int:
    """Return the most memory that this process has held so far."""
    # ru_maxrss is only the fallback: it includes what the parent process held at the fork.
    return _status("VmHWM") or 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _status(key: str) -> int:
    """Return a size from this process's status file in bytes, or 0 if the system lacks it."""
    found = re.search(rf"{key}:\s*(\d+) kB", _read(_PROCESS / "status"))
    return 1024 * int(found[1]) if found else 0


def _address_space() -> float:
    own = resource.getrlimit(resource.RLIMIT_AS)[0]
    return math.inf if own == resource.RLIM_INFINITY else own


def _share(comm: MPI.Comm) -> int:
    """Return the least of this rank's equal shares of the node and of each control group.

    The job's ranks outside `comm` get shares too. They may be busy with other work, so they are
    counted without a message to them.
    """
    node_bytes = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    # Containers see one group under different paths, but under the same inode.
    limits = {
        file.parent.stat().st_ino: (file.parent, int(text))
        for file in _limit_files()
        if (text := _read(file)).isdigit() and int(text) < node_bytes
    }
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    neighbours = node.allgather(set(limits))
    node.Free()
    has_all_ranks = comm.size == MPI.COMM_WORLD.size
    outsiders = 0 if has_all_ranks else max(_launched_on_node() - len(neighbours), 0)
    shares = [node_bytes // (len(neighbours) + outsiders)]
    for inode, (group, limit) in limits.items():
        ranks = sum(inode in inodes for inodes in neighbours)
        if outsiders:
            # A group may hold the whole job or a single task, and unrelated processes as well.
            ranks = min(max(_processes_like_this_one(group), ranks), ranks + outsiders)
        shares.append(limit // ranks)
    return min(shares)


def _launched_on_node() -> int:
    """Return how many ranks the launcher has started on this node, or 0 if it does not tell."""
    counts = [os.environ[name] for name in _RANKS_ON_NODE if name in os.environ]
    # srun comes last, because an mpirun inside a job step sets the true number. It lists all
    # nodes, and writes "4(x2),3" for 4, 4 and 3 ranks.
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    by_node = [count for count, repeats in runs for _ in range(int(repeats or 1))]
    counts += by_node[int(os.environ.get("SLURM_NODEID") or 0) :]
    return min(next(map(int, filter(str.isdecimal, counts)), 0), MPI.COMM_WORLD.size)


def _processes_like_this_one(group: Path) -> int:
    """Count the processes in a control group, or below it, that run this rank's program."""
    lists = (_read(Path(folder, "cgroup.procs")) for folder, _, _ in os.walk(group))
    programs = [_read(_PROCESS.parent / pid / "comm") for text in lists for pid in text.split()]
    return programs.count(_read(_PROCESS / "comm"))


def _limit_files() -> Iterator[Path]:
    """Yield the files that may hold a limit of this process's control groups, in v1 or v2."""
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
