"""The paper's Galerkin and Petrov-Galerkin solves in a given basis."""

from dataclasses import dataclass

import numpy as np

from lod_fenicsx.basis.basis import Basis
from lod_fenicsx.basis.lifting import BoundaryData, Lifting
from lod_fenicsx.correctors.condensed import CondensedSolver
from lod_fenicsx.correctors.interpolation import Interpolation
from lod_fenicsx.correctors.linearization import Linearization
from lod_fenicsx.correctors.patches import PatchSolver
from lod_fenicsx.correctors.petsc import PREFIX, PetscSolver
from lod_fenicsx.correctors.problems import CorrectorProblems
from lod_fenicsx.forms.cell_form import CellForm
from lod_fenicsx.forms.equation import Equation
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.limits import check_size
from lod_fenicsx.method import Method, default_layers
from lod_fenicsx.options import PetscOptions
from lod_fenicsx.parallel import largest
from lod_fenicsx.solvers.coarse_system import Ansatz, CoarseSystem
from lod_fenicsx.solvers.newton import CoarseNewton, NewtonResult

# The condensed solver holds a patch's cells as dense matrices. Past this, sparse ones are safer.
_LARGEST_DENSE_PATCH = 4 * 2**30


@dataclass(frozen=True)
class Solution:
    """A solution in one multiscale space.

    Attributes:
        upscaled: The solution with its fine scales. It is `newton.u` except for Petrov-Galerkin.
    """

    basis: Basis
    newton: NewtonResult
    upscaled: np.ndarray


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
        self._lifting: Lifting | None = None
        self.newton = self.newton_with(int(method.source_correction and not self.petrov))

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
        return BoundaryData.split(self.space, values, self.equation.neumann_loads())

    def solve_coarse_fem(self, data: BoundaryData, guess: np.ndarray) -> NewtonResult:
        """The plain finite element solution on the coarse mesh, integrated on the fine one."""
        start = Interpolation(self.space)(guess - data.remainder)
        return self.newton_with(0).solve(Ansatz(None, data.remainder, data.coarse), start)

    def solve(
        self, basis: Basis, data: BoundaryData, guess: np.ndarray, petrov: bool | None = None
    ) -> Solution:
        """The Galerkin or Petrov-Galerkin solution, starting from the coarse part of `guess`."""
        if self._lifting is None or self._lifting.basis is not basis:
            self._lifting = Lifting(basis)
        offset, interpolate = self._lifting.offset(data), basis.linearization.interpolation
        start = interpolate(guess - data.remainder)
        source = self._source_corrector(basis) if self.method.source_correction else None
        if self.petrov if petrov is None else petrov:
            ansatz = Ansatz(basis, data.remainder, data.coarse, petrov=True)
            result = self.newton_with(0).solve(ansatz, start)
            upscaled = basis.combine(interpolate(result.u - data.remainder)) + offset
            return Solution(basis, result, upscaled if source is None else upscaled + source)
        size = 0.0 if source is None else largest(self.space.comm, np.abs(source))
        if source is None or size == 0:
            result = self.newton_with(0).solve(Ansatz(basis, offset, data.coarse), start)
        else:
            # As a search direction, the corrector cannot overshoot when the law is nonlinear.
            ansatz = Ansatz(basis, offset, data.coarse, source[:, None] / size)
            result = self.newton_with(1).solve(ansatz, np.append(start, 0.0))
        return Solution(basis, result, result.u)

    def _source_corrector(self, basis: Basis) -> np.ndarray:
        """The patches' response to the source of the equation linearized at u*."""
        linearization, point = basis.linearization, basis.linearization.point
        load = -self.equation.residual_vectors(point, only="cell")
        for cells in self.space.hierarchy.chunks(np.flatnonzero(point.any(axis=1))):
            load[cells] += linearization.apply(cells, point[cells])
        return self.problems.correct(linearization, load)

    def _patch_solver(self) -> PatchSolver:
        space, choice, condensed = self.space, self.method.corrector_solver, self.problems.solver
        if choice == "auto":
            cells = largest(space.comm, np.diff(self.problems.patches.indptr))
            too_large = (
                8 * cells * condensed.width(space.pattern.vertex_count) > _LARGEST_DENSE_PATCH
            )
            choice = "petsc" if too_large or self._options.any_under(PREFIX) else "condensed"
        return PetscSolver(space, self._options) if choice == "petsc" else condensed


def _default_layers(space: FineSpace) -> int:
    points = space.topology.points
    cell_size = np.ptp(points[space.topology.cells], axis=1).mean(axis=0)
    return default_layers(float((np.ptp(points, axis=0) / cell_size).max()))
