"""Times gradients and sensitivities on a lognormal field, beside the same in plain DOLFINx.

    python benchmarks/gradients.py [steady | time | memory | rows | choice ...] [square | cube]

Each measurement runs in a process of its own, after a small one that compiles the forms. The peers
are given a sharp solution, and are told their true error for free.
"""

import json
import sys
import tempfile
from pathlib import Path
from typing import Any

from harness import launch, table

CASES = {"square": ("triangle", 64, 16), "cube": ("hexahedron", 16, 4)}
#: These are just large enough to be compiled like the cases.
WARM_UP = {"square": 12, "cube": 10}
ROWS = 1000
#: The rows and columns at which the choice is timed. The basis takes half a minute on the cube.
SHAPES = {
    "square": [*((rows, 1024) for rows in (1, 10, 30, 100, 300, ROWS)), (ROWS, 16)],
    "cube": [(rows, 1024) for rows in (10, 150, 300, ROWS)],
}


def measure(part: str, name: str, *words: str) -> dict[str, Any]:
    """One part of adjoints.py on one case, in this process."""
    import adjoints

    cell, cells, refinement = CASES[name]
    getattr(adjoints, part)(adjoints.Aquifer(cell, WARM_UP[name], refinement, True), *words)
    return getattr(adjoints, part)(adjoints.Aquifer(cell, cells, refinement), *words)


def run(*words: Any) -> dict[str, Any]:
    lines = launch(sys.executable, __file__, "--", *words)[1].splitlines()
    return json.loads(next(line for line in lines if line.startswith("{")))


def steady(names: list[str]) -> None:
    rows = []
    for name in names:
        r = run("steady", name)
        ratios = r["first"] / r["solve"], r["later"] / r["solve"], r["later"] / r["peer"]
        rows.append([name, r["solve"], r["first"], r["later"], r["error"], r["peer"], *ratios])
    header = ["first solve", "first gradient", "later one", "its error", "hypre's"]
    ratios = ["first / solve", "later / solve", "later / hypre's"]
    table("A gradient by a whole field, in seconds", ["case", *header, *ratios], rows)


def in_time(names: list[str]) -> None:
    rows = []
    for name in names:
        r = run("in_time", name)
        ratios = r["gradient"] / r["run"], r["gradient"] / r["peer"]
        rows.append([name, r["run"], r["gradient"], r["error"], r["peer"], *ratios])
    header = ["case", "run", "gradient", "its error", "hypre's", "over the run", "over hypre's"]
    table("A gradient in time, in seconds", header, rows)


def memory(names: list[str]) -> None:
    rows = [[name, *run("memory", name)["mebibytes"]] for name in names]
    table("Resident MiB after some gradients", ["case", "10", "100", "200"], rows)


def many_rows(names: list[str]) -> None:
    rows = []
    for name in names:
        for law in ("gradient", "head") if name == "square" else ("gradient",):
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder, "rows.npz")
                ours = run("ours", name, law, path)
                peers = {one: run("factored", name, law, path, one) for one in _factors(law)}
            best = min(peers, key=lambda one: peers[one]["seconds"])
            seconds, error = peers[best]["seconds"], peers[best]["error"]
            rows.append(
                [name, law, ours["seconds"], error, best, seconds, ours["seconds"] / seconds]
            )
    header = ["case", "k depends on", "ours", "worst row", "best peer", "its time", "ratio"]
    table(f"{ROWS} probes by 1,024 zones, in seconds", header, rows)


def _factors(law: str) -> tuple[str, ...]:
    return ("cholmod", "mumps") if law == "gradient" else ("mumps",)


def choice(names: list[str]) -> None:
    rows = []
    for name in names:
        for count, zones in SHAPES[name]:
            r = run("ways", name, count, zones)
            ways = [r[way] for way in ("adjoint", "forward", "basis")]
            rows.append([name, count, zones, *ways, r["auto"], r["auto"] / min(ways)])
    header = ["case", "rows", "columns", "adjoint", "forward", "basis", "choice", "over the best"]
    table("The three ways to sensitivities, in seconds", header, rows)


PARTS = {"steady": steady, "time": in_time, "memory": memory, "rows": many_rows, "choice": choice}

if __name__ == "__main__":
    if sys.argv[1:2] == ["--"]:
        print(json.dumps(measure(*sys.argv[2:])))
    else:
        for part in [word for word in sys.argv[1:] if word in PARTS] or PARTS:
            PARTS[part]([word for word in sys.argv[1:] if word in CASES] or list(CASES))
