"""The cell Péclet number |b| h / D. Above 2, plain finite elements oscillate.

The velocity b is read from the skew part of the Jacobian's element matrices. So it covers advection
in the reaction or in the flux, gravity in a soil, and the slope of a conductivity across a front.
"""

from functools import cached_property

from mpi4py import MPI

import numpy as np

from lod_fenicsx.errors import warn
from lod_fenicsx.forms import fronts
from lod_fenicsx.forms.cell_form import FrozenData
from lod_fenicsx.forms.dry_cells import dry_place
from lod_fenicsx.forms.equation import Equation
from lod_fenicsx.mesh.geometry import point_text
from lod_fenicsx.precision import NOISE

# The limit is 2. A case that is made to lie on it must not pass it by rounding.
_CRITICAL = 2 * (1 + 1e-6)


class PecletNumber:
    """The Péclet number of an equation's fine cells. All methods are collective."""

    def __init__(self, equation: Equation, in_time: bool) -> None:
        self._equation, self._in_time = equation, in_time
        self._has_warned = False
        self._harmless: FrozenData | None = None

    @property
    def is_of_concern(self) -> bool:
        """Whether the form has a term that could make the solution oscillate."""
        return bool(self._components)

    def forget(self) -> None:
        """Allow another warning."""
        self._has_warned = False

    def finding(self, u: np.ndarray) -> str | None:
        """Return the start of a sentence with the largest Péclet number at u, if it is above 2.

        At the edge of dry cells the number is infinite.
        """
        equation, hierarchy = self._equation, self._equation.space.hierarchy
        if not self.is_of_concern or (self._harmless is not None and self._harmless.is_current()):
            return None
        if equation.film is not None and (dry := dry_place(equation, u)) is not None:
            return f"There are dry cells, as at {dry}"
        forms, count = (equation.jacobian, equation.newton_stiffness), equation.space.components
        blocks = [np.s_[:, :, c::count, c::count] for c in self._components]
        worst = 0.0, ""
        for cells in hierarchy.chunks():
            jacobian, stiffness = (f.elements(cells, {equation.u: u[cells]}, "cell") for f in forms)
            numbers = np.max([self._ratios(cells, jacobian[b], stiffness[b]) for b in blocks], 0)
            if numbers.max() > max(worst[0], _CRITICAL):
                centres = hierarchy.mesh.child_centres(cells).reshape(numbers.size, -1)
                worst = float(numbers.max()), point_text(centres[numbers.argmax()])
        number, point = hierarchy.comm.allreduce(worst, op=MPI.MAX)
        if not number and equation.is_linear:
            self._harmless = FrozenData(equation.jacobian, equation.u)
        return f"The cell Péclet number is {number:.3g} at {point}" if number else None

    def warn(self, u: np.ndarray, cure: str | None = None) -> None:
        """Warn once if the Péclet number is above 2. The default `cure` suits a script."""
        if not self._has_warned and (finding := self.finding(u)) is not None:
            self._has_warned = True
            storage = "lod.lumped(storage, u) and " * self._in_time
            cure = cure or f"Pass {storage}lod.lumped(F, u) instead, or refine the mesh."
            cure += " The lumped scheme has degree 1." * (self._equation.space.element.degree > 1)
            warn(f"{finding}, so the solution may oscillate, or a front stall. {cure}")

    @cached_property
    def _components(self) -> list[int]:
        equation = self._equation
        if not equation.has_lower_order or fronts.is_along_edges(equation.form):
            return []
        return fronts.oscillating_components(equation.form, equation.u, self._in_time)

    def _ratios(self, cells: np.ndarray, jacobian: np.ndarray, stiffness: np.ndarray) -> np.ndarray:
        """Return the largest |∫ b·∇p| / ∫ 𝔄∇p·∇p over the coordinates p of each fine cell.

        It is divided by the degree, so that h is the distance of the nodes.
        """
        hierarchy = self._equation.space.hierarchy
        element = hierarchy.element.scalar
        coordinates = element.degree * element.points
        if hierarchy.pattern.is_simplex:
            coordinates = np.column_stack([element.degree - coordinates.sum(axis=1), coordinates])
        drift = np.einsum("ckij->cki", jacobian) - np.einsum("ckij->ckj", jacobian)
        noise = NOISE * np.einsum("ckii->ck", np.abs(jacobian))[:, :, None]
        energies = np.tensordot(stiffness, coordinates[:, None] * coordinates, 2)
        excess = np.abs(drift @ coordinates) - noise
        numbers = np.divide(excess, energies, np.zeros(excess.shape), where=energies > 0)
        numbers = np.nan_to_num(numbers).max(axis=2)
        if (is_high := numbers > _CRITICAL).any():
            # Diffusion along the velocity alone is enough, as in a dispersion tensor or SUPG.
            x = hierarchy.nodes(cells, is_relative=True)[:, element.dofmap][is_high]
            x -= x[:, :1]
            velocity = np.einsum("ki,kia->ka", drift[is_high], x)
            velocity /= (size := np.abs(velocity).max(axis=1))[:, None]
            p = np.einsum("ka,kia->ki", velocity, x)
            energy = np.einsum("ki,kij,kj->k", p, stiffness[is_high], p)
            along = size * np.ptp(p, axis=1) * (velocity**2).sum(axis=1) / energy / element.degree
            numbers[is_high] = np.minimum(numbers[is_high], along)
        return numbers
