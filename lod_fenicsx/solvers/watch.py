"""Decides when a solution in a basis gets an estimate, and when that estimate needs a warning."""

import math

from lod_fenicsx.basis.basis import Basis
from lod_fenicsx.forms.cell_form import FrozenData
from lod_fenicsx.solvers.accuracy import Estimate
from lod_fenicsx.solvers.setup import Setup

_LARGE = 0.1
# A smaller error gets a warning only above this, and if a changed coefficient has doubled it.
_NOTABLE = 0.04


class ErrorWatch:
    """Remembers what the last estimate was made for. All methods are collective."""

    def __init__(self, setup: Setup) -> None:
        self._equation, self._method = setup.equation, setup.method
        self._basis: Basis | None = None
        self._coefficients: FrozenData | None = None
        self._error_when_fresh = 0.0

    def is_due(self, basis: Basis, is_output: bool | None) -> bool:
        """Whether the solution in this basis, for the present data, is to be estimated.

        Args:
            is_output: Whether a time step ends at an output. It is None for a steady solve.
        """
        if is_output is not None:
            return is_output and bool(self._method.estimate)
        if self._method.estimate != "auto":
            return bool(self._method.estimate)
        known = self._coefficients
        return basis is not self._basis or known is None or not known.is_current()

    def judge(self, basis: Basis, estimate: Estimate) -> str | None:
        """Take note of an estimate. Returns the warning that it needs, if any."""
        error, linearization = max(estimate.error, estimate.flux_error), basis.linearization
        is_stale = not linearization.is_current(linearization.point)
        if basis is not self._basis or not is_stale:
            self._basis, self._error_when_fresh = basis, 0.0 if is_stale else error
        if self._method.estimate == "auto":
            self._coefficients = FrozenData(self._equation.jacobian, self._equation.u)
        is_spoilt = is_stale and error > max(_NOTABLE, 2 * self._error_when_fresh)
        # An estimate that has failed has given its own warning.
        if not (is_spoilt or error > _LARGE) or math.isinf(error):
            return None
        figures = f"{estimate.error:.1%} in H1"
        if estimate.flux_error >= 0.001:
            figures += f" and {estimate.flux_error:.1%} in the outflows"
        cure = "Set tolerance, such as tolerance = 0.01, to correct the solution."
        if is_spoilt and self._error_when_fresh <= _LARGE and not self._method.low_memory:
            cure = "Set update_tolerance, such as update_tolerance = 0.1, to update the basis."
        start = (
            "The coefficient has changed since the basis was built, and the" if is_stale else "The"
        )
        return f"{start} estimated error is {figures}. {cure}"
