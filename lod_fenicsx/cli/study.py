"""`lod-fenicsx study`."""

from argparse import Namespace
from pathlib import Path

from mpi4py import MPI

from lod_fenicsx.case.degree import choose_degree
from lod_fenicsx.case.digests import with_curves_as_stored
from lod_fenicsx.case.inputs import read_inputs
from lod_fenicsx.case.measures import ERRORS
from lod_fenicsx.case.study import MESH_ERROR, StudyStore, run_study, saved_folder
from lod_fenicsx.cli.console import Console
from lod_fenicsx.cli.mesh_error import state_mesh_error
from lod_fenicsx.cli.petsc_options import warn_of_unused
from lod_fenicsx.runtime.parallel import fail_together
from lod_fenicsx.writers.graphs import convergence_picture
from lod_fenicsx.writers.tables import csv_text, write_whole


def study(comm: MPI.Comm, args: Namespace, console: Console) -> None:
    """Run or resume a study, and write its table and its plot."""
    inputs = read_inputs(comm, args.case, args.set, asks_for_the_basis=True)
    inputs = choose_degree(comm, inputs, "study")
    directory = args.output or Path("results") / f"{args.case.stem}-study"
    inputs = with_curves_as_stored(
        inputs, lambda case: comm.bcast(saved_folder(directory, case).is_dir())
    )
    rows = run_study(
        comm, inputs, directory, args.cells, args.layers, args.linearize_at, args.petsc_options
    )
    warn_of_unused(comm, args.petsc_options)
    with fail_together(comm):
        if comm.rank == 0:
            write_whole(directory / "study.png", convergence_picture(rows))
            write_whole(directory / "study.csv", csv_text(rows))
    keys = ["method", "linearize_at", "layers", "cells"]
    table = [keys + [title for name in ERRORS for title in (name, "rate")]]
    for row in rows:
        table.append([row[key] for key in keys])
        for name in ERRORS:
            rate = row[f"{name}_rate"]
            table[-1] += [f"{row[name]:.3e}", "" if rate is None else f"{rate:.2f}"]
    console.table(table)
    state_mesh_error(
        console, StudyStore(comm, saved_folder(directory, inputs)).read_json(MESH_ERROR)
    )
    console.say(f"Results are in {directory}")
