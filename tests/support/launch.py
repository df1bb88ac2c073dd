"""Runs programs as users do, on any number of ranks, and never waits for ever."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
SUPPORT = Path(__file__).parent
BIN = Path(sys.executable).parent
DATA = ROOT.parent / "shared" / "data"

needs_data = pytest.mark.skipif(
    not DATA.is_dir(), reason="needs other people's files in ../shared/data"
)


def start(*command, ranks=1, **options):
    """Start a command in a process group of its own."""
    launcher = [BIN / "mpirun", "-n", ranks] if ranks > 1 else []
    return subprocess.Popen(
        [str(word) for word in (*launcher, *command)],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        **options,
    )


def descendants(pid):
    """A process and all that it has started, the youngest first."""
    children = " ".join(path.read_text() for path in Path(f"/proc/{pid}/task").glob("*/children"))
    return [*(found for child in children.split() for found in descendants(int(child))), pid]


def finish(process, timeout=200):
    """Wait for a started command. A hang fails the test."""
    try:
        out, err = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGKILL)
        out, err = process.communicate()
        pytest.fail(f"{process.args} hung for {timeout} s\n{out}\n{err}")
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def run(*command, ranks=1, timeout=200, status=0, **options):
    """Run a command, and check its exit status."""
    result = finish(start(*command, ranks=ranks, **options), timeout)
    assert result.returncode == status, f"{result.stdout}\n{result.stderr}"
    return result


def python(*arguments, **options):
    return run(sys.executable, *arguments, **options)


def cli(*arguments, **options):
    return run(BIN / "lod-fenicsx", *arguments, **options)


def require(*programs):
    """Skip a test that makes namespaces, unless this is root and the programs are installed."""
    if missing := [program for program in programs if not shutil.which(program)]:
        pytest.skip(f"needs {', '.join(missing)} on the PATH")
    if os.geteuid() != 0:
        pytest.skip("needs root")
