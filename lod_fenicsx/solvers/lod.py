"""The paper's Galerkin and Petrov-Galerkin solves in a given basis.

Galerkin finds u in g + span(φ_z) with F(u; φ_z) = 0 for all free vertices z, where g lifts the
boundary data. Petrov-Galerkin has the same equations, but seeks u among the coarse finite elements.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from lod_fenicsx.basis.basis import Basis
from lod_fenicsx.basis.lifting import BoundaryData
from lod_fenicsx.correctors.interpolation import Interpolation
from lod_fenicsx.correctors.linearization import Linearization
from lod_fenicsx.errors import InputError
from lod_fenicsx.forms.equation import NOT_FINITE
from lod_fenicsx.runtime.parallel import anywhere, largest
from lod_fenicsx.solvers.coarse_system import Ansatz
from lod_fenicsx.solvers.load_steps import in_load_steps
from lod_fenicsx.solvers.newton import CoarseNewton, NewtonFailure, NewtonResult
from lod_fenicsx.solvers.responses import Responses
from lod_fenicsx.solvers.setup import Setup
from lod_fenicsx.spaces.multiscale import MultiscaleSpace

# Loads that differ by less than this share differ only by rounding.
_SAME = 1e-10


@dataclass(frozen=True)
class LodSolution:
    """A solution in one multiscale space.

    Attributes:
        upscaled: The solution with its fine scales. It is `newton.u` except for Petrov-Galerkin.
        modes: How many spectral functions have joined the basis.
    """

    basis: Basis
    newton: NewtonResult
    upscaled: np.ndarray
    modes: int = 0


class LodSolver:
    """Solves in bases that it is given, and keeps what helps the next solve. It is collective."""

    def __init__(self, setup: Setup, newton: CoarseNewton | None = None) -> None:
        self.setup, self.space, self._equation = setup, setup.space, setup.equation
        self.petrov = setup.method.formulation == "petrov_galerkin"
        # Users may have configured the SNES of an earlier solver.
        self.newton = newton or CoarseNewton(setup)
        self.newton.equation = setup.equation
        self._responses: Responses | None = None

    def boundary_data(self) -> BoundaryData:
        """The current boundary data."""
        values = self.space.boundary_values()
        return BoundaryData.split(self.space, values, self._equation.boundary_loads())

    def solve_coarse_fem(self, data: BoundaryData, guess: np.ndarray) -> NewtonResult:
        """The plain finite element solution on the coarse mesh, integrated on the fine one."""
        start = data.with_coarse_values(Interpolation(self.space)(guess - data.remainder))
        return self.newton.solve(Ansatz(MultiscaleSpace.of_hats(self.space), data.remainder, start))

    def solve(self, basis: Basis, data: BoundaryData, guess: np.ndarray) -> LodSolution:
        """The Galerkin or Petrov-Galerkin solution, starting from the coarse part of `guess`."""
        method, equation, linearization = self.setup.method, self._equation, basis.linearization
        if self._responses is None or self._responses.basis is not basis:
            # Only a factorization copes with functions that may depend on each other.
            may = method.leaves_the_basis_open and self.newton.is_direct and not self.petrov
            needs = linearization.has_high_contrast and not basis.is_bare
            self._responses = Responses(basis, with_modes=may and needs)
        known = self._responses
        offset = known.lifting(data.remainder)

        responses = [known.neumann(data.neumann)] if equation.residual.has("boundary") else []
        if method.source_correction:
            responses.append(known.source(self._source(linearization)))
        elif not basis.is_bare:
            responses += known.to_the_flux_load(equation)
        robin_load = self.space.zeros() if equation.jacobian.has("boundary") else None
        if "boundary" in linearization.held:
            robin_load = self._robin_load(linearization, linearization.point)
        robin = [] if robin_load is None else [known.robin(robin_load)]
        if self.petrov:
            start = data.with_coarse_values(linearization.interpolation(guess - data.remainder))
            result = self.newton.solve(Ansatz(basis.span, data.remainder, start, petrov=True))
            upscaled = basis.combine(result.coefficients) + offset
            return LodSolution(basis, result, sum(responses + robin, upscaled))

        def galerkin(robin: list[np.ndarray], guess: np.ndarray) -> NewtonResult:
            others = *known.missing_constant, *known.other_lifting(data)
            span = known.span_with(*responses, *robin, *others)
            start = known.start_in(span, data, guess)
            known.last = span, self.newton.solve(Ansatz(span, offset, start))
            return known.last[1]

        result = galerkin(robin, guess)
        if robin_load is not None:
            # What the patches do not hold of a Robin boundary's flux is known only now. A second
            # solve corrects it like Neumann data.
            load = self._robin_load(linearization, result.u)
            if largest(self.space.comm, np.abs(load - robin_load)) > _SAME * largest(
                self.space.comm, np.abs(load)
            ):
                again = galerkin([basis.response(load)], result.u)
                norms = result.residual_norms + again.residual_norms[1:]
                result = replace(
                    again, residual_norms=norms, jacobians=result.jacobians + again.jacobians
                )
        return LodSolution(basis, result, result.u, known.mode_count)

    def solve_in_steps(self, basis: Basis, data: BoundaryData, guess: np.ndarray) -> LodSolution:
        """As `solve`. If that fails for a vector, its Dirichlet values are applied in steps."""
        try:
            return self.solve(basis, data, guess)
        except (NewtonFailure, InputError) as error:
            old = BoundaryData.split(self.space, guess, data.neumann)
            is_invalid = isinstance(error, InputError) and str(error) != NOT_FINITE
            is_same = np.array_equal(old.coarse, data.coarse) and np.array_equal(
                old.remainder, data.remainder
            )
            if (
                self.space.components == 1
                or is_invalid
                or not anywhere(self.space.comm, not is_same)
            ):
                raise
            failure, found = NewtonFailure(str(error)), list[LodSolution]()

        def solve(share: float, start: np.ndarray) -> np.ndarray | None:
            coarse = data.coarse + (1 - share) * (old.coarse - data.coarse)
            remainder = data.remainder + (1 - share) * (old.remainder - data.remainder)
            with suppress(NewtonFailure, InputError):
                found[:] = [
                    self.solve(basis, replace(data, coarse=coarse, remainder=remainder), start)
                ]
                return found[0].newton.u
            return None

        if in_load_steps(solve, guess) is None:
            raise failure
        return found[0]

    def _robin_load(self, linearization: Linearization, u: np.ndarray) -> np.ndarray:
        """The flux through Robin boundaries at u, less the part that the patch problems hold."""
        load = self._equation.boundary_loads(u)
        return load + linearization.apply(u, "boundary") if linearization.held else load

    def _source(self, linearization: Linearization) -> np.ndarray:
        """The source of the equation linearized at u*."""
        point = linearization.point
        return linearization.apply(point, "cell") - self._equation.residual_vectors(
            point, only="cell"
        )
