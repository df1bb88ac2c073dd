"""The problem of one solve: an equation with the load and the boundary values of that solve."""

from dataclasses import dataclass, replace

import numpy as np
import ufl
from dolfinx import fem

from lod_fenicsx.forms.equation import Equation

NOT_FINITE = (
    "The residual is NaN or infinite at the first guess. Check the source, the reaction and the "
    "flux for undefined roots, logarithms and divisions."
)


@dataclass(frozen=True, eq=False)
class Residual:
    """F(u) minus some loads, for the present values of the equation's data.

    Attributes:
        loads: Vectors on the local cells, such as the earlier levels of a time step.
        dirichlet: The values at `fixed.indices`, if they differ from the conditions' values.
    """

    equation: Equation
    loads: tuple[np.ndarray, ...] = ()
    dirichlet: np.ndarray | None = None

    def __call__(self, u: np.ndarray, only: str | None = None) -> np.ndarray:
        """Return the vector on each local cell, not summed across cells. Loads are "cell" terms."""
        equation = self.equation
        vectors = equation.space.vectors(equation.residual, {equation.u: u}, only=only)
        for load in self.loads if only != "boundary" else ():
            vectors -= load
        return vectors

    def on_cells(self, cells: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Return the vectors on some local cells, from the values of u on those cells."""
        equation = self.equation
        vectors = equation.space.assemble(equation.residual.elements(cells, {equation.u: u}))
        for load in self.loads:
            vectors -= load[cells]
        return vectors

    def fixed_values(self) -> np.ndarray:
        """Return the Dirichlet values at `fixed.indices`. Collective."""
        return self.equation.space.fixed.values() if self.dirichlet is None else self.dirichlet

    def partly(self, share: float, start: np.ndarray, first: np.ndarray | None) -> "Residual":
        """Return the problem of a load step, this share of the way from `start`. Collective.

        Args:
            first: The residual at `start`. Without it, only the Dirichlet values go in steps.
        """
        old, new = start[self.equation.space.fixed.indices], self.fixed_values()
        loads = self.loads if first is None else (*self.loads, (1 - share) * first)
        return replace(self, loads=loads, dirichlet=new + (1 - share) * (old - new))

    def form(self) -> ufl.Form:
        """Return F with the loads, for DOLFINx's own assembler. Collective."""
        F, space = self.equation.F, self.equation.space
        if not self.loads:
            return F
        nodal, element = fem.Function(space.V), space.element
        active = space.hierarchy.active
        ones = np.ones((len(space.dofs), *element.dofmap.shape))
        uses = space.summed(space.assemble(ones if active is None else ones * active[:, :, None]))
        space.write(space.summed(np.sum(self.loads, axis=0)) / uses.clip(min=1), nodal)
        # A rule with the nodes as its points adds each node's share once for each of its cells.
        weights = np.ones(len(element.points))
        rule = {"quadrature_points": element.points, "quadrature_weights": weights}
        at_nodes = ufl.dx(scheme="custom", degree=element.degree, metadata=rule)
        scale = abs(ufl.JacobianDeterminant(space.V.mesh))
        return F - ufl.inner(nodal, F.arguments()[0]) / scale * at_nodes
