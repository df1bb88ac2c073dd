"""Fine vectors and matrices of many coarse cells, with one cell in each SIMD lane.

All coarse cells are refined alike, so their sparse matrices have one stencil. A *batched* array has
the shape (batches, entries, BATCH), and holds entry k of cell c at [c // BATCH, k, c % BATCH]. One
pass over the stencil then serves a whole batch, and no index is stored for any single cell.
"""

from typing import Any, NamedTuple

import numpy as np

from lod_fenicsx.kernels.jit import inlined, kernel
from lod_fenicsx.kernels.simd import load, minus_product, pointer, scaled, store, zeros

#: The coarse cells in a batch. Eight doubles fill a cache line.
BATCH = 8
# A skew part below this share of the diagonal is taken for rounding error.
_SYMMETRIC = 1e-13


class Stencil(NamedTuple):
    """The sparsity of a cell's matrix, which stores its diagonal and then an entry for each edge.

    Attributes:
        edges: The pairs i < j of nodes that share a fine cell.
        slots: Where each entry of the element matrices belongs. An entry below the diagonal gets
            the slot of its edge plus the number of edges.
    """

    edges: np.ndarray
    slots: np.ndarray


class BatchedMatrix(NamedTuple):
    """The matrix S + K of each cell, with S symmetric and K skew.

    Attributes:
        symmetric: The diagonal of S, and then its entries S_ij at the edges.
        skew: K_ij at the edges, or no batches if K is zero. For several fields it has all A_ij and
            then all A_ji instead, since the two can differ by more digits than S + K keeps.
    """

    symmetric: np.ndarray
    skew: np.ndarray


@kernel
def to_batches(values: np.ndarray, out: np.ndarray) -> None:
    """Copy (cells, entries) to a batched array."""
    count = values.shape[1]
    for cell in range(len(values)):
        source = pointer(values, cell * count)
        target = pointer(out, cell // BATCH * count * BATCH + cell % BATCH)
        for k in range(count):
            target[k * BATCH] = source[k]


@kernel
def add_from_batches(base: np.ndarray, factor: float, batched: np.ndarray) -> np.ndarray:
    """`base + factor * batched`, as (cells, entries)."""
    count, out = base.shape[1], np.empty_like(base)
    for cell in range(len(base)):
        first, target = pointer(base, cell * count), pointer(out, cell * count)
        second = pointer(batched, cell // BATCH * count * BATCH + cell % BATCH)
        for k in range(count):
            target[k] = first[k] + factor * second[k * BATCH]
    return out


@kernel
def sum_copies(positions: np.ndarray, terms: np.ndarray, sums: np.ndarray) -> None:
    """Sum the cells' terms into a vector, in which their first nodes have these positions."""
    sums[:] = 0.0
    for batch in range(len(terms)):
        add_copies(positions, batch, pointer(terms, batch * terms[0].size), sums)


@kernel
def spread_copies(positions: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    """Copy the entries of a vector to the cells' nodes that have these positions."""
    for batch in range(len(out)):
        read_copies(positions, batch, values, pointer(out, batch * out[0].size))


@inlined
def add_copies(positions: np.ndarray, batch: int, terms: Any, sums: np.ndarray) -> None:
    """sums[positions[batch]] += terms."""
    count, target = positions.shape[1] * BATCH, pointer(sums, 0)
    places = pointer(positions, batch * count)
    for k in range(count):
        target[places[k]] += terms[k]


@inlined
def read_copies(positions: np.ndarray, batch: int, values: np.ndarray, out: Any) -> None:
    """out = values[positions[batch]]."""
    count, source = positions.shape[1] * BATCH, pointer(values, 0)
    places = pointer(positions, batch * count)
    for k in range(count):
        out[k] = source[places[k]]


@kernel
def assemble_cells(stencil: Stencil, elements: np.ndarray, first: int, out: BatchedMatrix) -> bool:
    """Sum the element matrices of the cells from `first` on. Return whether any is unsymmetric."""
    edges, slots = pointer(stencil.edges, 0), pointer(stencil.slots, 0)
    size, edge_count, terms = out.symmetric.shape[1], len(stencil.edges), stencil.slots.size
    nodes, sums = size - edge_count, np.empty(size + edge_count)
    any_skew = False
    for i in range(len(elements)):
        sums[:] = 0.0
        total, source = pointer(sums, 0), pointer(elements, i * terms)
        for k in range(terms):
            total[slots[k]] += source[k]
        batch, lane = (first + i) // BATCH, (first + i) % BATCH
        target, is_skew = pointer(out.symmetric, batch * size * BATCH + lane), False
        for k in range(nodes):
            target[k * BATCH] = total[k]
        for k in range(edge_count):
            above, below = total[nodes + k], total[size + k]
            target[(nodes + k) * BATCH] = 0.5 * (above + below)
            scale = min(abs(total[edges[2 * k]]), abs(total[edges[2 * k + 1]]))
            is_skew |= abs(above - below) > _SYMMETRIC * scale
        target = pointer(out.skew, batch * out.skew.shape[1] * BATCH + lane)
        any_skew |= is_skew
        if out.skew.shape[1] > edge_count:
            for k in range(2 * edge_count):
                target[k * BATCH] = total[nodes + k]
        elif is_skew:
            for k in range(edge_count):
                target[k * BATCH] = 0.5 * (total[nodes + k] - total[size + k])
    # The sums are reached through a pointer. Using them here keeps them alive.
    return any_skew and len(sums) > 0


@kernel
def compressed_rows(
    stencil: Stencil, values: np.ndarray, rows: np.ndarray, names: np.ndarray, keeps_zeros: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sum the cells' symmetric matrices into CSR, with sorted columns and a full diagonal.

    Args:
        rows: The row of each node, batched. Nodes of the row `len(names)` are left out.
        names: The column that belongs to each row.
        keeps_zeros: Whether to store terms that are zero, as the blocks of a vector need.
    """
    size, nodes, edges = len(names), rows.shape[1], stencil.edges
    ends, diagonal = np.zeros(size + 2, np.int64), np.zeros(size + 1)
    columns, entries = np.empty(0, names.dtype), np.empty(0)
    # The first pass counts the terms of each row, and the second stores them.
    for is_storing in (False, True):
        for batch in range(len(rows)):
            for k in range(len(edges)):
                for lane in range(BATCH):
                    i, j = rows[batch, edges[k, 0], lane], rows[batch, edges[k, 1], lane]
                    entry = values[batch, nodes + k, lane]
                    if i < size and j < size and (keeps_zeros or entry != 0):
                        if is_storing:
                            entries[ends[i]] = entries[ends[j]] = entry
                            columns[ends[i]], columns[ends[j]] = names[j], names[i]
                        ends[i] += 1
                        ends[j] += 1
        if not is_storing:
            # Each row keeps its first place for the diagonal entry.
            ends[:] = (ends + 1).cumsum() - ends
            columns, entries = np.empty(ends[size], names.dtype), np.empty(ends[size])
    for batch in range(len(rows)):
        for i in range(nodes):
            for lane in range(BATCH):
                diagonal[rows[batch, i, lane]] += values[batch, i, lane]
    first, start = np.zeros(size + 1, names.dtype), 0
    for i in range(size):
        columns[start], entries[start] = names[i], diagonal[i]
        first[i + 1] = _merge(pointer(columns, 0), pointer(entries, 0), start, ends[i], first[i])
        start = ends[i]
    return entries[: first[size]], columns[: first[size]], first


@inlined
def _merge(columns: Any, entries: Any, start: int, stop: int, begin: int) -> Any:
    """Sort a row's terms into the places from `begin` on, summed by column. Return their end."""
    end = np.int64(begin)
    for k in range(start, stop):
        column, entry, at = columns[k], entries[k], end
        while at > begin and columns[at - 1] > column:
            at -= 1
        if at > begin and columns[at - 1] == column:
            entries[at - 1] += entry
            continue
        for m in range(end, at, -1):
            columns[m], entries[m] = columns[m - 1], entries[m - 1]
        columns[at], entries[at], end = column, entry, end + 1
    return end


@kernel
def multiply(pairs: np.ndarray, matrix: BatchedMatrix, x: np.ndarray, y: np.ndarray) -> None:
    """y = A x on each cell if `pairs` is `Stencil.edges`, and y = Aᵀx if each pair is reversed."""
    like, edges, edge_count = zeros(BATCH), pointer(pairs, 0), len(pairs)
    length = x.shape[1] * BATCH
    for batch in range(len(x)):
        a = pointer(matrix.symmetric, batch * (length + edge_count * BATCH))
        source, target = pointer(x, batch * length), pointer(y, batch * length)
        for i in range(0, length, BATCH):
            store(target, i, scaled(load(a, i, like), load(source, i, like)))
        above = below = pointer(a, length)
        if has_both := len(matrix.skew) > 0 and matrix.skew.shape[1] > edge_count:
            above = pointer(matrix.skew, 2 * batch * edge_count * BATCH)
            below = pointer(above, edge_count * BATCH)
        for k in range(edge_count):
            i, j = edges[2 * k] * BATCH, edges[2 * k + 1] * BATCH
            entry = scaled(-1.0, load(above, k * BATCH, like))
            store(target, i, minus_product(load(target, i, like), entry, load(source, j, like)))
            entry = scaled(-1.0, load(below, k * BATCH, like))
            store(target, j, minus_product(load(target, j, like), entry, load(source, i, like)))
        if len(matrix.skew) and not has_both:
            a = pointer(matrix.skew, batch * edge_count * BATCH)
            for k in range(edge_count):
                i, j = edges[2 * k] * BATCH, edges[2 * k + 1] * BATCH
                entry = load(a, k * BATCH, like)
                store(target, j, minus_product(load(target, j, like), entry, load(source, i, like)))
                entry = scaled(-1.0, entry)
                store(target, i, minus_product(load(target, i, like), entry, load(source, j, like)))


@kernel
def edge_energies(
    stencil: Stencil, matrices: np.ndarray, which: np.ndarray, x: np.ndarray, components: int
) -> np.ndarray:
    """xᵀAx = -Σ A_ij (x_i - x_j)² on each cell, for matrices whose rows sum to zero.

    Batch b has the symmetric scalar matrices `matrices[which[b]]`, which act on each component of
    x. Taking differences first keeps all digits of a function with a large constant part.
    """
    like, edges, edge_count = zeros(BATCH), pointer(stencil.edges, 0), len(stencil.edges)
    length, step = x.shape[1] // components * BATCH, components * BATCH
    out = np.empty(len(x) * BATCH)
    for batch in range(len(x)):
        start = which[batch] * (length + edge_count * BATCH)
        a, total = pointer(matrices, start + length), like
        for component in range(components):
            source = pointer(x, batch * length * components + component * BATCH)
            for k in range(edge_count):
                at_i = load(source, edges[2 * k] * step, like)
                jump = minus_product(at_i, 1.0, load(source, edges[2 * k + 1] * step, like))
                total = minus_product(total, load(a, k * BATCH, like), scaled(jump, jump))
        store(pointer(out, 0), batch * BATCH, total)
    return out
