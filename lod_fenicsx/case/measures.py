"""The numbers of a solution: norms, outflows and errors."""

from typing import Any

import numpy as np
from scipy import sparse

from lod_fenicsx.case.model import Model
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.nonlinear.plain import solve_fine
from lod_fenicsx.runtime.petsc_options import PetscOptions
from lod_fenicsx.solver.solver import Solver


def describe(model: Model, space: FineSpace, outflows: list[float]) -> dict[str, Any]:
    """The `solution` or `reference` entry of the summary, for the present u. Collective.

    Args:
        outflows: For each of the model's Dirichlet conditions and each component.
    """
    u = space.read(model.u)
    fluxes = model.conditions.outflows(outflows, space.hierarchy)
    (least, most) = space.value_range(u)
    return {
        "h1_seminorm": float(space.norms.seminorms(u)[0]),
        "l2_norm": float(space.norms.l2_norms(u)[0]),
        "min": space.for_users(least),
        "max": space.for_users(most),
        **({"probes": probes} if (probes := model.probes(space)) else {}),
        "boundary_flux": {on: space.for_users(flux) for on, flux in fluxes.items()},
    }


def solve_reference(
    model: Model, solver: Solver, guess: np.ndarray
) -> tuple[np.ndarray, dict[str, Any]]:
    """The fine solution and its description. The model's u is left as it was. Collective."""
    before, space, outflows = model.u.x.array.copy(), solver.space, list[float]()

    def solve(guess: np.ndarray) -> np.ndarray:
        space.write(guess, model.u)
        options = PetscOptions("reference_")
        outflows[:] = solve_fine(solver.equation.F, model.u, space.fixed.bcs, options, space=space)
        return space.read(model.u)

    try:
        u = solver.discretization.at_the_mean(guess, solve)
        space.write(u, model.u)
        return u, describe(model, space, outflows[: len(model.bcs) * space.components])
    finally:
        model.u.x.array[:] = before


def relative_errors(
    space: FineSpace, reference: np.ndarray, u: np.ndarray, coarse_part: np.ndarray
) -> dict[str, float]:
    """The paper's e_LOD (`h1`) and e_H (`macro_l2`), and the L² error. Collective.

    Where the reference's norm is zero, the error is absolute. Of several fields, the worst counts.
    """
    parts = zip(*map(space.by_field, (reference, u, coarse_part)), strict=True)
    errors = [_errors_of_a_field(space, *part) for part in parts]
    return {key: max(one[key] for one in errors) for key in errors[0]}


def _errors_of_a_field(
    space: FineSpace, reference: np.ndarray, u: np.ndarray, coarse_part: np.ndarray
) -> dict[str, float]:
    h1_error, h1 = space.norms.seminorms(reference - u, reference)
    l2_error, macro_error, l2 = space.norms.l2_norms(
        reference - u, reference - coarse_part, reference
    )
    extent = space.topology.extent.min()
    h1, l2 = h1 if h1 * extent > 1e-11 * l2 else 1.0, l2 or 1.0
    return {
        "h1": float(h1_error / h1),
        "l2": float(l2_error / l2),
        "macro_l2": float(macro_error / l2),
    }


def best_approximation(space: FineSpace, u: np.ndarray) -> np.ndarray:
    """The coarse function with u's boundary values that is nearest to u in L². Collective."""
    from scipy.sparse.linalg import spsolve

    hierarchy, rule = space.hierarchy, space.hierarchy.mesh.quadrature
    loads = np.zeros(space.topology.cell_vertices.shape)
    masses = np.zeros((*loads.shape, loads.shape[1]))
    hats = rule.hats.reshape(-1, loads.shape[1])
    for cells in hierarchy.chunks():
        values = np.tensordot(u[cells][:, space.element.dofmap], rule.shapes, (2, 1))
        weights = np.broadcast_to(rule.determinants(cells) * rule.weights, values.shape)
        if hierarchy.active is not None:
            weights = weights * hierarchy.active[cells, :, None]
        weighted = weights.reshape(len(cells), 1, -1) * hats.T
        loads[cells] = (weighted @ values.reshape(len(cells), -1, 1))[:, :, 0]
        masses[cells] = weighted @ hats
    gathered = space.comm.allgather((masses, space.topology.cell_vertices))
    masses, vertices = (np.concatenate(part) for part in zip(*gathered, strict=True))
    rows, columns = np.broadcast_arrays(vertices[:, :, None], vertices[:, None, :])
    mass = sparse.csr_array((masses.ravel(), (rows.ravel(), columns.ravel())))
    x, free = space.fixed.at_vertices(u), np.flatnonzero(~space.fixed.vertices)
    load = space.topology.vertex_sums(loads) - mass @ x
    if len(free):
        x[free] = spsolve(mass[free][:, free].tocsc(), load[free])
    return space.prolong(x)
