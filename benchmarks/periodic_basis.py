"""Times the paper's basis for a periodic coefficient beside an aperiodic one, on 1 and 2 ranks.

    python benchmarks/periodic_basis.py [NUMBER OF A CASE ...]

The coefficient is a product of sines. For the aperiodic one, each fine cell's value is multiplied
by a random factor. The difference is the largest one at any node of any basis function, from the
periodic basis with every patch solved on its own.
"""

import json
import sys
from typing import Any
from unittest.mock import patch

from harness import launch, table

#: The cell type, 1/H, H/h, the layers, and the period in coarse cells.
CASES = [
    ("triangle", 64, 16, 2, 1),
    ("triangle", 64, 16, 2, 2),
    ("hexahedron", 16, 4, 1, 1),
    ("hexahedron", 16, 4, 1, 2),
    ("hexahedron", 16, 4, 2, 1),
    ("hexahedron", 8, 8, 1, 1),
]


def measure(cell: str, cells: int, refinement: int, layers: int, period: int) -> list[float]:
    """The seconds of the periodic and of the aperiodic basis, and the difference."""
    from mpi4py import MPI

    import numpy as np
    from measure import COMM, timed
    from problems import make_problem, unit_box

    import lod_fenicsx as lod
    from lod_fenicsx.lod.correctors import problems

    meshes = lod.NestedMesh(unit_box(cell, cells), refinement)
    data, dim = make_problem(meshes.fine, "periodic"), meshes.fine.topology.dim
    data.c.interpolate(lambda x: np.prod(1.5 + np.sin(2 * np.pi * cells / period * x[:dim]), 0))

    def build() -> tuple[float, Any]:
        problem = lod.MultiscaleProblem(data.F, data.u, meshes, bcs=data.bcs, layers=layers)
        return timed(lambda: problem.basis)[0], problem._solver.basis().stored.values

    # The first run loads the compiled code.
    build()
    periodic, difference = build()
    each_alone = np.arange(meshes.coarse.topology.index_map(dim).size_global)
    with patch.object(problems, "equal_cells", return_value=each_alone):
        difference -= build()[1]
    difference = COMM.allreduce(np.abs(difference).max(), op=MPI.MAX)
    data.c.x.array[:] *= np.random.default_rng(COMM.rank).uniform(1, 2, len(data.c.x.array))
    aperiodic = build()[0]
    return [periodic, aperiodic, difference] if COMM.rank == 0 else []


def main(cases: list[tuple]) -> None:
    rows = []
    for case in cases:
        for ranks in (1, 2):
            output = launch(sys.executable, __file__, *case, ranks=ranks)[1]
            periodic, aperiodic, difference = json.loads(output.splitlines()[-1])
            rows.append([*case, ranks, periodic, aperiodic, periodic / aperiodic, difference])
    header = ["cells", "1/H", "H/h", "layers", "period/H", "ranks", "periodic, s", "aperiodic, s"]
    table("The basis of a periodic coefficient", [*header, "ratio", "difference"], rows)


if __name__ == "__main__":
    if all(word.isdigit() for word in sys.argv[1:]):
        main([CASES[int(k)] for k in sys.argv[1:]] or CASES)
    elif figures := measure(sys.argv[1], *map(int, sys.argv[2:])):
        print(json.dumps(figures))
