"""The box mesh that has one fine cell for each voxel of an image."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from lod_fenicsx.linear.choice import fastest_refinement, halves_well

# By dimension: the refinement that is fastest, and the most coarse unknowns that are cheap.
_USUAL = {1: (16, math.inf), 2: (16, 40_000), 3: (5, 28_000)}
# A periodic image rather gets no coarse scale than lose more than this share of its voxels.
_MOST_LOST = 0.05


class Fit(NamedTuple):
    """A coarse mesh for an image.

    Attributes:
        window: The voxels along each axis that are used. Beyond them, the mesh is padding.
    """

    cells: list[int]
    refinement: int
    window: list[int]


def fit_mesh(
    voxels: Sequence[int],
    periodic: Sequence[int],
    components: int,
    refinement: int | None = None,
    needs_no_basis: bool = False,
) -> Fit:
    """The fit that cuts least off the periodic axes, and among those the fastest.

    Args:
        needs_no_basis: Whether only the fine mesh decides the result, so that the coarse one may
            suit multigrid. The window stays the same.
    """
    counts, (usual, most) = np.array(voxels), _USUAL[len(voxels)]
    is_periodic = np.isin(np.arange(len(counts)), periodic)

    def fit(r: int) -> Fit:
        cells = np.where(is_periodic, np.maximum(counts // r, 1), -(-counts // r))
        return Fit(cells.tolist(), r, np.minimum(cells * r, counts).tolist())

    def is_cheap(one: Fit) -> bool:
        return components * math.prod(count + 1 for count in one.cells) <= most

    def lost(one: Fit) -> float:
        return 1 - math.prod(one.window) / counts.prod()

    if refinement is not None:
        return fit(refinement)
    least = next(r for r in range(1, counts.max() + 1) if is_cheap(fit(r)) or r == counts.max())
    best = max(min(usual, counts.max() // 4), least)

    def fastest(refinements: Iterable[int], best: int) -> Fit | None:
        def cost(one: Fit) -> tuple[float, float]:
            size = math.prod(one.cells) * one.refinement ** len(counts) / math.prod(one.window)
            # Padding also costs by making some cells inactive.
            unusual = 1 + math.log(one.refinement / best) ** 2 / 2
            return lost(one), (size + 0.2 * (size > 1)) * unusual

        fits = (one for one in map(fit, refinements) if all(one.cells[k] > 1 for k in periodic))
        return min(fits, key=cost, default=None)

    found = fastest(range(max(least, 2), 2 * best + 2), best)
    if found is None or (least == 1 and lost(found) > _MOST_LOST):
        return fit(1)
    if needs_no_basis and len(counts) == 3:
        best = max(min(fastest_refinement(components), counts.max() // 6), least)
        suited = (r for r in range(max(least, 4), 2 * best + 1) if halves_well(r))
        found = fastest((r for r in suited if fit(r).window == found.window), best) or found
    return found
