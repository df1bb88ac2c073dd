"""Seeded images, and their tensors by elements of any degree. It knows nothing of the package."""

from itertools import product

import numpy as np
from numpy.polynomial import legendre, polynomial
from scipy import sparse
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import splu
from voxels import VOIGT, blobs

KINDS = ["smooth", "rough", "grains", "pores", "checkerboard", "rubber", "fluid"]


def lame_tensors(dim):
    """The tensors whose factors are λ and μ."""
    pairs = np.einsum("ik,jl->ijkl", np.eye(dim), np.eye(dim))
    return np.array([np.multiply.outer(np.eye(dim), np.eye(dim)), pairs + pairs.swapaxes(2, 3)])


def seeded_image(kind, shape, is_body, seed):
    """The images of k, or of λ and μ, and the tensors that they are the factors of."""
    rng, dim = np.random.default_rng(seed), len(shape)
    grains = blobs(shape, seed, rng.uniform(0.15, 0.45), rng.uniform(0.7, 1.5))
    if kind == "rubber":
        stiff, nu = 10 ** rng.uniform(1, 4.5), rng.choice([0.45, 0.49, 0.499, 0.4999, 0.4999])
        lam = np.where(grains, stiff, 2 * nu / (1 - 2 * nu))
        return np.array([lam, np.where(grains, stiff, 1)]), lame_tensors(dim)
    if kind == "fluid":
        return np.array([np.where(grains, 2.2, 7.7), 44 * (1 - grains)]), lame_tensors(dim)
    noise = rng.normal(size=shape)
    smooth = gaussian_filter(noise, 2.0, mode="wrap")
    squares = (np.indices(shape) // (shape[0] // rng.choice([2, shape[0] // 2]))).sum(axis=0) % 2
    k = {
        "smooth": np.exp(rng.uniform(0.3, 1.5) * smooth / smooth.std()),
        "rough": np.exp(rng.uniform(0.5, 2.5) * noise),
        "grains": (10 ** rng.uniform(2, 6)) ** grains,
        "pores": 1 - grains,
        "checkerboard": (10 ** rng.uniform(0.5, 3)) ** squares,
    }[kind]
    if is_body:
        return np.array([rng.uniform(0.3, 3) * k, k]), lame_tensors(dim)
    return k[None], np.eye(dim)[None, None, :, None]


def refined_tensor(images, tensors, boundary, degree, split=1, points=None, factor=None):
    """The tensor on split voxels. Each of the tensors may have its own number of Gauss points."""
    count, dim = tensors.shape[1:3]
    images = np.array([np.kron(image, np.ones((split,) * dim)) for image in images])
    shape, local = np.array(images.shape[1:]), np.array(list(np.ndindex((degree + 1,) * dim)))
    shapes = np.linalg.inv(polynomial.polyvander(np.linspace(-1, 1, degree + 1), degree))
    elements = []
    for tensor, size in zip(tensors, points or [degree + 1] * len(tensors), strict=True):
        t, weights = legendre.leggauss(size)
        tables = (
            polynomial.polyval(t, shapes),
            2 * polynomial.polyval(t, polynomial.polyder(shapes)),
        )
        slopes, weight = np.ones((dim, 1, 1)), np.ones(1)
        for axis in range(dim):
            slopes = np.array([np.kron(slopes[i], tables[i == axis]) for i in range(dim)])
            weight = np.kron(weight, weights / 2)
        terms = "q,jaq,ijkl,lbq->aibk"
        elements.append(np.einsum(terms, weight, slopes, tensor, slopes, optimize=True).ravel())
    width = len(local) * count
    matrices = (images.reshape(len(images), -1).T @ elements).reshape(-1, width, width)
    index = degree * np.indices(shape).reshape(dim, -1).T[:, None] + local
    units = np.eye(dim)[:, None]
    if count > 1:
        units = np.array([np.outer(*np.eye(dim)[[i, j]]) for i, j in VOIGT[dim]])
        units = (units + units.mT) / 2
    linear = np.einsum("aj,kij->aik", local / degree, units).reshape(width, -1)

    def tensor_between(fixed_axes):
        wrapped = index % (degree * shape + (boundary != "periodic"))
        nodes = np.ravel_multi_index(wrapped.T, degree * shape + 1).T
        is_free = (index % (degree * shape) > 0)[..., fixed_axes].all(axis=2).repeat(count, axis=1)
        dofs = (count * nodes[..., None] + np.arange(count)).reshape(is_free.shape)
        is_free &= matrices.diagonal(0, 1, 2) > 0
        columns = np.unique(dofs[is_free], return_inverse=True)[1]
        entries = np.ones(len(columns)), (np.flatnonzero(is_free), columns)
        gather = sparse.csr_array(entries, (dofs.size, columns.max() + 1))
        cells = np.arange(len(matrices) + 1)
        broken = sparse.bsr_array((matrices, cells[:-1], cells)).tocsr()
        matrix = (gather.T @ broken @ gather).tocsr()
        # A slightly shifted factorization also copes with a singular matrix.
        solve = (factor or _factor)(matrix + sparse.diags_array(1e-12 * matrix.diagonal()))
        u = np.tile(linear, (len(matrices), 1))
        for _ in range(3):
            u -= gather @ solve(gather.T @ (broken @ u))
        return u.T @ (broken @ u) / len(matrices)

    if boundary == "insulated":
        return np.diag([tensor_between([axis])[axis, axis] for axis in range(dim)])
    return tensor_between(list(range(dim)) if boundary == "linear" else [])


def _factor(matrix):
    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve


def seeded_cases(shapes, seeds):
    """Yields the kind, the boundary and the image with its tensors, for scalars and bodies."""
    for seed, shape, is_body, kind in product(seeds, shapes, (False, True), KINDS):
        if is_body or kind not in ("rubber", "fluid"):
            boundary = ["periodic", "linear", "periodic" if is_body else "insulated"][seed % 3]
            own = 100 * seed + KINDS.index(kind)
            yield kind, boundary, *seeded_image(kind, shape, is_body, own)
