"""What joins a basis in a solve: the correctors of the data, and spectral modes."""

from functools import cached_property, partial

import numpy as np

from lod_fenicsx.forms.cell_form import FrozenData
from lod_fenicsx.forms.equation import Equation
from lod_fenicsx.lod.basis import Basis
from lod_fenicsx.lod.lifting import BoundaryData, Remembered
from lod_fenicsx.lod.newton import NewtonResult
from lod_fenicsx.lod.spectral import harmonic_extension, with_spectral_modes
from lod_fenicsx.runtime.parallel import anywhere
from lod_fenicsx.spaces.multiscale import MultiscaleSpace


class DataCorrectors:
    """The correctors of the data in one basis, each kept while its data stays. It is collective.

    The corrector of a load is right for the tensor 𝔄. For a nonlinear law or a changed
    coefficient it has the wrong size, so Galerkin takes it as a search direction, not as given.

    Attributes:
        mode_count: How many spectral functions have joined the basis.
    """

    def __init__(self, basis: Basis, with_modes: bool) -> None:
        self.basis, comm = basis, basis.space.comm
        self._span = span = with_spectral_modes(basis) if with_modes else basis.span
        self.mode_count = len(span.layout.vertices) - len(basis.span.layout.vertices)
        self.lifting = Remembered(comm, basis.corrected)
        self.neumann = Remembered(comm, basis.load_corrector)
        self.robin = Remembered(comm, basis.load_corrector)
        self.source = Remembered(comm, basis.load_corrector)
        self.span_with = Remembered(comm, lambda *some: span.with_directions(list(some)))
        self._other_lifting = Remembered(comm, partial(_change_of_lifting, basis))
        self._flux_load: tuple[FrozenData, list[np.ndarray]] | None = None
        self._last: tuple[MultiscaleSpace, NewtonResult] | None = None

    def of_the_flux_load(self, equation: Equation) -> list[np.ndarray]:
        """Return the corrector of the flux at ∇u = 0, in a list that is empty without that flux."""
        form, basis = equation.flux_at_rest, self.basis
        if form is None:
            return []
        if self._flux_load is None or not self._flux_load[0].is_current():
            load = -basis.space.vectors(form, {equation.u: basis.linearization.point})
            # A law such as ∇u/|∇u| has no value there, and no load either.
            load[~np.isfinite(load)] = 0.0
            is_there = anywhere(basis.space.comm, load.any())
            correctors = [basis.load_corrector(load)] if is_there else []
            self._flux_load = FrozenData(form, equation.u), correctors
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
            rest = one - basis.combine(np.resize(unit, len(space.fixed.vertices)))
            rest -= basis.corrected(one * space.fixed.pinned) if space.fixed.has_pinned else 0.0
            rests.append(rest)
        return rests

    def other_lifting(self, data: BoundaryData) -> list[np.ndarray]:
        """With spectral modes, return the harmonic lifting minus the corrected lifting."""
        if not self.mode_count:
            return []
        return [self._other_lifting(data.coarse, data.remainder, self.lifting(data.remainder))]

    def remember(self, span: MultiscaleSpace, result: NewtonResult) -> NewtonResult:
        """Keep the result of a Galerkin solve for `start_in`, and return it."""
        self._last = span, result
        return result

    def start_in(self, span: MultiscaleSpace, data: BoundaryData, guess: np.ndarray) -> np.ndarray:
        """Return a first guess: the last solution's coefficients, plus I_H of the change."""
        start, known = np.zeros(len(span.layout.vertices)), data.remainder
        if self._last is not None:
            count = len(start) if self._last[0] is span else len(self._span.layout.vertices)
            start[:count], known = self._last[1].coefficients[:count], self._last[1].u
        at_vertices = start[: len(data.fixed)]
        at_vertices += self.basis.linearization.interpolation(guess - known)
        at_vertices[:] = data.with_coarse_values(at_vertices)
        return start


def _change_of_lifting(
    basis: Basis, coarse: np.ndarray, remainder: np.ndarray, corrected_remainder: np.ndarray
) -> np.ndarray:
    space = basis.space
    harmonic = harmonic_extension(basis.linearization, space.fixed.prolong(coarse) + remainder)
    change = harmonic - basis.combine(coarse) - corrected_remainder
    # Where both liftings agree, their difference is rounding error.
    change[space.fixed.nodes | (np.abs(change) <= 1e-13 * np.abs(harmonic))] = 0.0
    return change
