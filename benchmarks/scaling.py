"""Counts per rank on 1 to 8 ranks beside a model, and that model out to 1,000 ranks.

Counts do not depend on the cores, so the ranks may share them.
"""

import json
import math
import sys

from harness import launch, table

REFINEMENT, LAYERS = 16, 2
NODES, SKELETON = math.comb(REFINEMENT + 2, 2), 3 * REFINEMENT
#: Basis functions that reach a triangle.
REACH = 3 * (LAYERS + 1) ** 2


def count(cells: int) -> None:
    from mpi4py import MPI

    from measure import peak_mebibytes
    from problems import Problem, unit_box

    import lod_fenicsx as lod

    comm, meshes = MPI.COMM_WORLD, lod.NestedMesh(unit_box("triangle", cells), REFINEMENT)
    data = Problem(meshes.fine, "periodic")
    problem = lod.MultiscaleProblem(
        data.F, data.u, meshes, bcs=data.bcs, layers=LAYERS, estimate=False
    )
    problem.solve()
    inside = problem._solver.basis()
    local = inside.space.hierarchy.cell_count, problem.basis.nbytes, inside.problems.bytes_sent
    columns, peak = list(zip(*comm.allgather(local), strict=True)), peak_mebibytes()
    if comm.rank == 0:
        print(json.dumps([*map(max, columns), sum(columns[1]), peak]))


def model(cells: int, ranks: int) -> tuple[float, float, float, float]:
    """Triangles, and MiB of basis, traffic and peak memory, for a rank with a square subdomain."""
    everyone = 2 * cells**2
    own = everyone / ranks
    # A subdomain of a grid of ranks has 4 (1 - 1/√ranks) inner sides on average.
    halo = 4 * (1 - ranks**-0.5) * math.sqrt(own / 2) * 2 * LAYERS
    basis = 8 * own * NODES * REACH
    traffic = 8 * halo * ((SKELETON + 6) ** 2 + REACH * (SKELETON + 6))
    tile = min(8 * own * (SKELETON + 6) ** 2, max(64 * 2**20, basis / 4))
    peak = 290 * 2**20 + basis + tile + 200 * own * REFINEMENT**2 + 300 * everyone
    return own, basis / 2**20, traffic / 2**20, peak / 2**20


def main() -> None:
    cells, rows = 64, []
    for ranks in (1, 2, 4, 8):
        output = launch(sys.executable, __file__, cells, ranks=ranks)[1]
        own, basis, sent, whole, peak = json.loads(output.splitlines()[-1])
        counted = own, basis / 2**20, sent / 2**20, peak
        pairs = (f"{a:.4g} ({b:.4g})" for a, b in zip(counted, model(cells, ranks), strict=True))
        rows.append([ranks, *pairs, basis / whole])
    header = ["ranks", "coarse cells", "basis MiB", "sent MiB", "peak MiB"]
    table("Largest rank at h = 1/1024: counted (model)", [*header, "share of the basis"], rows)
    sizes = [(200, 10), (625, 100), (1977, 1000)]
    rows = [[f"{(n * REFINEMENT) ** 2:.0e}", p, *map(round, model(n, p))] for n, p in sizes]
    table("Model only", ["fine unknowns", *header], rows)


if __name__ == "__main__":
    count(int(sys.argv[1])) if sys.argv[1:] else main()
