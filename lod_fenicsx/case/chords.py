"""Lets a condition on a curve, such as x**2 + y**2 == 1, select the facets that approximate it.

Only the coarse vertices of a mesh file lie on the curve. So where the level sets of a comparison
run along a coarse facet, and the comparison says the same at all of its vertices, that holds for
the whole facet.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lod_fenicsx.formulas.formula import Formula
from lod_fenicsx.formulas.operations import OPERATIONS
from lod_fenicsx.mesh.geometry import unit_normals

# A level set runs along a facet if the cosine between their normals is above this.
_PARALLEL = 0.9
# Gradients are taken by differences over this share of a facet. Less than that may be rounding.
_NEAR = 1e-2


def meeting_along_curves(
    condition: Formula,
    parameters: Mapping[str, Any],
    centres: np.ndarray,
    vertices: np.ndarray,
    rounding: float,
) -> np.ndarray:
    """Which fine facets meet the condition.

    Args:
        centres: Those of the fine facets. Each coarse facet has equally many, one after the other.
        vertices: Those of the coarse facets, (facets, vertices, dim).
        rounding: How far the file's digits may have moved a vertex.
    """
    count, dim = len(centres) // max(len(vertices), 1), centres.shape[1]
    steps = _NEAR * np.ptp(vertices, axis=1).max(axis=1, initial=0)
    moves = steps[:, None, None] * np.eye(dim)
    around = vertices.mean(axis=1)[:, None, None] + np.stack([moves, -moves], axis=1)

    def values(source: str, points: np.ndarray) -> np.ndarray:
        flat = points.reshape(-1, dim)
        symbols = {**parameters, **dict(zip("xyz", flat.T, strict=False))}
        found = Formula(source, condition.key).evaluate(symbols, len(flat))
        return found.reshape(points.shape[:-1])

    def compare(left: str, operator: str, right: str) -> np.ndarray:
        gap, near = values(f"({left}) - ({right})", vertices), values(left, around) * 1.0
        near -= values(right, around)
        gradient = (near[:, 0] - near[:, 1]) / (2 * steps[:, None])
        slope = np.linalg.norm(gradient, axis=1)
        is_along = np.abs((gradient * unit_normals(vertices)).sum(axis=1)) > _PARALLEL * slope
        signs = np.sign(gap) * (np.abs(gap) > (slope * np.minimum(rounding, steps))[:, None])
        is_settled = is_along & (signs == signs[:, :1]).all(axis=1)
        settled = OPERATIONS[operator].on_arrays(signs[:, 0], 0.0, slack=0.0)
        own = values(f"({left}) {operator} ({right})", centres)
        return np.where(is_settled.repeat(count), settled.repeat(count), own)

    with np.errstate(invalid="ignore"):
        return condition.decide(compare)
