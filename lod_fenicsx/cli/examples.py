"""`lod-fenicsx example`."""

import tomllib
from pathlib import Path

from mpi4py import MPI

from lod_fenicsx.cli.console import Console
from lod_fenicsx.errors import InputError
from lod_fenicsx.method import nearest
from lod_fenicsx.runtime.parallel import fail_together
from lod_fenicsx.writers.tables import write_whole

EXAMPLES = Path(__file__).parents[1] / "examples"


def example(comm: MPI.Comm, name: str | None, directory: Path, console: Console) -> None:
    """List the shipped cases, or write one with its data. A changed file is never replaced."""
    cases = {path.stem: path for path in sorted(EXAMPLES.glob("*.toml"))}
    if name is None:
        titles = [
            [key, path.read_text("utf-8").partition("\n")[0][2:]] for key, path in cases.items()
        ]
        console.table([["example", "what it is"], *titles])
        return
    if name not in cases:
        raise InputError(
            f"There is no example {name!r}, only {', '.join(cases)}.{nearest(name, cases)}"
        )
    case = tomllib.loads(cases[name].read_text("utf-8"))
    tables = [*case.get("fields", {}).values(), *case.get("curves", {}).values()]
    tables += case.get("fit", {}).values()
    # A mesh and the script that makes it have the name of their case.
    files = sorted(EXAMPLES.glob(f"{name}.*"))
    files += [EXAMPLES / f["file"] for f in tables if isinstance(f, dict) and "file" in f]
    with fail_together(comm):
        for source in files:
            target = directory / source.name
            if target.exists() and target.read_bytes() != source.read_bytes():
                raise InputError(
                    f"{target} exists and differs from the example. Remove it, or use -o."
                )
    with fail_together(comm):
        if comm.rank == 0:
            directory.mkdir(parents=True, exist_ok=True)
            for source in files:
                write_whole(directory / source.name, source.read_bytes())
    command = f"{'effective' if 'effective' in case else 'solve'} {directory / cases[name].name}"
    if any(isinstance(entry, dict) for entry in case.get("parameters", {}).values()):
        command = f"ensemble {directory / cases[name].name} --samples 200"
    command = f"fit {directory / cases[name].name}" if "fit" in case else command
    console.say(f"Wrote the example. Solve it with: lod-fenicsx {command}")
