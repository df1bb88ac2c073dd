"""Lets cells run dry and wet again.

Where a thickness such as max(u - base, 0) is a factor of the flux, a dry cell has no flux. Unless
it has a storage, nothing then fixes u there. So the flux keeps a thin film, as it does in
MODFLOW-NWT. The storage does not, which keeps the balance exact. The head of a dry cell then
follows its neighbours.
"""

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from lod_fenicsx.forms import symbolic
from lod_fenicsx.forms.quadrature import with_fixed_quadrature
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.forms.symbolic import Expr
from lod_fenicsx.runtime.parallel import largest

#: The film's share of the range of the heads. What leaks through it is below the usual tolerances.
FILM_SHARE = 1e-5


class Film(fem.Constant):
    """The thickness that dry cells keep. The solver sets it by `film_for`."""


def film_of(F: ufl.Form) -> Film | None:
    """The film of a form that has one."""
    return next((constant for constant in F.constants() if isinstance(constant, Film)), None)


def with_a_film(F: ufl.Form, u: fem.Function, storage: ufl.Form | None = None) -> ufl.Form:
    """F with a `Film` as the least value of each thickness in its flux, if cells can run dry.

    Args:
        storage: In time, only the thicknesses that this lowered form has too need a film.
    """
    film = Film(u.function_space.mesh, 0.0)
    if film_of(F) is not None or not _floors(F if storage is None else storage, u, film):
        return F
    given, F = F, symbolic.lowered(with_fixed_quadrature(F))
    flux, floors = symbolic.flux_part(F), _floors(F if storage is None else storage, u, film)
    if not (floors := {e: floor for e, floor in floors.items() if _vanishes_with(flux, e)}):
        return given
    (v,) = F.arguments()
    rest = symbolic.map_integrands(lambda e: ufl.replace(e, {ufl.grad(v): 0 * ufl.grad(v)}), F)
    return rest + symbolic.map_integrands(lambda e: ufl.replace(e, floors), flux)


def film_for(space: FineSpace, initial: ArrayLike = ()) -> float:
    """The film's thickness for the boundary values, and any initial values. Collective."""
    heads = np.append(initial, space.fixed.values())
    top, depth = largest(space.comm, heads), largest(space.comm, -heads)
    # Level heads say nothing of the aquifer's thickness. A thousandth of its width is usual.
    return FILM_SHARE * max(top + depth, 0.0) or FILM_SHARE * 1e-3 * float(
        space.topology.extent.max()
    )


def _floors(form: ufl.Form, u: fem.Function, film: fem.Constant) -> dict[Expr, Expr]:
    nodes = (e for one in form.integrals() for e in unique_pre_traversal(one.integrand()))
    return {e: floor for e in nodes if (floor := _with_floor(e, u, film)) is not None}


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
