"""The mean of a bilinear form's tensor on each fine cell, as a symmetric matrix.

For a scalar that is 𝔄 itself. For a vector, 𝔄 has rank four, and acts on gradients with n × d
entries. If n = d, the matrix is that of 𝔄 on strains only, because elasticity gives rotations no
energy.
"""

from collections.abc import Callable

import numpy as np

from lod_fenicsx.errors import TensorError
from lod_fenicsx.forms.composition import gradient_basis
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.kernels.tabulate import CellGeometry
from lod_fenicsx.kernels.tensors import mean_block_tensors, mean_tensors
from lod_fenicsx.mesh.geometry import point_text
from lod_fenicsx.mesh.hierarchy import Hierarchy
from lod_fenicsx.precision import ROW_ERROR

#: Above this contrast the paper's correctors decay too slowly, and `auto` takes the weighted I_H.
HIGH_CONTRAST = 1000.0
# A shear modulus below this share of the bulk modulus cannot be told from rounding.
_NO_SHEAR = 100 * ROW_ERROR


def tensor_size(hierarchy: Hierarchy) -> int:
    """Return the number of rows of the tensor's matrix."""
    return len(gradient_basis(hierarchy.element.components, hierarchy.pattern.dim))


def tensors_of(
    hierarchy: Hierarchy, elements: np.ndarray, cells: np.ndarray, basis: np.ndarray | None = None
) -> np.ndarray:
    """Return the tensor's upper triangle on local cells' children, from their element matrices.

    Args:
        basis: The gradients to use in place of `gradient_basis`.
    """
    count, dim = hierarchy.element.components, hierarchy.pattern.dim
    where = _nodes_of_children(hierarchy, cells), hierarchy.mesh.quadrature.volumes(cells)
    if count == 1:
        return mean_tensors(elements, *where, dim)
    basis = gradient_basis(count, dim) if basis is None else basis
    return mean_block_tensors(elements, *where, basis)


def _nodes_of_children(hierarchy: Hierarchy, cells: np.ndarray) -> CellGeometry:
    """Return the children of local cells, with the element's nodes as their points."""
    element = hierarchy.element.scalar
    if element.degree == hierarchy.mesh.element.degree:
        return hierarchy.mesh.geometry(cells)
    x, numbers = np.zeros((len(cells), element.node_count, 3)), np.arange(len(cells))
    x[:, :, : hierarchy.pattern.dim] = hierarchy.nodes(cells, is_relative=True)
    dofs = (element.node_count * numbers[:, None, None] + element.dofmap).astype(np.int32)
    return CellGeometry(x.reshape(-1, 3), dofs.reshape(-1, len(element.points)), numbers)


def mean_flux(space: FineSpace, terms: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Average the flux on each local fine cell, by testing its term with the coordinates.

    Args:
        terms: Gives the element vectors of that term on the children of some local cells.

    Returns:
        (cells, children, components, dim).
    """
    hierarchy, pattern = space.hierarchy, space.pattern
    out = np.empty((hierarchy.cell_count, pattern.child_count, space.components, pattern.dim))
    for cells in hierarchy.chunks():
        x = hierarchy.nodes(cells, is_relative=True)[:, space.element.scalar.dofmap]
        integrals = np.einsum("ckai,ckad->ckid", terms(cells).reshape(*x.shape[:3], -1), x)
        out[cells] = integrals / hierarchy.mesh.quadrature.volumes(cells)[:, :, None, None]
    return out


def are_fluids(triangles: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Mark the tensors in a `gradient_basis` that resist a change of volume, and nothing else."""
    if not 1 < basis.shape[1] == basis.shape[2]:
        return np.zeros(triangles.shape[:-1], bool)
    pressure, bulk = np.trace(basis, axis1=1, axis2=2), triangles[..., :1]
    fluid = np.outer(pressure, pressure)[np.triu_indices(len(basis))]
    return (np.abs(triangles - bulk * fluid) < _NO_SHEAR * bulk).all(axis=-1)


def check_definite(hierarchy: Hierarchy, traces: np.ndarray, depends_on_u: bool) -> None:
    """Refuse a tensor unless its `definite_traces` are positive on all active children."""
    is_wrong = ~(traces > 0) & (True if hierarchy.active is None else hierarchy.active)
    if not is_wrong.any():
        return
    cell, child = np.argwhere(is_wrong)[0]
    point = hierarchy.mesh.child_centres(np.array([cell]))[0, child]
    is_body = hierarchy.element.components > 1
    raise not_definite(point, traces[cell, child], depends_on_u, is_body)


def not_definite(point: np.ndarray, trace: float, depends_on_u: bool, is_body: bool) -> TensorError:
    """Return the error for a tensor whose result of `definite_traces` is not positive."""
    fault = "is not finite" if np.isnan(trace) else "is not positive definite"
    advice = "The coefficient must be positive and finite, or zero in cells that take no part."
    if is_body and not np.isnan(trace):
        advice += (
            " Of several fields, all equations must have the same sign, and each field must have "
            "its flux in all cells or in none. For a fluid in a solve, take a small shear modulus, "
            "such as 1e-6 of the solid's."
        )
    if depends_on_u:
        advice += (
            " If the law degenerates at the linearization point, as the p-Laplacian does at "
            "grad u = 0, regularise it, or choose another linearize_at or linearization."
        )
    return TensorError(f"The corrector tensor {fault} at {point_text(point)}. {advice}")


def is_high(contrast: float) -> bool:
    # Without this small margin, rounding would decide the choice at a contrast of exactly 1000.
    return contrast > HIGH_CONTRAST * (1 + 1e-9)
