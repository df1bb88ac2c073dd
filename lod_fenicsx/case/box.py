"""The box of a case, from its `[mesh]` table or from its images."""

from dataclasses import replace
from typing import Any

import numpy as np

from lod_fenicsx.case.parsing import prefixed
from lod_fenicsx.case.random_fields import RandomField
from lod_fenicsx.case.schema import Case, MeshTable
from lod_fenicsx.case.voxels import fit_mesh
from lod_fenicsx.errors import InputError
from lod_fenicsx.mesh.cell_types import CELL_TYPES
from lod_fenicsx.mesh.periodic import AXES, checked_axes
from lod_fenicsx.mesh.raster import Raster, describe
from lod_fenicsx.runtime.progress import log

_BOXES = {1: "interval", 2: "quadrilateral", 3: "hexahedron"}
# Lengths in files have few digits, so sides that differ by less than this share are equal.
_SAME_SIDES = 1e-4
# The most voxels along one axis into which unequal cells are cut, on average.
_MOST_SPLITS = 32


def stated_dimension(table: MeshTable) -> int | None:
    """Return the dimension of a box, or None if `[mesh]` leaves it to the images."""
    if table.cells or table.size:
        return len(table.cells or table.size or ())
    return None if table.cell_type is None else CELL_TYPES[table.cell_type].dim


def box_corners(case: Case, rasters: dict[str, Raster]) -> tuple[np.ndarray, np.ndarray]:
    """Return the lower and the upper corner of the box, from `mesh.size` or from the images.

    If neither states a size, `mesh.cells` gets the unit box, and images get cubic voxels and a
    longest side of 1.
    """
    table = case.mesh
    size = np.array(table.size) if table.size else _size_in_files(rasters)
    if size is None and table.cells:
        size = np.ones(len(table.cells))
    elif size is None:
        images = [raster.cells for raster in rasters.values()]
        images += [spec.cells for spec in case.fields.values() if isinstance(spec, RandomField)]
        dim = stated_dimension(table) or len(images[0])
        voxels = np.max([cells for cells in images if len(cells) == dim] or [(1,) * dim], axis=0)
        size = voxels / voxels.max()
    return np.zeros_like(size), size


def _size_in_files(rasters: dict[str, Raster]) -> np.ndarray | None:
    sizes = {name: np.array([*map(np.ptp, r.faces)]) for name, r in rasters.items() if r.faces}
    if not sizes:
        return None
    size = next(iter(sizes.values()))
    for name, own in sizes.items():
        if rasters[name].is_in_degrees:
            raise InputError(
                f"fields.{name} has coordinates in degrees, so give mesh.size as lengths."
            )
        if not (1e-15 <= own.min() <= own.max() <= 1e30 and np.allclose(own, size, _SAME_SIDES, 0)):
            lines = " or ".join(f"{_line(one)} (fields.{key})" for key, one in sizes.items())
            raise InputError(
                f"The voxel sides of fields.{name} do not fit: {lines}. Give mesh.size."
            )
    return size


def on_equal_cells(name: str, raster: Raster) -> Raster:
    """Return a raster on the fewest equal cells that have all of its faces."""
    if raster.shares is None:
        return raster
    values, labels = raster.values, raster.labels
    for axis, shares in enumerate(raster.shares[::-1]):
        counts = (n * shares for n in range(len(shares) - 1, _MOST_SPLITS * len(shares)))
        ends = next((one.round() for one in counts if np.allclose(one, one.round(), 0, 0.01)), None)
        if ends is None or not np.diff(ends).all():
            raise InputError(
                f"No equal voxels fit the unequal cells of fields.{name}. Give mesh.cells and "
                "mesh.refinement."
            )
        repeats = np.diff(ends).astype(int)
        values = values.repeat(repeats, axis)
        labels = None if labels is None else labels.repeat(repeats, axis)
    return replace(raster, values=values, labels=labels, shares=None)


def _line(size: np.ndarray) -> str:
    return f"mesh.size = [{', '.join(f'{length:.9g}' for length in size)}]"


def complete_table(
    case: Case,
    rasters: dict[str, Raster],
    upper: np.ndarray,
    effective: str | None,
    needs_basis: bool,
) -> MeshTable:
    """Return `[mesh]` with its periodic axes, and for a box with its size and its cells.

    Args:
        effective: The boundary, if the case is read for its effective properties.
        needs_basis: Whether the coarse mesh serves a basis or a learned space.
    """
    table, dim = case.mesh, len(upper)
    with prefixed("mesh: "):
        periodic = checked_axes(table.periodic or () if effective is None else AXES[:dim], dim)
    periodic = periodic if effective in (None, "periodic") else ()
    update: dict[str, Any] = {"periodic": [AXES[axis] for axis in periodic]}
    if table.file is not None:
        return table.model_copy(update=update)
    cells, refinement = table.cells, table.refinement
    update["size"] = upper.tolist()
    if cells is None or refinement is None:
        voxels = np.max([raster.cells for raster in rasters.values()], axis=0)
        suits_multigrid = not needs_basis and case.method["linear_solver"] != "stars"
        components = case.equation.components or 1
        fit = fit_mesh(voxels.tolist(), periodic, components, refinement, suits_multigrid)
        padded, split = np.array(fit.cells) * fit.refinement, table.split or 1
        padding = f", padded to {describe(padded.tolist())}" * bool((padded != voxels).any())
        each = "one fine cell" if split == 1 else f"{describe((split,) * dim)} fine cells"
        log.info(f"mesh: {each} for each of {describe(voxels.tolist())} voxels{padding}")
        cells, refinement = fit.cells, fit.refinement * split
        update["size"] = (upper * (padded / voxels)).tolist()
        update |= {"cell_type": table.cell_type or _BOXES[dim], "split": None}
    if any(cells[axis] == 1 for axis in periodic):
        # A periodic axis needs two coarse cells. The fine mesh stays the same.
        factor = next((k for k in range(2, 1000) if refinement % k == 0), refinement)
        cells, refinement = [count * factor for count in cells], refinement // factor
    return table.model_copy(update=update | {"cells": cells, "refinement": refinement})
