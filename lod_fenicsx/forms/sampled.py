"""A compiled form on a few chosen children of each coarse cell."""

import math
from typing import Any

import numpy as np

from lod_fenicsx.forms.cell_form import CellForm, Values
from lod_fenicsx.kernels.tabulate import Data, Domain, Geometry, tabulate


class SampledForm:
    """Holds its own copy of the children's geometry and coefficients, so it never reads fine data.

    Args:
        kind: The one kind of integral to evaluate.
        cells: Local coarse cells, ascending.
        children: Distinct children of each of them, (cells, samples).
    """

    def __init__(
        self, form: CellForm, u: Any, kind: str, cells: np.ndarray, children: np.ndarray
    ) -> None:
        hierarchy, self._form = form.hierarchy, form
        self._columns = form.columns_of(u)
        parts, positions = [np.zeros((0, children.shape[1], form.width))], np.arange(len(cells))
        for some in hierarchy.chunks(positions):
            packed = form.packed(cells[some])
            parts.append(np.take_along_axis(packed, children[some, :, None], axis=1))
        self._coefficients = np.concatenate(parts)
        fine_cells = (cells[:, None] * hierarchy.pattern.child_count + children).ravel()
        corners, active = hierarchy.x_dofs[fine_cells], hierarchy.active
        self._is_idle = None if active is None else ~active[cells[:, None], children]
        numbers = np.arange(corners.size, dtype=corners.dtype).reshape(corners.shape)
        self._geometry = Geometry(hierarchy.x[corners.ravel()], numbers, positions)
        self._integrals = [
            (integral.address, _restricted(integral.domain, fine_cells, children.shape))
            for integral in form.integrals
            if integral.kind == kind
        ]

    def elements(self, u: np.ndarray, values: Values | None = None) -> np.ndarray:
        """The element tensors, for u at the samples' vertices, (cells, samples, vertices).

        Args:
            values: Replace the current values of constants.
        """
        if self._columns is not None:
            self._coefficients[:, :, self._columns] = u
        out = np.zeros((*u.shape[:2], math.prod(self._form.shape)))
        data = Data(self._coefficients, self._form.constant_values(values))
        for address, domain in self._integrals:
            tabulate(address, out, data, self._geometry, domain)
        if self._is_idle is not None:
            out[self._is_idle] = 0.0
        return out.reshape(*u.shape[:2], *self._form.shape)


def _restricted(domain: Domain, fine_cells: np.ndarray, shape: tuple[int, ...]) -> Domain:
    """The part of a domain that lies in the samples, which are numbered from 0."""
    if len(domain.first) == 0:
        return domain
    entities = domain.entities[np.isin(domain.entities[:, 0], fine_cells)]
    order = fine_cells.argsort()
    entities[:, 0] = order[np.searchsorted(fine_cells, entities[:, 0], sorter=order)]
    entities = entities[np.argsort(entities[:, 0], kind="stable")]
    return Domain(np.searchsorted(entities[:, 0], np.arange(shape[0] + 1) * shape[1]), entities)
