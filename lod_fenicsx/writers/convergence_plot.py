"""Log-log plots of a study's errors."""

import io
from typing import Any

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


def draw_errors(axes: Any, rows: list[dict[str, Any]], error: str) -> None:
    """One line for each method, layer count and linearization point, against H."""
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


def convergence_picture(rows: list[dict[str, Any]]) -> bytes:
    """A PNG with both of the paper's errors."""
    from matplotlib.figure import Figure

    figure, content = Figure(figsize=(10, 4.2), layout="constrained"), io.BytesIO()
    for axes, error in zip(figure.subplots(1, 2), _LABELS, strict=True):
        draw_errors(axes, rows, error)
    figure.savefig(content, format="png", dpi=110)
    return content.getvalue()
