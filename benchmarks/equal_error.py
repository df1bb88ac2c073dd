"""Times `tolerance` beside algebraic and geometric multigrid, at equal true H¹ errors.

The peers are told their true error for free after every Krylov iteration, and their time is that
at which they first get below a target. lod_fenicsx has to find that out for itself. Without
arguments this script runs the scalar cases, each measurement in a process of its own. With the
argument `bodies` it runs the elastic ones, against GAMG with the rigid motions.
"""

import json
import statistics
import sys
import tempfile
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from harness import launch, table

TARGETS = (1e-2, 1e-6)
CASES = [
    ("periodic", "triangle", 64, 16),
    ("cubic", "triangle", 64, 16),
    ("periodic", "hexahedron", 16, 4),
    ("inclusions", "triangle", 32, 16),
    ("lognormal", "quadrilateral", 32, 16),
]
BODIES = [
    ("hencky", "triangle", 32, 16),
    ("hooke", "triangle", 32, 16),
    ("hencky", "hexahedron", 12, 4),
    ("hooke", "hexahedron", 12, 4),
]
REPEATS = 3


@dataclass
class Truth:
    """The fine solutions of both loads, and the distance to them."""

    solutions: Any
    laplacian: Any

    @classmethod
    def of(cls, data: Any, path: Path) -> "Truth":
        import numpy as np
        import ufl
        from dolfinx import fem

        V = data.u.function_space
        form = ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx
        return cls(
            np.load(path)[:, data.lattice()],
            fem.assemble_matrix(fem.form(form)).to_scipy().tocsr(copy=True),
        )

    def error(self, load: int, values: Any) -> float:
        exact = self.solutions[load]
        squares = [w @ (self.laplacian @ w) for w in (values - exact, exact)]
        return float(abs(squares[0] / squares[1]) ** 0.5)


def save_truth(law: str, cell: str, cells: int, refinement: int, path: Path) -> None:
    import numpy as np
    from peer import fine_problem
    from problems import make_problem, unit_box

    data = make_problem(unit_box(cell, cells * refinement), law)
    options = {"snes_rtol": 0, "snes_stol": 1e-9, "snes_linesearch_type": "basic"}
    name = "gamg" if data.u.ufl_shape else "gamg-renewed" if data.is_linear else "gmg-renewed"
    solver = fine_problem(data, name, options)
    solutions = np.empty((2, len(data.u.x.array)))
    for load in range(2):
        data.set_source(first=load == 0)
        solver.solve()
        solutions[load, data.lattice()] = data.u.x.array
    np.save(path, solutions)


def time_peer(data: Any, name: str, rtol: float, truth: Truth | None) -> list[list[float]]:
    """The seconds to each target, for each load. Without the truth it takes a single step."""
    from peer import fine_problem

    seconds: list[list[float]] = []
    start, data.u.x.array[:] = time.perf_counter(), 0.0
    options = {"snes_linesearch_type": "basic", "ksp_rtol": rtol}
    options |= {"ksp_max_it": 500, "snes_error_if_not_converged": False}
    solver = fine_problem(data, name, options, f"{name}{rtol:.0e}{id(data)}_".replace("-", "_"))
    snes, most_steps = solver.solver, 40 if truth and not data.is_linear else 1

    def monitor(ksp: Any, iteration: int, _: float) -> None:
        nonlocal start
        now = time.perf_counter()
        if truth is not None and iteration > 0 and len(seconds[-1]) < len(TARGETS):
            error = truth.error(
                len(seconds) - 1, snes.getSolution().array_r - ksp.buildSolution().array_r
            )
            seconds[-1] += [
                now - start for target in TARGETS[len(seconds[-1]) :] if error <= target
            ]
        start += time.perf_counter() - now

    def is_done(_: Any, step: int, __: Any) -> int:
        return 2 if len(seconds[-1]) == len(TARGETS) or step >= most_steps else 0

    snes.getKSP().setMonitor(monitor)
    snes.setConvergenceTest(is_done)
    for load in range(2):
        if load:
            data.set_source(first=False)
            start = time.perf_counter()
        seconds.append([])
        solver.solve()
        seconds[-1] += [float("inf")] * (len(TARGETS) - len(seconds[-1]))
    return seconds


def measure(name: str, setting: float, law: str, cell: str, sizes: list[int], path: Path) -> Any:
    """One solver on both loads. The setting is a peer's inner tolerance, or our `tolerance`."""
    from measure import COMM, peak_mebibytes, timed
    from problems import make_problem, unit_box

    result: dict[str, Any] = {}
    # The first, small run loads the compiled code.
    for cells in ((40 if cell == "hexahedron" else 256) // sizes[1], sizes[0]):
        is_real = cells == sizes[0]
        if name != "lod":
            size = cells * sizes[1] if is_real else 16
            data = make_problem(unit_box(cell, size), law)
            truth = Truth.of(data, path) if is_real else None
            Path("/proc/self/clear_refs").write_text("5")
            result["seconds"] = time_peer(data, name, setting, truth)
            # The truth is no part of the peer's own memory.
            own = 0 if truth is None else truth.solutions.nbytes + 1.5 * truth.laplacian.data.nbytes
            result["memory"] = peak_mebibytes() - own / 2**20
            continue
        import lod_fenicsx as lod

        meshes = lod.NestedMesh(unit_box(cell, cells), sizes[1])
        data = make_problem(meshes.fine, law)
        Path("/proc/self/clear_refs").write_text("5")
        create = partial(lod.MultiscaleProblem, data.F, data.u, meshes, bcs=data.bcs)
        built, problem = timed(partial(create, tolerance=setting))
        seconds, solutions, iterations = [], [], []
        for load in range(2):
            data.set_source(first=load == 0)
            seconds.append(timed(problem.solve)[0] + built * (load == 0))
            solutions.append(data.u.x.array.copy())
            iterations.append(problem.report.krylov_iterations)
        result = {"seconds": seconds, "memory": peak_mebibytes(), "iterations": iterations}
        if is_real and COMM.size == 1:
            truth = Truth.of(data, path)
            result["error"] = max(truth.error(*pair) for pair in enumerate(solutions))
            assert result["error"] <= setting
    return result if COMM.rank == 0 else None


def run(name: str, setting: float, case: tuple, path: Path, ranks: int = 1) -> dict[str, Any]:
    output = launch(sys.executable, __file__, name, setting, *case, path, ranks=ranks)[1]
    return json.loads(next(line for line in output.splitlines() if line.startswith("{")))


def peer_runs(kind: str, case: tuple, path: Path) -> list[dict[str, Any]]:
    """A run for each setting that may be the best."""
    law = case[0]
    if law in ("inclusions", "lognormal", "hooke"):
        return [run(kind, 1e-10, case, path)]
    return [run(kind + "-renewed" * (law == "cubic"), rtol, case, path) for rtol in (1e-1, 1e-2)]


def main(cases: list[tuple], kinds: tuple[str, ...]) -> None:
    times, memories, pairs = [], [], []
    for case in cases:
        title = "{}, {}, H = 1/{}, H/h = {}".format(*case)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "truth.npy")
            launch(sys.executable, __file__, "truth", 0, *case, path)
            ours = [run("lod", target, case, path) for target in TARGETS]
            peers = [peer_runs(kind, case, path) for kind in kinds]
            if case == CASES[0]:
                pairs = [
                    [run("lod", TARGETS[1], case, path, n) for n in (1, 2)] for _ in range(REPEATS)
                ]
        for k, (target, found) in enumerate(zip(TARGETS, ours, strict=True)):
            row = [title * (k == 0), f"{target:g}", f"{found['error']:.1e}"]
            for load, seconds in enumerate(found["seconds"]):
                least = [min(run["seconds"][load][k] for run in runs) for runs in peers]
                row += [
                    seconds,
                    *(seconds / peer if peer < float("inf") else "fails" for peer in least),
                ]
            times.append(row)
        memory = max(found["memory"] for found in ours)
        least = [min(run["memory"] for run in runs) for runs in peers]
        memories.append(
            [title, round(memory), *(memory / peer for peer in least), ours[1]["iterations"]]
        )
    ratios = [f"over {kind.upper()}" for kind in kinds]
    header = ["case", "tolerance", "true error", "first load, s", *ratios, "later load, s", *ratios]
    table("Time to equal true errors", header, times)
    table("Peak memory", ["case", "MiB", *ratios, "iterations to 1e-6"], memories)
    if not pairs:
        return
    gains = [
        statistics.median(one["seconds"][k] / two["seconds"][k] for one, two in pairs)
        for k in (0, 1)
    ]
    print(
        "\nOne rank over two, first and later load of the first case: {:.2f}, {:.2f}".format(*gains)
    )


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main(CASES, ("gamg", "gmg"))
    elif sys.argv[1] == "bodies":
        main([BODIES[int(k)] for k in sys.argv[2:]] or BODIES, ("gamg",))
    else:
        from mpi4py import MPI  # noqa: F401

        who, number, *words, truth_file = sys.argv[1:]
        counts = [int(word) for word in words[2:]]
        if who == "truth":
            save_truth(words[0], words[1], *counts, Path(truth_file))
        elif figures := measure(who, float(number), words[0], words[1], counts, Path(truth_file)):
            print(json.dumps(figures))
