"""The public solver for problems in time."""

import math
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from lod_fenicsx.conservative.flux import conservative_flux
from lod_fenicsx.errors import InputError, warn
from lod_fenicsx.forms.cell_form import CompilerOptions
from lod_fenicsx.forms.equation import Forms
from lod_fenicsx.gradients.in_time import DerivativesInTime
from lod_fenicsx.gradients.steady import check_tolerance
from lod_fenicsx.mesh.nested import NestedMesh
from lod_fenicsx.mesh_error.estimate import MeshError
from lod_fenicsx.report import Report
from lod_fenicsx.runtime.parallel import anywhere
from lod_fenicsx.runtime.petsc_options import PetscOptions
from lod_fenicsx.solver.task import checked_task
from lod_fenicsx.stepping.clock import Clock
from lod_fenicsx.stepping.control import Stepping
from lod_fenicsx.stepping.mesh_error import estimate_in_time
from lod_fenicsx.stepping.stepper import Stepper


class TransientProblem:
    """Solves d/dt storage(u; v) + F(u; v) = 0. Everything but `report` is collective.

    The steps start from the values in `u` at the time in `time`. If the caller changes either,
    they start anew from there.

    Args:
        storage: A form like F that does not fall with u, such as `rho_c * u * v * dx`.
        time: A scalar Constant that the forms may use. The solver sets it. Without one, the start
            is at 0.
        set_data: Is called with the time before each step, to update Functions and boundary values.
            Steps can be taken back, so the times do not always rise.
        step: A fixed step. By default the steps adapt.
        step_tolerance: The relative error allowed in one adaptive step.
        scheme: "bdf2" or "euler".
        record: Whether to keep the steps for `gradient`.

    All other arguments are those of `MultiscaleProblem`.

    Example:
        An insulated body with a source of 3 warms by 6 in the time 2.

        >>> meshes = lod.NestedMesh(mesh.create_unit_square(MPI.COMM_SELF, 4, 4), 4)
        >>> V = fem.functionspace(meshes.fine, ("Lagrange", 1))
        >>> u, v = fem.Function(V), ufl.TestFunction(V)
        >>> F = (ufl.dot(ufl.grad(u), ufl.grad(v)) - 3 * v) * ufl.dx
        >>> lod.TransientProblem(u * v * ufl.dx, F, u, meshes).advance(2.0).x.array[:3].round(3)
        array([6., 6., 6.])
    """

    def __init__(
        self,
        storage: ufl.Form,
        F: ufl.Form,
        u: fem.Function,
        meshes: NestedMesh,
        *,
        bcs: Sequence[fem.DirichletBC] | None = None,
        time: fem.Constant | None = None,
        set_data: Callable[[float], Any] | None = None,
        step: float | None = None,
        step_tolerance: float = 1e-3,
        scheme: str = "bdf2",
        record: bool = False,
        bounds: tuple[Any, Any] | None = None,
        J: ufl.Form | None = None,
        petsc_options: dict[str, Any] | None = None,
        petsc_options_prefix: str = "lod_",
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        **method: Any,
    ) -> None:
        method["bounds"] = bounds
        options = PetscOptions(petsc_options_prefix, dict(petsc_options or {}))
        compiler = CompilerOptions(form_compiler_options, jit_options)
        task = checked_task(Forms(F, u, J), meshes, bcs, method, options, compiler)
        if time is not None and not (isinstance(time, fem.Constant) and time.ufl_shape == ()):
            raise InputError(f"time must be a scalar DOLFINx Constant, not {time!r}.")
        if set_data is not None and not callable(set_data):
            raise InputError(f"set_data must be a function of the time, not {set_data!r}.")
        self._clock = clock = Clock(time, set_data, set_data is not None)
        if record not in (True, False):
            raise InputError(f"record must be True or False, not {record!r}.")
        if record:
            check_tolerance(task.method, "record=True")
        stepping = Stepping(step, step_tolerance, scheme)
        self._stepper = Stepper(storage, task, clock, stepping, records=record)
        self._derivatives, self._records = DerivativesInTime(self._stepper), record
        self._written: np.ndarray | None = None

    @property
    def u(self) -> fem.Function:
        """The unknown."""
        return self._stepper.solver.equation.u

    @property
    def report(self) -> Report | None:
        """What the last `advance` did, or None before the first."""
        return self._stepper.report

    def advance(self, time: float) -> fem.Function:
        """Take steps that land on this time exactly, and update u.

        Raises:
            InputError: The time lies in the past, or the data cannot be used.
            ConvergenceError: No step is short enough. u and the time are the last ones reached.
        """
        stepper, now = self._stepper, self._now()
        if isinstance(time, bool) or not (isinstance(time, Real) and math.isfinite(time)):
            raise InputError(f"advance needs a finite time, not {time!r}.")
        if time < now:
            raise InputError(f"The times are out of order: advance({time:g}) follows t = {now:g}.")
        is_changed = self._written is None or not np.array_equal(self._written, self.u.x.array)
        is_changed = is_changed or stepper.state is None or stepper.state.time != now
        if anywhere(stepper.solver.space.comm, is_changed):
            stepper.start(now)
        try:
            stepper.advance(float(time))
        finally:
            self._written = self.u.x.array.copy()
        if stepper.warning is not None:
            warn(str(stepper.warning))
        return self.u

    def boundary_fluxes(self) -> list[Any]:
        """Return the present outflow through each of `bcs`, which balances the storage too."""
        state = self._stepper.state
        if state is None or not state.steps:
            raise InputError("There is no time step yet. Call advance() first.")
        space = self._stepper.solver.space
        return space.for_users(np.reshape(state.levels[-1].outflows, (-1, space.components)))

    def values(self, quantities: Sequence[Any]) -> np.ndarray:
        """Return the values of some quantities at the present time, as `MultiscaleProblem` does."""
        return self._derivatives.values(quantities)

    def gradient(
        self, quantities: Sequence[Any], controls: Sequence[Any], weights: ArrayLike | None = None
    ) -> list[np.ndarray]:
        """Return `MultiscaleProblem.gradient` for the steps that were taken. It needs `record`.

        Args:
            controls: They may include u, which stands for the initial values.
            weights: A row for each `advance` since the start, which weighs the quantities at that
                advance's end. By default all are 1.
        """
        if not self._records:
            raise InputError("gradient() needs the steps. Create the problem with record=True.")
        return self._derivatives.gradient(quantities, controls, weights)

    def mesh_error(self, full: bool = False) -> MeshError:
        """Estimate the mesh's error at the present time, as `MultiscaleProblem.mesh_error` does."""
        return estimate_in_time(self._stepper, "full" if full else "quick").for_users()

    def conservative_flux(self) -> fem.Function:
        """Return `MultiscaleProblem.conservative_flux` for the last step, with its storage."""
        return conservative_flux(self._stepper)

    def _now(self) -> float:
        if self._clock.time is not None:
            now = float(self._clock.time.value)
            if not math.isfinite(now):
                raise InputError(f"time must hold a finite number, not {now}.")
            return now
        return 0.0 if self._stepper.state is None else self._stepper.state.time
