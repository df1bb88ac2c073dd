"""Volumes and quadrature of the coarse cells' children."""

import basix
import numpy as np

from lod_fenicsx.mesh.subdivision import Subdivision
from lod_fenicsx.mesh.topology import CoarseTopology


class ChildQuadrature:
    """A rule on every child that integrates products of two linear elements exactly.

    Attributes:
        affine: Whether all cells are affine images of the reference cell.
        cell_scales: |det J| of all cells at their first vertex.
        degenerate: The cells that are flat or not convex.
        weights: Weights on one child of the reference cell, (points,).
        shapes: A child's shape functions at the points, (points, vertices).
        slopes: Their derivatives at its centre, (dim, vertices).
        hats: The coarse vertex functions at the points, (children, points, vertices).
    """

    def __init__(self, coarse: CoarseTopology) -> None:
        self._coarse = coarse
        pattern = coarse.pattern
        reference = basix.geometry(pattern.cell_type)
        corners = coarse.points[coarse.cells]
        at_corners = _jacobians(pattern, corners, reference)
        scale = np.abs(at_corners).max(axis=(1, 2, 3), keepdims=True)
        self.affine = bool((np.abs(at_corners - at_corners[:, :1]) <= 1e-12 * scale).all())
        determinants = np.linalg.det(at_corners)
        edge_product = np.linalg.norm(at_corners, axis=2).prod(axis=2)
        signed = determinants * np.sign(determinants[:, :1])
        self.degenerate = np.flatnonzero(~(signed > 1e-13 * edge_product).all(axis=1))
        self.cell_scales = np.abs(determinants[:, 0])

        points, weights = basix.make_quadrature(pattern.cell_type, 2 if self.affine else 4)
        self.weights = weights / pattern.child_count
        self.shapes = _tabulate(pattern, points)[0]
        self.slopes = _tabulate(pattern, reference.mean(axis=0, keepdims=True))[1:, 0]
        self.hats = self.shapes @ pattern.hats.T[pattern.children]
        self._points = self.hats @ reference

    def determinants(self, cells: np.ndarray) -> np.ndarray:
        """|det J| of local cells, (cells, children, points), or (cells, 1, 1) if affine."""
        coarse = self._coarse
        if self.affine:
            return self.cell_scales[coarse.owned[cells], None, None]
        corners = coarse.points[coarse.cells[coarse.owned[cells]]]
        jacobians = _jacobians(coarse.pattern, corners, self._points.reshape(-1, corners.shape[2]))
        return np.abs(np.linalg.det(jacobians)).reshape(len(cells), *self._points.shape[:2])

    def volumes(self, cells: np.ndarray) -> np.ndarray:
        """The volumes of the local cells' children, (cells, children)."""
        volumes = (self.determinants(cells) * self.weights).sum(axis=2)
        return np.broadcast_to(volumes, (len(cells), len(self.hats))).copy()


def _tabulate(pattern: Subdivision, points: np.ndarray) -> np.ndarray:
    """Vertex functions and their derivatives, (1 + dim, points, vertices)."""
    element = basix.create_element(basix.ElementFamily.P, pattern.cell_type, 1)
    return element.tabulate(1, np.ascontiguousarray(points))[..., 0]


def _jacobians(pattern: Subdivision, corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(cells, points, physical axis, reference axis)."""
    relative = corners - corners[:, :1]
    return np.tensordot(relative, _tabulate(pattern, points)[1:], (1, 2)).transpose(0, 3, 1, 2)
