"""Times a loop of unrelated sources in the paper's basis, beside the peers of equal_error.py.

    python benchmarks/many_loads.py [square | cube | coarse-loop ...]

Each source is three bells of random place, width, height and sign. The peers start each solve from
zero, and are told their true error for free. All of them run on a few sources, and the best on all.
"""

import json
import math
import sys
import tempfile
from functools import partial
from pathlib import Path
from statistics import mean, median
from typing import Any

from equal_error import Truth, time_peer
from harness import launch, table

SOURCES, TRIAL, TOLERANCE = 100, 5, 0.02
#: The peers' inner tolerance. With 0.3 they were slower, and so was GAMG with either.
INNER = 0.1
CASES = {"square": ("triangle", 64, 16), "cube": ("hexahedron", 16, 4)}
METHODS = {
    "basis": {"solve_in": "basis", "check": "adaptive"},
    "auto": {"check": "adaptive"},
    "fine": {},
}


def sources(data: Any, count: int) -> list[Any]:
    """The functions that set each source, and u = 0."""
    import numpy as np

    V = data.f.function_space
    x = V.tabulate_dof_coordinates()[:, : V.mesh.topology.dim]

    def set_source(seed: int) -> None:
        random, data.f.x.array[:], data.u.x.array[:] = np.random.default_rng(seed), 0.0, 0.0
        for _ in range(3):
            centre, width = random.uniform(0.1, 0.9, x.shape[1]), random.uniform(0.05, 0.2)
            height = random.choice([-1, 1]) * random.uniform(20, 60)
            data.f.x.array[:] += height * np.exp(-((x - centre) ** 2).sum(axis=1) / (2 * width**2))

    return [partial(set_source, seed) for seed in range(count)]


def measure(who: str, setting: float, count: int, case: tuple, path: Path, *targets: float) -> Any:
    """One solver on the sources. The setting is a peer's inner tolerance, or our `tolerance`."""
    import numpy as np
    from measure import COMM, peak_mebibytes, timed
    from petsc4py import PETSc
    from problems import Problem, unit_box

    cell, cells, refinement = case
    if who not in (*METHODS, "truth"):
        time_peer(Problem(unit_box(cell, 16), "periodic"), who, setting, targets, None)
        data = Problem(unit_box(cell, cells * refinement), "periodic")
        first, *later = sources(data, count)
        first()
        return time_peer(data, who, setting, targets, Truth.of(data, path), sources=later)
    import lod_fenicsx as lod

    def loop_seconds() -> float:
        return PETSc.Log.Event("LODReduced").getPerfInfo(PETSc.Log.Stage("LOD solve").id)["time"]

    PETSc.Log.begin()
    # The first, small run loads the compiled code.
    for size, number in (((40 if cell == "hexahedron" else 256) // refinement, 3), (cells, count)):
        meshes = lod.NestedMesh(unit_box(cell, size), refinement)
        data, runs = Problem(meshes.fine, "periodic"), []
        create = partial(lod.MultiscaleProblem, data.F, data.u, meshes, bcs=data.bcs)
        built, problem = timed(partial(create, tolerance=setting, **METHODS.get(who, {})))
        is_compared = size == cells and COMM.size == 1 and path.suffix
        if is_compared and who == "truth":
            saved = np.lib.format.open_memmap(path, "w+", shape=(count, len(data.u.x.array)))
        elif is_compared:
            truth = Truth.of(data, path)
        for k, set_source in enumerate(sources(data, number)):
            set_source()
            loop = loop_seconds()
            run = {"seconds": timed(problem.solve)[0] + built * (k == 0)}
            run["loop"] = loop_seconds() - loop
            if is_compared and who == "truth":
                saved[k, data.lattice()] = data.u.x.array
            elif is_compared:
                run["error"] = truth.error(k, data.u.x.array)
            runs.append(run | {"checked": problem.report.checked, "memory": peak_mebibytes()})
    return runs if COMM.rank == 0 else None


def run(*arguments: Any, ranks: int = 1) -> Any:
    output = launch(sys.executable, __file__, json.dumps(arguments), ranks=ranks)[1]
    return json.loads(next(line for line in output.splitlines() if line.startswith("[")))


def best_peer(case: tuple, path: str, targets: list[float]) -> tuple[str, list[list[float]]]:
    from peer import available

    names = ["gmg", "gmg-chord", "hypre-aggressive-chord", "hypre-chord"]
    names = available(*names, *["mumps-chord"] * (case[0] == "triangle"))
    trials = {name: run(name, INNER, TRIAL, case, path, *targets) for name in names}
    # A peer's figure is what the whole loop would take it.
    whole = {key: s[0][0] + (SOURCES - 1) * mean(t[0] for t in s[1:]) for key, s in trials.items()}
    table("The peers' trials", ["peer", "s"], [*map(list, whole.items())])
    name = min(whole, key=whole.__getitem__)
    return name, run(name, INNER, SOURCES, case, path, *targets)


def compare(case: tuple) -> None:
    from itertools import accumulate

    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "truth.npy"))
        run("truth", TOLERANCE / 200, SOURCES, case, path)
        ours = {who: run(who, TOLERANCE, SOURCES, case, path) for who in METHODS}
        usual = median(one["error"] for one in ours["basis"])
        name, peer = best_peer(case, path, [TOLERANCE, usual])
    rows, loose, equal = [], *zip(*peer, strict=True)
    for who, runs in ours.items():
        seconds = [one["seconds"] for one in runs]
        free = [k for k, one in enumerate(runs) if not one["checked"]]
        each, worst = sum(seconds[k] for k in free), max(one["error"] for one in runs)
        assert worst <= TOLERANCE
        leads = list(accumulate(p - s for p, s in zip(loose, seconds, strict=True)))
        paid = max(k + 2 for k, lead in enumerate([-1.0, *leads], -1) if lead < 0)
        rows.append([who, worst, len(free), each / len(free) if free else math.nan, sum(seconds)])
        rows[-1] += [each / (sum(t[k] for k in free) or math.nan) for t in (loose, equal)]
        rows[-1] += [sum(seconds) / sum(t) for t in (loose, equal)]
        rows[-1] += [paid if paid <= SOURCES else "never"]
    header = ["method", "largest error", "unchecked", "each, s", "all, s"]
    header += [f"{of} over {name} to {e:.2g}" for of in ("each", "all") for e in (TOLERANCE, usual)]
    table("{}, H = 1/{}, H/h = {}".format(*case), [*header, "ahead from"], rows)
    two = run("basis", TOLERANCE, SOURCES, case, "", ranks=2)
    gain = sum(one["seconds"] for one in ours["basis"]) / sum(one["seconds"] for one in two)
    print(f"\nOne rank over two: {gain:.2f}", flush=True)


def coarse_loop() -> None:
    rows = []
    for refinement in (8, 16, 32, 64):
        runs = run("basis", 0.1, 30, ("triangle", 16, refinement), "")[2:]
        rows.append([refinement, 1e3 * mean(one["loop"] for one in runs)])
    table("The coarse Newton loop at H = 1/16", ["H/h", "ms"], rows)


if __name__ == "__main__":
    if sys.argv[1:] and sys.argv[1].startswith("["):
        from mpi4py import MPI  # noqa: F401

        who, setting, count, case, path, *targets = json.loads(sys.argv[1])
        if figures := measure(who, setting, count, case, Path(path), *targets):
            print(json.dumps(figures))
    else:
        for name in sys.argv[1:] or (*CASES, "coarse-loop"):
            compare(CASES[name]) if name in CASES else coarse_loop()
