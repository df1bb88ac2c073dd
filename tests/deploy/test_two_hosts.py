"""Jobs whose ranks talk over a network, under mpirun and under Slurm."""

import json
import os
import signal
import subprocess
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from commands import command, grids, numbers, summary, table
from hosts import Cluster, wait_for
from launch import BIN, ROOT, finish, require

pytestmark = [pytest.mark.deploy, pytest.mark.timeout(1200)]
needs_mpich = pytest.mark.skipif(
    MPI.get_vendor()[0] != "MPICH", reason="uses the options of MPICH's launcher"
)
# The launcher alone sends a few kilobytes.
MANY_BYTES = 200_000
ACCURATE = "--set", "method.tolerance=1e-8"


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    require("unshare", "nsenter", "ip")
    if subprocess.run(["unshare", "--net", "--pid", "--fork", "true"], timeout=60).returncode:
        pytest.skip("this machine does not allow new namespaces")
    made = Cluster(tmp_path_factory.mktemp("cluster"))
    try:
        made.open()
        yield made
    finally:
        made.close()
    assert not any(host.processes() for host in made.hosts.values())


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def example(name):
    command("example", name)
    return f"{name}.toml"


def assert_same_solution(found, expected):
    assert summary(found)["ranks"] == 2 and summary(expected)["ranks"] == 1
    ours, alone = (numbers(summary(out)["solution"]) for out in (found, expected))
    assert ours == pytest.approx(alone, rel=1e-6, abs=1e-9)


@needs_mpich
def test_info_passes_its_messages_over_the_network(cluster):
    result, sent = cluster.job("info")
    assert "No problems found." in result.stdout
    assert sent > 8 << 20


@needs_mpich
def test_a_program_that_starts_mpi_first_is_warned_or_has_no_need(cluster):
    code = "from mpi4py import MPI; import lod_fenicsx; print(MPI.Get_library_version())"
    result = finish(cluster.start_job("-c", code, program=BIN / "python"))
    assert result.returncode == 0, result.stderr
    assert result.stderr.count("MPIR_CVAR_CH4_NETMOD=ofi") == ("ch4:ucx ofi" in result.stdout)


@needs_mpich
@pytest.mark.parametrize("options", [(), ACCURATE], ids=["basis", "tolerance"])
def test_a_solve_agrees_with_one_rank(cluster, options):
    words = "solve", example("periodic"), *options
    assert cluster.job(*words, "-o", "two")[1] > MANY_BYTES
    command(*words, "-o", "one")
    assert_same_solution("two", "one")


@needs_mpich
def test_effective_agrees_with_one_rank(cluster):
    words = "effective", example("composite"), *ACCURATE
    assert cluster.job(*words, "-o", "two")[1] > MANY_BYTES
    command(*words, "-o", "one")
    two, one = (json.loads(Path(out, "effective.json").read_text()) for out in ("two", "one"))
    assert np.array(two["tensor"]) == pytest.approx(np.array(one["tensor"]), abs=1e-6)


def hours(count):
    """The words that run the example `infiltration`, with an output after each hour."""
    settings = f"time.end={count}", f"time.outputs={count}", "time.step=0.5"
    options = [word for setting in settings for word in ("--set", setting)]
    return "solve", example("infiltration"), *options, *ACCURATE


def assert_same_history(found, expected):
    ours, alone = (table(Path(out, "history.csv")) for out in (found, expected))
    assert len(grids(found)) == len(ours) == len(alone)
    for name in ("time", "stored", "max"):
        column = [float(row[name]) for row in alone]
        assert [float(row[name]) for row in ours] == pytest.approx(column, rel=1e-6, abs=1e-9)


@needs_mpich
def test_a_resumed_run_agrees_with_one_rank(cluster):
    cluster.job(*hours(3), "-o", "two")
    result, sent = cluster.job(*hours(6), "-o", "two", "--resume")
    assert "t = 3" in result.stdout and sent > MANY_BYTES
    command(*hours(6), "-o", "one")
    assert_same_history("two", "one")
    assert_same_solution("two", "one")


@needs_mpich
@pytest.mark.parametrize("victim", [0, 1])
def test_killing_one_hosts_rank_ends_the_job_and_loses_no_output(cluster, victim):
    def finished_outputs():
        """A run that has not ended has them in its data folder."""
        histories = Path("two").glob("data-*/history.csv")
        return sum(history.read_text().count("\n") - 1 for history in histories)

    # This run takes minutes, so it cannot end by itself before the signal.
    job = cluster.start_job(*hours(2000), "-o", "two")
    wait_for(lambda: finished_outputs() >= 4 or job.poll() is not None, "The fourth output", 600)
    finished = finished_outputs()
    (rank,) = cluster.nodes[victim].ranks()
    os.kill(rank, signal.SIGKILL)
    assert finish(job, timeout=60).returncode != 0
    wait_for(lambda: not any(node.ranks() for node in cluster.nodes), "The end of all ranks")
    (data,) = Path("two").glob("data-*")
    assert len(grids(data)) >= finished >= 4

    end = finished_outputs() + 2
    result, _ = cluster.job(*hours(end), "-o", "two", "--resume")
    assert "warning" not in result.stderr
    command(*hours(end), "-o", "one")
    assert_same_history("two", "one")


def test_the_batch_script_finds_a_plugin_that_joins_the_nodes(cluster):
    require("munged", "slurmctld", "slurmd", "sbatch", "sinfo")
    case = example("periodic")
    environment = cluster.start_slurm()
    environment["PATH"] = f"{BIN}{os.pathsep}{environment['PATH']}"
    options = "--wait", "--ntasks-per-node=1", "--output=job.log", "--time=10"
    script = ROOT / "docker" / "slurm.sbatch"
    job = finish(cluster.login.start("sbatch", *options, script, case, env=environment), 700)
    log = Path("job.log").read_text()
    assert job.returncode == 0, log
    assert "Using srun --mpi=" in log and "No problems found." in log
    (results,) = Path("results").iterdir()
    command("solve", case, "-o", "one")
    assert_same_solution(results, "one")
