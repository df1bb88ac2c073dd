"""What is decided once for a problem, and never changes afterwards."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lod_fenicsx.errors import InputError
from lod_fenicsx.forms.cell_form import CellForm
from lod_fenicsx.forms.equation import Equation
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.lod.correctors.condensed import CondensedSolver
from lod_fenicsx.lod.correctors.petsc import PREFIX, PetscSolver
from lod_fenicsx.lod.correctors.problems import CorrectorProblems
from lod_fenicsx.lod.linearization import Linearization
from lod_fenicsx.mesh.limits import Job, check_size
from lod_fenicsx.method import Method, default_layers
from lod_fenicsx.runtime.parallel import anywhere, largest
from lod_fenicsx.runtime.petsc_options import PetscOptions

# The condensed solver holds a patch's cells as dense matrices. For a patch of more bytes than
# this, the sparse matrices of the petsc solver are the safer choice.
_LARGEST_DENSE_PATCH = 4 * 2**30


@dataclass(frozen=True, eq=False)
class Setup:
    """An equation with the options of the method, and the patch problems that follow from them.

    Attributes:
        stiffness: The bilinear form of the corrector problems.
    """

    equation: Equation
    method: Method
    options: PetscOptions
    stiffness: CellForm

    @classmethod
    def create(
        cls, equation: Equation, method: Method, options: PetscOptions, needs_basis: bool
    ) -> "Setup":
        """Collective. A basis that is needed and cannot fit in memory is refused."""
        setup = cls(equation, method, options, equation.stiffness(method.linearization))
        if needs_basis:
            setup.check_basis_size()
            # Finding the patch problems is collective, and one rank alone may read them later.
            _ = setup.problems
        return setup

    @cached_property
    def layers(self) -> int:
        """Those of `problems`."""
        return (
            _default_layers(self.space) if self.method.layers is None else int(self.method.layers)
        )

    @cached_property
    def problems(self) -> CorrectorProblems:
        """The patch problems, unless the contrast calls for wider ones. Collective at first use."""
        return _problems(self.space, self.layers, self.method, self.options)

    @cached_property
    def wider_problems(self) -> CorrectorProblems:
        """Those for a high contrast, where correctors decay more slowly. Collective at first use.

        They have one more layer, unless the user has chosen the basis. In 3D that layer would
        triple the memory, so there the spectral modes must do.
        """
        method, layers = self.method, self.layers + 1
        if not method.leaves_the_basis_open or self.space.pattern.dim == 3:
            return self.problems
        try:
            _check_size(self.space, layers, method)
        except InputError:
            return self.problems
        return _problems(self.space, layers, method, self.options)

    def problems_for(self, linearization: Linearization) -> CorrectorProblems:
        """The patch problems of a new basis. Collective."""
        return self.wider_problems if linearization.has_high_contrast else self.problems

    @property
    def space(self) -> FineSpace:
        """The fine finite element space."""
        return self.equation.space

    def check_basis_size(self) -> None:
        """Refuse a basis that cannot fit in memory. Collective."""
        _check_size(self.space, self.layers, self.method)

    def linearize(
        self, point: np.ndarray, held: Sequence[str] | None = None, interpolation: str | None = None
    ) -> Linearization:
        """The corrector problems' form at u* = point, for the present data. Collective.

        Args:
            held: The kinds of lower-order terms in it. By default, those that do good.
            interpolation: Replaces the method's choice.
        """
        terms = (self._useful_terms(), True) if held is None else (tuple(held), False)
        interpolation = interpolation or self.method.interpolation
        return Linearization(self.equation, self.stiffness, point, interpolation, terms)

    def _useful_terms(self) -> tuple[str, ...]:
        """A basis that holds a strong term is good only if that term's load is corrected too.

        Boundary loads always are, and sources on request. Petrov-Galerkin solutions get neither.
        """
        if self.method.formulation != "galerkin":
            return ()
        robin = ("boundary",) * self.equation.jacobian.has("boundary")
        return ("cell",) * self.method.source_correction + robin


def _check_size(space: FineSpace, layers: int, method: Method) -> None:
    mesh = space.pattern.cell_type.name, len(space.topology.cells), space.pattern.refinement
    check_size(space.comm, Job(*mesh, layers, method.low_memory, space.components))


def _problems(
    space: FineSpace, layers: int, method: Method, options: PetscOptions
) -> CorrectorProblems:
    problems = CorrectorProblems(space, layers, CondensedSolver(space))
    if _needs_petsc(problems, method.corrector_solver, options):
        problems.solver = PetscSolver(space, options)
    return problems


def _needs_petsc(problems: CorrectorProblems, choice: str, options: PetscOptions) -> bool:
    space = problems.space
    sizes, part = np.diff(problems.patches.indptr), space.motions.floating_parts
    part_sizes = np.bincount(part + 1)[part + 1] * (part >= 0)
    if anywhere(space.comm, (sizes == part_sizes[space.topology.owned]).any()):
        # A patch that covers a whole part without Dirichlet data has a singular stiffness block.
        # Only the petsc solver pivots, and so can factor it.
        return True
    if choice != "auto":
        return choice == "petsc"
    doubles = largest(space.comm, sizes) * problems.solver.width(space.element.vertex_count)
    return 8 * doubles > _LARGEST_DENSE_PATCH or options.any_under(PREFIX)


def _default_layers(space: FineSpace) -> int:
    cell_size = np.ptp(space.topology.corners(), axis=1).mean(axis=0)
    return default_layers(float((space.topology.extent / cell_size).max()))
