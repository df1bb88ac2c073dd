"""The energy that elements of degree 2 would take out of a solution on voxels.

Each edge has a function of degree 2. With r the residual on that function and d its energy, one
step of Jacobi's method gains r² / d.
"""

import numpy as np

from lod_fenicsx.kernels.stencils import VoxelStencil, add_stencil, constant_stencil
from lod_fenicsx.linear.voxels.matrix import VoxelMatrix
from lod_fenicsx.linear.voxels.mixed import MixedMatrix
from lod_fenicsx.precision import ROW_ERROR


def edge_gains(
    whole: VoxelMatrix | MixedMatrix,
    gradient: np.ndarray,
    w: np.ndarray,
    by_voxel: np.ndarray | None = None,
) -> float:
    """Return the sum of r² / d for u = Gx + w, where w has its copies. Collective.

    Args:
        by_voxel: A flat array, to which each voxel's part of the sum is added.
    """
    matrix = whole.solid if isinstance(whole, MixedMatrix) else whole
    slab, count, gain = matrix.space.slab, matrix.space.components, 0.0
    bits = np.array(list(np.ndindex((2,) * slab.dim)))
    corners = np.add.outer(w.shape[1] * np.arange(count), bits @ slab.steps).ravel()
    hats, volumes = _gradients(bits, slab.widths)
    r, d = both = slab.zeros(2)

    def add(out: np.ndarray, factors: np.ndarray, stencil: VoxelStencil) -> None:
        add_stencil(stencil, slab.to_last_voxel(factors), w.reshape(-1), out)

    for axis, c in np.ndindex(slab.dim, count):
        # An edge takes the entry of its lower end.
        ends = bits[bits[:, axis] == 0]
        edges = ends @ slab.steps
        slopes = _gradients(ends + 2 * (np.arange(slab.dim) == axis), slab.widths)[0]
        means, own = volumes @ slopes, matrix.tensors[:, c]
        energies = np.einsum("q,eqi,tij,eqj->te", volumes, slopes, own[:, :, c], slopes)
        products = np.einsum("q,eqi,aqj->eiaj", volumes, slopes, hats)
        both[:] = 0.0
        for tensor, factors, energy in zip(own, matrix.coefficients, energies, strict=True):
            weights = np.einsum("eiaj,idj->eda", products, tensor).reshape(len(edges), -1)
            weights[np.abs(weights) < ROW_ERROR * np.abs(weights).max()] = 0.0
            loads = means @ np.tensordot(tensor, gradient, 2)
            add(r, factors, VoxelStencil(edges, loads, weights.copy(), corners))
            add(d, factors, constant_stencil(edges, energy))
        slab.fold(both)
        if isinstance(whole, MixedMatrix):
            # Without seepage the pressure oscillates within a fluid, where it strains nothing.
            pushes, solids = more = slab.zeros(2)
            add(pushes, w[-1], constant_stencil(edges, means[:, c]))
            add(solids, whole.solidity, constant_stencil(edges, np.ones(len(edges))))
            slab.fold(more)
            r += pushes * solids.clip(max=1)
        for other in set(matrix.fixed_axes) - {axis}:
            for side in slab.sides(r, other):
                side[:] = 0.0
        d[d <= 0] = np.inf
        steps = np.divide(r, d, d)
        gain += matrix.space.dot(steps, r)
        if by_voxel is not None:
            slab.spread(steps)
            for edge, energy in zip(edges, energies.T, strict=True):
                by_voxel += energy @ matrix.coefficients * np.roll(steps, -edge) ** 2
    return gain


def _gradients(kinds: np.ndarray, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the gradients of functions at a voxel's Gauss points, and the points' volumes.

    Args:
        kinds: Each function's factor along each axis: 0 is 1 - t, 1 is t, and 2 is t (1 - t).
    """
    dim, (points, weights) = len(widths), np.polynomial.legendre.leggauss(3)
    t, index = (points + 1) / 2, np.array(list(np.ndindex((3,) * dim)))
    tables = np.array([[1 - t, t, t * (1 - t)], [0 * t - 1, 0 * t + 1, 1 - 2 * t]])
    factors = tables[np.eye(dim, dtype=int), kinds[:, None, None], index[:, None]]
    return factors.prod(axis=3) / widths, (weights[index] * widths / 2).prod(axis=1)
