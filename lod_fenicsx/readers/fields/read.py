"""Turn the arrays of a field file into a raster for a mesh."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from lod_fenicsx.errors import InputError
from lod_fenicsx.readers.fields.formats import load
from lod_fenicsx.readers.fields.layout import describe
from lod_fenicsx.readers.fields.raster import Raster
from lod_fenicsx.readers.fields.spec import MAX_VALUES, FieldFile
from lod_fenicsx.readers.fields.upgrade import warn_if_applied_twice
from lod_fenicsx.readers.fields.values import labels_of, physical_values
from lod_fenicsx.runtime import progress


def read_raster(
    spec: FieldFile,
    directory: Path,
    dim: int | None,
    log: Callable[[str], None] = progress.note,
    with_labels: bool = False,
) -> Raster:
    """Read the field that `spec` describes for a mesh with `dim` axes, and `log` what it is.

    Without `dim`, the mesh has the axes along which the field is more than one cell thick.
    """
    path = directory / spec.file
    kind, stored = load(path, spec, dim)
    arrays = stored.arrays
    if len({array.shape for array in arrays}) > 1:
        raise InputError(f"{path}: the variables {spec.names} differ in shape; choose equal ones")
    values = arrays[0]
    if isinstance(spec.variable, tuple):
        components = (len(spec.variable),) * spec.rank
        values = np.stack(arrays, axis=-1).reshape(values.shape + components)
    axes = "zyx"[spec.rank - values.ndim :]

    window = _window(path, spec, axes, values.shape)
    values = values[window]
    dim = dim or max(sum(size > 1 for size in values.shape[: len(axes)]), 1)
    kept = _kept_axes(path, spec, axes, values.shape, dim)
    values = _restrict_components(path, values, axes, kept)
    if values.size > MAX_VALUES:
        raise InputError(f"{path} has over {MAX_VALUES:,} values; choose a window or a layer")
    warn_if_applied_twice(path, spec, kind, stored, kept)
    if wrong := set(spec.flip) - set("xyz"[:dim]):
        raise InputError(f"{path}: flip names an axis of the mesh, which has no {min(wrong)}")

    def upright(array: np.ndarray) -> np.ndarray:
        array = np.flip(array, tuple(i for i, axis in enumerate(axes) if axis in stored.backwards))
        array = array.squeeze(tuple(i for i, axis in enumerate(axes) if axis not in kept))
        flipped = {len(kept) - 1 - "xyz".index(axis) for axis in spec.flip}
        return np.ascontiguousarray(np.flip(array, tuple(flipped)))

    physical, filled = physical_values(path, spec, values, window, kind)
    raster = Raster(upright(physical), dim)
    if (sides := stored.sides) is not None:
        lengths = tuple(sides.lengths["xyz".index(axis)] for axis in kept[::-1])
        raster = replace(raster, sides=sides._replace(lengths=lengths))
    if with_labels:
        labels, names = labels_of(values, spec)
        raster = replace(raster, labels=upright(labels), names=names)
    details = [kind, stored.detail, f"layer {spec.layer}" if spec.layer else ""]
    filling = f", {filled:,} of the cells filled with {spec.fill:g}" if filled else ""
    log(f"{spec.file} ({', '.join(filter(None, details))}), {raster.summary()}{filling}")
    return raster


def _window(path: Path, spec: FieldFile, axes: str, shape: tuple[int, ...]) -> tuple[slice, ...]:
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
    return tuple(window.values())


def _kept_axes(path: Path, spec: FieldFile, axes: str, shape: tuple[int, ...], dim: int) -> str:
    """The file's axes that become the mesh's. Those one cell thick go, from z down."""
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
