"""The steps that all formats of fields share: choosing a variable, and giving it its axes."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lod_fenicsx.errors import InputError
from lod_fenicsx.mesh.placement import Geometry
from lod_fenicsx.mesh.raster import describe
from lod_fenicsx.readers.fields.spec import FieldFile, phase_range


@dataclass(frozen=True)
class Stored:
    """The arrays that a reader found in a file, and their geometry if the file states one.

    Attributes:
        arrays: An array for each of `spec.names`, in file order. NaN marks a cell without a value.
        detail: A remark for the log, such as the variables that were chosen.
        backwards: The axes along which the file runs from the highest coordinate down.
    """

    arrays: list[np.ndarray]
    detail: str = ""
    backwards: str = ""
    geometry: Geometry | None = None


def blank(values: np.ndarray, marked: np.ndarray, spec: FieldFile) -> np.ndarray:
    """Put NaN in the cells that hold the file's no-data number.

    A case that gives this very number a phase, and has no `fill`, has said what the cells are.
    """
    if spec.phases and spec.fill is None:
        named = [low for low, high in map(phase_range, spec.phases) if low == high]
        marked = marked & ~np.isin(values, named)
    return np.where(marked, np.nan, values) if marked.any() else values


def calibrated(
    path: Path, values: np.ndarray, factor: Any, offset: Any, spec: FieldFile
) -> np.ndarray:
    """Apply the file's factor and offset, unless the case refers to the stored numbers."""
    if spec.phases or spec.variable == "stored" or not np.any((factor != 1) | (offset != 0)):
        return values
    if spec.scale != 1 and np.any(factor == spec.scale):
        raise InputError(f"{path} has that factor itself, so scale would apply it twice; remove it")
    is_gap = isinstance(spec.missing, float) and values == spec.missing
    return np.where(is_gap, np.nan, values * np.float64(factor) + offset)


def is_no_data(values: np.ndarray, number: float) -> np.ndarray:
    """Return the mask of the `values` that equal a no-data number."""
    # The limits of single precision are common marks, and are printed with any number of digits.
    if 1e30 < abs(number) < math.inf:
        return abs(values / np.float64(number) - 1) < 1e-5
    # A program may print the mark in double precision and the cells in single precision.
    with np.errstate(over="ignore"):
        if values.dtype.kind == "f" and (single := float(np.float32(number))) not in (0, number):
            return values.astype(np.float32) == single
    return values == number


def choose(path: Path, name: str | None, available: Collection[str]) -> str:
    """Return the variable called `name` in any letter case, or the only one if `name` is None."""
    if name in available:
        return str(name)
    found = [key for key in available if name is None or key.casefold() == name.casefold()]
    if len(found) == 1:
        return found[0]
    if not available:
        raise InputError(f"{path} holds no array of numbers; check the file and its format")
    problem = "several variables" if name is None else f'no variable "{name}"'
    raise InputError(f"{path} has {problem}; set variable to one of: {', '.join(available)}")


def grid_cells(path: Path, spec: FieldFile, stated: tuple[int, ...] | None) -> tuple[int, ...]:
    """Return (nx, ny, nz) from the key `cells` or from the file, which must agree."""
    given = (*spec.cells, 1, 1)[:3] if spec.cells else None
    if given and stated and given != stated:
        raise InputError(
            f"{path} states {describe(stated)} cells, but cells = {list(spec.cells or ())}; "
            "remove the key"
        )
    if cells := given or stated:
        return cells
    raise InputError(f"{path} does not state the size of its grid; give cells = [nx, ny, nz]")


def arrange(path: Path, array: np.ndarray, spec: FieldFile, *, wrapped: bool = False) -> np.ndarray:
    """Apply `cells` and `axes`, so that the array is indexed [k, j, i] and then by component.

    `wrapped` says that the rows are lines of text, which need not be rows of the grid.
    """
    if array.dtype.kind not in "biuf" or array.size == 0:
        raise InputError(
            f"{path} holds an array of type {array.dtype} and shape {array.shape}; save the field "
            "as an array of real numbers"
        )
    ndim = max(array.ndim - (spec.rank if spec.tensor else 0), 0)
    shape, components = array.shape[:ndim], array.shape[ndim:]
    if spec.cells:
        order = spec.axes or "zyx"[-len(spec.cells) :]
        wanted = tuple(spec.cells["xyz".index(axis)] for axis in order)
        if math.prod(shape) != math.prod(wanted):
            raise InputError(
                f"{path} has {math.prod(shape)} values, but cells = {list(spec.cells)} needs "
                f"{math.prod(wanted)}; correct cells, or check that the file is whole"
            )
        have, need = ([n for n in sizes if n > 1] for sizes in (shape, wanted))
        if len(have) > 1 and have != need and (not wrapped or have == need[::-1]):
            raise InputError(
                f"{path} has the shape {shape}, but cells = {list(spec.cells)} means {wanted}; "
                'if its first index runs along x, give axes = "xy" or "xyz"'
            )
        array, ndim = array.reshape(wanted + components), len(wanted)
    if not 1 <= ndim <= 3:
        raise InputError(
            f"{path} has the shape {array.shape}, but a field has 1 to 3 axes in space; if the "
            'last axes are components, give tensor = "diagonal" or "full"'
        )
    if spec.axes:
        if len(spec.axes) != ndim:
            raise InputError(f"{path} has {ndim} axes; give axes a letter for each of them")
        array = np.moveaxis(array, [spec.axes.index(a) for a in "zyx"[-ndim:]], range(ndim))
    return array
