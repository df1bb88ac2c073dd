"""The one place that names the preconditioners, and decides in which order they are tried."""

from collections.abc import Callable
from typing import NamedTuple

from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.linear.assembled import Assembled
from lod_fenicsx.linear.multigrid import Multigrid
from lod_fenicsx.linear.preconditioner import Preconditioner
from lod_fenicsx.linear.stars.preconditioner import Stars, star_bytes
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


class Candidate(NamedTuple):
    """A preconditioner to try.

    Attributes:
        cause: Why, as the end of a sentence.
        patience: If the probe of its least eigenvalue takes more iterations, the next one is tried.
    """

    name: str
    cause: str
    patience: int = MOST_ITERATIONS


def candidates(wanted: str, fine: FineSpace, contrast: float) -> list[Candidate]:
    """In order. The last one promises its least eigenvalue."""
    if wanted == "auto":
        return [Candidate("stars", "its iterations do not grow with the contrast")]
    first = Candidate(wanted, f'linear_solver = "{wanted}"')
    return [first, Candidate("stars", f"{wanted} converged too slowly")][: 1 + (wanted != "stars")]


def preconditioner_bytes(pattern: Subdivision, cells: int, active: float) -> int:
    """The memory of that choice with its matrix, if this share of the fine cells takes part."""
    return star_bytes(pattern, cells, active)
