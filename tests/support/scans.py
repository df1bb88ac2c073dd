"""Runs `lod-fenicsx effective` on an image."""

import json
from pathlib import Path

import numpy as np
from commands import command

SCAN = """
[fields]
k = { file = "k.npy" }

[equation]
conductivity = "k"
"""


def scan(image):
    np.save("k.npy", image.T)
    Path("case.toml").write_text(SCAN)
    return image


def words(*settings, out="out"):
    pairs = (("--set", one) if "=" in one else (one,) for one in settings)
    return ["effective", "case.toml", "-o", out, *(word for pair in pairs for word in pair)]


def record(out="out"):
    return json.loads(Path(out, "effective.json").read_text())


def effective(*settings):
    command(*words(*settings))
    return record()
