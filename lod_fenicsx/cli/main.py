"""Runs one command, and turns every failure into a message and an exit status."""

import io
import sys
import warnings

from mpi4py import MPI

from numba.core import event

from lod_fenicsx.cli import petsc_options
from lod_fenicsx.cli.arguments import parse_arguments
from lod_fenicsx.cli.compilers import CompilationNotice
from lod_fenicsx.cli.console import Console
from lod_fenicsx.cli.effective import effective
from lod_fenicsx.cli.examples import example
from lod_fenicsx.cli.faults import Faults
from lod_fenicsx.cli.info import info
from lod_fenicsx.cli.solve import solve
from lod_fenicsx.cli.study import study
from lod_fenicsx.errors import InputError, LodWarning
from lod_fenicsx.runtime import progress, stack, unfinished


def main() -> int:
    """Run this process's command line, and return the exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A batch job's locale may lack the letters of a user's names.
        sys.stdout.reconfigure(errors="backslashreplace")
    faults = Faults(MPI.COMM_WORLD)
    faults.watch_signals()
    return run_command(MPI.COMM_WORLD, sys.argv[1:], faults)


def run_command(comm: MPI.Comm, words: list[str], faults: Faults) -> int:
    """The exit status of one command. Collective."""
    console = Console(comm)
    progress.listeners.append(console)
    notice = event.install_listener("numba:compile", CompilationNotice(console.note))
    try:
        with (
            warnings.catch_warnings(action="always", category=LodWarning),
            notice,
            unfinished.on_signal(console.close),
        ):
            warnings.showwarning = console.warn
            _dispatch(comm, words, console)
    except Exception as error:
        console.close()
        return faults.report(error)
    finally:
        progress.listeners.remove(console)
    return 0


def _dispatch(comm: MPI.Comm, words: list[str], console: Console) -> None:
    args = parse_arguments(words)
    if args.command == "info":
        info(comm, console)
    elif problem := stack.launcher_problem(comm):
        raise InputError(problem)
    elif args.command == "example":
        example(comm, args.name, args.output, console)
    else:
        with petsc_options.in_database(args.petsc_options):
            commands = {"solve": solve, "study": study, "effective": effective}
            commands[args.command](comm, args, console)
