"""What joins a basis in a solve: the patches' responses to the data, and spectral modes."""

from functools import cached_property, partial

import numpy as np

from lod_fenicsx.basis.basis import Basis
from lod_fenicsx.basis.lifting import BoundaryData, Remembered
from lod_fenicsx.basis.spectral import harmonic_extension, with_spectral_modes
from lod_fenicsx.forms.cell_form import FrozenData
from lod_fenicsx.forms.equation import Equation
from lod_fenicsx.runtime.parallel import anywhere
from lod_fenicsx.solvers.newton import NewtonResult
from lod_fenicsx.spaces.multiscale import MultiscaleSpace


class Responses:
    """The responses for one basis. Each is kept while its data stays. All methods are collective.

    A response to a load is right for the corrector tensor. For a nonlinear law or a changed
    coefficient it has the wrong size, so Galerkin takes it as a search direction, not as given.

    Attributes:
        mode_count: How many spectral functions have joined the basis.
        last: The space and the result of the last Galerkin solve.
    """

    def __init__(self, basis: Basis, with_modes: bool) -> None:
        self.basis, comm = basis, basis.space.comm
        self._span = span = with_spectral_modes(basis) if with_modes else basis.span
        self.mode_count = len(span.layout.vertices) - len(basis.span.layout.vertices)
        self.lifting = Remembered(comm, basis.corrected)
        self.neumann = Remembered(comm, basis.response)
        self.robin = Remembered(comm, basis.response)
        self.source = Remembered(comm, basis.response)
        self.span_with = Remembered(comm, lambda *some: span.with_directions(list(some)))
        self._other_lifting = Remembered(comm, partial(_change_of_lifting, basis))
        self._flux_load: tuple[FrozenData, list[np.ndarray]] | None = None
        self.last: tuple[MultiscaleSpace, NewtonResult] | None = None

    def to_the_flux_load(self, equation: Equation) -> list[np.ndarray]:
        """The response to the part of the flux that is there without a gradient, if any is."""
        form, basis = equation.flux_at_rest, self.basis
        if form is None:
            return []
        if self._flux_load is None or not self._flux_load[0].is_current():
            load = -basis.space.vectors(form, {equation.u: basis.linearization.point})
            # A law such as ∇u/|∇u| has no value there, and no load either.
            load[~np.isfinite(load)] = 0.0
            responses = [basis.response(load)] if anywhere(basis.space.comm, load.any()) else []
            self._flux_load = FrozenData(form, equation.u), responses
        return self._flux_load[1]

    @cached_property
    def missing_constant(self) -> list[np.ndarray]:
        """1 - Σ φ_z, if the patches hold lower-order terms. Otherwise the φ_z sum to 1 already.

        Only a space that has the constants conserves mass exactly. The lifting of the value 1 at
        pinned nodes counts among the φ_z.
        """
        basis, space = self.basis, self.basis.space
        if not basis.linearization.held:
            return []
        rests = []
        for unit in np.eye(space.components):
            one = space.constant(unit)
            rest = one - basis.combine(np.resize(unit, len(space.fixed_vertices)))
            rests.append(
                rest - basis.corrected(one * space.pinned_nodes) if space.has_pinned else rest
            )
        return rests

    def other_lifting(self, data: BoundaryData) -> list[np.ndarray]:
        """With spectral modes, the direction from the corrected lifting to the harmonic one."""
        if not self.mode_count:
            return []
        return [self._other_lifting(data.coarse, data.remainder, self.lifting(data.remainder))]

    def start_in(self, span: MultiscaleSpace, data: BoundaryData, guess: np.ndarray) -> np.ndarray:
        """Coefficients for a first guess: those of the last solution, plus I_H of the change."""
        start, known = np.zeros(len(span.layout.vertices)), data.remainder
        if self.last is not None:
            count = len(start) if self.last[0] is span else len(self._span.layout.vertices)
            start[:count], known = self.last[1].coefficients[:count], self.last[1].u
        at_vertices = start[: len(data.fixed)]
        at_vertices += self.basis.linearization.interpolation(guess - known)
        at_vertices[:] = data.with_coarse_values(at_vertices)
        return start


def _change_of_lifting(
    basis: Basis, coarse: np.ndarray, remainder: np.ndarray, corrected_remainder: np.ndarray
) -> np.ndarray:
    space = basis.space
    harmonic = harmonic_extension(basis.linearization, space.prolong(coarse) + remainder)
    change = harmonic - basis.combine(coarse) - corrected_remainder
    # Where both liftings agree, their difference is rounding error.
    change[space.fixed_nodes | (np.abs(change) <= 1e-13 * np.abs(harmonic))] = 0.0
    return change
