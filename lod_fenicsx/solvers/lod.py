"""The paper's Galerkin and Petrov-Galerkin solves in a given basis."""

from dataclasses import dataclass, replace

import numpy as np

from lod_fenicsx.basis.basis import Basis
from lod_fenicsx.basis.lifting import BoundaryData, Remembered
from lod_fenicsx.correctors.condensed import CondensedSolver
from lod_fenicsx.correctors.interpolation import Interpolation
from lod_fenicsx.correctors.linearization import Linearization
from lod_fenicsx.correctors.patches import PatchSolver
from lod_fenicsx.correctors.petsc import PREFIX, PetscSolver
from lod_fenicsx.correctors.problems import CorrectorProblems
from lod_fenicsx.forms.cell_form import CellForm
from lod_fenicsx.forms.equation import Equation
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.mesh.limits import check_size
from lod_fenicsx.method import Method, default_layers
from lod_fenicsx.runtime.parallel import anywhere, largest
from lod_fenicsx.runtime.petsc_options import PetscOptions
from lod_fenicsx.solvers.coarse_system import Ansatz, CoarseSystem, search_directions
from lod_fenicsx.solvers.newton import CoarseNewton, NewtonResult

# The condensed solver holds a patch's cells as dense matrices. Past this, sparse ones are safer.
_LARGEST_DENSE_PATCH = 4 * 2**30


@dataclass(frozen=True)
class Solution:
    """A solution in one multiscale space.

    Attributes:
        upscaled: The solution with its fine scales. It is `newton.u` except for Petrov-Galerkin.
        swept_basis: After sweeps, the basis on which the residual vanishes in place of `basis`.
    """

    basis: Basis
    newton: NewtonResult
    upscaled: np.ndarray
    swept_basis: Basis | None = None


class LodSolver:
    """The paper's method for one equation. All methods are collective."""

    def __init__(self, equation: Equation, method: Method, options: PetscOptions) -> None:
        self.equation, self.method, self.space = equation, method, equation.space
        space, self._options = equation.space, options
        layers = _default_layers(space) if method.layers is None else int(method.layers)
        check_size(
            space.comm, space.hierarchy.cell_type, len(space.topology.cells),
            space.pattern.refinement, layers, low_memory=method.low_memory,
        )  # fmt: skip
        self.stiffness = equation.stiffness(method.linearization)
        self.problems = CorrectorProblems(space, layers, CondensedSolver(space))
        self.problems.solver = self._patch_solver()
        self.petrov = method.formulation == "petrov_galerkin"
        self._newtons: dict[int, CoarseNewton] = {}
        self._corrections: _Corrections | None = None
        self._has_neumann = equation.residual.has("exterior_facet")
        self._has_robin = equation.jacobian.has("exterior_facet")
        self._direction_count = method.source_correction + self._has_neumann + self._has_robin
        self.newton = self.newton_with(0 if self.petrov else self._direction_count)

    def newton_with(self, directions: int) -> CoarseNewton:
        """The solver for the basis and so many more search directions."""
        if directions not in self._newtons:
            system = CoarseSystem(self.equation, self.problems.layout, directions)
            newton = CoarseNewton(system, self._options, self.method)
            self._newtons[directions] = newton
        return self._newtons[directions]

    def linearize(self, point: np.ndarray, form: CellForm | None = None) -> Linearization:
        """The tensor of `form`, by default the chosen linearization's, at u* = point."""
        return Linearization(
            self.space, form or self.stiffness, self.equation.u, point, self.method.interpolation
        )

    def boundary_data(self) -> BoundaryData:
        """The current boundary data."""
        values = self.space.boundary_values()
        return BoundaryData.split(self.space, values, self.equation.boundary_loads())

    def solve_coarse_fem(self, data: BoundaryData, guess: np.ndarray) -> NewtonResult:
        """The plain finite element solution on the coarse mesh, integrated on the fine one."""
        start = Interpolation(self.space)(guess - data.remainder)
        return self.newton_with(0).solve(Ansatz(None, data.remainder, data.coarse), start)

    def solve(
        self, basis: Basis, data: BoundaryData, guess: np.ndarray, petrov: bool | None = None
    ) -> Solution:
        """The Galerkin or Petrov-Galerkin solution, starting from the coarse part of `guess`."""
        if self._corrections is None or self._corrections.basis is not basis:
            self._corrections = _Corrections(basis)
        known, interpolate = self._corrections, basis.linearization.interpolation
        offset, start = known.lifting(data.remainder), interpolate(guess - data.remainder)
        responses = [known.neumann(data.neumann)] if self._has_neumann else []
        if self.method.source_correction:
            responses.append(known.source(self._source(basis.linearization)))
        if self.petrov if petrov is None else petrov:
            ansatz = Ansatz(basis, data.remainder, data.coarse, None, True, known.petrov_identity)
            result = self.newton_with(0).solve(ansatz, start)
            upscaled = basis.combine(interpolate(result.u - data.remainder)) + offset
            return Solution(basis, result, sum(responses, upscaled))

        def galerkin(responses: list[np.ndarray], start: np.ndarray) -> NewtonResult:
            known.search_along(responses)
            ansatz = Ansatz(basis, offset, data.coarse, known.directions, False, known.identity)
            result = self.newton_with(len(responses)).solve(ansatz, np.append(start, known.weights))
            known.weights = result.weights
            return result

        result = galerkin(responses + [known.zero] * self._has_robin, start)
        if self._has_robin:
            # That boundary's flux is known only now, and is corrected like Neumann data.
            robin = basis.response(self.equation.boundary_loads(result.u))
            again = galerkin([*responses, robin], interpolate(result.u - data.remainder))
            norms = result.residual_norms + again.residual_norms[1:]
            result = replace(
                again, residual_norms=norms, jacobians=result.jacobians + again.jacobians
            )
        return Solution(basis, result, result.u)

    def _source(self, linearization: Linearization) -> np.ndarray:
        """The source of the equation linearized at u*."""
        point = linearization.point
        return linearization.apply(point) - self.equation.residual_vectors(point, only="cell")

    def _patch_solver(self) -> PatchSolver:
        space, choice, condensed = self.space, self.method.corrector_solver, self.problems.solver
        sizes, part = np.diff(self.problems.patches.indptr), space.floating_parts
        part_sizes = np.bincount(part + 1)[part + 1] * (part >= 0)
        if anywhere(space.comm, (sizes == part_sizes[space.topology.owned]).any()):
            # A patch that nothing fixes has a singular stiffness block, which needs pivoting.
            choice = "petsc"
        elif choice == "auto":
            cells = largest(space.comm, sizes)
            too_large = (
                8 * cells * condensed.width(space.pattern.vertex_count) > _LARGEST_DENSE_PATCH
            )
            choice = "petsc" if too_large or self._options.any_under(PREFIX) else "condensed"
        return PetscSolver(space, self._options) if choice == "petsc" else condensed


class _Corrections:
    """The patches' responses to the data, for one basis. They are kept while the data stays.

    A response to a load is right for the corrector tensor. For a nonlinear law or a changed
    coefficient it has the wrong size, so Galerkin takes it as a search direction, not as given.
    """

    def __init__(self, basis: Basis) -> None:
        self.basis, self.zero = basis, basis.space.zeros()
        self.lifting = Remembered(basis.space, basis.corrected)
        self.neumann, self.source = (Remembered(basis.space, basis.response) for _ in range(2))
        self.directions: np.ndarray | None = None
        self.weights, self.identity, self.petrov_identity = np.zeros(0), object(), object()
        self._responses: list[np.ndarray] = []

    def search_along(self, responses: list[np.ndarray]) -> None:
        """Set the directions, unless these are the very arrays of last time."""
        if list(map(id, responses)) != list(map(id, self._responses)):
            self._responses, self.identity = responses, object()
            self.directions = search_directions(self.basis.space, responses)
            self.weights = np.zeros(len(responses))


def _default_layers(space: FineSpace) -> int:
    points = space.topology.points
    cell_size = np.ptp(points[space.topology.cells], axis=1).mean(axis=0)
    return default_layers(float((np.ptp(points, axis=0) / cell_size).max()))
