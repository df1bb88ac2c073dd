"""The stress of an elastic body, for ParaView."""

from contextlib import suppress
from typing import Any

import numpy as np
import ufl

from lod_fenicsx.case.evaluation import Evaluator, law_key
from lod_fenicsx.case.model import Model
from lod_fenicsx.errors import InputError, warn
from lod_fenicsx.forms import symbolic
from lod_fenicsx.forms.cell_form import CellForm
from lod_fenicsx.forms.equation import Equation
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.formulas.formula import Formula
from lod_fenicsx.laws import hooke_plane_stress
from lod_fenicsx.runtime.progress import log
from lod_fenicsx.solver.solver import Solver

_ELASTIC_LAWS = {"hooke", "hooke_plane_stress", "hencky", "neo_hooke"}


class Stresses:
    """The stress of a case with one component for each axis. Its methods are collective."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._zz = _stress_zz(model) if model.u.ufl_shape == (2,) else ufl.zero()
        self._compiled: tuple[Equation, CellForm] | None = None

    def fields(self, solver: Solver, u: np.ndarray, flux: np.ndarray) -> dict[str, np.ndarray]:
        """Return the Cauchy and von Mises stresses on each local fine cell, from the mean flux.

        If σ_zz is not known, it is NaN and there is no von Mises stress.
        """
        space, dim = solver.space, flux.shape[1]
        hierarchy, zz_form = space.hierarchy, self._zz_form(solver.equation)
        stress = np.zeros((len(u), space.pattern.child_count, 3, 3))
        stress[..., :dim, :dim] = flux.reshape(*stress.shape[:2], dim, dim)
        is_finite_strain = solver.methods.fine.has_finite_strains
        for cells in hierarchy.chunks():
            own = stress[cells[0] : cells[-1] + 1]
            if zz_form is not None:
                integrals = zz_form.elements(cells, {self._model.u: u[cells]}).sum(axis=2)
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

    def _zz_form(self, equation: Equation) -> CellForm | None:
        if self._zz is None or isinstance(self._zz, ufl.classes.Zero):
            return None
        if self._compiled is None or self._compiled[0] is not equation:
            form = self._zz * ufl.TestFunction(self._model.V)[0] * self._model.dx
            self._compiled = equation, equation.compile(symbolic.lowered(form))
        return self._compiled[1]


def stresses_of(model: Model, space: FineSpace) -> Stresses | None:
    """Return the stresses if u is the displacement of a body, and otherwise None."""
    is_body = 1 < space.components == space.pattern.dim and not space.composition.has_several
    if model.case.equation.stress_zz is not None and not (is_body and space.components == 2):
        raise InputError("equation.stress_zz is for a body in 2D, with components = 2.")
    return Stresses(model) if is_body else None


def _stress_zz(model: Model) -> Any:
    """Return the zz entry of a plane body's flux, or None if neither case nor law tells it."""
    equation = model.case.equation
    if equation.stress_zz is not None:
        evaluator = Evaluator(model.quantities, model.u)
        return evaluator.shaped(equation.stress_zz, "equation.stress_zz", ())
    evaluator = Evaluator(model.quantities, model.u, {"hooke_plane_stress": _thin_plate})
    flux = Formula(equation.flux or 0, law_key(equation))
    if flux.names & _ELASTIC_LAWS:
        # A formula with matrices of its own cannot be evaluated in 3D.
        with suppress(InputError):
            stress = evaluator.expression(flux.source, flux.key, _padded_to_3d(ufl.grad(model.u)))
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
    return _padded_to_3d(hooke_plane_stress(in_plane, *parameters))


def _padded_to_3d(m: Any) -> Any:
    return ufl.as_matrix([[m[0, 0], m[0, 1], 0], [m[1, 0], m[1, 1], 0], [0, 0, 0]])
