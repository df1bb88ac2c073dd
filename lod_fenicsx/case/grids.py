"""The named fields of a solution, written for ParaView."""

from pathlib import Path

import numpy as np

from lod_fenicsx.case.boundaries import dof_points
from lod_fenicsx.forms.equation import Equation
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.forms.tensors import mean_flux
from lod_fenicsx.homogenization.fields import Fields
from lod_fenicsx.mesh.slab import Slab
from lod_fenicsx.writers.vtk import write_grid, write_image

#: The names of the files that `write_load` writes.
LOAD_FILES = r"(gradient|strain)-\d*[xyz]+(\.pvt[iu]|_\d+\.vt[iu])"


def write_fine_grid(
    path: Path, space: FineSpace, functions: dict[str, np.ndarray], cell_data: dict[str, np.ndarray]
) -> None:
    """Write fine functions, and values on the local fine cells. Collective."""
    hierarchy, shape = space.hierarchy, (-1, *space.V.value_shape)
    points, children = (
        dof_points(space.V, hierarchy),
        hierarchy.mesh.owned_rows(space.V.dofmap.list),
    )
    position, nodes = np.full(len(points), -1), space.element.scalar.by_cell(children).ravel()
    position[nodes] = np.arange(len(nodes))
    used = position >= 0
    if hierarchy.padding_from is not None:
        is_inside = (hierarchy.mesh.child_centres() < hierarchy.upper).all(axis=2).ravel()
        cell_data = {name: values[is_inside] for name, values in cell_data.items()}
        children = children[is_inside]
        used = np.bincount(children.ravel(), minlength=len(used)) > 0
    point_data = {name: f.reshape(shape)[position[used]] for name, f in functions.items()}
    points, cells = points[used], (used.cumsum() - 1)[children]
    data = map(_split_long, (point_data, cell_data))
    write_grid(space.comm, path, hierarchy.pattern.cell_type.name, points, cells, *data)


def write_coarse_grid(
    path: Path, space: FineSpace, functions: dict[str, np.ndarray], cell_data: dict[str, np.ndarray]
) -> None:
    """Write values at all coarse vertices, and on the local coarse cells. Collective."""
    hierarchy, shape = space.hierarchy, (-1, *space.V.value_shape)
    plain = hierarchy.topology.plain
    used, first, cells = np.unique(plain.cells[plain.owned], return_index=True, return_inverse=True)
    vertices = hierarchy.topology.cell_vertices.ravel()[first]
    point_data = {name: f.reshape(shape)[vertices] for name, f in functions.items()}
    points, cells = plain.points[used], cells.reshape(hierarchy.topology.cell_vertices.shape)
    data = map(_split_long, (point_data, cell_data))
    write_grid(space.comm, path, hierarchy.pattern.cell_type.name, points, cells, *data)


def write_load(folder: Path, fields: Fields) -> None:
    """Write the fields of one unit load of `effective`. Collective."""
    loads, load, place, u, flux, active, errors = fields
    names = ("strain", "displacement", "stress") if loads.are_strains else ("gradient", "u", "flux")
    kind, u_name, flux_name = names
    path, shape = folder / f"{kind}-{loads.names[load]}", loads.units.shape[1:]
    shape = shape[shape[0] == 1 :]
    cell_data = {flux_name: flux.reshape(-1, *shape), "active": active.ravel()}
    cell_data |= {} if errors is None else {"mesh_error": errors.ravel()}
    if isinstance(place, Slab):
        point_data = {u_name: u.reshape(-1, *shape[:-1])}
        write_image(path.with_suffix(".pvti"), place, *map(_split_long, (point_data, cell_data)))
    else:
        write_fine_grid(path.with_suffix(".pvtu"), place, {u_name: u}, cell_data)


def flux_on_cells(equation: Equation, u: np.ndarray) -> np.ndarray:
    """Return A(x, u, ∇u) averaged on each local fine cell."""
    space = equation.space
    flux = mean_flux(space, lambda cells: equation.flux.elements(cells, {equation.u: u[cells]}))
    return flux.reshape(-1, *space.V.value_shape, space.pattern.dim)


def _split_long(fields: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Split each field of over three components, which ParaView's vectors cannot hold."""
    result: dict[str, np.ndarray] = {}
    for name, values in fields.items():
        if max(values.shape[1:], default=0) > 3:
            result |= _split_long({f"{name}_{c}": values[:, c] for c in range(values.shape[1])})
        else:
            result[name] = values
    return result
