"""A rough estimate of a reduced solution's error, at a fraction of the cost of a check.

Sampled quadrature cannot see a term that was zero in all the solutions that it was trained on, such
as a source that starts above a threshold of u. Such a term may come and go between two checks. So
each of the solutions in between is *inspected*: its residual is integrated on every fine cell, and
one application of the preconditioner turns that into an error.

A solution in the paper's basis is also corrected by that error. Its load is unlike the last one's,
so a few fine cells show how far the Jacobian is off, and the estimate allows for that.

In time, the error e follows M de/dt + K e = -r. In a poor conductor, or with short steps, it keeps
what many steps have added. So each check or inspection takes one implicit step of that equation
from the one before, however long ago that was.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from lod_fenicsx.errors import ConvergenceError, TensorError
from lod_fenicsx.forms.equation import Equation
from lod_fenicsx.forms.residual import Residual
from lod_fenicsx.forms.sampled import SampledForm
from lod_fenicsx.linear.matrix import FineMatrix
from lod_fenicsx.linear.space import BatchedSpace
from lod_fenicsx.nonlinear.outflows import relative_change
from lod_fenicsx.nonlinear.solver import FineSolver
from lod_fenicsx.precision import NOISE
from lod_fenicsx.runtime.parallel import total

#: The weight of the storage in a time step's Jacobian, and a function that gives M at some u.
Mass = tuple[fem.Constant, Callable[[BatchedSpace, np.ndarray], FineMatrix]]
# The Jacobian is compared on this many children of each coarse cell.
_COMPARED = 4
# A correction leaves less than this share of the error, if its Jacobian is right.
_LEFT = 0.5


@dataclass(frozen=True)
class AccumulatedError:
    """The estimated error at some time, as a fine function. None stands for zero."""

    time: float
    error: np.ndarray | None = None


class UncheckedTime(NamedTuple):
    """The time from the last estimate to `time`. Reduced steps have covered this `share` of it."""

    before: AccumulatedError
    time: float
    share: float


class Inspector:
    """Turns residuals into errors with a fine solver's Jacobian. Its methods are collective."""

    def __init__(self, solver: FineSolver, mass: Mass | None = None) -> None:
        self._solver = solver
        self._tangent, self._space = solver.tangent, solver.space
        self._mass_term = mass
        # M is kept for as long as the Jacobian of this number.
        self._mass: tuple[int, FineMatrix] | None = None
        # So are the samples of that Jacobian.
        self._samples: tuple[int, SampledForm, np.ndarray] | None = None

    def inspect(
        self,
        residual: Residual,
        u: np.ndarray,
        outflows: np.ndarray,
        flow: float | None = None,
        interval: UncheckedTime | None = None,
    ) -> tuple[float, AccumulatedError | None]:
        """Return the relative error of u or its outflows, and in time u's error as a function.

        The relative error is infinite if it cannot be found.

        Args:
            flow: What the errors of outflows are relative to, if not the largest.
        """
        space, tests = self._space, self._solver.outflows
        r = space.batched(residual(u))
        source = -(interval.share if interval else 1.0) * r
        try:
            size = self._tangent.follow(u)
            error, rest = self._error(u, source, [], interval)
        except (ConvergenceError, TensorError):
            return math.inf, None
        # An event in a good conductor may change the outflows far more than u.
        flux_error = relative_change(outflows, tests(r + source + rest), tests.rounding(r), flow)
        norm = space.norm(error)
        norm = 0.0 if norm <= space.fine.norms.rounding_seminorm(u) else norm / max(size, norm)
        left = AccumulatedError(interval.time, space.unbatched(error)) if interval else None
        return max(norm, flux_error), left

    def correct(
        self, residual: Residual, u: np.ndarray, outflows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Return u and its outflows less their errors, and the relative error that may be left."""
        space, tests = self._space, self._solver.outflows
        r = space.batched(residual(u))
        try:
            size = self._tangent.follow(u, at_any_distance=True)
            direction = self._tangent.precondition(r)
        except (ConvergenceError, TensorError):
            return u, outflows, math.inf
        product = self._tangent.jacobian.multiply(direction)
        step = space.dot(direction, r) / (space.dot(direction, product) or math.inf)
        norm, share = abs(step) * space.norm(direction), _LEFT
        if not math.isfinite(norm):
            return u, outflows, math.inf
        if norm <= space.fine.norms.rounding_seminorm(u):
            norm = 0.0
        elif not (residual.equation.is_linear and self._tangent.is_current):
            squares = space.squared_seminorms(direction)
            left = squares @ self._mismatch(residual.equation, u).clip(min=_LEFT**2)
            left, whole = total(space.comm, np.array([left, squares.sum()]))
            share = math.sqrt(left / whole) if whole else 1.0
        better = tests(r) - step * tests(product)
        flux_error = relative_change(outflows, better, tests.rounding(r))
        left = max(share * norm / (max(size, norm) or 1.0), flux_error)
        return space.plus(u, -step, direction), better, left

    def accumulate(
        self,
        u: np.ndarray,
        vectors: np.ndarray,
        shapes: Sequence[np.ndarray],
        interval: UncheckedTime,
    ) -> tuple[float, float, AccumulatedError]:
        """Add the error of a time step that a check has corrected to u.

        Return the relative error of all steps and of the last step, and the first as a function.

        Args:
            vectors: The residual of the reduced solution.
            shapes: The check's correction, and other functions that the error may resemble.
        """
        space, size = self._space, self._solver.seminorm(u)
        functions = [space.batched(shape) for shape in shapes]
        error, _ = self._error(u, space.batched(-interval.share * vectors), functions, interval)
        own = space.norm(functions[0])
        worst = max(space.norm(error), own)
        scale = math.inf if worst <= space.fine.norms.rounding_seminorm(u) else max(size, worst)
        # The check has removed the last step's error, but the next reduced step goes on from the
        # uncorrected solution. So that error stays in the sum.
        return worst / scale, own / scale, AccumulatedError(interval.time, space.unbatched(error))

    def _mismatch(self, equation: Equation, u: np.ndarray) -> np.ndarray:
        """Return the mean square of the kept Jacobian's relative error at u, on each local cell.

        The trace shows a change in all directions, and the energy of u one along its gradient.
        """
        tangent, fine, form = self._tangent, equation.space, equation.jacobian
        children = np.random.default_rng(0).permutation(fine.pattern.child_count)[:_COMPARED]
        dofs = fine.element.dofmap[children]
        if self._samples is None or self._samples[0] != tangent.jacobians:
            assert tangent.point is not None
            cells = np.arange(len(u))
            sampled = SampledForm(form, equation.u, "cell", cells, np.tile(children, (len(u), 1)))
            constants = {c: tangent.value_of(c) for c in form.constants}
            then = sampled.elements(tangent.point.take(dofs, axis=1), constants)
            self._samples = tangent.jacobians, sampled, then
        now = self._samples[1].elements(values := u.take(dofs, axis=1))
        values = fine.norms.without_offset(values.reshape(-1, dofs.shape[1])).reshape(values.shape)
        change, size = (
            np.abs([np.einsum("csaa->cs", m), np.einsum("csa,csab,csb->cs", values, m, values)])
            for m in (self._samples[2] - now, now)
        )
        shares = change / np.maximum(size, NOISE * change).clip(min=1e-300)
        return (shares.max(axis=0) ** 2).mean(axis=1)

    def _error(
        self,
        u: np.ndarray,
        load: np.ndarray,
        shapes: list[np.ndarray],
        interval: UncheckedTime | None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Roughly solve J e = load, or in time K e + (M / τ)(e - before) = load."""
        tangent, jacobian = self._tangent, self._tangent.jacobian
        if interval is None or self._mass_term is None:
            return self._galerkin(jacobian.multiply, load, shapes)
        if self._mass is None or self._mass[0] != tangent.jacobians:
            self._mass = tangent.jacobians, self._mass_term[1](self._space, u)
        # J is K + rate M, with the rate of the step for which it was evaluated.
        mass, rate = self._mass[1], float(tangent.value_of(self._mass_term[0]))
        long_rate = 1 / (interval.time - interval.before.time)

        def multiply(f: np.ndarray) -> np.ndarray:
            if math.isclose(long_rate, rate, rel_tol=1e-9):
                return jacobian.multiply(f)
            return jacobian.multiply(f) + (long_rate - rate) * mass.multiply(f)

        if interval.before.error is not None:
            before = self._space.batched(interval.before.error)
            load, shapes = load + long_rate * mass.multiply(before), [*shapes, before]
        return self._galerkin(multiply, load, shapes)

    def _galerkin(
        self,
        multiply: Callable[[np.ndarray], np.ndarray],
        load: np.ndarray,
        shapes: Sequence[np.ndarray],
    ) -> tuple[np.ndarray, np.ndarray]:
        """Solve A e = load in the span of the shapes and of the preconditioned residual that they
        leave. Return e and A e - load. All arrays are batched."""
        basis, products = list(shapes), [multiply(f) for f in shapes]

        def factors() -> np.ndarray:
            rows = [[np.vdot(f, product) for product in (*products, load)] for f in basis]
            matrix, right = np.hsplit(total(self._space.comm, np.array(rows)), [len(basis)])
            if not np.isfinite(matrix.sum() + right.sum()):
                raise ConvergenceError("the residual is NaN or infinite")
            scales = 1 / np.sqrt(np.abs(matrix.diagonal())).clip(min=1e-150)
            scaled = matrix * np.outer(scales, scales), right[:, 0] * scales
            return scales * np.linalg.lstsq(*scaled, 1e-10)[0]

        rest = load - sum(map(np.multiply, factors(), products)) if basis else load
        basis.append(self._tangent.precondition(rest))
        products.append(multiply(basis[-1]))
        found = factors()
        error = sum(map(np.multiply, found, basis), self._space.zeros())
        return error, sum(map(np.multiply, found, products), -load)
