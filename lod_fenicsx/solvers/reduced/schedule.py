"""When a reduced solution must be checked on the fine mesh.

That is when it leaves the range of the checked ones, and at intervals that grow while checks pass.
A solution is compared by its *marks*: its coarse values and gradients, a sketch of its load, and
the constants of its law.
"""

import math
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from lod_fenicsx.runtime.parallel import total

Marks = Sequence[np.ndarray]

_MOST_KNOWN, _LONGEST_INTERVAL = 16, 128
_FASTEST_GROWTH = 4.0
# No evidence lets a nonlinear problem go further than this share beyond the checked range.
_FARTHEST = 0.5
# A part of u in a direction that no check has seen may be up to a fifth wrong. So it may be this
# many times the tolerance.
_UNSEEN = 5.0
# Directions in which the checked solutions differ by less than this share of it count as unseen.
_RESOLUTION = 0.5


class Schedule:
    """All methods are collective.

    Attributes:
        unchecked: The solves since the last check.
    """

    def __init__(self, comm: MPI.Comm, tolerance: float, is_linear: bool) -> None:
        self._comm, self._tolerance = comm, tolerance
        self._farthest = math.inf if is_linear else _FARTHEST
        self._known: list[Marks] = []
        self._rows: list[tuple[np.ndarray, np.ndarray]] = []
        self._interval, self._radius = (
            1,
            self._farthest if is_linear else min(10 * tolerance, _FARTHEST),
        )
        self.unchecked, self._is_new = 0, True

    @property
    def is_overdue(self) -> bool:
        """Whether the next solution needs a check, wherever it lies."""
        return self._is_new or self.unchecked >= self._interval

    def is_far(self, marks: Marks) -> bool:
        """Whether a solution has left the range of the checked ones."""
        if not self._known:
            return True
        beyond, unseen = self._distances(marks)
        return not (beyond <= self._radius and unseen <= _UNSEEN * self._tolerance)

    def record(self, marks: Marks, share: float) -> None:
        """Take note of a check that has found this share of the allowed error."""
        beyond = self._distances(marks)[0] if self._known else 0.0
        if share > 1:
            self._interval = max(self.unchecked // 2, self._interval // 2, 1)
            self._radius = max(min(self._radius, max(beyond, self._radius / 2)), self._tolerance)
            # The space is about to change, and may forget the older solutions.
            del self._known[:-3]
        else:
            growth = min(_FASTEST_GROWTH, 1 / max(share, 1e-300))
            self._interval = max(self._interval, math.ceil(growth * (self.unchecked + 1)))
            self._interval = min(self._interval, _LONGEST_INTERVAL)
            self._radius = min(
                max(self._radius, growth * min(beyond, self._radius)), self._farthest
            )
        self._known = [*self._known[1 - _MOST_KNOWN :], marks]
        # Differences from the latest solution keep the digits that an offset would take.
        differences = [np.array(known) - known[-1] for known in zip(*self._known, strict=True)]
        self._rows = [(rows, rows @ rows.T) for rows in differences]
        self.unchecked, self._is_new = 0, False

    def distrust(self) -> None:
        """Have the next solution checked."""
        self.unchecked, self._is_new = 0, True

    def _distances(self, marks: Marks) -> tuple[float, float]:
        """Relative distances to the path through the checked solutions, and to their span."""
        count, products_of, sizes_of = len(self._known), [], []
        for mark, latest, (rows, known) in zip(marks, self._known[-1], self._rows, strict=True):
            move = mark - latest
            products = rows @ move
            products_of.append(known - products - products[:, None] + move @ move)
            sizes_of.append([mark @ mark, latest @ latest])
        grams, sizes = (
            total(self._comm, np.array(products_of)),
            total(self._comm, np.array(sizes_of)),
        )
        # The tolerance is relative to the present gradient. All else may pass through zero.
        spans = grams.diagonal(axis1=1, axis2=2).max(axis=1)
        scales = np.append(
            max(sizes[0, 0], 1e-12 * spans[0]), np.maximum(sizes.max(axis=1), spans)[1:]
        )
        gram = (grams / scales.clip(min=1e-300)[:, None, None]).sum(axis=0)
        if not np.isfinite(gram).all():
            return math.inf, math.inf
        ends, between = gram.diagonal(), gram.diagonal(1)
        lengths = np.maximum(ends[:-1] + ends[1:] - 2 * between, 1e-300)
        along = np.clip((ends[:-1] - between) / lengths, 0, 1)
        nearest = min(
            ends.min(),
            (ends[:-1] - along * (2 * (ends[:-1] - between) - along * lengths)).min(initial=np.inf),
        )
        penalty = max((_RESOLUTION * self._tolerance) ** 2, 1e-14 * ends.max())
        unseen = 1 / np.linalg.solve(gram + penalty * np.eye(count), np.ones(count)).sum()
        return math.sqrt(max(nearest, 0.0)), math.sqrt(max(unseen, 0.0))
