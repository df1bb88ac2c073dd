"""Runs one command, and turns every failure into a message and an exit status."""

import sys
import warnings
from argparse import Namespace

from mpi4py import MPI

from petsc4py import PETSc

from lod_fenicsx import progress, stack
from lod_fenicsx.cli.arguments import parse_arguments
from lod_fenicsx.cli.console import Console
from lod_fenicsx.cli.examples import example
from lod_fenicsx.cli.faults import Faults
from lod_fenicsx.cli.solve import solve
from lod_fenicsx.cli.study import study
from lod_fenicsx.errors import InputError

# Options for PETSc as a whole or for the fine reference solve, which take no `lod_` prefix.
_UNPREFIXED = ("log_", "options_", "memory_", "reference_")


def main() -> int:
    """The exit status."""
    comm = MPI.COMM_WORLD
    console, faults = Console(comm), Faults(comm)
    progress.listeners.append(console)
    warnings.showwarning = console.warn
    try:
        args = parse_arguments(sys.argv[1:])
        if args.command == "info":
            _info(comm, console)
        elif problem := stack.launcher_problem(comm):
            raise InputError(problem)
        elif args.command == "example":
            example(comm, args.name, args.output, console)
        else:
            _set_global_options(args)
            if args.command == "solve":
                solve(comm, args, console, faults)
            else:
                study(comm, args, console)
    except Exception as error:
        console.close()
        return faults.report(error)
    return 0


def _set_global_options(args: Namespace) -> None:
    for key in [key for key in args.petsc_options if key.startswith(_UNPREFIXED)]:
        PETSc.Options()[key] = args.petsc_options.pop(key)
        if key == "log_view":
            PETSc.Log.begin()


def _info(comm: MPI.Comm, console: Console) -> None:
    found = stack.describe_stack(comm)
    rows = [["component", "version or value"], *map(list, found["versions"].items())]
    rows += [["MPI ranks", comm.size], ["PETSc index bits", found["petsc_index_bits"]]]
    rows += [["BLAS threads", f"{pool['threads']} in {pool['library']}"] for pool in found["blas"]]
    console.table(rows)
    console.say("\n".join(f"problem: {p}" for p in found["problems"]) or "No problems found.")
