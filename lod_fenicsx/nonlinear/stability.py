"""What can go wrong with a body under large loads: inverted elements, and a lost stability."""

from contextlib import suppress
from functools import cached_property

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from lod_fenicsx.forms.equation import Equation
from lod_fenicsx.mesh.geometry import point_text
from lod_fenicsx.nonlinear.tangent import Tangent
from lod_fenicsx.runtime.parallel import largest

# Where load steps end with an element below this share of its volume, that element is the cause.
_CRUSHED = 0.2


class Stability:
    """Examines solutions, if the law is one of finite strains. Its methods are collective.

    Args:
        mean_gradient: A Constant that the law adds to the gradient of the unknown.
    """

    def __init__(self, equation: Equation, mean_gradient: fem.Constant | None = None) -> None:
        self._equation, self._space, self._mean_gradient = equation, equation.space, mean_gradient

    @cached_property
    def has_finite_strains(self) -> bool:
        """Whether an infinitesimal rotation causes no stress, but a large multiple of it does."""
        equation, hierarchy = self._equation, self._space.hierarchy
        if equation.is_linear or not 1 < self._space.components == hierarchy.pattern.dim:
            return False
        cells = np.arange(min(hierarchy.cell_count, 8))
        if hierarchy.active is not None:
            cells = np.flatnonzero(hierarchy.active.any(axis=1))[:8]
        x = hierarchy.nodes(cells, is_relative=True)
        form, unknown = equation.flux, equation.u
        if equation.has_u_in_flux:
            # A rotation would change the hoop strain u / x of an axisymmetric body.
            held = {ufl.grad(unknown): ufl.grad(unknown), unknown: 0 * unknown}
            with suppress(ArithmeticError, ValueError):
                form = equation.compile(ufl.replace(equation.flux_form, held))

        def flux(xy: float, yx: float) -> np.ndarray:
            u = np.zeros_like(x)
            u[..., 0], u[..., 1] = xy * x[..., 1], yx * x[..., 0]
            values = {equation.u: u.reshape(len(cells), self._space.element.node_count)}
            return np.nan_to_num(form.elements(cells, values))

        def causes_stress(size: float, start: float) -> bool:
            changes = (flux(size, sign * size) - flux(start, sign * start) for sign in (-1, 1))
            turned, sheared = (largest(hierarchy.comm, np.abs(change)) for change in changes)
            return turned > 1e-3 * sheared

        # A central difference drops the change of volume of second order, which rubber magnifies.
        return causes_stress(0.3, 0.0) and not causes_stress(1e-6, -1e-6)

    def warning(self, u: np.ndarray, tangent: Tangent | None) -> str | None:
        """Explain why the body would not stay at u, if so. Only a tangent can show buckling."""
        if not self.has_finite_strains:
            return None
        volume, point = self._least_volume(u)
        if volume <= 0:
            return f"The solution has an inverted element at {point}. Lower the load."
        if tangent is None or _is_definite(tangent, u):
            return None
        return (
            "The solution has lost its stability: it is an equilibrium, but the body would buckle. "
            "Lower the load, or add a small imperfection and raise the load step by step."
        )

    def cause(self, u: np.ndarray, share: float) -> str:
        """Explain why load steps could not go on from u, which bears that share of the load."""
        volume, point = self._least_volume(u)
        if volume < _CRUSHED:
            return (
                f"An element at {point} is inverted by the load. At {share:.0%} of it, "
                f"{max(volume, 0):.1%} of that element's volume is left."
            )
        return f"The body has lost its stability at {share:.0%} of the load: it buckles or snaps."

    def _least_volume(self, u: np.ndarray) -> tuple[float, str]:
        """Return the least det(I + ∇u), and its place."""
        hierarchy, least = self._space.hierarchy, (np.inf, "")
        mean = 0.0 if self._mean_gradient is None else self._mean_gradient.value
        for cells in hierarchy.chunks():
            gradients = self._space.gradients(u, cells) + mean
            volumes = np.linalg.det(gradients + np.eye(hierarchy.pattern.dim))
            if hierarchy.active is not None:
                volumes[~hierarchy.active[cells]] = np.inf
            cell, child = np.unravel_index(volumes.argmin(), volumes.shape)
            where = point_text(hierarchy.mesh.child_centres(cells)[cell, child])
            least = min(least, (float(volumes[cell, child]), where))
        return hierarchy.comm.allreduce(least, op=MPI.MIN)


def _is_definite(tangent: Tangent, u: np.ndarray) -> bool:
    """Whether the Jacobian at u is positive definite, as far as a random load shows."""
    space, fine = tangent.space, tangent.space.fine
    tangent.renew(u)
    if not tangent.jacobian.is_symmetric:
        return True
    r = space.batched(noise := np.random.default_rng(fine.comm.rank).normal(size=u.shape))
    if fine.hierarchy.active is not None:
        # Only such a load leaves the inactive nodes alone, and the pieces that can turn freely.
        r = tangent.jacobian.multiply(space.batched(fine.read(fine.write(noise))))
    return tangent.linear.is_definite(tangent.jacobian, r)
