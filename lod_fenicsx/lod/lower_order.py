"""The mass, reaction and Robin terms that the corrector problems hold beside the tensor.

Such a term ∫ c w v matters where it outweighs diffusion on the scale of a coarse cell T, that is,
where its *strength* ∫_T c / (a H^(d-2)) exceeds 1. For a Robin term that is the Biot number. A
basis that knows nothing of the term cannot follow the boundary layers that it makes.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lod_fenicsx.forms.cell_form import CellForm, FrozenData
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.runtime.parallel import anywhere


class LowerOrder:
    """The lower-order terms, frozen at u*. Building them is collective.

    Args:
        kinds: Which of the form's integrals may be held: "cell", "boundary", or both.
        traces: The coefficient a on each child of each local cell.
        only_strong: Hold a kind only if its strength exceeds 1 on some coarse cell.

    Attributes:
        kinds: The kinds that are held.
        strengths: The strength of the held terms on each local cell.
    """

    def __init__(
        self,
        space: FineSpace,
        form: CellForm,
        at: tuple[Any, np.ndarray],
        kinds: Sequence[str],
        traces: np.ndarray,
        only_strong: bool,
    ) -> None:
        self._form, hierarchy = form, space.hierarchy
        self._u, self._point = at
        self.data, self.depends_on_u = FrozenData(form, self._u), form.reads(self._u)
        volumes = hierarchy.mesh.quadrature.cell_scales[space.topology.owned]
        diffusion = space.components * traces.mean(axis=1) * volumes ** (1 - 2 / space.pattern.dim)
        self.kinds: list[str] = []
        self.strengths = np.zeros(hierarchy.cell_count)
        for kind in kinds:
            totals = [
                self._elements(cells, kind).sum(axis=(1, 2, 3)) for cells in hierarchy.chunks()
            ]
            strengths = np.concatenate([np.zeros(0), *totals]) / diffusion
            if not only_strong or anywhere(space.comm, (strengths > 1).any()):
                self.kinds.append(kind)
                self.strengths += strengths

    def elements(self, cells: np.ndarray, only: str | None = None) -> np.ndarray | int:
        """Return the held terms' matrices on the local cells' children, or 0 if none are held."""
        return sum(self._elements(cells, kind) for kind in self.kinds if only in (None, kind))

    def _elements(self, cells: np.ndarray, kind: str) -> np.ndarray:
        return self._form.elements(cells, {**self.data.values, self._u: self._point[cells]}, kind)


def strength_changes(new: np.ndarray, old: np.ndarray) -> np.ndarray:
    """Return the relative change of the terms plus diffusion. Doubling or halving gives 1."""
    return np.abs(new - old) / (1 + np.minimum(new, old))
