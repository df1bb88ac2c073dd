"""Graphs of effective properties."""

import io
from typing import Any

import numpy as np


def effective_picture(record: dict[str, Any]) -> bytes:
    """A PNG of effective.json: the tensor's diagonal between its bounds, and any responses."""
    from matplotlib.figure import Figure

    count, content = 1 + ("responses" in record), io.BytesIO()
    figure = Figure(figsize=(4.6 * count, 3.6), layout="constrained")
    bars, *curves = figure.subplots(1, count, squeeze=False)[0]
    bars.bar(record["order"], np.diag(record["tensor"]), width=0.5, label="effective")
    for name, marker in (("voigt", "v"), ("reuss", "^")):
        if record[name] is not None:
            bars.plot(np.diag(record[name]), "k" + marker, label=f"{name.title()} bound")
    bars.set(ylabel="diagonal of the tensor", title=f"{record['boundary']} boundaries")
    bars.legend(fontsize="small")
    for axes in curves:
        _draw_responses(axes, record)
    figure.savefig(content, format="png", dpi=110)
    return content.getvalue()


def _draw_responses(axes: Any, record: dict[str, Any]) -> None:
    """One curve for each direction: the flux along the gradient, over the gradient's size."""
    curves: dict[tuple[float, ...], list[tuple[float, float]]] = {}
    for given, flux in zip(record["gradients"], record["responses"], strict=True):
        gradient = np.ravel(given).astype(float)
        if gradient.any():
            # Opposite gradients lie on one curve.
            size = gradient[np.abs(gradient).argmax()]
            direction = tuple((gradient / size).round(6) + 0.0)
            curves.setdefault(direction, []).append((size, float(np.ravel(flux) @ direction)))
    for direction, points in curves.items():
        sizes, fluxes = np.transpose(sorted(points))
        label = "along " + " ".join(f"{entry:.3g}" for entry in direction)
        (line,) = axes.plot(sizes, fluxes, marker="o", markersize=3, label=label)
        if len(direction) == len(record["tensor"]):
            slope = direction @ np.array(record["tensor"]) @ direction
            axes.axline((0, 0), slope=slope, linestyle=":", color=line.get_color())
    axes.set(xlabel="mean gradient", ylabel="mean flux along it", title="dotted: the linear law")
    axes.grid(alpha=0.3)
    if 0 < len(curves) <= 8:
        axes.legend(fontsize="small")
