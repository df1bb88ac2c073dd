"""Measured records in a closed bar, in which what is stored is their integral."""

from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from commands import command, grids, on_ranks, refusal, solve, solving, summary, table

from lod_fenicsx.stepping.state import State

CASE = """
[mesh]
cells = [4]
refinement = 2
[curves]
rain = { file = "rain.csv", interpolation = "step" }
[equation]
conductivity = 1
storage = "u"
[[boundary]]
on = "xmax"
inflow = "rain(t)"
[time]
end = 4
outputs = 2
[method]
tolerance = 1e-3
"""
RAIN = [1.5, 0, 4, 4.0001]
DAYS = [datetime(2024, 2, 27) + timedelta(k) for k in range(4)]
DATED = "time.start=2024-02-27", "time.unit=day"


def record(x, y=RAIN, head="day,rain", mark=","):
    Path("rain.csv").write_text(
        "\n".join([head, *(f"{a}{mark}{b}" for a, b in zip(x, y, strict=True))])
    )


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("case.toml").write_text(CASE)
    record(range(4))


def fallen(found):
    last = found["history"][-1]
    assert last["stored"] == pytest.approx(-last["cumulative_flux"]["xmax"], rel=1e-6)
    return -last["cumulative_flux"]["xmax"]


@pytest.mark.parametrize(
    "setting",
    ["time.step=1", "time.step=0.7", "time.outputs=1", "time.outputs=4", "method.tolerance=1e-6"],
)
def test_the_inflow_of_a_stepwise_record_is_the_sum_of_its_rows(setting):
    found = solve(setting)
    assert fallen(found) == pytest.approx(sum(RAIN), rel=1e-9)
    assert not found["warnings"]


@pytest.mark.parametrize(
    ("spelling", "mark"),
    [
        ("%Y-%m-%d", ","),
        ("%Y-%m-%dT%H:%M:%S", ","),
        ("%Y/%m/%d %H:%M", "\t"),
        ("%Y-%m-%d,%H:%M", ","),
        ("%d.%m.%Y", ";"),
        ("%d/%m/%Y", ","),
        ("%m/%d/%Y %I:%M %p", ","),
        ("%d-%b-%Y", " "),
        ('"%B %d, %Y"', ","),
        ("%Y%m%d", ";"),
        ("%Y%m%d%H", ";"),
    ],
)
def test_dates_in_the_usual_spellings(spelling, mark):
    record(
        [day.strftime(spelling) for day in DAYS],
        head=f"Station{mark}10384\ndate{mark}rain",
        mark=mark,
    )
    found = solve(*DATED, "time.end=72", "time.unit=hour", "time.step=24")
    assert fallen(found) == pytest.approx(24 * sum(RAIN[:3]))
    assert found["history"][0]["date"] == "2024-02-28T12:00:00"
    assert table("out/history.csv")[-1]["date"] == "2024-03-01T00:00:00"


def test_dates_in_a_workbook():
    book = openpyxl.Workbook()
    book.active.append(["Notes on the station"])
    sheet = book.create_sheet("rain")
    for row in [("date", "rain"), *zip(DAYS, RAIN, strict=True)]:
        sheet.append(row)
    book.save("rain.xlsx")
    assert fallen(solve(*DATED, "curves.rain.file=rain.xlsx")) == pytest.approx(sum(RAIN))


@pytest.mark.parametrize("kind", ["step", "linear", "smooth"])
def test_a_record_repeats_with_its_period(kind):
    record([1, 2, 3, 4])
    found = solve("curves.rain.period=4", "time.end=12", f"curves.rain.interpolation={kind}")
    assert fallen(found) == pytest.approx(3 * sum(RAIN), rel=1e-9 if kind == "step" else 5e-3)


@pytest.mark.parametrize(
    ("x", "y", "settings", "words", "total"),
    [
        (range(4), [1, 2, -9999, 3], ["curves.rain.missing=-9999"], "the first in line 4", 8),
        (range(4), [1, "", "NaN", 3], ["curves.rain.missing=-1"], "no value in 2 row(s)", 6),
        ([0, 1, 3, 4], [1, 2, 3, 4], [], "1 gap(s), such as 1 row(s) before line 4", 8),
    ],
)
def test_gaps_and_their_marks_get_one_warning(x, y, settings, words, total):
    record(x, y)
    found = solve(*settings, "time.step=1")
    assert len(found["warnings"]) == 1 and words in found["warnings"][0]
    assert fallen(found) == pytest.approx(total)


@pytest.mark.parametrize(
    ("x", "settings", "words"),
    [
        ([day.date() for day in DAYS], [], "is a date; say when t = 0 is with time.start"),
        ([f"01/0{k}/2024" for k in range(1, 5)], DATED, "could be either way round; write"),
        ([f"2023-02-{k}" for k in range(27, 31)], DATED, "line 4: '2023-02-29' is no date"),
        ([f"{day}Z" for day in DAYS], DATED, "time.start has a time zone"),
        ([f"0{k}:00" for k in range(4)], DATED, "has no day"),
        (DAYS, [*DATED, "curves.rain.x_scale=2"], "remove x_scale"),
        (range(4), ["time.end=5"], "covers only 0 to 4"),
        (range(4), ["curves.rain.period=2"], "exceeds period = 2"),
        (range(4), DATED[:1], "start and unit go together"),
        (range(4), ["time.start=soon"], "time.start: must be like 2024-01-31"),
    ],
)
def test_a_bad_record_is_named(x, settings, words):
    record(x)
    assert words in refusal(*settings)


def test_a_jump_does_not_restart_from_a_tiny_step_in_a_long_record(monkeypatch):
    rain = np.random.default_rng(0).uniform(0, 5, 30_000).round(1)
    record(range(-100, len(rain) - 100), rain)
    settings = "time.end=20", "time.outputs=20", "output.fields_every=20"
    exact, times, followed_by = (
        solve(*settings, "time.step=0.05", out="exact"),
        [],
        State.followed_by,
    )
    monkeypatch.setattr(
        State,
        "followed_by",
        lambda self, *rest: times.append(self.time) or followed_by(self, *rest),
    )
    found = solve(*settings)
    assert fallen(found) == pytest.approx(rain[100:120].sum(), rel=1e-9)
    # A restart without an estimate takes 1e-4 of the way to the output.
    assert np.diff([time for time in times if time >= 2]).min() > 1e-3
    assert found["history"][-1]["max"] == pytest.approx(exact["history"][-1]["max"], rel=2e-3)


def test_fields_are_written_at_every_nth_output_and_the_sums_survive_a_restart():
    solve("output.fields_every=2", "time.end=3", "time.outputs=3")
    found = solve("output.fields_every=2", "time.outputs=[3.5]", "--resume")
    assert [entry["time"] for entry in found["history"]] == [1, 2, 3, 3.5, 4]
    assert len(grids()) == 4 and len(table("out/history.csv")) == 5
    assert fallen(found) == pytest.approx(sum(RAIN), rel=1e-9)


DRAINED = 'boundary=[{on="xmin", value=1}, {on="xmax", inflow="rain(t) + 1 - u"}]'


def test_a_run_from_the_steady_solution_stays_there_until_the_data_changes():
    first, last = solve(DRAINED, "time.initial=steady", "time.outputs=[0.5]")["history"]
    assert first["max"] == pytest.approx(1.75)
    assert first["cumulative_flux"] == pytest.approx({"xmin": 0.375, "xmax": -0.375})
    assert last["stored"] - first["stored"] == pytest.approx(-sum(last["cumulative_flux"].values()))
    assert (
        'time.initial = "steady": The problem is singular'
        in command(*solving("time.initial=steady"), status=2).stderr
    )


FROM_A_FIELD = "fields.k=where(x < 0.5, 1, 3)", "time.initial=k + x"


def test_initial_values_may_use_fields():
    assert solve(*FROM_A_FIELD)["initially_stored"] == pytest.approx(2.5)


@pytest.mark.ranks
@pytest.mark.slow
def test_two_ranks_agree_with_one():
    record(DAYS)
    cases = {"a": (*DATED, *FROM_A_FIELD), "b": (*DATED, DRAINED, "time.initial=steady")}
    results = on_ranks(2, [solving(*settings, out=name) for name, settings in cases.items()])
    assert [result.returncode for result in results] == [0, 0]
    for name, settings in cases.items():
        ours, alone = (found["history"][-1] for found in (summary(name), solve(*settings)))
        assert ours["stored"] == pytest.approx(alone["stored"], rel=1e-4)
        assert ours["cumulative_flux"] == pytest.approx(alone["cumulative_flux"], rel=1e-3)
