"""Many locally supported fine functions, stored as one dense block per coarse cell."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lod_fenicsx.kernels.products import combine, dot_rows, find_rows


@dataclass(frozen=True)
class CellBlocks:
    """Functions with integer labels on some local cells.

    Attributes:
        cells: Local cell indices.
        first: Cell i has the rows `first[i]:first[i + 1]`.
        labels: The function of each row, ascending within a cell.
        values: (rows, nodes).
    """

    cells: np.ndarray
    first: np.ndarray
    labels: np.ndarray
    values: np.ndarray

    @classmethod
    def uniform(cls, cells: np.ndarray, labels: np.ndarray, values: np.ndarray) -> "CellBlocks":
        """From equally many rows per cell: labels (cells, count), values (cells, count, nodes)."""
        first = np.arange(len(cells) + 1) * labels.shape[1]
        return cls(cells, first, labels.ravel(), values.reshape(labels.size, values.shape[2]))

    @property
    def row_cells(self) -> np.ndarray:
        """The position in `cells` of each row."""
        return np.repeat(np.arange(len(self.cells)), np.diff(self.first))

    def split(self, size: int) -> Iterator["CellBlocks"]:
        """Views of `size` cells each."""
        for start in range(0, len(self.cells), size):
            first = self.first[start : start + size + 1]
            rows = slice(first[0], first[-1])
            cells = self.cells[start : start + size]
            yield CellBlocks(cells, first - first[0], self.labels[rows], self.values[rows])

    def combine(self, coefficients: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Add Σ coefficients[label] × function to `out`, (cells, nodes)."""
        out = np.zeros((len(self.cells), self.values.shape[1])) if out is None else out
        combine(self.first, self.values, coefficients[self.labels], out)
        return out

    def dot(self, vectors: np.ndarray) -> np.ndarray:
        """Each row times its cell's vector."""
        return dot_rows(self.first, self.values, vectors)

    def rows_of(self, labels: np.ndarray) -> np.ndarray:
        """The rows of (cells, count) labels, all of which must be present."""
        return find_rows(self.first, self.labels, np.arange(len(labels)), labels)

    def extended(self, first_label: int, functions: np.ndarray) -> "CellBlocks":
        """With (cells, count, nodes) functions added, labelled above all present ones."""
        count = functions.shape[1]
        ends = np.repeat(self.first[1:], count)
        labels = np.insert(
            self.labels, ends, np.tile(first_label + np.arange(count), len(self.cells))
        )
        values = np.insert(
            self.values, ends, functions.reshape(len(ends), functions.shape[2]), axis=0
        )
        return CellBlocks(
            self.cells, self.first + count * np.arange(len(self.first)), labels, values
        )
