"""Refuses supports that leave a vector unknown free to move, or that swallow a point load."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem

from lod_fenicsx.errors import InputError
from lod_fenicsx.forms.cell_form import CellForm
from lod_fenicsx.forms.domains import integration_domain
from lod_fenicsx.forms.motions import Motions
from lod_fenicsx.forms.quadrature import EVERYWHERE, subdomains_of
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.mesh.geometry import point_text
from lod_fenicsx.runtime.parallel import total

# The energy of a motion that is free is below this share of the terms that cancel in it.
_ROUNDING = 1e-13


def check_held(
    space: FineSpace, jacobian: CellForm, u: fem.Function, states: Sequence[float]
) -> None:
    """Try the motions that the conditions leave free, at some constant values of u. Collective."""
    # Several fields can move together in further ways, as a plate tilts with its rotations.
    motions, shape = space.motions, (space.components, space.pattern.dim)
    if space.composition.has_several:
        motions = space.motions_with(np.eye(shape[0] * shape[1]).reshape(-1, *shape))
    for part, free in motions.free.items():
        cells = np.flatnonzero(motions.part[space.topology.owned] == part)
        # What resists a motion usually does so in every cell, so one cell is tried first.
        for some in (cells[:1], cells):
            energies = _energies(space, (jacobian, u, states), motions, free, some)
            if not len(loose := space.comm.bcast(_without_energy(energies))):
                break
        else:
            point = point_text(space.topology.centres[np.argmax(motions.part == part)])
            where = "" if (motions.part == part).all() else f" on the part of the mesh at {point}"
            raise InputError(
                f"The problem is singular{where}: u is fixed only up to "
                f"{motions.describe(free @ loose.T)}. Give Dirichlet values that stop this, if "
                "only for one component at one point."
            )


def _energies(
    space: FineSpace,
    form: tuple[CellForm, fem.Function, Sequence[float]],
    motions: Motions,
    free: np.ndarray,
    chosen: np.ndarray,
) -> np.ndarray:
    """For each state, the Jacobian between the free motions, and the size of its terms."""
    jacobian, u, states = form
    energies = np.zeros((len(states), 2, free.shape[1], free.shape[1]))
    for cells in space.hierarchy.chunks(chosen):
        moved = free.T @ motions.on_cells(cells)
        for k, value in enumerate(states):
            at = {u: np.full((len(cells), space.element.node_count), value)}
            elements = jacobian.elements(cells, at)
            for j, (a, w) in enumerate([(elements, moved), (np.abs(elements), np.abs(moved))]):
                energies[k, j] += (space.apply(a, w) @ w.mT).sum(axis=0).T
    return np.nan_to_num(total(space.comm, energies), posinf=0.0, neginf=0.0)


def _without_energy(energies: np.ndarray) -> np.ndarray:
    """Orthonormal rows of factors for the motions that have none in any state."""
    values, sizes = (energies[:, k].reshape(-1, energies.shape[-1]) for k in (0, 1))
    # Each equation and each field has its own unit, so rows and columns are scaled apart.
    rows = sizes.max(axis=1, keepdims=True).clip(min=1e-300)
    columns = (sizes / rows).max(axis=0)
    columns[columns == 0] = 1.0
    _, found, vectors = np.linalg.svd(values / rows / columns)
    return np.linalg.qr((vectors[found < _ROUNDING] / columns).T)[0].T


def check_point_loads(F: ufl.Form, space: FineSpace) -> None:
    """Refuse an integral over chosen vertices that are all fixed. Collective."""
    is_fixed = space.by_node(space.fixed.nodes).all(axis=2)
    for integral in F.integrals_by_type("vertex"):
        for name in set(subdomains_of(integral)) - {EVERYWHERE}:
            entities = integration_domain(F, "vertex", name, space.hierarchy).entities
            cells, children = np.divmod(entities[:, 0], space.pattern.child_count)
            fixed = is_fixed[cells, space.element.scalar.dofmap[children, entities[:, 1]]]
            held, count = total(space.comm, np.array([fixed.sum(), len(fixed)]))
            if 0 < held == count:
                raise InputError(
                    f"The point source dP({name}) lies on nodes that bcs fix, so it would have no "
                    "effect. Move it, or leave those nodes free."
                )
