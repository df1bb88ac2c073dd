"""`lod-fenicsx ensemble`: its statistics, its groups of ranks, failed samples and `--resume`."""

import json
import os
import signal
import struct
import subprocess
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from commands import command, grids, message, on_ranks, snapshot, table
from ensembles import (
    FIELD,
    FINE,
    IN_TIME,
    NO_MESH_ERROR,
    SQUARE,
    WELL,
    ensemble,
    flat,
    report,
    sampling,
)
from launch import BIN, ROOT, descendants, finish, run, start

from lod_fenicsx.case.groups import Group
from lod_fenicsx.case.samples import Sampler
from lod_fenicsx.runtime.parallel import wait_until

STEADY = *SQUARE, WELL, "output.fields={square='u**2'}", NO_MESH_ERROR
# The conductivity is negative in samples 0, 3 and 5.
FAILING = FINE, "parameters.a={random='normal', mean=1, sigma=1.5, seed=5}", "fields.k=a"


def fields(out):
    """The fields of each step, in an order that does not depend on the ranks."""
    found = []
    for grid in grids(out, "ensemble"):
        nodes = np.unique(grid.points.round(9), axis=0, return_index=True)[1]
        cells = np.lexsort(grid.cell_centers().points.round(9).T)
        found += [values[nodes] for values in grid.point_data.values()]
        found += [values[cells] for values in grid.cell_data.values()]
    return np.concatenate(found, axis=None)


def assert_same(out, other, accuracy):
    ours, theirs = (
        flat({key: one.get(key, []) for key in ("samples", "statistics", "history")})
        for one in (report(out), report(other))
    )
    assert report(out)["failed"] == report(other)["failed"]
    assert ours == pytest.approx(theirs, rel=accuracy, abs=accuracy)
    np.testing.assert_allclose(fields(out), fields(other), accuracy, accuracy)
    (data,) = Path(out).glob("data-*")
    others = {path.name for path in data.iterdir() if "ensemble" not in path.name}
    assert others == {"manifest.json", "samples-0.lod"}


def samples_in(path):
    """The numbers of the samples in a file, read as docs/file-formats.md describes it."""
    content = path.read_bytes()
    magic, version, length, _ = struct.unpack_from("<8sIII", content)
    assert (magic, version) == (b"LODTALLY", 1)
    return [one["sample"] for one in json.loads(content[20 : 20 + length])["samples"]]


@pytest.fixture
def solved(monkeypatch):
    """The numbers of the samples that this process solves."""
    numbers, solve = [], Sampler.solve

    def counted(self, sample, with_mesh_error):
        numbers.append(sample)
        return solve(self, sample, with_mesh_error)

    monkeypatch.setattr(Sampler, "solve", counted)
    return numbers


@pytest.mark.slow
def test_the_statistics_of_a_known_solution():
    """u = 1e6 + a (1 - x), whose spread would drown in a sum of squares."""
    level = "boundary=[{on='xmin', value='1e6 + a'}, {on='xmax', value=1e6}]"
    a = "parameters.a={random='normal', mean=2, sigma=1e-3}"
    printed = command(*sampling(50, FINE, a, level, "fields={k=3, f=0}", WELL, "--plot")).stdout
    drawn = np.array([float(row["parameters.a"]) for row in table("out/samples.csv")])
    found, std = report(), drawn.std(ddof=1)
    assert (found["format"], found["samples"], found["failed"]) == (1, 50, [])
    levels = [0.05, 0.25, 0.5, 0.75, 0.95]
    quantiles = dict(zip(map(str, levels), np.quantile(3 * drawn, levels), strict=True))
    expected = {"samples": 50, "mean": 3 * drawn.mean(), "std": 3 * std, "quantiles": quantiles}
    expected["standard_error"] = 3 * std / 50**0.5
    assert flat(found["statistics"]["boundary_flux.xmax"]) == pytest.approx(flat(expected), 1e-5)
    (grid,) = grids("out", "ensemble")
    np.testing.assert_allclose(grid["mean"] - 1e6, drawn.mean() * (1 - grid.points[:, 0]), 0, 1e-8)
    np.testing.assert_allclose(grid["std"], std * (1 - grid.points[:, 0]), 0, 1e-8)
    assert "probes.well" in printed and "The mesh's error is that of sample 0" in printed
    assert {path.name for path in Path("out").glob("*.png")} == {"ensemble.png", "histograms.png"}


@pytest.mark.slow
def test_the_mean_outflow_of_a_lognormal_square_is_its_geometric_mean():
    """By Keller's duality, the logarithm of the outflow has the mean log(median) exactly."""
    field = "fields.k={random='lognormal', median=3, correlation_length=0.02, cells=[64, 64]}"
    mesh = "mesh={cells=[8, 8], refinement=16, cell_type='quadrilateral'}"
    found = ensemble(200, *SQUARE, field, mesh, "fields.f=0")
    outflow = found["statistics"]["boundary_flux.xmax"]
    change, error = found["mesh_error"]["boundary_flux"]["xmax"], outflow["standard_error"]
    assert -0.05 < change < 0 < error < 0.02
    assert abs(outflow["mean"] + change - 3) < 2 * error


@pytest.mark.slow
@pytest.mark.ranks
@pytest.mark.parametrize("ranks", [2, 3])
def test_any_ranks_and_groups_give_the_same_statistics(ranks):
    cases = {"steady": (7, *STEADY), "time": (2, *STEADY, *IN_TIME), "failing": (7, *FAILING)}
    cases["krylov"] = 3, *STEADY, "mesh.refinement=32", "equation.conductivity=k * (1 + u**2)"
    cases["one cell"] = 2, *STEADY, "mesh={cells=[1, 1], refinement=16, cell_type='quadrilateral'}"
    lines = [
        sampling(*case, "--ranks-per-sample", size, out=f"{name}-{size}")
        for name, case in cases.items()
        for size in (1, ranks)
    ]
    # Begun on one rank, and taken on by groups of another size.
    ensemble(3, *STEADY, out="steady-resumed")
    lines += [sampling(5, *STEADY, "--resume", "--ranks-per-sample", ranks, out="steady-resumed")]
    lines += [sampling(7, *STEADY, "--resume", out="steady-resumed")]
    lines += [sampling(7, *STEADY, "--ranks-per-sample", 5 - ranks, out="refused")]
    for name, case in cases.items():
        ensemble(*case, out=name, status=int(name == "failing"))
    results = on_ranks(ranks, lines, env=os.environ | {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"})
    assert [result.returncode for result in results] == [0] * 4 + [1, 1] + [0] * 6 + [2]
    assert "does not divide the number of ranks" in message(results[-1])
    for name in cases:
        assert table(f"{name}-1/samples.csv") == table(f"{name}/samples.csv")
        assert_same(f"{name}-1", name, 1e-13)
        assert_same(f"{name}-{ranks}", name, 1e-9)
    assert_same("steady-resumed", "steady", 1e-9)


@pytest.mark.slow
@pytest.mark.ranks
@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_resume_after_a_kill(number, solved):
    process = start(BIN / "lod-fenicsx", *sampling(10**5, *STEADY), ranks=2)
    has_saved = wait_until(lambda: len(list(Path("out").glob("data-*/samples-*.lod"))) == 2, 100)
    for pid in descendants(process.pid) if number == signal.SIGKILL else [process.pid]:
        os.kill(pid, number)
    finish(process)
    assert has_saved and not Path("out/ensemble.json").exists()
    saved = [n for path in Path("out").glob("data-*/samples-*.lod") for n in samples_in(path)]
    ensemble(count := max(saved) + 9, *STEADY, "--resume")
    assert sorted(saved + solved) == list(range(count))
    ensemble(count, *STEADY, out="whole")
    assert table("out/samples.csv") == table("whole/samples.csv")
    assert_same("out", "whole", 1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("more", [(), IN_TIME], ids=["steady", "time"])
def test_resume_goes_on_to_more_samples(more, solved):
    ensemble(2, *STEADY, *more, "--resume")
    ensemble(4, *STEADY, *more, "--resume")
    ensemble(4, *STEADY, *more, "--resume", "--plot")
    assert solved == [0, 1, 2, 3] and Path("out/history.png").exists() == bool(more)
    ensemble(4, *STEADY, *more, out="whole")
    assert_same("out", "whole", 1e-13)
    assert ensemble(4, *STEADY, *more, "--resume", "output.mesh_error=quick")["mesh_error"][
        "energy"
    ]
    assert_same("out", "whole", 1e-13)


@pytest.mark.slow
def test_resume_refuses_what_it_cannot_go_on_with_and_changes_nothing():
    def refusal(count, *settings):
        before = snapshot()
        text = message(command(*sampling(count, *STEADY, *settings, "--resume"), status=2))
        assert snapshot() == before
        return text

    ensemble(4, *STEADY)
    assert "Give --samples 4 or more" in refusal(3)
    assert "fields.k.sigma differs" in refusal(9, "fields.k.sigma=2")
    assert "method.tolerance differs" in refusal(9, "method.tolerance=1e-5")
    (path,) = Path("out").glob("data-*/samples-0.lod")
    whole = path.read_bytes()
    for content, words in [
        (whole[:-9] + b"x" + whole[-8:], "checksum of cell"),
        (whole[:100], "checksum of its header"),
        (whole[:8] + struct.pack("<I", 2) + whole[12:], "needs a newer lod-fenicsx"),
    ]:
        path.write_bytes(content)
        assert words in (text := refusal(9)) and str(path) in text


@pytest.mark.slow
def test_a_failed_sample_is_listed_and_left_out():
    result = command(*sampling(7, *FAILING), status=1)
    found, rows = report(), table("out/samples.csv")
    drawn = np.array([float(row["parameters.a"]) for row in rows])
    negative = np.flatnonzero(drawn < 0).tolist()
    assert negative[0] == 0 and [one["sample"] for one in found["failed"]] == negative
    assert f"{len(negative)} of 7 samples failed" in message(result)
    assert "Sample 0 failed: equation.conductivity" in result.stdout
    for one in found["failed"]:
        assert rows[one["sample"]]["failure"] == one["cause"] and not rows[one["sample"]]["max"]
    # The solution is inversely proportional to a.
    first = found["mesh_error"]["sample"]
    peak = float(rows[first]["max"]) * drawn[first] * np.mean(1 / drawn[drawn > 0])
    assert found["statistics"]["max"]["samples"] == 7 - len(negative)
    assert found["statistics"]["max"]["mean"] == pytest.approx(peak)
    assert grids("out", "ensemble")[0]["mean"].max() == pytest.approx(peak)


@pytest.mark.slow
def test_a_law_refuses_a_drawn_parameter_as_it_refuses_a_number():
    a = "parameters.a={random='normal', mean=1, sigma=1.5, seed=5}"
    law = "equation.conductivity=gardner_conductivity(u - 1, a)"
    found = ensemble(2, FINE, a, law, NO_MESH_ERROR, status=1)
    assert "alpha must be greater than 0" in found["failed"][0]["cause"]


@pytest.mark.slow
def test_earlier_results_stay_if_all_samples_fail():
    ensemble(2, *STEADY)
    before = snapshot()
    result = command(*sampling(2, *STEADY, "equation.conductivity=k - 2"), status=1)
    assert "All samples failed" in message(result) and snapshot() == before


@pytest.mark.slow
def test_warnings_of_samples_and_missing_values_are_told():
    pores = "fields.k={random='uniform', low=0, high=1, cells=[4, 4]}", "fields.c=k > 0.5"
    result = command(*sampling(12, *STEADY, *pores, "fields.f=0", "equation.conductivity=c"))
    rows = table("out/samples.csv")
    lacking = sum(row["probes.well"] == "nan" for row in rows)
    blocked = [row["sample"] for row in rows if "does not percolate" in row["warnings"]]
    assert report()["statistics"]["probes.well"]["samples"] == 12 - lacking
    assert f"probes.well has no value in {lacking} samples" in result.stderr
    assert f"Sample {blocked[0]} and {len(blocked) - 1} more: The sample does not" in result.stderr


@pytest.mark.slow
def test_fields_that_share_their_seeds_get_a_warning():
    other = "fields.f={random='uniform', low=0, high=1, cells=[4, 4], seed=7}"
    assert not ensemble(2, *STEADY, other)["warnings"]
    assert "not independent" in ensemble(3, *STEADY, other)["warnings"][0]


RANDOM_A = "parameters.a={random='uniform', low=1, high=2}"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ((), "Nothing in the case is random"),
        ((RANDOM_A, "fields.k=1"), "No formula uses parameters.a"),
        ((RANDOM_A, "fields.k=1", "fields.g=a"), "No formula uses parameters.a"),
        ((FIELD, "equation.conductivity=1"), "No formula uses fields.k"),
        ((RANDOM_A, "series.parameters.a=[1, 2]"), "a cannot both take other values"),
        ((RANDOM_A, "boundary=[{on='x < a / 4', value=0}]"), "cannot use a"),
        ((FIELD, "output.indicator=true"), "output.indicator describes the basis"),
        ((FIELD, "output.basis_functions=[[0.5, 0.5]]"), "output.basis_functions describes"),
        ((FIELD, "output.probes={far=[2, 2]}"), "output.probes.far"),
        ((FIELD, "output.integrals={mass='rho * u'}"), "output.integrals.mass"),
        ((FIELD, "--ranks-per-sample", "2"), "--ranks-per-sample 2 does not divide"),
        ((FIELD, "--ranks-per-sample", "0"), "--ranks-per-sample 0 does not divide"),
        ((FIELD, "--reference"), "--reference"),
        ((FIELD, *IN_TIME, FINE, "time.outputs=100000", "mesh.refinement=128"), "fields_every"),
        (("parameters.a={random='gamma'}",), "parameters.a.random"),
        (("parameters.a={low=1, high=2}",), "parameters.a.random is missing"),
        (("parameters.a={random='normal', mean=1}",), "has the keys mean and sigma"),
        (("parameters.a={random='lognormal', mean=1, sigma=1}",), "keys median and sigma"),
        (("parameters.a={random='normal', mean=1, sigm=1}",), "Did you mean sigma"),
        (("parameters.a={random='normal', mean=1, sigma=-1}",), "parameters.a.sigma"),
        (("parameters.a={random='uniform', low=2, high=1}",), "low <= high"),
    ],
)
def test_bad_input_is_named_before_any_solve(settings, words, solved):
    assert words in message(command(*sampling(3, *settings), status=2))
    assert not solved and not Path("out").exists()


@pytest.mark.parametrize("count", [-1, 1, 10**9])
def test_the_number_of_samples_is_checked(count):
    assert "--samples must be from 2" in message(command(*sampling(count, FIELD), status=2))


@pytest.mark.parametrize("total", [2, 3, 12])
def test_groups_of_any_speed_take_each_sample_once(total, tmp_path):
    samples, generator = list(range(3, 90, 2)), np.random.default_rng(total)
    shares = {
        k: Group(MPI.COMM_SELF, k, total).share(samples, tmp_path / "c") for k in range(total)
    }
    taken = {k: [] for k in shares}
    while shares:
        # A group with a higher number is faster.
        k = max(generator.choice(list(shares), 3))
        if (sample := next(shares[k], None)) is None:
            del shares[k]
        else:
            taken[k].append(sample)
    assert sorted(sample for own in taken.values() for sample in own) == samples
    assert len(taken[total - 1]) > len(samples) / total + 1


@pytest.mark.long
@pytest.mark.parametrize(
    "more",
    [
        (),
        (*IN_TIME, "time.step=0.05"),
        ("equation.reaction=90 * grad_u[0]",),
        ("fields.c=k > 0.3", "equation.conductivity=c"),
    ],
    ids=["steady", "time", "lumped", "pores"],
)
def test_memory_does_not_grow_with_the_samples(more):
    peaks = []
    for count in (2, 20, 120):
        words = sampling(count, *STEADY, "mesh.refinement=32", "output.integrals.m=u", *more)
        run(BIN / "lod-fenicsx", *words)
        peaks.append(report()["memory"]["peak"])
    assert peaks[2] < 1.05 * peaks[1]


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("case.toml --plot", "solve case.toml -o results/7 --plot"),
        ("ensemble case.toml --samples 9", "ensemble case.toml -o results/7 --samples 9"),
    ],
)
def test_the_slurm_script_runs_the_named_command(words, expected, tmp_path):
    (srun := tmp_path / "srun").write_text('#!/bin/sh\necho "$@"\n')
    srun.chmod(0o755)
    environment = {
        "PATH": f"{tmp_path}:{os.defpath}",
        "SLURM_JOB_ID": "7",
        "SLURM_MPI_TYPE": "pmi2",
    }
    script = ["bash", ROOT / "docker" / "slurm.sbatch", *words.split()]
    printed = subprocess.run(script, env=environment, check=True, capture_output=True, text=True)
    assert printed.stdout.splitlines()[-1] == f"--kill-on-bad-exit lod-fenicsx {expected}"
