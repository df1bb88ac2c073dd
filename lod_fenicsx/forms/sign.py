"""Tells a residual that is written as L - a from one with a negative coefficient."""

import numpy as np
from dolfinx import fem

from lod_fenicsx.forms.cell_form import CellForm, Values
from lod_fenicsx.runtime.parallel import anywhere


def is_negated(stiffness: CellForm, u: fem.Function) -> bool:
    """Whether the form has a minus sign before its flux. Collective.

    The tensor of such a form stays negative when its Functions are replaced by their magnitudes.
    Data that is still zero, because the program sets it later, counts as 1.
    """
    if _sign(stiffness, u, {}) > 0:
        return False
    data = {
        key: np.where(value == 0, 1.0, np.abs(value) if isinstance(key, fem.Function) else value)
        for key, value in stiffness.current_values().items()
        if key is not u
    }
    return _sign(stiffness, u, data) < 0


def _sign(stiffness: CellForm, u: fem.Function, data: Values) -> int:
    """The sign of the tensor on a few cells, at the first of several u at which it has one."""
    hierarchy = stiffness.hierarchy
    # The cells are spread out, since a coefficient may be zero in a whole region.
    cells = np.arange(0, hierarchy.cell_count, hierarchy.cell_count // 16 + 1)
    hat = hierarchy.element.hats[0]
    for point in (np.tile(0 * hat, (len(cells), 1)), u.x.array, np.tile(1 + hat, (len(cells), 1))):
        traces = np.einsum("ckaa->ck", stiffness.elements(cells, {**data, u: point}))
        for sign in (1, -1):
            if anywhere(hierarchy.comm, (sign * traces > 0).any()):
                return sign
    return 0
