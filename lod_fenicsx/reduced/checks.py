"""When a reduced solution must be checked on the fine mesh, in a series and in time alike.

A check is due when a solution leaves the range of the checked ones, at intervals that grow while
checks pass, and when an inspection finds too large an error. Solutions are compared by their
*features*: their coarse values and gradients, a sketch of the load, and the constants of the law.
In the paper's basis they are compared only by some magnitudes, since it suits any shape.
"""

import math
from collections.abc import Callable, Sequence

from mpi4py import MPI

import numpy as np

from lod_fenicsx.runtime.parallel import largest, total

Features = Sequence[np.ndarray]

#: A reduced solution must meet the tolerance with this factor to spare, for later solutions.
MARGIN = 2.0
# The number of checked solutions that are kept. The cost of a comparison grows with its square.
_MOST_CHECKED = 16
# At this interval checks take next to none of the time, so a longer one would only add risk.
_LONGEST_INTERVAL = 128
# A passed check widens the interval and the range by its spare accuracy, but at most by this.
_FASTEST_WIDENING = 4.0
# A nonlinear problem is always checked when it is this share beyond the checked range.
_WIDEST_RANGE = 0.5
# We assume an error of 20% outside the span of the checked solutions, so that component of a
# solution may reach this many times the tolerance.
_UNSEEN = 5.0


class Checks:
    """Decides when a check is due, from the earlier checks. Its methods are collective.

    Args:
        by_magnitude: Whether each entry of the features has a range of its own.

    Attributes:
        unchecked: The solves since the last check.
    """

    def __init__(
        self, comm: MPI.Comm, tolerance: float, is_linear: bool, by_magnitude: bool = False
    ) -> None:
        self._comm, self._tolerance, self._by_magnitude = comm, tolerance, by_magnitude
        self._widest = math.inf if is_linear else _WIDEST_RANGE
        self._radius = math.inf if is_linear else min(10 * tolerance, _WIDEST_RANGE)
        self._known: list[Features] = []
        self._latest: Features = ()
        self._rows: list[tuple[np.ndarray, np.ndarray]] = []
        self._interval, self.unchecked = 1, 0
        self._is_new = True

    def are_due(
        self, features: Features, inspect: Callable[[], float], forced: bool = False
    ) -> bool:
        """Whether a solution needs a check.

        Args:
            inspect: Estimates the solution's error. It is called only if no check is due anyway.
        """
        self._latest = features
        beyond, unseen = self._distances(features) if self._known else (math.nan, math.nan)
        is_far = not (beyond <= self._radius and unseen <= _UNSEEN * self._tolerance)
        is_due = forced or is_far or self._is_new or self.unchecked >= self._interval
        is_due = is_due or not MARGIN * inspect() <= self._tolerance
        self.unchecked += not is_due
        return is_due

    def record(self, error: float) -> bool:
        """Take note of the check of the latest solution. Return whether it passed."""
        features, share = self._latest, MARGIN * error / self._tolerance
        beyond = self._distances(features)[0] if self._known else 0.0
        if share <= 1:
            growth = min(_FASTEST_WIDENING, 1 / max(share, 1e-300))
            self._interval = max(self._interval, math.ceil(growth * (self.unchecked + 1)))
            self._interval = min(self._interval, _LONGEST_INTERVAL)
            self._radius = min(max(self._radius, growth * min(beyond, self._radius)), self._widest)
        else:
            self._interval = max(self.unchecked // 2, self._interval // 2, 1)
            self._radius = max(min(self._radius, max(beyond, self._radius / 2)), self._tolerance)
            # The space is about to change, and may forget the older solutions.
            del self._known[:-3]
        self._known = [*self._known[1 - _MOST_CHECKED :], features]
        # We store differences from the latest solution, so that a large offset costs no digits.
        differences = [np.array(known) - known[-1] for known in zip(*self._known, strict=True)]
        self._rows = [(rows, rows @ rows.T) for rows in differences]
        self.unchecked, self._is_new = 0, False
        return share <= 1

    def distrust(self) -> None:
        """Have the next solution checked."""
        self.unchecked, self._is_new = 0, True

    def _distances(self, features: Features) -> tuple[float, float]:
        """Return relative distances to the path through the checked solutions and to their span."""
        if self._by_magnitude:
            now, known = np.concatenate(features), np.array([*map(np.concatenate, self._known)])
            nearest = now.clip(known.min(axis=0), known.max(axis=0))
            scales = np.maximum(np.abs(now), np.abs(nearest)).clip(min=1e-300)
            return largest(self._comm, np.abs(now - nearest) / scales), 0.0
        count = len(self._known)
        products_of, sizes_of = [], []
        for feature, latest, (rows, known) in zip(
            features, self._known[-1], self._rows, strict=True
        ):
            move = feature - latest
            products = rows @ move
            products_of.append(known - products - products[:, None] + move @ move)
            sizes_of.append([feature @ feature, latest @ latest])
        grams, sizes = (total(self._comm, np.array(some)) for some in (products_of, sizes_of))
        # The tolerance is relative to the present gradient. All else may pass through zero.
        spans = grams.diagonal(axis1=1, axis2=2).max(axis=1)
        scales = np.maximum(sizes.max(axis=1), spans)
        scales[0] = max(sizes[0, 0], 1e-12 * spans[0])
        gram = (grams / scales.clip(min=1e-300)[:, None, None]).sum(axis=0)
        if not np.isfinite(gram).all():
            return math.inf, math.inf
        ends, between = gram.diagonal(), gram.diagonal(1)
        lengths = np.maximum(ends[:-1] + ends[1:] - 2 * between, 1e-300)
        along = np.clip((ends[:-1] - between) / lengths, 0, 1)
        on_the_way = ends[:-1] - along * (2 * (ends[:-1] - between) - along * lengths)
        nearest = on_the_way.min(initial=ends.min())
        # A direction in which the checked solutions differ by less than a check allows is unseen.
        penalty = max((self._tolerance / MARGIN) ** 2, 1e-14 * ends.max())
        unseen = 1 / np.linalg.solve(gram + penalty * np.eye(count), np.ones(count)).sum()
        return math.sqrt(max(nearest, 0.0)), math.sqrt(max(unseen, 0.0))
