"""Every demo at a small size on two ranks, and the tutorial as it is written."""

import csv
import json
import os
import re
import textwrap
from xml.etree import ElementTree

import numpy as np
import pytest
import pyvista
from launch import BIN, DATA, ROOT, needs_data, python, run
from PIL import Image
from scipy.integrate import quad
from scipy.optimize import brentq

DEMOS = ROOT / "demos"


def demo(name, folder, *options, **launch):
    return python(DEMOS / f"{name}.py", "-o", folder, *options, ranks=2, **launch)


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def outflow(folder, side, of="solution"):
    return summary(folder)[of]["boundary_flux"][side]


def table(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def column(path, name):
    return np.array([float(row[name]) for row in table(path)])


@pytest.mark.ranks
def test_quickstart_meets_its_tolerance():
    check = """
        from fine_solver import Distance, fine_problem

        multiscale = u.copy()
        fine_problem(F, u, [fem.dirichletbc(0.0, left, V)]).solve()
        error = Distance(multiscale, u)()
        if coarse.comm.rank == 0:
            print(error)
    """
    script = (DEMOS / "quickstart.py").read_text() + textwrap.dedent(check)
    result = python("-c", script, ranks=2, env=os.environ | {"PYTHONPATH": str(DEMOS)})
    *lines, error = result.stdout.splitlines()
    # The outflows are the integrals of the two sources.
    assert [line.partition(",")[0] for line in lines] == ["outflow 0.5000", "outflow 1.0000"]
    assert float(error) < 1e-4


@pytest.mark.long
def test_spe10_stand_in_layer_has_the_fine_outflow(tmp_path):
    demo("spe10", tmp_path, "layer", "--extent", 30, 60, "--refinement", 5, "--reference")
    assert outflow(tmp_path, "ymax") == pytest.approx(outflow(tmp_path, "ymax", "reference"), 1e-3)


@needs_data
@pytest.mark.long
def test_spe10_layer_36_has_the_published_outflow(tmp_path):
    demo("spe10", tmp_path, "layer", "--file", DATA / "fields/spe10_layer36.txt", "--reference")
    assert outflow(tmp_path, "ymax", "reference") == pytest.approx(0.168008531712, 1e-8)
    assert outflow(tmp_path, "ymax") == pytest.approx(0.168008531712, 1e-4)


@pytest.mark.long
def test_spe10_block_of_beds_in_series_obeys_forchheimer(tmp_path):
    k = np.random.default_rng(0).uniform(10, 100, 16)
    np.save(tmp_path / "beds.npy", np.broadcast_to(k[:, None], (5, 16, 4)))
    block = ["--first", 2, "--depth", 4, "--extent", 4, 16, "--refinement", 4]
    options = ["--file", tmp_path / "beds.npy", "--set", "method.tolerance=1e-6"]
    demo("spe10", tmp_path, "block", *block, *options)
    speed = brentq(lambda q: 10 * np.sum(q / k + 0.1 / np.sqrt(k) * q**2) - 1, 0, 10)
    assert outflow(tmp_path, "ymax") == pytest.approx(speed * 80 * 8, 1e-5)


@pytest.mark.long
def test_composite_laminate_conducts_by_the_harmonic_mean(tmp_path):
    stripes = np.random.default_rng(0).choice(np.array([10, 200], np.uint8), 32)
    Image.fromarray(np.tile(stripes, (32, 1))).save(tmp_path / "laminate.png")
    image = ["--image", tmp_path / "laminate.png", "--phases", "10=1", "200=8"]
    demo("composite", tmp_path, *image, "--pixels", 32, "--cells", 4, "--set=method.tolerance=1e-6")
    # By Kirchhoff's transform, 1 + 2u multiplies the linear flux by its mean over [0, 1].
    expected = 2 / np.mean(np.where(stripes == 10, 1, 1 / 8))
    assert outflow(tmp_path, "xmax") == pytest.approx(expected, 1e-5)
    found = json.loads((tmp_path / "effective.json").read_text())
    assert found["tensor"][0][0] == pytest.approx(expected / 2, 5e-5)
    assert found["responses"][-1] == pytest.approx([expected, 0], 5e-5)


@pytest.mark.long
def test_composite_fibres_have_the_fine_conductivity(tmp_path):
    demo("composite", tmp_path, "--pixels", 64, "--cells", 8, "--reference")
    assert outflow(tmp_path, "xmax") > 3  # The matrix alone gives 2.
    assert outflow(tmp_path, "xmax") == pytest.approx(outflow(tmp_path, "xmax", "reference"), 5e-3)


@pytest.mark.long
def test_magnetostatics_in_a_solid_ring_obeys_ampere(tmp_path):
    size = ["--sectors", 64, "--refinement", 4]
    demo("magnetostatics", tmp_path, *size, "--set", "parameters.peak_air=0", "--reference")

    def induction(r, current):
        return brentq(lambda b: 300 * b + 40 * b**9 - current / (2 * np.pi * r), 0, 5)

    current = brentq(lambda i: quad(induction, 0.2, 0.5, args=(i,))[0] - 0.4, 1, 1e5)
    # The polygon is narrower than the ring by π²/(2·64²) = 0.12%, and the current goes like B⁵.
    assert outflow(tmp_path, "rim") == pytest.approx(current, 1e-2)
    assert summary(tmp_path)["errors"]["h1"] < 1e-3


def test_a_bad_size_ends_both_ranks_with_one_message(tmp_path):
    result = demo("spe10", tmp_path, "block", "--depth", 7, status=2)
    assert result.stderr.count("does not divide") == 1


@pytest.mark.long
def test_infiltration_conserves_water_and_meets_its_tolerance(tmp_path):
    demo("infiltration", tmp_path, "--cells", 8, "--refinement", 8, "--steps", 4, "--reference")
    balance = tmp_path / "balance.csv"
    time, stored = column(balance, "time"), column(balance, "stored")
    assert stored + column(balance, "drained") == pytest.approx(0.2 * 0.5 * time, 1e-8)
    assert (np.diff(stored) > 0).all()
    assert column(balance, "h1_error").max() < 0.01
    steps = ElementTree.parse(tmp_path / "infiltration.pvd").findall(".//DataSet")
    assert [float(step.get("timestep")) for step in steps] == [0, *time]
    content = pyvista.read(tmp_path / steps[-1].get("file"))["water_content"]
    assert content.min() > 0.05 and content.max() == pytest.approx(0.4)


def slope_over_difference(name, folder, check, *options):
    """Run a demo, and then lines that set its gradient's `slope` and a central `difference`."""
    script = (DEMOS / f"{name}.py").read_text() + textwrap.dedent(check)
    script += "if comm.rank == 0:\n    print(slope / difference)"
    return float(python("-c", script, "-o", folder, *options, ranks=2).stdout.split()[-1])


@pytest.mark.slow
@pytest.mark.ranks
def test_inverse_fits_the_heads_and_finds_the_field(tmp_path):
    check = """
        slope = objective(truth / 2)[1] @ truth
        difference = (objective(0.51 * truth)[0] - objective(0.49 * truth)[0]) / 0.02
    """
    size = ["--cells", 4, "--refinement", 4, "--iterations", 20]
    assert slope_over_difference("inverse", tmp_path, check, *size) == pytest.approx(1, 1e-3)
    found = np.load(tmp_path / "inverse.npz")
    assert found["misfits"][0] > 10 and found["misfits"][-1] < 1.5
    assert np.corrcoef(found["true"].ravel(), found["recovered"].ravel())[0, 1] > 0.7
    Image.open(tmp_path / "inverse.png").verify()


@pytest.mark.slow
@pytest.mark.ranks
def test_heat_sink_cools_the_plate_with_its_share_of_metal(tmp_path):
    check = """
        design, means = density.x.array.copy(), []
        change = design * density.function_space.tabulate_dof_coordinates()[:, 1]
        slope = comm.allreduce(gradient() @ change)
        for step in (0.01, -0.01):
            density.x.array[:] = design + step * change
            smoothing.solve()
            heat.solve()
            means.append(heat.values([mean_temperature])[0])
        difference = (means[0] - means[1]) / 0.02
    """
    size = ["--cells", 5, "--refinement", 8, "--iterations", 20]
    assert slope_over_difference("heat_sink", tmp_path, check, *size) == pytest.approx(1, 1e-3)
    found = np.load(tmp_path / "heat_sink.npz")
    metal, history = found["metal"], found["history"]
    assert np.trapezoid(np.trapezoid(metal)) / 40**2 == pytest.approx(0.3, 1e-4)
    assert metal == pytest.approx(metal[:, ::-1], abs=0.01)
    assert (np.diff(history) < 0).all() and history[-1] < history[0] / 5
    Image.open(tmp_path / "heat_sink.png").verify()


@pytest.mark.parametrize(
    ("experiment", "studies", "figures"),
    [
        ("periodic", ["periodic-f1", "periodic-f2"], 3),
        ("random", ["random"], 2),
        ("richards", ["richards"], 2),
    ],
)
@pytest.mark.long
def test_paper_draws_errors_near_the_best_approximation(tmp_path, experiment, studies, figures):
    size = ["--fine", 64, "--cells", 4, 8, "--layers", 2]
    python(DEMOS / "paper.py", experiment, "-o", tmp_path, *size)
    assert len(list(tmp_path.glob("paper-*.png"))) == figures
    for name in studies:
        errors = {}
        for row in table(tmp_path / f"{name}-layers.csv"):
            errors.setdefault(row["method"], []).append(float(row["macro_l2"]))
        lod, coarse_fem, best = np.array(list(errors.values()))
        assert (best <= lod).all() and (lod < 1.5 * best).all() and (lod < coarse_fem).all()


@pytest.mark.slow
@pytest.mark.ranks
def test_tutorial_runs_as_written(tmp_path):
    text = (ROOT / "docs/tutorial.md").read_text()
    environment, printed = os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}, {}
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "sh":
            printed[code.split()[-1]] = run(
                "bash", "-ec", code, cwd=tmp_path, env=environment
            ).stdout
        else:
            (tmp_path / {"toml": "mine.toml", "python": "mine.py"}[language]).write_text(code)
    results = tmp_path / "results"
    assert f"`error h1` is {summary(results / 'periodic')['errors']['h1']:.3f}" in text
    assert f"about {summary(results / 'estimate')['estimated_error']:.0%}" in text
    assert summary(results / "mine")["errors"]["h1"] < 1e-4
    fields = pyvista.read(results / "mine/solution.pvd").combine().array_names
    assert {"solution", "k", "flux", "error"} <= set(fields)
    fine = outflow(results / "mine", "xmax", "reference")
    assert float(printed["mine.py"].split()[-1]) == pytest.approx(fine, 1e-4)
    assert f"changes by about {abs(outflow(results / 'finer', 'xmax') / fine - 1):.0%}" in text


@pytest.mark.long
@pytest.mark.ranks
def test_tension_softens_and_meets_its_tolerance(tmp_path):
    result = demo("tension", tmp_path, "--cells", 4, "--points", 20, "--reference")
    assert float(result.stdout.split()[-1]) < 0.02
    moduli = column(tmp_path / "curve.csv", "force") / column(
        tmp_path / "curve.csv", "displacement"
    )
    assert 0.5 * moduli[0] < moduli[-1] < 0.8 * moduli[0]
