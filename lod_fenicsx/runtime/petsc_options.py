"""PETSc options that live only as long as they are needed."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI  # noqa: F401

from petsc4py import PETSc

from lod_fenicsx.errors import InputError

_LARGEST_DIRECT = {1: math.inf, 2: 200_000, 3: 30_000}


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

    def any_under(self, start: str) -> bool:
        """Whether an option that starts so is given here or on the command line."""
        given = [self.prefix + key for key in self.values] + list(PETSc.Options().getAll())
        return any(key.startswith(self.prefix + start) for key in given)

    def choose_solver(self, ksp: PETSc.KSP, factorization: str | None, start: str = "") -> None:
        """Set the default: a factorization, or GMRES around multigrid or the user's choice.

        Args:
            start: What follows the prefix in this KSP's options.
        """
        with self.applied():
            given = PETSc.Options(self.prefix + start).getString("pc_type", factorization or "gamg")
        if given in ("lu", "cholesky"):
            use_direct_solver(ksp, given)
        else:
            ksp.setType("fgmres")
            ksp.getPC().setType("gamg")

    def configure(self, solver: Any) -> None:
        """Call `setFromOptions`, and explain its refusal."""
        try:
            with self.applied():
                solver.setFromOptions()
        except PETSc.Error as error:
            raise InputError(f"PETSc refused an option: {petsc_reason(error)}") from None


def coarse_factorization(vertices: int, dim: int) -> bool:
    """Whether a coarse problem on so many free vertices is factored, and not left to multigrid."""
    return vertices <= _LARGEST_DIRECT[dim]


def petsc_reason(error: PETSc.Error) -> str:
    """PETSc's own words, without its call stack."""
    lines = [line.split("] ", 1)[-1] for line in str(error).splitlines()[1:]]
    return " ".join(line for line in lines if "() at " not in line) or str(error)


def use_direct_solver(ksp: PETSc.KSP, factorization: str) -> None:
    """Make `lu` or `cholesky` the default, by MUMPS where PETSc has it."""
    ksp.setType("preonly")
    ksp.getPC().setType(factorization)
    if PETSc.Sys.hasExternalPackage("mumps"):
        ksp.getPC().setFactorSolverType("mumps")


def reason_name(reasons: type, code: int) -> str:
    """The name of a member of one of PETSc's `ConvergedReason` classes."""
    names = (name for name, value in vars(reasons).items() if name.isupper() and value == code)
    return next(names, str(code))
