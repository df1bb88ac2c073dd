"""Runs `lod-fenicsx ensemble` on case.toml, and reads its results."""

import json
from pathlib import Path

from commands import command, solving

FIELD = "fields.k={random='lognormal', correlation_length=0.2, cells=[16, 16], seed=5}"
# The common case asks for the paper's method.
FINE = "method={}"
SQUARE = FIELD, FINE, "boundary=[{on='xmin', value=1}, {on='xmax', value=0}]"
WELL = "output.probes={well=[0.4, 0.6]}"
NO_MESH_ERROR = "output.mesh_error=false"
IN_TIME = "equation.storage=u", "time={end=0.2, outputs=[0, 0.05, 0.1]}"


def sampling(count, *settings, out="out"):
    """The words of an ensemble of case.toml, with settings as for `solving`."""
    return ["ensemble", *solving(*settings, out=out)[1:], "--samples", str(count)]


def ensemble(count, *settings, out="out", status=0):
    command(*sampling(count, *settings, out=out), status=status)
    return report(out)


def report(out="out"):
    return json.loads(Path(out, "ensemble.json").read_text("utf-8"))


def flat(entry, key=""):
    """The leaves of nested tables and lists."""
    if not isinstance(entry, dict | list):
        return {key[1:]: entry}
    parts = entry.items() if isinstance(entry, dict) else enumerate(entry)
    return {k: v for name, part in parts for k, v in flat(part, f"{key}.{name}").items()}
