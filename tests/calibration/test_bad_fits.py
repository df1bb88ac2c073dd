from datetime import datetime
from pathlib import Path

import pytest
from commands import command, message
from fits import fitting, five_zones, write_rows
from pytest import approx

from lod_fenicsx.readers.dates import Calendar
from lod_fenicsx.readers.observations import ObservationFile, read_observations

GOOD = "x,y,value\n0.5,0.5,1\n0.2,0.5,1\n"
TIME = "equation.storage=u", "time.end=1"
FIELD = "fit.fields.k={cells=[2, 2], sigma=1, correlation_length=1}"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "settings", "words"),
    [
        ("x,y,value\n0.5,0.5,1\n1.5,0.5,1\n", (), "line 3: the point (1.5, 0.5) lies outside"),
        ("x,y,z,value\n0.5,0.5,2,1\n", (), "has a z, but the mesh is 2D"),
        ("x,value\n0.5,1\n", (), "needs either x, y or a name"),
        ("name,value\nw1,1\nw100,2\n", (), "line 3: 'w100' is no probe, integral or boundary"),
        ("name,value\nxmin,1\n", ("output.probes.xmin=[0, 0]",), "may be probes.xmin or boundary"),
        ("x,y,head\n0.5,0.5,1\n", (), 'no column "value"'),
        ("0.5,0.5,1\n0.2,0.5,1\n", (), "no header"),
        ("x,y,value\n0.5,0.5,1\n0.1,0.1,-9999\n0.2,0.1,2\n", (), "mark of a gap"),
        ("x,y,value,sigma\n0.5,0.5,1,0\n", (), "sigma must be a positive"),
        ("x,y,value,component\n0.5,0.5,1,1\n", (), "component of u"),
        ("x,y,value,time\n0.5,0.5,1,2\n", TIME, "the time 2 lies outside the run"),
        ("name,value,time\nxmin,1,0\nxmin,1,1\n", TIME, "no outflow yet"),
        ("x,y,value,time\n0.5,0.5,1,2\n", (), "the case is steady"),
        (GOOD, TIME, "no column time"),
        (GOOD, ("fit.parameters.k9={}",), "fit.parameters.k9 names no entry of [parameters]"),
        (GOOD, ("parameters.b=1", "fit.parameters.b={}"), "No formula uses parameters.b"),
        (GOOD, ("fit.parameters.k1={low=2}",), "outside its limits"),
        (GOOD, ("fit.parameters.k1={low=2, high=1}",), "low must be below high"),
        (GOOD, ("fit.parameters.k1={lwo=2}",), "fit.parameters.k1.lwo is not a known key"),
        (GOOD, ("fit=",), "needs a [fit] table"),
        (GOOD, (FIELD,), "column sigma"),
        (GOOD, (FIELD, "fit.observations.sigma=1", "fit.fields.k.cells=[2]"), "need 2 entries"),
        (GOOD, ("method.layers=1",), "without a tolerance"),
        (GOOD, ("series.source=[1, 2]",), "[series] cannot be combined"),
    ],
)
def test_bad_input_is_named_before_any_solve(text, settings, words, monkeypatch):
    monkeypatch.delattr("lod_fenicsx.nonlinear.newton.FineNewton.reach")
    Path("heads.csv").write_text(text)
    fitting(five_zones(), {"k1": {}})
    overrides = [word for setting in settings for word in ("--set", setting)]
    assert words in message(command("fit", "case.toml", "-o", "out", *overrides, status=2))
    assert not Path("out").exists()


@pytest.mark.parametrize(
    "text",
    [
        "name,x,date,value\nb,0.25,2024-01-14,1.5\na,0.5,2024-01-02,2.5\nc,0.75,2024-01-14,3\n",
        "Heads of 2024\n\nName;X [m];Date;Value (m)\n"
        "b;0,25;14.01.2024;1,5\n;;;\na;0,5;02.01.2024;2,5\n"
        "d;0,1;03.01.2024;\nc;0,75;14.01.2024;3\n",
        "NAME\tX\tDATE\tTIME\tVALUE\nb\t.25\t1/14/2024\t00:00\t1.5\na\t.5\t1/2/2024\t00:00\t2.5\n"
        "c\t.75\t1/14/2024\t00:00\t3\n",
        "# value  x  t  name\n1.5 0.25 13 b\n2.5 0.5 1 a\nNaN 0.5 2 a\n3 0.75 13 c\n",
    ],
)
def test_tables_as_people_save_them_are_read_alike(text):
    Path("heads.csv").write_text(text)
    calendar = Calendar(datetime(2024, 1, 1), "day")
    found = read_observations(ObservationFile(file="heads.csv"), Path(), 1, calendar)
    assert found.names == ["b", "a", "c"] and found.sigmas is None
    assert [*found.points[:, 0], *found.times] == approx([0.25, 0.5, 0.75, 13, 1, 13])
    assert found.values == approx([1.5, 2.5, 3])


@pytest.mark.slow
def test_names_stay_text_and_a_fit_does_not_overwrite_its_case():
    write_rows([["name", "x", "y", "value"], ["=1+1", 0.3, 0.3, 1.2], ["b", 0.6, 0.3, 0.9]])
    fitting(five_zones(), {"level": {}})
    command("fit", "case.toml", "-o", "out")
    assert Path("out/residuals.csv").read_text().splitlines()[1].startswith("'=1+1,")
    assert "own case" in message(command("fit", "out/fitted.toml", "-o", "out", status=2))
    command("fit", "out/fitted.toml", "-o", "more")
