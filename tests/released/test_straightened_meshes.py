"""What a release stored for a curved mesh, which it straightened, still gives its numbers."""

import json
import shutil
from pathlib import Path

import pytest
from commands import solve

IN_TIME = "equation.storage=u", "time={end=0.2, step=0.05, outputs=1}", "--resume"


@pytest.mark.parametrize("setting", [(), ("mesh.curved=false",)], ids=["as it is", "confirmed"])
@pytest.mark.parametrize(
    ("name", "words"), [("basis", ("--basis", "ring.lod")), ("resumed", IN_TIME)]
)
def test_the_stored_geometry_is_taken(tmp_path, monkeypatch, name, words, setting):
    shutil.copytree(Path(__file__).parent / "samples/c95bd91/straightened", tmp_path / "copy")
    monkeypatch.chdir(tmp_path / "copy")
    found, expected = (
        solve(*words, *setting, "method.solve_in=basis", out="run"),
        json.loads(Path("numbers.json").read_text()),
    )
    for key in ("max", "l2_norm", "h1_seminorm", "boundary_flux"):
        assert found["solution"][key] == pytest.approx(expected[name][key], rel=1e-9)
    assert (
        found["basis_file"]["loaded"]
        if name == "basis"
        else [row["time"] for row in found["history"]] == [0.1, 0.2]
    )
    assert ["straightened again" in text for text in found["warnings"]] == [True] * (not setting)
