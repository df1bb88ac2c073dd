"""What appears on a terminal and in a log, and the commands `example` and `info`."""

import os
import pty
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

import numba
import pytest
from commands import command, message, snapshot, solving, summary
from launch import BIN, cli, finish, start

from lod_fenicsx.case.inputs import read_inputs
from lod_fenicsx.case.run import Run
from lod_fenicsx.cli import console
from lod_fenicsx.cli.console import Console
from lod_fenicsx.writers import graphs


@pytest.mark.parametrize("launcher", [[], [BIN / "mpirun", "-n", "2"]], ids=["alone", "mpirun"])
@pytest.mark.slow
def test_bars_on_a_terminal(launcher):
    (screen, terminal), chunks = pty.openpty(), []

    def read():
        with suppress(OSError):
            while chunk := os.read(screen, 4096):
                chunks.append(chunk)

    process = subprocess.Popen(
        [*launcher, BIN / "lod-fenicsx", *solving("series.boundary.all=[1, 2]")],
        stdin=subprocess.DEVNULL,
        stdout=terminal,
        stderr=terminal,
        env=os.environ | {"TERM": "xterm", "PYTHONUTF8": "1"},
        start_new_session=True,
    )
    os.close(terminal)
    reader = threading.Thread(target=read, daemon=True)
    reader.start()
    assert finish(process).returncode == 0
    reader.join(60)
    os.close(screen)
    text = b"".join(chunks).decode()
    assert "Solves" in text and "━" in text and "100%" in text
    assert text.rfind("\x1b[?25h") > text.rfind("\x1b[?25l"), "The cursor stays hidden."
    assert text.count("Results are in out") == 1


@pytest.mark.parametrize("on_screen", [False, True])
@pytest.mark.parametrize("wrapper", [[], ["sh", "-c", '"$@"; true', "sh"]], ids=["bare", "script"])
def test_the_terminal_that_open_mpi_gives_a_rank_is_no_screen(wrapper, on_screen):
    """Like that launcher, pty.spawn gives its child a terminal, and passes the output on."""
    ask = "from lod_fenicsx.cli.console import _is_terminal as f; open('said', 'w').write(str(f()))"
    rank = ["env", "OMPI_COMM_WORLD_RANK=0", "TERM=xterm", *wrapper, sys.executable, "-c", ask]
    screen, terminal = pty.openpty()
    subprocess.run(
        [sys.executable, "-c", f"import pty; pty.spawn({rank})"],
        stdin=subprocess.DEVNULL,
        stdout=terminal if on_screen else subprocess.PIPE,
        timeout=200,
    )
    os.close(terminal)
    os.close(screen)
    assert Path("said").read_text() == str(on_screen)


def test_plain_lines_in_a_log(monkeypatch):
    monkeypatch.setattr(console, "_LOG_SECONDS", -1)
    log = command(*solving()).stdout
    assert "  Patches: 100%\n" in log and "  Newton 1: residual" in log
    assert "\x1b" not in log and "\r" not in log


@pytest.mark.long
def test_petsc_monitors_and_log_stages():
    result = cli("solve", "--", "-snes_monitor", "-log_view", ranks=2)
    assert result.stderr == ""
    assert result.stdout.count("SNES Function norm") == 2
    for name in "LOD mesh", "LOD basis", "LOD solve", "LODPatches", "LODResidual":
        assert name in result.stdout
    assert summary("results/case")["ranks"] == 2


def test_closed_pipe_does_not_lose_the_results():
    process = start(BIN / "lod-fenicsx", *solving())
    process.stdout.close()
    result = finish(process)
    assert (result.returncode, result.stderr, summary()["converged"]) == (0, "", True)


def test_compiling_is_announced_once(monkeypatch):
    command(*solving())
    assert "Compiling" not in command(*solving()).stdout
    solve = Run.solve

    def after_compiling(run):
        assert numba.njit(lambda: 1)() + numba.njit(lambda: 2)() == 3
        solve(run)

    monkeypatch.setattr(Run, "solve", after_compiling)
    assert command(*solving()).stdout.count("Compiling kernels") == 1


def test_help_speaks_once():
    result = cli("solve", "--help", ranks=2)
    assert result.stdout.count("usage:") == 1 and "PETSc Version" not in result.stdout


def test_info():
    lines = [line.split() for line in command("info").stdout.splitlines()]
    assert ["MPI", "ranks", "1"] in lines
    assert any(line[:1] == ["dolfinx"] and line[1].startswith("0.11") for line in lines)
    assert any(line[:2] == ["BLAS", "threads"] for line in lines)


def test_every_listed_example_is_written_with_its_data():
    names = [line.split()[0] for line in command("example").stdout.strip().splitlines()[2:]]
    assert {"periodic", "random", "richards"} <= set(names)
    for name in names:
        commands = {"composite": "effective", "drawdown": "ensemble", "pumping": "fit"}
        advice = f"{commands.get(name, 'solve')} new/{name}/{name}.toml"
        assert advice in command("example", name, "-o", f"new/{name}").stdout
        inputs = read_inputs(MPI.COMM_SELF, Path("new", name, f"{name}.toml"))
        assert inputs.table.refinement > 1


@pytest.mark.parametrize("name", ["random.toml", "random64.txt"])
def test_example_never_replaces_a_changed_file(name):
    command("example", "random")
    command("example", "random")
    Path(name).write_text("# mine\n")
    before = snapshot()
    assert f"{name} exists and differs" in message(command("example", "random", status=2))
    assert snapshot() == before


def test_users_names_stay_text(capsys, monkeypatch):
    names = ["a\nb", "\x1b[31mred", "_hidden", "$1"]
    console = Console(MPI.COMM_SELF)
    console.table([names, [1, 2, 3, 4]])
    console.note(names[1])
    console.warn(names[0])
    printed = "".join(capsys.readouterr())
    assert "\x1b" not in printed and "a\nb" not in printed and printed.count("a\\nb") == 2
    monkeypatch.setattr(graphs, "_png", lambda axes: axes)
    axes = graphs.history_picture([{"time": 0} | {f"probe {name}": 1 for name in names}])
    shown = [text.get_text().lstrip("\u200b") for text in axes.get_legend().get_texts()]
    assert shown == ["a\\nb", "\\x1b[31mred", "_hidden", "\\$1"]


def test_a_wide_table_is_whole_on_a_dumb_terminal(capsys, monkeypatch):
    for key, value in {"TERM": "dumb", "FORCE_COLOR": "1", "COLUMNS": "140"}.items():
        monkeypatch.setenv(key, value)
    header = [f"outflow of boundary {k}" for k in range(6)]
    Console(MPI.COMM_SELF).table([header, list(range(6))])
    assert "  ".join(header) in capsys.readouterr().out
