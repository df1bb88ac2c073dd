"""Effective properties against plain DOLFINx with GAMG. It prints Markdown tables.

    python benchmarks/effective.py scan ELECTRODE.tiff [SIDE]
    python benchmarks/effective.py curve

Both sides work to four digits. The peer is told its true error for free, and stops the moment that
is small enough.
"""

import json
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from harness import BIN, launch, table

TOLERANCE = 5e-5
CASE = """
[fields.k]
file = {file}
window = {{ x = [1, {side}], y = [1, {side}], z = [1, {side}] }}
phases = {{ 0 = 1, "1-255" = 0 }}

[equation]
conductivity = "k"
"""
_GAMG = {"ksp_type": "cg", "pc_type": "gamg", "mg_levels_ksp_type": "richardson"}
_GAMG |= {"mg_levels_pc_type": "sor", "mg_levels_ksp_max_it": 1}


def conducting_mesh(path: str, side: int) -> Any:
    """Only the voxels of pieces that span the sample, so the peer has the fewest unknowns."""
    import basix.ufl
    import numpy as np
    import tifffile
    import ufl
    from dolfinx import mesh
    from measure import COMM
    from scipy import ndimage

    image = tifffile.imread(path)[:side, :side, :side].T == 0
    labels = ndimage.label(image, np.ones((3, 3, 3)))[0]
    spanning = [np.intersect1d(labels.take(0, axis), labels.take(-1, axis)) for axis in range(3)]
    voxels = np.argwhere(image & np.isin(labels, np.concatenate(spanning)))
    corners = voxels[:, None] + np.indices((2, 2, 2)).reshape(3, -1).T[:, ::-1]
    nodes, cells = np.unique(np.ravel_multi_index(corners.T, [side + 1] * 3).T, return_inverse=True)
    points = np.column_stack(np.unravel_index(nodes, [side + 1] * 3)) / side
    cells, points = (np.array_split(a, COMM.size)[COMM.rank] for a in (cells, points))
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "hexahedron", 1, shape=(3,)))
    return mesh.create_mesh(COMM, cells, domain, points)


def plain_scan(path: str, side: int, iterations: list[int] | None) -> dict[str, Any]:
    """Three solves with one assembly. Without their iterations, it finds how many are needed."""
    import numpy as np
    import ufl
    from dolfinx import fem
    from dolfinx.fem import petsc
    from measure import COMM, peak_mebibytes, timed
    from petsc4py import PETSc

    meshing, domain = timed(lambda: conducting_mesh(path, side))
    start, V = time.perf_counter(), fem.functionspace(domain, ("Lagrange", 1))
    form = ufl.dot(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx(degree=2)
    whole = petsc.assemble_matrix(fem.form(form))
    whole.assemble()
    points, tensor, needed = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local], [], []
    for key, value in _GAMG.items():
        PETSc.Options("scan_")[key] = value
    for axis in range(3):
        matrix, (u, load), work = whole.copy(), whole.createVecs(), whole.createVecLeft()
        u.array[:], energies = points[:, axis], []
        fixed = np.flatnonzero(np.abs(points[:, axis] - 0.5) > 0.5 - 1e-9).astype(PETSc.IntType)
        matrix.zeroRowsColumns(fixed + whole.getOwnershipRange()[0], 1 / side, u, load)
        matrix.setOption(PETSc.Mat.Option.SPD, True)

        def energy(function: Any, work: Any = work) -> float:
            whole.mult(function, work)
            return function.dot(work)

        ksp = PETSc.KSP().create(COMM)
        ksp.setOptionsPrefix("scan_")
        ksp.setOperators(matrix)
        ksp.setFromOptions()
        ksp.setInitialGuessNonzero(True)
        ksp.setTolerances(rtol=1e-10, max_it=iterations[axis] if iterations else 500)
        if not iterations:
            ksp.setMonitor(lambda ksp, *_, e=energies: e.append(energy(ksp.buildSolution())))
        ksp.solve(load, u)
        tensor.append(energy(u))
        needed.append(int((np.array(energies) > (1 + TOLERANCE) * tensor[-1]).sum()))
        ksp.destroy(), matrix.destroy()
    seconds = {"mesh": meshing, "solves": time.perf_counter() - start}
    return seconds | {"tensor": tensor, "iterations": needed, "MiB": COMM.size * peak_mebibytes()}


def scan(path: str, side: str = "100", ranks: int = 2) -> None:
    def peer(iterations: Any) -> tuple[float, dict[str, Any]]:
        words = __file__, "plain_scan", path, side, json.dumps(iterations)
        seconds, output = launch(sys.executable, *words, ranks=ranks)
        return seconds, json.loads(output.splitlines()[-1])

    truth, rows = peer(None)[1], []
    with tempfile.TemporaryDirectory() as folder:
        case = Path(folder, "scan.toml")
        case.write_text(CASE.format(file=json.dumps(str(Path(path).resolve())), side=side))
        command = BIN / "lod-fenicsx", "effective", case, "-o", folder, "--boundary", "insulated"
        # The first round compiles.
        for _ in range(3):
            whole = launch(*command, ranks=ranks)[0]
            ours = json.loads(Path(folder, "effective.json").read_text())
            tensor = [row[k] for k, row in enumerate(ours["tensor"])]
            solves = ours["seconds"]["setup"] + ours["seconds"]["tensor"]
            rows.append(["ours", whole, solves, round(ours["memory"]["peak"] / 2**20), tensor])
            whole, plain = peer(truth["iterations"])
            rows.append(["GAMG", whole, plain["solves"], round(plain["MiB"]), plain["tensor"]])
    for row in rows:
        row[-1] = max(abs(a / b - 1) for a, b in zip(row[-1], truth["tensor"], strict=True))
    header = ["", "whole process, s", "after the mesh, s", "MiB, all ranks", "true error"]
    table(f"{side}³ voxels on {ranks} ranks. Tensor {truth['tensor']}", header, rows[2:])


def _composite(domain: Any, size: int) -> tuple[Any, Any]:
    """F and u for blobs of contrast 20, whose conductivity grows with the gradient."""
    import numpy as np
    import ufl
    from dolfinx import fem
    from scipy.ndimage import gaussian_filter

    noise = gaussian_filter(np.random.default_rng(0).normal(size=(size, size)), 4)
    image = np.where(noise > np.quantile(noise, 0.6), 20.0, 1.0)
    k, u = (fem.Function(fem.functionspace(domain, kind)) for kind in (("DG", 0), ("Lagrange", 1)))
    k.interpolate(lambda x: image[tuple((x[:2] * size).astype(int))])
    g, v = ufl.grad(u), ufl.TestFunction(u.function_space)
    return k * (1 + ufl.dot(g, g)) * ufl.dot(g, ufl.grad(v)) * ufl.dx(degree=2), u


def plain_curve(size: int, gradients: Any, truths: Any, options: dict[str, Any]) -> float:
    """The seconds. Each solve starts from the last solution, scaled to the new gradient."""
    from types import SimpleNamespace

    import numpy as np
    import ufl
    from dolfinx import fem
    from peer import fine_problem
    from problems import unit_box

    domain = unit_box("quadrilateral", size)
    start, (F, u) = time.perf_counter(), _composite(domain, size)
    V, x = u.function_space, u.function_space.tabulate_dof_coordinates()[:, 0]
    u.x.array[:], values, last = x, fem.Function(V), 1.0
    bcs = [fem.dirichletbc(values, np.flatnonzero(np.abs(x - 0.5) > 0.5 - 1e-9).astype(np.int32))]
    data = SimpleNamespace(F=F, u=u, bcs=bcs, law="curve", is_linear=False)
    solver = fine_problem(data, "gamg", options, f"curve{id(data)}_")
    flux = fem.form(ufl.action(F, u.copy()))
    for gradient, truth in zip(gradients, truths, strict=True):
        u.x.array[:] *= gradient / last
        values.x.array[:], last = gradient * x, gradient
        for _ in range(30):
            solver.solve()
            now = time.perf_counter()
            is_done = abs(fem.assemble_scalar(flux) / truth - 1) <= TOLERANCE
            start += time.perf_counter() - now
            if is_done:
                break
        else:
            return float("inf")
    return time.perf_counter() - start


def curve(count: int = 20) -> None:
    from mpi4py import MPI  # noqa: F401

    import numpy as np
    from measure import timed
    from problems import unit_box

    import lod_fenicsx as lod

    gradients = np.linspace(0, 1, count + 1)[1:]

    def ours(meshes: Any, size: int, points: int, **options: Any) -> np.ndarray:
        given = [[g, 0] for g in gradients[:points]]
        found = lod.effective(
            *_composite(meshes.fine, size), meshes, "insulated", gradients=given, **options
        )
        return np.array(found.responses)[:, 0]

    # The small round compiles.
    for size, points in ((256, 2), (512, count)):
        meshes = lod.NestedMesh(unit_box("quadrilateral", size // 16), 16)
        seconds, fluxes = timed(lambda: ours(meshes, size, points))  # noqa: B023
        truths, step = ours(meshes, size, points, tolerance=1e-8), {"snes_type": "ksponly"}
        plain = min(
            plain_curve(size, gradients[:points], truths, step | {"ksp_rtol": rtol})
            for rtol in (1e-2, 1e-3)
        )
    row = [seconds, plain, plain / seconds, float(np.abs(fluxes / truths - 1).max())]
    table(f"{count} responses on 512²", ["ours, s", "GAMG, s", "times faster", "true error"], [row])


if __name__ == "__main__":
    suite, *words = sys.argv[1:] or ["curve"]
    if suite == "plain_scan":
        from mpi4py import MPI

        figures = plain_scan(words[0], int(words[1]), json.loads(words[2]))
        if MPI.COMM_WORLD.rank == 0:
            print(json.dumps(figures))
    else:
        {"scan": scan, "curve": curve}[suite](*words)
