"""What the demos that write a case file have in common. They all run under mpirun."""

import argparse
import json
import runpy
import sys
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI


def new_parser(name: str, description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description,
        epilog="Other options, such as --reference, --plot and --set, go to lod-fenicsx solve.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("-o", "--output", type=Path, default=Path("results", name), metavar="DIR")
    return parser


def quoted(path: Path) -> str:
    """A TOML string that names the file wherever the case file lies."""
    return json.dumps(str(path.resolve()), ensure_ascii=False)


def solve(
    write_case: Callable[[], str], folder: Path, options: list[str], command: str = "solve"
) -> None:
    """Save the text from `write_case` as a case file, and run a command of `lod-fenicsx` on it.

    Only rank 0 calls `write_case`, which may generate data files in `folder`.
    """
    case, failure = folder / ("case.toml" if command == "solve" else f"{command}.toml"), None
    if MPI.COMM_WORLD.rank == 0:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            case.write_text(write_case().lstrip(), encoding="utf-8")
        except (OSError, ValueError) as error:
            failure = f"error: {error}"
            print(failure, file=sys.stderr)
    if MPI.COMM_WORLD.bcast(failure):
        sys.exit(2)
    # This is `python -m lod_fenicsx`, in this process: a child could not join our MPI job.
    sys.argv = ["lod-fenicsx", command, str(case), "-o", str(folder), *options]
    try:
        runpy.run_module("lod_fenicsx", run_name="__main__")
    except SystemExit as end:
        if end.code:
            raise
