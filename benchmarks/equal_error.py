"""Times `tolerance` beside hypre, GAMG, geometric multigrid and a kept factorization.

    python benchmarks/equal_error.py [SUITE] [NUMBER OF A CASE ...]

The suites are `scalars`, `bodies`, `paper`, `degree-2` and `large-rubber`.

The peers are told their true H¹ error for free after every Krylov iteration, and their time is that
at which they first get below a target. lod_fenicsx has to find that out for itself. Each run has a
process of its own. `paper` times the paper's method instead, and the target is then its true error.
`degree-2` takes one load and one target, and stops a peer once it is slower than the best so far.
"""

import json
import math
import os
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from harness import launch, table

Targets = tuple[float, ...]
TARGETS = (1e-2, 1e-6)
CASES = [
    ("periodic", "triangle", 64, 16),
    ("cubic", "triangle", 64, 16),
    ("periodic", "hexahedron", 8, 8),
    ("periodic", "tetrahedron", 8, 8),
    ("lognormal", "quadrilateral", 32, 16),
    ("inclusions", "triangle", 32, 16),
    ("inclusions", "hexahedron", 8, 8),
]
BODIES = [
    ("hencky", "triangle", 32, 16),
    ("hooke", "triangle", 32, 16),
    ("hencky", "hexahedron", 12, 4),
    ("hooke", "hexahedron", 12, 4),
    ("hooke", "tetrahedron", 8, 4),
]
PAPER = [("periodic", "triangle", 64, 16), ("periodic", "hexahedron", 16, 4)]
#: Each case of degree 2 with its peers, the likely best first. They were the best settings of each
#: package on smaller meshes. MUMPS is left out in 3D where it takes several times as long.
_LINEAR = "hypre-linear", "gamg-linear"
DEGREE_TWO = [
    (("lognormal:2", "quadrilateral", 32, 16), (*_LINEAR, "hypre-aggressive", "mumps")),
    (("lognormal:2", "tetrahedron", 8, 4), (*_LINEAR, "hypre-aggressive")),
    (("hooke:2", "triangle", 32, 16), (*_LINEAR, "mumps")),
    (("hooke:2", "hexahedron", 8, 4), _LINEAR),
    (("rubber:2", "quadrilateral", 32, 16), ("mumps", "gamg-linear")),
    (("rubber:2", "hexahedron", 4, 4), ("mumps-metis", "gamg-linear")),
]
#: This one case takes longer than all of those together.
LARGE_RUBBER = [(("rubber:2", "hexahedron", 8, 4), ("gamg-linear",))]
DEFAULT_TOLERANCE = 1e-3


@dataclass
class Truth:
    """The fine solutions of the loads, and the distance to them."""

    solutions: Any
    laplacian: Any

    @classmethod
    def of(cls, data: Any, path: Path) -> "Truth":
        import numpy as np
        import ufl
        from dolfinx import fem

        V = fem.functionspace(data.u.function_space.mesh, ("Lagrange", data.degree))
        form = ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx
        return cls(
            np.load(path)[:, data.lattice()],
            fem.assemble_matrix(fem.form(form)).to_scipy().tocsr(copy=True),
        )

    def error(self, load: int, values: Any) -> float:
        exact = self.solutions[load]
        columns = (w.reshape(self.laplacian.shape[0], -1) for w in (values - exact, exact))
        squares = [(w * (self.laplacian @ w)).sum() for w in columns]
        return float(abs(squares[0] / squares[1]) ** 0.5)


def save_truth(law: str, cell: str, cells: int, refinement: int, path: Path) -> None:
    import numpy as np
    from peer import available, fine_problem
    from problems import make_problem, unit_box

    if ":" in law:
        import lod_fenicsx as lod

        # A peer would take minutes. Each peer that reaches its target confirms this solution.
        meshes = lod.NestedMesh(unit_box(cell, cells), refinement)
        data = make_problem(meshes.fine, law)
        lod.MultiscaleProblem(data.F, data.u, meshes, bcs=data.bcs, tolerance=1e-6).solve()
        np.save(path, data.u.x.array[np.argsort(data.lattice())][None])
        return
    data = make_problem(unit_box(cell, cells * refinement), law)
    options = {"snes_rtol": 0, "snes_stol": 1e-9, "snes_linesearch_type": "basic"}
    name = "gamg" if data.u.ufl_shape else "gamg-renewed" if data.is_linear else "gmg-renewed"
    name = [*available("hypre-aggressive"), name][0] if law == "inclusions" else name
    solver = fine_problem(data, name, options)
    solutions = np.empty((2, len(data.u.x.array)))
    for load in range(2):
        data.set_source(first=load == 0)
        solver.solve()
        solutions[load, data.lattice()] = data.u.x.array
    np.save(path, solutions)


def time_peer(
    data: Any,
    name: str,
    rtol: float,
    targets: Targets,
    truth: Truth | None,
    limit: float = math.inf,
    sources: Sequence[Callable[[], None]] = (),
) -> list[list[float]]:
    """The seconds to each target, for each load. Without the truth it takes a single step.

    The iteration is stopped once it has taken `limit` seconds. `sources` set the later loads.
    """
    from peer import fine_problem

    seconds: list[list[float]] = []
    start, data.u.x.array[:] = time.perf_counter(), 0.0
    options = {"snes_linesearch_type": "basic", "ksp_rtol": rtol}
    options |= {
        "ksp_max_it": 500 if data.degree == 1 else 5000 if truth else 2,
        "snes_error_if_not_converged": False,
    }
    if data.is_linear:
        options |= {"snes_lag_jacobian": -2, "snes_lag_jacobian_persists": True}
    solver = fine_problem(data, name, options, f"{name}{rtol:.0e}{id(data)}_".replace("-", "_"))
    snes, most_steps = solver.solver, 40 if truth and not data.is_linear else 1

    def monitor(ksp: Any, iteration: int, _: float) -> None:
        nonlocal start
        now = time.perf_counter()
        if truth is not None and iteration > 0 and len(seconds[-1]) < len(targets):
            error = truth.error(
                len(seconds) - 1, snes.getSolution().array_r - ksp.buildSolution().array_r
            )
            seconds[-1] += [
                now - start for target in targets[len(seconds[-1]) :] if error <= target
            ]
        if data.is_linear and (len(seconds[-1]) == len(targets) or now - start > limit):
            ksp.setTolerances(max_it=max(iteration, 1))
        start += time.perf_counter() - now

    def is_done(_: Any, step: int, __: Any) -> int:
        return 2 if len(seconds[-1]) == len(targets) or step >= most_steps else 0

    snes.getKSP().setMonitor(monitor)
    snes.setConvergenceTest(is_done)
    for source in (None, *(sources or [partial(data.set_source, False)] * (_loads(data) - 1))):
        if source:
            source()
            snes.getKSP().setTolerances(max_it=options["ksp_max_it"])
            start = time.perf_counter()
        seconds.append([])
        solver.solve()
        seconds[-1] += [float("inf")] * (len(targets) - len(seconds[-1]))
    return seconds


def _loads(data: Any) -> int:
    return 2 if data.degree == 1 else 1


def measure(
    name: str, setting: float, targets: Targets, law: str, cell: str, sizes: list[int], path: Path
) -> Any:
    """One solver on the loads. The setting is a peer's inner tolerance, or our `tolerance`.

    Our setting 0 stands for the paper's method, with 2 layers in 2D and 1 in 3D.
    """
    from measure import COMM, peak_mebibytes, timed
    from problems import make_problem, stop_estimating, unit_box

    result: dict[str, Any] = {}
    # The first, small run loads the compiled code.
    is_solid, limit = cell.endswith("hedron"), float(os.environ.get("PEER_SECONDS", "inf"))
    small = (8 if is_solid else 64) if ":" in law else (40 if is_solid else 256)
    for cells in (small // sizes[1], sizes[0]):
        is_real = cells == sizes[0]
        if name != "lod":
            size = cells * sizes[1] if is_real else 6 if ":" in law else 16
            data = make_problem(unit_box(cell, size), law)
            truth = Truth.of(data, path) if is_real else None
            Path("/proc/self/clear_refs").write_text("5")
            result["seconds"] = time_peer(data, name, setting, targets, truth, limit)
            # The truth is no part of the peer's own memory.
            own = 0 if truth is None else truth.solutions.nbytes + 1.5 * truth.laplacian.data.nbytes
            result["memory"] = peak_mebibytes() - own / 2**20
            continue
        import lod_fenicsx as lod

        meshes = lod.NestedMesh(unit_box(cell, cells), sizes[1])
        data = make_problem(meshes.fine, law)
        Path("/proc/self/clear_refs").write_text("5")
        create = partial(lod.MultiscaleProblem, data.F, data.u, meshes, bcs=data.bcs)
        method = {"tolerance": setting} if setting else {"layers": 4 - meshes.fine.topology.dim}
        built, problem = timed(partial(create, **method))
        seconds, solutions, iterations = [], [], []
        for load in range(_loads(data)):
            data.set_source(first=load == 0)
            seconds.append(timed(problem.solve)[0] + built * (load == 0))
            solutions.append(data.u.x.array.copy())
            iterations.append(problem.report.krylov_iterations)
            stop_estimating(problem)
        result = {"seconds": seconds, "memory": peak_mebibytes(), "iterations": iterations}
        result["solver"] = problem.report.linear_solver
        if is_real and COMM.size == 1:
            truth = Truth.of(data, path)
            result["errors"] = [truth.error(*pair) for pair in enumerate(solutions)]
            assert not setting or max(result["errors"]) <= setting
    return result if COMM.rank == 0 else None


def run(
    name: str, setting: float, case: tuple, path: Path, targets: Targets = (), ranks: int = 1
) -> dict[str, Any]:
    output = launch(sys.executable, __file__, name, setting, *case, path, *targets, ranks=ranks)[1]
    return json.loads(next(line for line in output.splitlines() if line.startswith("{")))


def peer_runs(case: tuple, path: Path, targets: Targets) -> dict[str, list[dict[str, Any]]]:
    """For each peer, a run with each setting that may be the best."""
    from peer import available

    law, is_plane = case[0], not case[1].endswith("hedron")
    names = ["gamg"] if law in ("hooke", "hencky") else ["gamg", "hypre", "hypre-aggressive"]
    # Geometric multigrid stalls at a high contrast, and a factorization in 3D takes minutes.
    names += ["gmg"] * (law in ("periodic", "cubic")) + ["mumps"] * is_plane
    rtols = (1e-10,) if law in ("inclusions", "lognormal", "hooke") else (1e-1, 1e-2)
    runs: dict[str, list[dict[str, Any]]] = {}
    for name in available(*names):
        own = name + "-renewed" * (law == "cubic" and name != "mumps")
        found = [
            run(own, rtol, case, path, targets) for rtol in rtols[-1 if name == "mumps" else 0 :]
        ]
        runs.setdefault(name.removesuffix("-aggressive"), []).extend(found)
    return runs


def main(cases: list[tuple]) -> None:
    for case in cases:
        with tempfile.TemporaryDirectory() as folder:
            path, rows = Path(folder, "truth.npy"), []
            launch(sys.executable, __file__, "truth", 0, *case, path)
            # The first run compiles whatever only this size needs.
            ours = [run("lod", target, case, path) for target in (TARGETS[0], *TARGETS)][1:]
            peers = peer_runs(case, path, TARGETS)
            two = run("lod", TARGETS[1], case, path, ranks=2)
        for k, (target, found) in enumerate(zip(TARGETS, ours, strict=True)):
            for load, seconds in enumerate(found["seconds"]):
                least = (min(one["seconds"][load][k] for one in runs) for runs in peers.values())
                row = [
                    f"{target:g}",
                    ("first", "later")[load],
                    f"{found['errors'][load]:.1e}",
                    seconds,
                ]
                rows.append(row + [seconds / peer for peer in least])
        title = "{}, {}, H = 1/{}, H/h = {}".format(*case)
        header = ["tolerance", "load", "true error", "ours, s", *(f"over {name}" for name in peers)]
        table(title, header, rows)
        memory = max(found["memory"] for found in ours)
        leanest = min(one["memory"] for runs in peers.values() for one in runs)
        gain = ours[1]["seconds"][0] / two["seconds"][0]
        print(f"\n{memory:.0f} MiB, {memory / leanest:.2f} times the leanest peer's. ", end="")
        print(f"One rank over two, for the first load to {TARGETS[1]:g}: {gain:.2f}", flush=True)


def paper(cases: list[tuple]) -> None:
    for case in cases:
        with tempfile.TemporaryDirectory() as folder:
            path, rows = Path(folder, "truth.npy"), []
            launch(sys.executable, __file__, "truth", 0, *case, path)
            _, ours = (run("lod", 0, case, path) for _ in range(2))
            targets = tuple(sorted(ours["errors"], reverse=True))
            peers = peer_runs(case, path, targets)
        for load, (seconds, error) in enumerate(zip(ours["seconds"], ours["errors"], strict=True)):
            k = targets.index(error)
            least = (min(one["seconds"][load][k] for one in runs) for runs in peers.values())
            rows.append([("first", "later")[load], error, seconds, *(seconds / t for t in least)])
        header = ["load", "true error", "ours, s", *(f"over {name}" for name in peers)]
        table("The paper's method: {}, {}, H = 1/{}, H/h = {}".format(*case), header, rows)
        leanest = min(one["memory"] for runs in peers.values() for one in runs)
        print(f"\n{ours['memory'] / leanest:.2f} times the leanest peer's memory.", flush=True)


def degree_two(cases: list[tuple]) -> None:
    from peer import available

    for case, names in cases:
        with tempfile.TemporaryDirectory() as folder:
            path, peers, best = Path(folder, "truth.npy"), [], math.inf
            launch(sys.executable, __file__, "truth", 0, *case, path)
            ours = run("lod", DEFAULT_TOLERANCE, case, path)
            for name in available(*names):
                os.environ["PEER_SECONDS"] = str(best)
                found = run(name, 1e-12, case, path, (DEFAULT_TOLERANCE,))
                peers.append([name, found["seconds"][0][0], round(found["memory"])])
                best = min(best, peers[-1][1])
        name = f"ours: {ours['solver']}, true error {ours['errors'][0]:.0e}"
        rows = [[name, ours["seconds"][0], round(ours["memory"])]]
        rows += [[who, "stopped" if s == math.inf else s, size] for who, s, size in peers]
        table("{}, {}, H = 1/{}, H/h = {}".format(*case), ["solver", "seconds", "MiB"], rows)
        ratios = ours["seconds"][0] / best, ours["memory"] / min(peer[2] for peer in peers)
        text = "\n{:.2f} of the best peer's time, and {:.2f} of the leanest one's memory."
        print(text.format(*ratios), flush=True)


SUITES: dict[str, tuple[Any, list]] = {
    "scalars": (main, CASES),
    "bodies": (main, BODIES),
    "paper": (paper, PAPER),
    "degree-2": (degree_two, DEGREE_TWO),
    "large-rubber": (degree_two, LARGE_RUBBER),
}

if __name__ == "__main__":
    if (suite := (sys.argv[1:] or ["scalars"])[0]) in SUITES:
        compare, listed = SUITES[suite]
        compare([listed[int(k)] for k in sys.argv[2:]] or listed)
    else:
        from mpi4py import MPI  # noqa: F401

        who, number, *words, truth_file = sys.argv[1:8]
        goals = tuple(map(float, sys.argv[8:]))
        counts = [int(word) for word in words[2:]]
        if who == "truth":
            save_truth(words[0], words[1], *counts, Path(truth_file))
        elif figures := measure(
            who, float(number), goals, words[0], words[1], counts, Path(truth_file)
        ):
            print(json.dumps(figures))
