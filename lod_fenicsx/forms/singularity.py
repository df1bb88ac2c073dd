"""Refuses a problem in which neither the conditions nor the form fix u.

All functions are collective, unless they are marked as local.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NoReturn

import numpy as np
from dolfinx import fem

from lod_fenicsx.errors import InputError
from lod_fenicsx.forms.cell_form import CellForm
from lod_fenicsx.forms.motions import Motions
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.mesh.geometry import point_text
from lod_fenicsx.runtime.parallel import total

# The energy of a motion that is free is below this share of the terms that cancel in it.
_ROUNDING = 1e-13
# A term counts as depending on u if it differs between two of these constant values of u.
_PROBES = (0.0, 0.7, -1.3, 1009.0)
# A drain or a spring fixes u only beyond its threshold, which may lie at any datum.
_FAR_PROBES = (-1e12, 1e12)


def check_level(space: FineSpace, residual: CellForm, u: fem.Function) -> None:
    """Refuse a part of the mesh in which nothing fixes the level of a scalar u."""
    part = space.motions.floating_parts
    if (is_free := (part >= 0) & ~anchored(residual, u, part)).any():
        _refuse(
            space,
            is_free,
            "with pure Neumann conditions, u is fixed only up to a constant. Give its mean, as in "
            "mean = 0, or a Dirichlet value, or a reaction.",
        )


def check_supports(space: FineSpace, jacobian: CellForm, u: fem.Function) -> None:
    """Refuse a motion of a vector u that the conditions leave free, and that costs no energy."""
    # Several fields can move together in further ways, as a plate tilts with its rotations.
    motions, shape = space.motions, (space.components, space.pattern.dim)
    if space.composition.has_several:
        motions = space.motions_with(np.eye(shape[0] * shape[1]).reshape(-1, *shape))
    for part, free in motions.free.items():
        cells = np.flatnonzero(motions.part[space.topology.owned] == part)
        # What resists a motion usually does so in every cell, so one cell is tried first.
        for some in (cells[:1], cells):
            energies = _energies(space, jacobian, u, motions, free, some)
            if not len(loose := space.comm.bcast(_without_energy(energies))):
                break
        else:
            _refuse(
                space,
                motions.part == part,
                f"u is fixed only up to {motions.describe(free @ loose.T)}. Give Dirichlet values "
                "that stop this, if only for one component at one point.",
            )


def anchored(residual: CellForm, u: fem.Function, part: np.ndarray) -> np.ndarray:
    """Mark the coarse cells in whose part of the mesh a term of F fixes the level of u.

    Args:
        part: The part of each coarse cell, or -1 if the cell is not to be examined.
    """
    if part.max() < 0:
        return part >= 0
    topology = residual.hierarchy.topology
    own = part[topology.owned]
    is_anchor = anchoring_children(residual, u, np.flatnonzero(own >= 0)).any(axis=1)
    anchors = total(topology.comm, np.bincount(own[is_anchor], minlength=part.max() + 1))
    return (part >= 0) & (anchors[part] > 0)


def anchoring_children(
    residual: CellForm, u: fem.Function, examined: np.ndarray | None = None
) -> np.ndarray:
    """Mark the children of local cells on which a term of F fixes the level of u. Local."""
    hierarchy = residual.hierarchy
    changes = np.zeros((hierarchy.cell_count, hierarchy.pattern.child_count), bool)
    for cells in hierarchy.chunks(examined):
        # The flux drops out when F is tested with v = 1. The level of u is fixed only if what
        # remains depends on u. A law may be undefined at some of the constants.
        with np.errstate(invalid="ignore", over="ignore"):
            found = at_constants(residual, u, cells, values=_PROBES + _FAR_PROBES)
            probes = [(e.sum(axis=2), np.abs(e).sum(axis=2)) for e in found]
            for (a, size_a), (b, size_b) in combinations(probes, 2):
                changes[cells] |= np.abs(a - b) > 1e-10 * (size_a + size_b)
    return changes


def at_constants(
    form: CellForm,
    u: fem.Function,
    cells: np.ndarray,
    only: str | None = None,
    values: Sequence[float] = _PROBES,
) -> Iterator[np.ndarray]:
    """Yield the element tensors on local cells for several constant values of u. Local."""
    shape = len(cells), form.hierarchy.element.node_count
    return (form.elements(cells, {u: np.full(shape, value)}, only) for value in values)


def _refuse(space: FineSpace, is_free: np.ndarray, reason: str) -> NoReturn:
    point = point_text(space.topology.centres[np.argmax(is_free)])
    where = "" if is_free.all() else f" on the part of the mesh at {point}"
    raise InputError(f"The problem is singular{where}: {reason}")


def _energies(
    space: FineSpace,
    jacobian: CellForm,
    u: fem.Function,
    motions: Motions,
    free: np.ndarray,
    chosen: np.ndarray,
) -> np.ndarray:
    """Return for each probe the Jacobian between the free motions, and the size of its terms."""
    energies = np.zeros((len(_PROBES), 2, free.shape[1], free.shape[1]))
    for cells in space.hierarchy.chunks(chosen):
        moved = free.T @ motions.on_cells(cells)
        for k, elements in enumerate(at_constants(jacobian, u, cells)):
            for j, (a, w) in enumerate([(elements, moved), (np.abs(elements), np.abs(moved))]):
                energies[k, j] += (space.apply(a, w) @ w.mT).sum(axis=0).T
    return np.nan_to_num(total(space.comm, energies), posinf=0.0, neginf=0.0)


def _without_energy(energies: np.ndarray) -> np.ndarray:
    """Return the motions that have no energy at any probe, as orthonormal rows of factors."""
    values, sizes = (energies[:, k].reshape(-1, energies.shape[-1]) for k in (0, 1))
    # Each equation and each field has its own unit, so rows and columns are scaled apart.
    rows = sizes.max(axis=1, keepdims=True).clip(min=1e-300)
    columns = (sizes / rows).max(axis=0)
    columns[columns == 0] = 1.0
    _, found, vectors = np.linalg.svd(values / rows / columns)
    return np.linalg.qr((vectors[found < _ROUNDING] / columns).T)[0].T
