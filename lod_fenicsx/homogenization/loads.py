"""The unit mean gradients, which are the rows and columns of an effective tensor."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lod_fenicsx.errors import InputError
from lod_fenicsx.mesh.periodic import AXES

_VOIGT = {2: ((0, 0), (1, 1), (0, 1)), 3: ((0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1))}


@dataclass(frozen=True, eq=False)
class Loads:
    """The names of the loads, and their unit gradients of shape (loads, components, dim)."""

    names: tuple[str, ...]
    units: np.ndarray

    @classmethod
    def of_gradients(cls, components: int, dim: int) -> "Loads":
        """Return one load for each entry of the gradient, row by row."""
        rows = [""] if components == 1 else [str(c) for c in range(components)]
        names = tuple(row + axis for row in rows for axis in AXES[:dim])
        return cls(names, np.eye(components * dim).reshape(-1, components, dim))

    @classmethod
    def of_strains(cls, dim: int) -> "Loads":
        """Return the unit strains in Voigt's order, with engineering shear strains."""
        units = np.zeros((len(_VOIGT[dim]), dim, dim))
        for unit, (i, j) in zip(units, _VOIGT[dim], strict=True):
            unit[i, j] += 0.5
            unit[j, i] += 0.5
        return cls(tuple(AXES[i] + AXES[j] for i, j in _VOIGT[dim]), units)

    @property
    def are_strains(self) -> bool:
        """Whether the loads are strains, as in elasticity."""
        return len(self.names) < self.units[0].size

    def gradient(self, given: Any, key: str) -> np.ndarray:
        """Check a user's gradient, a matrix or a factor for each load, and return the matrix."""
        try:
            values = np.array(given, float)
        except (TypeError, ValueError):
            values = np.array(np.nan)
        shape = self.units.shape[1:]
        if values.shape not in ((len(self.names),), shape) or not np.isfinite(values).all():
            matrix = f", or a {shape[0]}×{shape[1]} matrix" * (shape[0] > 1)
            raise InputError(
                f"{key} must be {len(self.names)} numbers, for {', '.join(self.names)}{matrix}, "
                f"not {given!r}."
            )
        return values if values.ndim == 2 else np.tensordot(values, self.units, 1)

    @property
    def duals(self) -> np.ndarray:
        """The matrices whose products with a gradient are its factors, up to a rotation."""
        return self.units / (self.units**2).sum(axis=(1, 2), keepdims=True)
