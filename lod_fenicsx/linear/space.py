"""The fine space with its vectors in the batched form of `kernels.batched`, and their norms.

A node between coarse cells appears in each of them. A *function* has its value in every copy. A
*residual* has each cell's own term there, and its true entry is their sum. So a matrix turns a
function into a residual without communication, and their product is a plain sum.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.kernels.batched import BATCH, add_from_batches, to_batches
from lod_fenicsx.linear.assembly import BatchedLaplacian, assemble_batches, stencil_of
from lod_fenicsx.linear.contrast import TensorMeans
from lod_fenicsx.linear.matrix import ElementMatrices, FineMatrix, batched_zeros
from lod_fenicsx.mesh.pieces import Pieces
from lod_fenicsx.runtime.parallel import combined, total


class Scales(NamedTuple):
    """The magnitudes of several fields, with an entry for each field.

    Attributes:
        sizes: The H¹ seminorm to which the field's error is relative.
        stiffnesses: The field's energy over the square of its seminorm.
        roundings: The seminorm of the field's rounding error.
    """

    sizes: np.ndarray
    stiffnesses: np.ndarray
    roundings: np.ndarray


class BatchedSpace:
    """The fine space, with its vectors in batched form. Products and norms are collective.

    Attributes:
        scales: Once they are given, a norm is the largest of any field, in the size of that field.
        balance: With scales, a factor for each node that gives all fields about the same energy.
            It is None if the matrix couples the fields symmetrically, which fixes their units.
    """

    def __init__(self, fine: FineSpace) -> None:
        self.fine, self.comm = fine, fine.comm
        self.stencil = stencil_of(fine.element)
        self.batches = -(-fine.hierarchy.cell_count // BATCH)
        self.scales: Scales | None = None
        self.balance: np.ndarray | None = None

    def rescale(self, scales: Scales) -> None:
        """Measure several fields by these scales from now on."""
        self.scales, composition = scales, self.fine.composition
        if not composition.is_coupled:
            roots = scales.sizes * np.sqrt(scales.stiffnesses)
            self.balance = self.fine.constant((roots.max() / roots)[composition.field])[:, None]

    def zeros(self, entries: int | None = None) -> np.ndarray:
        """Return a batched array, by default with an entry for each node."""
        entries = self.fine.element.node_count if entries is None else entries
        return batched_zeros(self.batches, entries)

    def batched(self, values: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Return an array (local cells, entries) in batched form."""
        out = self.zeros(values.shape[1]) if out is None else out
        to_batches(np.ascontiguousarray(values, float), out)
        return out

    def constant(self, values: np.ndarray) -> np.ndarray:
        """Return the batched function that has one value for each component."""
        return self.zeros() + self.fine.constant(values)[:, None]

    def plus(self, base: np.ndarray, factor: float, vector: np.ndarray) -> np.ndarray:
        """Return base + factor * vector as (local cells, nodes). Only `vector` is batched."""
        return add_from_batches(base, float(factor), vector)

    def unbatched(self, vector: np.ndarray) -> np.ndarray:
        """Return a batched vector as (local cells, nodes)."""
        return self.plus(self.fine.zeros(), 1.0, vector)

    @cached_property
    def free(self) -> np.ndarray:
        """Which entries of a batched vector are neither fixed nor inactive."""
        idle = self.fine.inactive_nodes
        return self.batched(~(self.fine.fixed.nodes | (False if idle is None else idle))) > 0

    def assemble(self, elements: ElementMatrices, with_means: bool = False) -> FineMatrix:
        """Return a bilinear form's matrix, on request with `FineMatrix.means`. Collective."""
        fine, cells = self.fine, np.arange(self.fine.hierarchy.cell_count)
        values, is_symmetric, means = assemble_batches(
            fine, fine.element, elements, cells, with_means
        )
        if means is None:
            return FineMatrix(self, values, is_symmetric)
        if fine.components > 1:
            # Strains must be taken in the true coordinates, so a flat cell is accounted for here.
            means[:, :, 0] *= self._laplacian.roundness
        if fine.hierarchy.active is not None:
            means[~fine.hierarchy.active] = 1.0
        return FineMatrix(self, values, is_symmetric, TensorMeans(self.comm, means))

    def dot(self, function: np.ndarray, residual: np.ndarray) -> float:
        """Test a residual with a function."""
        return combined(self.comm, np.vdot(function, residual))

    def balanced_dot(self, function: np.ndarray, residual: np.ndarray) -> float:
        """Test a residual with a function, with each equation in the unit of `balance`."""
        return self.dot(function if self.balance is None else function * self.balance**2, residual)

    def squared_seminorms(self, function: np.ndarray) -> np.ndarray:
        """Return |f|₁² on each local cell, summed over the fields in their sizes."""
        return self._laplacian.energies(self._in_sizes(function))

    def field_seminorms(self, function: np.ndarray) -> np.ndarray:
        """Return |f|₁ of each field, in the field's own unit."""
        squares = [self._laplacian.energies(part).sum() for part in self.fine.by_field(function)]
        return np.sqrt(total(self.comm, np.array(squares)))

    def seminorm(self, function: np.ndarray) -> float:
        """Return |f|₁."""
        if self.scales is None:
            return combined(self.comm, self._laplacian.energies(function).sum()) ** 0.5
        return float((self.field_seminorms(function) / self.scales.sizes).max())

    def norm(self, function: np.ndarray) -> float:
        """Return the size of a change of u, which is usually |f|₁.

        Where no condition fixes the level of u, that level can be wrong too. So there ‖f‖₀, divided
        by the length of the domain, counts as well.
        """
        seminorm = self.seminorm(function)
        if not self._level_weight:
            return seminorm
        function = self._in_sizes(function)
        return math.hypot(seminorm, math.sqrt(self.dot(function, function)) * self._level_weight)

    def rounding(self, u: np.ndarray, negligible: float = 0.0) -> float:
        """Return the `seminorm` below which a function near u counts as constant."""
        if self.scales is None:
            return self.fine.norms.rounding_seminorm(u, negligible)
        return float((self.scales.roundings / self.scales.sizes).max())

    def _in_sizes(self, function: np.ndarray) -> np.ndarray:
        """Divide each field of a function by its size."""
        if self.scales is None:
            return function
        sizes = self.scales.sizes[self.fine.composition.field]
        return function / self.fine.constant(sizes)[:, None]

    @cached_property
    def _level_weight(self) -> float:
        """The factor of a function's Euclidean norm in `norm`. It is 0 if all levels are fixed."""
        fine, active = self.fine, self.fine.hierarchy.active
        may_float = bool(fine.motions.free)
        if not may_float and active is not None:
            is_fixed = fine.by_node(fine.fixed.nodes).all(axis=2)
            may_float = not Pieces(fine.hierarchy, active).touching(is_fixed).all()
        extent, nodes = fine.topology.extent, len(fine.topology.cells) * fine.element.node_count
        return math.sqrt(extent.prod() / nodes) / extent.max() if may_float else 0.0

    @cached_property
    def _laplacian(self) -> BatchedLaplacian:
        return BatchedLaplacian(self.fine)
