"""The one place that decides which of the three methods a problem uses, and says why."""

from dataclasses import dataclass
from numbers import Real

from lod_fenicsx.errors import InputError
from lod_fenicsx.method import Method
from lod_fenicsx.runtime.petsc_options import PetscOptions

# Options that have an effect only on the basis or on the solve in it, and so ask for that solve.
_OF_THE_BASIS = (
    "formulation",
    "linearization",
    "linearize_at",
    "cascade",
    "update_tolerance",
    "source_correction",
    "absolute_tolerance",
)
_PETSC_OF_THE_BASIS = ("snes_", "ksp_", "pc_", "corrector_")
# These options of most DOLFINx scripts only restate what the solve in the basis does anyway.
_RESTATED = {"snes_type": ("newtonls",), "ksp_type": ("preonly",), "pc_type": ("lu", "cholesky")}
_RESTATING_KEYS = ("pc_factor_", "snes_error_if_not_converged", "ksp_error_if_not_converged")


@dataclass(frozen=True)
class Choice:
    """How the solves of a problem are done.

    Attributes:
        start: "basis" if they begin with the paper's method, and "guess" if on the fine mesh.
        reason: The choice with its cause, as a sentence for the log and the report.
        learns: Whether later solves start from a reduced solve in a learned space.
        skips_checks: Whether a reduced solve may also stand in for the solve on the fine mesh.
    """

    start: str
    reason: str
    learns: bool = False
    skips_checks: bool = False


def choose(
    method: Method,
    in_time: bool,
    options: PetscOptions | None = None,
    *,
    has_bounds: bool = False,
    has_several_fields: bool = False,
    is_loaded: bool = False,
    is_small: bool = False,
) -> Choice:
    """Choose Newton-Krylov on the fine mesh, unless the user has asked for the paper's method.

    Args:
        is_loaded: Whether a basis has been loaded from a file.
        is_small: Whether a fine solve is cheaper than a reduced time step.
    """
    if has_bounds:
        return Choice("guess", "Solving on the fine mesh, since only that can hold the bounds.")
    if method.required_tolerance is None:
        return Choice("basis", "Solving in the LOD basis, since the options ask for that method.")
    key = "solve_in" if method.solve_in == "basis" else "start"
    wanted = getattr(method, key)
    if in_time and wanted == "basis":
        raise InputError(
            f'{key} = "basis" cannot be combined with a tolerance in time, where each step starts '
            f"from the steps before it. Leave out {key}."
        )
    cause = _asks_for_the_basis(method, options) or ("it is loaded" if is_loaded else None)
    start = "basis" if cause else "guess"
    if wanted != "auto":
        start, cause = wanted, f'{key} = "{wanted}"'
    elif in_time:
        start, cause = "guess", "the last time steps are a better start than a basis"
    origin = "LOD basis" if start == "basis" else "first guess"
    cause = cause or "a basis would cost more than it saves"
    reason = f"Solving on the fine mesh from the {origin}, since {cause}."
    if method.iterates:
        reason = f"Solving in the LOD basis, in rounds until the tolerance is met, since {cause}."
    # A demand for every estimate rules out solves that go unchecked.
    is_adaptive = in_time and not is_small if method.check is None else method.check == "adaptive"
    is_adaptive = is_adaptive and method.estimate is not True and not method.low_memory
    if has_several_fields:
        # A learned space has one norm for all of u, in which the largest field would hide the rest.
        return Choice(start, reason + " Several fields get no reduced solves." * is_adaptive)
    if is_adaptive:
        reason += " Reduced solves take over where their checks allow it."
        return Choice(start, reason, learns=True, skips_checks=True)
    # A time step has a good start already, and so has a solve that must start in the basis.
    has_start = in_time or wanted == "basis"
    return Choice(start, reason, learns=not (has_start or method.low_memory))


def _asks_for_the_basis(method: Method, options: PetscOptions | None) -> str | None:
    keys = ["layers"] if method.layers else []
    for key in _OF_THE_BASIS:
        value = getattr(method, key)
        if not isinstance(value, str | Real | None) or value != getattr(Method, key):
            keys.append(key)
    for key, value in sorted(options.given().items()) if options else ():
        is_restated = key.startswith(_RESTATING_KEYS) or value in _RESTATED.get(key, ())
        if key.startswith(_PETSC_OF_THE_BASIS) and not is_restated:
            keys.append(f"the PETSc option {key}")
    return f"{keys[0]} asks for it" if keys else None
