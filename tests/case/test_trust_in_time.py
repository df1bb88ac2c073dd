"""Runs in time that must not be silently wrong, on one rank and on two."""

from pathlib import Path

import numpy as np
import pytest
from commands import attempt, on_ranks, solving, summary

BAR = """
[mesh]
cells = [4]
refinement = 10
[parameters]
s = "(t - 637) / 0.25"
[fields]
f = 0
[equation]
storage = "u"
conductivity = 1
source = "f"
[[boundary]]
on = "xmax"
inflow = 0
[time]
end = 1000
outputs = 2
[method]
tolerance = 0.01
"""
ON = "where(abs(s) < 1, 2, 0)"
# Each way in which a formula of t reaches the equation puts an amount of 1 into the closed bar.
PULSES = {
    "inflow": [f"boundary=[{{on='xmax', inflow='{ON}'}}]"],
    "train": ["boundary=[{on='xmax', inflow='where(t - 40 * floor(t / 40) < 0.1, 0.4, 0)'}]"],
    "field": ["fields.f=8 * x * exp(-s**2) / sqrt(pi)"],
    "moving": ["fields.f=4 * exp(-(s - x)**2) / sqrt(pi)"],
    "well": [f"point_source=[{{at=[0.5], rate='{ON}'}}]"],
}
FREEZING = [
    "equation.storage=where(u < 0, 2, 4) * u + 300 * min(max(2 * u + 0.5, 0), 1)",
    "boundary=[{on='xmin', value=-10}]",
    "time={end=1, initial=5, outputs=4, step=0.01}",
]
# The end passes 0.66 only on the fifth day. From then on, its pocket keeps it hot.
IGNITION = [
    "equation.storage=0.3 * u",
    "equation.source=1 + 0.5 * sin(2*pi*t) * (1 + 0.5 * exp(-10 * (t - 4.25)**2))"
    " + 100 * f * min(max(10 * (u - 0.72), 0), 1)",
    "fields.f=abs(x - 0.9125) < 0.01",
    "boundary=[{on='xmin', value=0}]",
    "time={end=6, outputs=6}",
]
CASES = PULSES | {
    "held": [f"boundary=[{{on='xmin', value='{ON}'}}]", "time={end=637.25, outputs=1}"],
    "freezing": FREEZING,
    "ignition": IGNITION,
    "in_a_basis": [
        "method={}",
        "mesh.cells=[8]",
        "fields.f=x",
        "time={end=1, outputs=3, step=0.1}",
    ],
    "one_cell": ["mesh.cells=[1]", "fields.f=1e-3"],
    "endless": ["time.step=1e-12"],
}


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.ranks)])
@pytest.mark.slow
def test_nothing_is_missed(ranks):
    Path("case.toml").write_text(BAR)
    lines = [solving(*settings, out=name) for name, settings in CASES.items()]
    done = [attempt(*line) for line in lines] if ranks == 1 else on_ranks(2, lines, timeout=250)
    endless, *others = reversed(done)
    assert endless.returncode == 2 and "time.step = 1e-12 takes 1e+15 steps" in endless.stderr
    assert [(one.returncode, one.stderr) for one in others] == [(0, "")] * len(others)

    def history(name, key):
        return np.array([entry[key] for entry in summary(name)["history"]], float)

    for name in (*PULSES, "one_cell"):
        assert history(name, "stored")[-1] == pytest.approx(1, rel=0.01), name
    # Half a time unit after a step of 2 at one end, the first term of the Fourier series is left.
    held = 2 - 16 / np.pi**2 * np.exp(-(np.pi**2) / 8)
    assert history("held", "stored")[-1] == pytest.approx(held, rel=0.01)
    assert (history("freezing", "estimated_error") < 0.01).all()
    assert (history("in_a_basis", "estimated_error") > 0).all()
    # The pocket's 100 on a length of 1/40 raises the end by its distance from the wall times that.
    hottest = history("ignition", "max")
    assert hottest[3] < 0.5 and hottest[5] - hottest[2] == pytest.approx(2.5 * 0.9125, rel=0.01)
