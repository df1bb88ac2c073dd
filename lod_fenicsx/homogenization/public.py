"""`lod_fenicsx.effective`."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from lod_fenicsx.errors import InputError, warn
from lod_fenicsx.forms import parts, symbolic
from lod_fenicsx.forms.activity import conducting_cells
from lod_fenicsx.forms.cell_form import CompilerOptions
from lod_fenicsx.forms.checks import check_residual
from lod_fenicsx.forms.equation import Equation, Forms
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.homogenization.linear import LinearSample
from lod_fenicsx.homogenization.phases import Phase
from lod_fenicsx.homogenization.responses import mean_fluxes
from lod_fenicsx.homogenization.sample import Sample, box_for
from lod_fenicsx.homogenization.tensor import Tested
from lod_fenicsx.homogenization.voxels import VoxelSample
from lod_fenicsx.mesh.nested import NestedMesh
from lod_fenicsx.mesh.periodic import AXES
from lod_fenicsx.precision import EPSILON
from lod_fenicsx.runtime.parallel import anywhere
from lod_fenicsx.runtime.petsc_options import PetscOptions
from lod_fenicsx.runtime.progress import Stopwatch
from lod_fenicsx.solver.task import Task, checked_task

#: Half a unit of the fourth digit of any number.
FOUR_DIGITS = 5e-5


@dataclass(frozen=True, kw_only=True, eq=False)
class EffectiveProperties:
    """The result of `effective`, the same on all ranks. As an array, it is its `tensor`.

    Attributes:
        tensor: The mean flux for each unit mean gradient, of the law linearized at zero. For
            elasticity it is in Voigt's order, with engineering shear strains. With insulated
            boundaries it is diagonal.
        order: The names of its rows and columns, such as `("xx", "yy", "xy")`.
        boundary: As it was given.
        estimated_error: A bound of each entry's error K_ij over √(K_ii K_jj).
        voigt, reuss: The upper and the lower bound, or None for a law without a symmetric tensor.
        phases: Each has its `fraction` and its `tensor`. A field of over 16 values has none.
        percolates: For each axis, whether cells of nonzero coefficient lead through along it.
        porosity: The fraction of the only conducting phase, if a scalar has just one.
        tortuosity: Then, porosity times that phase's conductivity over `tensor`, along each axis.
        responses: The nonlinear law's mean flux at each of the gradients, in the same form.
        linear_solver: The one that has found the tensor, unless there was nothing to solve.
    """

    tensor: np.ndarray
    order: tuple[str, ...]
    boundary: str
    estimated_error: float
    voigt: np.ndarray | None
    reuss: np.ndarray | None
    phases: tuple[Phase, ...]
    percolates: tuple[bool, ...]
    porosity: float | None
    tortuosity: tuple[float, ...] | None
    responses: tuple[np.ndarray, ...]
    linear_solver: str | None = None

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.tensor, dtype, copy=copy)


def effective(
    F: ufl.Form,
    u: fem.Function,
    meshes: NestedMesh,
    boundary: str = "periodic",
    *,
    gradients: Sequence[Any] = (),
    tolerance: float = FOUR_DIGITS,
    linear_solver: str = "auto",
    form_compiler_options: dict[str, Any] | None = None,
    jit_options: dict[str, Any] | None = None,
) -> EffectiveProperties:
    """The effective properties of a box. It is collective, and leaves u as it is.

    Args:
        F: The residual ∫ flux·∇v on `meshes.fine`, without sources or boundary terms.
        boundary: "periodic": u minus a linear function is periodic. "linear": u is that function on
            the whole boundary. "insulated": it is so on two opposite faces, and nothing flows
            through the others.
        gradients: Mean gradients at which the nonlinear law's mean flux is wanted. For elasticity
            each is a strain in Voigt's order, or the whole matrix ∇u.
        tolerance: The relative error that the results may have on this fine mesh.
        linear_solver: As in `MultiscaleProblem`.
    """
    options = PetscOptions("lod_"), CompilerOptions(form_compiler_options, jit_options)
    method = {"tolerance": tolerance, "linear_solver": linear_solver}
    task = checked_task(Forms(F, u), meshes, None, method, *options)
    return homogenize(task, boundary, gradients, Stopwatch())


def homogenize(
    task: Task, boundary: str, gradients: Sequence[Any], watch: Stopwatch
) -> EffectiveProperties:
    """What the function and the command share. Collective."""
    forms, hierarchy, V = task.forms, task.hierarchy, task.forms.u.function_space
    tolerance = task.method.tolerance or FOUR_DIGITS
    PETSc.garbage_cleanup(hierarchy.comm)
    with watch.stage("setup"):
        whole = FineSpace(V, box_for(hierarchy, boundary, V.dofmap.bs), [])
        check_residual(forms.F, forms.u)
        equation = Equation(forms, whole, task.compiler)
        equation.check_finite()
        _check_only_a_flux(equation)
        conducts = conducting_cells(equation)
        linear = LinearSample(equation, Sample(whole, boundary, conducts), conducts)
        symbolic.release_traversers()
        matrices = _checked_gradients(linear, gradients, equation.has_lower_order)
    with watch.stage("tensor"):
        tensor = linear.solve(tolerance, task.options, task.method.linear_solver)
    fluxes = []
    if matrices:
        with watch.stage("responses"):
            fluxes = mean_fluxes(equation, linear, matrices, (tolerance, task))
        _warn_if_rounded(linear, tensor, zip(matrices, fluxes, strict=True), tolerance)
    return _properties(linear, tensor, gradients, fluxes)


def homogenize_voxels(
    sample: VoxelSample, gradients: Sequence[Any], tolerance: float | None
) -> EffectiveProperties:
    """The same without a mesh. Gradients need a flux that is proportional to them. Collective."""
    matrices, loads = _checked_gradients(sample, gradients, False), sample.loads
    tensor = sample.solve(tolerance or FOUR_DIGITS, PetscOptions("lod_"))
    duals = loads.units / (loads.units**2).sum(axis=(1, 2), keepdims=True)
    fluxes = [np.tensordot(tensor @ loads.factors(one), duals, 1) for one in matrices]
    return _properties(sample, tensor, gradients, fluxes)


def _properties(
    linear: Tested, tensor: np.ndarray, gradients: Sequence[Any], fluxes: list[np.ndarray]
) -> EffectiveProperties:
    _warn_if_blocked(linear)
    responses = [
        flux if np.ndim(given) == 2 else np.tensordot(linear.loads.units, flux, 2)
        for given, flux in zip(gradients, fluxes, strict=True)
    ]
    phases, (voigt, reuss) = linear.phases(), linear.bounds()
    porosity, tortuosity, solid = None, None, [phase for phase in phases if phase.tensor.any()]
    if linear.loads.units.shape[1] == 1 and len(solid) == 1:
        porosity = solid[0].fraction
        pairs = zip(*map(np.diag, (solid[0].tensor, tensor)), strict=True)
        tortuosity = tuple(float(porosity * own / k) if k else math.inf for own, k in pairs)
    return EffectiveProperties(
        tensor=tensor,
        order=linear.loads.names,
        boundary=linear.boundary,
        estimated_error=float(linear.errors.max()),
        voigt=voigt,
        reuss=reuss,
        phases=tuple(phases),
        percolates=tuple(linear.spans.tolist()),
        porosity=porosity,
        tortuosity=tortuosity,
        responses=tuple(responses),
        linear_solver=linear.linear_solver,
    )


def _check_only_a_flux(equation: Equation) -> None:
    rest, space = parts.without_flux(equation.form), equation.space
    is_there = equation.u in rest.coefficients()
    if not (is_there or rest.empty()):
        is_there = anywhere(space.comm, space.vectors(equation.compile(rest), {}).any())
    if is_there:
        raise InputError(
            "Effective properties belong to the flux alone, but F has a source, a reaction or a "
            "boundary term. Leave those out."
        )


def _checked_gradients(
    linear: Tested, gradients: Sequence[Any], has_lower_order: bool
) -> list[np.ndarray]:
    if isinstance(gradients, str) or not hasattr(gradients, "__len__"):
        raise InputError(f"gradients must be a list of mean gradients, not {gradients!r}.")
    matrices = [linear.loads.gradient(one, f"gradients.{k}") for k, one in enumerate(gradients)]
    boundary = linear.boundary
    if boundary == "insulated" and any(np.count_nonzero(one) > 1 for one in matrices):
        raise InputError(
            "With insulated boundaries, each of the gradients must lie along one axis."
        )
    if matrices and boundary == "periodic" and has_lower_order:
        raise InputError(
            "The flux depends on u itself, which is not periodic under a mean gradient. For its "
            'responses, use the boundary "linear" or "insulated".'
        )
    return matrices


def _warn_if_rounded(
    linear: LinearSample, tensor: np.ndarray, responses: Iterable[tuple], tolerance: float
) -> None:
    """Rounding a gradient drives a flux along the best direction, which can drown a weak one."""
    limit, weakest = 0.0, linear.material()
    for gradient, flux in responses:
        if linear.sample.boundary != "insulated" and tensor.any() and gradient.any():
            size = max(np.abs(flux).max() / np.abs(gradient).max(), weakest)
            limit = max(limit, EPSILON * tensor.max() / size)
    if limit > tolerance:
        warn(
            f"Rounding may limit the responses to a relative accuracy of {limit:.0e}. Lowering the "
            f"coefficient's contrast of {linear.conditioning.contrast:.0e} would help."
        )


def _warn_if_blocked(linear: Tested) -> None:
    names, spans = np.array(linear.loads.names), linear.spans
    if not spans.all():
        axes = " or ".join(np.array(list(AXES))[: len(spans)][~spans])
        text = f"The sample does not percolate along {axes}: no path of cells leads through it."
    elif linear.gives_way.any():
        text = "The sample gives way without resistance."
    else:
        return
    zeros = ", ".join(names[linear.gives_way])
    warn(f"{text} The tensor is zero for {zeros}.")
