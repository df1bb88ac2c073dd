"""What `effective` tells a laboratory about its scan, and the fields that it writes."""

import re
from pathlib import Path

import numpy as np
import pytest
import pyvista
import tifffile
from commands import command, message, on_ranks, write_two_regions
from scans import effective, record, scan, words
from voxels import Lattice, blobs, finite_volumes, hooke

INSULATED = "--boundary", "insulated"
WET = (
    "fields={K={file='k.npy', phases={0=2.2, 1=37}}, G={file='k.npy', phases={0=0, 1=44}}}",
    "equation={components=DIM, flux='2*G*sym(grad_u) + (K - 2*G/3)*trace(grad_u)*identity(DIM)'}",
)


def wet(dim):
    return [setting.replace("DIM", str(dim)) for setting in WET]


def row(text, name):
    return [float(word) for word in re.search(rf"(?m)^{re.escape(name)}  (.*)", text)[1].split()]


def test_the_terminal_leads_with_the_interval_and_its_advice_narrows_it():
    image = scan(blobs((8, 7, 6), 1, 0.5))
    text, found = command(*words(*INSULATED, "--plot")).stdout, record()
    lower = finite_volumes(image, "insulated").diagonal()
    assert np.diag(found["lower_bound"]) == pytest.approx(lower, rel=5e-5)
    assert row(text, "conductivity at least (finite volumes)") == pytest.approx(lower, rel=6e-5)
    assert row(text, "tortuosity at most (finite volumes)") == pytest.approx(0.5 / lower, rel=6e-5)
    assert found["upper_tortuosity"] == pytest.approx(0.5 / lower, rel=5e-5)
    assert text.index("at least") < text.index("TauFactor and PuMA") < text.index("\ntensor")
    assert "The solver's error" in text and not found["warnings"]
    finer = effective(*INSULATED, re.search(r"--set (mesh.split=2),", text)[1])
    doubled = np.kron(image, np.ones((2, 2, 2)))
    assert np.diag(finer["tensor"]) == pytest.approx(
        Lattice(doubled).tensor("insulated").diagonal(), rel=5e-5
    )
    assert (np.diag(finer["lower_bound"]) > lower).all()
    alone = effective(*INSULATED, "effective.lower_bound=false")
    assert alone["lower_bound"] is None and alone["tensor"] == found["tensor"]


def test_a_wall_whose_sides_touch_only_at_corners():
    image = np.ones((16, 16))
    image[4 + np.arange(16) // 2, np.arange(16)] = 0
    scan(image)
    found = effective(*INSULATED)
    assert found["lower_bound"][0][0] == 0 < found["tensor"][0][0] and found["lower_bound"][1][1]
    assert found["upper_tortuosity"][0] is None
    (warning,) = found["warnings"]
    assert re.match("Along x, .* an edge or a corner.* does not percolate", warning)


def test_a_channel_whose_periodic_copies_miss_each_other():
    x, y = np.indices((24, 24))
    image = scan(1.0 * (np.abs(y - 6 - x / 2) < 2))
    missed, blocked = effective()["warnings"]
    assert "along x, but" in missed and "--boundary insulated" in missed
    assert "does not percolate along y:" in blocked
    expected = finite_volumes(image, "insulated")[0, 0]
    assert effective(*INSULATED)["lower_bound"][0][0] == pytest.approx(expected, rel=5e-5) != 0


@pytest.mark.parametrize("solver", ["auto", "direct"])
def test_phases_keep_the_users_labels(solver):
    scan(np.tile([0, 0, 1, 1, 1, 7, 2, 9], (8, 1)))
    phases = "fields.k.phases={0=0, 1=1, 2=0.12, '5-9'=0}"
    text = command(*words(phases, f"method.linear_solver={solver}")).stdout
    assert row(text, "phase 1") == [0.375, 1, 1] and row(text, "phase 2") == [0.125, 0.12, 0.12]
    fractions = {name: one["fraction"] for name, one in record()["labels"].items()}
    assert fractions == pytest.approx({"0": 0.25, "1": 0.375, "2": 0.125, "5-9": 0.25})
    assert len(record()["phases"]) == 3


def test_without_labels_the_phases_have_no_numbers_and_regions_have_their_names():
    mesh = "mesh={cells=[2, 2], refinement=2, cell_type='quadrilateral'}"
    Path("case.toml").write_text('[equation]\nconductivity = "k"')
    text = command(*words(mesh, "fields.k=where(x < 0.5, 1, 3)")).stdout
    assert text.count("a phase  ") == 2 and not record()["labels"]
    regions = "fields.k={regions={left=1, right=3}}"
    found = effective(write_two_regions(), regions, *INSULATED, "--fields")
    assert found["labels"]["right"]["tensor"] == pytest.approx(3 * np.eye(2))
    assert found["lower_bound"] is None
    grid = pyvista.read("out/fields/gradient-x.pvtu").compute_cell_sizes()
    assert grid["Area"] @ grid["flux"][:, 0] / 2 == pytest.approx(found["tensor"][0][0], rel=5e-5)


def core():
    x, y, _ = np.indices((12, 12, 5)) - 5.5
    image = np.where(x**2 + y**2 < 36, 1, 2)
    image[4:8, 4:8] = 0
    scan(image)
    return np.mean(image < 2), np.mean(image == 1), "fields.k={file='k.npy', missing=2, fill=0}"


def test_a_core_among_missing_values():
    share, pores, field = core()
    text, found = command(*words(field, *INSULATED)).stdout, record()
    assert found["porosity"] == pytest.approx(pores) and "over the core" in text
    along = [None, None, pytest.approx(pores / share)]
    expected = {"fraction": pytest.approx(share), "porosity": along[2]}
    assert found["core"] == expected | {"conductivity": along, "lower_bound": along}
    assert effective(field, "equation.conductivity=1 + k")["core"] is None


def test_unequal_sides_in_a_tiff_apply():
    image = scan(blobs((6, 5, 4), 2, 0.8))
    metadata = {"axes": "ZYX", "spacing": 0.04, "unit": "um"}
    pages = np.uint8(image.T[:, ::-1])
    tifffile.imwrite("k.tif", pages, imagej=True, resolution=(100, 100), metadata=metadata)
    found = effective("fields.k.file=k.tif", *INSULATED)
    pasted = effective("mesh.size=[0.06, 0.05, 0.16]", *INSULATED)
    assert np.allclose(found["tensor"], pasted["tensor"]) and not found["warnings"]
    expected = finite_volumes(image, "insulated", (16, 16, 1)).diagonal() / [16, 16, 1]
    assert np.diag(pasted["lower_bound"]) == pytest.approx(expected, rel=5e-5)

    volume = pyvista.ImageData(dimensions=(7, 6, 5), spacing=(0.01, 0.01, 0.04))
    volume["k"] = image.T.ravel()
    volume.save("k.vti")
    stated = effective("fields.k.file=k.vti", *INSULATED)
    assert (
        np.allclose(stated["tensor"], pasted["tensor"])
        and not stated["warnings"] + pasted["warnings"]
    )
    volume.spacing = 1, 1, 1
    volume.save("c.vti")
    both = words("fields={k={file='k.vti'}, c={file='c.vti'}}")
    assert "fields.c do not fit" in message(command(*both, status=2))


@pytest.mark.parametrize(
    "solver", ["auto", "direct", pytest.param("stars", marks=pytest.mark.long)]
)
def test_layers_of_water_and_quartz(solver):
    scan(np.tile(np.arange(8) // 4, (8, 1)).T)
    text, found = command(*words(*wet(2), f"method.linear_solver={solver}")).stdout, record()
    assert found["tensor"][0][0] == pytest.approx(2 / (1 / 2.2 + 1 / (37 + 176 / 3)), rel=5e-5)
    assert found["tensor"][2][2] == 0 and found["moduli"]["shear"] == [0]
    assert found["reuss"][0] == pytest.approx([2 / (1 / 2.2 + 1 / (37 + 44 / 3))] * 2 + [0])
    assert row(text, "Young's modulus") == pytest.approx(found["moduli"]["young"], rel=1e-5)


@pytest.mark.parametrize("solver", ["auto", "direct"])
def test_wet_pores_are_the_limit_of_a_small_shear_modulus(solver):
    scan(blobs((12, 12), 3, 0.8))
    found = effective(*wet(2), f"method.linear_solver={solver}")
    limit = effective(*wet(2), "fields.G.phases.0=1e-6", f"method.linear_solver={solver}")
    assert np.array(found["tensor"]) == pytest.approx(np.array(limit["tensor"]), abs=3e-3)
    if solver == "auto":
        assert found["mesh_error"]["energy"] == pytest.approx(limit["mesh_error"]["energy"], 0.01)
    solve = ["solve", *words(*wet(2), "boundary=[{on='all', value=[0, 0]}]")[1:]]
    assert "small shear modulus" in message(command(*solve, status=2))


def check_fields(out, names, flux="flux"):
    """Returns the images, after comparing their mean flux with the tensor."""
    tensor, images = np.array(record(out)["tensor"]), []
    for k, name in enumerate(names):
        images.append(pyvista.read(f"{out}/fields/{name}.pvti"))
        mean = images[-1][flux].mean(axis=0)
        mean = mean[[0, 4, 1]] if flux == "stress" else mean[: len(names)]
        entries = [k] if record(out)["boundary"] == "insulated" else slice(None)
        assert mean[entries] == pytest.approx(tensor[entries, k], abs=1e-4 * tensor.max())
    return images


@pytest.mark.parametrize("solver", ["auto", "direct"])
def test_the_fields_have_the_tensor_as_their_mean(solver):
    image, method = scan(blobs((12, 8), 3, 0.8)), f"method.linear_solver={solver}"
    effective(
        method, "--fields", "equation={components=2, flux='hooke(grad_u, k, 0.3)'}", "mesh.degree=1"
    )
    xx, *_ = check_fields("out", ["strain-xx", "strain-yy", "strain-xy"], "stress")
    assert np.allclose(
        record()["tensor"], Lattice(image, hooke(2, 0.3)).tensor("periodic"), atol=1e-4
    )
    moved = xx["displacement"].reshape(9, 13, 3)
    assert moved[:, -1] - moved[:, 0] == pytest.approx(np.tile([1, 0, 0], (9, 1)))
    Path("out/fields/notes.txt").touch()
    effective(method, "--fields", *INSULATED)
    x, y = check_fields("out", ["gradient-x", "gradient-y"])
    assert x.bounds == pytest.approx((0, 1, 0, 2 / 3, 0, 0))
    assert [*x.get_data_range("u"), *y.get_data_range("u")] == pytest.approx([0, 1, 0, 2 / 3])
    assert not x["flux"][image.T.ravel() == 0].any() and 0 < x["active"].sum() <= image.sum()
    assert len(list(Path("out/fields").iterdir())) == 5
    command(*words("--fields", "equation.conductivity=k - 0.5", out="no/such"), status=2)
    assert not Path("no").exists()


@pytest.mark.ranks
@pytest.mark.parametrize("ranks", [2, 3])
@pytest.mark.slow
def test_several_ranks_give_the_same_numbers_and_fields(ranks, monkeypatch):
    monkeypatch.setenv("MPIR_CVAR_ENABLE_HEAVY_YIELD", str(int(ranks > 2)))
    *_, field = core()
    np.save("r.npy", np.random.default_rng(0).choice([0, 1, 1, 9], (2, 7, 9)))
    np.save("p.npy", np.random.default_rng(1).choice([0, 1, 1, 9], (8, 12)))
    cases = {
        "core": [field, *INSULATED, "mesh.split=2"],
        "thin": ["fields.k.file=r.npy", "mesh.refinement=1"],
        "linear": ["fields.k.file=r.npy", "--boundary", "linear"],
        "mesh": ["fields.k.file=p.npy", "method.linear_solver=direct", *INSULATED],
    }
    lines = [words(*settings, "--fields", out=name) for name, settings in cases.items()]
    assert not any(result.returncode for result in on_ranks(ranks, lines))
    for name, settings in cases.items():
        alone, found = effective(*settings, "--fields"), record(name)
        for key in "tensor", "lower_bound":
            assert np.allclose(found[key], alone[key], atol=1e-4 * np.max(alone[key]))
        assert (
            found["warnings"] == alone["warnings"]
            and found["labels"].keys() == alone["labels"].keys()
        )
        assert (found["core"] or {}).get("conductivity") == pytest.approx(
            (alone["core"] or {}).get("conductivity")
        )
        names = [f"gradient-{axis}" for axis in found["order"]]
        for a, b in zip(check_fields(name, names), check_fields("out", names), strict=True):
            assert a.bounds == b.bounds and (a["active"] == b["active"]).all()
            assert np.allclose(a["u"], b["u"], atol=1e-3) and np.allclose(
                a["flux"], b["flux"], atol=1e-2
            )
