"""Finds the fields of a vector unknown from the tensor of its form, on a few cells."""

import numpy as np
import ufl
from dolfinx import fem
from scipy.linalg import qr
from scipy.sparse.csgraph import connected_components

from lod_fenicsx.errors import InputError
from lod_fenicsx.forms import symbolic
from lod_fenicsx.forms.cell_form import CellForm
from lod_fenicsx.forms.composition import Composition
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.runtime.parallel import total

# So many coarse cells are examined. They are spread out, and the same for any number of ranks.
_CELLS = 6
# A law may vanish or be undefined at some of these pairs of a value and a slope of u.
_STATES = ((0.0, 0.0), (0.7, 0.0), (1009.0, 0.0), (0.7, 1e-3))
# With each component's own tensor as the unit, less than this is rounding.
_NOTHING = 1e-9


def composition_of(
    space: FineSpace, stiffness: CellForm, jacobian: ufl.Form, u: fem.Function
) -> Composition:
    """Find the fields of u from Newton's stiffness form, with the present data. Collective."""
    count, dim = space.components, space.pattern.dim
    single = Composition.single(count, dim)
    if count == 1 or (tensor := _mean_tensor(space, stiffness, u)) is None:
        return single
    sizes = np.abs(np.einsum("caca->c", tensor)) / dim
    roots = np.sqrt(np.where(sizes > 0, sizes, 1))
    scaled = tensor / np.outer(roots, roots)[:, None, :, None]
    across = np.abs(scaled).max(axis=(1, 3), where=~np.eye(dim, dtype=bool)[:, None], initial=0)
    if count == dim and (across > _NOTHING)[~np.eye(count, dtype=bool)].any():
        # This is a body. Under a prestress, its rotations need not be free of energy.
        return single
    field, turns = _displacements(scaled, sizes > 0)
    turns /= roots[:, None]
    turns /= np.abs(turns).max(axis=(1, 2), keepdims=True, initial=0)
    bases = []
    for own in (field == k for k in range(field.max() + 1)):
        if sizes[own].any():
            free = turns.reshape(-1, count * dim) * own.repeat(dim)
            counted = _spanning(np.diag(own.repeat(dim)) - np.linalg.pinv(free) @ free)
            bases.append(counted.reshape(-1, count, dim) / np.sqrt(sizes[own].mean()))
    is_coupled = (np.abs(scaled).max(axis=(1, 3)) > _NOTHING)[field != field[:, None]].any()
    without_flux, weakest = tuple(np.flatnonzero(sizes == 0).tolist()), sizes[sizes > 0].min()
    _check_without_flux(jacobian, without_flux)
    return Composition(field, turns, np.vstack(bases), without_flux, bool(is_coupled), weakest)


def _mean_tensor(space: FineSpace, stiffness: CellForm, u: fem.Function) -> np.ndarray | None:
    """(components, dim, components, dim), at the first state at which all that have one show it."""
    hierarchy = space.hierarchy
    every, shape = len(space.topology.cells), (space.components, space.pattern.dim)
    chosen = (every * (np.arange(_CELLS) * (5**0.5 - 1) / 2 % 1)).astype(int)
    cells = np.flatnonzero(np.isin(space.topology.owned, chosen))
    nodes = hierarchy.mesh.points(cells, is_relative=True)
    x = nodes[:, hierarchy.pattern.children]
    x = (x - x[:, :, :1]).reshape(-1, *x.shape[2:])
    linear = np.einsum("kva,cd->kvcda", x, np.eye(shape[0]))
    linear = linear.reshape(len(x), space.element.vertex_count, np.prod(shape))
    volume, best, most = (
        total(space.comm, hierarchy.mesh.quadrature.volumes(cells).sum()[None]),
        None,
        0,
    )
    for value, slope in _STATES if stiffness.reads(u) else _STATES[:1]:
        state = value + slope * nodes @ (2 + np.sin(np.arange(np.prod(shape)))).reshape(shape).T
        matrices = stiffness.elements(
            cells, {u: state.reshape(len(cells), space.element.node_count)}
        )
        products = matrices.reshape(-1, *matrices.shape[2:]) @ linear
        tensor = total(space.comm, np.tensordot(linear, products, ((0, 1), (0, 1)))) / volume
        shown = tensor.diagonal().reshape(shape).any(axis=1).sum() * np.isfinite(tensor).all()
        if shown > most:
            best, most = tensor.reshape(shape * 2), shown
        if most == shape[0]:
            break
    return best


def _displacements(tensor: np.ndarray, has_flux: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The field of each component, and the rotations.

    A displacement has one component for each axis, and as many gradients without energy as there
    are planes. Any other such gradient is a fault, which the check of the tensor then reports.
    """
    count, dim = tensor.shape[:2]
    flat = tensor.reshape(count * dim, -1) + np.diag(~has_flux.repeat(dim))
    energies, vectors = np.linalg.eigh(flat)
    free = vectors[:, np.abs(energies) < _NOTHING]
    projection = np.where(np.abs(free @ free.T) > _NOTHING**0.5, free @ free.T, 0.0)
    group = connected_components(projection.reshape(tensor.shape).any(axis=(1, 3)))[1]
    field, turns = np.arange(count), [np.zeros((0, count * dim))]
    for own in (group == k for k in range(group.max() + 1)):
        nullity = round(projection.diagonal() @ own.repeat(dim))
        if 1 < own.sum() == dim and nullity == dim * (dim - 1) // 2:
            field[own] = own.argmax()
            turns.append(_spanning(projection * own.repeat(dim)))
    return np.unique(field, return_inverse=True)[1], np.vstack(turns).reshape(-1, count, dim)


def _spanning(projection: np.ndarray) -> np.ndarray:
    """Orthonormal rows that span its range. Each has few entries, like a strain or a rotation."""
    rows = qr(projection, pivoting=True)[0].T[: round(np.trace(projection))]
    return np.where(np.abs(rows) > _NOTHING, rows, 0.0)


def _check_without_flux(jacobian: ufl.Form, components: tuple[int, ...]) -> None:
    for c in components:
        if not symbolic.has_own_term(jacobian, c):
            raise InputError(
                f"Component {c} of u has no flux, and its equation has no term in u[{c}] itself, "
                "as a pressure or a multiplier in a mixed method. That is not supported. Eliminate "
                "it, or give it a small compressibility or diffusion."
            )
