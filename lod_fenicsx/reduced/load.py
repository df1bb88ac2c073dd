"""The part of an equation that does not depend on u, tested exactly with a learned space.

Loads are never sampled, because a source may appear anywhere. A changed one costs one pass over the
fine mesh, unless only constants have changed in which the load is affine, such as the amplitude of
a pulse. Then it is a combination of vectors that are made once.
"""

from typing import Any

import numpy as np
import ufl

from lod_fenicsx.forms import parts
from lod_fenicsx.forms.cell_form import CellForm, FrozenData, Values
from lod_fenicsx.spaces.coordinates import Coordinates

# An affine slope is measured over this many times the constant's value, to rise above rounding.
_SLOPE_SPAN = 2.0**20


class ReducedLoad:
    """The load's coarse vector Φᵀ L. Calls are collective.

    Args:
        is_sketched: If False, the whole fine vector stands in for its sketch.
    """

    def __init__(
        self, coords: Coordinates, form: ufl.Form, compiled: CellForm, is_sketched: bool
    ) -> None:
        self._coords, self._is_sketched = coords, is_sketched
        self._form, self._compiled = form, compiled
        self._functions: FrozenData | None = None
        self._last: Values = {}
        self._varying: list[Any] = []
        self._vectors = np.zeros((1, 0))
        # Products with fixed random vectors keep the distances between loads, however rough.
        self._sketch = np.random.default_rng(0).normal(size=(coords.fine.element.node_count, 2))

    def __call__(self, functions_may_change: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the coarse vector for the present data, and a short sketch of the fine vector."""
        form, comm = self._compiled, self._coords.fine.comm
        now = {constant: np.array(constant.value) for constant in form.constants}
        if self._functions is None or (functions_may_change and not self._functions.is_current()):
            self._functions = FrozenData(form, None, with_constants=False)
            self._expand([])
        else:
            differ = np.array([not np.array_equal(now[c], self._last[c]) for c in now], bool)
            changed = [c for c, d in zip(now, comm.allreduce(1 * differ), strict=True) if d]
            if new := [c for c in changed if c not in self._varying]:
                choices = [self._varying + new, changed, []]
                self._expand(next(c for c in choices if parts.degree(self._form, c) <= 1))
        self._last = now
        result = np.concatenate([[1.0], *(now[c].ravel() for c in self._varying)]) @ self._vectors
        size = len(self._coords.is_free)
        return result[:size], result[size:]

    def _expand(self, varying: list[Any]) -> None:
        """Make the load with these constants at zero, and its slope in each of their entries."""
        self._varying, zero = varying, {c: np.zeros(c.ufl_shape) for c in varying}
        vectors = [self._evaluate(zero)]
        for constant in varying:
            far = _SLOPE_SPAN * max(np.abs(constant.value).max(), 1.0)
            for unit in np.eye(zero[constant].size):
                vectors.append((self._evaluate(zero | {constant: far * unit}) - vectors[0]) / far)
        self._vectors = np.array(vectors)

    def _evaluate(self, constants: Values) -> np.ndarray:
        vectors = self._coords.fine.vectors(self._compiled, {}, constants)
        sketch = vectors @ self._sketch if self._is_sketched else vectors
        return np.append(self._coords.tested(vectors), sketch)
