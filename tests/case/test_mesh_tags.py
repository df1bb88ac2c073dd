"""Negative tags, as Salome gives them, with the facets in a file of their own."""

import meshio
import numpy as np
import pytest
from commands import on_ranks, solve, solving, summary

SETTINGS = (
    "mesh={file='m.vtu', facet_file='f.vtu', refinement=2}",
    "fields={k={regions={-6=1, -7=4}}, f=0}",
    "boundary=[{on=-8, value=1}, {on='-9', value=0}]",
    "method.tolerance=1e-9",
)


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.ranks)])
def test_two_materials_in_series(ranks):
    points = np.array([[x, y, 0] for y in (0, 1) for x in (0, 0.5, 1)])
    for name, cells, tags in (
        ("m.vtu", ("triangle", [[0, 1, 4], [0, 4, 3], [1, 2, 5], [1, 5, 4]]), [-6, -6, -7, -7]),
        ("f.vtu", ("line", [[0, 3], [2, 5]]), [-8, -9]),
    ):
        meshio.write(name, meshio.Mesh(points, [cells], cell_data={"tags": [tags]}))
    if ranks == 1:
        solve(*SETTINGS)
    else:
        on_ranks(ranks, [solving(*SETTINGS)], timeout=120)
    assert summary()["solution"]["boundary_flux"] == pytest.approx({"-8": -1.6, "-9": 1.6})
