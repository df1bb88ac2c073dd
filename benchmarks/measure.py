"""One measurement in a process of its own. It prints a line of JSON; run.py starts it."""

import argparse
import json
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from peer import fine_problem
from problems import Problem, stop_estimating, unit_box

COMM = MPI.COMM_WORLD


def timed(action: Callable[[], Any]) -> tuple[float, Any]:
    """The slowest rank's time, and the result."""
    COMM.Barrier()
    start = time.perf_counter()
    result = action()
    COMM.Barrier()
    return time.perf_counter() - start, result


def peak_mebibytes() -> float:
    """The largest rank's resident peak since it was last reset."""
    (kibibytes,) = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return COMM.allreduce(int(kibibytes) / 1024, op=MPI.MAX)


def relative_error(u: fem.Function, reference: fem.Function) -> float:
    """In the H¹ seminorm."""
    forms = [ufl.grad(w) ** 2 * ufl.dx(degree=2) for w in (u - reference, reference)]
    error, size = (COMM.allreduce(fem.assemble_scalar(fem.form(form))) for form in forms)
    return float(np.sqrt(error / size))


def polish(data: Problem) -> None:
    """Newton's method on the fine mesh from the present u, to far below the errors measured."""
    options = {"snes_rtol": 0, "snes_stol": 1e-8, "ksp_rtol": 1e-4, "snes_linesearch_type": "basic"}
    fine_problem(data, "gamg-renewed", options, "exact_").solve()


def measure(args: argparse.Namespace, cells: int, with_error: bool) -> dict[str, Any]:
    """The first solve is all that follows the creation of the meshes."""
    if args.solver == "lod":
        import lod_fenicsx as lod

        mesh_time, meshes = timed(
            lambda: lod.NestedMesh(unit_box(args.cell, cells), args.refinement)
        )
        domain = meshes.fine
    else:
        mesh_time, domain = timed(lambda: unit_box(args.cell, cells * args.refinement))
    # DOLFINx's mesh creation has a high peak of its own, which would flatter the LOD solver.
    Path("/proc/self/clear_refs").write_text("5")

    def first_solve() -> tuple[Problem, Any]:
        data = Problem(domain, args.law)
        if args.solver == "lod":
            solver = lod.MultiscaleProblem(data.F, data.u, meshes, bcs=data.bcs, **args.options)
        else:
            solver = fine_problem(data, args.solver)
        solver.solve()
        return data, solver

    first_time, (data, solver) = timed(first_solve)
    result = {"mesh": mesh_time, "first": first_time, "memory": peak_mebibytes()}
    if args.solver == "lod":
        result |= solver.report.seconds
        stop_estimating(solver)
    result["largest"] = COMM.allreduce(data.u.x.array.max(), op=MPI.MAX)
    solution = data.u.copy() if with_error else None
    if not args.once:
        data.set_source(first=False)
        data.u.x.array[:] = 0.0
        result["second"], result["memory"] = timed(solver.solve)[0], peak_mebibytes()
    if solution is not None:
        del solver
        data.set_source(first=True)
        data.u.x.array[:] = solution.x.array
        polish(data)
        result["error"] = relative_error(solution, data.u)
    return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, kind in (
        ("solver", str),
        ("law", str),
        ("cell", str),
        ("cells", int),
        ("refinement", int),
    ):
        parser.add_argument(name, type=kind)
    parser.add_argument("--options", type=json.loads, default={})
    parser.add_argument("--error", action="store_true")
    parser.add_argument("--once", action="store_true", help="skip the second solve")
    args = parser.parse_args()
    # Loads the compiled code. The mesh is just large enough to take the same paths.
    fine_cells = 40 if args.cell == "hexahedron" else 256
    measure(args, min(args.cells, fine_cells // args.refinement), with_error=False)
    result = measure(args, args.cells, args.error)
    if COMM.rank == 0:
        print(json.dumps(result))


if __name__ == "__main__":
    main()
