"""`faulty.py FAULT WORDS...` is `lod-fenicsx WORDS...` with a fault that input cannot cause."""

import os
import resource
import sys
import threading
from pathlib import Path

from mpi4py import MPI

import cffi
from petsc4py import PETSc

from lod_fenicsx.case import grids
from lod_fenicsx.cli import effective, faults
from lod_fenicsx.cli.main import main
from lod_fenicsx.spaces import records


def fail(error):
    def broken(*_, **__):
        raise error

    return broken


def stall(*_, **__):
    announce()
    threading.Event().wait()


def announce():
    Path("stalled").write_text(str(os.getpid()))


fault = sys.argv.pop(1)
if fault == "late first rank" and MPI.COMM_WORLD.rank == 0:
    Path("first").write_text(str(os.getpid()))
if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
    if fault == "full disk":
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
    elif fault == "out of memory":
        grids.mean_flux = fail(MemoryError())
    elif fault == "bug":
        grids.mean_flux = fail(KeyError("flux"))
    elif fault == "factorization":
        PETSc.Options()["lod_corrector_pc_type"] = "none"
        PETSc.Options()["lod_corrector_ksp_max_it"] = 1
    elif fault == "stall in results":
        grids.write_coarse_grid = stall
    elif fault == "late first rank":
        grids.write_coarse_grid, faults.release_unfinished_form = stall, announce
    elif fault == "impatient":
        grids.write_coarse_grid, faults._STUCK_SECONDS = stall, 0.5
    elif fault == "stall in fields":
        effective.write_load = lambda folder, _: stall((folder / "gradient-x_0.vti").touch())
    elif fault == "stall in basis":
        records.RecordFile._write_records = stall
    elif fault == "stall in compiler":
        cffi.FFI.compile = stall
sys.exit(main())
