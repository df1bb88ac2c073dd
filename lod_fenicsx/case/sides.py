"""Finds the facets on the sides of the bounding box, although a file's coordinates are rounded."""

import numpy as np

from lod_fenicsx.case.inputs import Inputs
from lod_fenicsx.errors import InputError
from lod_fenicsx.mesh.hierarchy import Hierarchy
from lod_fenicsx.mesh.rounding import is_single, roundest, rounding
from lod_fenicsx.runtime.parallel import largest

_NAMES = ("xmin", "xmax", "ymin", "ymax", "zmin", "zmax")
# A distance below this share of the box is the rounding of double precision.
_EXACT = 1e-9
# A distance beyond this share of a cell's thickness is meant, however coarse the file's numbers.
_MEANT = 0.02
# A facet that misses a side by less than this share of the box may have been meant to lie on it.
_NEAR = 1e-3


class Sides:
    """The sides among some fine facets. Building it and its methods are collective.

    Args:
        groups: The fine facets of one coarse facet are taken together. This has a fine cell of
            each such group, whether the group lies on the boundary, and the groups' size.
        corners: The vertex coordinates of each fine facet.

    Attributes:
        facets: For each side by name, which of the fine facets lie on it.
        centres: Their centres. Those on a rounded side have the coordinate that was meant.
    """

    def __init__(
        self,
        inputs: Inputs,
        hierarchy: Hierarchy,
        groups: tuple[np.ndarray, np.ndarray, int],
        corners: np.ndarray,
    ) -> None:
        comm, (children, is_outer, count) = hierarchy.comm, groups
        extent, mesh = inputs.upper - inputs.lower, inputs.mesh
        single = mesh is not None and is_single(mesh.points)
        slack = 0.0 if mesh is None else rounding(mesh.points)
        most = _MEANT * np.ptp(
            hierarchy.mesh.corners(children // hierarchy.pattern.child_count), axis=1
        )
        tolerance = np.maximum(_EXACT * extent, np.minimum(slack, most))
        near = np.minimum(_NEAR * extent, most) * is_outer[:, None]
        # A coarse facet is taken whole, so the choice does not depend on the refinement.
        coarse = corners.reshape(len(most), count * corners.shape[1], len(extent))
        self.facets: dict[str, np.ndarray] = {}
        self.centres = corners.mean(axis=1)
        self._comm, self._misses = comm, {}
        for index, name in enumerate(_NAMES[: 2 * len(extent)]):
            axis, is_max = divmod(index, 2)
            values, end = coarse[:, :, axis], (inputs.upper if is_max else inputs.lower)[axis]
            distance = np.abs(values - end).max(axis=1)
            is_on = distance <= tolerance[:, axis]
            self.facets[name] = is_on.repeat(count)
            misses = distance[~is_on & (distance <= near[:, axis])]
            self._misses[name] = end, misses, 2 * largest(comm, tolerance[:, axis])
            low, high = -largest(comm, -values[is_on]), largest(comm, values[is_on])
            if high - low > _EXACT * extent[axis] or (single and low <= high):
                last_bit = single * float(np.spacing(np.float32(abs(end))))
                if (meant := roundest(low - last_bit / 2, high + last_bit / 2)) is not None:
                    self.centres[self.facets[name], axis] = meant

    def check_near_misses(self, name: str) -> None:
        """Refuse a side if it is unclear whether facets that almost lie on it are meant too."""
        end, distances, limit = self._misses[name]
        if (distance := largest(self._comm, distances)) > 0:
            offset = f"{name[0]} {'-+'[int(end < 0)]} {abs(end):.12g}"
            raise InputError(
                f"boundary on = {name!r} is ambiguous: some facets are only {distance:.2g} from "
                f'that side. To include them, use on = "abs({offset}) < {1.5 * distance:.2g}". To '
                f'leave them out, use on = "abs({offset}) < {limit:.2g}".'
            )
