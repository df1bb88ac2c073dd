"""The sources of a series of solves."""

import basix.ufl
import numpy as np
from dolfinx import fem

from lod_fenicsx.case.evaluation import Evaluator, by_node
from lod_fenicsx.case.inputs import Inputs
from lod_fenicsx.formulas.formula import Formula
from lod_fenicsx.mesh.hierarchy import Hierarchy
from lod_fenicsx.runtime.parallel import fail_together


class SourceSeries:
    """`series.source` at the quadrature points, where each entry needs no new compiled form."""

    def __init__(
        self, inputs: Inputs, V: fem.FunctionSpace, hierarchy: Hierarchy, evaluator: Evaluator
    ) -> None:
        self._comm, self._evaluator = hierarchy.comm, evaluator
        entries = enumerate(inputs.case.series.source or ())
        self.formulas = [Formula(source, f"series.source.{i}") for i, source in entries]
        cell, degree = V.mesh.basix_cell(), inputs.quadrature_degree
        element = basix.ufl.quadrature_element(cell, V.value_shape, degree=degree)
        self.source = fem.Function(fem.functionspace(V.mesh, element), name="source")
        places = basix.make_quadrature(cell, degree)[0]
        shapes = hierarchy.mesh.element.shapes_at(places)
        corners = hierarchy.mesh.x[hierarchy.mesh.x_dofs, : hierarchy.pattern.dim]
        self._points = hierarchy.within((shapes @ corners).reshape(-1, hierarchy.pattern.dim))
        self._cells = np.arange(len(corners)).repeat(len(shapes))
        self._dofs = hierarchy.mesh.owned_rows(self.source.function_space.dofmap.list).ravel()
        with fail_together(self._comm):
            for formula in self.formulas:
                evaluator.at(formula, self._points[:0], self._cells[:0])

    def update(self, step: int) -> None:
        with fail_together(self._comm):
            values = self._evaluator.at(self.formulas[step], self._points, self._cells)
            by_node(self.source)[self._dofs] = values
