"""VTK files, the output folder and pictures. Run as a script, it is the ranks' side of a test."""

import errno
import fcntl
import os
import subprocess
import sys
import threading
import time
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
from dolfinx import mesh
from PIL import Image

from lod_fenicsx.errors import InputError
from lod_fenicsx.runtime import liveness
from lod_fenicsx.writers import plot
from lod_fenicsx.writers.output_folder import OutputFolder
from lod_fenicsx.writers.vtk import write_collection, write_grid

CELL_TYPES = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
ODD_NAME = "k <\"µ\"> & 'co'"


def write_unit_box(comm, path, cell_type):
    """The first of several ranks gets no cells."""
    kind = mesh.CellType[cell_type]
    dim = mesh.cell_dim(kind)
    create = [mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube][dim - 1]
    box = create(MPI.COMM_SELF, *[4] * dim, **({"cell_type": kind} if dim > 1 else {}))
    x, cells = box.geometry.x[:, :dim], box.geometry.dofmaps[0]
    if comm.size > 1:
        cells = cells[comm.rank - 1 :: comm.size - 1] if comm.rank else cells[:0]
    cell_data = {
        "coefficient": 1e4 ** x[cells].mean(axis=(1, 2))[:, None, None] * np.eye(dim),
        ODD_NAME: np.full(len(cells), comm.rank),
    }
    write_grid(comm, path, cell_type, x, cells, {"solution": x[:, 0], "flux": x}, cell_data)


def run(comm, directory, text, names=("solution.pvd", "summary.json"), commit=True):
    with OutputFolder(comm, directory) as folder:
        (folder.data / f"piece_{comm.rank}").write_text(text)
        for name in names if comm.rank == 0 else []:
            folder.staged(name).write_text(text)
        if commit:
            folder.commit()
    return folder


def contents(directory):
    return {path: path.is_file() and path.read_text() for path in directory.rglob("*")}


def on_every_rank(comm, directory):
    for cell_type in CELL_TYPES:
        write_unit_box(comm, directory / f"{cell_type}.pvtu", cell_type)
    (directory / f"blocked_{comm.size - 1}.vtu").mkdir(exist_ok=True)
    with pytest.raises(OSError, match=f"blocked_{comm.size - 1}"):
        write_unit_box(comm, directory / "blocked.pvtu", "interval")
    with pytest.raises(InputError, match="cannot write results"):
        OutputFolder(comm, directory / "interval.pvtu" / "results")
    run(comm, directory / "results", "first")
    run(comm, directory / "results", "second")
    run(comm, directory / "results", "failed", commit=False)


@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_vtk_interpolates_a_quadratic_in_cells_of_degree_two(tmp_path, cell_type):
    """The second cell is the mirror image of the first."""
    import pyvista
    from vtkmodules.vtkCommonCore import reference

    nodes = basix.ufl.element("Lagrange", cell_type, 2).basix_element.points
    count, dim = nodes.shape
    mirror = np.array([-1, 1, 1][:dim])

    def quadratic(x):
        return (1 + x[:, :dim] @ [1.0, 2.0, 5.0][:dim]) ** 2

    points, cells = np.vstack([nodes, mirror * nodes]), np.arange(2 * count).reshape(2, -1)
    data = {"f": quadratic(points)}
    write_grid(MPI.COMM_SELF, tmp_path / "a.pvtu", cell_type, points, cells, data, {})
    grid = pyvista.read(tmp_path / "a.pvtu")
    for k in range(2):
        cell, x, weights = grid.GetCell(k), [0.0] * 3, [0.0] * count
        cell.EvaluateLocation(reference(0), [0.11, 0.23, 0.37], x, weights)
        values = grid["f"][[cell.GetPointId(i) for i in range(count)]]
        assert values @ weights == pytest.approx(quadratic(np.array([x]))[0])
        assert sorted(np.abs(x[:dim])) == pytest.approx([0.11, 0.23, 0.37][:dim])
    assert dim < 3 or (grid.compute_cell_sizes()["Volume"] > 0).all()


@pytest.mark.parametrize("ranks", [1, 3])
def test_grids_and_folders(tmp_path, ranks):
    import pyvista

    if ranks == 1:
        on_every_rank(MPI.COMM_SELF, tmp_path)
    else:
        mpirun = Path(sys.executable).with_name("mpirun")
        command = [mpirun, "-n", str(ranks), sys.executable, "-m", "mpi4py", __file__, tmp_path]
        subprocess.run(command, check=True, timeout=120)
    for cell_type, dim in zip(CELL_TYPES, [1, 2, 2, 3, 3], strict=True):
        write_collection(tmp_path / "series.pvd", [(np.float64(0.5), f"{cell_type}.pvtu")])
        grid = pyvista.read(tmp_path / "series.pvd")[0]
        assert grid.point_data.active_scalars_name == "solution"
        np.testing.assert_array_equal(grid["flux"], grid.points)
        assert np.flatnonzero(grid["coefficient"][0]).tolist() == [0, 4, 8][:dim]
        assert grid[ODD_NAME].max() == ranks - 1
        sizes = grid.compute_cell_sizes()[["Length", "Area", "Volume"][dim - 1]]
        np.testing.assert_allclose(sizes, 1 / grid.n_cells)
    assert not (tmp_path / "blocked.pvtu").exists()
    texts = list(contents(tmp_path / "results").values())
    assert (texts.count("second"), len(texts)) == (ranks + 2, ranks + 4)


def test_commit_removes_only_what_runs_wrote(tmp_path):
    names = ["summary.json", "stale.png", "edited.csv"]
    first = run(MPI.COMM_SELF, tmp_path, "first", names)
    mine = [tmp_path / "edited.csv", tmp_path / "data-2024", first.data / "notes.txt"]
    for path in mine:
        path.write_text("mine")
    run(MPI.COMM_SELF, tmp_path, "second")
    assert "first" not in contents(tmp_path).values()
    assert [path.read_text() for path in mine] == ["mine"] * 3


def test_a_failed_first_run_leaves_no_folder(tmp_path):
    run(MPI.COMM_SELF, tmp_path / "a" / "b", "failed", commit=False)
    assert not contents(tmp_path)


def test_a_failed_commit_restores_earlier_results(tmp_path, monkeypatch):
    run(MPI.COMM_SELF, tmp_path, "first")
    before, replace = contents(tmp_path), Path.replace

    def fail_at_the_summary(source, target):
        if source.name.endswith("new-summary.json"):
            raise OSError(errno.ENOSPC, "No space left on device")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", fail_at_the_summary)
    with pytest.raises(OSError, match="No space"):
        run(MPI.COMM_SELF, tmp_path, "second")
    assert contents(tmp_path) == before


def test_leftovers_are_cleaned_once_their_run_is_dead(tmp_path):
    other = OutputFolder(MPI.COMM_SELF, tmp_path)
    other.staged("summary.json").write_text("other")
    run(MPI.COMM_SELF, tmp_path, "first")
    assert (other.data / "UNFINISHED").exists()
    # A killed process loses its lock in the same way.
    other._release()
    last = run(MPI.COMM_SELF, tmp_path, "second")
    assert {p.name for p in tmp_path.iterdir()} == {"solution.pvd", "summary.json", last.data.name}


def no_locks(*_):
    raise OSError(errno.ENOSYS, "Function not implemented")


@pytest.mark.parametrize("place", ["both nodes", "its node", "our node", "local locks"])
def test_a_live_run_is_spared_where_locks_do_not_tell(tmp_path, monkeypatch, place):
    with monkeypatch.context() as its_node:
        if place == "local locks":
            its_node.setattr(fcntl, "flock", lambda *_: None)
            its_node.setattr(liveness, "_kernel", lambda: "another node")
        elif place != "our node":
            its_node.setattr(fcntl, "flock", no_locks)
        other = OutputFolder(MPI.COMM_SELF, tmp_path)
    if place in ("both nodes", "our node"):
        monkeypatch.setattr(fcntl, "flock", no_locks)
    with other:
        other.staged("summary.json").write_text("other")
        run(MPI.COMM_SELF, tmp_path, "first")
        other.commit()
    assert (tmp_path / "summary.json").read_text() == "other"
    assert list(tmp_path.glob("data-*")) == [other.data]


@pytest.mark.parametrize("files", [["UNFINISHED", "piece"], []], ids=["unlocked", "just made"])
def test_doubtful_leftovers_go_after_a_month_without_a_change(tmp_path, files):
    data = tmp_path / "data-20200101-000000-0123abcd"
    data.mkdir()
    for name in files:
        (data / name).touch()
    for path in [*(data / name for name in files), data]:
        run(MPI.COMM_SELF, tmp_path, "first")
        assert data.is_dir()
        os.utime(path, (0, time.time() - 31 * 24 * 3600))
    run(MPI.COMM_SELF, tmp_path, "second")
    assert not data.exists()


def test_discard_waits_for_a_commit(tmp_path, monkeypatch):
    folder, replace, seen = OutputFolder(MPI.COMM_SELF, tmp_path), Path.replace, []
    folder.staged("summary.json").write_text("done")

    def watch():
        folder.discard()
        seen.append((tmp_path / "summary.json").exists())

    def replace_once_discard_waits(source, target):
        watcher.start()
        assert is_waiting.wait(60)
        return replace(source, target)

    watcher, is_waiting = threading.Thread(target=watch), threading.Event()
    monkeypatch.setattr(time, "sleep", lambda _: is_waiting.set())
    monkeypatch.setattr(Path, "replace", replace_once_discard_waits)
    folder.commit()
    watcher.join(60)
    assert seen == [True]
    assert folder.data.is_dir()


@pytest.mark.parametrize("cell_type", ["interval", "triangle", "hexahedron"])
@pytest.mark.slow
def test_picture(tmp_path, cell_type):
    write_unit_box(MPI.COMM_SELF, tmp_path / "grid.pvtu", cell_type)
    plot.plot_fields(tmp_path / "grid.pvtu", ["coefficient", "solution"], tmp_path / "a.png")
    with Image.open(tmp_path / "a.png") as image:
        coloured = np.ptp(np.asarray(image)[..., :3], axis=2) > 30
    assert coloured.mean() > (0.002 if cell_type == "interval" else 0.2)
    with pytest.raises(InputError, match="pressure"):
        plot.plot_fields(tmp_path / "grid.pvtu", ["pressure"], tmp_path / "a.png")


def test_a_mistaken_folder_that_names_a_file_leaves_that_file(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="cannot write results"):
        OutputFolder(MPI.COMM_SELF, tmp_path / "new" / ".." / "notes.txt")
    assert (tmp_path / "notes.txt").read_text() == "mine"


if __name__ == "__main__":
    on_every_rank(MPI.COMM_WORLD, Path(sys.argv[1]))
