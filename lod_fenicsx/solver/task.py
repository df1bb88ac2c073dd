"""What a solver is given."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from dolfinx import fem

from lod_fenicsx.errors import InputError
from lod_fenicsx.forms.bounds import Bounds
from lod_fenicsx.forms.cell_form import CompilerOptions
from lod_fenicsx.forms.equation import Forms
from lod_fenicsx.mesh.hierarchy import Hierarchy
from lod_fenicsx.mesh.nested import hierarchy_of
from lod_fenicsx.method import Method, for_bounds
from lod_fenicsx.runtime.petsc_options import PetscOptions

_NOT_TAKEN = {
    "P": "the coarse Jacobian is factored or preconditioned as it is",
    "kind": "the fine matrix is never assembled",
    "entity_maps": "all of F must live on meshes.fine",
}


@dataclass(frozen=True)
class Task:
    """The forms on their meshes, the Dirichlet conditions, and all options.

    Attributes:
        in_time: Whether F is the equation of a time step.
        names_interpolation: Whether reports name the I_H that a basis would have. At a high
            contrast, finding it costs a tenth of a linear solve.
    """

    forms: Forms
    hierarchy: Hierarchy
    bcs: Sequence[fem.DirichletBC]
    method: Method
    options: PetscOptions = PetscOptions("lod_")  # noqa: RUF009
    compiler: CompilerOptions = CompilerOptions()  # noqa: RUF009
    bounds: Bounds | None = None
    in_time: bool = False
    names_interpolation: bool = True


def checked_task(forms: Forms, meshes: Any, bcs: Any, method: dict[str, Any], *rest: Any) -> Task:
    """Check a public function's arguments. `rest` has the PETSc and compiler options."""
    for key in _NOT_TAKEN:
        if method.pop(key, None) is not None:
            raise InputError(f"NonlinearProblem's {key} is not supported: {_NOT_TAKEN[key]}.")
    given = method.pop("bounds", None)
    hierarchy = hierarchy_of(meshes)
    if not isinstance(forms.u, fem.Function):
        raise InputError(f"u must be a DOLFINx Function, not {type(forms.u).__name__}.")
    bounds = Bounds.of(given, forms.u)
    checked = Method.from_keywords(method if bounds is None else for_bounds(method))
    task = replace(Task(forms, hierarchy, listed_conditions(bcs), checked, *rest), bounds=bounds)
    if str(task.options.given().get("snes_type", "")).startswith("vi") and bounds is None:
        raise InputError("The SNES cannot hold bounds on u. Give them as bounds=(lower, upper).")
    return task


def listed_conditions(bcs: Any) -> list[fem.DirichletBC]:
    """Return a copy of the user's `bcs`."""
    if isinstance(bcs, fem.DirichletBC):
        raise InputError("bcs must be a list of DirichletBCs, not a single one.")
    return list(bcs or ())
