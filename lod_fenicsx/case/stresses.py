"""The stress of an elastic body, in UFL and for ParaView."""

import math
from contextlib import suppress
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from lod_fenicsx.case.axisymmetry import has_a_hoop_term, radii
from lod_fenicsx.case.bodies import ELASTIC_LAWS, padded_to_3d
from lod_fenicsx.case.evaluation import Evaluator, law_key
from lod_fenicsx.case.model import Model
from lod_fenicsx.errors import InputError, warn
from lod_fenicsx.forms import symbolic
from lod_fenicsx.formulas.formula import Formula
from lod_fenicsx.laws import hooke_plane_stress, safe_power
from lod_fenicsx.runtime.progress import log
from lod_fenicsx.solver.solver import Solver


class Stresses:
    """Cauchy's stress of a case. Building it is collective.

    Attributes:
        tensor: The stress in UFL. It is 3×3, or 2×2 if σ_zz is not known. It is None if u is not
            just the displacement of a body, or if the flux is not known to be the stress.
    """

    def __init__(self, model: Model) -> None:
        equation, dim = model.case.equation, model.hierarchy.pattern.dim
        is_body = model.displacement is not None and equation.components == dim
        has_hoop = model.is_axisymmetric and model.displacement is not None
        if equation.stress_zz is not None and not (has_hoop or (is_body and dim == 2)):
            raise InputError("equation.stress_zz is for a body in 2D, with components = 2.")
        # With 1, the flux is the first Piola stress.
        self._has_finite_strains = fem.Constant(model.V.mesh, 0.0)
        self.tensor = _nominal_stress(model) if is_body else None
        if self.tensor is not None:
            gradient = model.evaluator.gradient
            if gradient.ufl_shape != self.tensor.ufl_shape:
                gradient = padded_to_3d(gradient)
            F = ufl.Identity(len(gradient[0, :])) + self._has_finite_strains * gradient
            self.tensor = self.tensor * F.T / ufl.det(F)

    def follow(self, solver: Solver) -> None:
        """Take from a solver whether the law is one of finite strains."""
        if self.tensor is not None:
            self._has_finite_strains.value = float(solver.methods.fine.has_finite_strains)

    def symbols(self) -> dict[str, Any]:
        """Return `stress` and `von_mises` for formulas, as far as they are known."""
        if self.tensor is None or self.tensor.ufl_shape != (3, 3):
            return {} if self.tensor is None else {"stress": self.tensor}
        deviator = ufl.dev(self.tensor)
        von_mises = safe_power(1.5 * ufl.inner(deviator, deviator), 0.5)
        return {"stress": self.tensor, "von_mises": von_mises}


def stress_fields(means: np.ndarray) -> dict[str, np.ndarray]:
    """Return ParaView's fields from the cells' mean stresses. A σ_zz that is not known is NaN."""
    if means.shape[1] == 2:
        stress = np.pad(means, [(0, 0), (0, 1), (0, 1)])
        stress[:, 2, 2] = np.nan
        return {"stress": stress}
    deviator = means - np.einsum("kii->k", means)[:, None, None] / 3 * np.eye(3)
    return {"stress": means, "von_mises": np.sqrt(1.5 * (deviator**2).sum(axis=(1, 2)))}


def _nominal_stress(model: Model) -> Any:
    """Return the flux of a body, with the entry across the plane of a 2D body if that is known."""
    if model.flux.ufl_shape == (3, 3):
        return model.flux
    if has_a_hoop_term(model.case):
        return _revolved_by_hand(model)
    zz = _stress_zz(model)
    return model.flux if zz is None else padded_to_3d(model.flux, zz)


def _revolved_by_hand(model: Model) -> Any:
    """Return the stress of a case with the radius written into its flux, if that can be told."""
    equation, x = model.case.equation, ufl.SpatialCoordinate(model.V.mesh)
    factors = Formula(equation.flux or 0, "equation.flux").factors
    radius = [factor for factor in factors if factor in radii(model.case)]
    reaction = model.evaluator.shaped(equation.reaction or 0, "equation.reaction")
    hoop = symbolic.lowered_expression(reaction[0])
    is_hoop = False
    with suppress(ArithmeticError, ValueError):
        at_rest = ufl.replace(hoop, {f: 0 * f for f in (ufl.grad(model.u), model.u)})
        is_hoop = isinstance(ufl.algorithms.expand_indices(at_rest), ufl.classes.Zero)
    is_known = is_hoop and len(radius) == 1 and ("pi" not in factors or "2" in factors)
    advice = "Set mesh.axisymmetric = true instead, and write the flux as in 3D, without x."
    if not is_known:
        warn(
            f"The case looks axisymmetric, so its flux is no stress, and none is written. {advice}"
        )
        return None
    turn, words = (2 * math.pi, "2 pi x") if "pi" in factors else (1.0, "x")
    warn(
        f"The case looks axisymmetric, so the stress is written as the flux over {words}, with the "
        f"hoop stress from the reaction. {advice}"
    )
    weight = turn * (x[0] if radius == ["x"] else model.evaluator.expression(radius[0], "fields"))
    return padded_to_3d(model.flux / weight, hoop / turn)


def _stress_zz(model: Model) -> Any:
    """Return the zz entry of a plane body's flux, or None if neither case nor law tells it."""
    equation = model.case.equation
    if equation.stress_zz is not None:
        return model.evaluator.shaped(equation.stress_zz, "equation.stress_zz", ())
    laws, gradient = {"hooke_plane_stress": _thin_plate}, padded_to_3d(ufl.grad(model.u))
    flux = Formula(equation.flux or 0, law_key(equation))
    if flux.names & ELASTIC_LAWS:
        # A formula with matrices of its own cannot be evaluated in 3D.
        with suppress(InputError):
            evaluator = Evaluator(model.quantities, model.u, laws, gradient)
            if (stress := evaluator.expression(flux.source, flux.key)).ufl_shape == (3, 3):
                return stress[2, 2]
    if any(flux.applies_to(law, {"identity"}) for law in ELASTIC_LAWS - {"hooke_plane_stress"}):
        warn(
            "equation.flux changes the strain in the plane only, and leaves none along z. A "
            "thermal strain acts along z too: give it as the law's last argument, as in "
            "hooke(grad_u, E, nu, alpha * dT)."
        )
    log.info("The stress along z is not known, so von_mises needs equation.stress_zz.")
    return None


def _thin_plate(gradient: Any, *parameters: Any) -> Any:
    in_plane = ufl.as_matrix([[gradient[i, j] for j in range(2)] for i in range(2)])
    return padded_to_3d(hooke_plane_stress(in_plane, *parameters))
