"""A compiled form on a few chosen children of each coarse cell."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from lod_fenicsx.forms.cell_form import CellForm, Values
from lod_fenicsx.forms.domains import by_coarse_cell
from lod_fenicsx.kernels.tabulate import (
    CellGeometry,
    Coefficient,
    Data,
    IntegrationDomain,
    tabulate,
)


class SampledForm:
    """A form on sampled children. It copies their geometry and data, and reads no other fine data.

    Args:
        kind: The one kind of integral to evaluate.
        cells: Local coarse cells, ascending.
        children: Distinct children of each of them, (cells, samples).
    """

    def __init__(
        self, form: CellForm, u: Any, kind: str, cells: np.ndarray, children: np.ndarray
    ) -> None:
        hierarchy, self._form = form.hierarchy, form
        self._u, self._columns = u, form.columns_of(u)
        parts, positions = [np.zeros((0, children.shape[1], form.width))], np.arange(len(cells))
        for some in hierarchy.chunks(positions):
            packed = form.packed(cells[some])
            parts.append(np.take_along_axis(packed, children[some, :, None], axis=1))
        self._coefficients = np.concatenate(parts)
        fine_cells = (cells[:, None] * hierarchy.pattern.child_count + children).ravel()
        corners, active = hierarchy.mesh.x_dofs[fine_cells], hierarchy.active
        self._is_inactive = None if active is None else ~active[cells[:, None], children]
        numbers = np.arange(corners.size, dtype=corners.dtype).reshape(corners.shape)
        self._geometry = CellGeometry(hierarchy.mesh.x[corners.ravel()], numbers, positions)
        self._integrals = [
            replace(integral, domain=_restricted(integral.domain, fine_cells, children.shape))
            for integral in form.integrals
            if integral.kind == kind
        ]
        self._sources = [self._source(c) for c in form.coefficients]

    def elements(self, u: np.ndarray, values: Values | None = None) -> np.ndarray:
        """Return the element tensors, for u given at the samples' dofs, (cells, samples, dofs).

        Args:
            values: Replace the current values of constants.
        """
        out = np.zeros((*u.shape[:2], math.prod(self._form.shape)))
        constants = self._form.constant_values(values)
        for integral in self._integrals:
            if integral.in_lanes is None:
                if self._columns is not None:
                    self._coefficients[:, :, self._columns] = u
                data = Data(self._coefficients, constants)
                tabulate(integral.address, out, data, self._geometry, integral.domain)
            elif out.size:
                pairs = zip(self._form.coefficients, self._sources, strict=True)
                sources = [s._replace(array=u.ravel()) if c is self._u else s for c, s in pairs]
                integral.add_in_lanes(out, sources, constants, self._geometry)
        if self._is_inactive is not None:
            out[self._is_inactive] = 0.0
        return out.reshape(*u.shape[:2], *self._form.shape)

    def _source(self, coefficient: Any) -> Coefficient:
        """Lay out a coefficient for the SIMD kernel, with separate dofs for each sample."""
        values = self._coefficients[:, :, self._form.columns_of(coefficient)].flatten()
        dofs = np.arange(len(values) // coefficient.function_space.dofmap.bs, dtype=np.int32)
        cells, samples = self._coefficients.shape[:2]
        return Coefficient(values, dofs, samples * np.arange(cells), np.zeros(cells, np.int64))


def _restricted(
    domain: IntegrationDomain, fine_cells: np.ndarray, shape: tuple[int, ...]
) -> IntegrationDomain:
    """Return the part of a domain that lies in the samples, which are numbered from 0."""
    if len(domain.first) == 0:
        return domain
    entities = domain.entities[np.isin(domain.entities[:, 0], fine_cells)]
    order = fine_cells.argsort()
    entities[:, 0] = order[np.searchsorted(fine_cells, entities[:, 0], sorter=order)]
    return by_coarse_cell(entities, *shape)
