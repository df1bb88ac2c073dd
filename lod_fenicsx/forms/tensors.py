"""The mean of a bilinear form's tensor on each fine cell, as a symmetric matrix.

For a scalar that is 𝔄 itself. For a vector, 𝔄 has rank four, and acts on gradients with n × d
entries. If n = d, the matrix is that of 𝔄 on strains only, because elasticity gives rotations no
energy.
"""

from functools import lru_cache
from itertools import combinations_with_replacement

import numpy as np

from lod_fenicsx.kernels.tensors import mean_block_tensors, mean_tensors
from lod_fenicsx.mesh.hierarchy import Hierarchy


def tensor_size(hierarchy: Hierarchy) -> int:
    """The number of rows of that matrix."""
    return len(gradient_basis(hierarchy.unknowns.components, hierarchy.pattern.dim))


def tensors_of(hierarchy: Hierarchy, elements: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Its upper triangle on the children of local cells, from their element matrices."""
    count, dim = hierarchy.unknowns.components, hierarchy.pattern.dim
    where = hierarchy.geometry(cells), hierarchy.quadrature.volumes(cells)
    if count == 1:
        return mean_tensors(elements, *where, dim)
    return mean_block_tensors(elements, *where, gradient_basis(count, dim))


@lru_cache(maxsize=8)
def gradient_basis(count: int, dim: int) -> np.ndarray:
    """An orthonormal basis of the gradients that count, (size, components, dim)."""
    units = np.eye(count * dim).reshape(count, dim, count, dim)
    if count != dim:
        return units.reshape(-1, count, dim)
    strains = [units[i, j] + units[j, i] for i, j in combinations_with_replacement(range(dim), 2)]
    return np.array([strain / np.linalg.norm(strain) for strain in strains])
