"""The local problems on stars. The *star* of a coarse vertex z is the set of cells round it.

Cell interiors have been eliminated, so a star's problem lives on its skeleton. Its unknowns are the
*inner* nodes, where the hat function λ_z is positive. A *member* is one cell of one star.
"""

from typing import NamedTuple

import numpy as np

from lod_fenicsx.kernels.dense import Pointer, Rows, eliminate, round_up
from lod_fenicsx.kernels.interiors import packed
from lod_fenicsx.kernels.jit import helper, kernel
from lod_fenicsx.kernels.simd import (
    LANES,
    load,
    minus_product,
    pointer,
    prefetch,
    store,
    sum_of,
    zeros,
)

# The rows of a stored factor are padded to a multiple of this length, for SIMD loads.
ROW = 8
# On a star without a fixed node, Bλ is zero. This share of Aλ is added, so that p never vanishes.
_FLOATING = 1e-11


class StarNodes(NamedTuple):
    """The nodes of some stars.

    Attributes:
        first_member: Where each star's members start.
        places: The position in its star of each skeleton node of each member, -1 if it is fixed.
        first_node: Where each star's nodes start.
        inner: How many of each star's nodes are inner ones. They come first.
        nodes: The position of each node in a vector on the skeleton.
        hats: λ_z at each node.
        components: The component of u to which each node belongs.
    """

    first_member: np.ndarray
    places: np.ndarray
    first_node: np.ndarray
    inner: np.ndarray
    nodes: np.ndarray
    hats: np.ndarray
    components: np.ndarray


class Condensed(NamedTuple):
    """The upper triangles of some cells' Schur complements, and the row of each member's cell."""

    schur: np.ndarray
    rows: np.ndarray


class StarFactors(NamedTuple):
    """Each star's matrix as Uᵀ D U, with U upper triangular and a unit diagonal.

    Attributes:
        first: Where each star's rows of U start. A row starts at a multiple of `ROW`.
        upper: U above its diagonal, in single precision.
        inverse_pivots: D⁻¹, at the positions of `StarNodes.nodes`.
    """

    first: np.ndarray
    upper: np.ndarray
    inverse_pivots: np.ndarray


class StarFunctions(NamedTuple):
    """Functions φ that vanish outside a star's inner nodes, and their products Sφ.

    Attributes:
        first: The number of each star's first function.
        first_value: Where each star's `values` start, with one for each function and inner node.
        first_product: Where each star's `products` start, with one for each function and node.
        diagonal_energies: Σ_i S_ii φ_i² of each function: the size of what cancels in φᵀSφ.
    """

    first: np.ndarray
    first_value: np.ndarray
    values: np.ndarray
    first_product: np.ndarray
    products: np.ndarray
    diagonal_energies: np.ndarray


@kernel
def number_nodes(
    first_member: np.ndarray, positions: np.ndarray, corners: np.ndarray, hats: np.ndarray
) -> StarNodes:
    """Number each star's nodes.

    Args:
        positions: The position of each member's skeleton nodes in a vector, -1 if it is fixed.
        corners: Which of its cell's vertices is each member's z.
        hats: The scalar hat functions at a cell's skeleton nodes, without their components.
    """
    count, places = len(first_member) - 1, np.full(positions.shape, -1, np.int32)
    first_node, inner = np.zeros(count + 1, np.int64), np.zeros(count, np.int64)
    nodes, values = np.empty(positions.size, np.int32), np.empty(positions.size)
    components, each = np.empty(positions.size, np.int32), positions.shape[1] // hats.shape[1]
    highest = -1
    for position in positions.ravel():
        highest = max(highest, position)
    place, end = np.full(highest + 1, -1, np.int32), 0
    for star in range(count):
        for outer in range(2):
            for member in range(first_member[star], first_member[star + 1]):
                for k in range(positions.shape[1]):
                    node, hat = positions[member, k], hats[corners[member], k // each]
                    if node >= 0 and (hat == 0) == outer:
                        if place[node] < 0:
                            place[node], nodes[end], values[end] = end - first_node[star], node, hat
                            components[end], end = k % each, end + 1
                        places[member, k] = place[node]
            if not outer:
                inner[star] = end - first_node[star]
        first_node[star + 1] = end
        for k in range(first_node[star], end):
            place[nodes[k]] = -1
    at_nodes = nodes[:end].copy(), values[:end].copy(), components[:end].copy()
    return StarNodes(first_member, places, first_node, inner, *at_nodes)


@helper
def _assemble(stars: StarNodes, star: int, cells: Condensed, out: Rows) -> None:
    """Write the upper triangle of the star's matrix on its inner nodes."""
    size, inner, (matrix, ld) = stars.places.shape[1], stars.inner[star], out
    for k in range(0, round_up(inner, 4) * ld, LANES):
        store(matrix, k, zeros(LANES))
    for member in range(stars.first_member[star], stars.first_member[star + 1]):
        place = pointer(stars.places, member * size)
        schur = pointer(cells.schur, cells.rows[member] * cells.schur.shape[1])
        for i in range(size):
            if 0 <= place[i] < inner:
                row = pointer(schur, packed(i, i, size) - i)
                for j in range(i, size):
                    if 0 <= place[j] < inner:
                        matrix[min(place[i], place[j]) * ld + max(place[i], place[j])] += row[j]


@helper
def _multiply(
    stars: StarNodes, star: int, cells: Condensed, out: StarFunctions, work: Pointer
) -> None:
    """Add up Sφ and the diagonal energy for each of the star's functions φ."""
    size, inner = stars.places.shape[1], stars.inner[star]
    nodes, x, y = stars.first_node[star + 1] - stars.first_node[star], work, pointer(work, size)
    for member in range(stars.first_member[star], stars.first_member[star + 1]):
        place = pointer(stars.places, member * size)
        schur = pointer(cells.schur, cells.rows[member] * cells.schur.shape[1])
        for k in range(out.first[star + 1] - out.first[star]):
            function = pointer(out.values, out.first_value[star] + k * inner)
            for i in range(size):
                x[i], y[i] = function[place[i]] if 0 <= place[i] < inner else 0.0, 0.0
            product = pointer(out.products, out.first_product[star] + k * nodes)
            for i in range(size):
                row = pointer(schur, packed(i, i, size) - i)
                value = x[i]
                total = y[i] + row[i] * value
                out.diagonal_energies[out.first[star] + k] += row[i] * value * value
                for j in range(i + 1, size):
                    total += row[j] * x[j]
                    y[j] += row[j] * value
                if place[i] >= 0:
                    product[place[i]] += total


@kernel
def factor_stars(
    stars: StarNodes,
    which: np.ndarray,
    cells: Condensed,
    out: StarFactors,
    functions: StarFunctions,
) -> bool:
    """Factor some stars, and find Sφ for their functions. Return whether all were definite."""
    most = round_up(max(stars.inner[which]), ROW)
    space = np.zeros(most * most + 2 * stars.places.shape[1])
    panel = pointer(space, 0)
    for star in which:
        inner = stars.inner[star]
        ld, width = round_up(inner, LANES), round_up(inner, ROW)
        _multiply(stars, star, cells, functions, panel)
        _assemble(stars, star, cells, Rows(panel, ld))
        if not eliminate(panel, ld, inner, panel, 0):
            return False
        target = pointer(out.upper, out.first[star])
        for i in range(inner):
            left, inverse = i // ROW * ROW, panel[i * ld + i]
            out.inverse_pivots[stars.first_node[star] + i] = inverse * inverse
            for j in range(i + 1, inner):
                target[j - left] = inverse * panel[i * ld + j]
            target = pointer(target, width - left)
    # The work space is reached through a pointer only. Using it here keeps it alive.
    return len(space) > 0


@kernel
def solve_stars(
    stars: StarNodes, factors: StarFactors, r: np.ndarray, out: np.ndarray, work: np.ndarray
) -> None:
    """Add each star's solution for the residual r to `out`."""
    like, x = zeros(ROW), pointer(work, 0)
    for star in range(len(stars.inner)):
        inner, first = stars.inner[star], stars.first_node[star]
        node, inverses = pointer(stars.nodes, first), pointer(factors.inverse_pivots, first)
        width, row = round_up(inner, ROW), pointer(factors.upper, factors.first[star])
        for i in range(width):
            x[i] = r[node[i]] if i < inner else 0.0
        for i in range(inner):
            left, value = i // ROW * ROW, x[i]
            for j in range(left, width, ROW):
                store(x, j, minus_product(load(x, j, like), value, load(row, j - left, like)))
            row = pointer(row, width - left)
        following = pointer(factors.upper, factors.first[star + 1])
        for i in range(inner - 1, -1, -1):
            left, total = i // ROW * ROW, like
            row = pointer(row, left - width)
            for j in range(width - ROW, left - 1, -ROW):
                # This star's factor is in the cache by now, so the next one's can be fetched.
                prefetch(following, 0)
                following = pointer(following, ROW)
                total = minus_product(total, load(row, j - left, like), load(x, j, like))
            x[i] = x[i] * inverses[i] + sum_of(total)
        for i in range(inner):
            out[node[i]] += x[i]


@helper
def _add_neumann(stars: StarNodes, star: int, member: int, cells: Condensed, out: Rows) -> bool:
    """Add a member's matrix, after its nodes on the star's boundary are eliminated."""
    size, inner, (matrix, ld) = stars.places.shape[1], stars.inner[star], out
    place = pointer(stars.places, member * size)
    schur = pointer(cells.schur, cells.rows[member] * cells.schur.shape[1])
    chosen, outer, kept = np.empty(2 * size, np.int64), 0, 0
    for i in range(size):
        if place[i] >= inner:
            chosen[outer], outer = i, outer + 1
        elif place[i] >= 0:
            chosen[size + kept], kept = i, kept + 1
    first_kept, width = round_up(outer, LANES), round_up(kept, LANES)
    stride = first_kept + width
    space = np.zeros(first_kept * stride + width * width + 1)
    panel, update = pointer(space, 0), pointer(space, first_kept * stride)
    for i in range(outer):
        for j in range(i, outer):
            panel[i * stride + j] = schur[packed(chosen[i], chosen[j], size)]
        for j in range(kept):
            panel[i * stride + first_kept + j] = schur[packed(chosen[i], chosen[size + j], size)]
    if not eliminate(panel, stride, outer, update, kept):
        return False
    for i in range(kept):
        a = chosen[size + i]
        for j in range(i, kept):
            b = chosen[size + j]
            entry = schur[packed(a, b, size)] + update[i * width + j]
            matrix[min(place[a], place[b]) * ld + max(place[a], place[b])] += entry
    return len(space) > 0


@kernel
def star_pencil(
    stars: StarNodes, star: int, cells: Condensed, has_hat: np.ndarray, out: np.ndarray
) -> bool:
    """Write the upper triangles of a star's eigenproblem B w = θ A w. Return False on failure.

    A is the star's matrix. B is Λ⁻¹NΛ⁻¹, with Λ = diag(λ_z) and the Neumann matrix N. If the coarse
    space has the hat function λ, only functions that are B-orthogonal to λ need modes. So B gets a
    multiple of ppᵀ with p = Bλ, which keeps their θ and adds 1 to the θ of λ.

    Args:
        has_hat: Whether the coarse space has λ, for each component.
        out: Gets B and A, (2, n, n), where n is the number of inner nodes rounded up to `ROW`.
    """
    inner, ld, hat = stars.inner[star], out.shape[2], pointer(stars.hats, stars.first_node[star])
    b, a = pointer(out, 0), pointer(out, ld * ld)
    _assemble(stars, star, cells, Rows(a, ld))
    for k in range(ld * ld):
        b[k] = 0.0
    for member in range(stars.first_member[star], stars.first_member[star + 1]):
        if not _add_neumann(stars, star, member, cells, Rows(b, ld)):
            return False
    component = pointer(stars.components, stars.first_node[star])
    inverse, own, a_hat = np.empty(inner), np.empty(inner), np.empty(inner)
    p, weights = np.zeros((len(has_hat), inner)), np.zeros(len(has_hat))
    for i in range(inner):
        inverse[i] = 1 / hat[i]
    for c in range(len(has_hat)):
        for i in range(inner):
            own[i], a_hat[i] = component[i] == c, 0.0
        for i in range(inner):
            # Bλ is Λ⁻¹ times the sums of N's rows over this component.
            total, row_sum = a[i * ld + i] * hat[i] * own[i], b[i * ld + i] * own[i]
            for j in range(i + 1, inner):
                total += a[i * ld + j] * hat[j] * own[j]
                row_sum += b[i * ld + j] * own[j]
                a_hat[j] += a[i * ld + j] * hat[i] * own[i]
                p[c, j] += b[i * ld + j] * own[i]
            a_hat[i] += total
            p[c, i] = (p[c, i] + row_sum) * inverse[i] + _FLOATING * a_hat[i]
        energy = overlap = 0.0
        for i in range(inner):
            energy += a_hat[i] * hat[i] * own[i]
            overlap += p[c, i] * hat[i] * own[i]
        if has_hat[c] and overlap != 0:
            weights[c] = energy
            for i in range(inner):
                p[c, i] /= overlap
    for i in range(inner):
        for j in range(i, inner):
            b[i * ld + j] *= inverse[i] * inverse[j]
        for c in range(len(has_hat)):
            for j in range(i, inner):
                b[i * ld + j] += weights[c] * p[c, i] * p[c, j]
    return True


@kernel
def eigenvalues_exceed(pencil: np.ndarray, inner: int, bound: float, work: np.ndarray) -> bool:
    """Whether all eigenvalues exceed `bound`, that is, whether B - bound A is positive definite."""
    ld, stride = pencil.shape[2], round_up(inner, LANES)
    b, a, panel = pointer(pencil, 0), pointer(pencil, ld * ld), pointer(work, 0)
    for i in range(round_up(inner, 4)):
        for j in range(stride):
            panel[i * stride + j] = b[i * ld + j] - bound * a[i * ld + j]
    return eliminate(panel, stride, inner, panel, 0)
