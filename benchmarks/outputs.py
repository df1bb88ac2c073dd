"""Whether late outputs cost more than early ones: `outputs.py [COUNT]`, also under mpirun.

The case has 9 nodes, so that writing the outputs is most of the work.
"""

import contextlib
import io
import sys
import tempfile
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
from harness import table

from lod_fenicsx.case.run import Run
from lod_fenicsx.cli.faults import Faults
from lod_fenicsx.cli.main import run_command

BAR = """
mesh = { cells = [4], refinement = 2 }
method = { tolerance = 1e-3 }
parameters = { q = 1 }
"""
IN_TIME = """
equation = { conductivity = 1, storage = "u" }
boundary = [{ on = "xmax", inflow = 1 }]
time = { end = 100, step = 100, outputs = %d }
"""
SERIES = """
equation = { conductivity = 1, source = "q" }
series.parameters.q = %s
"""


def clocks_at_outputs(case: str) -> np.ndarray:
    """The wall time and this rank's CPU time at each output of `lod-fenicsx solve`."""
    comm, clocks, write_grids = MPI.COMM_WORLD, [], Run.write_grids

    def timed(*arguments: object) -> None:
        clocks.append((time.perf_counter(), time.process_time()))
        write_grids(*arguments)

    Run.write_grids = timed
    # The results go to the current folder's disk, since /tmp may be held in memory.
    with tempfile.TemporaryDirectory(dir=".") as own, contextlib.redirect_stdout(io.StringIO()):
        path = Path(own, "case.toml")
        path.write_text(case)
        status = run_command(comm, ["solve", str(path), "-o", comm.bcast(own)], Faults(comm))
        comm.Barrier()
    Run.write_grids = write_grids
    if status:
        sys.exit(status)
    return np.array(clocks)


def main() -> None:
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 5000
    tenth, rows = count // 10, []
    for name, tables in {
        "in time": lambda n: IN_TIME % n,
        "series": lambda n: SERIES % np.linspace(1, 2, n).tolist(),
    }.items():
        # Loading the kernels would count towards the first outputs, and flatter the ratio.
        clocks_at_outputs(BAR + tables(50))
        clocks = clocks_at_outputs(BAR + tables(count))
        first, last = clocks[tenth] - clocks[0], clocks[-1] - clocks[-1 - tenth]
        for clock, early, late in zip(("wall", "CPU"), first, last, strict=True):
            rows.append([name, clock, 1e3 * early / tenth, 1e3 * late / tenth, late / early])
    if MPI.COMM_WORLD.rank == 0:
        header = ["run", "clock", f"first {tenth}", f"last {tenth}", "ratio"]
        table(f"Milliseconds for each of {count} outputs", header, rows)


if __name__ == "__main__":
    main()
