"""The box mesh that has one fine cell for each voxel of an image."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from lod_fenicsx.errors import InputError
from lod_fenicsx.linear.choice import fastest_refinement, halves_well
from lod_fenicsx.mesh.raster import describe

# By dimension: the refinement that is fastest, and the most coarse unknowns that are cheap.
_USUAL = {1: (16, math.inf), 2: (16, 40_000), 3: (5, 28_000)}


class Fit(NamedTuple):
    """A coarse mesh for an image. Its fine cells beyond the voxels are padding."""

    cells: list[int]
    refinement: int


def fit_mesh(
    voxels: Sequence[int],
    periodic: Sequence[int],
    components: int,
    refinement: int | None = None,
    suits_multigrid: bool = False,
) -> Fit:
    """Return the fastest fit. A periodic axis has no padding, so the refinement must divide it.

    Args:
        suits_multigrid: Whether to choose the coarse mesh for multigrid, as no basis needs it.
    """
    usual, most = _USUAL[len(voxels)]
    counts = np.array(voxels)
    periods = counts[list(periodic)]

    def fit(r: int) -> Fit:
        return Fit((-(-counts // r)).tolist(), r)

    def is_cheap(one: Fit) -> bool:
        return components * math.prod(count + 1 for count in one.cells) <= most

    if refinement is not None:
        if (periods % refinement).any():
            raise InputError(
                f"mesh.refinement = {refinement} does not divide the {describe(tuple(voxels))} "
                "voxels, and a periodic sample cannot be padded. Leave it out, or take a divisor."
            )
        return fit(refinement)
    least = next(r for r in range(1, counts.max() + 1) if is_cheap(fit(r)) or r == counts.max())
    best = max(min(usual, counts.max() // 4), least)

    def fastest(refinements: Iterable[int], best: int) -> Fit | None:
        def cost(one: Fit) -> tuple[bool, float]:
            size = math.prod(one.cells) * one.refinement ** len(counts) / counts.prod()
            # Padding also costs by making some cells inactive.
            unusual = 1 + math.log(one.refinement / best) ** 2 / 2
            return one.refinement < least, (size + 0.2 * (size > 1)) * unusual

        fits = (fit(r) for r in refinements if ((periods % r == 0) & (periods > r)).all())
        return min(fits, key=cost, default=None)

    found = fastest(range(2, 2 * best + 2), best) or fit(1)
    if suits_multigrid and len(counts) == 3:
        best = max(min(fastest_refinement(components), counts.max() // 6), least)
        found = fastest(filter(halves_well, range(max(least, 4), 2 * best + 1)), best) or found
    return found
