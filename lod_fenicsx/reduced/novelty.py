"""How much the solutions of a series have in common, which decides on the space that suits them."""

import numpy as np

from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.runtime.parallel import total

# A solution is *unrelated* if this share of its gradient is no multiple of the last solution's.
_UNRELATED = 0.3
# It is *new* if this share lies outside the span of so many solutions before it.
_NEW, _REMEMBERED = 0.05, 16
# After this many new solutions in a row, the next will hardly gain from what they could teach.
_HOPELESS = 3


class Novelty:
    """Compares the solutions of fine solves at the gauge nodes. Its methods are collective.

    Attributes:
        unrelated: By how many the unrelated solutions lead the others.
    """

    def __init__(self, fine: FineSpace) -> None:
        self._fine, self._shapes = fine, list[np.ndarray]()
        self.unrelated = self._new = 0

    @property
    def is_hopeless(self) -> bool:
        """Whether a space that is learned from these solutions would be of no use."""
        return self._new > _HOPELESS

    def record(self, u: np.ndarray, had_good_start: bool) -> None:
        """Take note of the solution of a fine solve."""
        fine = self._fine
        self._shapes.append(fine.norms.without_offset(u[:, fine.element.gauge_nodes]).ravel())
        rows, self._shapes = np.array(self._shapes), self._shapes[-_REMEMBERED:]
        gram = total(fine.comm, rows @ rows.T)

        def lies_outside(span: slice, share: float) -> bool:
            inside = gram[-1, span] @ np.linalg.lstsq(gram[span, span], gram[-1, span], 1e-12)[0]
            return fine.comm.bcast(bool(inside < (1 - share**2) * gram[-1, -1]))

        step = 1 if lies_outside(slice(-2, -1), _UNRELATED) else -1
        self.unrelated = max(self.unrelated + step, 0)
        self._new = self._new + 1 if lies_outside(slice(-1), _NEW) and not had_good_start else 0

    def discount(self, share: float) -> None:
        """Let only this share of the unrelated solutions so far count."""
        self.unrelated = int(share * self.unrelated)
