"""Runs `lod-fenicsx` inside the test process, which saves its start-up, and reads its results."""

import csv
import io
import json
import re
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from subprocess import CompletedProcess
from xml.etree import ElementTree

from mpi4py import MPI

import meshio
import numpy as np
import pytest
from launch import python

from lod_fenicsx.cli.faults import Faults
from lod_fenicsx.cli.main import run_command

OPEN_MPI = MPI.get_vendor()[0] == "Open MPI"

# Fields and boundary values change without compiling, so most tests share this one form.
# Without a tolerance it asks for the paper's method, whose estimate would bring a warning.
CASE = """\
[mesh]
cells = [4, 4]
refinement = 4

[parameters]
a = 1.0

[fields]
k = "1 + a*x"
f = 1

[method]
formulation = "galerkin"
estimate = false

[equation]
conductivity = "k"
source = "f"
"""
ACROSS = "boundary=[{on='xmin', value=1}, {on='xmax', value=0}]"
NONLINEAR = "equation.conductivity=k * (1 + u**2)"
_faults = Faults(MPI.COMM_WORLD)


def attempt(*words):
    out, err, words = io.StringIO(), io.StringIO(), [str(word) for word in words]
    with redirect_stdout(out), redirect_stderr(err):
        status = run_command(MPI.COMM_WORLD, words, _faults)
    return CompletedProcess(words, status, out.getvalue(), err.getvalue())


def command(*words, status=0):
    result = attempt(*words)
    assert result.returncode == status, result.stdout + result.stderr
    return result


def solving(*settings, out="out"):
    """The words that solve case.toml. A setting has the form KEY=VALUE; other words pass."""
    words = ["solve", "case.toml", "-o", out]
    for setting in map(str, settings):
        words += ["--set", setting] if "=" in setting else [setting]
    return words


def solve(*settings, out="out"):
    command(*solving(*settings, out=out))
    return summary(out)


def message(result):
    """The only line on standard error, beside Open MPI's account of a failed job."""
    ours = result.stderr
    if OPEN_MPI:
        ours = re.sub(r"(?ms)^-{70,}\n.*?^-{70,}\n|^\[\S+:\d+\] PMIX ERROR.*?\n", "", ours)
    lines = ours.splitlines()
    assert len(lines) == 1 and lines[0].startswith("error"), result.stderr
    return lines[0]


def refusal(*settings, status=2):
    text = message(command(*solving(*settings), status=status))
    assert not Path("out").exists()
    return text


def summary(out="out"):
    return json.loads(Path(out, "summary.json").read_text("utf-8"))


def numbers(description):
    """A summary's `solution` or `reference` as a flat table."""
    flat = {k: v for k, v in description.items() if not isinstance(v, dict)}
    return flat | description["boundary_flux"] | description.get("probes", {})


def table(path):
    with Path(path).open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def grids(out="out", name="solution"):
    """The steps of a ParaView collection."""
    import pyvista

    steps = ElementTree.parse(Path(out, f"{name}.pvd")).iter("DataSet")
    return [pyvista.read(Path(out, step.attrib["file"])) for step in steps]


def snapshot(folder="."):
    return {str(p): p.is_file() and p.read_bytes() for p in Path(folder).rglob("*")}


def write_two_regions(path="two.msh"):
    """A 2 × 1 strip: regions left and right, and the lines west, middle and east."""
    x, y = np.meshgrid(np.linspace(0, 2, 5), np.linspace(0, 1, 3), indexing="ij")
    points = np.column_stack([x.ravel(), y.ravel(), np.zeros(15)])
    points[4, :2] += 0.1
    corners = [3 * i + j for i in range(4) for j in range(2)]
    triangles = [cell for c in corners for cell in ([c, c + 3, c + 4], [c, c + 4, c + 1])]
    lines = [[c, c + 1] for c in (0, 1, 6, 7, 12, 13)]
    tags = [np.repeat([11, 12, 13], 2), np.repeat([1, 2], 8)]
    names = {"west": [11, 1], 'mid<&"dle>': [12, 1], "=east": [13, 1]}
    mesh = meshio.Mesh(
        points,
        [("line", lines), ("triangle", triangles)],
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data=names | {"left": [1, 2], "right": [2, 2]},
    )
    meshio.write(path, mesh, file_format="gmsh22", binary=False)
    return "mesh={file='two.msh', refinement=4}"


def on_ranks(ranks, lines, **options):
    """The results of command lines run in one MPI job, with the output of all ranks joined."""
    Path("lines.json").write_text(json.dumps(lines))
    python(Path(__file__).with_name("batch.py"), ranks=ranks, **options)
    results = []
    for words, *outcomes in zip(lines, *json.loads(Path("outcomes.json").read_text()), strict=True):
        statuses, outs, errs = zip(*outcomes, strict=True)
        assert len(set(statuses)) == 1, outcomes
        results.append(CompletedProcess(words, statuses[0], "".join(outs), "".join(errs)))
    return results


def results_of(lines, ranks):
    """The results of some command lines, on one rank or on several."""
    return [attempt(*words) for words in lines] if ranks == 1 else on_ranks(ranks, lines)


def solve_each(cases, ranks):
    """The summary of each named list of settings. Its results are in the folder of that name."""
    lines = [solving(*settings, out=name) for name, settings in cases.items()]
    for result in results_of(lines, ranks):
        assert result.returncode == 0, result.stdout + result.stderr
    return {name: summary(name) for name in cases}


ONE_AND_TWO_RANKS = pytest.mark.parametrize(
    "ranks", [1, pytest.param(2, marks=[pytest.mark.ranks, pytest.mark.slow])]
)
