"""Volumes and quadrature of the coarse cells' children."""

import basix
import numpy as np

from lod_fenicsx.mesh.element import Element, element_on
from lod_fenicsx.mesh.subdivision import Subdivision
from lod_fenicsx.mesh.topology import CoarseTopology

# This many fine cells are taken at a time, so that their Jacobians stay in the cache.
_CHILDREN = 4096


class ChildQuadrature:
    """A rule on the children of straight cells, exact for products of an element's functions.

    Attributes:
        affine: Whether all cells, if they were straight, are affine images of the reference cell.
        cell_scales: |det J| of every coarse cell, if it were straight, at its first vertex.
        degenerate: The cells that are flat or not convex.
        weights: Weights on one child of the reference cell, (points,).
        shapes: A child's shape functions at the points, (points, functions).
        slopes: The derivatives of `shapes` at the child's centre, (dim, functions).
        hats: The coarse vertex functions at the points, (children, points, vertices).
    """

    def __init__(self, coarse: CoarseTopology, element: Element) -> None:
        self._coarse = coarse
        pattern = coarse.pattern
        reference = basix.geometry(pattern.cell_type)
        corners = coarse.corners()
        at_corners = _jacobians(pattern, corners, reference)
        scale = np.abs(at_corners).max(axis=(1, 2, 3), keepdims=True)
        self.affine = bool((np.abs(at_corners - at_corners[:, :1]) <= 1e-12 * scale).all())
        determinants = np.linalg.det(at_corners)
        edge_product = np.linalg.norm(at_corners, axis=2).prod(axis=2)
        signed = determinants * np.sign(determinants[:, :1])
        self.degenerate = np.flatnonzero(~(signed > 1e-13 * edge_product).all(axis=1))
        self.cell_scales = np.abs(determinants[:, 0])

        degree = 2 * element.degree + (0 if self.affine else 2)
        points, weights = basix.make_quadrature(pattern.cell_type, degree)
        self.weights = weights / pattern.child_count
        self.shapes = _tabulate(element, points)[0]
        self.slopes = _tabulate(element, reference.mean(axis=0, keepdims=True))[1:, 0]
        self.hats = _tabulate(element_on(pattern), points)[0] @ pattern.hats.T[pattern.children]
        self._points, self._rule = self.hats @ reference, points
        self._orientations = np.sign(determinants[coarse.owned, 0])

    def straight_determinants(self, cells: np.ndarray) -> np.ndarray:
        """Return |det J| without any curves, (cells, children, points), or (cells, 1, 1)."""
        coarse = self._coarse
        if self.affine:
            return self.cell_scales[coarse.owned[cells], None, None]
        corners = coarse.corners(coarse.owned[cells])
        jacobians = _jacobians(coarse.pattern, corners, self._points.reshape(-1, corners.shape[2]))
        return np.abs(np.linalg.det(jacobians)).reshape(len(cells), *self._points.shape[:2])

    def determinants(self, cells: np.ndarray) -> np.ndarray:
        """Return |det J| of local cells, (cells, children or 1, points or 1)."""
        return self.straight_determinants(cells)

    def volumes(self, cells: np.ndarray) -> np.ndarray:
        """Return the volumes of the local cells' children, (cells, children)."""
        volumes = (self.straight_determinants(cells) * self.weights).sum(axis=2)
        return np.broadcast_to(volumes, (len(cells), len(self.hats))).copy()


class CurvedQuadrature(ChildQuadrature):
    """The rule on a mesh in which some local `cells` have the nodes of `geometry` at `nodes`.

    Attributes:
        is_inverted: Which children of those cells are turned inside out.
    """

    def __init__(
        self,
        coarse: CoarseTopology,
        element: Element,
        geometry: Element,
        cells: np.ndarray,
        nodes: np.ndarray,
    ) -> None:
        super().__init__(coarse, element)
        pattern = coarse.pattern
        self._geometry, self._nodes = geometry, nodes
        self._rows = np.full(len(coarse.owned), -1)
        self._rows[cells] = np.arange(len(cells))
        reference = basix.geometry(pattern.cell_type)
        # The determinant is constant on a straight simplex. On other cells this rule is exact.
        self._is_constant = pattern.is_simplex and geometry.degree == 1
        degree = 0 if self._is_constant else 3 * geometry.degree - 1
        points, weights = basix.make_quadrature(pattern.cell_type, degree)
        points = points if self._is_constant else np.vstack([points, reference])
        signs = np.sign(_on_children(geometry, (geometry.hats.T @ reference)[None], points[:1]))
        self._volumes = np.empty((len(cells), pattern.child_count))
        self.is_inverted = np.empty(self._volumes.shape, bool)
        step = 1 + _CHILDREN // pattern.child_count
        for rows in (slice(start, start + step) for start in range(0, len(cells), step)):
            found = _on_children(geometry, nodes[rows], points) * signs
            found *= self._orientations[cells[rows], None, None]
            self._volumes[rows] = found[..., : len(weights)] @ weights
            self.is_inverted[rows] = ~(found > 0).all(axis=2)

    def determinants(self, cells: np.ndarray) -> np.ndarray:
        found, rows = self.straight_determinants(cells), self._rows[cells]
        if (rows >= 0).any():
            pattern = self._coarse.pattern
            points = self._rule[:1] if self._is_constant else self._rule
            found = np.broadcast_to(found, (len(cells), pattern.child_count, len(points))).copy()
            curved = _on_children(self._geometry, self._nodes[rows[rows >= 0]], points)
            found[rows >= 0] = np.abs(curved) * pattern.child_count
        return found

    def volumes(self, cells: np.ndarray) -> np.ndarray:
        volumes, rows = np.empty((len(cells), len(self.hats))), self._rows[cells]
        if (rows < 0).any():
            volumes[rows < 0] = super().volumes(cells[rows < 0])
        volumes[rows >= 0] = self._volumes[rows[rows >= 0]]
        return volumes


def _on_children(geometry: Element, nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return det J of the children's own maps at some points, (cells, children, points)."""
    pattern = geometry.pattern
    own = nodes.transpose(2, 0, 1)[:, :, geometry.dofmap].reshape(-1, len(geometry.points))
    shape = pattern.dim, len(nodes), pattern.child_count, len(points)
    # Each column is the derivative along one reference axis, with the physical axis first.
    a, b, *c = ((own @ slopes.T).reshape(shape) for slopes in _tabulate(geometry, points)[1:])
    if not c:
        return a[0] * b[1] - a[1] * b[0]
    return np.einsum("i...,i...->...", c[0], np.cross(a, b, axis=0))


def _tabulate(element: Element, points: np.ndarray) -> np.ndarray:
    """Return a fine cell's functions and their derivatives, (1 + dim, points, functions)."""
    return element.ufl_element.basix_element.tabulate(1, np.ascontiguousarray(points))[..., 0]


def _jacobians(pattern: Subdivision, corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the Jacobians of straight cells, (cells, points, physical axis, reference axis)."""
    relative = corners - corners[:, :1]
    slopes = _tabulate(element_on(pattern), points)[1:]
    return np.tensordot(relative, slopes, (1, 2)).transpose(0, 3, 1, 2)


def unit_normals(facets: np.ndarray) -> np.ndarray:
    """Return unit normals, of either sign, of 2D or 3D facets given as (facets, vertices, dim)."""
    spans = facets[:, 1:] - facets[:, :1]
    is_edge = facets.shape[2] == 2
    normals = spans[:, 0, ::-1] * [1, -1] if is_edge else np.cross(spans[:, 0], spans[:, 1])
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


def point_text(point: np.ndarray) -> str:
    return "(" + ", ".join(f"{x:.6g}" for x in point) + ")"
