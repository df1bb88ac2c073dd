"""The names and tables that all kinds of solve give their results."""

from typing import Any

from mpi4py import MPI

from lod_fenicsx.cli.console import Console
from lod_fenicsx.errors import warn
from lod_fenicsx.runtime.memory import available_bytes, peak_bytes

GRIDS = ("solution", "coarse")
_LABELS = {"probes": "probe", "boundary_flux": "outflow"}


def announce_memory(comm: MPI.Comm, expected: int, console: Console) -> None:
    """Say how much the run will need, and warn if it may not get that. Collective."""
    available = comm.allreduce(available_bytes(comm))
    console.note(f"memory: about {expected / 2**30:.2g} GiB on all ranks together")
    if expected > available:
        warn(
            f"The run is likely to need {expected / 2**30:.1f} GiB of memory, and only "
            f"{available / 2**30:.1f} GiB are available."
        )


def memory_entry(comm: MPI.Comm, expected: int) -> dict[str, int]:
    """The estimate beside the peak so far, in bytes on all ranks together. Collective."""
    return {"estimated": expected, "peak": comm.allreduce(peak_bytes())}


def grid_name(name: str, step: int) -> str:
    """The file of one solve's or one output's fields."""
    return f"{name}-{step}.pvtu"


def numbers(description: dict[str, Any]) -> dict[str, Any]:
    """A solution's numbers, with a column for each probe, outflow and component."""
    flat = {key: value for key, value in description.items() if key not in _LABELS}
    for key, label in _LABELS.items():
        flat |= {f"{label} {name}": value for name, value in description.get(key, {}).items()}
    columns: dict[str, Any] = {}
    for key, value in flat.items():
        is_vector = isinstance(value, list)
        columns |= {f"{key} [{c}]": v for c, v in enumerate(value)} if is_vector else {key: value}
    return columns
