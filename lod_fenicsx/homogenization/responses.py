"""The mean flux of the nonlinear law under given mean gradients.

The mean flux in the direction E is F(u; ψ) / volume for any ψ that is E x plus a function of the
space of w. With the linear solution as ψ, most of the error of u cancels. So the mean fluxes take
the place of the outflows, and Newton's method stops as soon as they are right.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import ufl
from dolfinx import fem

from lod_fenicsx.convergence.load_steps import DeadEnd, in_load_steps
from lod_fenicsx.errors import ConvergenceError, InputError, NotFiniteResidual, warn
from lod_fenicsx.forms.equation import Equation, Forms
from lod_fenicsx.forms.extrapolation import Extrapolation
from lod_fenicsx.forms.residual import Residual
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.forms.symbolic import map_integrands, release_traversers
from lod_fenicsx.homogenization.linear import LinearSample
from lod_fenicsx.homogenization.sample import EffectiveTensor
from lod_fenicsx.linear.choice import Work
from lod_fenicsx.linear.matrix import ElementMatrices, FineMatrix
from lod_fenicsx.linear.rounding import Conditioning
from lod_fenicsx.linear.space import BatchedSpace
from lod_fenicsx.lod.linearization import Linearization
from lod_fenicsx.nonlinear.goal import TINY, Goal
from lod_fenicsx.nonlinear.outflows import Outflows
from lod_fenicsx.nonlinear.solver import FineSolver
from lod_fenicsx.precision import EPSILON, NOISE
from lod_fenicsx.runtime import progress
from lod_fenicsx.runtime.parallel import largest, total

# The guess for a point of a straight path is extrapolated from at most this many earlier points.
_MOST_KNOWN = 4


def mean_fluxes(
    sample: LinearSample, linear: EffectiveTensor, gradients: Sequence[np.ndarray], tolerance: float
) -> list[np.ndarray]:
    """Return the mean flux under each of one or more gradients, in their shape. Collective."""
    fluxes = [0 * gradient for gradient in gradients]
    is_insulated, done = sample.boundary == "insulated", 0
    axes = [int(np.abs(gradient).argmax()) * is_insulated for gradient in gradients]
    for axis in dict.fromkeys(axes):
        if (space := sample.box.bearing_space(sample.boundary, axis, sample.is_loose)[0]) is None:
            continue
        path = _Path(sample, linear, space, axis if is_insulated else None, tolerance)
        for k in np.flatnonzero(np.array(axes) == axis).tolist():
            try:
                fluxes[k] = path.mean_flux(gradients[k])
            except (ConvergenceError, InputError) as error:
                raise type(error)(f"At gradient {k} of the responses: {error}") from None
            done += 1
            progress.advance("Responses", done, len(gradients))
    if is_insulated or space is None:
        return fluxes
    # Rounding a gradient drives a flux along the best direction, which can hide a weak flux.
    pairs = zip(fluxes, gradients, strict=True)
    least = min((np.abs(q).max() / np.abs(g).max() for q, g in pairs if g.any()), default=math.inf)
    if (limit := EPSILON * linear.tensor.max() / max(least, sample.mixture.weakest)) > tolerance:
        contrast = Conditioning.of(sample.matrix_on(space)).contrast
        warn(
            f"Rounding may limit the responses to a relative accuracy of {limit:.0e}. Lowering the "
            f"coefficient's contrast of {contrast:.0e} would help."
        )
    return fluxes


class _MeanFluxes(Outflows):
    """Tests a residual with the functions ψ, which are given in batched form."""

    def __init__(self, space: BatchedSpace, tests: list[np.ndarray], volume: float) -> None:
        super().__init__(space)
        self._tests, self._volume = tests, volume
        self._height = max(largest(space.comm, np.abs(test)) for test in tests)

    def weigh(self, jacobian: FineMatrix, u: np.ndarray, has_lower_order: bool) -> None:
        """Do nothing, since the functions ψ are fixed."""

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        sums = [np.vdot(test, residual) for test in self._tests]
        return total(self._comm, np.array(sums)) / self._volume

    def rounding(self, residual: np.ndarray) -> float:
        return 100 * super().rounding(residual) * self._height / self._volume


class _Path:
    """The nonlinear solutions in one space of w, each of which starts from the earlier ones.

    Args:
        axis: If it is given, the mean flux is wanted only along this axis.
    """

    def __init__(
        self,
        sample: LinearSample,
        linear: EffectiveTensor,
        space: FineSpace,
        axis: int | None,
        tolerance: float,
    ) -> None:
        self._box, self._loads = sample.box, sample.loads
        self._linear = linear
        self._space, self._batched = space, BatchedSpace(space)
        self._axis, self._tolerance = axis, tolerance
        G, form = _under_a_mean_gradient(sample.equation, w := fem.Function(space.V))
        equation = Equation(Forms(form, w, sign=1), space, sample.equation.compiler)
        self._tables = Extrapolation(equation, form)
        release_traversers()
        shape = self._loads.units.shape[1:]
        units = np.eye(math.prod(shape)).reshape(-1, *shape)
        tests = [self._linear_solution(unit) for unit in (units if axis is None else units[[axis]])]
        fluxes = _MeanFluxes(self._batched, tests, self._box.size.prod())
        at_rest = partial(_stiffness_at_rest, equation)
        work = Work(sample.task.method.linear_solver)
        self._solver = FineSolver(
            equation, sample.task.options, work, at_rest, outflows=fluxes, mean_gradient=G
        )
        # The kind of law shows only while G is zero.
        self._may_buckle = self._solver.has_finite_strains
        self._gradient, self._residual = G, Residual(equation)
        self._known = [(np.zeros(shape), space.zeros())]

    def mean_flux(self, gradient: np.ndarray) -> np.ndarray:
        """Solve for one more gradient, in load steps from the last gradient if need be."""
        last = self._known[-1][0]
        try:
            fluxes = self._solve(gradient)
        except (ConvergenceError, NotFiniteResidual) as failure:
            if self._residual.equation.is_linear:
                raise
            try:
                fluxes = in_load_steps(
                    lambda share, _: self._solve(gradient + (1 - share) * (last - gradient)), last
                )
            except DeadEnd:
                raise failure from None
        self._tables.check(self._known[-1][1])
        if self._may_buckle and (warning := self._solver.instability(self._known[-1][1], True)):
            warn(warning)
        if self._axis is None:
            return fluxes.reshape(gradient.shape)
        return fluxes * np.eye(gradient.size)[[self._axis]]

    def _solve(self, gradient: np.ndarray) -> np.ndarray:
        self._gradient.value = gradient.reshape(self._gradient.ufl_shape)
        # Where G x is the solution, w is only rounding error, which grows with the contrast.
        height = float((np.abs(gradient) @ self._box.size).max())
        negligible = max(min(self._tolerance, TINY), NOISE) * height
        # The last correction is added to the result, which leaves an error of second order.
        near = min(math.sqrt(self._tolerance) / 4, 20 * self._tolerance)
        goal = Goal(near, near=near, flux_share=self._tolerance / near / 2, negligible=negligible)
        w = self._guess(gradient)
        for _ in range(2):
            outcome = self._solver.reach(self._residual, w, goal)
            if (best := outcome.best) is None or outcome.failure:
                raise ConvergenceError(f"Newton's method did not converge. {outcome.failure}")
            w, fluxes = self._solver.corrected(best), best.better_outflows
            # With a Jacobian from far away the error is of first order. A new start renews it.
            if best.error * self._solver.jacobian_error <= self._tolerance / 10:
                break
        self._known = [*self._known[1 - _MOST_KNOWN :], (gradient, w)]
        return fluxes

    def _guess(self, gradient: np.ndarray) -> np.ndarray:
        """Extrapolate w from the last solutions whose gradients are in line with this gradient."""
        (last, w), places = self._known[-1], [0.0]
        step = gradient - last
        if not step.any():
            return w
        for earlier, _ in self._known[-2::-1]:
            place = np.vdot(earlier - last, step) / np.vdot(step, step)
            miss = np.abs(earlier - last - place * step).max()
            # Points that lie close together would magnify their errors.
            if not miss <= 1e-6 * np.abs(step).max() or place > places[-1] - 0.3:
                break
            places.append(place)
        if len(places) == 1:
            return w + self._linear_fluctuation(step)
        weights = np.linalg.solve(np.vander(places).T, np.ones(len(places)))
        solutions = [w for _, w in self._known[::-1]]
        return sum(map(np.multiply, weights, solutions), self._space.zeros())

    def _linear_solution(self, gradient: np.ndarray) -> np.ndarray:
        """Return G x + w of the law linearized at zero, in batched form."""
        factors = np.tensordot(self._loads.duals, gradient, 2)
        rotation = gradient - np.tensordot(factors, self._loads.units, 1)
        start = self._batched.batched(self._box.linear(rotation))
        pairs = zip(factors, self._linear.results, strict=True)
        return sum((f * one.values for f, one in pairs if f and one.values is not None), start)

    def _linear_fluctuation(self, gradient: np.ndarray) -> np.ndarray:
        """Return the w of the linear solution. A load that meets no resistance adds nothing."""
        space = self._space
        factors = np.tensordot(self._loads.duals, gradient, 2) * self._linear.gives_way
        resisted = gradient - np.tensordot(factors, self._loads.units, 1)
        w = self._batched.plus(-self._box.linear(resisted), 1.0, self._linear_solution(gradient))
        w[space.fixed.nodes] = 0.0
        return w if space.inactive_nodes is None else w * ~space.inactive_nodes


def _stiffness_at_rest(equation: Equation) -> ElementMatrices:
    return Linearization(equation, equation.newton_stiffness, equation.space.zeros(), "l2").operator


def _under_a_mean_gradient(given: Equation, w: fem.Function) -> tuple[fem.Constant, ufl.Form]:
    """Return the constant G, and the flux term with G x + w in the place of u."""
    u, mesh = given.u, w.function_space.mesh
    lower = given.space.hierarchy.mesh.lower
    gradient = fem.Constant(mesh, np.zeros(ufl.grad(u).ufl_shape))
    linear = ufl.dot(gradient, ufl.SpatialCoordinate(mesh) - fem.Constant(mesh, lower))
    stand_ins = {ufl.grad(u): gradient + ufl.grad(w), u: linear + w}
    return gradient, map_integrands(lambda e: ufl.replace(e, stand_ins), given.flux_form)
