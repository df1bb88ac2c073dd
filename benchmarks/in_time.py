"""Time steps and long series against plain DOLFINx, on one rank. It prints Markdown tables.

    python benchmarks/in_time.py [runs] [pulse] [cube] [large] [series] [step] [front] [curves]

Figures are processor times with warm compiler caches. A run includes its set-up, but not its mesh.
The best peer is the cheapest of many settings whose true error is within the tolerance.
"""

import logging
import os
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

os.environ |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")

from mpi4py import MPI  # noqa: F401

import numpy as np
from harness import table
from peer import PREFIXES, available, fine_problem
from problems import Composite, Problem, unit_box
from time_problems import Front, Heating, PlainStepper, clock

import lod_fenicsx as lod

STEPS, OUTPUTS, TOLERANCE = 400, 4, 1e-2
# One Newton step with this Krylov tolerance ends within 3e-4 of the converged steps, so the peer's
# results also serve as the truth. A looser one saves it 4% of its time, and is 1e-3 off.
ONE_STEP = {"snes_type": "ksponly", "ksp_rtol": 1e-2}


def peers(names: list[str]) -> list[tuple[str, dict[str, Any]]]:
    """Each takes one Newton step, with a Jacobian that is kept for some steps or for ever."""
    lags = [
        {"snes_lag_jacobian": lag, "snes_lag_jacobian_persists": True} for lag in (-2, 20, 5, 1)
    ]
    rough = [{"ksp_type": "preonly"}, {"ksp_rtol": 0.1}, {"ksp_rtol": 0.01}]
    return [
        (name, ONE_STEP | lag | ksp) for name in available(*names) for lag in lags for ksp in rough
    ]


def best_peer(
    names: list[str], run: Callable[[str, dict[str, Any], float], float]
) -> tuple[float, str]:
    """The least time of any that meets the tolerance, and what that one is.

    Args:
        run: Gives a peer's seconds. It gives up with infinity as soon as an output is too wrong, or
            its pace would lead past a time.
    """
    best = np.inf, "none"
    for name, options in peers(names):
        words = name, options.get("ksp_type", options["ksp_rtol"]), options["snes_lag_jacobian"]
        best = min(best, (run(name, options, best[0]), "{}, {}, lag {}".format(*words)))
    return best


def ours(
    problem: Heating, meshes: lod.NestedMesh, steps: int, **options: Any
) -> lod.TransientProblem:
    options = {"tolerance": TOLERANCE, "step": problem.end / steps, "scheme": "euler"} | options
    storage, u = problem.storage(problem.u), problem.u
    return lod.TransientProblem(
        storage, problem.F, u, meshes, bcs=problem.bcs, time=problem.t, **options
    )


def timed(problem: Heating, make: Any, end: float) -> tuple[float, list[np.ndarray], int]:
    """The seconds, the outputs, and the checked steps if the stepper counts them."""
    start, outputs, checked = clock(), [], 0
    stepper = make()
    for k in range(OUTPUTS):
        stepper.advance(end * (k + 1) / OUTPUTS)
        outputs.append(problem.u.x.array.copy())
        checked += stepper.report.checked_steps if hasattr(stepper, "report") else 0
    seconds = clock() - start
    return seconds, [problem.on_lattice(values) for values in outputs], checked


def run_ours(
    kind: str, cell: str, cells: int, refinement: int, steps: int, share: float = 1
) -> tuple:
    meshes = lod.NestedMesh(unit_box(cell, cells), refinement)
    problem = (Front if kind == "front" else Heating)(meshes.fine, cells * refinement, kind)
    return timed(problem, lambda: ours(problem, meshes, steps), share * problem.end)


def run_plain(
    kind: str, cell: str, size: int, steps: int, options: dict, share: float = 1
) -> tuple:
    problem = (Front if kind == "front" else Heating)(unit_box(cell, size), size, kind)
    found = timed(
        problem, lambda: PlainStepper(problem, problem.end / steps, options), share * problem.end
    )
    return *found[:2], problem


def warm_up(kind: str, cell: str, options: dict) -> None:
    """The mesh is large enough for the SIMD kernels to be compiled too."""
    run_ours(kind, cell, *((16, 16) if cell == "triangle" else (5, 8)), STEPS, 8 / STEPS)
    run_plain(kind, cell, 8, STEPS, options, 4 / STEPS)


def whole_runs(cases: list[tuple[str, str, int, int]]) -> None:
    rows = []
    for kind, cell, cells, refinement in cases:
        warm_up(kind, cell, ONE_STEP)
        seconds, outputs, checked = run_ours(kind, cell, cells, refinement, STEPS)
        plain, truths, problem = run_plain(kind, cell, cells * refinement, STEPS, ONE_STEP)
        error = max(map(problem.error, outputs, truths))
        name = f"{kind}, {cell}, h = 1/{cells * refinement}, H = 1/{cells}"
        names = ["hypre-aggressive", "gamg", *["mumps"] * (cell == "triangle")]
        best, which = best_peer(names, partial(stepped, problem, truths))
        rows.append([name, seconds, error, checked, plain / seconds, best / seconds, which])
    header = ["case", "ours, s", "true error", "checked steps", "times faster than Newton's step"]
    table(f"{STEPS} Euler steps", [*header, "than the best peer", "which is"], rows)


def stepped(
    problem: Heating, truths: list[np.ndarray], name: str, options: dict, limit: float
) -> float:
    """A peer's seconds, for `best_peer`."""
    problem.u.x.array[:], problem.t.value = 0.0, 0.0
    start, step = clock(), problem.end / STEPS
    stepper = PlainStepper(problem, step, options, name)
    stepper.advance(step)
    seconds = first = clock() - start
    for k in range(2, STEPS + 1):
        start = clock()
        try:
            stepper.advance(k * step)
        except AssertionError:
            return np.inf
        seconds += clock() - start
        if k > 5 and first + (seconds - first) * (STEPS - 1) / (k - 1) > 1.2 * limit:
            return np.inf
        output, rest = divmod(k, STEPS // OUTPUTS)
        if (
            not rest
            and not problem.error(problem.on_lattice(problem.u.x.array), truths[output - 1])
            <= TOLERANCE
        ):
            return np.inf
    return seconds


def series(cells: int = 32, refinement: int = 16, count: int = 100) -> None:
    def load(problem: Problem, k: int) -> None:
        x, y = problem.centres
        problem.f.x.array[:] = (1 + 0.005 * k) * (30 + 20 * np.sin(2 * x + 0.02 * k) * y)
        if k == count:
            problem.f.x.array[:] = 400 * (np.hypot(x - 0.7, y - 0.3) < 0.1) - 20 * x

    for size in ((16, 16), (cells, refinement)):
        meshes = lod.NestedMesh(unit_box("triangle", size[0]), size[1])
        mine, found = Problem(meshes.fine, "cubic"), []
        solver = lod.MultiscaleProblem(
            mine.F, mine.u, meshes, bcs=mine.bcs, tolerance=TOLERANCE, check="adaptive"
        )
        for k in range(count + 1 if size[0] == cells else 4):
            load(mine, k)
            start = clock()
            solver.solve()
            found.append((clock() - start, solver.report.checked, mine.u.x.array.copy()))
    plain = Problem(unit_box("triangle", cells * refinement), "cubic")
    step = fine_problem(plain, "gamg", ONE_STEP, "step_")
    exact = lod.MultiscaleProblem(mine.F, mine.u, meshes, bcs=mine.bcs, tolerance=1e-5)
    order, seconds, errors = np.argsort(mine.lattice())[plain.lattice()], [], []
    for k, (_, _, values) in enumerate(found):
        load(mine, k), load(plain, k)
        plain.u.x.array[:] = mine.u.x.array[order]
        if 18 <= k < count and k % 4 == 2:
            start = clock()
            step.solve()
            seconds.append(clock() - start)
        exact.solve()
        errors.append(mine.seminorm(values - mine.u.x.array) / mine.seminorm(mine.u.x.array))
    later, fine = np.mean([entry[0] for entry in found[19:count]]), np.median(seconds[1:])
    row = [
        later,
        fine,
        fine / later,
        max(errors[:count]),
        sum(entry[1] for entry in found[19:count]),
    ]
    header = ["ours, s", "Newton step, s", "times faster", "largest error", "checks"]
    table(
        f"Sources 20 to {count}",
        [*header, "sudden source: checked, error"],
        [[*row, f"{found[-1][1]}, {errors[-1]:.2g}"]],
    )


def load_curves(count: int = 50) -> None:
    rows = []
    for cell, small, cells, refinement in (("triangle", 16, 32, 16), ("hexahedron", 10, 12, 4)):
        for size in (small, cells):
            meshes, found = lod.NestedMesh(unit_box(cell, size), refinement), []
            mine = Composite(meshes.fine, "hencky")
            start = clock()
            solver = lod.MultiscaleProblem(
                mine.F, mine.u, meshes, bcs=mine.bcs, tolerance=TOLERANCE, check="adaptive"
            )
            for k in range(1, count + 1 if size == cells else 4):
                mine.factor.value = k / count
                solver.solve()
                found.append(
                    (solver.report.checked, mine.u.x.array.copy() if k % 10 == 0 else None)
                )
            seconds = clock() - start
        del solver
        plain = Composite(unit_box(cell, cells * refinement), "hencky")
        order = np.argsort(mine.lattice())[plain.lattice()]
        exact = lod.MultiscaleProblem(mine.F, mine.u, meshes, bcs=mine.bcs, tolerance=1e-3)
        truths, errors = {}, []
        for k in range(10, count + 1, 10):
            mine.factor.value, mine.u.x.array[:] = k / count, found[k - 1][1]
            truth = exact.solve().x.array
            errors.append(mine.seminorm(found[k - 1][1] - truth) / mine.seminorm(truth))
            truths[k] = truth[order]
        names = ["gamg", *["mumps"] * (cell == "triangle")]
        best, which = best_peer(names, partial(_loaded, plain, truths))
        checks = sum(entry[0] for entry in found)
        rows.append([cell, seconds, max(errors), checks, best / seconds, which])
    header = [
        "cells",
        "ours, s",
        "true error",
        "checks",
        "times faster than the best peer",
        "which is",
    ]
    table(f"A load curve of {count} points", header, rows)


def _loaded(
    plain: Composite, truths: dict[int, np.ndarray], name: str, options: dict, limit: float
) -> float:
    plain.u.x.array[:], start, count = 0.0, clock(), max(truths)
    step, seconds = fine_problem(plain, name, options, next(PREFIXES)), 0.0
    for k in range(1, count + 1):
        plain.factor.value = k / count
        step.solve()
        seconds += clock() - start
        if k in truths:
            error = plain.seminorm(plain.u.x.array - truths[k]) / plain.seminorm(truths[k])
        if seconds > limit or (k in truths and not error <= TOLERANCE):
            return np.inf
        start = clock()
    return seconds


def reduced_step(cells: int = 16) -> None:
    rows = []
    for refinement in (8, 16, 32, 64):
        meshes = lod.NestedMesh(unit_box("triangle", cells), refinement)
        problem = Heating(meshes.fine, cells * refinement, "pulse")
        stepper, times = ours(problem, meshes, STEPS), []
        stepper.advance(problem.end / 2)
        log = logging.getLogger("lod_fenicsx.progress")
        log.setLevel(logging.DEBUG)
        log.addFilter(timer := lambda _, times=times: times.append(clock()))
        stepper.advance(problem.end)
        log.removeFilter(timer)
        plain = run_plain("pulse", "triangle", cells * refinement, STEPS, ONE_STEP, 12 / STEPS)[0]
        plain -= run_plain("pulse", "triangle", cells * refinement, STEPS, ONE_STEP, 4 / STEPS)[0]
        step = float(np.median(np.diff(times)))
        rows.append([refinement, 1e3 * step, 1e3 * plain / 8, plain / 8 / step])
    table(
        f"The median step at H = 1/{cells}", ["H/h", "ours, ms", "plain, ms", "times faster"], rows
    )


def front(cells: int = 8, refinement: int = 16, steps: int = 100) -> None:
    size, search = cells * refinement, {"snes_linesearch_type": "bt", "snes_max_it": 15}
    search |= {"snes_lag_preconditioner": 1, "ksp_max_it": 30}
    warm_up("front", "triangle", search)
    seconds, outputs, checked = run_ours("front", "triangle", cells, refinement, steps)
    truths, problem = run_plain(
        "front", "triangle", size, steps, search | {"snes_rtol": 1e-7, "ksp_rtol": 1e-3}
    )[1:]
    rows = [["ours", seconds, max(map(problem.error, outputs, truths)), checked]]
    for rtol in (1e-2, 1e-3):
        plain, found, _ = run_plain(
            "front", "triangle", size, steps, search | {"snes_rtol": rtol, "ksp_rtol": 1e-2}
        )
        rows.append(
            [f"plain, snes_rtol {rtol:g}", plain, max(map(problem.error, found, truths)), steps]
        )
    table(
        f"A wetting front, h = 1/{size}, {steps} steps",
        ["", "seconds", "true error", "fine steps"],
        rows,
    )


SUITES = {
    "runs": lambda: whole_runs(
        [(kind, "triangle", 8, 32) for kind in ("linear", "exponential", "moving")]
    ),
    "pulse": lambda: whole_runs([("pulse", "triangle", 16, 32)]),
    "cube": lambda: whole_runs([("pulse", "hexahedron", 6, 8)]),
    "large": lambda: whole_runs([("pulse", "triangle", 32, 32)]),
    "series": series,
    "step": reduced_step,
    "front": front,
    "curves": load_curves,
}

if __name__ == "__main__":
    for suite in sys.argv[1:] or [name for name in SUITES if name not in ("large", "curves")]:
        SUITES[suite]()
