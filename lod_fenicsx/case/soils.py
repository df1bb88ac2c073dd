"""Fits van Genuchten's conductivity to the mesh of a case in time."""

from functools import wraps
from typing import Any

import ufl
from dolfinx import fem

from lod_fenicsx.case.evaluation import Evaluator, flux_of
from lod_fenicsx.case.fields import Quantities
from lod_fenicsx.case.schema import Case
from lod_fenicsx.forms import fronts, symbolic
from lod_fenicsx.laws import FORMULA_FUNCTIONS

_SATURATED = {
    "van_genuchten_conductivity": lambda *_: 1.0,
    "van_genuchten_mualem": lambda _, gradient, k_s, *__: k_s * gradient,
}


def rounded_soils(case: Case, quantities: Quantities, u: fem.Function) -> dict[str, Any]:
    """Those laws with their `cell_height`, if a wetting front may sink under gravity."""
    source = str(case.equation.flux or case.equation.conductivity)
    if case.time is None or u.ufl_shape or not any(name in source for name in _SATURATED):
        return {}
    flux, saturated = (
        flux_of(case.equation, Evaluator(quantities, u, laws).expression, ufl.grad(u))
        for laws in ({}, _SATURATED)
    )
    if (height := fronts.cell_height(saturated, u, fronts.resting_gradient(flux, u))) is None:
        return {}

    def rounded(law: Any) -> Any:
        @wraps(law)
        def call(head: Any, *others: Any) -> Any:
            # u may be a pressure, and have another unit than the head.
            factor = symbolic.slope(ufl.as_ufl(head), u)
            return law(head, *others, cell_height=None if factor is None else height * abs(factor))

        return call

    return {name: rounded(FORMULA_FUNCTIONS[name]) for name in _SATURATED}
