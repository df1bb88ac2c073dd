"""The named formulas of `[output]`: integrals, maxima, and fields for ParaView."""

import math
from collections.abc import Mapping
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from lod_fenicsx.case.bodies import incompressible_cells
from lod_fenicsx.case.evaluation import by_node
from lod_fenicsx.case.model import Model
from lod_fenicsx.case.stresses import Stresses, stress_fields
from lod_fenicsx.errors import InputError
from lod_fenicsx.forms import symbolic
from lod_fenicsx.forms.cell_form import CellForm
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.formulas.formula import Formula
from lod_fenicsx.solver.solver import Solver

# Maxima are taken this share of the way from each node to the centre of its fine cell. So a formula
# that jumps between two cells, or divides by the radius on the axis, gives each cell its own value.
# FFCx would round a smaller share away.
_INSIDE = 1e-5
# The pressure at the nodes has an error that grows with λ/μ, which its mean on a cell has not. From
# this Poisson's ratio on, the mean is the better value.
_MEAN_PRESSURE_FROM = 0.499


class Outputs:
    """The formulas of `[output]` in UFL, and their values for the model's u. It is collective.

    Attributes:
        integrands: The formulas of `output.integrals`, each of any shape.
    """

    def __init__(self, model: Model) -> None:
        self._model, output = model, model.case.output
        self._stresses = Stresses(model)
        symbols = {"flux": model.flux} | self._stresses.symbols()
        self.integrands = self._expressions("integrals", output.integrals, symbols)
        self._fields = self._expressions("fields", output.fields, symbols)
        # On each fine cell: whether its mean pressure counts, and the trace of its mean stress.
        self._pressures: fem.Function | None = None
        maxima = (output.maxima or {}).items()
        names = {word for k, f in maxima for word in Formula(f, f"output.maxima.{k}").names}
        if "stress" in names and (stress := symbols.get("stress")) is not None:
            self._pressures = fem.Function(fem.functionspace(model.V.mesh, ("DG", 0, (2,))))
            change, size = self._pressures[1] - ufl.tr(stress), stress.ufl_shape[0]
            symbols["stress"] = stress + self._pressures[0] * change / size * ufl.Identity(size)
        self._maxima = self._expressions("maxima", output.maxima, symbols)
        self._at_nodes: fem.Expression | None = None
        self._on_cells: CellForm | None = None

    def follow(self, solver: Solver) -> None:
        """Take from a solver what the stress depends on. Call it after each solve."""
        self._stresses.follow(solver)
        if self._pressures is not None:
            marks = incompressible_cells(solver.equation, 0, _MEAN_PRESSURE_FROM)
            by_node(self._pressures)[self._cell_dofs(self._pressures), 0] = marks.ravel()

    def maxima(self, space: FineSpace) -> dict[str, Any]:
        """Return each entry's largest value at the nodes of the active fine cells."""
        if not self._maxima:
            return {}
        hierarchy, children = space.hierarchy, space.pattern.child_count
        if self._pressures is not None:
            means = self.on_cells(space, space.read(self._model.u))[1]["stress"]
            traces = np.nansum(means.diagonal(axis1=1, axis2=2), axis=1)
            by_node(self._pressures)[self._cell_dofs(self._pressures), 1] = traces
        expressions = list(self._maxima.values())
        # DOLFINx finds the mesh in the expression, so that must not be a mere number.
        entries = _stacked([*expressions, ufl.SpatialCoordinate(space.V.mesh)[0]])
        if self._at_nodes is None:
            nodes = space.element.points
            points = nodes + _INSIDE * (nodes.mean(axis=0) - nodes)
            lowered = symbolic.lowered_expression(entries)
            self._at_nodes = fem.Expression(lowered, points, space.comm)
        peaks = np.full(len(entries), -np.inf)
        for cells in hierarchy.chunks():
            fine = (cells[:, None] * children + np.arange(children)).astype(np.int32)
            fine = fine.ravel() if hierarchy.active is None else fine[hierarchy.active[cells]]
            if len(fine):
                values = self._at_nodes.eval(space.V.mesh, fine).reshape(-1, len(peaks))
                peaks = np.maximum(peaks, values.max(axis=0))
        parts = _unstacked(np.max(space.comm.allgather(peaks), axis=0), expressions)
        return {name: part.tolist() for name, part in zip(self._maxima, parts, strict=True)}

    def on_cells(
        self, space: FineSpace, u: np.ndarray
    ) -> tuple[np.ndarray | float, dict[str, np.ndarray], dict[str, np.ndarray]]:
        """Return the means on the local fine cells, which are 0 in inactive cells.

        Returns:
            The mean of 2πx in an axisymmetric case, and otherwise 1; the stresses of a body; and
            `output.fields`.
        """
        model, hierarchy, stress = self._model, space.hierarchy, self._stresses.tensor
        expressions = [ufl.as_ufl(1.0), *self._fields.values(), *[stress] * (stress is not None)]
        if len(expressions) == 1 and not model.is_axisymmetric:
            return 1.0, {}, {}
        entries = _stacked(expressions)
        if self._on_cells is None or self._on_cells.hierarchy is not hierarchy:
            element = basix.ufl.element("DG", space.pattern.cell_type, 0, shape=entries.ufl_shape)
            test = ufl.TestFunction(ufl.FunctionSpace(space.V.ufl_domain(), element))
            form = model.integral(ufl.inner(entries, test))
            self._on_cells = CellForm(symbolic.lowered(form), hierarchy)
        means = np.empty((hierarchy.cell_count, space.pattern.child_count, len(entries)))
        for cells in hierarchy.chunks():
            integrals = self._on_cells.elements(cells, {model.u: u[cells]})
            volumes = np.where(integrals[..., :1] > 0, integrals[..., :1], 1.0)
            means[cells] = integrals / volumes
            means[cells, :, 0] = volumes[..., 0] / hierarchy.mesh.quadrature.volumes(cells)
        turn, *parts = _unstacked(means.reshape(-1, len(entries)), expressions)
        stresses = {} if stress is None else stress_fields(parts.pop())
        fields = dict(zip(self._fields, parts, strict=True))
        return turn if model.is_axisymmetric else 1.0, stresses, fields

    def _cell_dofs(self, function: fem.Function) -> np.ndarray:
        return self._model.hierarchy.mesh.owned_rows(function.function_space.dofmap.list)[:, 0]

    def _expressions(
        self, table: str, sources: Mapping[str, Any] | None, symbols: dict[str, Any]
    ) -> dict[str, Any]:
        model, found = self._model, {}
        for name, source in (sources or {}).items():
            key, defined = f"output.{table}.{name}", model.case.parameters | model.case.fields
            wanted = Formula(source, key).names & {"stress", "von_mises"}
            for word in sorted(wanted - symbols.keys() - defined.keys()):
                raise InputError(
                    f"{key}: {word} is known only if u is the displacement of a body, and its flux "
                    "the stress. In 2D, von_mises needs a ready law or equation.stress_zz."
                )
            found[name] = model.evaluator.expression(source, key, symbols)
        return found


def _stacked(expressions: list[Any]) -> Any:
    """Return the entries of all expressions as one vector, which is compiled only once."""
    return ufl.as_vector([e[i] if i else e for e in expressions for i in np.ndindex(e.ufl_shape)])


def _unstacked(values: np.ndarray, expressions: list[Any]) -> list[np.ndarray]:
    """Split the last axis of the values of `_stacked`, and give each part its shape."""
    ends = np.cumsum([math.prod(e.ufl_shape) for e in expressions])
    parts = zip(np.split(values, ends, axis=-1), expressions, strict=False)
    return [part.reshape((*part.shape[:-1], *e.ufl_shape)) for part, e in parts]
