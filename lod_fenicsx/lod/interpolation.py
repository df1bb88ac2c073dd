"""The quasi-interpolation I_H = E_H ∘ Π_H, whose kernel holds the fine scales.

On each coarse cell T, Π_H w is the coarse function with ∫_T a (w - Π_H w) λ = 0 for all hat
functions λ of T. At a vertex z, E_H takes the mean of the cells' values, weighted by ∫_T a λ_z.
The paper's operator has a = 1 and equal weights. A curved cell counts as its straight twin here.
"""

import numpy as np
from scipy import sparse

from lod_fenicsx.forms.space import FineSpace


class Interpolation:
    """Π_H projects in L² on each coarse cell, and E_H averages at the vertices.

    Args:
        weights: The coefficient a on each child of each local cell. With it, Π_H is weighted by a
            and E_H by ∫_T a λ_z. Without it, this is the paper's operator.
    """

    def __init__(
        self, space: FineSpace, weights: np.ndarray | None = None, name: str = "l2"
    ) -> None:
        self.space, self.name = space, name
        self._weights = weights
        element, rule = space.element.scalar, space.hierarchy.mesh.rule_for(space.element)
        self._rule = rule
        # The moments ∫ ρ λ_j φ_n of a density ρ against the hat functions λ_j and the fine
        # functions φ_n are linear in ρ. On affine cells ρ has one value on each child, and
        # otherwise one at each quadrature point.
        products = np.einsum("cqj,qa,q->cqja", rule.hats, rule.shapes, rule.weights)
        if rule.affine:
            products = products.sum(axis=1, keepdims=True)
        vertex_start = np.arange(element.vertex_count)[:, None] * element.node_count
        columns = np.broadcast_to(vertex_start + element.dofmap[:, None, None], products.shape)
        first = np.arange(0, products.size + 1, products[0, 0].size)
        shape = products.shape[0] * products.shape[1], element.hats.size
        self._moments = sparse.csr_array((products.ravel(), columns.ravel(), first), shape=shape)
        self._uniform = None
        if weights is None and rule.affine:
            self._uniform = self._project(np.ones((1, space.pattern.child_count)))

    def rows(self, cells: np.ndarray) -> np.ndarray:
        """Return the rows that give each cell's term of (I_H w)(z), (cells, vertices, nodes).

        They lack the division by the sum of the weights at z, which does not change I_H's kernel.
        """
        if self._uniform is not None:
            return np.broadcast_to(self._uniform, (len(cells), *self._uniform.shape[1:]))
        density = self._rule.straight_determinants(cells)
        if self._weights is not None:
            density = density * self._weights[cells, :, None]
        return self._project(density.reshape(len(cells), -1))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Return I_H of a fine function at all vertices. A fixed vertex keeps the nodal value."""
        space = self.space
        terms, weights = np.zeros((2, *space.topology.cell_vertices.shape))
        for cells in space.hierarchy.chunks():
            rows = self.rows(cells)
            terms[cells] = np.einsum("cjn,cn->cj", rows, values[cells])
            weights[cells] = (rows if self._uniform is None else self._uniform).sum(axis=2)
        averages = space.topology.vertex_sums(terms) / space.topology.vertex_sums(weights)
        return np.where(space.fixed.vertices, space.fixed.at_vertices(values), averages)

    def _project(self, density: np.ndarray) -> np.ndarray:
        hats = self.space.element.scalar.hats
        moments = np.ascontiguousarray(density @ self._moments).reshape(len(density), *hats.shape)
        rows = np.linalg.inv(moments @ hats.T) @ moments
        if self.space.element.lattice.refinement == 1:
            rows = np.round(rows)
        # At low refinement, a row can be zero on all free nodes of a patch. Its rounding errors are
        # removed here, or they would act as a constraint.
        rows[np.abs(rows) < 1e-13 * np.abs(rows).max(axis=2, keepdims=True)] = 0.0
        if self._weights is not None:
            rows *= moments.sum(axis=2, keepdims=True)
        count = self.space.components
        return rows if count == 1 else np.kron(rows, np.eye(count))
