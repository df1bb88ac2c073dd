"""The command line's grammar."""

import argparse
from pathlib import Path
from typing import Any, NoReturn

from mpi4py import MPI

from lod_fenicsx.cli.petsc_options import parse_options
from lod_fenicsx.errors import InputError
from lod_fenicsx.method import BOUNDARIES, CHOICES
from lod_fenicsx.runtime.diagnostics import installed_version


class _Parser(argparse.ArgumentParser):
    """A parser that prints on rank 0 only, and raises an InputError for bad arguments."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")

    def _print_message(self, message: str, file: Any = None) -> None:
        if MPI.COMM_WORLD.rank == 0:
            super()._print_message(message, file)


def parse_arguments(words: list[str]) -> argparse.Namespace:
    """Parse a command line. Everything after `--` becomes `petsc_options`."""
    cut = words.index("--") if "--" in words else len(words)
    args = _parser().parse_args(words[:cut])
    args.petsc_options = parse_options(words[cut + 1 :])
    if args.command in ("solve", "study", "effective", "ensemble", "fit") and args.case is None:
        found = [
            path
            for path in sorted(Path().glob("*.[tT][oO][mM][lL]"))
            if path.name != "pyproject.toml"
        ]
        if len(found) != 1:
            raise InputError(f"Name the case file: lod-fenicsx {args.command} CASE.toml")
        args.case = found[0]
    return args


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="lod-fenicsx",
        description="Solves -div A(x, u, grad u) = f in a multiscale (LOD) basis, under mpirun.",
        epilog="Exit status: 0 solved, 1 not converged, 2 bad input.",
    )
    parser.add_argument("--version", action="version", version=installed_version("lod-fenicsx"))
    commands = parser.add_subparsers(dest="command", required=True)
    petsc = "PETSc options follow --, as in: -- -snes_monitor -log_view"
    solve = commands.add_parser("solve", help="solve a case file", epilog=petsc)
    study = commands.add_parser("study", help="errors and rates over H and layers", epilog=petsc)
    effective = commands.add_parser("effective", help="effective properties of a box", epilog=petsc)
    ensemble = commands.add_parser("ensemble", help="statistics of random samples", epilog=petsc)
    fit = commands.add_parser("fit", help="fit parameters and fields to observations", epilog=petsc)
    suffixes = {solve: "", study: "-study", effective: "-effective", ensemble: "-ensemble"}
    suffixes[fit] = "-fit"
    for command, suffix in suffixes.items():
        add = command.add_argument
        add("case", type=Path, nargs="?", help="the case file (default: the only .toml file here)")
        add("-o", "--output", type=Path, metavar="DIR", help=f"default: results/CASE{suffix}")
        add("--set", action="append", default=[], metavar="KEY=VALUE", help="override a key")
    add = solve.add_argument
    add("--reference", action="store_true", help="also solve on the fine mesh, and report errors")
    add("--plot", action="store_true", help="draw coefficient, solution, error and history")
    add("--basis", type=Path, metavar="PATH", help="load the basis, or compute and save it")
    add("--resume", action="store_true", help="go on from the last output of a run in time")
    add = study.add_argument
    add("--cells", type=int, nargs="+", metavar="N", help="coarse cells along x; h stays fixed")
    add("--layers", type=int, nargs="+", metavar="M", help="patch sizes")
    add("--linearize-at", nargs="+", choices=CHOICES["linearize_at"], help="linearization points")
    add = effective.add_argument
    add("--boundary", choices=BOUNDARIES, default="periodic", help="default: periodic")
    add("--plot", action="store_true", help="draw the tensor, its bounds and the responses")
    add("--fields", action="store_true", help="write u and the flux of each load for ParaView")
    add = ensemble.add_argument
    add("--samples", type=int, required=True, metavar="N", help="solve the samples 0 to N - 1")
    add("--ranks-per-sample", type=int, default=1, metavar="R", help="default: 1")
    add("--resume", action="store_true", help="go on after a kill, or to more samples")
    add("--plot", action="store_true", help="draw histograms, and the mean and spread of u")
    fit.add_argument("--plot", action="store_true", help="draw the residuals and the fitted fields")

    example = commands.add_parser("example", help="list the shipped cases, or write one out")
    example.add_argument("name", nargs="?")
    example.add_argument("-o", "--output", type=Path, default=Path(), metavar="DIR")
    commands.add_parser("info", help="versions, MPI, BLAS threads, and what is wrong with them")
    return parser
