"""Sides of meshes whose coordinates were rounded."""

import re

import meshio
import numpy as np
import pytest
from commands import ACROSS, on_ranks, refusal, solve, solving, summary

MESH = "mesh={file='m.vtu', refinement=2}", "fields.k=1", "fields.f=0", "method.tolerance=1e-9"


def write_square(shift=0.0, origin=0.0, size=1.0, dtype=float, lowest_row=0.25):
    """The upper two vertices of the left side are shifted along x."""
    x, y = np.meshgrid(np.linspace(0, 1, 5), [0, lowest_row, 0.5, 0.75, 1])
    points = origin + size * np.column_stack([x.ravel(), y.ravel(), 0 * x.ravel()])
    points[[15, 20], 0] += shift
    corners = [5 * j + i for j in range(4) for i in range(4)]
    triangles = [cell for c in corners for cell in ([c, c + 1, c + 6], [c, c + 6, c + 5])]
    meshio.write("m.vtu", meshio.Mesh(points.astype(dtype), [("triangle", triangles)]))


def outflows(found):
    return list(found["solution"]["boundary_flux"].values())


@pytest.mark.parametrize(
    ("mesh", "left", "right"),
    [
        ({"shift": 1e-6}, "xmin", "xmax"),
        ({"shift": -1e-6}, "x == 0", "x == 1"),
        ({"origin": 0.1, "size": 0.2, "dtype": np.float32}, "x == 0.1", "x == 0.3"),
        ({"origin": 5e6, "size": 1e3, "shift": 0.5, "dtype": np.float32}, "xmin", "xmax"),
        ({"origin": 4e5, "size": 1e3, "shift": 1.0}, "xmin", "x > 400999"),
    ],
    ids=["inwards", "outwards", "single", "single on a map", "six digits on a map"],
)
def test_the_whole_side_is_found(mesh, left, right):
    write_square(**mesh)
    found = solve(*MESH, f"boundary=[{{on='{left}', value=1}}, {{on='{right}', value=0}}]")
    # The shift itself narrows the square by at most this share.
    narrowing = abs(mesh.get("shift", 0)) / mesh.get("size", 1)
    assert outflows(found) == pytest.approx([-1, 1], abs=narrowing + 2e-7)
    assert found["warnings"] == []


def test_a_thin_layer_is_not_taken_for_rounding():
    write_square(lowest_row=1e-6)
    found = solve(*MESH, "boundary=[{on='ymin', inflow=1}, {on='ymax', value=0}]")
    assert outflows(found) == pytest.approx([-1, 1], rel=1e-8)


def test_a_near_miss_is_refused_with_advice_that_works():
    write_square(shift=2e-4, origin=-3)
    condition, strict = re.findall(r'use on = "(.*?)"', refusal(*MESH, ACROSS))
    assert 0.1 < outflows(solve(*MESH, ACROSS.replace("xmin", strict)))[1] < 0.99
    found = solve(*MESH, ACROSS.replace("xmin", condition))
    assert outflows(found) == pytest.approx([-1, 1], abs=2e-4)


@pytest.mark.ranks
def test_sides_on_two_ranks():
    write_square(shift=-1e-6)
    lines = [solving(*MESH, ACROSS.replace("xmin", on), out=on[:2]) for on in ("xmin", "x<=0")]
    for result, out in zip(on_ranks(2, lines, timeout=120), ("xm", "x<"), strict=True):
        assert result.returncode == 0, result.stderr
        assert outflows(summary(out)) == pytest.approx([-1, 1], abs=1e-6)
