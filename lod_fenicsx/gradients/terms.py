"""What some parameters change at a solution, before the equation responds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lod_fenicsx.gradients.adjoint import Dependence
from lod_fenicsx.gradients.partials import Partials
from lod_fenicsx.gradients.quantities import PlacedQuantities, as_row


class DataTerms(NamedTuple):
    """The derivatives by the parameters with u held fixed. A sparse one is (parameters, nodes).

    Attributes:
        direct: This rank's part of those of the quantities, (quantities, parameters).
        sources: Those of each of the equation's forms.
        lifting: Those of the values at the fixed and the held nodes.
    """

    direct: np.ndarray
    sources: list[sparse.csr_array]
    lifting: sparse.csr_array

    @classmethod
    def of(
        cls,
        partials: Partials,
        quantities: PlacedQuantities,
        dependences: Sequence[Dependence],
        u: np.ndarray,
        sides: np.ndarray | None,
    ) -> "DataTerms":
        """Sum over the terminals that the parameters change. Each has all columns. Collective."""
        at, changes = {partials.equation.u: u}, dependences[0].control.changes
        assert changes is not None
        direct = np.zeros((quantities.count, columns := changes.shape[1]))
        lifting = sparse.csr_array((columns, u.size))
        sources = [lifting] * len(dependences[0].partials)
        for dependence in dependences:
            control, changes = dependence.control, dependence.control.changes
            assert changes is not None
            for row, form in quantities.forms.items():
                if (own := partials.of(form, control.terminal)) is not None:
                    own.add_to(terms := control.zeros(), at, 1.0)
                    direct[row] += terms @ changes
            for k, partial in enumerate(dependence.partials):
                if partial is not None:
                    sources[k] = sources[k] + partial.matrix(at, changes)
            for way in dependence.prescribed:
                for j in way.parameters(changes).tolist():
                    function = way.function(changes @ np.eye(1, columns, j)[0], sides)
                    lifting = lifting + as_row(function, j, columns)
        return cls(direct, sources, lifting)
