"""The two errors of a run, in words."""

import math
import textwrap
from typing import Any

from lod_fenicsx.cli.console import Console
from lod_fenicsx.cli.results import numbers

# Sentences are wrapped at this width, which fits the usual terminal and log.
_WIDTH = 100
# A change below this share of a number would not show in the digits that are printed.
_SHOWN = 1e-6


def state_errors(console: Console, summary: dict[str, Any]) -> None:
    """Print the solver's and the mesh's error of a summary's last solution."""
    if (solver := summary["estimated_error"]) is not None:
        console.say(f"The solver's error is {solver:.1e}: the distance to this mesh's solution.")
    state_mesh_error(console, found := summary["mesh_error"])
    if found and found["kind"] == "full":
        rows, degree = [], summary["element"]["degree"] + 1
        # Numbers of one unit share a size, below which a change is rounding.
        groups = [(kind, list(found.get(kind, {}))) for kind in ("probes", "boundary_flux")]
        for kind, names in groups + [("integrals", [name]) for name in found.get("integrals", {})]:
            values, changes = (
                numbers({kind: {name: one[kind][name] for name in names}})
                for one in (summary["solution"], found)
            )
            size = max(filter(math.isfinite, map(abs, values.values())), default=0.0)
            rows += [
                [key, values[key], f"{change:+.2g}"]
                for key, change in changes.items()
                if abs(change) > _SHOWN * size
            ]
        if rows:
            console.table([["", "solution", f"change with degree {degree}"], *rows])


def state_mesh_error(console: Console, found: dict[str, Any] | None) -> None:
    """Print the entry `mesh_error` of a summary, if there is one."""
    if found is not None:
        share = found["energy"]
        percent = f"{share:.0%}" if share >= 0.1 else f"{100 * share:.2g}%"
        text = (
            f"The mesh's error is about {percent} in energy, by the {found['kind']} estimate: the "
            "distance from this mesh's solution to the true one. "
        )
        console.say(textwrap.fill(text + found["advice"], _WIDTH))
