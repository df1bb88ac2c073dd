"""The paper's Galerkin and Petrov-Galerkin solves in a given basis.

Galerkin finds u in g + span(φ_z) with F(u; φ_z) = 0 for all free vertices z, where g lifts the
boundary data. Petrov-Galerkin has the same equations, but seeks u among the coarse finite elements.
"""

from dataclasses import dataclass, replace

import numpy as np

from lod_fenicsx.convergence.load_steps import DeadEnd, in_load_steps
from lod_fenicsx.errors import NotFiniteResidual
from lod_fenicsx.forms.residual import Residual
from lod_fenicsx.lod.basis import Basis
from lod_fenicsx.lod.data_correctors import DataCorrectors
from lod_fenicsx.lod.interpolation import Interpolation
from lod_fenicsx.lod.lifting import BoundaryData
from lod_fenicsx.lod.linearization import Linearization
from lod_fenicsx.lod.newton import CoarseNewton, NewtonFailure, NewtonResult
from lod_fenicsx.lod.setup import Setup
from lod_fenicsx.precision import LEAST_ERROR
from lod_fenicsx.runtime.parallel import anywhere, largest
from lod_fenicsx.spaces.coordinates import Ansatz
from lod_fenicsx.spaces.multiscale import MultiscaleSpace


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

    def __init__(self, setup: Setup, newton: CoarseNewton) -> None:
        self.setup, self.space = setup, setup.space
        self._newton = newton
        # Rounds to a tolerance need the fine scales in the equation.
        self._petrov = setup.method.formulation == "petrov_galerkin" and not setup.method.iterates
        self._correctors: DataCorrectors | None = None

    def solve_coarse_fem(self, residual: Residual, guess: np.ndarray) -> np.ndarray:
        """Return the finite element solution on the coarse mesh, integrated on the fine mesh."""
        data, hats = BoundaryData.of(residual), MultiscaleSpace.of_hats(self.space)
        start = data.with_coarse_values(Interpolation(self.space)(guess - data.remainder))
        return self._newton.solve(residual, Ansatz(hats, data.remainder, start)).u

    def solve(self, basis: Basis, residual: Residual, guess: np.ndarray) -> LodSolution:
        """Return the Galerkin or Petrov-Galerkin solution, from the coarse part of `guess`."""
        equation, linearization = self.setup.equation, basis.linearization
        data, known = BoundaryData.of(residual), self._correctors_for(basis)
        offset = known.lifting(data.remainder)
        correctors = [known.neumann(data.neumann)] if equation.residual.has("boundary") else []
        method = self.setup.method
        if method.source_correction or (method.iterates and "cell" in linearization.held):
            # This is the source of the equation linearized at u*.
            point = linearization.point
            source = linearization.apply(point, "cell") - residual(point, "cell")
            correctors.append(known.source(source))
        elif not basis.is_bare:
            correctors += known.of_the_flux_load(equation)
        robin_load = self.space.zeros() if equation.jacobian.has("boundary") else None
        if "boundary" in linearization.held:
            robin_load = self._robin_load(linearization, linearization.point)
        robin = [] if robin_load is None else [known.robin(robin_load)]
        if self._petrov:
            start = data.with_coarse_values(linearization.interpolation(guess - data.remainder))
            ansatz = Ansatz(basis.span, data.remainder, start, petrov=True)
            result = self._newton.solve(residual, ansatz)
            upscaled = basis.combine(result.coefficients) + offset
            return LodSolution(basis, result, sum(correctors + robin, upscaled))

        def galerkin(robin: list[np.ndarray], guess: np.ndarray) -> NewtonResult:
            others = *known.missing_constant, *known.other_lifting(data)
            span = known.span_with(*correctors, *robin, *others)
            ansatz = Ansatz(span, offset, known.start_in(span, data, guess))
            return known.remember(span, self._newton.solve(residual, ansatz))

        result = galerkin(robin, guess)
        if robin_load is not None:
            # What the patches do not hold of a Robin boundary's flux is known only now. A second
            # solve corrects it like Neumann data.
            load, comm = self._robin_load(linearization, result.u), self.space.comm
            if largest(comm, np.abs(load - robin_load)) > LEAST_ERROR * largest(comm, np.abs(load)):
                again = galerkin([basis.load_corrector(load)], result.u)
                norms = result.residual_norms + again.residual_norms[1:]
                jacobians = result.jacobians + again.jacobians
                result = replace(again, residual_norms=norms, jacobians=jacobians)
        return LodSolution(basis, result, result.u, known.mode_count)

    def improve(self, basis: Basis, residual: Residual, last: LodSolution) -> LodSolution:
        """Solve for a solution's change, in the basis and the corrector of its residual.

        A Petrov-Galerkin solution changes by Galerkin's equations too, since its own leave out the
        fine scales. Its coarse function is then I_H of the result.
        """
        space, known, u = self.space, self._correctors_for(basis), last.upscaled
        # A cell's own term of the residual is large even at the solution, and its corrector would
        # leave the error of localization for good.
        corrector = basis.load_corrector(space.shared_evenly(residual(u)))
        span = known.span_with(corrector, *known.missing_constant)
        ansatz = Ansatz(span, u, np.zeros(len(span.layout.vertices)))
        result = self._newton.solve(residual, ansatz)
        upscaled, earlier = result.u, last.newton
        if self._petrov:
            rest = BoundaryData.of(residual).remainder
            coarse = space.fixed.prolong(basis.linearization.interpolation(upscaled - rest))
            result = replace(result, u=coarse + rest)
        norms = earlier.residual_norms + result.residual_norms[1:]
        result = replace(
            result, residual_norms=norms, jacobians=earlier.jacobians + result.jacobians
        )
        return LodSolution(basis, result, upscaled, known.mode_count)

    def solve_in_steps(self, basis: Basis, residual: Residual, guess: np.ndarray) -> LodSolution:
        """Call `solve`. If it fails for a vector, apply the Dirichlet values in load steps."""

        def solve(share: float, start: np.ndarray) -> np.ndarray:
            found[:] = [self.solve(basis, residual.partly(share, guess, None), start)]
            return found[0].newton.u

        try:
            return self.solve(basis, residual, guess)
        except (NewtonFailure, NotFiniteResidual) as failure:
            space, found = self.space, list[LodSolution]()
            has_moved = (guess[space.fixed.indices] != residual.fixed_values()).any()
            if space.components == 1 or not anywhere(space.comm, has_moved):
                raise
            try:
                in_load_steps(solve, guess)
            except DeadEnd:
                raise NewtonFailure(str(failure)) from None
        return found[0]

    def _correctors_for(self, basis: Basis) -> DataCorrectors:
        if self._correctors is None or self._correctors.basis is not basis:
            # Only a factorization copes with functions that may depend on each other.
            may = self.setup.method.leaves_the_basis_open and self._newton.is_direct
            needs = basis.linearization.has_high_contrast and not basis.is_bare
            self._correctors = DataCorrectors(basis, with_modes=may and needs and not self._petrov)
        return self._correctors

    def _robin_load(self, linearization: Linearization, u: np.ndarray) -> np.ndarray:
        """Return the flux through Robin boundaries at u, less the part that the patches hold."""
        load = self.setup.equation.boundary_loads(u)
        return load + linearization.apply(u, "boundary") if linearization.held else load
