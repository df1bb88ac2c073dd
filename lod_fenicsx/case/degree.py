"""Chooses the degree of a case's elements, and keeps a body from locking unnoticed."""

from collections.abc import Collection
from dataclasses import replace

from mpi4py import MPI

from lod_fenicsx.case.bodies import displacement_of, incompressible_cells
from lod_fenicsx.case.inputs import Inputs
from lod_fenicsx.case.memory import fits_in_memory
from lod_fenicsx.errors import InputError, warn
from lod_fenicsx.forms.equation import Equation
from lod_fenicsx.method import Method
from lod_fenicsx.runtime.parallel import anywhere
from lod_fenicsx.runtime.petsc_options import PetscOptions
from lod_fenicsx.solver.choice import choose

# From this Poisson's ratio on, degree 1 is wrong by over 10% in a beam with 16 cells across.
_LOCKING_RATIO = 0.49


class NeedsLumping(Exception):
    """A run that took degree 2 by itself has met a front. The text is the cause, as a clause."""


def choose_degree(
    comm: MPI.Comm, inputs: Inputs, asked_by: str | None = None, stored: Collection[int] = ()
) -> Inputs:
    """Return the case with the degree in which it is solved, and the cause of that. Collective.

    Args:
        asked_by: The word of the command line that asks for the paper's basis, if any.
        stored: The degrees of the runs from which this one may go on.
    """
    given, obstacle = inputs.case.mesh.degree, _obstacle_to_degree_two(inputs, asked_by)
    if given == 2 and obstacle:
        raise InputError(f"mesh.degree = 2 is not possible, since {obstacle}. Leave out either.")
    chosen = with_suitable_degree(comm, inputs, obstacle)
    if given != "auto" or not stored:
        return chosen
    degree = chosen.degree if chosen.degree in stored else min(stored)
    if degree == 2 and obstacle:
        return chosen
    # A resumed run cannot change its degree any more, so that counts as given.
    mesh = inputs.case.mesh.model_copy(update={"degree": degree})
    inputs = replace(inputs, case=inputs.case.model_copy(update={"mesh": mesh}))
    return with_degree(inputs, degree, "the stored run has that degree")


def with_suitable_degree(comm: MPI.Comm, inputs: Inputs, obstacle: str | None = None) -> Inputs:
    """Return the case with its given degree, or else with 2 for a body that allows it. Collective.

    Args:
        obstacle: What rules out degree 2, as a clause that can follow "since".
    """
    if (given := inputs.case.mesh.degree) != "auto":
        return with_degree(inputs, given, f"mesh.degree = {given}")
    if displacement_of(inputs) is None:
        return with_degree(inputs, 1, "u is no displacement")
    if obstacle:
        return with_degree(inputs, 1, obstacle)
    richer = with_degree(inputs, 2, "degree 1 would make a body too stiff")
    if fits_in_memory(comm, richer):
        return richer
    return with_degree(inputs, 1, "degree 2 would not fit in memory")


def with_degree(inputs: Inputs, degree: int, cause: str) -> Inputs:
    """Return the case with this degree. The cause is a clause that can follow "since"."""
    table = inputs.table.model_copy(update={"degree": degree})
    return replace(inputs, table=table, degree_cause=cause)


def check_locking(inputs: Inputs, equation: Equation, displacement: int | None) -> None:
    """Refuse a nearly incompressible body of degree 1, or warn if it was asked for. Collective."""
    if displacement is None or inputs.degree > 1:
        return
    locks = incompressible_cells(equation, displacement, _LOCKING_RATIO)
    if not anywhere(equation.space.comm, locks.any()):
        return
    finding = (
        f"The body has a Poisson's ratio of {_LOCKING_RATIO} or more, at which elements of degree "
        "1 lock: they are far too stiff, and their stresses are wrong."
    )
    if inputs.case.mesh.degree == 1:
        return warn(f"{finding} A new run with mesh.degree = 2 does not lock.")
    raise InputError(
        f"{finding} Degree 2 is not possible, since {inputs.degree_cause}. Leave out what stands "
        "in its way. If that is the memory, use more nodes, or halve mesh.refinement, which gives "
        "degree 2 as many unknowns. mesh.degree = 1 accepts the locking."
    )


def _obstacle_to_degree_two(inputs: Inputs, asked_by: str | None) -> str | None:
    case = inputs.case
    if case.equation.lumped is True:
        return "equation.lumped = true asks for the lumped scheme, which has degree 1"
    method, options = Method(**case.method), PetscOptions("lod_")
    start = choose(method, case.time is not None, options, has_bounds=case.has_bounds).start
    askers = [
        (asked_by, asked_by),
        ("output.basis_functions", case.output.basis_functions),
        ("output.indicator", case.output.indicator),
        ("a key of [method] or a PETSc option", start == "basis"),
    ]
    asker = next((name for name, asks in askers if asks), None)
    return asker and f"{asker} asks for the paper's basis, which has degree 1"
