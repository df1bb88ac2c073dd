"""What the components of u are: which of them form a field, and which gradients count.

A *field* is a quantity with one unit: a displacement, a plate's rotations, or a single component.
`forms.anatomy` finds the fields of a form.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import combinations, combinations_with_replacement

import numpy as np


@dataclass(frozen=True, eq=False)
class Composition:
    """Gradients have the shape (components, dim).

    Attributes:
        field: The number of each component's field, from 0 on.
        turns: The gradients that have no flux although their components do: rigid rotations.
        basis: The gradients on which the tensor must be definite. Those of several fields are
            scaled so that the tensor has about the same size on all.
        without_flux: The components that have none, such as a species that does not diffuse.
        is_coupled: Whether the symmetric part of the tensor joins two fields.
        stiffness: About the tensor of the weakest field.
    """

    field: np.ndarray
    turns: np.ndarray
    basis: np.ndarray
    without_flux: tuple[int, ...] = ()
    is_coupled: bool = False
    stiffness: float = 1.0

    @classmethod
    @lru_cache(maxsize=8)
    def single(cls, count: int, dim: int) -> "Composition":
        """One field. With a component for each axis, it is a displacement."""
        planes = list(combinations(range(dim), 2)) * (count == dim)
        turns = np.zeros((len(planes), count, dim))
        for turn, (a, b) in zip(turns, planes, strict=True):
            turn[a, b], turn[b, a] = -1.0, 1.0
        return cls(np.zeros(count, int), turns, gradient_basis(count, dim))

    @cached_property
    def masks(self) -> np.ndarray:
        """Which components each field has, (fields, components)."""
        return self.field == np.arange(self.field.max() + 1)[:, None]

    @cached_property
    def has_several(self) -> bool:
        """Whether there is more than one field."""
        return len(self.masks) > 1


@lru_cache(maxsize=8)
def gradient_basis(count: int, dim: int) -> np.ndarray:
    """An orthonormal basis of the gradients that count, (size, components, dim)."""
    units = np.eye(count * dim).reshape(count, dim, count, dim)
    if count != dim:
        return units.reshape(-1, count, dim)
    strains = [units[i, j] + units[j, i] for i, j in combinations_with_replacement(range(dim), 2)]
    return np.array([strain / np.linalg.norm(strain) for strain in strains])
