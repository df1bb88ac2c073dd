"""Which element `effective` takes, and what it says about the mesh's error."""

import numpy as np
import pytest
import pyvista
from commands import ONE_AND_TWO_RANKS, command, message, results_of
from scans import effective, record, scan, words
from voxels import blobs

RUBBER = (
    "fields={k={file='k.npy'}, E='where(k > 0, 70000, 3)', nu='where(k > 0, 0.2, 0.4999)'}",
    "equation={components=2, flux='hooke(grad_u, E, nu)'}",
)


def fibre(side):
    return scan(
        1.0 * (((np.indices((side, side)) - (side - 1) / 2) ** 2).sum(axis=0) < side**2 / 10)
    )


@ONE_AND_TWO_RANKS
def test_a_fibre_in_rubber_locks_only_on_request(ranks):
    fibre(32)
    cases = {"voxels": [], "mesh": ["method.linear_solver=direct"], "two": ["mesh.degree=2"]}
    cases["one"] = ["mesh.degree=1"]
    lines = [words(*RUBBER, *more, "--fields", out=name) for name, more in cases.items()]
    texts = [result.stdout for result in results_of(lines, ranks)]
    voxels, mesh, two, one = found = [record(name) for name in cases]
    elements = ["degree 1 with B-bar", "degree 2", "degree 2", "degree 1"]
    for text, own, element in zip(texts, found, elements, strict=True):
        assert own["element"] == element and f"elements have {element}," in text
        assert own["is_upper_bound"] == (own is not voxels) == ("no upper bound" not in text)
    young = [own["moduli"]["young"][0] for own in found]
    assert young[0] == pytest.approx(young[2], rel=0.02) and young[3] > 3 * young[2]
    assert young[1] == pytest.approx(young[2], rel=2e-3)
    assert not voxels["warnings"] + mesh["warnings"] + two["warnings"]
    assert "lock" in one["warnings"][0]
    for name, own in (("voxels", voxels), ("two", two)):
        image = pyvista.read(f"{name}/fields/strain-xx.pvti")
        assert image["stress"][:, 0].mean() == pytest.approx(own["tensor"][0][0], rel=1e-5)
        moved = image["displacement"].reshape(33, 33, 3)
        assert moved[:, -1] - moved[:, 0] == pytest.approx(np.tile([1, 0, 0], (33, 1)))


@ONE_AND_TWO_RANKS
def test_the_mesh_error_is_stated_and_sits_at_the_corners(ranks):
    image = np.ones((16, 16))
    image[4:12, 4:12] = 0
    scan(image)
    lines = [words("--fields"), words("mesh.split=8", out="finer")]
    text, found = results_of(lines, ranks)[0].stdout, record()
    error, excess = found["mesh_error"], 1 - record("finer")["tensor"][0][0] / found["tensor"][0][0]
    assert error["kind"] == "quick" and error["tensor"] == pytest.approx(error["energy"] ** 2)
    assert 0.5 < error["tensor"] / excess < 2
    assert f"too high by about {100 * error['tensor']:.2g}%" in text and "mesh.split=2" in text
    field = pyvista.read("out/fields/gradient-x.pvti")["mesh_error"].reshape(16, 16)
    assert set(np.unravel_index(field.argmax(), field.shape)) <= {3, 4, 11, 12}


@pytest.mark.slow
def test_rubber_on_triangles_is_symmetric_and_so_has_moduli():
    fibre(32)
    triangles, voxels = effective(*RUBBER, "mesh.cell_type=triangle"), effective(*RUBBER)
    assert triangles["element"] == "degree 2" and triangles["is_upper_bound"]
    assert triangles["moduli"]["young"] == pytest.approx(voxels["moduli"]["young"], rel=0.05)


def test_axisymmetry_is_refused():
    scan(blobs((8, 8), 0))
    assert "mesh.axisymmetric" in message(command(*words("mesh.axisymmetric=true"), status=2))


@pytest.mark.slow
@ONE_AND_TWO_RANKS
@pytest.mark.parametrize("boundary", ["periodic", "insulated"])
def test_on_a_mesh_the_full_estimate_is_the_change_with_degree_two(ranks, boundary):
    image = np.exp(2 * np.random.default_rng(0).normal(size=(12, 12)))
    image[4:7, 4:7] = 0
    scan(image)
    cases = {
        "full": ["output.mesh_error=full"],
        "quick": ["output.mesh_error=quick", "method.linear_solver=direct"],
        "voxels": [],
        "two": ["mesh.degree=2", "output.mesh_error=false"],
    }
    common = "effective.lower_bound=false", "--fields", "--boundary", boundary
    lines = [words(*common, *more, out=name) for name, more in cases.items()]
    assert not any(result.returncode for result in results_of(lines, ranks))
    full, quick, voxels, two = map(record, cases)
    excess = (np.diag(full["tensor"]) / np.diag(two["tensor"]) - 1).max()
    assert full["mesh_error"]["kind"] == "full" and two["mesh_error"] is None
    assert full["mesh_error"]["tensor"] == pytest.approx(excess, rel=0.05)
    for one in (quick, voxels):
        assert (
            one["mesh_error"]["kind"] == "quick" and 0.5 < one["mesh_error"]["tensor"] / excess < 2
        )
    fields = (pyvista.read(f"full/fields/gradient-{axis}.pvti")["mesh_error"] for axis in "xy")
    assert max((field**2).sum() for field in fields) == pytest.approx(full["mesh_error"]["tensor"])
