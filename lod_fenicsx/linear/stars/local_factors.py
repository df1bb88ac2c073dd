"""The factors of the cells' interiors and of the stars, and the stars' coarse functions."""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from lod_fenicsx.kernels.batched import BATCH
from lod_fenicsx.kernels.interiors import InteriorFactors
from lod_fenicsx.kernels.stars import ROW, StarFactors, StarFunctions, factor_stars
from lod_fenicsx.linear.matrix import FineMatrix
from lod_fenicsx.linear.preconditioner import NotDefinite
from lod_fenicsx.linear.stars.skeleton import Skeleton
from lod_fenicsx.runtime.parallel import fail_together
from lod_fenicsx.runtime.progress import event
from lod_fenicsx.spaces.blocks import consecutive


class LocalFactors(NamedTuple):
    """All that the two-level preconditioner needs of one matrix, apart from the coarse solver."""

    skeleton: Skeleton
    interiors: InteriorFactors
    stars: StarFactors
    functions: StarFunctions


def factor_locally(
    skeleton: Skeleton,
    matrix: FineMatrix,
    modes: dict[int, np.ndarray],
    earlier: LocalFactors | None = None,
) -> LocalFactors:
    """Factor the symmetric part of a matrix on each cell and each star. Collective.

    Args:
        modes: The result of `find_modes`.
        earlier: The factors of the same matrix under other conditions, with modes from the same
            `Examined`. Only stars that the change touches are then factored. The earlier factors
            are overwritten, since they take most of a run's memory.
    """
    space, stars, plan = skeleton.space, skeleton.stars, skeleton.elimination
    # petsc4py does not free the parallel objects of earlier preconditioners until it is told to.
    PETSc.garbage_cleanup(space.comm)
    functions, sizes = coarse_functions(skeleton, modes), _factor_sizes(skeleton)
    if earlier is None:
        is_kept, first = np.zeros(len(sizes), bool), np.append(0, sizes.cumsum())
        # Other conditions may need some more room, which costs nothing until it is written.
        upper = np.zeros(first[-1] * 9 // 8, np.float32)
        factors = StarFactors(first, upper, np.zeros(len(stars.nodes)))
        interiors = InteriorFactors(
            np.zeros((space.batches, len(plan.rows), BATCH), np.float32),
            space.zeros(len(plan.column_first) - 1),
        )
    else:
        pairs = zip(skeleton.digests, earlier.skeleton.digests, strict=True)
        is_kept = np.array([new is not None and new == old for new, old in pairs], bool)
        is_kept &= np.diff(functions.first) == np.diff(earlier.functions.first)
        factors, interiors = (
            _reused_factors(earlier, skeleton, functions, is_kept),
            earlier.interiors,
        )
    for which, cells in skeleton.condense(matrix, np.flatnonzero(~is_kept), interiors):
        with event("Stars"), fail_together(space.comm):
            if len(which) and not factor_stars(stars, which, cells, factors, functions):
                raise NotDefinite("The matrix of a star is not positive definite.")
    return LocalFactors(skeleton, interiors, factors, functions)


def coarse_functions(skeleton: Skeleton, modes: dict[int, np.ndarray]) -> StarFunctions:
    """Return each star's hat functions, if it has any, and then its modes."""
    stars, has_hat = skeleton.stars, skeleton.has_hat
    count = has_hat.sum(axis=1)
    lengths = stars.inner * count
    for star, rows in modes.items():
        count[star] += len(rows)
    first_value = np.append(0, np.cumsum(count * stars.inner))
    first_product = np.append(0, np.cumsum(count * np.diff(stars.first_node)))
    values, (owners, components) = np.empty(first_value[-1]), np.nonzero(has_hat)
    nodes = consecutive(stars.first_node[owners], stars.inner[owners])
    is_own = stars.components[nodes] == components.repeat(stars.inner[owners])
    values[consecutive(first_value[:-1], lengths)] = stars.hats[nodes] * is_own
    for star, rows in modes.items():
        # Modes of height 1 have the units of the hat functions, whatever the matrix's units.
        scaled = rows / np.abs(rows).max(axis=1, keepdims=True)
        values[first_value[star] + lengths[star] : first_value[star + 1]] = scaled.ravel()
    first, products = np.append(0, count.cumsum()), np.zeros(first_product[-1])
    return StarFunctions(first, first_value, values, first_product, products, np.zeros(first[-1]))


def _factor_sizes(skeleton: Skeleton) -> np.ndarray:
    blocks = -(-skeleton.stars.inner // ROW)
    return ROW**2 * blocks * (blocks + 1) // 2


def _reused_factors(
    earlier: LocalFactors, skeleton: Skeleton, functions: StarFunctions, is_kept: np.ndarray
) -> StarFactors:
    """Return factors that are zero except on the kept stars. Copy those stars' products too."""
    kept, stars = np.flatnonzero(is_kept), skeleton.stars

    def copy(source: np.ndarray, starts: np.ndarray, target: np.ndarray, first: np.ndarray) -> None:
        lengths = np.diff(first)[kept]
        target[consecutive(first[kept], lengths)] = source[consecutive(starts[kept], lengths)]

    old, pivots = earlier.functions, np.zeros(len(stars.nodes))
    copy(old.products, old.first_product, functions.products, functions.first_product)
    copy(old.diagonal_energies, old.first, functions.diagonal_energies, functions.first)
    copy(earlier.stars.inverse_pivots, earlier.skeleton.stars.first_node, pivots, stars.first_node)

    # The kept stars move to the front, and the others follow them.
    sizes, (was, upper, _) = _factor_sizes(skeleton), earlier.stars
    kept = kept[np.argsort(was[kept], kind="stable")]
    order, first = np.concatenate([kept, np.flatnonzero(~is_kept), [-1]]), np.empty_like(was)
    first[order] = np.append(0, sizes[order[:-1]].cumsum())
    moved = upper if first[-1] <= len(upper) else np.zeros(first[-1], np.float32)
    for new, old_place, size in zip(first[kept], was[kept], sizes[kept], strict=True):
        moved[new : new + size] = upper[old_place : old_place + size]
    moved[sizes[kept].sum() : first[-1]] = 0.0
    return StarFactors(first, moved, pivots)
