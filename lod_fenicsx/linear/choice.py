"""The one place that names the preconditioners, and decides in which order they are tried."""

import math
from collections.abc import Callable
from typing import NamedTuple

from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.linear.assembled import Assembled
from lod_fenicsx.linear.assembly import stencil_of
from lod_fenicsx.linear.factors import Band
from lod_fenicsx.linear.multigrid import Multigrid
from lod_fenicsx.linear.preconditioner import Preconditioner
from lod_fenicsx.linear.space import BatchedSpace
from lod_fenicsx.linear.sparse import has_boomeramg
from lod_fenicsx.linear.stars.preconditioner import Stars, star_bytes
from lod_fenicsx.mesh.cell_types import CELL_TYPES
from lod_fenicsx.mesh.element import Element
from lod_fenicsx.runtime.petsc_options import PetscOptions, factorization_package

#: The preconditioner for each value of `linear_solver`, from the options and `Work.is_one_matrix`.
PRECONDITIONERS: dict[str, Callable[[PetscOptions, bool], Preconditioner]] = {
    "direct": lambda options, _: Assembled(options),
    "multigrid": lambda options, _: Multigrid(options),
    "stars": Stars,
    "amg": lambda options, _: Multigrid(options, is_algebraic=True),
}
#: A solve has failed after this many iterations, about ten times what a hard problem needs.
MOST_ITERATIONS = 300
#: From this least eigenvalue on, M⁻¹r is close enough to the error to stand for it.
SHARP = 0.25
#: Above this many unknowns, by dimension, an LU factorization costs more than multigrid.
LARGEST_LU = {1: math.inf, 2: 1_500_000, 3: 60_000}
# Below this many unknowns any solver takes hundredths of a second, so the most robust one is used.
_SMALL = 10_000
# Switch the preconditioner if estimating its least eigenvalue takes over 40 iterations. A solve
# then costs as much as the next preconditioner's set-up.
_MOST_PROBE_ITERATIONS = 40
# Up to this refinement, the stars in 3D are set up as fast as algebraic multigrid.
_CHEAP_STARS = 4
# Up to this contrast, multigrid in 2D takes no more iterations than the stars.
_MILD = 100.0
# A band is factored if unknowns × width² is at most this number, which takes about a millisecond.
_MOST_BAND_WORK = 4e6


class Work(NamedTuple):
    """What a linear solver is asked for.

    Attributes:
        wanted: The option `linear_solver`.
        is_one_matrix: Whether each set-up gets the same matrix, under other conditions.
        is_repeated: Whether the solver serves the many checks and inspections of reduced solves.
        band: Factors the matrices, if the problem is small.
        is_upwind: Whether the matrices come from the edge scheme, and so may be far from their
            symmetric parts.
    """

    wanted: str = "auto"
    is_one_matrix: bool = False
    is_repeated: bool = False
    band: Band | None = None
    is_upwind: bool = False


class Candidate(NamedTuple):
    """A preconditioner to try.

    Attributes:
        cause: Why it is tried, as the end of a sentence.
        most_iterations: The most iterations that estimating its least eigenvalue may take.
        least: The lowest value of that eigenvalue at which the preconditioner is accepted.
    """

    name: str
    cause: str
    most_iterations: int = MOST_ITERATIONS
    least: float = 0.0


def band_for(wanted: str, fine: FineSpace) -> Band | None:
    """Return a band if the problem is so small that each Jacobian is factored. Collective."""
    if wanted not in ("auto", "direct") or fine.dof_counts[1] >= _SMALL:
        return None
    band = Band(BatchedSpace(fine))
    return band if 0 < band.size * (band.width + 1) ** 2 <= _MOST_BAND_WORK else None


def may_factor_whole(work: Work, fine: FineSpace) -> bool:
    """Whether a sparse LU factorization may take over from an iteration that has failed."""
    fits = fine.dof_counts[1] <= LARGEST_LU[fine.pattern.dim]
    return work.is_upwind and fits and factorization_package(fine.comm.size) is not None


def candidates(
    work: Work, element: Element, unknowns: int, contrast: float = 1.0
) -> list[Candidate]:
    """List the preconditioners to try by their cost. The stars come last, and suit any contrast."""
    found = [_first(work, element, unknowns, contrast)]
    is_scalar_3d = element.pattern.dim == 3 and element.components == 1
    if work.wanted == "auto" and found[0].name == "multigrid":
        if work.is_repeated:
            # An inspection takes M⁻¹r for the error.
            found[0] = found[0]._replace(least=SHARP)
        elif is_scalar_3d and element.lattice.refinement > _CHEAP_STARS and has_boomeramg():
            found.append(Candidate("amg", "multigrid converged too slowly"))
    if found[0].name != "stars":
        slow = " and ".join(candidate.name for candidate in found)
        found.append(Candidate("stars", f"{slow} converged too slowly"))
    return found


def _first(work: Work, element: Element, unknowns: int, contrast: float) -> Candidate:
    """Return the cheapest candidate. For each unknown, the stars cost r in 2D but r³ in 3D."""
    if work.wanted != "auto":
        return Candidate(work.wanted, f'linear_solver = "{work.wanted}"')
    dim, refinement = element.pattern.dim, element.lattice.refinement
    suits_multigrid = refinement > 1 and halves_well(refinement)
    if work.is_repeated and not (dim == 3 and suits_multigrid and unknowns >= _SMALL):
        return Candidate("stars", "many solves will repay its set-up")
    if unknowns < _SMALL or dim == 1:
        return Candidate("stars", "its set-up is cheap on so small a problem")
    is_plane_scalar = dim == 2 and element.components == 1
    if refinement <= (2 if is_plane_scalar else 1):
        return Candidate("amg", "the coarse mesh is too fine to factor cheaply")
    if not suits_multigrid:
        return Candidate("stars", "the refinement has a prime factor too large for multigrid")
    if dim == 2 and not (is_plane_scalar and contrast <= _MILD):
        return Candidate("stars", "its set-up is cheap in 2D")
    return Candidate("multigrid", "it needs no factors", _MOST_PROBE_ITERATIONS)


def fastest_refinement(components: int) -> int:
    """Return the best refinement in 3D. It is low if only the stars can replace multigrid."""
    return 16 if components == 1 and has_boomeramg() else 6


def halves_well(refinement: int) -> bool:
    """Whether a refinement has only the factors 2 and 3. One smoothing step covers no others."""
    return 6 ** refinement.bit_length() % refinement == 0


def preconditioner_bytes(wanted: str, element: Element, cells: int, active: float) -> int:
    """Estimate the memory of a preconditioner and its matrix, for a share of active fine cells."""
    if wanted == "stars":
        return star_bytes(element, cells, active)
    entries = cells * (element.node_count + len(stencil_of(element).edges))
    if wanted == "multigrid":
        return int(8 * (1.4 * entries + 5 * cells * element.node_count))
    dim, count = element.pattern.dim, element.components
    boxes = cells / CELL_TYPES[element.pattern.cell_type.name].cells_per_box
    nodes = active * boxes * element.lattice.refinement**dim
    # The entries of a factor under nested dissection (George, 1973).
    factor = count**2 * nodes * (2, 4 * math.log2(nodes + 2), 12 * nodes ** (1 / 3))[dim - 1]
    return int(8 * entries + active * 80 * entries + (wanted == "direct") * 8 * factor)
