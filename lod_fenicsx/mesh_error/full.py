"""The full estimate: the change of u when the equation is solved in the richer space."""

from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from lod_fenicsx.errors import ConvergenceError
from lod_fenicsx.forms.equation import Equation, Forms
from lod_fenicsx.forms.residual import Residual
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.linear.choice import Work, band_for
from lod_fenicsx.mesh_error.approximation import Approximation, Energies, cell_energies
from lod_fenicsx.nonlinear.goal import TINY, Goal
from lod_fenicsx.nonlinear.solver import FineSolver
from lod_fenicsx.runtime.parallel import total
from lod_fenicsx.runtime.petsc_options import PetscOptions

# The richer solution's own error is at most this share of the change that it shows.
_SHARPNESS = 0.05


class RicherSolution(NamedTuple):
    """The solution in the richer space.

    Attributes:
        squares: The energy of its difference to u on each local cell, relative to its own energy.
        spread: The share of the fine cells over which that energy is spread.
        outflow_changes: Its outflows minus those of u, by condition and component.
    """

    function: fem.Function
    space: FineSpace
    squares: np.ndarray
    spread: float
    outflow_changes: np.ndarray


def solve_richer(of: Approximation) -> RicherSolution:
    """Solve from u, with the Dirichlet values that u has. Collective."""
    start = of.richer.interpolate(of.space.element, of.space.filled(of.u))
    equation = _richer_equation(of, start)
    space, load = equation.space, of.richer_load()

    def stiffness(cells: np.ndarray) -> np.ndarray:
        return equation.newton_stiffness.elements(cells, {equation.u: 0 * start[cells]})

    work = Work(band=band_for("auto", space))
    solver = FineSolver(equation, PetscOptions("mesh_error_"), work, lambda: stiffness)
    reactions = solver.space.batched(load * space.fixed.nodes)
    candidate = solver.space.batched(start), solver.outflows(reactions)
    goal = Goal(_SHARPNESS, *candidate, negligible=of.negligible)
    outcome = solver.reach(Residual(equation, (load * ~space.fixed.nodes,)), start, goal)
    if (best := outcome.best) is None or (outcome.failure and not best.error < TINY):
        raise ConvergenceError(f"The solve of degree {of.richer.degree} failed. {outcome.failure}")
    w = solver.corrected(best)
    if of.level is not None:
        w -= of.richer.interpolate(of.space.element, of.level(_integrals(space, w - start)))
    changes = best.better_outflows - solver.outflows(reactions)
    function = space.write(space.filled(w), equation.u)
    return RicherSolution(function, space, *_compare(of, equation, w, start), changes)


def _richer_equation(of: Approximation, start: np.ndarray) -> Equation:
    own = of.space
    V = fem.functionspace(own.V.mesh, of.richer_ufl_element)
    whole = FineSpace(V, own.hierarchy, [])
    marks = [own.marks([bc]) > 0 for bc in own.fixed.bcs]
    nodes = [of.richer_marks(one) for one in marks]
    # A node between the ends of two conditions goes to the first of them.
    between = of.richer_marks(own.fixed.nodes) & ~np.any(nodes, axis=0)
    for one, richer in zip(marks, nodes, strict=True):
        richer |= between & of.richer_marks(one, np.logical_or)
        between &= ~richer
    values, w = whole.write(start), whole.write(start, fem.Function(V, name="richer"))
    bcs = [whole.fixed.condition(richer, values) for richer in nodes]
    F = ufl.replace(of.richer_form(V, 2 * of.richer.degree), {of.equation.u: w})
    space = FineSpace(V, whole.hierarchy, bcs, own.composition)
    return Equation(Forms(F, w, sign=1), space, of.equation.compiler)


def _compare(
    of: Approximation, equation: Equation, w: np.ndarray, u: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return `squares` and `spread` of a `RicherSolution`."""
    space, form = equation.space, equation.positive_part
    energies = Energies(space, of.negligible)
    whole = w if of.offset is None else w + of.richer.interpolate(of.space.element, of.offset)
    terms = np.zeros((len(space.composition.masks), len(w), space.pattern.child_count))
    for cells in space.hierarchy.chunks():
        matrices = form.elements(cells, {equation.u: w[cells]})
        energies.add(matrices, whole[cells])
        change = space.by_node(w[cells] - u[cells])[:, space.element.scalar.dofmap]
        terms[:, cells] = np.abs(cell_energies(space, matrices, change))
    squares = np.tensordot(energies.reciprocals(), terms, 1)
    sums = np.array([squares.size, squares.sum(), (squares**2).sum()])
    count, first, second = total(space.comm, sums)
    return squares.sum(axis=1), first**2 / second / count if second > 0 else 1.0


def _integrals(space: FineSpace, function: np.ndarray) -> np.ndarray:
    """Return the integral of a scalar function over each local fine cell."""
    rule, cells = space.hierarchy.mesh.rule_for(space.element), np.arange(len(function))
    values = function[:, space.element.dofmap] @ rule.shapes.T
    return (values * rule.determinants(cells)) @ rule.weights
