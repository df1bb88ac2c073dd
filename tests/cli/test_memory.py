"""The memory that a run announces, beside the peak that it then measures."""

import json
import resource
import shlex
from pathlib import Path

import numpy as np
import pytest
from launch import python
from voxels import blobs

CASE = """
[fields]
k = { file = "k.npy" }

[equation]
"""
HEAT = 'conductivity = "k * (1 + u**2)"\n'
BODY = 'components = 3\nflux = "hooke(grad_u, k, 0.3)"\n'
SOURCE, TOLERANCE = "source = 1\n", "[method]\ntolerance = 0.01\n"
NAMED = 'linear_solver = "%s"\n'
TIME = 'storage = "u"\n[time]\nend = 0.02\nstep = 0.001\noutputs = 2\n'


@pytest.mark.long
@pytest.mark.parametrize(
    ("command", "shape", "weak", "text", "ranks"),
    [
        ("effective", (180, 180, 180), 0, HEAT, 2),
        ("effective", (120, 120, 120), 0.5, BODY, 1),
        ("effective", (40, 40, 40), 0.1, BODY + "[method]\n" + NAMED % "stars", 1),
        ("solve", (96, 96, 96), 0.1, HEAT + SOURCE + TOLERANCE, 1),
        ("solve", (1024, 1024), 0.1, HEAT + SOURCE, 2),
        ("solve", (1024, 1024), 0.1, HEAT + SOURCE + TOLERANCE, 1),
        ("solve", (768, 768), 0.1, HEAT + SOURCE + TIME + TOLERANCE, 1),
        ("solve", (96, 96, 96), 0.1, HEAT + SOURCE + TOLERANCE + NAMED % "multigrid", 1),
        ("solve", (64, 64, 64), 0.1, HEAT + SOURCE + TOLERANCE + NAMED % "amg", 1),
        ("solve", (48, 48, 48), 0.1, HEAT + SOURCE + TOLERANCE + NAMED % "direct", 1),
        ("solve", (768, 768), 0.1, HEAT + SOURCE + TOLERANCE + NAMED % "direct", 1),
    ],
)
def test_the_estimate_is_within_a_factor_of_one_and_a_half(command, shape, weak, text, ranks):
    np.save("k.npy", np.maximum(blobs(shape, 0), weak))
    Path("case.toml").write_text(CASE + text)
    # The first run compiles, which the estimate leaves out.
    for _ in range(2):
        python("-m", "lod_fenicsx", command, "case.toml", "-o", "out", ranks=ranks, timeout=500)
    name = "summary.json" if command == "solve" else "effective.json"
    memory = json.loads(Path("out", name).read_text())["memory"]
    assert memory["peak"] > 2 * ranks * 300 * 2**20
    print(f"estimate over peak: {memory['estimated'] / memory['peak']:.2f}")
    assert 1 / 1.5 < memory["estimated"] / memory["peak"] < 1.5


@pytest.mark.long
def test_the_advice_under_a_limit_works():
    image = np.ones((256, 256, 256), "u1")
    image[64:192, 64:192, 64:192] = 0
    np.save("k.npy", image)
    Path("case.toml").write_text(CASE + 'conductivity = "k"\n')

    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (2_400_000 * 1024,) * 2)

    words = "-m", "lod_fenicsx", "effective", "case.toml", "--boundary", "insulated"
    text = python(*words, preexec_fn=cap, status=2).stderr
    assert "fields.k.window" in text
    advice = shlex.split(text[text.index("--set") :])
    assert "warning" not in python(*words, *advice, preexec_fn=cap).stderr
