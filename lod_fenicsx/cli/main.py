"""Runs one command, and turns every failure into a message and an exit status."""

import gc
import io
import logging
import sys
import warnings
from argparse import Namespace
from importlib import import_module

from mpi4py import MPI

from lod_fenicsx.cli import petsc_options
from lod_fenicsx.cli.arguments import parse_arguments
from lod_fenicsx.cli.compilers import compilation_notice
from lod_fenicsx.cli.console import Console, ConsoleHandler
from lod_fenicsx.cli.examples import example
from lod_fenicsx.cli.faults import Faults
from lod_fenicsx.errors import InputError, LodWarning
from lod_fenicsx.runtime import diagnostics, stack, unfinished
from lod_fenicsx.runtime.parallel import fail_together


def main() -> int:
    """Run this process's command line, and return the exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A batch job's locale may lack the letters of a user's names.
        sys.stdout.reconfigure(errors="backslashreplace")
    faults = Faults(MPI.COMM_WORLD)
    faults.watch_signals()
    status = run_command(MPI.COMM_WORLD, sys.argv[1:], faults)
    # Python would search all objects of the stack for garbage on its way out, and free them one by
    # one. That takes longer than a small solve.
    gc.freeze()
    return status


def run_command(comm: MPI.Comm, words: list[str], faults: Faults) -> int:
    """Run one command line, and return its exit status. Collective."""
    console = Console(comm)
    try:
        with (
            warnings.catch_warnings(action="always", category=LodWarning),
            unfinished.on_signal(console.close),
        ):
            warnings.showwarning = console.warn
            args = parse_arguments(words)
            if args.command != "info" and (problem := diagnostics.launcher_problem()):
                raise InputError(problem)
            if args.command == "example":
                example(comm, args.name, args.output, console)
            else:
                _run_with_dolfinx(comm, args, console)
    except Exception as error:
        console.close()
        return faults.report(error)
    return 0


def _run_with_dolfinx(comm: MPI.Comm, args: Namespace, console: Console) -> None:
    """Import DOLFINx and the command's module, and call the function named after the command."""
    with fail_together(comm):
        try:
            stack.check_stack()
            module = import_module(f"lod_fenicsx.cli.{args.command}")
        except ImportError as error:
            raise InputError(" ".join(str(error).split())) from error
    from lod_fenicsx.runtime.progress import log, progress_log

    log.addHandler(handler := ConsoleHandler(console))
    log.setLevel(logging.INFO)
    progress_log.setLevel(logging.DEBUG)
    try:
        with compilation_notice(console.note), petsc_options.in_database(args.petsc_options):
            getattr(module, args.command)(comm, args, console)
    finally:
        log.removeHandler(handler)
