"""Containers, compilers and caches as clusters have them."""

import os
import runpy
import shutil
import subprocess
from pathlib import Path

import pytest
from commands import command, message, solve, solving, summary
from dolfinx import jit
from launch import BIN, cli, run

from lod_fenicsx.cli.compilers import compiler_fault
from lod_fenicsx.kernels import jit as kernel_jit
from lod_fenicsx.kernels import simd

PROGRAM = BIN / "lod-fenicsx"
# Apptainer without setuid gives each rank a user namespace in the same way.
UNSHARE = "unshare", "-U", "--map-current-user"


@pytest.fixture
def namespaces():
    if not shutil.which("unshare") or subprocess.run([*UNSHARE, "true"], timeout=60).returncode:
        pytest.skip("this machine allows no user namespaces")


def use_cache(monkeypatch, folder):
    monkeypatch.setitem(jit.DOLFINX_DEFAULT_JIT_OPTIONS, "cache_dir", (Path(folder).absolute(), ""))


@pytest.mark.ranks
@pytest.mark.slow
def test_ranks_in_their_own_user_namespaces(namespaces):
    size = "mesh={cells=[16, 16], refinement=8}"
    run(*UNSHARE, PROGRAM, *solving(size), ranks=2, timeout=120)
    found = summary()
    assert found["ranks"] == 2
    assert found["solution"]["max"] == pytest.approx(solve(size)["solution"]["max"], rel=1e-10)


@pytest.mark.ranks
@pytest.mark.slow
def test_info_passes_messages_between_namespaces(namespaces):
    said = run(*UNSHARE, PROGRAM, "info", ranks=2, timeout=120).stdout
    assert "8 MiB pass between ranks" in said and "form cache" not in said.split("ranks.")[1]


@pytest.mark.long
def test_info_finds_that_long_messages_fail(namespaces):
    variables = os.environ | {"MPIR_CVAR_CH4_CMA_ENABLE": "1"}
    result = run(*UNSHARE, PROGRAM, "info", ranks=2, status=2, timeout=150, env=variables)
    assert "could not pass" in result.stderr and "MPIR_CVAR_CH4_CMA_ENABLE=0" in result.stderr


def test_an_interactive_slurm_shell_is_no_launcher(monkeypatch):
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "4")
    monkeypatch.setenv("SLURM_PTY_PORT", "40405")
    assert "periodic" in command("example").stdout


@pytest.mark.parametrize(
    ("compiler", "cache", "words"),
    [
        ("no-such-cc", "cache", "The C compiler 'no-such-cc' is missing"),
        ("false", "cache", "The C compiler 'false' cannot compile a form"),
        (None, "case.toml/cache", "case.toml/cache cannot be used (Not a directory). Set XDG"),
    ],
    ids=["no compiler", "broken compiler", "no cache"],
)
def test_no_form_can_be_compiled(monkeypatch, compiler, cache, words):
    use_cache(monkeypatch, cache)
    if compiler:
        monkeypatch.setenv("CC", compiler)
    assert words in message(command(*solving(), status=2))
    assert words in command("info").stdout
    assert not Path("out").exists() and not list(Path().glob("cache/tmp*"))


@pytest.mark.parametrize("damage", ["purged", "cut short"])
def test_damaged_form_cache(monkeypatch, damage):
    """The first attempt only leaves the name of the first form."""
    use_cache(monkeypatch, "cache")
    with monkeypatch.context() as broken:
        broken.setenv("CC", "false")
        command(*solving(), status=2)
    (failed,) = Path("cache").glob("*.c.failed")
    source = failed.rename(failed.with_suffix(""))
    source.with_suffix(".c.cached").touch()
    if damage == "cut short":
        source.with_suffix(".so").write_text("ELF")
    assert f"remove {Path('cache').absolute()}" in message(command(*solving(), status=2))


@pytest.mark.ranks
def test_missing_compiler_on_two_ranks():
    variables = os.environ | {"CC": "no-such-cc", "XDG_CACHE_HOME": str(Path("cache").absolute())}
    result = cli(*solving(), ranks=2, status=2, timeout=120, env=variables)
    assert "'no-such-cc' is missing" in message(result)


@pytest.mark.long
def test_info_finds_a_cache_that_is_not_shared():
    first, second = (["-n", 1, "env", f"XDG_CACHE_HOME={name}", PROGRAM, "info"] for name in "ab")
    said = run(BIN / "mpirun", *first, ":", *second, timeout=120).stdout
    assert "problem: Not all ranks share the form cache" in said


def cached_width(monkeypatch, lanes):
    """A kernel as a new process on a node of this SIMD width would define it."""
    monkeypatch.setattr(simd, "LANES", lanes)
    if not (source := Path("width.py").absolute()).exists():
        source.write_text("def width():\n    return LANES\n")
    names = {"LANES": lanes, "__name__": __name__}
    exec(compile(source.read_text(), str(source), "exec"), names)
    return runpy.run_path(kernel_jit.__file__)["kernel"](names["width"])


def test_nodes_of_different_simd_width_do_not_share_kernels(monkeypatch):
    """Numba takes these nodes for equal, as it takes all under NUMBA_CPU_NAME=generic."""
    kernels = [cached_width(monkeypatch, lanes) for lanes in (8, 4, 8)]
    assert [kernel() for kernel in kernels] == [8, 4, 8]
    assert [len(kernel.stats.cache_hits) for kernel in kernels] == [0, 0, 1]


def test_damaged_kernel_cache(monkeypatch):
    kernel = cached_width(monkeypatch, 8)
    kernel()
    (index,) = Path(kernel.stats.cache_path).glob("width.*.nbi")
    index.write_bytes(b"")
    with pytest.raises(EOFError) as caught:
        cached_width(monkeypatch, 8)()
    assert f"Remove the .nbi and .nbc files in {index.parent}" in compiler_fault(caught.value)
