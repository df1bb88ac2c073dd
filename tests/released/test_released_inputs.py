"""An input file of every format gives the numbers that each release read from it."""

import json
import runpy
from pathlib import Path

import pytest

SAMPLES = Path(__file__).parent / "samples"
read_input = runpy.run_path(str(SAMPLES / "read_input.py"))["read_input"]
NUMBERS = {
    release: json.loads((SAMPLES / "inputs" / f"{release}.json").read_text())
    for release in ("1c87bd3", "c95bd91")
}


@pytest.mark.filterwarnings("error::lod_fenicsx.LodWarning")
@pytest.mark.parametrize(
    ("release", "setting"), [(release, key) for release in NUMBERS for key in NUMBERS[release]]
)
def test_a_file_keeps_its_numbers(release, setting):
    assert read_input(setting) == NUMBERS[release][setting]
