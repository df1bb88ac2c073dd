"""Wrote c95bd91/straightened, with that release on the path: what it stored for a curved mesh."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import meshio
import numpy as np

CASE = """\
mesh = { file = "ring.vtk", refinement = 3 }
fields = { k = "2 + sin(9 * x)" }
equation = { conductivity = "k", source = 1 }
method = { estimate = false }
"""
IN_TIME = "--set equation.storage=u --set time={end=0.1,step=0.05,outputs=1}"

(folder := Path(__file__).parent / "c95bd91" / "straightened").mkdir()
os.chdir(folder)
radius, angle = np.indices((5, 5)).reshape(2, -1) * [[0.25], [np.pi / 8]] + [[1], [0]]
cells = np.add.outer([0, 2, 10, 12], [0, 10, 12, 2, 5, 11, 7, 1, 6])
points = np.column_stack([radius * np.cos(angle), radius * np.sin(angle), 0 * angle])
meshio.Mesh(points, [("quad9", cells)]).write("ring.vtk", binary=False)
Path("case.toml").write_text(CASE)


def solution(out: str, words: str) -> dict:
    line = [sys.executable, "-m", "lod_fenicsx", "solve", "case.toml", "-o", out, *words.split()]
    subprocess.run(line, check=True)
    return json.loads(Path(out, "summary.json").read_text())["solution"]


numbers = {"basis": solution("scratch", "--basis ring.lod")}
solution("run", IN_TIME)
shutil.copytree("run", "longer")
numbers["resumed"] = solution("longer", f"{IN_TIME} --set time.end=0.2 --resume")
Path("numbers.json").write_text(json.dumps(numbers, indent=1))
for name in ("scratch", "longer"):
    shutil.rmtree(name)
