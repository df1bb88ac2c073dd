"""From the numbers in a file to the values of a field: `missing`, `phases`, `scale` and `fill`."""

from pathlib import Path

import numpy as np

from lod_fenicsx.errors import InputError, warn
from lod_fenicsx.readers.fields.spec import FieldFile, phase_range

_WHY_ABSENT = {
    "eclipse": "not set or inactive",
    "image": "NaN, transparent or marked as missing",
    "points": "missing from the table",
    **dict.fromkeys(("gslib", "esri", "grass"), "marked as missing"),
}


def physical_values(
    path: Path, spec: FieldFile, numbers: np.ndarray, window: tuple[slice, ...], kind: str
) -> tuple[np.ndarray, int]:
    """The values of the `numbers` in a window, and how many cells took `fill`."""

    def refuse(bad: np.ndarray, problem: str) -> None:
        if bad.any():
            index = np.unravel_index(bad.argmax(), bad.shape)
            cell = [int(i + part.start + 1) for i, part in zip(index, window, strict=False)][::-1]
            raise InputError(
                f"{path}: {bad.sum()} value(s), the first in cell {cell} (counted from 1, x "
                f"first), {problem}"
            )

    absent = np.isnan(numbers)
    if spec.missing is not None:
        absent |= numbers == spec.missing
    refuse(np.isinf(numbers), "are infinite; correct them, or choose a window without them")
    if spec.fill is None:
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
    """The value of each number's phase, or NaN if it has none."""
    values = np.full(numbers.shape, np.nan)
    for key, value in phases.items():
        low, high = phase_range(key)
        values[(low <= numbers) & (numbers <= high)] = value
    return values


def _unknown_phases(found: np.ndarray, spec: FieldFile) -> str:
    listed = ", ".join(f"#{int(n):06x}" if spec.by_colour else f"{float(n):.9g}" for n in found[:8])
    if len(found) <= 8:
        return f"are of the phase(s) {listed}; add those to phases"
    ranges = "" if spec.by_colour else ', where a key such as "0-89" covers a range'
    return f"are of the phase(s) {listed} and {len(found) - 8} more; add those to phases{ranges}"
