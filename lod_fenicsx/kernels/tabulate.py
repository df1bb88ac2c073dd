"""Calls FFCx's element kernels on the children of some coarse cells."""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from lod_fenicsx.kernels.jit import kernel
from lod_fenicsx.kernels.simd import pointer


class Coefficient(NamedTuple):
    """Where a coefficient's values on the children of some coarse cells are found.

    Attributes:
        array: The values.
        dofs: A row of positions in `array` for each child.
        dof_rows: The row of `dofs` of each cell's first child.
        array_starts: What is added to those positions for each cell.
    """

    array: np.ndarray
    dofs: np.ndarray
    dof_rows: np.ndarray
    array_starts: np.ndarray


class CellGeometry(NamedTuple):
    """Some coarse cells of the fine mesh.

    Attributes:
        x: The coordinates of the fine nodes, three each.
        x_dofs: The nodes of each fine cell.
        cells: The local coarse cells.
    """

    x: np.ndarray
    x_dofs: np.ndarray
    cells: np.ndarray


class IntegrationDomain(NamedTuple):
    """Where an integral is taken.

    Attributes:
        first: Where each coarse cell's `entities` start. It is empty for all fine cells.
        entities: (fine cell, local facet) pairs.
    """

    first: np.ndarray
    entities: np.ndarray


class Data(NamedTuple):
    """A form's coefficients on each child, (cells, children, values), and its constants."""

    coefficients: np.ndarray
    constants: np.ndarray


@intrinsic
def _call_ufcx(_: Any, address: Any, out: Any, w: Any, c: Any, x: Any, facet: Any) -> Any:
    """Call a `ufcx_tabulate_tensor_float64`. Numba can cache this call, unlike one by cffi."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        null = ir.Constant(ir.IntType(8).as_pointer(), None)
        # The entry after the facet's number is zero, which means "not permuted".
        unpermuted = builder.gep(arguments[5], [ir.IntType(32)(1)])
        values = [*arguments[1:], unpermuted, null]
        function = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(arguments[0], function.as_pointer()), values)

    return types.void(types.intp, out, w, c, x, facet), generate


@kernel
def gather(out: np.ndarray, column: int, block: int, coefficient: Coefficient) -> None:
    """Copy a coefficient with `block` components to `out[cell, child, column:]`."""
    array, dofs, dof_rows, array_starts = coefficient
    cells, children, width = out.shape
    count = dofs.shape[1]
    for cell in range(cells):
        source, dof = pointer(array, array_starts[cell]), pointer(dofs, dof_rows[cell] * count)
        target = pointer(out, cell * children * width + column)
        for j in range(count):
            for k in range(block):
                for child in range(children):
                    value = source[dof[child * count + j] * block + k]
                    target[child * width + j * block + k] = value


@kernel
def tabulate(
    address: int, out: np.ndarray, data: Data, geometry: CellGeometry, domain: IntegrationDomain
) -> int:
    """Add the integral whose kernel is at `address` to `out[cell, child]`."""
    (w, constants), (x, x_dofs, cells), (first, entities) = data, geometry, domain
    corners, facet = np.zeros(3 * x_dofs.shape[1]), np.zeros(2, np.int32)
    _, children, size = out.shape
    count, everywhere = x_dofs.shape[1], len(first) == 0
    local, points, c = pointer(corners, 0), pointer(x, 0), pointer(constants, 0)
    for i in range(len(cells)):
        base = cells[i] * children
        low, high = (0, children) if everywhere else (first[cells[i]], first[cells[i] + 1])
        for k in range(low, high):
            child = k
            if not everywhere:
                child, facet[0] = entities[k, 0] - base, entities[k, 1]
            nodes = pointer(x_dofs, (base + child) * count)
            for j in range(count):
                point = pointer(points, 3 * nodes[j])
                local[3 * j], local[3 * j + 1], local[3 * j + 2] = point[0], point[1], point[2]
            row = i * children + child
            target, values = pointer(out, row * size), pointer(w, row * w.shape[2])
            _call_ufcx(address, target, values, c, local, pointer(facet, 0))
    # These two arrays are reached through pointers only. Using them here keeps them alive.
    return len(corners) + len(facet)
