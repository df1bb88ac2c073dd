"""From the numbers in a file to the values of a field: `missing`, `phases`, `scale` and `fill`."""

from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from lod_fenicsx.errors import InputError, warn
from lod_fenicsx.readers.fields.numbers import gap_marks
from lod_fenicsx.readers.fields.spec import FieldFile, phase_range

#: The label of the cells that have taken `fill`.
MISSING = "missing"
# An image with more different numbers than this is taken to vary continuously.
_MOST_LABELS = 16
_WHY_ABSENT = {
    "eclipse": "not set or inactive",
    "image": "NaN, transparent or marked as missing",
    "points": "missing from the table",
    **dict.fromkeys(("gslib", "esri", "grass"), "marked as missing"),
}


def physical_values(
    path: Path, spec: FieldFile, numbers: np.ndarray, window: tuple[slice, ...], kind: str
) -> tuple[np.ndarray, int]:
    """Return the field's values for the `numbers` in a window, and how many cells took `fill`."""

    def refuse(bad: np.ndarray, problem: str) -> None:
        if bad.any():
            index = np.unravel_index(bad.argmax(), bad.shape)
            cell = [int(i + part.start + 1) for i, part in zip(index, window, strict=False)][::-1]
            raise InputError(
                f"{path}: {bad.sum()} value(s), the first in cell {cell} (counted from 1, x "
                f"first), {problem}"
            )

    absent = _absent(numbers, spec)
    refuse(np.isinf(numbers), "are infinite; correct them, or choose a window without them")
    if spec.fill is None:
        for mark in _marks(numbers, spec):
            refuse(
                numbers == mark,
                f"are {mark:g}, which looks like the mark of a gap; give such cells a value with "
                "fill, or set missing = false if the number is meant",
            )
        cause = _WHY_ABSENT.get(kind, "NaN or missing")
        refuse(absent, f"are {cause}; give them a value with fill, or choose a window without them")

    values = numbers
    if spec.phases:
        values = phase_values(numbers, spec.phases)
        unknown = np.isnan(values) & ~absent
        refuse(unknown, _unknown_phases(np.unique(numbers[unknown]), spec))
    with np.errstate(over="ignore"):
        values = np.multiply(np.asarray(values), spec.scale, dtype=float)
    refuse(~np.isfinite(values) & ~absent, "overflow when scaled; check scale")
    if spec.fill is None or not absent.any():
        return values, 0
    if absent.all():
        raise InputError(f"{path} has no value in any chosen cell; check window, layer and missing")
    if spec.scale != 1 and spec.fill > (largest := values[~absent].max()) > 0:
        warn(
            f"{path}: fill = {spec.fill:g} exceeds all other values, which reach {largest:g}; "
            "scale does not apply to fill, so give it in the scaled unit"
        )
    # A full tensor is filled with a multiple of the identity.
    filler = spec.fill * np.eye(values.shape[-1]) if spec.rank == 2 else spec.fill
    np.copyto(values, filler, where=absent)
    return values, int(absent.any(axis=tuple(range(len(window), absent.ndim))).sum())


def phase_values(numbers: np.ndarray, phases: dict[str, float]) -> np.ndarray:
    """Return the value of each number's phase, or NaN for a number without a phase."""
    values = np.full(numbers.shape, np.nan)
    for key, value in phases.items():
        low, high = phase_range(key)
        values[(low <= numbers) & (numbers <= high)] = value
    return values


def labels_of(numbers: np.ndarray, spec: FieldFile) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return each cell's label and the labels' names: the keys of `phases`, or else the numbers.

    The last name is `MISSING`. If there are too many other names, "" replaces them all.
    """
    absent = _absent(numbers, spec)
    absent = absent.any(axis=tuple(range(-spec.rank, 0)))
    labels = np.zeros(absent.shape, np.uint8)
    is_named = absent.copy()
    names = list[str]()
    keys = iter(spec.phases or ())
    while not (spec.rank or is_named.all()) and len(names) < _MOST_LABELS:
        low = high = numbers[np.unravel_index(is_named.argmin(), is_named.shape)]
        if key := next(keys, None):
            low, high = phase_range(key)
        if (is_new := (low <= numbers) & (numbers <= high) & ~absent).any():
            np.copyto(labels, len(names), where=is_new)
            is_named |= is_new
            names.append(key or f"{float(low):.9g}")
    if not is_named.all():
        labels[:], names = 0, [""]
    np.copyto(labels, len(names), where=absent)
    return labels, (*names, MISSING)


def _absent(numbers: np.ndarray, spec: FieldFile) -> np.ndarray:
    marks = _marks(numbers, spec) + [spec.missing] * isinstance(spec.missing, float)
    return np.isnan(numbers) | np.isin(numbers, marks) if marks else np.isnan(numbers)


def _marks(numbers: np.ndarray, spec: FieldFile) -> list[Any]:
    """Return the marks of gaps that the case has not named. White in a binary image is no mark."""
    if spec.missing is False or numbers.itemsize == 1:
        return []
    marks = [mark for mark in gap_marks(numbers) if mark != spec.missing]
    is_binary = marks == [65535] and np.isin(numbers, [0, 65535]).all()
    has_phase = ~np.isnan(phase_values(np.array(marks), spec.phases or {}))
    return [] if is_binary else [*compress(marks, ~has_phase)]


def _unknown_phases(found: np.ndarray, spec: FieldFile) -> str:
    listed = ", ".join(f"#{int(n):06x}" if spec.by_colour else f"{float(n):.9g}" for n in found[:8])
    if len(found) <= 8:
        return f"are of the phase(s) {listed}; add those to phases"
    ranges = "" if spec.by_colour else ', where a key such as "0-89" covers a range'
    return f"are of the phase(s) {listed} and {len(found) - 8} more; add those to phases{ranges}"
