"""A computable bound of the paper's η_lin."""

import numpy as np

from lod_fenicsx.forms.equation import Equation
from lod_fenicsx.kernels.tensors import squared_dual_norms
from lod_fenicsx.lod.linearization import Linearization
from lod_fenicsx.runtime.parallel import total


def linearization_error(
    equation: Equation, linearization: Linearization, u: np.ndarray
) -> tuple[float, float]:
    """Return ‖A(∇u) - A(∇u*) - 𝔄∇(u - u*)‖₀, and its ratio to ‖A(∇u)‖₀. Collective.

    On each fine cell only the part that gradients of finite element functions can see is counted,
    which is still an upper bound of η_lin(u).
    """
    space, point = equation.space, linearization.point
    flux, corners = equation.flux, len(space.element.points)
    # Compiling is collective, and a rank without cells skips the loop.
    space.norms.compile_laplacian()
    sums = np.zeros(2)
    has_flux_at_point = equation.flux_at_rest is not None or point.any()
    for cells in space.hierarchy.chunks():
        step = np.take(u[cells] - point[cells], space.element.dofmap, axis=1)
        actual = flux.elements(cells, {equation.u: u[cells]})
        defect = actual - np.einsum("ckab,ckb->cka", linearization.elements(cells), step)
        if has_flux_at_point:
            defect -= flux.elements(cells, {equation.u: point[cells]})
        both = np.stack([defect, actual]).reshape(2, -1, corners, space.components)
        for c in range(space.components):
            matrices = space.norms.laplacian.elements(cells).reshape(-1, corners, corners)
            if (active := space.hierarchy.active) is not None:
                matrices[~active[cells].ravel()] = np.eye(corners)
            sums += squared_dual_norms(matrices, np.ascontiguousarray(both[..., c]))
    error, size = np.sqrt(total(space.comm, sums))
    return float(error), float(error / size) if size > 0 else 0.0
