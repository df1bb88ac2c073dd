"""Times the plain LOD method, with its error, beside a fine solve to 1e-8. Run nothing else."""

import argparse
import statistics
import sys
import tempfile
from dataclasses import replace
from typing import Any

from harness import BIN, HERE, Size, best, launch, table

SMALL = Size("triangle", 16, 16)
TRIANGLES = Size("triangle", 64, 16)
QUADRILATERALS = Size("quadrilateral", 64, 16)
HEXAHEDRA = Size("hexahedron", 16, 4, {"layers": 1})
MULTIGRIDS = ["gamg", "hypre", "hypre-aggressive"]

Figures = dict[str, Any]


def compare(size: Size, peers: list[str], repeats: int) -> tuple[Figures, Figures]:
    """The best figures of the LOD solver and of any peer. Runs alternate, so drift hits both."""
    from peer import available

    ours, peers = [size.measure("lod", "--error")], available(*peers)
    theirs = {peer: [size.measure(peer)] for peer in peers}
    winners = {key: min(peers, key=lambda p: theirs[p][0][key]) for key in ("first", "second")}
    for repeat in range(1, repeats):
        ours.append(size.measure("lod"))
        for peer in dict.fromkeys(winners.values()):
            theirs[peer].append(size.measure(peer, *["--error"] * (repeat == 1)))
    peer = best([run for runs in theirs.values() for run in runs])
    firsts = ", ".join(f"{name} {best(runs)['first']:.2f}" for name, runs in theirs.items())
    print(f"{size}: first solves in seconds: ours {best(ours)['first']:.2f}, {firsts}", flush=True)
    return best(ours), peer | {"names": " / ".join(dict.fromkeys(winners.values()))}


def report(results: dict[str, tuple[Figures, Figures]]) -> None:
    keys = ("mesh", "first", "second", "memory", "error")
    rows = []
    for case, (ours, peer) in results.items():
        for name, figures in (("LOD", ours), (peer["names"], peer)):
            figures = figures | {"memory": round(figures["memory"])}
            rows.append(
                [case if name == "LOD" else "", name, *(figures.get(key, "") for key in keys)]
            )
    header = ["case", "solver", "mesh", "first solve", "new source", "MiB", "H¹ error"]
    table("Seconds and peak memory per rank", header, rows)
    stages = ["setup", "basis", "solve", "estimate"]
    rows = [[case, *(ours[stage] for stage in stages)] for case, (ours, _) in results.items()]
    table("Stages of the first LOD solve, seconds", ["case", *stages], rows)


def whole_process(repeats: int) -> float:
    """`lod-fenicsx solve` of the periodic example over a plain script that solves and writes it."""
    with tempfile.TemporaryDirectory() as folder:
        launch(BIN / "lod-fenicsx", "example", "periodic", "-o", folder)
        commands = [
            [BIN / "lod-fenicsx", "solve", f"{folder}/periodic.toml", "-o", folder],
            *([sys.executable, HERE / "peer.py", p, f"{folder}/u.pvd"] for p in ("gamg", "mumps")),
        ]
        times = [[launch(*command)[0] for command in commands] for _ in range(repeats + 1)]
    ours, *peers = map(min, zip(*times[1:], strict=True))
    print(f"\nWhole process: {ours:.2f} s, and the plain script {min(peers):.2f} s")
    return ours / min(peers)


def targets(repeats: int) -> None:
    """The headline ratios."""
    peers = [(size, [*MULTIGRIDS, "mumps"]) for size in (SMALL, TRIANGLES, QUADRILATERALS)]
    peers += [(HEXAHEDRA, MULTIGRIDS)]
    results = {str(size): compare(size, names, repeats) for size, names in peers}
    report(results)
    small, triangles, quadrilaterals, hexahedra = results.values()
    sizes = (
        TRIANGLES,
        replace(TRIANGLES, ranks=2),
        replace(TRIANGLES, cells=32),
        replace(TRIANGLES, cells=101),
    )
    runs = [[size.measure("lod", "--once") for size in sizes] for _ in range(repeats)]

    def paired(above: int, below: int, key: str) -> float:
        """The least of a short run would fall in a quiet moment more often than a long one's."""
        return statistics.median(run[above][key] / run[below][key] for run in runs)

    def ratio(pair: tuple[Figures, Figures], key: str) -> float:
        return pair[0][key] / pair[1][key]

    rows = [
        ["h = 1/256: basis / fine solve", small[0]["basis"] / small[1]["first"], "≤ 1.5"],
        ["triangles: first solve / peer", ratio(triangles, "first"), "≤ 0.7"],
        ["triangles: peer / new source", 1 / ratio(triangles, "second"), "≥ 6"],
        ["triangles: peak memory / peer", ratio(triangles, "memory"), "≤ 1.5"],
        ["triangles: 1 rank / 2 ranks", paired(0, 1, "first"), "≥ 1.6"],
        ["quadrilaterals: first solve / peer", ratio(quadrilaterals, "first"), "≤ 0.8"],
        ["hexahedra: first solve / peer", ratio(hexahedra, "first"), "≤ 2.5"],
        [
            "NestedMesh / fine box, worst",
            max(ratio(pair, "mesh") for pair in results.values()),
            "≤ 1.5",
        ],
        ["10 × the cells: time", paired(3, 2, "first"), "≤ 12"],
        ["10 × the cells: memory", paired(3, 2, "memory"), "≤ 12"],
        ["periodic example: process / script", whole_process(repeats), "≤ 3"],
    ]
    table("Ratios", ["figure", "measured", "target"], rows)


def headline(repeats: int) -> None:
    """Only the triangles at h = 1/1024."""
    report({str(TRIANGLES): compare(TRIANGLES, [*MULTIGRIDS, "mumps"], repeats)})


def large(_: int) -> None:
    """A finer mesh on two ranks, and the paper's other laws."""
    peers = [(Size("triangle", 128, 16, ranks=2), ["gamg"])]
    peers += [(replace(TRIANGLES, law="cubic"), ["gamg-renewed"])]
    peers += [(replace(TRIANGLES, law="richards"), ["gamg"])]
    for size, names in peers:
        report({str(size): compare(size, names, 1)})


def low_memory(_: int) -> None:
    """Stored correctors beside those computed on the fly."""
    rows = []
    variants = {}, {"estimate": "auto"}, {"tolerance": 1e-4}, {"formulation": "petrov_galerkin"}
    for variant in variants:
        for dropped in (False, True):
            options = {"layers": 3, "low_memory": dropped, "estimate": False} | variant
            run = replace(TRIANGLES, options=options).measure("lod", "--once")
            rows.append(
                [variant, dropped, round(run["memory"]), run["first"], f"{run['largest']:.12f}"]
            )
    table(
        "h = 1/1024, H = 1/64, m = 3",
        ["options", "low_memory", "MiB", "seconds", "max u"],
        rows,
    )


if __name__ == "__main__":
    suites = {suite.__name__: suite for suite in (targets, headline, large, low_memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", nargs="?", default="targets", choices=suites)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    suites[arguments.suite](arguments.repeats)
