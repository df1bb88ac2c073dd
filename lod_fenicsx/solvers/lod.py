"""The paper's Galerkin and Petrov-Galerkin solves in a given basis.

Galerkin finds u in g + span(φ_z) with F(u; φ_z) = 0 for all free vertices z, where g lifts the
boundary data. Petrov-Galerkin has the same equations, but seeks u among the coarse finite elements.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lod_fenicsx.basis.basis import Basis
from lod_fenicsx.basis.lifting import BoundaryData, Remembered
from lod_fenicsx.correctors.interpolation import Interpolation
from lod_fenicsx.correctors.linearization import Linearization
from lod_fenicsx.runtime.parallel import largest
from lod_fenicsx.solvers.coarse_system import Ansatz
from lod_fenicsx.solvers.newton import CoarseNewton, NewtonResult
from lod_fenicsx.solvers.setup import Setup
from lod_fenicsx.spaces.multiscale import MultiscaleSpace

# Loads that differ by less than this share differ only by rounding.
_SAME = 1e-10


@dataclass(frozen=True)
class LodSolution:
    """A solution in one multiscale space.

    Attributes:
        upscaled: The solution with its fine scales. It is `newton.u` except for Petrov-Galerkin.
    """

    basis: Basis
    newton: NewtonResult
    upscaled: np.ndarray


class LodSolver:
    """Solves in bases that it is given, and keeps what helps the next solve. It is collective."""

    def __init__(self, setup: Setup) -> None:
        self.setup, self.space, self._equation = setup, setup.space, setup.equation
        self.petrov = setup.method.formulation == "petrov_galerkin"
        self.newton = CoarseNewton(setup)
        self._corrections: _Corrections | None = None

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
        if self._corrections is None or self._corrections.basis is not basis:
            self._corrections = _Corrections(basis)
        known, equation = self._corrections, self._equation
        offset = known.lifting(data.remainder)

        def coarse_part(u: np.ndarray) -> np.ndarray:
            return basis.linearization.interpolation(u - data.remainder)

        responses = [known.neumann(data.neumann)] if equation.residual.has("exterior_facet") else []
        if self.setup.method.source_correction:
            responses.append(known.source(self._source(basis.linearization)))
        has_robin, linearization = equation.jacobian.has("exterior_facet"), basis.linearization
        robin_load = self.space.zeros() if has_robin else None
        if "exterior_facet" in linearization.held:
            robin_load = self._robin_load(linearization, linearization.point)
        robin = [] if robin_load is None else [known.robin(robin_load)]
        if self.petrov:
            start = data.with_coarse_values(coarse_part(guess))
            result = self.newton.solve(Ansatz(basis.span, data.remainder, start, petrov=True))
            upscaled = basis.combine(coarse_part(result.u)) + offset
            return LodSolution(basis, result, sum(responses + robin, upscaled))

        def galerkin(robin: list[np.ndarray], guess: np.ndarray) -> NewtonResult:
            span = known.span_with(*responses, *robin, *known.missing_constant)
            start = np.append(data.with_coarse_values(coarse_part(guess)), known.weights_in(span))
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
        return LodSolution(basis, result, result.u)

    def _robin_load(self, linearization: Linearization, u: np.ndarray) -> np.ndarray:
        """The flux through Robin boundaries at u, less the part that the patch problems hold."""
        load = self._equation.boundary_loads(u)
        return load + linearization.apply(u, "exterior_facet") if linearization.held else load

    def _source(self, linearization: Linearization) -> np.ndarray:
        """The source of the equation linearized at u*."""
        point = linearization.point
        return linearization.apply(point, "cell") - self._equation.residual_vectors(
            point, only="cell"
        )


class _Corrections:
    """The patches' responses to the data, for one basis. Each is kept while its data stays.

    A response to a load is right for the corrector tensor. For a nonlinear law or a changed
    coefficient it has the wrong size, so Galerkin takes it as a search direction, not as given.

    Attributes:
        last: The space and the result of the last Galerkin solve.
    """

    def __init__(self, basis: Basis) -> None:
        self.basis, comm = basis, basis.space.comm
        self.lifting = Remembered(comm, basis.corrected)
        self.neumann = Remembered(comm, basis.response)
        self.robin = Remembered(comm, basis.response)
        self.source = Remembered(comm, basis.response)
        self.span_with = Remembered(comm, lambda *some: basis.span.with_directions(list(some)))
        self.last: tuple[MultiscaleSpace, NewtonResult] | None = None

    @cached_property
    def missing_constant(self) -> list[np.ndarray]:
        """1 - Σ φ_z, if the patches hold lower-order terms. Otherwise the φ_z sum to 1 already.

        Only a space that has the constants conserves mass exactly.
        """
        basis = self.basis
        if not basis.linearization.held:
            return []
        return [1 - basis.combine(np.ones(len(basis.space.fixed_vertices)))]

    def weights_in(self, span: MultiscaleSpace) -> np.ndarray:
        """A first guess for the factors of the search directions."""
        vertices = len(self.basis.span.layout.vertices)
        if self.last is not None and self.last[0] is span:
            return self.last[1].coefficients[vertices:]
        return np.zeros(len(span.layout.vertices) - vertices)
