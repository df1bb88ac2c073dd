"""`lod_fenicsx.effective`."""

from collections.abc import Sequence
from typing import Any

import ufl
from dolfinx import fem

from lod_fenicsx.errors import InputError
from lod_fenicsx.forms.cell_form import CompilerOptions
from lod_fenicsx.forms.equation import Forms
from lod_fenicsx.homogenization.properties import EffectiveProperties
from lod_fenicsx.homogenization.steps import FOUR_DIGITS, Request, homogenize
from lod_fenicsx.mesh.nested import NestedMesh
from lod_fenicsx.runtime.petsc_options import PetscOptions
from lod_fenicsx.runtime.progress import Stopwatch
from lod_fenicsx.solver.task import checked_task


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
        lower_bound: Whether to find that too. It needs a scalar u on a box of equal voxels, each
            with one diagonal tensor.
    """
    options = PetscOptions("lod_"), CompilerOptions(form_compiler_options, jit_options)
    method = {"tolerance": tolerance, "linear_solver": linear_solver}
    task = checked_task(Forms(F, u), meshes, None, method, *options)
    if lower_bound not in (True, False):
        raise InputError(f"lower_bound must be True or False, not {lower_bound!r}.")
    return homogenize(task, boundary, Request(gradients, bool(lower_bound)), Stopwatch()).properties
