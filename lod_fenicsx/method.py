"""The options of the method, and their checks.

`lod-fenicsx --help` imports this module, so the checks do without pydantic, which is slow to load.
"""

import difflib
import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from typing import Any

from lod_fenicsx.errors import InputError

CHOICES = {
    "formulation": ("galerkin", "petrov_galerkin"),
    "linearization": ("newton", "kacanov"),
    "linearize_at": ("zero", "coarse_fem", "lod", "lod_coarse"),
    "interpolation": ("auto", "l2", "weighted"),
    "corrector_solver": ("auto", "petsc", "condensed"),
    "linear_solver": ("auto", "direct", "multigrid", "stars", "amg"),
    "check": ("always", "adaptive"),
    "start": ("auto", "basis", "guess"),
    "solve_in": ("auto", "basis"),
}
#: The keys of the paper's method. Giving such a key, and no tolerance, asks for that method.
BASIS_KEYS = (
    "layers",
    "formulation",
    "linearization",
    "linearize_at",
    "interpolation",
    "corrector_solver",
    "cascade",
    "update_tolerance",
    "source_correction",
    "absolute_tolerance",
    "low_memory",
)
DEFAULT_TOLERANCE = 1e-3
#: The boundary conditions under which effective properties are computed.
BOUNDARIES = ("periodic", "linear", "insulated")
_NOT_IN_THE_BASIS = (
    "belongs to solves on the fine mesh, but another option asks for the paper's method. Give a "
    'tolerance, such as tolerance = 0.01, and leave out any solve_in = "basis".'
)


@dataclass(frozen=True)
class Method:
    """The keys of `[method]`, which are also keywords of `MultiscaleProblem`."""

    layers: int | None = None
    formulation: str = "galerkin"
    linearization: Any = "newton"
    linearize_at: Any = "zero"
    interpolation: str = "auto"
    corrector_solver: str = "auto"
    cascade: int = 0
    update_tolerance: float | None = None
    source_correction: bool = False
    estimate: bool | str = "auto"
    tolerance: float | None = None
    absolute_tolerance: float | None = None
    low_memory: bool = False
    reuse_jacobian: bool | None = None
    mean: float | None = None
    check: str | None = None
    start: str = "auto"
    linear_solver: str = "auto"
    solve_in: str = "auto"

    def __post_init__(self) -> None:
        for key, value in vars(self).items():
            if value is not None or getattr(Method, key) is not None:
                _check_option(key, value)
        if self.check is not None and self.required_tolerance is None:
            raise InputError(f"check {_NOT_IN_THE_BASIS}")
        if self.check == "adaptive" and self.low_memory:
            raise InputError(
                'check = "adaptive" keeps a learned space, and low_memory keeps none. Set only one.'
            )
        if self.start == "guess" and self.solve_in == "basis":
            raise InputError(f'start = "guess" {_NOT_IN_THE_BASIS}')
        if self.update_tolerance is not None and self.low_memory:
            raise InputError(
                "update_tolerance keeps correctors and low_memory drops them. Set only one."
            )

    @property
    def required_tolerance(self) -> float | None:
        """The error that each result must meet. Only the paper's method has none."""
        return self.tolerance or (None if self.solve_in == "basis" else DEFAULT_TOLERANCE)

    @property
    def iterates(self) -> bool:
        """Whether the paper's method takes further rounds until it meets the tolerance."""
        return self.solve_in == "basis" and self.tolerance is not None

    @property
    def has_rounds(self) -> bool:
        """Whether the basis may be renewed and widened within a solve."""
        return self.iterates or self.cascade > 0

    def asking_for_the_basis(self) -> "Method":
        """Return these options with the paper's method chosen, unless a tolerance is given."""
        return self if self.tolerance else replace(self, solve_in="basis")

    @property
    def leaves_the_basis_open(self) -> bool:
        """Whether a high contrast may bring a further layer and spectral modes.

        A user who has chosen the basis gets that basis, and the fine solve needs no better start.
        """
        is_open = self.layers is None and self.interpolation == "auto"
        return is_open and (self.tolerance is None or self.iterates)

    @classmethod
    def from_keywords(cls, keywords: dict[str, Any]) -> "Method":
        """Return the options that a user's keywords ask for, and refuse unknown keys."""
        known = [field.name for field in fields(cls)]
        for key in keywords:
            if key not in known:
                raise InputError(f"{key} is not an option of the method.{nearest(key, known)}")
        has_basis_key = any(keywords.get(key) is not None for key in BASIS_KEYS)
        is_open = keywords.get("tolerance") is None and keywords.get("solve_in", "auto") == "auto"
        return cls(**keywords | {"solve_in": "basis"} if has_basis_key and is_open else keywords)


def _check_option(key: str, value: Any) -> None:
    match key:
        case "linearization" | "linearize_at" if not isinstance(value, str):
            pass  # The solver checks a user's own form or function.
        case _ if key in CHOICES:
            check_choice(key, value, CHOICES[key])
        case "tolerance" | "absolute_tolerance":
            check_positive(key, value)
        case "update_tolerance":
            check_threshold(key, value)
        case "layers" | "cascade" if not (_is_a(value, Integral) and value >= 0):
            raise InputError(f"{key} must be a whole number from 0, not {value!r}.")
        case "mean" if not (_is_a(value, Real) and math.isfinite(value)):
            raise InputError(f"mean must be a number, not {value!r}.")
        case "estimate" if value not in (True, False, "auto"):
            raise InputError(f'estimate must be "auto", true or false, not {value!r}.')
        case "source_correction" | "low_memory" | "reuse_jacobian" if value not in (True, False):
            raise InputError(f"{key} must be true or false, not {value!r}.")


def default_layers(cells_across: float) -> int:
    """Return m = ⌈log₄(1/H)⌉: one more layer divides the localization error by about four."""
    return max(1, math.ceil(math.log(max(cells_across, 1), 4) - 1e-6))


def check_choice(key: str, value: Any, choices: Collection[str]) -> None:
    """Refuse anything but one of the `choices`."""
    if not (isinstance(value, str) and value in choices):
        hint = nearest(str(value), choices)
        raise InputError(f"{key} must be one of {', '.join(choices)}, not {value!r}.{hint}")


def check_positive(key: str, value: Any) -> None:
    """Refuse anything but a finite positive number."""
    if not (_is_a(value, Real) and 0 < value < math.inf):
        raise InputError(f"{key} must be a positive number, not {value!r}.")


def check_threshold(key: str, value: Any) -> None:
    """Refuse anything but a number from 0."""
    if not (_is_a(value, Real) and value >= 0):
        raise InputError(f"{key} must be a number from 0, not {value!r}.")


def nearest(word: str, known: Iterable[str]) -> str:
    """Return a sentence that suggests the most similar known word, or an empty text."""
    matches = difflib.get_close_matches(word, list(known), n=1)
    return f" Did you mean {matches[0]}?" if matches else ""


def _is_a(value: Any, kind: type) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)


def for_bounds(keywords: dict[str, Any]) -> dict[str, Any]:
    """Refuse the options that bounds on u rule out, and add the defaults for bounds."""
    given = ["mean"] if keywords.get("mean") is not None else []
    given += [f'{key} = "basis"' for key in ("start", "solve_in") if keywords.get(key) == "basis"]
    if given:
        raise InputError(f"{given[0]} cannot be combined with bounds on u. Leave it out.")
    tolerance = keywords.get("tolerance")
    start = "guess" if keywords.get("start", "auto") == "auto" else keywords["start"]
    return keywords | {"start": start, "tolerance": 1e-4 if tolerance is None else tolerance}
