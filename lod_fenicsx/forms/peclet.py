"""The cell Péclet number |b| h / D, above 2 of which plain finite elements oscillate.

The velocity b is read from the skew part of the Jacobian's element matrices. So it covers advection
in the reaction or in the flux, gravity in a soil, and the slope of a conductivity across a front.
"""

from functools import cached_property

from mpi4py import MPI

import numpy as np

from lod_fenicsx.errors import warn
from lod_fenicsx.forms import fronts
from lod_fenicsx.forms.cell_form import FrozenData
from lod_fenicsx.forms.dry_zones import dry_place
from lod_fenicsx.forms.equation import Equation
from lod_fenicsx.mesh.geometry import point_text
from lod_fenicsx.precision import NOISE

# The limit is 2. A case that is made to lie on it must not pass it by rounding.
_CRITICAL = 2 * (1 + 1e-6)


class PecletNumber:
    """That of an equation's fine cells. Its methods are collective."""

    def __init__(self, equation: Equation, in_time: bool) -> None:
        self._equation, self._in_time, self._has_warned = equation, in_time, False
        self._harmless: FrozenData | None = None

    @property
    def is_of_concern(self) -> bool:
        """Whether the form has a term that could make it oscillate."""
        return bool(self._components)

    def finding(self, u: np.ndarray) -> str | None:
        """The start of a sentence that gives the largest number at u, if that is above 2.

        At the edge of dry cells it is infinite.
        """
        equation, hierarchy = self._equation, self._equation.space.hierarchy
        if not self.is_of_concern or (self._harmless is not None and self._harmless.is_current()):
            return None
        if equation.film is not None and (dry := dry_place(equation, u)) is not None:
            return f"There are dry cells, as at {dry}"
        worst = 0.0, ""
        for cells in hierarchy.chunks():
            numbers = self._on_children(cells, u[cells])
            if numbers.max() > max(worst[0], _CRITICAL):
                centres = hierarchy.mesh.child_centres(cells).reshape(numbers.size, -1)
                worst = float(numbers.max()), point_text(centres[numbers.argmax()])
        number, point = hierarchy.comm.allreduce(worst, op=MPI.MAX)
        if not number and equation.is_linear:
            self._harmless = FrozenData(equation.jacobian, equation.u)
        return f"The cell Péclet number is {number:.3g} at {point}" if number else None

    def warn(self, u: np.ndarray, cure: str | None = None) -> None:
        """Warn if it is above 2, but only once. By default the cure is that for a script."""
        if not self._has_warned and (finding := self.finding(u)) is not None:
            self._has_warned, storage = True, "lod.lumped(storage, u) and " * self._in_time
            cure = cure or f"Pass {storage}lod.lumped(F, u) instead, or refine the mesh."
            warn(f"{finding}, so the solution may oscillate, or a front stall. {cure}")

    @cached_property
    def _components(self) -> list[int]:
        equation = self._equation
        if not equation.has_lower_order or fronts.is_along_edges(equation.form):
            return []
        return fronts.oscillating_components(equation.form, equation.u, self._in_time)

    def _on_children(self, cells: np.ndarray, u: np.ndarray) -> np.ndarray:
        equation, count = self._equation, self._equation.space.components
        forms = equation.jacobian, equation.newton_stiffness
        jacobian, stiffness = (form.elements(cells, {equation.u: u}, "cell") for form in forms)
        own = (np.s_[:, :, c::count, c::count] for c in self._components)
        return np.max(
            [self._of_one(cells, jacobian[part], stiffness[part]) for part in own], axis=0
        )

    def _of_one(self, cells: np.ndarray, jacobian: np.ndarray, stiffness: np.ndarray) -> np.ndarray:
        """The largest ratio |∫ b·∇p| / ∫ 𝔄∇p·∇p for the coordinates p of each cell."""
        hierarchy = self._equation.space.hierarchy
        corners, dim = jacobian.shape[2], hierarchy.pattern.dim
        is_box = corners > dim + 1
        coordinates = (
            np.arange(corners)[:, None] >> np.arange(dim) & 1 if is_box else np.eye(corners)
        )
        drift = np.einsum("ckij->cki", jacobian) - np.einsum("ckij->ckj", jacobian)
        noise = NOISE * np.einsum("ckii->ck", np.abs(jacobian))[:, :, None]
        energies = np.einsum(
            "ckij,ijp->ckp", stiffness, coordinates[:, None] * coordinates, optimize=True
        )
        excess = np.abs(drift @ coordinates) - noise
        numbers = np.divide(excess, energies, np.zeros(excess.shape), where=energies > 0)
        numbers = np.nan_to_num(numbers).max(axis=2)
        if (is_high := numbers > _CRITICAL).any():
            # Diffusion along the velocity alone is enough, as in a dispersion tensor or SUPG.
            x = hierarchy.mesh.points(cells, is_relative=True)[:, hierarchy.pattern.children][
                is_high
            ]
            x -= x[:, :1]
            velocity = np.einsum("ki,kia->ka", drift[is_high], x)
            velocity /= (size := np.abs(velocity).max(axis=1))[:, None]
            p = np.einsum("ka,kia->ki", velocity, x)
            energy = np.einsum("ki,kij,kj->k", p, stiffness[is_high], p)
            along = size * np.ptp(p, axis=1) * (velocity**2).sum(axis=1) / energy
            numbers[is_high] = np.minimum(numbers[is_high], along)
        return numbers
