"""Finds the cells, the patches and the sums of correctors that repeat.

Cells are compared by their numbers, up to rounding. Patches are equal if they join equal cells in
the same way. The sums on two cells are equal if equal patches add the same parts to the same rows.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np
from scipy import sparse

from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.forms.tensors import tensor_size, tensors_of
from lod_fenicsx.lod.correctors.patches import patch_groups
from lod_fenicsx.lod.linearization import Linearization
from lod_fenicsx.mesh.cell_data import in_step, logarithms, random_mean, share_cell_data
from lod_fenicsx.runtime.parallel import total
from lod_fenicsx.spaces.blocks import consecutive

# Cells are equal if their numbers differ by at most this share. On n fine cells along an axis, the
# rounding of the coordinates alone changes a fine cell's size, or a sine on it, by about 1e-15 n.
_SAME_DATA = 1e-11
# The search ends when a pass over the remaining cells finds twins for less than this share.
_FRUITFUL = 0.25


def equal_cells(
    linearization: Linearization, load: np.ndarray | None, cells: np.ndarray
) -> np.ndarray:
    """Return for each cell of the mesh the cell that stands for it, a local one if possible.

    It is collective. Only the given local cells of each rank are compared.
    """
    space, topology = linearization.space, linearization.space.topology
    keys = np.full(len(topology.owned), np.nan)
    keys[cells] = linearization.fingerprints[cells] + np.log1p(linearization.strengths[cells])
    for chunk in space.hierarchy.chunks(cells):
        keys[chunk] += random_mean(_features(space, load, chunk))
    keys, twins = topology.gathered(keys), np.arange(len(topology.cells))
    pending = np.flatnonzero(np.isfinite(keys))
    pending = pending[np.argsort(keys[pending], kind="stable")]
    while True:
        # Each run of close keys is compared with its middle, since flawed cells lie at its ends.
        starts = np.flatnonzero(np.diff(keys[pending], prepend=-np.inf) > _SAME_DATA)
        sizes = np.diff(starts, append=len(pending))
        middles = pending[starts + sizes // 2].repeat(sizes)
        pending, middles = pending[pending != middles], middles[pending != middles]
        agree = _agree(linearization, load, pending, middles)
        twins[pending[agree]], pending = middles[agree], pending[~agree]
        if agree.sum() <= _FRUITFUL * len(agree):
            break
    nearest = np.arange(len(twins))
    nearest[twins[topology.owned]] = topology.owned
    return nearest[twins]


def equal_sums(
    space: FineSpace,
    twins: np.ndarray,
    centres: np.ndarray,
    patches: sparse.csr_array,
    targets: np.ndarray,
    rows_of: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """Return the first of the centres with an equal patch, and of the targets with equal sums.

    Args:
        twins: The result of `equal_cells`.
        centres, patches: All patches that add to the targets.
        rows_of: Gives the rows to which the patches of some centres add, each on one target.
    """
    members = patch_groups(space, centres, patches), twins[patches.indices].astype(np.int32)
    leaders = _first_equal(np.column_stack(members), patches.indptr)
    # A member of a leading patch names the part of a solution that its like in any patch gets.
    parts = consecutive(patches.indptr[leaders], np.diff(patches.indptr))
    terms = sparse.csr_array((parts, patches.indices, patches.indptr), patches.shape)
    terms = terms.T.tocsr()[targets]
    counts = np.diff(terms.indptr)
    rows = rows_of(centres[terms.indices], targets.repeat(counts))
    rows -= rows[terms.indptr[:-1].repeat(counts), :1]
    return centres[leaders], _first_equal(np.column_stack([terms.data, rows]), terms.indptr)


def _first_equal(rows: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Return for each range `rows[first[i]:first[i + 1]]` the first range that equals it."""
    seen: dict[bytes, int] = {}
    ranges = enumerate(pairwise(first.tolist()))
    return np.array([seen.setdefault(rows[a:b].tobytes(), i) for i, (a, b) in ranges], int)


def _agree(
    linearization: Linearization, load: np.ndarray | None, cells: np.ndarray, others: np.ndarray
) -> np.ndarray:
    """Return whether each cell of a list that all ranks have equals the other one. Collective."""
    space, topology = linearization.space, linearization.space.topology
    numbers, agree = partial(_numbers, linearization, load), np.zeros(len(cells), np.int8)

    def pack(some: np.ndarray, out: np.ndarray) -> None:
        out[:] = numbers(topology.local(some), with_sizes=True)

    own = np.flatnonzero(topology.owner[cells] == space.comm.rank)
    for chunk in in_step(space.comm, list(space.hierarchy.chunks(own))):
        found = numbers(topology.local(cells[chunk]), with_sizes=False)
        data = share_cell_data(topology, np.unique(others[chunk]), 2 * found.shape[1], pack)
        values, sizes = np.hsplit(data.values, 2)
        for k, row, other in zip(chunk, found, data.rows[others[chunk]], strict=True):
            agree[k] = (np.abs(row - values[other]) <= _SAME_DATA * sizes[other]).all()
    return total(space.comm, agree) > 0


def _numbers(
    linearization: Linearization, load: np.ndarray | None, cells: np.ndarray, with_sizes: bool
) -> np.ndarray:
    """Return a row of all that defines each local cell's system, and then each number's size.

    An entry of a child's matrix has the size of its row's and column's diagonal. So no stiff child,
    field or term hides a difference in a soft one. The tensor shows that of a soft axis.
    """
    hierarchy, matrices = linearization.space.hierarchy, [linearization.elements(cells)]
    if linearization.lower is not None and linearization.held:
        matrices.append(np.asarray(linearization.lower.elements(cells)))
    tensors = tensors_of(hierarchy, matrices[0], cells)
    parts = [_features(linearization.space, load, cells), tensors, *matrices]
    if with_sizes:
        rows, columns = np.triu_indices(tensor_size(hierarchy))
        axes = np.abs(tensors[..., rows == columns]) ** 0.5
        roots = [np.abs(np.einsum("ckaa->cka", matrix)) ** 0.5 for matrix in matrices]
        parts += [np.ones_like(parts[0]), axes[..., rows] * axes[..., columns]]
        parts += [root[..., :, None] * root[..., None, :] for root in roots]
    return _in_rows(parts)


def _features(space: FineSpace, load: np.ndarray | None, cells: np.ndarray) -> np.ndarray:
    """Return the shape, the order of shared nodes, the pinned nodes and the load, without units."""
    corners = space.hierarchy.mesh.corners(cells)
    extent = np.ptp(corners, axis=1, keepdims=True)
    parts = [(corners - corners[:, :1]) / extent, np.log(extent)]
    parts += [np.argsort(space.topology.cell_vertices[cells], axis=1)]
    parts += [space.fixed.pinned[cells]] if space.fixed.has_pinned else []
    parts += [] if load is None else [np.sign(load[cells]), logarithms(load[cells])]
    return _in_rows(parts)


def _in_rows(parts: list[np.ndarray]) -> np.ndarray:
    return np.hstack([part.reshape(len(part), math.prod(part.shape[1:])) for part in parts])
