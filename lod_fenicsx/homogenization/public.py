"""`lod_fenicsx.effective`, and the steps from any sample to its effective properties."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from lod_fenicsx.errors import ConvergenceError, InputError, warn
from lod_fenicsx.forms.cell_form import CompilerOptions
from lod_fenicsx.forms.equation import Forms
from lod_fenicsx.homogenization.fields import Show
from lod_fenicsx.homogenization.linear import LinearSample
from lod_fenicsx.homogenization.paths import warn_of_missing_paths
from lod_fenicsx.homogenization.properties import EffectiveProperties, properties_of
from lod_fenicsx.homogenization.responses import mean_fluxes
from lod_fenicsx.homogenization.sample import EffectiveTensor, HomogenizationSample
from lod_fenicsx.homogenization.voxels import VoxelSample
from lod_fenicsx.mesh.nested import NestedMesh
from lod_fenicsx.method import check_choice
from lod_fenicsx.runtime.petsc_options import PetscOptions
from lod_fenicsx.runtime.progress import Stopwatch, log
from lod_fenicsx.solver.task import checked_task

#: The default tolerance, which is half a unit of the fourth digit of any number.
FOUR_DIGITS = 5e-5


def effective(
    F: ufl.Form,
    u: fem.Function,
    meshes: NestedMesh,
    boundary: str = "periodic",
    *,
    gradients: Sequence[Any] = (),
    tolerance: float = FOUR_DIGITS,
    linear_solver: str = "auto",
    lower_bound: bool = False,
    mesh_error: str | None = None,
    form_compiler_options: dict[str, Any] | None = None,
    jit_options: dict[str, Any] | None = None,
) -> EffectiveProperties:
    """Return the effective properties of a box. The call is collective, and leaves u as it is.

    Args:
        F: The residual ∫ flux·∇v on `meshes.fine`, without sources or boundary terms.
        boundary: "periodic": u minus a linear function is periodic. "linear": u is that function on
            the whole boundary. "insulated": u is that function on two opposite faces, and nothing
            flows through the other faces.
        gradients: Mean gradients at which the nonlinear law's mean flux is wanted. For elasticity
            each is a strain in Voigt's order, or the whole matrix ∇u.
        tolerance: The relative error that the results may have on this fine mesh.
        linear_solver: As in `MultiscaleProblem`.
        lower_bound: Whether to find a lower bound by finite volumes too. That needs a scalar u on
            a box of equal voxels, each with one diagonal tensor.
        mesh_error: "quick" or "full", to estimate the error of the fine mesh too.
    """
    if mesh_error is not None:
        check_choice("mesh_error", mesh_error, ("quick", "full"))
    options = PetscOptions("lod_"), CompilerOptions(form_compiler_options, jit_options)
    method = {"tolerance": tolerance, "linear_solver": linear_solver}
    task = checked_task(Forms(F, u), meshes, None, method, *options)
    if lower_bound not in (True, False):
        raise InputError(f"lower_bound must be True or False, not {lower_bound!r}.")
    watch = Stopwatch()
    with watch.stage("setup"):
        sample = LinearSample(task, boundary, mesh_error=mesh_error or False)
    return homogenize(sample, watch, task.method.tolerance, gradients, bool(lower_bound))


def homogenize(
    sample: HomogenizationSample,
    watch: Stopwatch,
    tolerance: float | None,
    gradients: Sequence[Any] = (),
    lower_bound: bool | None = None,
    show: Show | None = None,
) -> EffectiveProperties:
    """Find the tensor, the responses and the lower bound of a sample. Collective.

    Args:
        gradients: As in `effective`. On voxels, the flux must be proportional to the gradient.
        lower_bound: None asks for the bound only if there is one.
    """
    tolerance, loads = tolerance or FOUR_DIGITS, sample.loads
    matrices = _checked_gradients(sample, gradients)
    with watch.stage("tensor"):
        found = sample.solve(tolerance, show)
    if matrices and isinstance(sample, LinearSample):
        with watch.stage("responses"):
            fluxes = mean_fluxes(sample, found, matrices, tolerance)
    else:
        by_loads = (found.tensor @ np.tensordot(loads.duals, one, 2) for one in matrices)
        fluxes = [np.tensordot(flux, loads.duals, 1) for flux in by_loads]
    responses = [
        flux if np.ndim(given) == 2 else np.tensordot(loads.units, flux, 2)
        for given, flux in zip(gradients, fluxes, strict=True)
    ]
    warn_of_missing_paths(sample, found)
    lower = None
    if lower_bound is not False:
        with watch.stage("lower_bound"):
            lower = _lower_bound(sample, found.tensor, tolerance, bool(lower_bound))
    return properties_of(sample, found, lower, responses)


def _lower_bound(
    sample: HomogenizationSample, tensor: np.ndarray, tolerance: float, is_wanted: bool
) -> EffectiveTensor | None:
    """Return the tensor by finite volumes, if that is a lower bound and its iteration converges."""
    if (matrix := sample.face_matrix()) is None:
        (warn if is_wanted else log.info)(
            "There is no lower_bound. It needs a scalar u on a box of equal voxels, each with one "
            "diagonal tensor."
        )
        return None
    try:
        lower = VoxelSample(matrix, sample.census, sample.boundary).solve(tolerance)
    except ConvergenceError as error:
        warn(f"There is no lower_bound, because its iteration has failed. {error}")
        return None
    # Where both tensors are exact, the solvers' errors could put them in the wrong order.
    np.fill_diagonal(lower.tensor, np.minimum(lower.tensor.diagonal(), tensor.diagonal()))
    return lower


def _checked_gradients(sample: HomogenizationSample, gradients: Sequence[Any]) -> list[np.ndarray]:
    if isinstance(gradients, str) or not hasattr(gradients, "__len__"):
        raise InputError(f"gradients must be a list of mean gradients, not {gradients!r}.")
    matrices = [sample.loads.gradient(one, f"gradients.{k}") for k, one in enumerate(gradients)]
    if sample.boundary == "insulated" and any(np.count_nonzero(one) > 1 for one in matrices):
        raise InputError(
            "With insulated boundaries, each of the gradients must lie along one axis."
        )
    depends_on_u = isinstance(sample, LinearSample) and sample.equation.has_lower_order
    if matrices and sample.boundary == "periodic" and depends_on_u:
        raise InputError(
            "The flux depends on u itself, which is not periodic under a mean gradient. For its "
            'responses, use the boundary "linear" or "insulated".'
        )
    return matrices
