"""The named fields of a solution, written for ParaView."""

from pathlib import Path

import numpy as np

from lod_fenicsx.forms.equation import Equation
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.writers.vtk import write_grid


def write_fine_grid(
    path: Path, space: FineSpace, functions: dict[str, np.ndarray], cell_data: dict[str, np.ndarray]
) -> None:
    """Fine functions, and values on the local fine cells. Collective."""
    hierarchy = space.hierarchy
    position = np.full(len(hierarchy.x), -1)
    nodes = hierarchy.by_cell(hierarchy.x_dofs).ravel()
    position[nodes] = np.arange(len(nodes))
    used, children = position >= 0, hierarchy.x_dofs
    if hierarchy.is_padded:
        is_inside = (hierarchy.child_centres() < hierarchy.upper).all(axis=2).ravel()
        cell_data = {name: values[is_inside] for name, values in cell_data.items()}
        children = children[is_inside]
        used = np.bincount(children.ravel(), minlength=len(used)) > 0
    point_data = {name: _by_node(space, f)[position[used]] for name, f in functions.items()}
    points, cells = hierarchy.x[used, : space.pattern.dim], (used.cumsum() - 1)[children]
    data = map(_small_enough, (point_data, cell_data))
    write_grid(space.comm, path, hierarchy.cell_type, points, cells, *data)


def write_coarse_grid(
    path: Path, space: FineSpace, functions: dict[str, np.ndarray], cell_data: dict[str, np.ndarray]
) -> None:
    """Values at all coarse vertices, and on the local coarse cells. Collective."""
    hierarchy = space.hierarchy
    plain = hierarchy.topology.plain
    used, first, cells = np.unique(plain.cells[plain.owned], return_index=True, return_inverse=True)
    vertices = hierarchy.mesh_vertices.ravel()[first]
    point_data = {name: _by_node(space, f)[vertices] for name, f in functions.items()}
    points, cells = plain.points[used], cells.reshape(hierarchy.mesh_vertices.shape)
    data = map(_small_enough, (point_data, cell_data))
    write_grid(space.comm, path, hierarchy.cell_type, points, cells, *data)


def mean_flux(equation: Equation, u: np.ndarray) -> np.ndarray:
    """A(x, u, ∇u) averaged on each local fine cell: the flux term tested with the coordinates."""
    space, flux = equation.space, equation.flux
    hierarchy, pattern = space.hierarchy, space.pattern.scalar
    out = np.empty((hierarchy.cell_count, pattern.child_count, space.components, pattern.dim))
    for cells in hierarchy.chunks():
        corners = hierarchy.corners(cells)
        x = (pattern.hats.T @ (corners - corners[:, :1]))[:, pattern.children]
        elements = flux.elements(cells, {equation.u: u[cells]}).reshape(*x.shape[:3], -1)
        integrals = np.einsum("ckai,ckad->ckid", elements, x)
        out[cells] = integrals / hierarchy.quadrature.volumes(cells)[:, :, None, None]
    return out.reshape(-1, *space.V.value_shape, pattern.dim)


def _by_node(space: FineSpace, values: np.ndarray) -> np.ndarray:
    return values.reshape(-1, *space.V.value_shape)


def _small_enough(fields: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """ParaView's vectors have three components. A longer one becomes a field for each."""
    result: dict[str, np.ndarray] = {}
    for name, values in fields.items():
        if max(values.shape[1:], default=0) > 3:
            result |= _small_enough({f"{name}_{c}": values[:, c] for c in range(values.shape[1])})
        else:
            result[name] = values
    return result
