"""Lets cells run dry and wet again.

Where a thickness such as max(u - base, 0) is in both the flux and the storage, a dry cell has
neither, and nothing fixes u there. So the flux keeps a thin film, as it does in MODFLOW-NWT. The
storage does not, which keeps the balance exact. The head of a dry cell then follows its neighbours.
"""

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from lod_fenicsx.forms import symbolic
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.forms.symbolic import Expr
from lod_fenicsx.runtime.parallel import largest

# The film's share of the range of the heads. What leaks through it is below the usual tolerances.
_FILM = 1e-5


def with_a_film(F: ufl.Form, storage: ufl.Form, u: fem.Function, film: fem.Constant) -> ufl.Form:
    """A lowered F in whose flux the thicknesses of the storage are at least `film`."""
    nodes = (e for one in storage.integrals() for e in unique_pre_traversal(one.integrand()))
    floors = {e: floor for e in nodes if (floor := _with_floor(e, u, film)) is not None}
    if not floors:
        return F
    flux = symbolic.flux_part(F)
    if not (floors := {e: floor for e, floor in floors.items() if _vanishes_with(flux, e)}):
        return F
    (v,) = F.arguments()
    rest = symbolic.map_integrands(lambda e: ufl.replace(e, {ufl.grad(v): 0 * ufl.grad(v)}), F)
    return rest + symbolic.map_integrands(lambda e: ufl.replace(e, floors), flux)


def film_for(space: FineSpace, u: np.ndarray) -> float:
    """Its thickness for these initial values. Collective."""
    heads = np.append(u, space.fixed_values())
    top, depth = largest(space.comm, heads), largest(space.comm, -heads)
    # Level heads say nothing of the aquifer's thickness. A thousandth of its width is usual.
    return _FILM * max(top + depth, 0.0) or _FILM * 1e-3 * float(space.topology.extent.max())


def _with_floor(e: Expr, u: fem.Function, film: fem.Constant) -> Expr | None:
    if not isinstance(e, classes.MaxValue) or u.ufl_shape:
        return None
    thickness, *others = (o for o in e.ufl_operands if not isinstance(o, classes.Zero))
    if others or (slope := symbolic.slope(thickness, u)) is None:
        return None
    return ufl.max_value(thickness, film * abs(slope))


def _vanishes_with(flux: ufl.Form, thickness: Expr) -> bool:
    """Whether the flux has it as a factor, perhaps capped at the top of the aquifer."""

    def dry(integrand: Expr) -> Expr:
        nodes = unique_pre_traversal(integrand)
        minima = (e for e in nodes if isinstance(e, classes.MinValue))
        caps = [e for e in minima if thickness in {*e.ufl_operands}]
        return ufl.replace(integrand, dict.fromkeys([thickness, *caps], ufl.zero()))

    try:
        return symbolic.map_integrands(dry, flux).empty()
    except (ArithmeticError, ValueError):
        return False
