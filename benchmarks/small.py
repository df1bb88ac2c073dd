"""Small problems in time, against plain DOLFINx with LU. It prints a Markdown table.

One peer is Newton's method to convergence. The best one takes a single step, and keeps its
factorization for as long as its true error stays within the tolerance.
"""

from functools import partial

from in_time import ONE_STEP, STEPS, TOLERANCE, run_ours, run_plain, stepped, table, warm_up

LAGS = (-2, 20, 5, 1)


def compare(cells: int, refinement: int) -> list[object]:
    size, lu = cells * refinement, {"ksp_type": "preonly", "pc_factor_mat_solver_type": "petsc"}
    _, truths, problem = run_plain("pulse", "triangle", size, STEPS, {"ksp_rtol": 1e-6})
    runs = [run_ours("pulse", "triangle", cells, refinement, STEPS) for _ in range(3)]
    seconds, outputs = min(run[0] for run in runs), runs[0][1]
    options = [
        ONE_STEP | lu | {"snes_lag_jacobian": lag, "snes_lag_jacobian_persists": True}
        for lag in LAGS
    ]
    peer = partial(stepped, problem, truths, "mumps-renewed", limit=float("inf"))
    newton = min(peer(lu) for _ in range(2))
    best = min(peer(one) for one in 2 * options)
    return [
        f"{size}²",
        seconds,
        max(map(problem.error, outputs, truths)),
        seconds / newton,
        seconds / best,
    ]


if __name__ == "__main__":
    warm_up("pulse", "triangle", ONE_STEP)
    header = [
        "cells",
        "ours, s",
        "true error",
        "over Newton's method with LU",
        "over the best peer",
    ]
    table(f"{STEPS} Euler steps to {TOLERANCE:g}", header, [compare(4, r) for r in (4, 8, 16)])
