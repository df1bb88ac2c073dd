"""How well the observations determine the unknowns, from the problem linearized at the fit."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.special import chdtrc, ndtri, stdtrit

from lod_fenicsx.calibration.search import Point, Search

# Residuals contradict their sigmas if chance makes them as large less often than this.
_UNLIKELY = 1e-3
# Two parameters whose correlation is above this can hardly be told apart.
_ENTANGLED = 0.995
# A parameter with this share of an undetermined direction is not determined either.
_INVOLVED = 0.01
# A parameter whose standard error is this many of its units, or factors of e, is not determined.
_BOUNDLESS = 100.0


class Uncertainty:
    """The standard errors at a point of a search.

    Attributes:
        scale: The factor of the sigmas that the residuals need. Without any, it is their size.
        errors: The standard error of each unknown. It is NaN where that has no meaning.
        groups: The sets of parameters that the data cannot tell apart, or cannot see at all.
    """

    def __init__(self, search: Search, point: Point) -> None:
        self._search, self._point = search, point
        self._names = [parameter.name for parameter in search.response.parameters]
        count, freedom = len(self._names), point.freedom
        squares, self.scale, self._reach = point.residuals @ point.residuals, 1.0, ndtri(0.975)
        if not search.has_sigmas or chdtrc(max(freedom, 1), squares) < _UNLIKELY:
            self.scale = float(np.sqrt(squares / freedom)) if freedom else np.nan
            self._reach = stdtrit(max(freedom, 1), 0.975)
        roots, hidden = search.factor @ point.directions[0], point.directions[1][:count]
        self.errors = self.scale * (spreads := np.linalg.norm(roots, axis=1))
        units = roots[:count] / spreads[:count, None].clip(min=1e-300)
        self._correlations = (units @ units.T).clip(-1, 1)
        is_free = point.sides[:count] == 0
        shared = (np.abs(hidden @ hidden.T) > _INVOLVED**2) & np.outer(is_free, is_free)
        is_lost = shared.diagonal() | (self.errors[:count] > _BOUNDLESS)
        self.errors[:count][is_lost | ~is_free] = np.nan
        shared |= (np.abs(self._correlations) > _ENTANGLED) & ~np.eye(count, dtype=bool)
        labels = connected_components(sparse.csr_array(shared))[1]
        named = np.unique(labels[shared.any(axis=1) | is_lost])
        self.groups = [[self._names[k] for k in np.flatnonzero(labels == one)] for one in named]

    def record(self) -> dict[str, Any]:
        """Return the entries of fit.json for the parameters."""
        entries, point = {}, self._point
        for k, parameter in enumerate(self._search.response.parameters):
            unknown, error = point.unknowns[k], float(self.errors[k])
            ends = (unknown + side * self._reach * error for side in (-1, 1))
            entries[parameter.name] = {
                "value": parameter.value(unknown),
                "standard_error": parameter.slope(unknown) * error,
                "interval": None if np.isnan(error) else [*map(parameter.value, ends)],
                "scale": "logarithmic" if parameter.is_logarithmic else "linear",
                "limit": (None, "high", "low")[point.sides[k]],
            }
        is_known = np.isfinite(self.errors[: len(entries)])
        correlations = np.where(np.outer(is_known, is_known), self._correlations, np.nan).tolist()
        rows = (dict(zip(self._names, row, strict=True)) for row in correlations)
        by_name = dict(zip(self._names, rows, strict=True))
        return {"parameters": entries, "correlations": by_name, "undetermined": self.groups}

    def warnings(self) -> list[str]:
        """Return what a user must know before trusting the parameters."""
        found = [
            f"The observations cannot tell {' and '.join(group)} apart. Fix one, or observe more."
            if len(group) > 1
            else f"The observations do not determine {group[0]} near its present value."
            for group in self.groups
        ]
        for name, entry in self.record()["parameters"].items():
            if entry["limit"]:
                found.append(
                    f"{name} has ended at its limit {entry['limit']} = {entry['value']:.4g}. The "
                    "other standard errors hold for that value."
                )
        if self._search.has_sigmas and self.scale > 1:
            found.append(
                f"The residuals are {self.scale:.2g} times as large as sigma allows, and the "
                "standard errors are raised by that factor. The model may lack something, or the "
                "fit may have found only a local minimum."
            )
        return found
