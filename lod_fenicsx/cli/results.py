"""The names and tables that all kinds of solve give their results."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from lod_fenicsx.writers.vtk import write_collection

GRIDS = ("solution", "coarse")
_LABELS = {"probes": "probe", "boundary_flux": "outflow"}


def grid_name(name: str, step: int) -> str:
    """The file of one solve's or one output's fields."""
    return f"{name}-{step}.pvtu"


def write_series(path_of: Callable[[str], Path], prefix: str, times: Sequence[float]) -> None:
    """The ParaView series of both grids, whose files are found under `prefix`."""
    for name in GRIDS:
        steps = [(time, prefix + grid_name(name, k)) for k, time in enumerate(times)]
        write_collection(path_of(f"{name}.pvd"), steps)


def numbers(description: dict[str, Any]) -> dict[str, Any]:
    """A solution's numbers, with a column for each probe, outflow and component."""
    flat = {key: value for key, value in description.items() if key not in _LABELS}
    for key, label in _LABELS.items():
        flat |= {f"{label} {name}": value for name, value in description[key].items()}
    columns: dict[str, Any] = {}
    for key, value in flat.items():
        is_vector = isinstance(value, list)
        columns |= {f"{key} [{c}]": v for c, v in enumerate(value)} if is_vector else {key: value}
    return columns
