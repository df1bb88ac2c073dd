"""PETSc options that live only as long as they are needed."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from petsc4py import PETSc

from lod_fenicsx.errors import ConvergenceError, InputError

# By dimension, the most free vertices of a coarse problem that is factored.
_LARGEST_DIRECT = {1: math.inf, 2: 200_000, 3: 30_000}
# MUMPS's errors, in INFOG(1), for a work array that is too small and for a lack of memory.
_MUMPS_WORKSPACE = (-8, -9, -14, -15, -17, -20)
_MUMPS_MEMORY = (-5, -7, -13, -19)
# What MUMPS may add to its own estimate of the workspace, in percent, at each further attempt.
_SPARE_WORKSPACE = (100, 400, 1600)
# PETSC_ERR_MISSING_FACTOR.
_MISSING_FACTOR = 92


@dataclass(frozen=True)
class PetscOptions:
    """A user's `petsc_options` under their prefix."""

    prefix: str
    values: Mapping[str, Any] = field(default_factory=dict)

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Put the options in PETSc's database. MUMPS reads its own only when it factors."""
        database = PETSc.Options(self.prefix)
        before = {key: database.getString(key) for key in self.values if database.hasName(key)}
        for key, value in self.values.items():
            database[key] = value
        try:
            yield
        finally:
            for key in self.values:
                del database[key]
            for key, value in before.items():
                database[key] = value

    def under(self, start: str) -> "PetscOptions":
        """Return the options of the inner solver whose prefix goes on with `start`."""
        return PetscOptions(self.prefix + start, _starting_with(start, self.values))

    def given(self) -> dict[str, Any]:
        """Return the options together with the command line's, without the prefix."""
        return _starting_with(self.prefix, PETSc.Options().getAll()) | dict(self.values)

    def any_under(self, start: str) -> bool:
        """Whether the name of any given option begins with `start`."""
        return any(key.startswith(start) for key in self.given())

    def choose_solver(
        self, ksp: PETSc.KSP, factorization: str | None, start: str = "", package: str | None = None
    ) -> None:
        """Make a KSP a factorization, or else GMRES with multigrid or the user's preconditioner.

        Args:
            start: What follows the prefix in this KSP's options.
            package: The package that factors, in place of `factorization_package`.
        """
        package = package or factorization_package(ksp.comm.size)
        default = factorization if factorization and package else "gamg"
        with self.applied():
            given = PETSc.Options(self.prefix + start).getString("pc_type", default)
        pc = ksp.getPC()
        if given in ("lu", "cholesky"):
            ksp.setType("preonly")
            pc.setType(given)
            if package is not None:
                pc.setFactorSolverType(package)
            # PETSc's own factors take a pivot below 2e-14 for zero, such as a permeability in m².
            pc.setFactorPivot(zeropivot=1e-300)
        else:
            ksp.setType("fgmres")
            pc.setType("gamg")

    def run(self, ksp: PETSc.KSP, work: Callable[[], object], start: str = "") -> None:
        """Do some work that uses `ksp`, and repeat it while MUMPS lacks workspace. Collective.

        MUMPS sizes its arrays before it pivots, so it can run short with plenty of memory left.

        Args:
            start: What follows the prefix in this KSP's options.
        """
        options = self
        spares = iter(_SPARE_WORKSPACE)
        while True:
            with options.applied(), _refusing_absent_packages():
                work()
            if (code := _mumps_error(ksp)) not in _MUMPS_WORKSPACE + _MUMPS_MEMORY:
                return
            used = ksp.getPC().getFactorMatrix().getMumpsIcntl(14)
            # PETSc would go on using the factorization that has failed.
            operators = ksp.getOperators()
            ksp.reset()
            ksp.setOperators(*operators)
            spare = next((spare for spare in spares if spare > used), None)
            if code in _MUMPS_MEMORY or spare is None:
                raise ConvergenceError(
                    f"MUMPS ran out of memory in a factorization (INFOG(1) = {code}). Use more "
                    "nodes or a smaller problem, or lift a limit set by mat_mumps_icntl_23."
                )
            options = PetscOptions(
                self.prefix, {**self.values, f"{start}mat_mumps_icntl_14": spare}
            )

    def configure(self, solver: Any) -> None:
        """Call `setFromOptions`, and raise an InputError if PETSc refuses an option."""
        with explained(lambda why: InputError(f"PETSc refused an option: {why}")), self.applied():
            solver.setFromOptions()


def coarse_factorization(vertices: int, dim: int) -> bool:
    """Whether a coarse problem with this number of free vertices is factored, or gets multigrid."""
    return vertices <= _LARGEST_DIRECT[dim]


@contextmanager
def explained(failure: Callable[[str], Exception]) -> Iterator[None]:
    """Replace a PETSc error by a callback's own error, or else by `failure` of PETSc's message."""
    try:
        yield
    except PETSc.Error as error:
        raise error.__cause__ or failure(_message_of(error)) from None


@contextmanager
def _refusing_absent_packages() -> Iterator[None]:
    """Raise an InputError for an absent package, which PETSc notices only when it factors."""
    try:
        yield
    except PETSc.Error as error:
        if error.ierr != _MISSING_FACTOR:
            raise
        raise InputError(f"PETSc refused an option: {_message_of(error)}") from None


def _message_of(error: PETSc.Error) -> str:
    """Return the message of a PETSc error, without its traceback."""
    lines = [line.split("] ", 1)[-1] for line in str(error).splitlines()[1:]]
    return " ".join(line for line in lines if "() at " not in line) or str(error)


def factorization_package(ranks: int) -> str | None:
    """Return the package that factors a matrix on this number of ranks, if PETSc has any."""
    if PETSc.Sys.hasExternalPackage("mumps"):
        return "mumps"
    if ranks == 1:
        return "petsc"
    return "superlu_dist" if PETSc.Sys.hasExternalPackage("superlu_dist") else None


def negative_pivots(ksp: PETSc.KSP) -> bool:
    """Whether a Cholesky factorization has found its matrix indefinite."""
    pc = ksp.getPC()
    if pc.getType() != "cholesky" or pc.getFailedReason():
        return pc.getType() == "cholesky"
    if pc.getFactorSolverType() == "mumps":
        return pc.getFactorMatrix().getMumpsInfog(12) > 0
    return pc.getFactorSolverType() == "petsc" and pc.getFactorMatrix().getInertia()[0] > 0


def _starting_with(start: str, options: Mapping[str, Any]) -> dict[str, Any]:
    return {key[len(start) :]: value for key, value in options.items() if key.startswith(start)}


def _mumps_error(ksp: PETSc.KSP) -> int:
    """Return MUMPS's code for the failure of the last factorization, or 0."""
    pc = ksp.getPC()
    if pc.getType() not in ("lu", "cholesky") or pc.getFactorSolverType() != "mumps":
        return 0
    try:
        return pc.getFactorMatrix().getMumpsInfog(1) if pc.getFailedReason() else 0
    except PETSc.Error:  # The failure is an earlier one, whose factor has been dropped.
        return 0


def reason_name(reasons: type, code: int) -> str:
    """Return the name of a member of one of PETSc's `ConvergedReason` classes."""
    names = (name for name, value in vars(reasons).items() if name.isupper() and value == code)
    return next(names, str(code))
