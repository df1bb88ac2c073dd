"""The names and tables that all kinds of solve give their results."""

from collections.abc import Iterator
from typing import Any

from mpi4py import MPI

from lod_fenicsx.runtime.memory import peak_bytes

GRIDS = ("solution", "coarse")
_LABELS = {
    "probes": "probe",
    "boundary_flux": "outflow",
    "integrals": "integral",
    "maxima": "maximum",
    "cumulative_flux": "cumulative outflow",
}


def memory_entry(comm: MPI.Comm, expected: int) -> dict[str, int]:
    """Return the estimated memory and the peak so far, in bytes over all ranks. Collective."""
    return {"estimated": expected, "peak": comm.allreduce(peak_bytes())}


def grid_name(name: str, step: int) -> str:
    """Return the name of the file with one solve's or one output's fields."""
    return f"{name}-{step}.pvtu"


def with_fields(entries: list[dict[str, Any]]) -> list[int]:
    """Return the indices of the solves or outputs whose fields are written."""
    return [k for k, entry in enumerate(entries) if entry.get("has_fields", True)]


def numbers(description: dict[str, Any]) -> dict[str, Any]:
    """Return a solution's numbers, with a column for each named number and each component."""
    flat = {key: value for key, value in description.items() if key not in _LABELS}
    flat.pop("has_fields", None)
    for key, label in _LABELS.items():
        flat |= {f"{label} {name}": value for name, value in description.get(key, {}).items()}
    return dict(column for key, value in flat.items() for column in _columns(key, value))


def _columns(key: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, list):
        for c, entry in enumerate(value):
            yield from _columns(f"{key} [{c}]", entry)
    else:
        yield key, value
