"""Memory limits of control groups, from trees of files that stand in for the kernel's."""

import os
import sys
from pathlib import Path
from types import SimpleNamespace

from mpi4py import MPI

import pytest

from lod_fenicsx.runtime import memory

MIB, NO_LIMIT = 2**20, 2**63 - 4096
NODE = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
V1, V2 = "cgroup cgroup rw,cpu,memory", "cgroup2 cgroup2 rw"


def describe_process(folder, groups, mount, top="/"):
    folder.mkdir()
    (folder / "cgroup").write_text(groups)
    tree = folder.parent / "tree"
    (folder / "mountinfo").write_text(
        f"22 1 0:5 / /proc rw - proc proc rw\n36 32 0:33 {top} {tree} rw shared:9 - {mount}\n"
    )
    return folder


def write_limits(folder, name, limits):
    for group, limit in limits.items():
        (folder / "tree" / group).mkdir(parents=True, exist_ok=True)
        (folder / "tree" / group / name).write_text(f"{limit}\n")


@pytest.mark.parametrize(
    ("groups", "mount", "top", "limits"),
    [
        ("4:cpu,memory:/slurm/job/task\n0::/", V1, "/", {"": NO_LIMIT, "slurm/job": 64 * MIB}),
        ("4:memory:/docker/id/job", V1, "/docker/id", {"": 99 * MIB, "job": 64 * MIB}),
        ("4:memory:/elsewhere", V1, "/docker/id", {"": 64 * MIB}),
        ("0::/slurm/job/task", V2, "/", {"slurm": 64 * MIB, "slurm/job/task": "max"}),
    ],
    ids=["nested v1", "v1 in a container", "v1 out of sight", "v2"],
)
def test_the_tightest_limit_counts(tmp_path, monkeypatch, groups, mount, top, limits):
    monkeypatch.setattr(memory, "_PROCESS", describe_process(tmp_path / "self", groups, mount, top))
    write_limits(tmp_path, "memory.max" if mount == V2 else "memory.limit_in_bytes", limits)
    assert memory.available_bytes(MPI.COMM_SELF) == 64 * MIB


def test_without_control_groups_the_node_counts(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    node = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    assert memory.available_bytes(MPI.COMM_SELF) == node


@pytest.mark.ranks
def test_ranks_share_the_limit_of_their_job_but_not_that_of_their_task(tmp_path):
    from launch import run

    limits = {"job": 64 * MIB, "job/0": 24 * MIB, "job/1": 40 * MIB}
    write_limits(tmp_path, "memory.limit_in_bytes", limits)
    for rank in range(2):
        describe_process(tmp_path / str(rank), f"4:memory:/job/{rank}", V1)
    assert run(sys.executable, __file__, tmp_path, ranks=2, timeout=60).stdout == "[24, 32]\n"


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("limits", "share"),
    [({}, NODE // 2 // MIB), ({"job": 64 * MIB}, 32), ({"job": 64 * MIB, "job/0": 24 * MIB}, 24)],
    ids=["node", "job", "task"],
)
def test_a_rank_that_works_alone_leaves_the_other_rank_its_share(tmp_path, limits, share):
    """Each task has a shell beside its rank. Rank 1 never asks for its share."""
    from launch import python

    write_limits(tmp_path, "memory.limit_in_bytes", limits)
    write_limits(tmp_path, "cgroup.procs", {"job/0": "0\n10", "job/1": "1\n11"})
    for pid, program in {0: "python", 1: "python", 10: "bash", 11: "bash"}.items():
        folder = describe_process(tmp_path / str(pid), f"4:memory:/job/{pid % 10}", V1)
        (folder / "comm").write_text(program)
    assert python(__file__, tmp_path, "alone", ranks=2, timeout=60).stdout == f"{share}\n"


@pytest.mark.parametrize(
    ("variables", "ranks"),
    [
        ({}, 1),
        ({"OMPI_COMM_WORLD_LOCAL_SIZE": "4"}, 4),
        ({"MPI_LOCALNRANKS": "2", "SLURM_STEP_TASKS_PER_NODE": "1(x4)", "SLURM_NODEID": "1"}, 2),
        ({"SLURM_STEP_TASKS_PER_NODE": "3(x2),2", "SLURM_NODEID": "1"}, 3),
        ({"SLURM_STEP_TASKS_PER_NODE": "3(x2),2", "SLURM_NODEID": "2"}, 2),
        ({"SLURM_STEP_TASKS_PER_NODE": "64", "SLURM_NODEID": "0"}, 8),
    ],
)
def test_the_launcher_tells_how_many_ranks_share_the_node(tmp_path, monkeypatch, variables, ranks):
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    monkeypatch.setattr(os, "environ", variables)
    monkeypatch.setattr(MPI, "COMM_WORLD", SimpleNamespace(size=8))
    assert memory.available_bytes(MPI.COMM_SELF) == NODE // ranks


if __name__ == "__main__":
    memory._PROCESS = Path(sys.argv[1], str(MPI.COMM_WORLD.rank))
    if sys.argv[2:] == ["alone"]:
        if MPI.COMM_WORLD.rank == 0:
            print(memory.available_bytes(MPI.COMM_SELF) // MIB)
    elif shares := MPI.COMM_WORLD.gather(memory.available_bytes(MPI.COMM_WORLD) // MIB):
        print(shares)
