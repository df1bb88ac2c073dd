"""Which run `--resume` goes on from, what it refuses, and what an output costs."""

import json
import os
import shutil
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from commands import (
    ACROSS,
    attempt,
    command,
    grids,
    message,
    on_ranks,
    snapshot,
    solving,
    summary,
    table,
)
from launch import SUPPORT, python

from lod_fenicsx.case.run import Run

RELEASED = Path(__file__).with_name("saved_by_c95bd91")
RANKS = pytest.mark.parametrize(
    "ranks", [1, pytest.param(2, marks=[pytest.mark.ranks, pytest.mark.long])]
)
FURTHER = "time.end=4", "time.outputs=4", "--resume"


def bar(out, *settings):
    """The words that fill a closed bar at the rate 1, by default with outputs at t = 1 and 2."""
    words = ["solve", str(RELEASED / "bar.toml"), "-o", str(out)]
    return words + [word for one in settings for word in ["--set"] * ("=" in one) + [one]]


def run_all(ranks, lines):
    results = on_ranks(ranks, lines, timeout=120) if ranks > 1 else [attempt(*w) for w in lines]
    return {words[3]: result for words, result in zip(lines, results, strict=True)}


def gather(out, *runs):
    """A folder in which these runs were stopped, one after the other."""
    for age, run in enumerate(reversed(runs)):
        (data,) = Path(run).glob("data-*")
        copy = Path(shutil.copytree(data, Path(out, data.name)))
        (copy / "manifest.json").rename(copy / "STOPPED")
        os.utime(copy / "state.lod", (1e9 - age, 1e9 - age))
    return out


def assert_whole(out, times):
    """The series, the table and the summary all have these outputs, with the right amounts."""
    assert [float(row["stored"]) for row in table(Path(out, "history.csv"))] == pytest.approx(times)
    assert [grid["storage"].mean() for grid in grids(out)] == pytest.approx(times)
    assert [grid.n_cells for grid in grids(out, "coarse")] == [4] * len(times)
    if Path(out, "summary.json").exists():
        assert [entry["time"] for entry in summary(out)["history"]] == times


def halved(content):
    return content[: len(content) // 2]


def flipped(content):
    middle = len(content) * 9 // 10
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


@RANKS
def test_the_furthest_whole_run_of_the_case_goes_on(ranks):
    early, tight = ("time.end=1", "time.outputs=1"), "method.tolerance=1e-5"
    runs = {
        "far": (),
        "near": early,
        "other": ("boundary.0.inflow=2",),
        "tight": (*early, tight),
        "past": ("time.end=5",),
    }
    for result in run_all(ranks, [bar(name, *given) for name, given in runs.items()]).values():
        assert result.returncode == 0, result.stderr
    choices = [
        (["far", "other"], [], "far"),
        (["far", "near"], [], "far"),
        (["near", "past"], [], "near"),
        (["near", "far"], [tight], "far"),
        (["tight", "far"], [tight], "far"),
        # The user has begun anew with a tighter tolerance, and must not get the rough run back.
        (["far", "tight"], [tight], "tight"),
    ]
    lines = [
        bar(gather(f"choice-{k}", *present), *FURTHER, *given)
        for k, (present, given, _) in enumerate(choices)
    ]
    damages = [
        (f"solution-1_{ranks - 1}.vtu", halved),
        (f"solution-0_{ranks - 1}.vtu", flipped),
        ("coarse-1_0.vtu", lambda content: bytes(len(content))),
        ("coarse-0.pvtu", lambda content: b""),
        ("solution-1.pvtu", lambda content: content.replace(b"solution-1_", b"solution-0_")),
        ("solution-0_0.vtu", None),
        ("history.jsonl", halved),
        ("history.jsonl", None),
        ("state.lod", halved),
        ("state.lod", flipped),
    ]
    (far,) = Path("far").glob("data-*")
    for k, (name, change) in enumerate(damages):
        outs = [gather(f"alone-{k}", "far")]
        # Every third damage is also tried with a shorter run beside it.
        outs += [gather(f"spare-{k}", "near", "far")] if k % 3 == 0 else []
        for out in outs:
            path = Path(out, far.name, name)
            path.write_bytes(change(path.read_bytes())) if change else path.unlink()
            lines.append(bar(out, *FURTHER))
    lines.append(bar(gather("none", "past", "other"), *FURTHER))
    before = [snapshot(f"alone-{k}") for k in range(len(damages))]

    results = run_all(ranks, lines)
    for k, (*_, chosen) in enumerate(choices):
        (data,), result = Path(chosen).glob("data-*"), results[f"choice-{k}"]
        assert f"in choice-{k}/{data.name}" in result.stdout and not result.stderr, choices[k]
        assert_whole(f"choice-{k}", [1, 2, 3, 4])
    for k, (name, _) in enumerate(damages):
        refused = results[f"alone-{k}"]
        assert refused.returncode == 2 and f"{far.name}/{name}" in message(refused)
        assert snapshot(f"alone-{k}") == before[k]
    for k, (name, _) in list(enumerate(damages))[::3]:
        warned = results[f"spare-{k}"]
        assert "Going on from t = 1 " in warned.stdout and f"{far.name}/{name}" in warned.stderr
        assert_whole(f"spare-{k}", [1, 2, 3, 4])
    assert "t = 5, which is past time.end" in message(results["none"])


@RANKS
def test_what_the_release_has_saved_goes_on(ranks):
    for out in ("whole", "cut", "beside"):
        shutil.copytree(RELEASED / "bar", out)
    assert_whole("whole", [1, 2])
    (piece,) = Path("cut").glob("data-*/solution-1_1.vtu")
    piece.write_bytes(piece.read_bytes()[:-1])
    command(*bar("near", "time.end=1", "time.outputs=1"))
    gather("beside", "near")
    shutil.copytree(RELEASED / "study", "study")
    lines = [bar(out, *FURTHER) for out in ("whole", "cut", "beside")]
    lines.append(["study", str(RELEASED / "steady.toml"), "-o", "study", "--layers", "1", "2"])

    results = run_all(ranks, lines)
    for out in ("whole", "beside"):
        assert "Going on from t = 2 " in results[out].stdout, results[out].stderr
        assert_whole(out, [1, 2, 3, 4])
    assert summary("whole")["history"][:2] == summary(RELEASED / "bar")["history"]
    assert f"{piece} is damaged" in message(results["cut"])
    # The folder now mixes files with and without checksums.
    command(*bar("whole", "time.end=5", "time.outputs=5", "--resume"))
    assert_whole("whole", [1, 2, 3, 4, 5])
    assert results["study"].stdout.count("Computing") == 1
    assert all(row in table("study/study.csv") for row in table(RELEASED / "study/study.csv"))


def test_a_study_computes_again_what_is_damaged():
    words = "study", RELEASED / "steady.toml", "-o", "study", "--layers", "1"
    command(*words)
    expected = [float(row["h1"]) for row in table("study/study.csv")]
    for path in [*Path("study").glob("*/row-*"), *Path("study").glob("*/*.npz")]:
        path.write_bytes(halved(path.read_bytes()))
    assert command(*words).stdout.count("Computing") == 4
    assert [float(row["h1"]) for row in table("study/study.csv")] == pytest.approx(expected)


@RANKS
@pytest.mark.parametrize("field", ["1 + 9 * a * x", "1 - (a > 2) * (x > 0.7)"])
def test_a_series_that_changes_its_coefficient_loads_the_basis_that_it_saved(field, ranks):
    settings = f"fields.k={field}", "series.parameters.a=[1, 2, 3]", "method.tolerance=1e-3"
    options = "method.update_tolerance=0.1", ACROSS, "--basis", "saved.lod"
    results = run_all(ranks, [solving(*settings, *options, out=out) for out in ("first", "again")])
    assert "Loaded the basis" in results["again"].stdout, results["again"].stderr
    first, again = (summary(out)["solution"]["l2_norm"] for out in results)
    assert again == pytest.approx(first, rel=2e-3)


@pytest.mark.parametrize("stride", [7, pytest.param(1, marks=pytest.mark.long)])
def test_a_run_that_is_killed_at_any_change_of_its_folder_opens_and_goes_on(stride, monkeypatch):
    command(*bar("out"))
    moments = [snapshot("out")]

    def watched(change):
        def changed(*arguments, **options):
            result = change(*arguments, **options)
            # Taking a snapshot opens files too.
            if options.get("mode") != "rb":
                moments.extend(now for now in [snapshot("out")] if now != moments[-1])
            return result

        return changed

    with monkeypatch.context() as patch:
        for name in ("open", "replace", "rename", "unlink", "hardlink_to"):
            patch.setattr(Path, name, watched(getattr(Path, name)))
        command(*bar("out", *FURTHER))
    assert len(moments) > 60
    for moment in moments[::stride]:
        shutil.rmtree("out")
        for name, content in moment.items():
            if content is not False:
                Path(name).parent.mkdir(parents=True, exist_ok=True)
                Path(name).write_bytes(content)
        for series in Path("out").rglob("solution.pvd"):
            # What is left of the first run may be half removed, once the second is in place.
            if series.parent.name == "out" or not series.with_name("manifest.json").exists():
                amounts = [grid["storage"].mean() for grid in grids(series.parent)]
                assert amounts == pytest.approx([1, 2, 3, 4][: max(len(amounts), 2)])
        for history in Path("out").glob("*/history.jsonl"):
            with history.open("a") as file:
                file.write('{"time": 9, "half a li')
        assert "Going on" in command(*bar("out", *FURTHER)).stdout
        assert_whole("out", [1, 2, 3, 4])


def test_a_folder_without_hard_links_serves_too(monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(Path, "hardlink_to", refuse)
    command(*bar("out"))
    command(*bar("out", *FURTHER))
    (data,) = Path("out").glob("data-*")
    assert_whole(data, [1, 2, 3, 4])
    assert not list(data.glob(".*"))


def traffic_of_outputs(words):
    """The bytes that all ranks read and write from one output to the next."""
    counts, write_grids = [], Run.write_grids

    def counted(*arguments):
        counts.append(sum(map(int, Path("/proc/self/io").read_text().split()[1:4:2])))
        write_grids(*arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Run, "write_grids", counted)
        command(*words)
    return MPI.COMM_WORLD.allreduce(np.diff(counts)).tolist()


def traffic_in_time_and_in_a_series():
    sources = f"series.source={list(range(1, 61))}"
    series = "solve", RELEASED / "steady.toml", "-o", "series", "--set", sources
    return [traffic_of_outputs(words) for words in (bar("out", "time.outputs=60"), series)]


@RANKS
@pytest.mark.skipif(not Path("/proc/self/io").exists(), reason="needs Linux's counts of bytes")
def test_late_outputs_move_no_more_bytes_than_early_ones(ranks):
    if ranks == 1:
        found = traffic_in_time_and_in_a_series()
    else:
        paths = os.pathsep.join([str(SUPPORT), os.environ.get("PYTHONPATH", "")])
        result = python(__file__, ranks=ranks, timeout=120, env=os.environ | {"PYTHONPATH": paths})
        found = json.loads(result.stdout)
    for counts in found:
        assert 4000 < np.median(counts[-10:]) < 1.05 * np.median(counts[:10])


if __name__ == "__main__":
    traffic = traffic_in_time_and_in_a_series()
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(traffic))
