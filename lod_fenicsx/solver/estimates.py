"""Decides when the estimated error of a solution in the basis needs a warning."""

import math

from lod_fenicsx.errors import LodWarning
from lod_fenicsx.lod.basis import Basis
from lod_fenicsx.method import Method
from lod_fenicsx.nonlinear.estimate import Estimate
from lod_fenicsx.nonlinear.goal import LARGE_ERROR

# An error that is not large gets a warning above this, if a changed coefficient has doubled it.
_NOTABLE_ERROR = 0.04


class LargeErrorWarning(LodWarning):
    """The estimated error of a solution in the basis is large."""


class ErrorWarnings:
    """Remembers the error that a basis had while its coefficient was current. It is collective."""

    def __init__(self, method: Method) -> None:
        self._method = method
        self._basis: Basis | None = None
        self._error_when_fresh = 0.0

    def judge(self, basis: Basis, estimate: Estimate, advice: str) -> LodWarning | None:
        """Take note of an estimate. Returns its warning, if any, which ends with `advice`."""
        error, linearization = max(estimate.error, estimate.flux_error), basis.linearization
        is_stale = not linearization.is_current(linearization.point)
        if basis is not self._basis or not is_stale:
            self._basis, self._error_when_fresh = basis, 0.0 if is_stale else error
        is_spoilt = is_stale and error > max(_NOTABLE_ERROR, 2 * self._error_when_fresh)
        # An estimate that has failed has given its own warning.
        if not (is_spoilt or error > LARGE_ERROR) or math.isinf(error):
            return None
        figures = f"{estimate.error:.1%} in H1"
        if estimate.flux_error >= 0.001:
            figures += f" and {estimate.flux_error:.1%} in the outflows"
        cure = "Set tolerance, such as tolerance = 0.01, to correct the solution."
        if is_spoilt and self._error_when_fresh <= LARGE_ERROR and not self._method.low_memory:
            cure = "Set update_tolerance, such as update_tolerance = 0.1, to update the basis."
        start = (
            "The coefficient has changed since the basis was built, and the" if is_stale else "The"
        )
        return LargeErrorWarning(f"{start} estimated error is {figures}. {cure}{advice}")
