"""Turn the arrays of a field file into a raster for a mesh."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from lod_fenicsx.errors import InputError
from lod_fenicsx.mesh.placement import Box, placed
from lod_fenicsx.mesh.raster import Raster, describe
from lod_fenicsx.readers.fields.formats import load
from lod_fenicsx.readers.fields.layout import choose
from lod_fenicsx.readers.fields.spec import MAX_VALUES, FieldFile
from lod_fenicsx.readers.fields.values import labels_of, physical_values
from lod_fenicsx.runtime.progress import log


def read_raster(
    spec: FieldFile,
    directory: Path,
    dim: int | None,
    note: Callable[[str], None] = log.info,
    with_labels: bool = False,
    box: Box | None = None,
) -> Raster:
    """Read the field that `spec` describes for a mesh with `dim` axes, and `note` a summary.

    Without `dim`, the mesh has the axes along which the field is more than one cell thick. `box` is
    the bounding box of a mesh from a file, on which a map lies where its coordinates say.
    """
    path = directory / spec.file
    kind, stored = load(path, spec)
    values = _stacked(path, spec, stored.arrays)
    axes = "zyx"[spec.rank - values.ndim :]

    window = _window(path, spec, axes, values.shape)
    shape = values[(*window.values(),)].shape
    dim = dim or max(sum(size > 1 for size in shape[: len(axes)]), 1)
    kept = _kept_axes(path, spec, axes, shape, dim)
    if wrong := set(spec.flip) - set("xyz"[:dim]):
        raise InputError(f"{path}: flip names an axis of the mesh, which has no {min(wrong)}")
    cells = {}
    for axis in kept[::-1]:
        first, stop = window[axis].start, window[axis].stop
        count = values.shape[axes.index(axis)]
        is_backwards = axis in stored.backwards
        cells[axis] = range(count - stop, count - first) if is_backwards else range(first, stop)
    faces, shares, used = placed(path, stored.geometry, cells, box, spec.flip, spec.stretch)
    for name, axis, part in zip("xyz", cells, used, strict=False):
        step = -1 if (axis in stored.backwards) != (name in spec.flip) else 1
        own = range(window[axis].start, window[axis].stop)[::step][part][::step]
        window[axis] = slice(own.start, own.stop)
    values = _restrict_components(path, values[(*window.values(),)], axes, kept)
    if values.size > MAX_VALUES:
        raise InputError(f"{path} has over {MAX_VALUES:,} values; choose a window or a layer")

    def upright(array: np.ndarray) -> np.ndarray:
        array = np.flip(array, tuple(i for i, axis in enumerate(axes) if axis in stored.backwards))
        array = array.squeeze(tuple(i for i, axis in enumerate(axes) if axis not in kept))
        flipped = {len(kept) - 1 - "xyz".index(axis) for axis in spec.flip}
        return np.ascontiguousarray(np.flip(array, tuple(flipped)))

    physical, filled = physical_values(path, spec, values, (*window.values(),), kind)
    in_degrees = bool(faces and stored.geometry and stored.geometry.is_in_degrees)
    raster = Raster(upright(physical), dim, faces=faces, shares=shares, is_in_degrees=in_degrees)
    if with_labels:
        labels, names = labels_of(values, spec)
        raster = replace(raster, labels=upright(labels), names=names)
    details = [kind, stored.detail, f"layer {spec.layer}" if spec.layer else ""]
    filling = f", {filled:,} of the cells filled with {spec.fill:g}" if filled else ""
    note(f"{spec.file} ({', '.join(filter(None, details))}), {raster.summary()}{filling}")
    return raster


def cell_values(path: Path, spec: FieldFile, arrays: dict[str, np.ndarray], dim: int) -> np.ndarray:
    """Return the field that `spec` chooses among the cell arrays of the mesh's own file."""
    allowed = {"file", "variable", "tensor", "phases", "scale", "missing", "fill"}
    if keys := spec.model_dump(exclude_defaults=True).keys() - allowed:
        raise InputError(f"{path} is the mesh itself, so {min(keys)} does not apply; remove it")
    values = _stacked(path, spec, [arrays[choose(path, name, arrays)] for name in spec.names])
    sizes = [n for n in (dim, 3) if n**spec.rank == values[0].size]
    if not sizes:
        raise InputError(
            f'{path}: the variable has {values[0].size} components; give tensor = "diagonal" or '
            '"full" for a tensor'
        )
    values = values.reshape(-1, *sizes[:1] * spec.rank)[:, *[slice(dim)] * spec.rank]
    return physical_values(path, spec, values, (slice(0, len(values)),), "")[0]


def _stacked(path: Path, spec: FieldFile, arrays: list[np.ndarray]) -> np.ndarray:
    """Stack the arrays of a list of variables as the components of one tensor."""
    if len({array.shape for array in arrays}) > 1:
        raise InputError(f"{path}: the variables {spec.names} differ in shape; choose equal ones")
    if not isinstance(spec.variable, tuple):
        return arrays[0]
    return np.stack(arrays, axis=-1).reshape(arrays[0].shape + (len(spec.variable),) * spec.rank)


def _window(path: Path, spec: FieldFile, axes: str, shape: tuple[int, ...]) -> dict[str, slice]:
    sizes = dict(zip(axes, shape, strict=False))
    window = {axis: slice(0, size) for axis, size in sizes.items()}
    bounds = {**spec.window, "z": (spec.layer, spec.layer)} if spec.layer else spec.window
    for axis, (first, last) in bounds.items():
        if last > sizes.get(axis, 0):
            key = f"layer = {last}" if spec.layer and axis == "z" else f"window.{axis}"
            raise InputError(
                f"{path} has {describe(shape[: len(axes)][::-1])} cells, so {key} lies outside "
                "it; correct or remove the key"
            )
        window[axis] = slice(first - 1, last)
    return window


def _kept_axes(path: Path, spec: FieldFile, axes: str, shape: tuple[int, ...], dim: int) -> str:
    """Return the file's axes that the mesh has. Axes one cell thick are dropped, from z down."""
    kept = axes
    for axis, size in zip(axes, shape, strict=False):
        if size == 1 and len(kept) > dim:
            kept = kept.replace(axis, "")
    if len(kept) != dim:
        if len(kept) < dim:
            fix = f"give its size as cells = [{', '.join(['nx', 'ny', 'nz'][:dim])}]"
        else:
            fix = "choose a layer, or a window one cell thick"
            fix += "" if spec.rank else ", or give tensor if its last axes are components"
        cells = describe(shape[: len(axes)][::-1])
        raise InputError(f"{path} gives a field of {cells} cells, but the mesh is {dim}D; {fix}")
    return kept


def _restrict_components(path: Path, values: np.ndarray, axes: str, kept: str) -> np.ndarray:
    """Keep the components of a tensor that lie in the plane or line of the mesh."""
    components = values.shape[len(axes) :]
    if all(size == len(kept) for size in components):
        return values
    if len(set(components)) > 1 or not len(axes) <= components[0] <= 3:
        raise InputError(
            f"{path} gives {describe(components)} components for a {len(kept)}D mesh; a tensor "
            "needs one for each axis"
        )
    indices = sorted("xyz".index(axis) for axis in kept)
    for position in range(len(axes), values.ndim):
        values = values.take(indices, position)
    return values
