"""The law of a case on voxels, linearized at zero. NumPy evaluates it, so nothing is compiled."""

import math
from itertools import combinations
from typing import Any

import basix.ufl
import numpy as np
import ufl
from ufl.algorithms import expand_indices
from ufl.classes import Indexed, Zero

from lod_fenicsx.case.evaluation import flux_of
from lod_fenicsx.case.fields import Definitions
from lod_fenicsx.case.inputs import Inputs
from lod_fenicsx.case.labels import Labels
from lod_fenicsx.forms import symbolic
from lod_fenicsx.forms.composition import gradient_basis
from lod_fenicsx.forms.tensors import are_fluids, not_definite
from lod_fenicsx.formulas.formula import Formula
from lod_fenicsx.homogenization.phases import Census
from lod_fenicsx.homogenization.voxels import VoxelSample
from lod_fenicsx.kernels.tensors import definite_traces
from lod_fenicsx.laws import FORMULA_FUNCTIONS
from lod_fenicsx.linear.voxels.matrix import VoxelMatrix, VoxelSpace
from lod_fenicsx.mesh.slab import Slab
from lod_fenicsx.precision import ROW_ERROR
from lod_fenicsx.runtime.parallel import fail_together, total
from lod_fenicsx.stepping.intervals import Interval, Program

# About this many voxels are evaluated at a time, so that the arrays stay in the cache.
_BATCH = 2**16


class VoxelLaw:
    """The flux of a case, and its derivative by ∇u.

    Attributes:
        is_linear: Whether the derivative is the same at all u.
        is_proportional: Whether the flux is the derivative times ∇u, and nothing else.
        masks: For each distinct formula among the derivative's entries, where the formula stands.
    """

    def __init__(self, inputs: Inputs) -> None:
        self._definitions, dim = Definitions(inputs), len(inputs.upper)
        self._definitions.evaluate(np.zeros((0, dim)))
        equation, fields = inputs.case.equation, self._definitions.fields
        shape = () if equation.components is None else (equation.components,)
        cell = ("quadrilateral", "hexahedron")[dim - 2]
        domain = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(dim,)))

        def symbol(shape: tuple[int, ...]) -> ufl.Coefficient:
            element = basix.ufl.element("DG", cell, 0, shape=shape or None)
            return ufl.Coefficient(ufl.FunctionSpace(domain, element))

        self._u, self._gradient = symbol(shape), symbol((*shape, dim))
        self._fields = {name: symbol(values.shape[1:]) for name, values in fields.items()}
        symbols = FORMULA_FUNCTIONS | self._definitions.numbers | self._fields
        symbols |= {"u": self._u, "grad_u": self._gradient}

        def expression(source: str | float, key: str) -> Any:
            return Formula(source, key).to_ufl(symbols)

        flux = symbolic.lowered_expression(flux_of(equation, expression, self._gradient))
        indices = list(np.ndindex(flux.ufl_shape))
        units = np.eye(len(indices)).reshape(-1, *flux.ufl_shape).tolist()
        columns = [symbolic.derivative(flux, self._gradient, ufl.as_tensor(e)) for e in units]
        entries = [expand_indices(column[i]) for i in indices for column in columns]
        distinct = list(dict.fromkeys(entries))
        self._slopes = Program(distinct)
        fluxes = [expand_indices(flux[i]) for i in indices]
        self._flux = Program(fluxes)
        places = [[entry == one for entry in entries] for one in distinct]
        self.masks = np.reshape(places, (-1, *(math.prod(shape), dim) * 2)).astype(float)
        read = {_terminal(leaf) for leaf in self._slopes.leaves}
        self.is_linear = not read & {self._u, self._gradient}
        at_rest = (ufl.replace(e, {self._gradient: ufl.zero(*flux.ufl_shape)}) for e in fluxes)
        self.is_proportional = self.is_linear and all(isinstance(e, Zero) for e in at_rest)

    def at(
        self, centres: np.ndarray, labels: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Find the distinct materials among some voxels. Different labels make distinct materials.

        Returns:
            Each voxel's material, the factors of the `masks` in each material, and whether each
            material has a flux at some state other than u = 0.
        """
        self._definitions.evaluate(centres)
        read = {_terminal(leaf) for leaf in self._flux.leaves}
        evaluated = self._definitions.fields
        fields = {f: evaluated[name] for name, f in self._fields.items() if f in read}
        which, count = np.zeros(len(centres), np.int64), 1
        columns = [column for f in fields.values() for column in f.reshape(len(f), -1).T]
        for values in [*columns, labels]:
            kinds = np.unique(values)
            which, count = which * len(kinds) + np.searchsorted(kinds, values), count * len(kinds)
            if count > len(kinds):
                kinds, which = np.unique(which, return_inverse=True)
                count = len(kinds)
        example = np.empty(count, int)
        example[which] = np.arange(len(which))
        fields = {f: values[example] for f, values in fields.items()}
        factors = self._values(self._slopes, fields, count, 0.0)
        fluxes = factors if self.is_linear else self._values(self._flux, fields, count, 1e-3)
        return which, factors, fluxes.any(axis=1)

    def _values(
        self, program: Program, fields: dict[Any, np.ndarray], count: int, size: float
    ) -> np.ndarray:
        """Evaluate formulas in each material, with unequal values of about `size` in u and ∇u."""
        for f in (self._u, self._gradient):
            generic = 2 + np.sin(np.arange(math.prod(f.ufl_shape)))
            fields = fields | {f: size * generic.reshape(1, *f.ufl_shape)}
        leaves = []
        for leaf in program.leaves:
            index = () if leaf is _terminal(leaf) else map(int, leaf.ufl_operands[1])
            leaves.append(Interval(*[fields[_terminal(leaf)][:, *index]] * 2))
        return np.array([np.broadcast_to(one.low, count) for one in program(leaves)]).T


def voxel_sample(
    law: VoxelLaw, slab: Slab, labels: Labels, boundary: str, **options: bool
) -> VoxelSample | None:
    """Evaluate the law in all voxels. Return None unless it is exactly symmetric. Collective.

    Args:
        options: Those of `VoxelSample`.
    """
    masks = law.masks
    basis = gradient_basis(*masks.shape[1:3])
    in_basis = np.einsum("aij,tijkl,bkl->tab", basis, masks, basis)
    triangles = ((in_basis + in_basis.mT) / 2)[:, *np.triu_indices(len(basis))]
    census, batches = Census(slab.comm, basis, slab.size.prod()), []
    # The last formula stands for zero.
    differ = np.zeros((len(masks) + 1,) * 2, int)
    step = max(_BATCH // math.prod(slab.voxels[1:]), 1)
    with fail_together(slab.comm):
        for start in range(0, len(slab.planes), step):
            centres = _centres(slab, slab.planes[start : start + step])
            codes = labels.at(centres)
            which, factors, has_flux = law.at(centres, codes)
            tensors, named = factors @ triangles, np.empty(len(factors), codes.dtype)
            named[which] = codes
            traces = definite_traces(tensors[None], len(basis))[0] + are_fluids(tensors, basis)
            if (is_wrong := ~(traces > 0) & (has_flux | factors.any(axis=1))).any():
                voxel = np.argmax(is_wrong[which])
                trace, is_body = traces[which[voxel]], basis.shape[1] > 1
                raise not_definite(centres[voxel], trace, not law.is_linear, is_body)
            census.add(tensors, np.bincount(which) * slab.widths.prod(), named)
            columns = [*factors.T, np.zeros(len(factors))]
            for (i, a), (j, b) in combinations(enumerate(columns), 2):
                differ[i, j] = differ[i, j] or (np.abs(a - b) > ROW_ERROR * np.abs(a)).any()
            batches.append((start, which.astype(np.min_scalar_type(len(factors))), factors))
    # Formulas that agree in all voxels share one array of coefficients.
    differ = total(slab.comm, differ)
    twin = np.argmin(differ + differ.T, axis=1)
    kept = np.setdiff1d(twin, twin[-1])
    tensors = np.tensordot(kept[:, None] == twin[:-1], masks, 1)
    if not np.array_equal(tensors, tensors.transpose(0, 3, 4, 1, 2)):
        return None
    coefficients = slab.zeros(len(kept))
    for start, which, factors in batches:
        for k, planes in zip(kept, slab.inside(coefficients)[:, start : start + step], strict=True):
            planes[:] = factors[:, k][which].reshape(planes.shape)
    if masks.shape[1] == slab.dim and not np.array_equal(tensors, tensors.swapaxes(1, 2)):
        # Either rotations have energy, or rounding has only made it look so.
        mean = np.tensordot(total(slab.comm, coefficients.sum(axis=1)), tensors, 1)
        if np.abs(mean - mean.swapaxes(0, 1)).max() <= 1e-9 * np.abs(mean).max():
            return None
    matrix = VoxelMatrix(VoxelSpace(slab, basis.shape[1]), tensors, coefficients)
    return VoxelSample(matrix, census, boundary, **options)


def _centres(slab: Slab, planes: range) -> np.ndarray:
    indices = [*map(np.arange, slab.cells[:-1]), np.array(planes)]
    lines = [(index + 0.5) * width for index, width in zip(indices, slab.widths, strict=True)]
    grids = np.meshgrid(*lines[::-1], indexing="ij", copy=False)
    return np.array(grids[::-1]).reshape(slab.dim, -1).T


def _terminal(leaf: Any) -> Any:
    return leaf.ufl_operands[0] if isinstance(leaf, Indexed) else leaf
