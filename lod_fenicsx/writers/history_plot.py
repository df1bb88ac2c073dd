"""Graphs of a run's history, or of a series."""

import io
from typing import Any

_PANELS = {"probe ": "u at the probes", "outflow ": "outflow", "stored": "stored"}


def history_picture(rows: list[dict[str, Any]], against: str = "time") -> bytes:
    """A PNG with the probes, the outflows and any stored amount against one of the columns."""
    from matplotlib.figure import Figure

    panels = {start: [key for key in rows[0] if key.startswith(start)] for start in _PANELS}
    panels = {start: keys for start, keys in panels.items() if keys}
    figure, content = Figure(figsize=(4.4 * len(panels), 3.6), layout="constrained"), io.BytesIO()
    times, marker = [row[against] for row in rows], "o" if len(rows) <= 30 else ""
    for axes, (start, keys) in zip(
        figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True
    ):
        for key in keys:
            # A dollar sign would start mathematical text.
            label = key.removeprefix(start).replace("$", r"\$")
            axes.plot(times, [row[key] for row in rows], marker=marker, markersize=3, label=label)
        axes.set(xlabel=against, ylabel=_PANELS[start])
        axes.grid(alpha=0.3)
        if keys != ["stored"]:
            axes.legend(fontsize="small")
    figure.savefig(content, format="png", dpi=110)
    return content.getvalue()
