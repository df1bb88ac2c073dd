"""Graphs as PNG files: of a study, a history, a series, an ensemble, a fit or a sample."""

import io
import math
from typing import Any

import numpy as np

from lod_fenicsx.errors import printable

_LABELS = {
    "macro_l2": "macroscopic error $e_H$ ($L^2$)",
    "h1": r"upscaled error $e_\mathrm{LOD}$ ($H^1$)",
}
_BASELINES = {
    "coarse_fem": ("coarse FEM", {"color": "black", "linestyle": "--", "marker": "x"}),
    "best_approximation": (
        "$L^2$-best approximation",
        {"color": "grey", "linestyle": ":", "marker": "+"},
    ),
}
_PANELS = {
    "probe ": "u at the probes",
    "outflow ": "outflow",
    "stored": "stored",
    "integral ": "integral",
    "maximum ": "maximum",
}


def convergence_picture(rows: list[dict[str, Any]]) -> bytes:
    """Return a PNG of the paper's two errors against H."""
    for axes, error in zip(_panels(2, 5, 4.2), _LABELS, strict=True):
        _draw_errors(axes, rows, error)
    return _png(axes)


def history_picture(rows: list[dict[str, Any]], against: str = "time") -> bytes:
    """Return a PNG of probes, outflows, stored amount, integrals and maxima against a column."""
    panels = {start: [key for key in rows[0] if key.startswith(start)] for start in _PANELS}
    panels = {start: keys for start, keys in panels.items() if keys}
    times = [row[against] for row in rows]
    marker = "o" if len(rows) <= 30 else ""
    for axes, (start, keys) in zip(_panels(len(panels), 4.4), panels.items(), strict=True):
        for key in keys:
            axes.plot(times, [row[key] for row in rows], marker=marker, markersize=3)
        axes.set(xlabel=_as_text(against), ylabel=_PANELS[start])
        axes.grid(alpha=0.3)
        if keys != ["stored"]:
            labels = [_as_text(key.removeprefix(start)) for key in keys]
            axes.legend(axes.lines, labels, fontsize="small")
    return _png(axes)


def histograms_picture(outputs: dict[str, np.ndarray]) -> bytes:
    """Return a PNG with a histogram of each output's finite values, and a line at their mean."""
    for axes, (key, values) in zip(_grid(len(outputs)), outputs.items(), strict=True):
        axes.set(title=_as_text(key), ylabel="samples")
        axes.locator_params(axis="x", nbins=5)
        axes.ticklabel_format(axis="x", scilimits=(-2, 4))
        if len(values := values[np.isfinite(values)]):
            # Values that differ only by rounding leave no room for bins.
            margin = 1e-9 * abs(values).max() or 1.0
            ends = values.min() - margin, values.max() + margin
            axes.hist(values, min(round(len(values) ** 0.5) + 2, 50), ends, edgecolor="white")
            axes.axvline(values.mean(), color="black")
    return _png(axes)


def bands_picture(entries: list[dict[str, Any]], against: str, keys: list[str]) -> bytes:
    """Return a PNG of the outputs' means and quantiles along an ensemble's history or series."""
    for axes, key in zip(panels := _grid(len(keys)), keys, strict=True):
        known = {e[against]: e["statistics"][key] for e in entries if key in e["statistics"]}
        for low, high, alpha in ((0.05, 0.95, 0.2), (0.25, 0.75, 0.4)):
            ends = ([own["quantiles"][str(q)] for own in known.values()] for q in (low, high))
            label = f"{low:.0%} to {high:.0%}"
            axes.fill_between([*known], *ends, color="C0", alpha=alpha, linewidth=0, label=label)
        axes.plot([*known], [own["mean"] for own in known.values()], "k", label="mean")
        axes.set(xlabel=against, title=_as_text(key))
        axes.grid(alpha=0.3)
    panels[0].legend(fontsize="small")
    return _png(axes)


def fit_picture(rows: list[dict[str, Any]]) -> bytes:
    """Return a PNG of a fit's computed against its measured values, and of their differences."""
    values, residuals = _panels(2, 4.4)
    measured, computed = (np.array([row[key] for row in rows]) for key in ("measured", "computed"))
    values.plot(measured, computed, "o", markersize=3)
    values.axline((measured[0], measured[0]), slope=1, color="black", linewidth=0.8)
    values.set(xlabel="measured", ylabel="computed")
    against = "time" if "time" in rows[0] else "measured"
    sizes = [row["residual"] / row.get("sigma", 1.0) for row in rows]
    residuals.plot([row[against] for row in rows], sizes, "o", markersize=3)
    residuals.axhline(0, color="black", linewidth=0.8)
    residuals.set(xlabel=against, ylabel="residual" + " / sigma" * ("sigma" in rows[0]))
    return _png(values)


def _as_text(name: str) -> str:
    """Escape a name: Matplotlib takes $ for mathematics, and hides labels that begin with _."""
    return "\u200b" * name.startswith("_") + printable(name).replace("$", r"\$")


def effective_picture(record: dict[str, Any]) -> bytes:
    """Return a PNG of effective.json: the tensor's diagonal, its bounds, and any responses."""
    bars, *curves = _panels(1 + ("responses" in record), 4.6)
    bars.bar(record["order"], np.diag(record["tensor"]), width=0.5, label="effective")
    if record["lower_bound"] is not None:
        bars.bar(record["order"], np.diag(record["lower_bound"]), width=0.3, label="lower bound")
    for name, marker in (("voigt", "v"), ("reuss", "^")):
        if record[name] is not None:
            bars.plot(np.diag(record[name]), "k" + marker, label=f"{name.title()} bound")
    bars.set(ylabel="diagonal of the tensor", title=f"{record['boundary']} boundaries")
    bars.legend(fontsize="small")
    for axes in curves:
        _draw_responses(axes, record)
    return _png(bars)


def _draw_responses(axes: Any, record: dict[str, Any]) -> None:
    """Draw, for each direction, the flux along the gradient against the gradient's size."""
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


def _draw_errors(axes: Any, rows: list[dict[str, Any]], error: str) -> None:
    """Draw the error against H, for each method, layer count and linearization point."""
    curves: dict[str, list[dict[str, Any]]] = {}
    several_points = len({row["linearize_at"] for row in rows if row["linearize_at"]}) > 1
    for row in rows:
        label = row["method"]
        if label not in _BASELINES:
            label = "LOD" if row["default_layers"] else f"LOD, m = {row['layers']}"
            label += f", u* = {row['linearize_at']}" if several_points else ""
        curves.setdefault(label, []).append(row)
    for k, (label, curve) in enumerate(curves.items()):
        label, style = _BASELINES.get(label, (label, {"marker": "osd^v<>"[k % 7], "markersize": 5}))
        # A logarithmic axis has no place for an error of exactly zero.
        errors = [max(row[error], 1e-16) for row in curve]
        axes.loglog([row["H"] for row in curve], errors, label=label, **style)
    sizes = sorted({row["H"] for row in rows})
    axes.set_xticks(
        sizes, [f"1/{1 / h:g}" if h < 1 and (1 / h) % 1 < 1e-9 else f"{h:.3g}" for h in sizes]
    )
    axes.set_xticks([], minor=True)
    axes.set(xlabel="H", ylabel=_LABELS[error])
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small")


def _panels(count: int, width: float, height: float = 3.6, rows: int = 1) -> list[Any]:
    from matplotlib.figure import Figure

    columns = math.ceil(count / rows)
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    return [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def _grid(count: int) -> list[Any]:
    return _panels(count, 3.6, 2.8, rows=math.ceil(count / 4))


def _png(axes: Any) -> bytes:
    axes.figure.savefig(content := io.BytesIO(), format="png", dpi=110)
    return content.getvalue()
