"""A field that is constant on the cells of a grid."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True, eq=False)
class Raster:
    """Values on the cells of a rectilinear grid.

    Attributes:
        values: Indexed `[i]`, `[j, i]` or `[k, j, i]` from the lowest corner, then by component.
        dim: The number of axes in space.
        absent: How many layers before and after `values` are left out, along their first axis.
        labels: Each cell's index into `names`, the user's names of the phases, if labels are kept.
        faces: The coordinates of the cells' faces along each axis, if the file states them.
        shares: The faces as shares of the mesh's bounding box, or None if equal cells fill the box.
    """

    values: np.ndarray
    dim: int
    absent: tuple[int, int] = (0, 0)
    labels: np.ndarray | None = None
    names: tuple[str, ...] = ()
    faces: list[np.ndarray] | None = None
    shares: list[np.ndarray] | None = None
    is_in_degrees: bool = False

    @property
    def cells(self) -> tuple[int, ...]:
        """The number of cells along x, y and z."""
        return *self.values.shape[1 : self.dim][::-1], len(self.values) + sum(self.absent)

    @property
    def value_shape(self) -> tuple[int, ...]:
        """`()` for a scalar, `(dim,)` for a diagonal tensor and `(dim, dim)` for a full one."""
        return self.values.shape[self.dim :]

    def summary(self) -> str:
        """Return the cell counts and the range of the values, for the log."""
        kind = ("values", "diagonal tensors", "full tensors")[len(self.value_shape)]
        low, high = self.values.min(), self.values.max()
        return f"{describe(self.cells)} cells, {kind} {low:g} to {high:g}"

    def positions(self, points: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Convert points of the mesh's bounding box [lower, upper] to units of raster cells."""
        shares = (points - lower) / (upper - lower)
        if self.shares is None:
            return shares * self.cells
        counts = (np.interp(shares[..., k], s, range(len(s))) for k, s in enumerate(self.shares))
        return np.stack([*counts], axis=-1)

    def sample(self, points: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> np.ndarray:
        """Return the value at each of `points`.

        A point on a face takes the cell above it, and one outside the raster the nearest cell.
        """
        points, lower, upper = (
            np.asarray(array, dtype=float)[..., : self.dim] for array in (points, lower, upper)
        )
        cells = np.array(self.cells)
        width = (upper - lower) / cells
        # Round-off in a centroid depends on the partition, and grows away from the origin.
        slack = 1e-9 + 64 * np.finfo(float).eps * np.maximum(abs(lower), abs(upper)) / width
        index = np.floor(self.positions(points, lower, upper) + slack).clip(0, cells - 1)
        index = index.astype(np.intp)
        index[..., -1] -= self.absent[0]
        return self.values[tuple(index.T[::-1])]

    def layers(self, start: int, stop: int) -> "Raster":
        """Return a copy of a whole raster that holds only the layers from `start` to `stop`."""
        labels = None if self.labels is None else self.labels[start:stop].copy()
        absent = start, len(self.values) - stop
        return replace(self, values=self.values[start:stop].copy(), labels=labels, absent=absent)

    def joined(self, parts: Sequence["Raster"]) -> "Raster":
        """Return the whole raster, from results of `layers` that cover it."""

        def whole(arrays: list[Any]) -> np.ndarray:
            out = np.empty((self.cells[-1], *arrays[0].shape[1:]), arrays[0].dtype)
            for part, array in zip(parts, arrays, strict=True):
                out[part.absent[0] :][: len(array)] = array
            return out

        labels = None if self.labels is None else whole([part.labels for part in parts])
        return replace(self, values=whole([p.values for p in parts]), absent=(0, 0), labels=labels)


def describe(cells: tuple[int, ...]) -> str:
    """Return cell counts as text, such as 60×220."""
    return "×".join(map(str, cells))
