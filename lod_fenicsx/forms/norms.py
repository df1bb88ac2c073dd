"""The H¹ seminorm and the L² norm of fine functions."""

import math
from functools import cached_property

import numpy as np
import ufl

from lod_fenicsx.forms.cell_form import CellForm
from lod_fenicsx.forms.dofs import FineDofs
from lod_fenicsx.kernels.dense import aligned
from lod_fenicsx.kernels.products import CellMatrices, apply_elements
from lod_fenicsx.kernels.simd import LANES
from lod_fenicsx.precision import NOISE
from lod_fenicsx.runtime.parallel import largest, total


class Norms:
    """The norms of one space, over its active cells. Methods that return a norm are collective."""

    def __init__(self, space: FineDofs) -> None:
        self._space = space

    @cached_property
    def laplacian(self) -> CellForm:
        """∫ ∇w·∇v for scalars. Collective at first use."""
        space = self._space
        scalars = ufl.FunctionSpace(space.V.ufl_domain(), space.element.ufl_element)
        w, v = ufl.TrialFunction(scalars), ufl.TestFunction(scalars)
        degree, is_affine = space.element.degree, space.hierarchy.mesh.element.degree == 1
        dx = ufl.dx(degree=2 * degree - 2 * (degree > 1 and is_affine and space.pattern.is_simplex))
        return CellForm(ufl.dot(ufl.grad(w), ufl.grad(v)) * dx, space.hierarchy)

    def compile_laplacian(self) -> None:
        """Compile before a loop over cells, which a rank without cells would skip. Collective."""
        _ = self.laplacian

    def apply_laplacian(self, cells: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Apply the Laplacian to each component of (cells or 1, count, nodes) vectors."""
        scalar, components = self._space.element.scalar, self._space.components
        shared, count, _ = vectors.shape
        apart = vectors.reshape(shared, count, -1, components).swapaxes(2, 3)
        matrices = CellMatrices(self.laplacian.elements(cells), scalar.dofmap, scalar.node_count)
        products = apply_matrices(matrices, apart.reshape(shared, count * components, -1))
        products = products.reshape(len(cells), count, components, -1)
        return products.swapaxes(2, 3).reshape(len(cells), count, -1)

    def without_offset(self, values: np.ndarray) -> np.ndarray:
        """Subtract the value at each cell's first node, which keeps the digits of a gradient."""
        count = self._space.components
        return values - np.tile(values[:, :count], values.shape[1] // count)

    def squared_seminorms(self, *functions: np.ndarray) -> np.ndarray:
        """Return |f|₁² on each local cell, (functions, cells)."""
        self.compile_laplacian()
        out = np.zeros((len(functions), len(self._space.dofs)))
        for cells in self._space.hierarchy.chunks():
            vectors = np.stack([self.without_offset(f[cells]) for f in functions], axis=1)
            out[:, cells] = np.einsum("cfn,cfn->fc", vectors, self.apply_laplacian(cells, vectors))
        return np.maximum(out, 0)

    def seminorms(self, *functions: np.ndarray) -> np.ndarray:
        """Return |f|₁ of each function."""
        return np.sqrt(total(self._space.comm, self.squared_seminorms(*functions).sum(axis=1)))

    def rounding_seminorm(self, function: np.ndarray, negligible: float = 0.0) -> float:
        """Return the seminorm of a function's rounding, or of a `negligible` height if larger."""
        extent = self._space.topology.extent.tolist()
        height = largest(self._space.comm, max(function.max(initial=0), -function.min(initial=0)))
        return max(NOISE * height, negligible) * math.sqrt(math.prod(extent)) / min(extent)

    def l2_norms(self, *functions: np.ndarray) -> np.ndarray:
        """Return ‖f‖₀ of each function."""
        space, hierarchy = self._space, self._space.hierarchy
        rule, sums = hierarchy.mesh.rule_for(space.element), np.zeros(len(functions))
        for cells in hierarchy.chunks():
            weights = rule.determinants(cells) * rule.weights
            if hierarchy.active is not None:
                weights = weights * hierarchy.active[cells, :, None]
            for k, function in enumerate(functions):
                at_children = space.by_node(function[cells])[:, space.element.scalar.dofmap]
                at_points = np.tensordot(at_children, rule.shapes, (2, 1))
                sums[k] += ((at_points**2).sum(axis=2) * weights).sum()
        return np.sqrt(total(space.comm, sums))


def apply_matrices(matrices: CellMatrices, vectors: np.ndarray) -> np.ndarray:
    """Multiply element matrices with (cells or 1, count, nodes) vectors."""
    work = aligned(2 * matrices.nodes * (vectors.shape[1] + LANES))
    return apply_elements(matrices, np.ascontiguousarray(vectors), work)
