"""Sampled quadrature: a few children of each coarse cell, with weights from earlier solutions.

This is the energy-conserving sampling and weighting (ECSW) of Farhat, Avery, Chapman and Cortial,
on one coarse cell at a time.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from lod_fenicsx.forms.cell_form import CellForm, Values
from lod_fenicsx.forms.sampled import SampledForm
from lod_fenicsx.kernels.cubature import Integrands, choose_weights
from lod_fenicsx.kernels.products import CellMatrices
from lod_fenicsx.mesh.element import Element
from lod_fenicsx.spaces.blocks import CellBlocks

#: The largest number of samples in a coarse cell, for each of its vertices.
SAMPLES_PER_VERTEX = 6


def is_worth_sampling(element: Element) -> bool:
    """Whether samples save time. One costs as much as two cells of a pass over the whole mesh."""
    return element.pattern.child_count > 2 * SAMPLES_PER_VERTEX * element.scalar.vertex_count


def trained_weights(
    element: Element, blocks: CellBlocks, vectors: np.ndarray, accuracy: float
) -> np.ndarray:
    """Weights, (cells, children), that integrate some element vectors against the functions.

    Args:
        vectors: (cells, states, children, vertices).
    """
    weights = np.zeros((len(blocks.cells), element.pattern.child_count))
    most = SAMPLES_PER_VERTEX * element.scalar.vertex_count
    integrands = Integrands(vectors, element.dofmap, blocks.first, blocks.values)
    choose_weights(integrands, most, accuracy, weights)
    return weights


class Samples:
    """One kind of a form's integrals on the children that have a weight.

    Args:
        weights: (local cells, children).

    Attributes:
        blocks: The space's functions at the vertices of the samples.
    """

    def __init__(
        self,
        forms: tuple[CellForm, CellForm],
        u: Any,
        kind: str,
        functions: CellBlocks,
        weights: np.ndarray,
    ) -> None:
        self._forms, counts = forms, np.count_nonzero(weights, axis=1)
        cells, element = np.flatnonzero(counts), forms[0].hierarchy.element
        # Every cell gets equally many samples. Those that it does not need have the weight 0.
        weighted_first = np.argsort(weights[cells] == 0, axis=1, kind="stable")
        children = weighted_first[:, : counts.max(initial=0)]
        self._weights = np.take_along_axis(weights[cells], children, axis=1)
        self._where = (u, kind, cells, children)
        self._shape = (*children.shape, element.dofmap.shape[1])
        numbered = replace(functions, values=np.arange(len(functions.labels))[:, None]).on(cells)
        nodes = element.dofmap[children].reshape(len(cells), self._shape[1] * self._shape[2])
        values = functions.values[numbered.values, nodes[numbered.row_cells]]
        self.blocks = replace(numbered, values=values)
        self._residual = SampledForm(forms[0], *self._where)

    def vectors(self, coefficients: np.ndarray, values: Values) -> np.ndarray:
        """The weighted element vectors, in the order of the blocks' nodes."""
        u = self.blocks.combine(coefficients)
        elements = self._residual.elements(u.reshape(self._shape), values)
        elements *= self._weights[:, :, None]
        return elements.reshape(u.shape)

    def matrices(self, coefficients: np.ndarray, values: Values) -> CellMatrices:
        """The weighted element matrices of the Jacobian."""
        u = self.blocks.combine(coefficients)
        elements = self._jacobian.elements(u.reshape(self._shape), values)
        elements *= self._weights[:, :, None, None]
        children = np.arange(u.shape[1], dtype=np.int32).reshape(self._shape[1:])
        return CellMatrices(elements, children, u.shape[1])

    @cached_property
    def _jacobian(self) -> SampledForm:
        return SampledForm(self._forms[1], *self._where)
