"""Whole processes that meet a fault, a signal or a limit."""

import gzip
import os
import resource
import signal
import sys
import time
from pathlib import Path

import pytest
from commands import (
    CASE,
    ONE_AND_TWO_RANKS,
    OPEN_MPI,
    command,
    message,
    on_ranks,
    snapshot,
    solve,
    solving,
)
from launch import BIN, SUPPORT, cli, finish, python, run, start

FAULTY = SUPPORT / "faulty.py"
PROGRAM = BIN / "lod-fenicsx"


def wait_until_stalled(process):
    """The id of the stalled rank."""
    deadline, marker = time.monotonic() + 200, Path("stalled")
    while not (marker.exists() and marker.read_text()):
        if process.poll() is not None or time.monotonic() > deadline:
            pytest.fail(f"It never stalled: {finish(process, 1)}")
        time.sleep(0.02)
    stalled = int(marker.read_text())
    marker.unlink()
    return stalled


def only_error(result):
    """The one message. The launcher may add its own account of an abort."""
    lines = [line for line in result.stderr.splitlines() if line.startswith("error")]
    assert len(lines) == 1, result.stderr
    assert "Traceback" not in result.stderr and "PETSC ERROR" not in result.stderr
    return lines[0]


@pytest.mark.parametrize(
    ("fault", "status", "words"),
    [
        ("full disk", 2, "solution-0_1.vtu: File too large"),
        ("out of memory", 2, "error on rank 1: Out of memory"),
        ("factorization", 1, "factorization or solve of a patch failed"),
    ],
)
@pytest.mark.slow
def test_fault_on_one_rank_ends_all_and_spares_earlier_results(fault, status, words):
    solve()
    before = snapshot()
    line = solving("method.corrector_solver=petsc")
    assert words in only_error(python(FAULTY, fault, *line, ranks=2, status=status))
    assert snapshot() == before


def test_internal_error_is_one_line():
    assert "unexpected KeyError" in message(python(FAULTY, "bug", *solving(), status=3))
    assert not Path("out").exists()


def test_file_missing_on_one_rank():
    Path("node").mkdir()
    Path("node/case.toml").write_text(CASE)
    Path("k.txt").write_text("1 2\n3 4\n")
    line = [PROGRAM, *solving("fields.k={file='k.txt'}")]
    second = [":", "-n", 1, "-wdir", Path("node").resolve(), *line]
    result = run(BIN / "mpirun", "-n", 1, *line, *second, status=2)
    assert "fields.k: k.txt: no such file" in message(result)


@pytest.mark.parametrize(
    ("number", "ranks", "place"),
    [(signal.SIGHUP, 1, "results"), (signal.SIGINT, 2, "basis"), (signal.SIGTERM, 2, "results")],
)
@pytest.mark.slow
def test_signal_ends_cleanly(number, ranks, place):
    if signal.getsignal(number) == signal.SIG_IGN and number == signal.SIGHUP:
        pytest.skip("under nohup, SIGHUP is meant to be ignored")
    if OPEN_MPI and ranks > 1:
        pytest.skip("once signalled, Open MPI's mpirun drops the output and soon kills the ranks")
    solve()
    before, basis = snapshot(), ["--basis", "new.basis"] * (place == "basis")
    process = start(sys.executable, FAULTY, f"stall in {place}", *solving(*basis), ranks=ranks)
    wait_until_stalled(process)
    process.send_signal(number)
    result = finish(process, 60)
    assert only_error(result) == f"error: interrupted by {number.name}."
    assert result.returncode == 128 + number
    assert snapshot() == before


@pytest.mark.slow
def test_other_ranks_do_not_end_the_job_before_rank_0_has_spoken():
    """Rank 0 gets its signal only after rank 1 has begun to handle its own."""
    process = start(sys.executable, FAULTY, "late first rank", *solving(), ranks=2)
    os.kill(wait_until_stalled(process), signal.SIGTERM)
    wait_until_stalled(process)
    os.kill(int(Path("first").read_text()), signal.SIGTERM)
    result = finish(process, 60)
    assert only_error(result) == "error: interrupted by SIGTERM."
    assert result.returncode == 143 and not Path("out").exists()


@pytest.mark.slow
def test_signal_to_a_later_rank_alone_ends_the_job():
    process = start(sys.executable, FAULTY, "impatient", *solving(), ranks=2)
    os.kill(wait_until_stalled(process), signal.SIGTERM)
    result = finish(process, 60)
    assert only_error(result) == "error on rank 1: interrupted by SIGTERM."
    assert result.returncode == 143 and not Path("out").exists()


@pytest.mark.slow
def test_killed_run_leaves_earlier_results_and_bases_whole():
    solve("--basis", "b")
    before = snapshot()
    line = solving("--basis", "b", "fields.f=2")
    process = start(sys.executable, FAULTY, "stall in results", *line, ranks=2)
    os.kill(wait_until_stalled(process), signal.SIGKILL)
    assert finish(process, 60).returncode != 0
    assert before.items() <= snapshot().items()
    assert len(list(Path("out").rglob("summary.json"))) == 1
    # Open MPI sends the other rank SIGTERM first, so that rank may have time to clean up.
    assert len(list(Path("out").glob("data-*/UNFINISHED"))) in ((0, 1) if OPEN_MPI else (1,))
    command(*line)
    assert len(list(Path("out").glob("data-*"))) == 1


@ONE_AND_TWO_RANKS
@pytest.mark.parametrize("what", ["basis", "fields"])
@pytest.mark.slow
def test_the_next_run_removes_what_a_killed_one_has_left(what, ranks):
    line = solving("--basis", "out/b")
    if what == "fields":
        line = ["effective", "case.toml", "-o", "out", "--fields", "--set", "equation.source="]
    process = start(sys.executable, FAULTY, f"stall in {what}", *line, ranks=ranks)
    os.kill(wait_until_stalled(process), signal.SIGKILL)
    assert finish(process, 60).returncode != 0
    assert OPEN_MPI or list(Path("out").rglob(".*"))
    command(*line)
    assert not list(Path("out").rglob(".*"))


def test_effective_leaves_no_fields_or_picture_of_an_earlier_run():
    line = ["effective", "case.toml", "-o", "out", "--set", "equation.source="]
    command(*line, "--fields", "--plot")
    command(*line, "--set", "parameters.a=2")
    assert [path.name for path in Path("out").iterdir()] == ["effective.json"]


def test_signal_while_compiling_does_not_block_the_next_run(tmp_path):
    variables = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    process = start(sys.executable, FAULTY, "stall in compiler", *solving(), env=variables)
    wait_until_stalled(process)
    assert len(list(Path("cache").rglob("*.c"))) == 1
    process.terminate()
    assert "interrupted by SIGTERM" in message(finish(process, 60))
    assert list(Path("cache").rglob("*.c")) == []


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("module", ["mpi4py", "pydantic"])
def test_signal_during_start_up(number, module):
    # Pydantic is imported after PETSc, which would like to handle signals itself.
    Path(f"{module}.py").write_text(
        "import os, pathlib, sys, time\n"
        f"assert ('petsc4py.PETSc' in sys.modules) == {module == 'pydantic'}\n"
        "pathlib.Path('stalled').write_text(str(os.getpid()))\n"
        "time.sleep(600)\n"
    )
    process = start(PROGRAM, *solving(), env=os.environ | {"PYTHONPATH": "."})
    os.kill(wait_until_stalled(process), number)
    result = finish(process, 60)
    assert message(result) == f"error: interrupted by {number.name}."
    assert result.returncode == 128 + number


@pytest.mark.parametrize(
    ("module", "content", "words"),
    [
        ("dolfinx", "__version__ = '0.9.0'", "This is DOLFINx 0.9.0"),
        ("mpi4py", "raise ModuleNotFoundError('no mpi4py')", "cannot be imported (no mpi4py)"),
    ],
)
def test_wrong_stack_is_one_line(module, content, words):
    Path(f"{module}.py").write_text(content)
    text = message(cli("info", ranks=2, status=2, env=os.environ | {"PYTHONPATH": "."}))
    assert words in text and "pip install" in text


def test_launcher_of_another_mpi(monkeypatch):
    monkeypatch.setenv("OMPI_COMM_WORLD_SIZE", "4")
    assert "does not match the MPI library" in message(command(*solving(), status=2))
    assert "problem: Open MPI's mpirun started 4" in command("info").stdout
    assert not Path("out").exists()


@pytest.mark.long
def test_limits_under_a_memory_cap():
    Path("huge.txt.gz").write_bytes(gzip.compress(b"1 " * 2**23) * 65)
    limits = {
        "mesh={cells=[1000, 1000], refinement=1000}": "overflow 32-bit indices",
        f"mesh.cells=[{10**15}, 2]": "overflow 32-bit indices",
        "mesh={cells=[256, 256], refinement=64}": "GiB of memory per rank, and 3.0 GiB are",
        "mesh={cells=[64, 64, 64], refinement=5}": "GiB of memory per rank",
        "mesh={cells=[4000, 4000], refinement=1}": "The coarse matrix would have about",
        "fields.k={random='uniform', low=1, high=2, cells=[99999, 99999]}": "fields.k",
        "fields.k={file='huge.txt.gz'}": "unpacks to more than the limit of 1 GiB",
    }

    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (3 * 2**30, 3 * 2**30))

    results = on_ranks(2, list(map(solving, limits)), preexec_fn=cap)
    for result, words in zip(results, limits.values(), strict=True):
        assert result.returncode == 2 and words in message(result)
    assert not Path("out").exists()
