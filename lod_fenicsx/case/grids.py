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
    position[hierarchy.by_cell(hierarchy.x_dofs).ravel()] = np.arange(space.dofs.size)
    used = position >= 0
    point_data = {name: values.ravel()[position[used]] for name, values in functions.items()}
    points, cells = hierarchy.x[used, : space.pattern.dim], (used.cumsum() - 1)[hierarchy.x_dofs]
    write_grid(space.comm, path, hierarchy.cell_type, points, cells, point_data, cell_data)


def write_coarse_grid(
    path: Path, space: FineSpace, functions: dict[str, np.ndarray], cell_data: dict[str, np.ndarray]
) -> None:
    """Values at all coarse vertices, and on the local coarse cells. Collective."""
    hierarchy = space.hierarchy
    used, cells = np.unique(hierarchy.vertices, return_inverse=True)
    point_data = {name: values[used] for name, values in functions.items()}
    points, cells = space.topology.points[used], cells.reshape(hierarchy.vertices.shape)
    write_grid(space.comm, path, hierarchy.cell_type, points, cells, point_data, cell_data)


def mean_flux(equation: Equation, u: np.ndarray) -> np.ndarray:
    """A(x, u, ∇u) averaged on each local fine cell: the flux term tested with the coordinates."""
    hierarchy, pattern, flux = equation.space.hierarchy, equation.space.pattern, equation.flux
    out = np.empty((hierarchy.cell_count, pattern.child_count, pattern.dim))
    for cells in hierarchy.chunks():
        corners = hierarchy.corners(cells)
        x = (pattern.hats.T @ (corners - corners[:, :1]))[:, pattern.children]
        integrals = np.einsum("cka,ckad->ckd", flux.elements(cells, {equation.u: u[cells]}), x)
        out[cells] = integrals / hierarchy.quadrature.volumes(cells)[:, :, None]
    return out.reshape(-1, pattern.dim)
