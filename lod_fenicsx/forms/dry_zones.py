"""Finds the dry cells of a solution, and sinks that would draw water through their film."""

import numpy as np

from lod_fenicsx.errors import ConvergenceError
from lod_fenicsx.forms.equation import Equation
from lod_fenicsx.mesh.geometry import point_text
from lod_fenicsx.runtime.parallel import largest

# A film that carries this share of the largest flux is no longer a harmless leak.
_NOTABLE_LEAK = 1e-3


def dry_place(equation: Equation, u: np.ndarray) -> str | None:
    """The centre of a cell that takes part, but has no conductivity beside its film. Collective."""
    hierarchy = equation.space.hierarchy
    cells, children = np.nonzero(_dry_cells(equation, u))
    places = [
        point_text(hierarchy.mesh.child_centres(cells[:1])[0, child]) for child in children[:1]
    ]
    return min(hierarchy.comm.allreduce(places), default=None)


def check_dry_sinks(equation: Equation, u: np.ndarray) -> None:
    """Refuse a u whose sinks have pulled the heads of dry cells below all others. Collective."""
    if equation.film is None:
        return
    space, is_dry = equation.space, _dry_cells(equation, u)
    flux = np.zeros(is_dry.shape)
    for cells in space.hierarchy.chunks():
        flux[cells] = np.abs(equation.flux.elements(cells, {equation.u: u[cells]})).sum(axis=2)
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
    hierarchy = equation.space.hierarchy
    no_film = {} if equation.film is None else {equation.film: np.zeros(())}
    is_dry = np.zeros((len(u), hierarchy.pattern.child_count), bool)
    for cells in hierarchy.chunks():
        elements = equation.newton_stiffness.elements(cells, {equation.u: u[cells], **no_film})
        is_dry[cells] = ~elements.any(axis=(2, 3))
    return is_dry if hierarchy.active is None else is_dry & hierarchy.active
