"""Command lines and case files of release 0.1.0 keep working, and what it stored still opens."""

import json
import runpy
import shutil
from pathlib import Path

import meshio
import numpy as np
import pytest
from commands import command, grids, numbers, on_ranks, snapshot, summary, table
from pytest import approx

SAMPLES = Path(__file__).parent / "samples"
METHODS = runpy.run_path(str(SAMPLES / "program.py"))["METHODS"]
BASES = ["triangle", "quadrilateral", "tetrahedron", "point", "two_ranks", "robin"]
# For these, the defaults of 0.1.0 took neither weights, nor modes, nor a corrector for gravity.
BASES += ["jumps", "wall"]
STUDY = ["study", "study/case.toml", "-o", "study/half", "--cells", "2", "4", "--layers", "1", "2"]
FINE_SOLVE = "Computing: the fine solution"
# With this option the fine solve fails, so a study that passes has not attempted it.
NO_FINE_SOLVE = ["--", "-reference_snes_max_it", "0"]

SOLVE_KEYS = """
    converged dofs solution reference errors layers interpolation corrector_solver
    newton_iterations residual_norms jacobians computed_cells linearization_error
    relative_linearization_error estimated_error sweeps sweep_errors cascade_errors
"""
RUN_KEYS = "format ranks basis_file series seconds case warnings versions"
POINT_FIELDS = "solution coarse_part upscaled reference error basis_function_0 corrector_0"
CELL_FIELDS = "coefficient flux indicator estimated_error rank k f"
# These depend on the partition, or are estimates that a later release may sharpen.
UNPINNED = {"rank", "indicator", "estimated_error", "estimated error h1", "newton_iterations"}
XDMF = """<Xdmf Version="3.0"><Domain><Grid Name="square">
<Topology TopologyType="Triangle" NumberOfElements="2">
<DataItem Dimensions="2 3" NumberType="Int" Format="XML">0 1 2 0 2 3</DataItem></Topology>
<Geometry GeometryType="XY">
<DataItem Dimensions="4 2" Format="XML">0 0 2 0 2 2 0 2</DataItem></Geometry>
<Attribute Name="tags" Center="Cell">
<DataItem Dimensions="2" NumberType="Int" Format="XML">1 2</DataItem></Attribute>
</Grid></Domain></Xdmf>
"""


@pytest.fixture(autouse=True)
def copy_of_the_samples(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(SAMPLES, tmp_path / "samples"))


def close(expected):
    return approx(expected, rel=1e-9, abs=1e-11)


def key_paths(data, path=()):
    """The path to every value in nested tables."""
    if not isinstance(data, dict):
        return set()
    below = (key_paths(value, (*path, key)) for key, value in data.items())
    return {(*path, key) for key in data}.union(*below)


def by_place(points, values):
    """The values in the order of their points, without the repeats that ranks share."""
    return values[np.unique(points.round(9) + 0.0, axis=0, return_index=True)[1]]


def fields(grid):
    centres = grid.cell_centers().points
    on_points = {("points", n): by_place(grid.points, v) for n, v in grid.point_data.items()}
    return on_points | {("cells", n): by_place(centres, v) for n, v in grid.cell_data.items()}


def assert_same_rows(rows, released, unpinned):
    """Every released column is there, and holds the same text or number."""
    assert len(rows) == len(released)
    for row, old in zip(rows, released, strict=True):
        assert [column for column in row if column in old] == list(old)
        for column in set(old) - unpinned:
            assert row[column] == old[column] or float(row[column]) == close(float(old[column]))


def assert_same_results(folder, released):
    new, old = summary(folder), summary(released)
    assert key_paths(old) <= key_paths(new)
    for step, old_step in zip(new.get("series", [new]), old.get("series", [old]), strict=True):
        assert key_paths(old_step) <= key_paths(step)
        for part in {"solution", "reference", "errors", "dofs"} & set(old_step):
            for key, value in old_step[part].items():
                assert step[part][key] == close(value), (part, key)
    for name in ("solution", "coarse"):
        for grid, old_grid in zip(grids(folder, name), grids(released, name), strict=True):
            present = fields(grid)
            for key, values in fields(old_grid).items():
                assert key in present
                assert key[1] in UNPINNED or present[key] == close(values), key


def upgraded(name):
    """The changelog's upgrade steps for the curves of a case."""
    curves, steps = (
        summary(f"cases/{name}")["case"]["curves"],
        ("interpolation=smooth", "beyond=linear"),
    )
    return [f"--set=curves.{curve}.{step}" for curve in curves for step in steps]


def loading(name):
    return ["solve", f"bases/{name}.toml", "-o", name, "--basis", f"bases/{name}.lod"]


def assert_loaded(name):
    result, released = summary(name), json.loads(Path(f"bases/{name}.json").read_text())
    assert result["basis_file"]["loaded"] and result["computed_cells"] == 0
    assert all(result[key] == released[key] for key in ("layers", "interpolation"))
    present = numbers(result["solution"])
    for key, value in numbers(released["solution"]).items():
        assert present[key] == close(value), key
    assert Path(f"bases/{name}.lod").read_bytes() == (SAMPLES / f"bases/{name}.lod").read_bytes()


def assert_resumed():
    rows = table("study/half/study.csv")
    assert_same_rows(rows, table("study/whole.csv"), {"seconds"})
    # A row that was computed again would have another time.
    times = [row["seconds"] for row in rows if row["cells"] == "2"]
    assert times == [row["seconds"] for row in table("study/half.csv")]
    assert Path("study/half/study.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", BASES)
def test_a_stored_basis_gives_the_released_numbers(name):
    command(*loading(name))
    assert_loaded(name)


def test_a_half_finished_study_keeps_its_rows():
    result = command(*STUDY)
    assert_resumed()
    assert FINE_SOLVE not in result.stdout


def test_a_half_finished_study_keeps_its_fine_solution():
    words = ["study", "study/case.toml", "--cells", 4, "--layers", 1]
    assert FINE_SOLVE in command(*words, "--output", "afresh", *NO_FINE_SOLVE, status=1).stdout
    command(*words, "-o", "study/half", *NO_FINE_SOLVE)
    released = table("study/whole.csv")[1]
    assert float(table("study/half/study.csv")[0]["h1"]) == close(float(released["h1"]))


@pytest.mark.slow
def test_two_ranks_resume_the_study_and_load_bases():
    names = ["triangle", "two_ranks"]
    for result in on_ranks(2, [STUDY, *map(loading, names)]):
        assert result.returncode == 0, result.stderr
        assert FINE_SOLVE not in result.stdout
    assert_resumed()
    for name in names:
        assert_loaded(name)
        assert summary(name)["ranks"] == 2


@pytest.mark.parametrize("name", ["fields", "laws"])
def test_keys_and_formula_words_keep_their_meaning(name):
    command("solve", f"cases/{name}.toml", "-o", "out", *upgraded(name))
    assert_same_results("out", f"cases/{name}")


def test_results_keep_their_keys_columns_and_fields():
    words = ["cases/regions.toml", "--reference", "--basis", "cases/regions.lod"]
    command("solve", *words, "--output", "out")
    assert_same_results("out", "cases/regions")
    assert_same_rows(table("out/series.csv"), table("cases/regions/series.csv"), UNPINNED)
    result = summary("out")
    assert result["format"] == 1
    assert result["basis_file"]["path"] == "cases/regions.lod" and result["basis_file"]["loaded"]


def test_stored_results_open_whole():
    stored, steps = summary("cases/regions"), grids("cases/regions")
    assert {*SOLVE_KEYS.split(), *RUN_KEYS.split()} <= set(stored)
    assert len(steps) == len(table("cases/regions/series.csv")) == 2
    for grid, step in zip(steps, stored["series"], strict=True):
        assert set(grid.point_data) == set(POINT_FIELDS.split())
        assert set(grid.cell_data) == set(CELL_FIELDS.split())
        assert grid.n_cells == 64 and grid["solution"].max() == step["solution"]["max"]
    for grid in grids("cases/regions", "coarse"):
        assert set(grid.array_names) == {"coarse_part", "indicator", "estimated_error", "rank"}


def test_a_new_run_replaces_stored_results_and_spares_other_files():
    folder = Path("cases/regions")
    (old_data,) = folder.glob("data-*")
    (folder / "notes.txt").write_text("mine")
    command("solve", "bases/triangle.toml", "-o", folder)
    assert (folder / "notes.txt").read_text() == "mine"
    assert not old_data.exists() and not (folder / "series.csv").exists()
    assert not list(folder.glob(".*")) and "series" not in summary(folder)
    assert [grid.n_cells for grid in grids(folder)] == [288]
    assert [grid.n_cells for grid in grids(folder, "coarse")] == [32]


def test_the_case_in_a_stored_summary_can_be_solved_again():
    def toml(value):
        if isinstance(value, dict):
            pairs = [f'"{k}" = {toml(v)}' for k, v in value.items() if v is not None]
            return "{" + ", ".join(pairs) + "}"
        return f"[{', '.join(map(toml, value))}]" if isinstance(value, list) else json.dumps(value)

    stored = summary("cases/fields")
    lines = [f"{key} = {toml(value)}\n" for key, value in stored["case"].items()]
    Path("cases/again.toml").write_text("".join(lines))
    command("solve", "cases/again.toml", "-o", "out", *upgraded("fields"))
    assert_same_results("out", "cases/fields")


@pytest.mark.parametrize("name", METHODS)
def test_method_keys(name):
    keys = {"estimate": False} | METHODS[name]
    settings = [f"--set=method.{key}={json.dumps(value)}" for key, value in keys.items()]
    command("solve", "study/case.toml", "-o", "out", "--set=output.indicator=false", *settings)
    result = summary("out")
    assert result["converged"] and keys.items() <= result["case"]["method"].items()


def test_default_paths_overrides_and_petsc_options(monkeypatch):
    monkeypatch.chdir("study")
    settings = ["mesh.cells=[2, 2]", "boundary=[{on='xmin', value=0}, {on='xmax', value=0}]"]
    settings += ["boundary.1.value=2", "fields.f=x * 0", "method.interpolation="]
    words = [word for setting in settings for word in ("--set", setting)]
    command("solve", *words, "--", "-corrector_ksp_type", "preonly")
    result = summary("results/case")
    assert result["solution"]["max"] == approx(2) and result["corrector_solver"] == "petsc"
    assert result["case"]["method"]["interpolation"] == "auto"
    points = ["zero", "coarse_fem", "lod", "lod_coarse"]
    command("study", "--set", "method.formulation=petrov_galerkin", "--linearize-at", *points)
    rows = table("results/case-study/study.csv")[:4]
    assert [row["linearize_at"] for row in rows] == points
    for row in rows:
        assert (row["method"], row["default_layers"]) == ("petrov_galerkin", "True")
        assert 0 < float(row["upscaled_l2"]) < float(row["upscaled_h1"]) < float(row["h1"])


@pytest.mark.long
def test_plot():
    command("solve", "bases/triangle.toml", "-o", "out", "--plot")
    assert Path("out/solution.png").read_bytes().startswith(b"\x89PNG")


def test_exit_statuses():
    before = snapshot()
    command("solve", "bases/point.toml", "--plot", "--", "-snes_max_it", 1, status=1)
    command("solve", "bases/point.toml", "--set", "mesh.refinement=0", status=2)
    assert snapshot() == before


@pytest.mark.parametrize("suffix", ["xdmf", "xmf", "vtu"])
def test_other_mesh_files(suffix):
    points, cells = [[0, 0, 0], [2, 0, 0], [2, 2, 0], [0, 2, 0]], [[0, 1, 2], [0, 2, 3]]
    if suffix == "vtu":
        square = meshio.Mesh(
            np.float64(points), [("triangle", cells)], cell_data={"tags": [[1, 2]]}
        )
        square.write("bases/square.vtu")
    else:
        Path(f"bases/square.{suffix}").write_text(XDMF)
    mesh = f"mesh={{file='square.{suffix}', refinement=2}}"
    field = "fields.k={regions={1=3, 2=5}}"
    command("solve", "bases/triangle.toml", "-o", "out", "--set", mesh, "--set", field)
    (grid,) = grids()
    x, y, _ = grid.cell_centers().points.T
    assert grid.n_cells == 8 and grid["k"] == approx(np.where(x > y, 3, 5))


@pytest.mark.long
def test_spe10_format():
    layers = b"".join(b"%d\n" % (layer + 1) * (60 * 220) for layer in range(85))
    Path("bases/layers.dat").write_bytes(layers * 3)
    field = "fields.k={file='layers.dat', format='spe10', variable='ky', layer=36}"
    command("solve", "bases/triangle.toml", "-o", "out", "--set", field)
    assert set(grids()[0]["k"]) == {36}


@pytest.mark.parametrize(
    "cell", ["tetrahedron", pytest.param("hexahedron", marks=pytest.mark.long)]
)
def test_the_sides_of_a_box(cell):
    sides = [axis + end for axis in "xyz" for end in ("min", "max")]
    boundary = ", ".join(f"{{on='{side}', value='z'}}" for side in sides)
    mesh = f"mesh={{cells=[2, 2, 2], cell_type='{cell}', refinement=2}}"
    settings = [mesh, f"boundary=[{boundary}]", "fields={k=1, f=0}", "method.estimate=false"]
    command("solve", "bases/tetrahedron.toml", "-o", "out", *(f"--set={s}" for s in settings))
    result = summary()["solution"]
    assert list(result["boundary_flux"]) == sides and result["h1_seminorm"] == approx(1, rel=0.01)


def test_example_and_info():
    listing = command("example").stdout
    for name in ("aquifer", "periodic", "random", "richards", "wells"):
        assert name in listing
        command("example", name, "-o", "examples")
        assert "[equation]" in Path(f"examples/{name}.toml").read_text("utf-8")
    command("example", "random", "--output", "other")
    assert Path("other/random.toml").is_file() and Path("other/random64.txt").is_file()
    assert "dolfinx" in command("info").stdout.lower()
