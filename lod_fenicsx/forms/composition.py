"""Finds the fields of a vector unknown from its tensor, and the gradients that count.

A *field* is a quantity with one unit: a displacement, a plate's rotations, or a single component.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import combinations, combinations_with_replacement

import numpy as np
import ufl
from dolfinx import fem
from scipy.linalg import qr
from scipy.sparse.csgraph import connected_components

from lod_fenicsx.errors import InputError
from lod_fenicsx.forms import symbolic
from lod_fenicsx.forms.cell_form import CellForm
from lod_fenicsx.forms.dofs import FineDofs
from lod_fenicsx.runtime.parallel import total

# The fields are found on this many coarse cells. They are spread out, whatever the partition.
_CELLS = 6
# Pairs of a value and a slope of u. There are several, as a law may vanish or be undefined at some.
_STATES = ((0.0, 0.0), (0.7, 0.0), (1009.0, 0.0), (0.7, 1e-3))
# An entry below this is rounding, with each component's own tensor as the unit.
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Composition:
    """How the components of u form fields. Gradients have the shape (components, dim).

    Attributes:
        field: The number of each component's field, from 0 on.
        rotations: The gradients that give no flux although their components have one.
        basis: The gradients on which the tensor must be definite. For several fields, they are
            scaled so that the tensor has about the same size on all.
        without_flux: The components without a flux, such as a species that does not diffuse.
        is_coupled: Whether the symmetric part of the tensor joins two fields.
        stiffness: The rough size of the weakest field's tensor.
    """

    field: np.ndarray
    rotations: np.ndarray
    basis: np.ndarray
    without_flux: tuple[int, ...] = ()
    is_coupled: bool = False
    stiffness: float = 1.0

    @classmethod
    @lru_cache(maxsize=8)
    def single(cls, count: int, dim: int) -> "Composition":
        """Return the composition of one field, a displacement if each axis has a component."""
        planes = list(combinations(range(dim), 2)) * (count == dim)
        rotations = np.zeros((len(planes), count, dim))
        for rotation, (a, b) in zip(rotations, planes, strict=True):
            rotation[a, b], rotation[b, a] = -1.0, 1.0
        return cls(np.zeros(count, int), rotations, gradient_basis(count, dim))

    @cached_property
    def masks(self) -> np.ndarray:
        """Which components each field has, (fields, components)."""
        return self.field == np.arange(self.field.max() + 1)[:, None]

    @cached_property
    def has_several(self) -> bool:
        """Whether u has more than one field."""
        return len(self.masks) > 1


@lru_cache(maxsize=8)
def gradient_basis(count: int, dim: int) -> np.ndarray:
    """Return an orthonormal basis of the gradients that count, (size, components, dim)."""
    units = np.eye(count * dim).reshape(count, dim, count, dim)
    if count != dim:
        return units.reshape(-1, count, dim)
    strains = [units[i, j] + units[j, i] for i, j in combinations_with_replacement(range(dim), 2)]
    return np.array([strain / np.linalg.norm(strain) for strain in strains])


def composition_of(
    space: FineDofs, stiffness: CellForm, jacobian: ufl.Form, u: fem.Function
) -> Composition:
    """Find the fields of a vector u from Newton's stiffness with the present data. Collective."""
    count, dim = space.components, space.pattern.dim
    single = Composition.single(count, dim)
    if (tensor := _mean_tensor(space, stiffness, u)) is None:
        return single
    sizes = np.abs(np.einsum("caca->c", tensor)) / dim
    roots = np.sqrt(np.where(sizes > 0, sizes, 1))
    scaled = tensor / np.outer(roots, roots)[:, None, :, None]
    across = np.abs(scaled).max(axis=(1, 3), where=~np.eye(dim, dtype=bool)[:, None], initial=0)
    if count == dim and (across > _ROUNDING)[~np.eye(count, dtype=bool)].any():
        # This is a body. Under a prestress, its rotations need not be free of energy.
        return single
    field, rotations = _displacements(scaled, sizes > 0)
    rotations /= roots[:, None]
    rotations /= np.abs(rotations).max(axis=(1, 2), keepdims=True, initial=0)
    bases = []
    for own in (field == k for k in range(field.max() + 1)):
        if sizes[own].any():
            free = rotations.reshape(-1, count * dim) * own.repeat(dim)
            counted = _spanning(np.diag(own.repeat(dim)) - np.linalg.pinv(free) @ free)
            bases.append(counted.reshape(-1, count, dim) / np.sqrt(sizes[own].mean()))
    is_coupled = (np.abs(scaled).max(axis=(1, 3)) > _ROUNDING)[field != field[:, None]].any()
    without_flux, weakest = tuple(np.flatnonzero(sizes == 0).tolist()), sizes[sizes > 0].min()
    for c in without_flux:
        if not symbolic.has_diagonal_term(jacobian, c):
            raise InputError(
                f"Component {c} of u has no flux, and its equation has no term in u[{c}] itself, "
                "as a pressure or a multiplier in a mixed method. That is not supported. Eliminate "
                "it, or give it a small compressibility or diffusion."
            )
    return Composition(field, rotations, np.vstack(bases), without_flux, bool(is_coupled), weakest)


def _mean_tensor(space: FineDofs, stiffness: CellForm, u: fem.Function) -> np.ndarray | None:
    """Return the mean tensor on a few cells, (components, dim, components, dim), or None.

    It is taken at the first of `_STATES` at which the most components have a flux.
    """
    hierarchy = space.hierarchy
    every, shape = len(space.topology.cells), (space.components, space.pattern.dim)
    chosen = (every * (np.arange(_CELLS) * (5**0.5 - 1) / 2 % 1)).astype(int)
    cells = np.flatnonzero(np.isin(space.topology.owned, chosen))
    nodes = hierarchy.nodes(cells, is_relative=True)
    x = nodes[:, space.element.scalar.dofmap]
    x = (x - x[:, :, :1]).reshape(-1, *x.shape[2:])
    linear = np.einsum("kva,cd->kvcda", x, np.eye(shape[0]))
    linear = linear.reshape(len(x), space.element.dofmap.shape[1], np.prod(shape))
    volume = total(space.comm, hierarchy.mesh.quadrature.volumes(cells).sum()[None])
    best, most = None, 0
    for value, slope in _STATES if stiffness.reads(u) else _STATES[:1]:
        state = value + slope * nodes @ (2 + np.sin(np.arange(np.prod(shape)))).reshape(shape).T
        state = state.reshape(len(cells), space.element.node_count)
        matrices = stiffness.elements(cells, {u: state})
        products = matrices.reshape(-1, *matrices.shape[2:]) @ linear
        tensor = total(space.comm, np.tensordot(linear, products, ((0, 1), (0, 1)))) / volume
        shown = tensor.diagonal().reshape(shape).any(axis=1).sum() * np.isfinite(tensor).all()
        if shown > most:
            best, most = tensor.reshape(shape * 2), shown
        if most == shape[0]:
            break
    return best


def _displacements(tensor: np.ndarray, has_flux: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the field of each component, and the rotations.

    A displacement has one component for each axis, and as many gradients without energy as there
    are planes. Any other such gradient is a fault, which the check of the tensor then reports.
    """
    count, dim = tensor.shape[:2]
    flat = tensor.reshape(count * dim, -1) + np.diag(~has_flux.repeat(dim))
    energies, vectors = np.linalg.eigh(flat)
    free = vectors[:, np.abs(energies) < _ROUNDING]
    projection = np.where(np.abs(free @ free.T) > _ROUNDING**0.5, free @ free.T, 0.0)
    group = connected_components(projection.reshape(tensor.shape).any(axis=(1, 3)))[1]
    field, rotations = np.arange(count), [np.zeros((0, count * dim))]
    for own in (group == k for k in range(group.max() + 1)):
        nullity = round(projection.diagonal() @ own.repeat(dim))
        if 1 < own.sum() == dim and nullity == dim * (dim - 1) // 2:
            field[own] = own.argmax()
            rotations.append(_spanning(projection * own.repeat(dim)))
    return np.unique(field, return_inverse=True)[1], np.vstack(rotations).reshape(-1, count, dim)


def _spanning(projection: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of a projection's range, in sparse rows such as strains."""
    rows = qr(projection, pivoting=True)[0].T[: round(np.trace(projection))]
    return np.where(np.abs(rows) > _ROUNDING, rows, 0.0)
