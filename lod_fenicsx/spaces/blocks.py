"""Many locally supported fine functions, stored as one dense block per coarse cell."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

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
        """Make equal blocks from labels (cells, count) and values (cells, count, nodes)."""
        first = np.arange(len(cells) + 1) * labels.shape[1]
        return cls(cells, first, labels.ravel(), values.reshape(labels.size, values.shape[2]))

    @classmethod
    def zeros(cls, reach: sparse.csr_array, nodes: int) -> "CellBlocks":
        """Make zero functions on all local cells, with the labels in each cell's row of `reach`."""
        first, labels = reach.indptr.astype(np.int64), reach.indices.astype(np.int64)
        return cls(np.arange(reach.shape[0]), first, labels, np.zeros((reach.nnz, nodes)))

    @property
    def row_cells(self) -> np.ndarray:
        """The position in `cells` of each row."""
        return np.repeat(np.arange(len(self.cells)), np.diff(self.first))

    def split(self, size: int) -> Iterator["CellBlocks"]:
        """Yield views of `size` cells each."""
        for start in range(0, len(self.cells), size):
            first = self.first[start : start + size + 1]
            rows = slice(first[0], first[-1])
            cells = self.cells[start : start + size]
            yield CellBlocks(cells, first - first[0], self.labels[rows], self.values[rows])

    def combine(self, coefficients: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Add Σ coefficients[label] × function to `out`, (cells, nodes)."""
        out = np.zeros((len(self.cells), self.values.shape[1])) if out is None else out
        if (factors := coefficients[self.labels]).any():
            combine(self.first, self.values, factors, out)
        return out

    def dot(self, vectors: np.ndarray) -> np.ndarray:
        """Return each row times its cell's vector."""
        return dot_rows(self.first, self.values, vectors)

    def rows_of(self, labels: np.ndarray) -> np.ndarray:
        """Return the rows of (cells, count) labels, all of which must be present."""
        return find_rows(self.first, self.labels, np.arange(len(labels)), labels)

    def reach(self, label_count: int) -> sparse.csr_array:
        """Return which labels each cell has."""
        entries = np.ones(len(self.labels), bool), self.labels, self.first
        return sparse.csr_array(entries, shape=(len(self.cells), label_count))

    def on(self, positions: np.ndarray) -> "CellBlocks":
        """Return a copy with only the cells at the given positions in `cells`."""
        counts = self.first[positions + 1] - self.first[positions]
        rows = consecutive(self.first[positions], counts)
        first = np.append(0, counts.cumsum())
        return CellBlocks(self.cells[positions], first, self.labels[rows], self.values[rows])

    def only(self, is_kept: np.ndarray) -> "CellBlocks":
        """Return a copy with only the marked rows."""
        first = np.append(0, is_kept.cumsum())[self.first]
        return CellBlocks(self.cells, first, self.labels[is_kept], self.values[is_kept])

    def followed_by(self, other: "CellBlocks") -> "CellBlocks":
        """Return a copy with the rows of `other`, which has the same cells and higher labels."""
        ends = self.first[1:][other.row_cells]
        labels = np.insert(self.labels, ends, other.labels)
        values = np.insert(self.values, ends, other.values, axis=0)
        return CellBlocks(self.cells, self.first + other.first, labels, values)


def consecutive(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the ranges of `counts[i]` numbers from `starts[i]` on, one after the other."""
    return np.repeat(starts - counts.cumsum() + counts, counts) + np.arange(counts.sum())
