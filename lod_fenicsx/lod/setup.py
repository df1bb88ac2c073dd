"""What is decided once for a problem, and never changes afterwards."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lod_fenicsx.errors import InputError
from lod_fenicsx.forms.cell_form import CellForm
from lod_fenicsx.forms.equation import Equation
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.lod.correctors.problems import CorrectorProblems
from lod_fenicsx.lod.linearization import Linearization
from lod_fenicsx.mesh.limits import Job, check_size
from lod_fenicsx.method import Method, default_layers
from lod_fenicsx.runtime.petsc_options import PetscOptions

# Where later corrections remove the error of localization, more layers than these cost more than
# they save, in each dimension.
_FIRST_LAYERS = {1: 2, 2: 2, 3: 1}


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
        """Make the setup, and refuse a basis that is needed and cannot fit. Collective."""
        setup = cls(equation, method, options, equation.stiffness(method.linearization))
        if needs_basis:
            setup.check_basis_size()
            # Finding the patch problems is collective, and one rank alone may read them later.
            _ = setup.problems
        return setup

    @cached_property
    def layers(self) -> int:
        """The number of layers in the patches of `problems`."""
        if self.method.iterates or self.method.layers is not None:
            return self.first_layers
        return self._paper_layers

    @property
    def first_layers(self) -> int:
        """The layers of a basis whose solutions are corrected until they meet a tolerance."""
        if self.method.layers is not None:
            return int(self.method.layers)
        return min(self._paper_layers, _FIRST_LAYERS[self.space.pattern.dim])

    @cached_property
    def _paper_layers(self) -> int:
        cell_size = np.ptp(self.space.topology.corners(), axis=1).mean(axis=0)
        return default_layers(float((self.space.topology.extent / cell_size).max()))

    @cached_property
    def problems(self) -> CorrectorProblems:
        """The patch problems, unless the contrast calls for wider ones. Collective at first use."""
        return CorrectorProblems(
            self.space, self.layers, self.method.corrector_solver, self.options
        )

    @cached_property
    def wider_problems(self) -> CorrectorProblems:
        """The patch problems for a high contrast, where correctors decay slowly. Collective.

        They have one more layer, unless the user has chosen the basis. In 3D that layer would
        triple the memory, so there the spectral modes must do.
        """
        may_grow = self.method.leaves_the_basis_open and self.space.pattern.dim < 3
        return (self.problems_with(self.layers + 1) if may_grow else None) or self.problems

    @property
    def most_layers(self) -> int:
        """The layers that rounds may reach. With more, one would outlast the fine solve."""
        return self.layers + 2

    def work(self, layers: int) -> float:
        """Return a measure of a basis's work per fine unknown.

        A patch's work grows with the cube of its widest separator.
        """
        space, width = self.space, 2 * layers + 1
        dim, refinement = space.pattern.dim, space.pattern.refinement
        return refinement ** (2 * dim - 3) * width ** (dim + 1) * space.components

    def problems_with(self, layers: int) -> CorrectorProblems | None:
        """Return the patch problems with these layers, or None if their basis would not fit."""
        try:
            self.check_basis_size(layers)
        except InputError:
            return None
        return CorrectorProblems(self.space, layers, self.method.corrector_solver, self.options)

    @property
    def space(self) -> FineSpace:
        """The fine finite element space."""
        return self.equation.space

    def check_basis_size(self, layers: int | None = None) -> None:
        """Refuse a basis of degree 2, or one that does not fit with these layers. Collective."""
        if self.space.element.degree > 1:
            raise InputError(
                "The paper's basis has degree 1, and cannot take u of degree 2. Use degree 1, or "
                'leave out what asks for the basis, such as solve_in = "basis" or layers.'
            )
        space, layers = self.space, self.layers if layers is None else layers
        mesh = space.pattern.cell_type.name, len(space.topology.cells), space.pattern.refinement
        check_size(space.comm, Job(*mesh, layers, self.method.low_memory, space.components))

    def linearize(
        self, point: np.ndarray, held: Sequence[str] | None = None, interpolation: str | None = None
    ) -> Linearization:
        """Return the corrector problems' form at u* = point, for the present data. Collective.

        Args:
            held: The kinds of lower-order terms in the form. By default, the useful kinds.
            interpolation: Replaces the method's choice.
        """
        kinds = self._useful_terms() if held is None else held
        interpolation = interpolation or self.method.interpolation
        return Linearization(self.equation, self.stiffness, point, interpolation, kinds, not held)

    def _useful_terms(self) -> tuple[str, ...]:
        """A basis that holds a strong term is good only if that term's load is corrected too.

        Boundary loads always are, and sources on request or in further rounds. Petrov-Galerkin
        solutions get neither.
        """
        if self.method.formulation != "galerkin" and not self.method.iterates:
            return ()
        robin = ("boundary",) * self.equation.jacobian.has("boundary")
        return ("cell",) * (self.method.source_correction or self.method.iterates) + robin
