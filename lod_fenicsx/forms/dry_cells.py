"""Lets cells run dry and wet again, and finds the dry cells of a solution.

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
from ufl.algorithms.analysis import extract_type, has_type

from lod_fenicsx.errors import ConvergenceError
from lod_fenicsx.forms import symbolic
from lod_fenicsx.forms.equation import Equation, Film, film_of
from lod_fenicsx.forms.quadrature import with_fixed_quadrature
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.forms.symbolic import Expr
from lod_fenicsx.mesh.geometry import point_text
from lod_fenicsx.runtime.parallel import largest

#: The film's share of the range of the heads. What leaks through it is below the usual tolerances.
FILM_SHARE = 1e-5
# A film that carries this share of the largest flux is no longer a harmless leak.
_NOTABLE_LEAK = 1e-3


def with_a_film(F: ufl.Form, u: fem.Function, storage: ufl.Form | None = None) -> ufl.Form:
    """Return F with a `Film` as the least value of each thickness in its flux, if it has any.

    Args:
        storage: The lowered storage, in time. Only a thickness that is also in it needs a film.
    """
    if u.ufl_shape or film_of(F) is not None or not has_type(storage or F, classes.MaxValue):
        return F
    lowered = symbolic.lowered(with_fixed_quadrature(F))
    flux, floors = symbolic.flux_part(lowered), {}
    film = Film(u.function_space.mesh, 0.0)
    for e in extract_type(storage or lowered, classes.MaxValue):
        thickness, *others = (o for o in e.ufl_operands if not isinstance(o, classes.Zero))
        slope = None if others else symbolic.slope(thickness, u)
        if slope is not None and _vanishes_with(flux, e):
            floors[e] = ufl.max_value(thickness, film * abs(slope))
    return symbolic.without_flux(lowered) + ufl.replace(flux, floors) if floors else F


def film_for(space: FineSpace, initial: ArrayLike = ()) -> float:
    """Return the film's thickness for the boundary values and any initial values. Collective."""
    heads = np.append(initial, space.fixed.values())
    top, depth = largest(space.comm, heads), largest(space.comm, -heads)
    # Level heads say nothing of the aquifer's thickness. A thousandth of its width is usual.
    return FILM_SHARE * (max(top + depth, 0.0) or 1e-3 * float(space.topology.extent.max()))


def dry_place(equation: Equation, u: np.ndarray) -> str | None:
    """Name the centre of an active cell that conducts only through its film. Collective."""
    cells, children = np.nonzero(_dry_cells(equation, u))
    centres = equation.space.hierarchy.mesh.child_centres(cells[:1])
    places = [point_text(centres[0, child]) for child in children[:1]]
    return min(equation.space.comm.allreduce(places), default=None)


def check_dry_sinks(equation: Equation, u: np.ndarray) -> None:
    """Refuse a u whose sinks have pulled the heads of dry cells below all others. Collective."""
    if equation.film is None:
        return
    space, is_dry = equation.space, _dry_cells(equation, u)
    form, flux = equation.flux, np.zeros(is_dry.shape)
    for cells in space.hierarchy.chunks():
        flux[cells] = np.abs(form.elements(cells, {equation.u: u[cells]})).sum(axis=2)
    if not largest(space.comm, flux[is_dry]) > _NOTABLE_LEAK * largest(space.comm, flux):
        return
    depths = -u[:, space.element.dofmap].min(axis=2)
    wet = max(largest(space.comm, d) for d in (depths[~is_dry & (flux > 0)], -space.fixed.values()))
    top = largest(space.comm, u)
    if largest(space.comm, depths[is_dry]) - wet > _NOTABLE_LEAK * (top + wet) > 0:
        raise ConvergenceError(
            f"A sink draws water from dry cells, as near {dry_place(equation, u)}. Let it vanish "
            "with the thickness, as in rate * min(max(u - base, 0) / 0.1, 1)."
        )


def _dry_cells(equation: Equation, u: np.ndarray) -> np.ndarray:
    hierarchy, stiffness = equation.space.hierarchy, equation.newton_stiffness
    no_film = {} if equation.film is None else {equation.film: np.zeros(())}
    is_dry = np.zeros((len(u), hierarchy.pattern.child_count), bool)
    for cells in hierarchy.chunks():
        elements = stiffness.elements(cells, {equation.u: u[cells], **no_film})
        is_dry[cells] = ~elements.any(axis=(2, 3))
    return is_dry if hierarchy.active is None else is_dry & hierarchy.active


def _vanishes_with(flux: ufl.Form, thickness: Expr) -> bool:
    """Whether the thickness, perhaps capped at the top of the aquifer, is a factor of the flux."""
    caps = [e for e in extract_type(flux, classes.MinValue) if thickness in e.ufl_operands]
    try:
        return ufl.replace(flux, dict.fromkeys([thickness, *caps], ufl.zero())).empty()
    except (ArithmeticError, ValueError):
        return False
