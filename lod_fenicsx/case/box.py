"""The box of a case, from its `[mesh]` table or from its images."""

from dataclasses import replace

import numpy as np

from lod_fenicsx.case.schema import MeshTable
from lod_fenicsx.case.voxels import fit_mesh
from lod_fenicsx.errors import InputError
from lod_fenicsx.mesh.cell_types import CELL_TYPES
from lod_fenicsx.mesh.raster import Raster, describe
from lod_fenicsx.runtime.progress import log

_BOXES = {1: "interval", 2: "quadrilateral", 3: "hexahedron"}
# Lengths in files have few digits, so those that differ by less than this share are the same.
_SAME_SIDES = 1e-4
# Unequal cells are cut into at most about so many voxels each, along one axis.
_MOST_SPLITS = 32


def stated_dimension(table: MeshTable) -> int | None:
    """That of a box, unless it is left to the images."""
    if table.cells or table.size:
        return len(table.cells or table.size or ())
    return None if table.cell_type is None else CELL_TYPES[table.cell_type].dim


def box_size(table: MeshTable, images: list[tuple[int, ...]]) -> np.ndarray:
    """By default that of the unit box. One made for images has cubic voxels, and a longest side 1.

    Args:
        images: The voxels of each along the axes.
    """
    if table.size or table.cells:
        return np.array(table.size or [1.0] * len(table.cells or ()))
    dim = stated_dimension(table) or len(images[0])
    voxels = np.max([size for size in images if len(size) == dim] or [(1,) * dim], axis=0)
    return voxels / voxels.max()


def stated_size(usual: np.ndarray, rasters: dict[str, Raster]) -> np.ndarray:
    """The size that the files' cells give to a box without `mesh.size`, or else `usual`."""
    stated = {name: one.faces for name, one in rasters.items() if one.faces}
    sizes = {name: np.array([*map(np.ptp, faces)]) for name, faces in stated.items()}
    size = next(iter(sizes.values()), usual)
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
    """The same field on the fewest equal cells that have all its faces."""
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
        values, labels = (
            values.repeat(repeats, axis),
            labels if labels is None else labels.repeat(repeats, axis),
        )
    return replace(raster, values=values, labels=labels, shares=None)


def _line(size: np.ndarray) -> str:
    return f"mesh.size = [{', '.join(f'{length:.9g}' for length in size)}]"


def with_two_cells(table: MeshTable, periodic: tuple[int, ...]) -> MeshTable:
    """The same fine mesh, with the two coarse cells that a periodic axis needs if that can be."""
    assert table.cells is not None and table.refinement is not None
    refinement = table.refinement
    if refinement == 1 or all(table.cells[axis] > 1 for axis in periodic):
        return table
    factor = next((k for k in range(2, 1000) if refinement % k == 0), refinement)
    cells = [count * factor for count in table.cells]
    return table.model_copy(update={"cells": cells, "refinement": refinement // factor})


def box_of_images(
    table: MeshTable,
    rasters: dict[str, Raster],
    periodic: tuple[int, ...],
    components: int,
    needs_no_basis: bool,
) -> tuple[MeshTable, np.ndarray]:
    """The whole table, and the corner at which the images end."""
    sizes = {name: raster.cells for name, raster in rasters.items()}
    voxels = np.max(list(sizes.values()), axis=0)
    fit = fit_mesh(voxels.tolist(), periodic, components, table.refinement, needs_no_basis)
    size = np.array(table.size)
    fine = np.array(fit.cells) * fit.refinement
    padding = f", padded to {describe(fine.tolist())}" * bool((fine != voxels).any())
    split = table.split or 1
    cells = "one fine cell" if split == 1 else f"{describe((split,) * len(size))} fine cells"
    log.info(f"mesh: {cells} for each of {describe(voxels.tolist())} voxels{padding}")
    update = {"cells": fit.cells, "refinement": fit.refinement * split, "split": None}
    whole = {
        "size": (size * (fine / voxels)).tolist(),
        "cell_type": table.cell_type or _BOXES[len(size)],
    }
    return table.model_copy(update=update | whole), size
