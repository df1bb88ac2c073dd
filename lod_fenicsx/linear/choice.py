"""The one place that names the preconditioners, and decides in which order they are tried."""

import math
from collections.abc import Callable
from typing import NamedTuple

from petsc4py import PETSc

from lod_fenicsx.linear.assembled import Assembled
from lod_fenicsx.linear.matrix import stencil_of
from lod_fenicsx.linear.multigrid import Multigrid
from lod_fenicsx.linear.preconditioner import Preconditioner
from lod_fenicsx.linear.stars.preconditioner import Stars, star_bytes
from lod_fenicsx.mesh.cell_types import CELL_TYPES
from lod_fenicsx.mesh.subdivision import Subdivision
from lod_fenicsx.runtime.petsc_options import PetscOptions

#: By the names of `linear_solver`. The second argument says whether all builds get one matrix.
PRECONDITIONERS: dict[str, Callable[[PetscOptions, bool], Preconditioner]] = {
    "direct": lambda options, _: Assembled(options, is_direct=True),
    "multigrid": lambda options, _: Multigrid(options),
    "stars": Stars,
    "amg": lambda options, _: Assembled(options, is_direct=False),
}
#: A solve has failed after so many iterations, about ten times what a hard problem needs.
MOST_ITERATIONS = 300
# Below so many unknowns, any solver takes some hundredths of a second.
_SMALL = 10_000
# Where multigrid's probe takes so many iterations, a solve costs as much as the next one's set-up.
_PATIENCE = 40
# Up to this refinement, the stars in 3D are set up as fast as algebraic multigrid.
_CHEAP_STARS = 4


class Work(NamedTuple):
    """What a linear solver is asked for.

    Attributes:
        wanted: The option `linear_solver`.
        is_one_matrix: Whether each set-up gets the same matrix, under other conditions.
        is_repeated: Whether it serves the many checks and inspections of reduced solves.
    """

    wanted: str = "auto"
    is_one_matrix: bool = False
    is_repeated: bool = False


class Candidate(NamedTuple):
    """A preconditioner to try.

    Attributes:
        cause: Why, as the end of a sentence.
        patience: If the probe of its least eigenvalue takes more iterations, the next one is tried.
    """

    name: str
    cause: str
    patience: int = MOST_ITERATIONS


def candidates(work: Work, pattern: Subdivision, unknowns: int) -> list[Candidate]:
    """In the order of their cost. The last is the stars, which no contrast slows down."""
    found = [_first(work, pattern, unknowns)]
    if work.wanted == "auto" and found[0].name == "multigrid":
        has_boomeramg = pattern.components == 1 and PETSc.Sys.hasExternalPackage("hypre")
        if has_boomeramg and pattern.refinement > _CHEAP_STARS:
            found.append(Candidate("amg", "multigrid converged too slowly", _PATIENCE))
    if found[0].name != "stars":
        slow = " and ".join(candidate.name for candidate in found)
        found.append(Candidate("stars", f"{slow} converged too slowly"))
    return found


def _first(work: Work, pattern: Subdivision, unknowns: int) -> Candidate:
    """For each unknown, the set-up of the stars costs about r in 2D but r³ in 3D."""
    if work.wanted != "auto":
        return Candidate(work.wanted, f'linear_solver = "{work.wanted}"')
    if work.is_repeated:
        return Candidate("stars", "many solves will repay its set-up")
    if unknowns < _SMALL or pattern.dim == 1:
        return Candidate("stars", "its set-up is cheap on so small a problem")
    is_plane_scalar = pattern.dim == 2 and pattern.components == 1
    if pattern.refinement <= (2 if is_plane_scalar else 1):
        return Candidate("amg", "the coarse mesh is too fine to factor cheaply")
    if pattern.dim == 2:
        return Candidate("stars", "its set-up is cheap in 2D")
    if not halves_well(pattern.refinement):
        return Candidate("stars", "the refinement has a prime factor too large for multigrid")
    return Candidate("multigrid", "it needs no factors, which are costly in 3D", _PATIENCE)


def halves_well(refinement: int) -> bool:
    """Whether it is a product of 2s and 3s. One sweep cannot smooth what a larger step leaves."""
    return 6 ** refinement.bit_length() % refinement == 0


def preconditioner_bytes(wanted: str, pattern: Subdivision, cells: int, active: float) -> int:
    """With the matrix, if this share of the fine cells takes part."""
    if wanted == "stars":
        return star_bytes(pattern, cells, active)
    entries = cells * (pattern.node_count + len(stencil_of(pattern).edges))
    if wanted == "multigrid":
        return 8 * (2 * entries + 8 * cells * pattern.node_count)
    dim, count = pattern.dim, pattern.components
    boxes = cells / CELL_TYPES[pattern.cell_type.name].cells_per_box
    nodes = active * boxes * pattern.refinement**dim
    # The entries of a factor under nested dissection (George, 1973).
    factor = count**2 * nodes * (2, 4 * math.log2(nodes + 2), 12 * nodes ** (1 / 3))[dim - 1]
    return int(8 * entries + active * 80 * entries + (wanted == "direct") * 8 * factor)
