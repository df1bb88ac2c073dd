"""The stress of an elastic body, for ParaView."""

from contextlib import suppress
from typing import Any

import numpy as np
import ufl

from lod_fenicsx.case.evaluation import Evaluator
from lod_fenicsx.case.model import Model
from lod_fenicsx.errors import InputError, warn
from lod_fenicsx.forms import symbolic
from lod_fenicsx.forms.cell_form import CellForm
from lod_fenicsx.forms.equation import Equation
from lod_fenicsx.formulas.formula import Formula
from lod_fenicsx.laws import hooke_plane_stress
from lod_fenicsx.runtime.progress import log
from lod_fenicsx.solver.solver import Solver

_ELASTIC_LAWS = {"hooke", "hooke_plane_stress", "hencky", "neo_hooke"}


class Stresses:
    """For a case with one component for each axis. Its methods are collective."""

    def __init__(self, model: Model) -> None:
        self._model, self._is_plane = model, model.u.ufl_shape == (2,)
        self._zz = _stress_across_the_plane(model) if self._is_plane else ufl.zero()
        self._compiled: tuple[Equation, CellForm] | None = None

    def fields(self, solver: Solver, u: np.ndarray, flux: np.ndarray) -> dict[str, np.ndarray]:
        """Cauchy's stress and that of von Mises on each local fine cell, from the mean flux.

        If σ_zz is not known, it is NaN and there is no von Mises stress.
        """
        space, dim = solver.space, flux.shape[1]
        hierarchy, across = space.hierarchy, self._across(solver.equation)
        stress = np.zeros((len(u), space.pattern.child_count, 3, 3))
        stress[..., :dim, :dim] = flux.reshape(*stress.shape[:2], dim, dim)
        is_finite_strain = solver.methods.fine.has_finite_strains
        for cells in hierarchy.chunks():
            own = stress[cells[0] : cells[-1] + 1]
            if across is not None:
                integrals = across.elements(cells, {self._model.u: u[cells]}).sum(axis=2)
                own[..., 2, 2] = integrals / hierarchy.mesh.quadrature.volumes(cells)
            if is_finite_strain:
                # The flux is then the first Piola stress P, and Cauchy's is P Fᵀ / det F.
                F = np.eye(3) + np.pad(space.gradients(u, cells), [(0, 0)] * 2 + [(0, 3 - dim)] * 2)
                own[:] = own @ F.mT / np.linalg.det(F)[..., None, None]
        flat = stress.reshape(-1, 3, 3)
        if self._zz is None:
            flat[:, 2, 2] = np.nan
            return {"stress": flat}
        deviator = flat - np.einsum("kii->k", flat)[:, None, None] / 3 * np.eye(3)
        return {"stress": flat, "von_mises": np.sqrt(1.5 * (deviator**2).sum(axis=(1, 2)))}

    def _across(self, equation: Equation) -> CellForm | None:
        if self._zz is None or isinstance(self._zz, ufl.classes.Zero):
            return None
        if self._compiled is None or self._compiled[0] is not equation:
            form = self._zz * ufl.TestFunction(self._model.V)[0] * self._model.dx
            self._compiled = equation, equation.compile(symbolic.lowered(form))
        return self._compiled[1]


def _stress_across_the_plane(model: Model) -> Any:
    """The zz entry of a plane body's flux, or None if neither the case nor its law tells it."""
    equation, g = model.inputs.case.equation, ufl.grad(model.u)
    evaluator = Evaluator(model.quantities, model.u, {"hooke_plane_stress": _thin_plate})
    if equation.stress_zz is not None:
        return Evaluator(model.quantities, model.u).shaped(
            equation.stress_zz, "equation.stress_zz", ()
        )
    flux = Formula(equation.flux or 0, model.law_key)
    if flux.names & _ELASTIC_LAWS:
        # A formula with matrices of its own cannot be evaluated in 3D.
        with suppress(InputError):
            stress = evaluator.expression(flux.source, flux.key, _in_space(g))
            if stress.ufl_shape == (3, 3):
                return stress[2, 2]
    if any(flux.applies_to(law, {"identity"}) for law in _ELASTIC_LAWS - {"hooke_plane_stress"}):
        warn(
            "equation.flux changes the strain in the plane only, and leaves none along z. A "
            "thermal strain acts along z too: give it as the law's last argument, as in "
            "hooke(grad_u, E, nu, alpha * dT)."
        )
    log.info("The stress along z is not known, so von_mises needs equation.stress_zz.")
    return None


def _thin_plate(gradient: Any, *parameters: Any) -> Any:
    in_plane = ufl.as_matrix([[gradient[i, j] for j in range(2)] for i in range(2)])
    return _in_space(hooke_plane_stress(in_plane, *parameters))


def _in_space(m: Any) -> Any:
    return ufl.as_matrix([[m[0, 0], m[0, 1], 0], [m[1, 0], m[1, 1], 0], [0, 0, 0]])
