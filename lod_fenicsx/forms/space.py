"""The fine finite element space: the forms and norms of functions on its nodes."""

import math
from functools import cached_property

import basix
import basix.ufl
import numpy as np
import ufl

from lod_fenicsx.forms.cell_form import CellForm, Values
from lod_fenicsx.forms.nodes import FineNodes
from lod_fenicsx.kernels.dense import aligned
from lod_fenicsx.kernels.products import CellMatrices, apply_elements, assemble_vectors
from lod_fenicsx.kernels.simd import LANES
from lod_fenicsx.precision import NOISE
from lod_fenicsx.runtime.parallel import largest, total


class FineSpace(FineNodes):
    """V_h with its Dirichlet conditions, and the integrals over it."""

    def vectors(
        self,
        form: CellForm,
        functions: Values,
        values: Values | None = None,
        only: str | None = None,
    ) -> np.ndarray:
        """A linear form on each local cell, not summed across cells.

        Args:
            functions: Fine functions that stand in for some of its coefficients.
            values: Replace other data, as in `CellForm.elements`.
        """
        out = np.empty(self.dofs.shape)
        for cells in self.hierarchy.chunks():
            rows = slice(cells[0], cells[-1] + 1)
            given = {**(values or {}), **{key: f[rows] for key, f in functions.items()}}
            out[rows] = self.assemble(form.elements(cells, given, only))
        return out

    def gradients(self, function: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """∇u at the centres of the local cells' children, (cells, children, components, dim)."""
        hierarchy, pattern = self.hierarchy, self.pattern.scalar
        x, slopes = hierarchy.places(cells, is_relative=True), hierarchy.quadrature.slopes
        values = function[cells].reshape(len(cells), -1, self.components)
        x_slopes, u_slopes = (slopes @ f[:, pattern.children] for f in (x, values))
        return np.linalg.solve(x_slopes, u_slopes).swapaxes(2, 3)

    def assemble(self, elements: np.ndarray) -> np.ndarray:
        """Sum element vectors on the nodes of their coarse cell."""
        return assemble_vectors(elements, self.pattern.children, self.pattern.node_count)

    def matrices(self, elements: np.ndarray) -> CellMatrices:
        """Element matrices with the nodes that they belong to."""
        return CellMatrices(elements, self.pattern.children, self.pattern.node_count)

    def apply(self, elements: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Element matrices times (cells or 1, count, nodes) vectors."""
        return _applied(self.matrices(elements), np.ascontiguousarray(vectors))

    @cached_property
    def laplacian(self) -> CellForm:
        """∫ ∇w·∇v for scalars. Collective at first use."""
        element = basix.ufl.element("Lagrange", self.pattern.cell_type, 1)
        scalars = ufl.FunctionSpace(self.V.ufl_domain(), element)
        w, v = ufl.TrialFunction(scalars), ufl.TestFunction(scalars)
        return CellForm(ufl.dot(ufl.grad(w), ufl.grad(v)) * ufl.dx(degree=2), self.hierarchy)

    def compile_laplacian(self) -> None:
        """Call this before a loop over cells, which a rank without cells would skip. Collective."""
        _ = self.laplacian

    def apply_laplacian(self, cells: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """As `apply`, with that form on each component."""
        pattern, (shared, count, _) = self.pattern.scalar, vectors.shape
        by_component = vectors.reshape(shared, count, -1, self.components).swapaxes(2, 3)
        apart = np.ascontiguousarray(by_component).reshape(shared, count * self.components, -1)
        elements = self.laplacian.elements(cells)
        matrices = CellMatrices(elements, pattern.children, pattern.node_count)
        products = _applied(matrices, apart).reshape(len(cells), count, self.components, -1)
        return products.swapaxes(2, 3).reshape(len(cells), count, -1)

    def without_offset(self, values: np.ndarray) -> np.ndarray:
        """Some cells' values minus those at their first node, to keep a gradient's digits."""
        return values - np.tile(values[:, : self.components], self.pattern.scalar.node_count)

    def squared_seminorms(self, *functions: np.ndarray) -> np.ndarray:
        """|f|₁² on each local cell, (functions, cells)."""
        self.compile_laplacian()
        out = np.zeros((len(functions), len(self.dofs)))
        for cells in self.hierarchy.chunks():
            vectors = np.stack([self.without_offset(f[cells]) for f in functions], axis=1)
            out[:, cells] = np.einsum("cfn,cfn->fc", vectors, self.apply_laplacian(cells, vectors))
        return np.maximum(out, 0)

    def seminorms(self, *functions: np.ndarray) -> np.ndarray:
        """|f|₁ of each function."""
        return np.sqrt(total(self.comm, self.squared_seminorms(*functions).sum(axis=1)))

    def rounding_seminorm(self, function: np.ndarray, negligible: float = 0.0) -> float:
        """The seminorm of a function's rounding errors, or of a `negligible` height if larger."""
        extent = self.topology.extent.tolist()
        height = largest(self.comm, max(function.max(initial=0), -function.min(initial=0)))
        return max(NOISE * height, negligible) * math.sqrt(math.prod(extent)) / min(extent)

    def l2_norms(self, *functions: np.ndarray) -> np.ndarray:
        """‖f‖₀ of each function."""
        rule, sums = self.hierarchy.quadrature, np.zeros(len(functions))
        for cells in self.hierarchy.chunks():
            weights = rule.determinants(cells) * rule.weights
            if self.hierarchy.active is not None:
                weights = weights * self.hierarchy.active[cells, :, None]
            for k, function in enumerate(functions):
                at_children = function[cells][:, self.pattern.children]
                at_children = at_children.reshape(*at_children.shape[:2], -1, self.components)
                at_points = np.tensordot(at_children, rule.shapes, (2, 1))
                sums[k] += ((at_points**2).sum(axis=2) * weights).sum()
        return np.sqrt(total(self.comm, sums))


def _applied(matrices: CellMatrices, vectors: np.ndarray) -> np.ndarray:
    work = aligned(2 * matrices.nodes * (vectors.shape[1] + LANES))
    return apply_elements(matrices, vectors, work)
