"""The mean of a form's tensor on each fine cell, and measures of its size."""

from typing import NamedTuple

import numpy as np

from lod_fenicsx.kernels.dense import Pointer
from lod_fenicsx.kernels.jit import helper, inlined, kernel
from lod_fenicsx.kernels.simd import pointer
from lod_fenicsx.kernels.tabulate import CellGeometry


class ScaledTensors(NamedTuple):
    """For each k, the tensors on the children of one cell, `scale[k] * tensors[cell[k]]`."""

    tensors: np.ndarray
    cell: np.ndarray
    scale: np.ndarray


@kernel
def mean_tensors(
    elements: np.ndarray, geometry: CellGeometry, volumes: np.ndarray, dim: int
) -> np.ndarray:
    """The mean of 𝔄 on each child, from the child's stiffness matrix K.

    The coordinates x are finite element functions with ∇x = I, so xᵀKx = ∫𝔄.

    Returns:
        The upper triangles by rows, (cells, children, dim (dim + 1) / 2).
    """
    x, x_dofs, cells = geometry
    children, corners = volumes.shape[1], x_dofs.shape[1]
    out = np.zeros((len(cells), children, dim * (dim + 1) // 2))
    for i in range(len(cells)):
        for child in range(children):
            matrix = pointer(elements, (i * children + child) * corners * corners)
            nodes = pointer(x_dofs, (cells[i] * children + child) * corners)
            origin = pointer(x, 3 * nodes[0])
            xx = xy = xz = yy = yz = zz = 0.0
            for a in range(1, corners):
                kx = ky = kz = 0.0
                for b in range(1, corners):
                    point, entry = pointer(x, 3 * nodes[b]), matrix[a * corners + b]
                    kx += entry * (point[0] - origin[0])
                    ky += entry * (point[1] - origin[1])
                    kz += entry * (point[2] - origin[2])
                point = pointer(x, 3 * nodes[a])
                dx, dy, dz = point[0] - origin[0], point[1] - origin[1], point[2] - origin[2]
                xx, xy, xz = xx + dx * kx, xy + dx * ky, xz + dx * kz
                yy, yz, zz = yy + dy * ky, yz + dy * kz, zz + dz * kz
            t, scale = pointer(out, (i * children + child) * out.shape[2]), 1 / volumes[i, child]
            t[0] = xx * scale
            if dim == 2:
                t[1], t[2] = xy * scale, yy * scale
            elif dim == 3:
                t[1], t[2], t[3] = xy * scale, xz * scale, yy * scale
                t[4], t[5] = yz * scale, zz * scale
    return out


@helper
def _traces(t: Pointer, size: int, work: np.ndarray) -> tuple[float, float]:
    """Return tr A and 1 / tr A⁻¹ for a symmetric A. The second is 0 unless A is definite.

    Args:
        work: (size, 2 size). Elimination turns [A, I] into [D Lᵀ, L⁻¹].
    """
    trace = inverse = 0.0
    for i in range(size):
        for j in range(size):
            work[i, size + j] = i == j
        for j in range(i, size):
            work[i, j], t = t[0], pointer(t, 1)
        trace += work[i, i]
    for i in range(size):
        if not work[i, i] > 0:
            return trace, 0.0
        reciprocal = 1 / work[i, i]
        for j in range(size, size + i + 1):
            inverse += work[i, j] ** 2 * reciprocal
        for k in range(i + 1, size):
            for j in range(k, size + i + 1):
                work[k, j] -= work[i, k] * reciprocal * work[i, j]
    return trace, 1 / inverse


@kernel
def definite_traces(tensors: np.ndarray, dim: int) -> np.ndarray:
    """trace / dim of each tensor, or 0 if it is not positive definite, or NaN if not finite."""
    out = np.zeros(tensors.shape[:2])
    target, work = pointer(out, 0), np.zeros((dim, 2 * dim))
    for k in range(out.size):
        t = pointer(tensors, k * tensors.shape[2])
        trace = least = t[0]
        if dim == 2:
            trace, least = t[0] + t[2], min(t[0], t[2] - t[1] * (t[1] / t[0]))
        elif dim == 3:
            second, mixed = t[3] - t[1] * (t[1] / t[0]), t[4] - t[1] * (t[2] / t[0])
            third = t[5] - t[2] * (t[2] / t[0]) - mixed * (mixed / second)
            trace, least = t[0] + t[3] + t[5], min(t[0], second, third)
        elif dim > 3:
            trace, least = _traces(t, dim, work)
        if not abs(trace) < np.inf:
            target[k] = np.nan
        elif trace > 0 and least > 1e-15 * trace:
            target[k] = trace / dim
    return out


@helper
def _spectral_norm(a: Pointer, alpha: float, b: Pointer, beta: float, entries: int) -> float:
    """The spectral norm of alpha * a - beta * b, from the closed forms of its eigenvalues.

    A matrix of more than three rows gets an upper bound of its Frobenius norm instead.
    """
    if entries > 6:
        squares = 0.0
        for k in range(entries):
            squares += 2 * (alpha * a[k] - beta * b[k]) ** 2
        return np.sqrt(squares)
    xx = alpha * a[0] - beta * b[0]
    if entries == 1:
        return abs(xx)
    xy, third = alpha * a[1] - beta * b[1], alpha * a[2] - beta * b[2]
    if entries == 3:
        return abs(xx + third) / 2 + np.sqrt((xx - third) ** 2 / 4 + xy * xy)
    xz, yy = third, alpha * a[3] - beta * b[3]
    yz, zz = alpha * a[4] - beta * b[4], alpha * a[5] - beta * b[5]
    mean = (xx + yy + zz) / 3
    xx, yy, zz = xx - mean, yy - mean, zz - mean
    radius = np.sqrt((xx * xx + yy * yy + zz * zz + 2 * (xy * xy + xz * xz + yz * yz)) / 6)
    if radius <= 1e-14 * abs(mean) or radius < 1e-90:
        return abs(mean)
    determinant = xx * (yy * zz - yz * yz) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
    angle = np.arccos(min(1.0, max(-1.0, determinant / (2 * radius**3)))) / 3
    highest, lowest = np.cos(angle), np.cos(angle + 2 * np.pi / 3)
    return max(abs(mean + 2 * radius * highest), abs(mean + 2 * radius * lowest))


@kernel
def largest_differences(after: ScaledTensors, before: ScaledTensors) -> np.ndarray:
    """For each k, the largest spectral norm of the difference on any child."""
    (new, new_cell, new_scale), (old, old_cell, old_scale) = after, before
    out, (_, children, entries) = np.zeros(len(new_cell)), new.shape
    for k in range(len(out)):
        largest = 0.0
        for child in range(children):
            a = pointer(new, (new_cell[k] * children + child) * entries)
            b = pointer(old, (old_cell[k] * children + child) * entries)
            largest = max(largest, _spectral_norm(a, new_scale[k], b, old_scale[k], entries))
        out[k] = largest
    return out


@kernel
def squared_dual_norms(laplacians: np.ndarray, vectors: np.ndarray) -> tuple[float, float]:
    """Σ rᵀL⁺r over the elements, for two vectors r each. Both arguments are overwritten.

    Args:
        laplacians: (elements, vertices, vertices).
        vectors: (2, elements, vertices), each summing to zero.
    """
    count, corners, _ = laplacians.shape
    first = second = 0.0
    for e in range(count):
        matrix = pointer(laplacians, e * corners * corners)
        r, s = pointer(vectors, e * corners), pointer(vectors, (count + e) * corners)
        for p in range(corners - 1):
            inverse = 1 / matrix[p * corners + p]
            first, second = first + r[p] ** 2 * inverse, second + s[p] ** 2 * inverse
            for i in range(p + 1, corners - 1):
                factor = matrix[p * corners + i] * inverse
                r[i], s[i] = r[i] - factor * r[p], s[i] - factor * s[p]
                for j in range(i, corners - 1):
                    matrix[i * corners + j] -= factor * matrix[p * corners + j]
    return first, second


@kernel
def eigenvalue_means(tensors: np.ndarray, dim: int, out: np.ndarray) -> None:
    """The harmonic and the arithmetic mean of each tensor's eigenvalues, as (..., 2).

    The first is close to the least eigenvalue, and the second to the largest. For a tensor that is
    not positive definite or not finite, the first is 0.
    """
    target, work = pointer(out, 0), np.zeros((dim, 2 * dim))
    for k in range(out.size // 2):
        t = pointer(tensors, k * tensors.shape[2])
        trace, minors, determinant = t[0], 1.0, t[0]
        if dim == 2:
            trace, determinant = t[0] + t[2], t[0] * t[2] - t[1] * t[1]
            minors = trace
        elif dim == 3:
            xx, yy, zz = t[3] * t[5] - t[4] ** 2, t[0] * t[5] - t[2] ** 2, t[0] * t[3] - t[1] ** 2
            trace, minors = t[0] + t[3] + t[5], xx + yy + zz
            determinant = (zz * yy - (t[0] * t[4] - t[1] * t[2]) ** 2) / t[0]
        elif dim > 3:
            trace, determinant = _traces(t, dim, work)
        is_definite = 0 < trace < np.inf and minors > 0 and determinant > 0
        target[2 * k] = dim * determinant / minors if is_definite else 0.0
        target[2 * k + 1] = trace / dim


@kernel
def extreme_means(means: np.ndarray, active: np.ndarray) -> tuple[float, float, float]:
    """Return max a, -min a and max a / h over the rows (h, a) of `means` that have h > 0.

    Args:
        active: Which rows of `means` count. It is empty if all do.
    """
    most, least, ratio = 0.0, np.inf, 0.0
    for k in range(len(means)):
        if means[k, 0] > 0 and (len(active) == 0 or active[k]):
            most, least = max(most, means[k, 1]), min(least, means[k, 1])
            ratio = max(ratio, means[k, 1] / means[k, 0])
    return most, -least, ratio


@kernel
def ratio_range(above: np.ndarray, below: np.ndarray) -> tuple[float, float]:
    """The least and the largest of `above / below`."""
    least, most = np.inf, -np.inf
    for k in range(len(above)):
        ratio = above[k] / below[k]
        least, most = min(least, ratio), max(most, ratio)
    return least, most


@kernel
def mean_block_tensors(
    elements: np.ndarray, geometry: CellGeometry, volumes: np.ndarray, gradients: np.ndarray
) -> np.ndarray:
    """The mean of a vector's G:𝔄:H on each child, for each pair G, H of the given gradients.

    Args:
        gradients: (count, components, dim).
    """
    sizes = gradients.shape[0], gradients.shape[1], geometry.x_dofs.shape[1]
    # The loops are so short that they run several times faster if their lengths are constants.
    if sizes == (3, 2, 3):
        return _block_tensors(elements, geometry, volumes, gradients, (3, 2, 3))
    if sizes == (3, 2, 4):
        return _block_tensors(elements, geometry, volumes, gradients, (3, 2, 4))
    if sizes == (6, 3, 8):
        return _block_tensors(elements, geometry, volumes, gradients, (6, 3, 8))
    return _block_tensors(elements, geometry, volumes, gradients, sizes)


@inlined
def _block_tensors(
    elements: np.ndarray,
    geometry: CellGeometry,
    volumes: np.ndarray,
    gradients: np.ndarray,
    sizes: tuple[int, int, int],
) -> np.ndarray:
    (x, x_dofs, cells), (count, components, corners) = geometry, sizes
    children, size = volumes.shape[1], components * corners
    out = np.empty((len(cells), children, count * (count + 1) // 2))
    work = np.zeros((2, count, size))
    functions, products = pointer(work, 0), pointer(work, count * size)
    # Each gradient has few entries.
    which, rows, axes = np.nonzero(gradients)
    for i in range(len(cells)):
        for child in range(children):
            matrix = pointer(elements, (i * children + child) * size * size)
            nodes = pointer(x_dofs, (cells[i] * children + child) * corners)
            origin = pointer(x, 3 * nodes[0])
            for k in range(count * size):
                functions[k] = products[k] = 0.0
            for k in range(len(which)):
                factor = gradients[which[k], rows[k], axes[k]]
                product = pointer(products, which[k] * size)
                for a in range(1, corners):
                    value = factor * (x[nodes[a], axes[k]] - origin[axes[k]])
                    row = pointer(matrix, (a * components + rows[k]) * size)
                    functions[which[k] * size + a * components + rows[k]] += value
                    for j in range(size):
                        product[j] += value * row[j]
            t, scale = pointer(out, (i * children + child) * out.shape[2]), 1 / volumes[i, child]
            for g in range(count):
                for h in range(g, count):
                    total = 0.0
                    for j in range(size):
                        total += products[g * size + j] * functions[h * size + j]
                    t[0], t = total * scale, pointer(t, 1)
    # The work space is reached through pointers only. Using it here keeps it alive.
    return out[: len(out) * len(work)]
