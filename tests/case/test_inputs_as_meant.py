"""Curves, maps and mesh files give the numbers that their authors meant, or a refusal."""

import json
from pathlib import Path

import meshio
import numpy as np
import pytest
import tifffile
from commands import ONE_AND_TWO_RANKS, command, message, results_of, solve_each, solving
from pytest import approx

ROD = "method={}", "mesh={cells=[8], refinement=16}", "fields={}"
BAR = *ROD, "equation={conductivity=1, storage='u'}", "time={end=100, outputs=1}"
ACROSS = "boundary=[{on='xmin', value=1}, {on='xmax', value=0}]"
DARCY = "method={}", "equation={conductivity='k'}", ACROSS


def write(name, x, y):
    np.savetxt(name, np.transpose([x, y]), delimiter=",")


def heated(inflow, keys="", file="q.csv"):
    curve = f"curves.q={{file='{file}'{keys and ', '}{keys}}}"
    return *BAR, curve, f"boundary=[{{on='xmax', inflow='{inflow}'}}]"


def refusals(cases, ranks):
    results = results_of([solving(*settings) for settings in cases], ranks)
    assert [result.returncode for result in results] == [2] * len(cases)
    return [message(result) for result in results]


def write_square(path, origin=(0, 0), size=1.0, **data):
    """Eight triangles, with the line x = 1/2 and the lowest corner as named groups in Gmsh."""
    points = np.c_[np.indices((3, 3)).reshape(2, -1).T * size / 2 + origin, np.zeros(9)]
    triangles = [t for k in (0, 1, 3, 4) for t in ([k, k + 3, k + 4], [k, k + 4, k + 1])]
    if not path.endswith(".msh"):
        data = {name: [np.array(values)] for name, values in data.items()}
        return meshio.write_points_cells(path, points, [("triangle", triangles)], cell_data=data)
    cells = [("triangle", triangles), ("line", [[3, 4], [4, 5]]), ("vertex", [[0]])]
    tags = [np.full(8, 1), np.full(2, 2), np.full(1, 3)]
    data = {"gmsh:physical": tags, "gmsh:geometrical": tags}
    mesh = meshio.Mesh(points, cells, cell_data=data, field_data={"foil": [2, 1], "pin": [3, 0]})
    return mesh.write(path, "gmsh22", binary=False)


@ONE_AND_TWO_RANKS
def test_a_schedule_delivers_the_area_under_its_polygon(ranks):
    write("q.csv", [0, 10, 20, 100], [0, 100, 100, 0])
    write("jump.csv", [100, 20, 20, 10, 0], [0, 0, 100, 100, 0])
    write("short.csv", [0, 10], [0, 10])
    cases = {
        "ramp": heated("q(t)"),
        "jump": heated("q(t)", file="jump.csv"),
        "guarded": heated("where(t < 10, q(t), 0)", file="short.csv"),
        "constant": heated("q(t)", "beyond='constant'", "short.csv"),
        "linear": heated("q(t)", "beyond='linear'", "short.csv"),
        "slope": heated("q(t)", "beyond=-0.1", "short.csv"),
    }
    stored = [found["history"][-1]["stored"] for found in solve_each(cases, ranks).values()]
    assert stored == approx([5500, 1500, 50, 950, 5000, 545], rel=2e-3)


@ONE_AND_TWO_RANKS
def test_a_run_that_leaves_a_record_is_refused_however_it_is_called(ranks):
    write("q.csv", [0, 99.5], [1, 2])
    cases = [heated(call) for call in ("q(t)", "q(t - 1)", "q(floor(t) + 1)", "q(t * x)", "q(200)")]
    cases.append((*heated("r"), "parameters={s='2 * t', r='q(s)'}"))
    cases.append((*heated("0"), "boundary=[{on='xmax', value='q(t)'}]"))
    cases.append((*heated("f"), "fields.f='q(t + 0 * x)'"))
    assert all("covers only 0 to 99.5" in text for text in refusals(cases, ranks))


@ONE_AND_TWO_RANKS
def test_a_long_table_with_a_peak(ranks):
    heat = np.linspace(4, 300, 10_000)
    k = 1 + 30 * heat / (400 + heat**2) * (1 + 0.01 * np.random.default_rng(0).normal(size=10_000))
    write("k.csv", heat, k)
    law = "curves.k={file='k.csv'}", "equation={conductivity='k(u)'}"
    settings = *ROD, *law, "boundary=[{on='xmin', value=4}, {on='xmax', value=300}]"
    found = solve_each({"rod": settings}, ranks)["rod"]["solution"]
    assert found["boundary_flux"]["xmin"] == approx(np.trapezoid(k, heat), rel=1e-3)


@ONE_AND_TWO_RANKS
def test_a_result_that_leaves_a_table_is_refused_unless_the_curve_is_masked(ranks):
    write("bh.csv", [0, 1, 1.8], [0, 200, 1e4])

    def magnet(law, field, keys=""):
        driven = f"boundary=[{{on='xmin', value=0}}, {{on='xmax', inflow={field}}}]"
        return (
            *ROD,
            f"curves.h={{file='bh.csv'{keys}}}",
            f"equation={{conductivity='{law}'}}",
            driven,
        )

    steel = "h_secant(magnitude(grad_u))"
    (text,) = refusals([magnet(steel, 1e5)], ranks)
    assert "curves.h is needed at about 9.14" in text and "beyond" in text
    cases = {
        "margin": magnet(steel, 10_100),
        "air": magnet(f"where(x < 0.5, {steel}, 1)", 200),
        "product": magnet(f"(x < 0.5) * {steel} + (x >= 0.5)", 200),
        "vacuum": magnet(steel, 1e5, ", beyond=795775"),
    }
    peaks = [found["solution"]["max"] for found in solve_each(cases, ranks).values()]
    assert peaks == approx([1.8082, 100.5, 100.5, 1.8 + 9e4 / 795775], rel=1e-3)


@ONE_AND_TWO_RANKS
def test_a_map_lies_where_its_coordinates_say(ranks):
    write_square("utm.vtu", (500_100, 4e6 + 100), 200)
    rows = "9 9 9 9\n9 2 6 9\n9 2 6 9\n9 9 9 9\n"
    Path("k.asc").write_text(
        f"ncols 4\nnrows 4\nxllcorner 5e5\nyllcorner 4e6\ndx 100\ndy 100\n{rows}"
    )
    Path("wide.asc").write_text("ncols 2\nnrows 2\ndx 4\ndy 1\n1 1\n1 1\n")
    box = *DARCY, "mesh={cells=[2, 2], refinement=2}", "fields={k={file='wide.asc'}}"
    cases = {
        "placed": (*DARCY, "mesh={file='utm.vtu', refinement=2}", "fields={k={file='k.asc'}}"),
        "its size": box,
        "filled": (*box, "mesh.size=[1, 1]"),
    }
    found = [one["solution"]["boundary_flux"]["xmax"] for one in solve_each(cases, ranks).values()]
    assert found == approx([3, 0.25, 1], rel=1e-3)


@ONE_AND_TWO_RANKS
@pytest.mark.parametrize("file", ["cells.vtu", "cells.xdmf"])
def test_a_field_from_the_cell_data_of_the_mesh(ranks, file):
    write_square(file, permeability=[2.0] * 4 + [6.0] * 4, porosity=[0.3] * 8)
    field = f"fields={{k={{file='{file}', variable='permeability'}}}}"
    found = solve_each({"a": (*DARCY, f"mesh={{file='{file}', refinement=2}}", field)}, ranks)
    assert found["a"]["solution"]["boundary_flux"]["xmax"] == approx(3, rel=1e-3)


@ONE_AND_TWO_RANKS
def test_an_inner_line_takes_an_inflow_and_a_physical_point_a_value(ranks):
    write_square("foil.msh")
    base = "fields={}", "equation={conductivity=1}", "mesh={file='foil.msh', refinement=4}"
    foil = "boundary=[{on='xmin', value=0}, {on='foil', inflow=100}]"
    cases = {
        "foil": (*base, "method={}", foil),
        "basis": (*base, "method={layers=2}", foil),
        "pin": (*base, "method={}", "boundary=[{on='pin', value=7}, {on='xmax', inflow=2}]"),
    }
    foil, basis, pin = (found["solution"] for found in solve_each(cases, ranks).values())
    for found, error in (foil, 1e-3), (basis, 1e-2):
        assert found["boundary_flux"] == approx({"xmin": 100, "foil": -100})
        assert found["max"] == approx(50, rel=error)
    assert pin["min"] == 7 and pin["boundary_flux"]["pin"] == approx(2)


def test_effective_properties_weigh_the_cells_by_their_sides():
    Path("k.grdecl").write_text("DIMENS\n4 1 2 /\nDX\n8*10 /\nDZ\n4*1 4*9 /\nPERMX\n4*1000 4*1 /")
    pixels = np.pad(np.ones((2, 8, 8), np.uint8), [(1, 1), (4, 4), (4, 4)])
    tifffile.imwrite("k.tif", pixels, imagej=True, metadata={"axes": "ZYX", "spacing": 4})

    def tensor(field):
        Path("scan.toml").write_text(f"[fields]\nk = {field}\n[equation]\nconductivity = 'k'\n")
        command("effective", "scan.toml", "-o", "out")
        return np.diag(json.loads(Path("out/effective.json").read_text())["tensor"])

    assert tensor("{ file = 'k.grdecl' }") == approx([100.9, 10 / 9.001], rel=1e-4)
    along = tensor("{ file = 'k.tif', phases = { 0 = 1, 1 = 3 } }")
    assert along == approx(along[0], rel=0.01)
