"""Place the cells that a field file describes on the mesh's bounding box."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lod_fenicsx.errors import InputError

Box = tuple[np.ndarray, np.ndarray]
# Coordinates in files are rounded, so a map may miss the mesh by this share of a cell.
_SLACK = 0.01


class Geometry(NamedTuple):
    """The positions and sizes of the cells, as a field file states them.

    Attributes:
        faces: The rising coordinates of the cells' faces along each axis.
        placed: The axes whose coordinates are positions, and do not only give the cells' sides.
    """

    faces: dict[str, np.ndarray]
    placed: str = "xyz"
    is_rotated: bool = False
    is_in_degrees: bool = False

    @classmethod
    def of_sides(
        cls, cells: Sequence[int], sides: ArrayLike, corner: ArrayLike = (), **keys: Any
    ) -> "Geometry":
        """Return the geometry of equal cells. The lowest corner may lack its last coordinates."""
        starts = np.append(corner, [0.0] * 3)
        rows = zip("xyz", [*cells, 1, 1], np.asarray(sides), starts, strict=False)
        faces = {axis: start + side * np.arange(count + 1) for axis, count, side, start in rows}
        return cls(faces, "xyz"[: np.size(corner)], **keys)

    @classmethod
    def of_centres(cls, centres: Mapping[str, ArrayLike], **keys: Any) -> "Geometry":
        """Return the geometry with faces halfway between the centres, on axes that have several."""
        ordered = {axis: np.sort(np.asarray(own, float)) for axis, own in centres.items()}
        padded = {a: np.pad(c, 1, "reflect", reflect_type="odd") for a, c in ordered.items()}
        return cls({a: (c[1:] + c[:-1]) / 2 for a, c in padded.items() if np.diff(c).all()}, **keys)


class Placement(NamedTuple):
    """The position of a window's cells along each axis of the mesh.

    Attributes:
        faces: The faces' coordinates as the file has them. An axis without a position starts at 0.
        shares: The faces as shares of the bounding box, or None if equal cells fill it.
        used: The cells that the mesh meets.
    """

    faces: list[np.ndarray] | None
    shares: list[np.ndarray] | None
    used: list[slice]


def placed(
    path: Path,
    geometry: Geometry | None,
    cells: dict[str, range],
    box: Box | None,
    flip: Sequence[str],
    stretch: bool | None,
) -> Placement:
    """Place a window by its coordinates in the `box` of a mesh file, or else fill any box.

    Args:
        cells: The window's cells along each file axis that the mesh has, counted from the lowest.
        flip, stretch: The field's keys of these names.
    """
    used = [slice(0, len(own)) for own in cells.values()]
    if geometry is None or not cells.keys() <= geometry.faces.keys():
        return Placement(None, None, used)
    faces = [geometry.faces[axis][own.start : own.stop + 1] for axis, own in cells.items()]
    faces = [
        one[0] + one[-1] - one[::-1] if axis in flip else one
        for axis, one in zip("xyz", faces, strict=False)
    ]
    shares = [(one - one[0]) / np.ptp(one) for one in faces]
    if box is not None and not stretch:
        _check_fit(path, geometry, dict(zip(cells, faces, strict=True)), box, stretch)
        for k, (axis, low, high) in enumerate(zip(cells, *box, strict=True)):
            if axis in geometry.placed:
                slack = _SLACK * np.diff(faces[k]).min()
                first, last = np.searchsorted(faces[k][1:-1], [low + slack, high - slack])
                used[k] = slice(first, max(first, last) + 1)
                shares[k] = (faces[k][first : used[k].stop + 1] - low) / (high - low)
    is_even = all(np.allclose(s, np.linspace(0, 1, len(s)), 0, _SLACK / len(s)) for s in shares)
    return Placement(None if stretch else faces, None if is_even else shares, used)


def _check_fit(
    path: Path, geometry: Geometry, faces: dict[str, np.ndarray], box: Box, stretch: bool | None
) -> None:
    low, high, side = np.array([(f[0], f[-1], np.diff(f).min()) for f in faces.values()]).T
    is_placed = np.isin([*faces], [*geometry.placed])
    ratios = (high - low) / (box[1] - box[0])
    misses = np.maximum(low - box[0], box[1] - high) > _SLACK * side
    also = ""
    if geometry.is_rotated:
        problem = "is rotated, and is read only along its rows and columns"
    elif (misses & is_placed).any():
        problem = "does not cover the mesh"
    elif not is_placed.any() and np.ptp(ratios) > _SLACK * ratios.max():
        problem = "has other proportions than the mesh"
    elif stretch is None and (box[1] - box[0] < 1.5 * side).all() and ratios.min() > 2:
        problem, also = "has cells as large as the mesh", " If that is meant, give stretch = false."
    else:
        return
    raise InputError(
        f"{path} {problem}: it spans {_extent(low, high)}, and the mesh {_extent(*box)}. To "
        f"spread it over the mesh's bounding box, give stretch = true.{also}"
    )


def _extent(low: np.ndarray, high: np.ndarray) -> str:
    return ", ".join(f"{x} {a:.10g} to {b:.10g}" for x, a, b in zip("xyz", low, high, strict=False))
