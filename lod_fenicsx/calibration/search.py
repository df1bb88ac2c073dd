"""Minimizes the squared residuals over sigma, plus those of the fields' priors, with SciPy."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import least_squares

from lod_fenicsx.calibration.response import Response
from lod_fenicsx.errors import InputError, LodError
from lod_fenicsx.readers.observations import Observations
from lod_fenicsx.runtime.progress import log, silenced

# The search gives up after this many runs of the case.
_MOST_RUNS = 200
# A fit has converged if one more step would move the unknowns by less than this share of their
# standard errors, as a root mean square. Without fields, the search goes on to the square of that.
_SETTLED = 0.1
# Directions whose singular value is below this share of the largest are not determined at all.
_UNDETERMINED = 1e-4
# An unknown that is this close to a limit lies on it.
_AT_A_LIMIT = 1e-4


@dataclass(frozen=True)
class Point:
    """An accepted point of the search. The unknowns of the fields are standard normal numbers.

    Attributes:
        unknowns: The parameters' unknowns, and then the fields' rasters.
        residuals, jacobian: The observations' rows over sigma, and then the priors' rows.
        sides: For each unknown, 1 or -1 if the fit presses it against its upper or lower limit.
    """

    unknowns: np.ndarray
    computed: np.ndarray
    residuals: np.ndarray
    jacobian: np.ndarray
    sides: np.ndarray

    @property
    def misfit(self) -> float:
        """The root mean square of the observations' residuals over sigma."""
        return float(np.sqrt(np.mean(self.residuals[: len(self.computed)] ** 2)))

    @cached_property
    def directions(self) -> tuple[np.ndarray, np.ndarray]:
        """A matrix R for which R Rᵀ is the pseudo-inverse of JᵀJ, and the undetermined directions.

        The latter are unit vectors among the columns of J, once those are scaled to length 1.
        Unknowns at a limit count as fixed.
        """
        jacobian = self.jacobian * (self.sides == 0)
        lengths = np.linalg.norm(jacobian, axis=0)
        lengths[lengths == 0] = 1.0
        squares, vectors = np.linalg.eigh(jacobian.T @ jacobian / np.outer(lengths, lengths))
        is_known = squares > _UNDETERMINED**2
        roots = vectors[:, is_known] / np.sqrt(squares[is_known]) / lengths[:, None]
        return roots, vectors[:, ~is_known]

    @property
    def gain(self) -> float:
        """By how much a Gauss-Newton step would lower the sum of the squares."""
        return float(np.sum((self.residuals @ self.jacobian @ self.directions[0]) ** 2))

    @property
    def freedom(self) -> int:
        """The number of residuals less that of the determined unknowns."""
        return len(self.residuals) - self.directions[0].shape[1]


class _Done(Exception):
    """Ends SciPy's search."""


class Search:
    """One fit. Rank 0 runs the optimizer, and tells all ranks what to solve. It is collective.

    Args:
        keep: Is given each accepted point, on rank 0.

    Attributes:
        best: The last accepted point, on rank 0.
        failures: Why the case could not be solved at some trial points.
    """

    def __init__(
        self, response: Response, observations: Observations, keep: Callable[["Search"], object]
    ) -> None:
        self.response, self.observations, self._keep = response, observations, keep
        self._comm, count = response.model.hierarchy.comm, len(response.parameters)
        self.has_sigmas = observations.sigmas is not None
        self._sigmas = np.ones(1) if observations.sigmas is None else observations.sigmas
        # The observations determine about as many of a field's unknowns as they number.
        self._reach = len(observations.values) ** 0.5
        self.factor = block_diag(np.eye(count), *(one.factor for one in response.fields))
        self._scales = np.where(np.arange(len(self.factor)) < count, 1.0, self._reach)
        self._ends = np.full((2, len(self.factor)), np.inf) * [[-1], [1]]
        self._ends[:, :count] = np.reshape([one.ends for one in response.parameters], (-1, 2)).T
        self.best: Point | None = None
        self.failures: list[str] = []
        self.iterations = 0

    def run(self) -> None:
        """Search until the fit has converged, or no step helps any more."""
        if self._comm.rank > 0:
            while (order := self._comm.bcast(None)) is not None:
                self._obey(*order)
            return
        with suppress(_Done):
            settings = {"ftol": None, "xtol": 1e-9, "gtol": None, "max_nfev": _MOST_RUNS}
            start = np.zeros(len(self.factor))
            least_squares(self._residuals, start, self._jacobian, self._ends, **settings)
        self._comm.bcast(None)

    def has_converged(self, point: Point, share: float = _SETTLED) -> bool:
        """Whether the next step is small beside the standard errors, or hidden by the solver."""
        variance = point.residuals @ point.residuals / max(point.freedom, 1)
        if self.has_sigmas and share == _SETTLED:
            variance = max(variance, 1.0)
        computed = point.computed / self._sigmas
        noise = self.response.noise * share / _SETTLED * np.linalg.norm(computed - computed.mean())
        noise = max(noise, 1e-9 * np.linalg.norm(computed))
        return bool(point.gain <= max(share**2 * len(point.unknowns) * variance, noise**2))

    def _residuals(self, x: np.ndarray) -> np.ndarray:
        computed = self._obey(*self._comm.bcast(("values", self.factor @ (self._scales * x))))
        priors = self._reach * x[len(self.response.parameters) :]
        residuals = np.append((computed - self.observations.values) / self._sigmas, priors)
        self._last = computed, residuals
        return residuals

    def _jacobian(self, x: np.ndarray) -> np.ndarray:
        """SciPy asks for this only at the point that it has just tried and accepted."""
        (computed, residuals), count = self._last, len(self.response.parameters)
        rows = self._obey(*self._comm.bcast(("jacobian", x))) / self._sigmas[:, None]
        jacobian = np.vstack([rows @ self.factor, np.eye(len(x))[count:]])
        pushes, (low, high) = -residuals @ jacobian, self._ends
        sides = 1 * ((high - x < _AT_A_LIMIT) & (pushes > 0))
        sides -= (x - low < _AT_A_LIMIT) & (pushes < 0)
        unknowns = self.factor @ (self._scales * x)
        self.best = point = Point(unknowns, computed, residuals, jacobian, sides)
        log.info(f"Iteration {self.iterations}: misfit {point.misfit:.4g}")
        self._keep(self)
        if self.has_converged(point, _SETTLED if self.response.fields else _SETTLED**2):
            raise _Done
        self.iterations += 1
        return jacobian * self._scales

    def _obey(self, task: str, unknowns: np.ndarray) -> np.ndarray:
        """Do a task on all ranks. A trial point that fails gives NaN, which shortens the step."""
        response, is_first = self.response, not self.response.solves
        with silenced():
            if task == "jacobian":
                return self._checked(response.jacobian())
            try:
                return response.values(unknowns)
            except LodError as error:
                if is_first:
                    raise
                self.failures.append(str(error))
        log.info(f"A trial point has failed, so the step is shortened. {self.failures[-1]}")
        return np.full(len(self.observations.values), np.nan)

    def _checked(self, rows: np.ndarray) -> np.ndarray:
        names = [one.name for one in self.response.parameters]
        names += [one.name for one in self.response.fields for _ in one.factor]
        for k in np.flatnonzero(~np.isfinite(rows).all(axis=0))[:1]:
            raise InputError(
                f"The derivative by {names[k]} is NaN or infinite. Check its formulas for roots "
                "and logarithms, or give it limits that keep it away from such a value."
            )
        return rows
