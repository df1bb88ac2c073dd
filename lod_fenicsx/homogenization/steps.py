"""The steps from a law to its effective properties, on a mesh and on voxels."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from lod_fenicsx.errors import ConvergenceError, InputError, warn
from lod_fenicsx.forms import parts, symbolic
from lod_fenicsx.forms.activity import conducting_cells
from lod_fenicsx.forms.checks import check_residual
from lod_fenicsx.forms.equation import Equation
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.homogenization.fields import Show
from lod_fenicsx.homogenization.linear import LinearSample
from lod_fenicsx.homogenization.paths import warn_of_missing_paths
from lod_fenicsx.homogenization.phases import Phase
from lod_fenicsx.homogenization.properties import EffectiveProperties, properties_of
from lod_fenicsx.homogenization.responses import mean_fluxes
from lod_fenicsx.homogenization.sample import Sample, box_for
from lod_fenicsx.homogenization.tensor import Tested
from lod_fenicsx.homogenization.voxels import VoxelSample
from lod_fenicsx.precision import EPSILON, LEAST_ERROR
from lod_fenicsx.runtime.parallel import anywhere
from lod_fenicsx.runtime.petsc_options import PetscOptions
from lod_fenicsx.runtime.progress import Stopwatch, log
from lod_fenicsx.solver.task import Task

#: Half a unit of the fourth digit of any number.
FOUR_DIGITS = 5e-5


class Request(NamedTuple):
    """What is wanted beside the tensor.

    Attributes:
        lower_bound: None asks for it only where there is one.
        show: Gets the fields of each load.
    """

    gradients: Sequence[Any]
    lower_bound: bool | None
    show: Show | None = None


class Found(NamedTuple):
    """The properties, and the cells that have each of the user's labels."""

    properties: EffectiveProperties
    labelled: dict[int, Phase]


def homogenize(
    task: Task, boundary: str, request: Request, watch: Stopwatch, labels: np.ndarray | None = None
) -> Found:
    """On a mesh. Collective."""
    forms, hierarchy, V = task.forms, task.hierarchy, task.forms.u.function_space
    tolerance = task.method.tolerance or FOUR_DIGITS
    PETSc.garbage_cleanup(hierarchy.comm)
    with watch.stage("setup"):
        whole = FineSpace(V, box_for(hierarchy, boundary, V.dofmap.bs), [])
        check_residual(forms.F, forms.u)
        equation = Equation(forms, whole, task.compiler)
        equation.check_finite()
        _check_only_a_flux(equation)
        linear = LinearSample(equation, Sample(whole, boundary, conducting_cells(equation)), labels)
        symbolic.release_traversers()
        matrices = _checked_gradients(linear, request.gradients, equation.has_lower_order)
    with watch.stage("tensor"):
        # The tensor's error is the square of that of the fields.
        is_squared = request.show is not None and linear.is_symmetric
        aim = min(max(tolerance**2, LEAST_ERROR), tolerance) if is_squared else tolerance
        tensor = linear.solve(aim, task.options, task.method.linear_solver)
        if request.show is not None:
            for fields in linear.fields():
                request.show(fields)
    fluxes = []
    if matrices:
        with watch.stage("responses"):
            fluxes = mean_fluxes(equation, linear, matrices, (tolerance, task))
        _warn_if_rounded(linear, tensor, zip(matrices, fluxes, strict=True), tolerance)
    return _found(linear, (tensor, fluxes), request, tolerance, watch)


def homogenize_voxels(
    sample: VoxelSample, request: Request, tolerance: float | None, watch: Stopwatch
) -> Found:
    """Without a mesh. Gradients need a flux that is proportional to them. Collective."""
    matrices, loads = _checked_gradients(sample, request.gradients, False), sample.loads
    tolerance = tolerance or FOUR_DIGITS
    with watch.stage("tensor"):
        tensor = sample.solve(tolerance, PetscOptions("lod_"), request.show)
    duals = loads.units / (loads.units**2).sum(axis=(1, 2), keepdims=True)
    fluxes = [np.tensordot(tensor @ loads.factors(one), duals, 1) for one in matrices]
    return _found(sample, (tensor, fluxes), request, tolerance, watch)


def _found(
    sample: Tested,
    results: tuple[np.ndarray, list[np.ndarray]],
    request: Request,
    tolerance: float,
    watch: Stopwatch,
) -> Found:
    tensor, fluxes = results
    warn_of_missing_paths(sample)
    responses = [
        flux if np.ndim(given) == 2 else np.tensordot(sample.loads.units, flux, 2)
        for given, flux in zip(request.gradients, fluxes, strict=True)
    ]
    lower: tuple[np.ndarray | None, float] = None, 0.0
    if request.lower_bound is not False:
        with watch.stage("lower_bound"):
            lower = _lower_bound(sample, tensor, tolerance, bool(request.lower_bound))
    return Found(properties_of(sample, tensor, lower, responses), sample.labelled())


def _lower_bound(
    sample: Tested, tensor: np.ndarray, tolerance: float, is_wanted: bool
) -> tuple[np.ndarray | None, float]:
    """The tensor by finite volumes if that is a bound, and its estimated error."""
    if (matrix := sample.face_matrix()) is None:
        (warn if is_wanted else log.info)(
            "There is no lower_bound. It needs a scalar u on a box of equal voxels, each with one "
            "diagonal tensor."
        )
        return None, 0.0
    faces = VoxelSample(matrix, sample.census, sample.boundary)
    try:
        lower = faces.solve(tolerance, PetscOptions("lod_"))
    except ConvergenceError as error:
        warn(f"There is no lower_bound, because its iteration has failed. {error}")
        return None, 0.0
    # Where both are exact, what the solvers have left could put the two in the wrong order.
    np.fill_diagonal(lower, np.minimum(lower.diagonal(), tensor.diagonal()))
    return lower, float(faces.errors.max())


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
