"""The one place that names the preconditioners, estimates their costs, and puts them in order."""

import math
from collections.abc import Callable
from typing import NamedTuple

from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.linear.assembled import Assembled
from lod_fenicsx.linear.assembly import stencil_of
from lod_fenicsx.linear.factors import Band
from lod_fenicsx.linear.matrix import FineMatrix
from lod_fenicsx.linear.multigrid import Multigrid
from lod_fenicsx.linear.preconditioner import Preconditioner
from lod_fenicsx.linear.space import BatchedSpace
from lod_fenicsx.linear.sparse import has_boomeramg
from lod_fenicsx.linear.stars.preconditioner import Stars, star_bytes
from lod_fenicsx.mesh.cell_types import CELL_TYPES
from lod_fenicsx.mesh.element import Element
from lod_fenicsx.mesh.topology import CoarseTopology
from lod_fenicsx.runtime.parallel import anywhere, combined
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
# Multigrid's probe may take this many iterations if no other solver is affordable. It takes about
# 700 at ν = 0.4999, and three times as many for each further 9.
_MOST_PATIENCE = 3000
# In 3D, MUMPS takes as long as a solve by multigrid whose probe has (f / this)² / components
# iterations, where its factor has f entries for each unknown.
_FILL_OF_AN_ITERATION = 52.0
# The stars in 3D take as long as such a solve with this × components × (degree × refinement)³.
_STAR_ITERATIONS = 0.5
# If more than this share of the coarse cells is anisotropic, as rubber is, the stars need so many
# modes that their coarse problem costs more than a factorization of the whole matrix.
_MOST_ANISOTROPIC = 0.1
# In 2D the modes are few enough from this degree × refinement on.
_WIDE_STARS = 16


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


class Robust(NamedTuple):
    """A solver that no coefficient slows down, with its cost in iterations of multigrid's probe."""

    name: str = "stars"
    iterations: float = 0.0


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
    work: Work, element: Element, unknowns: int, contrast: float = 1.0, robust: Robust | None = None
) -> list[Candidate]:
    """List the preconditioners to try by their cost. The stars come last, and suit any contrast.

    Args:
        robust: For a degree above 1, the `cheapest_robust` solver if it is known.
    """
    if element.degree > 1 and element.pattern.dim > 1:
        return _ending_in_stars(_of_higher_degree(work, element, unknowns, contrast, robust))
    found = [_first(work, element, unknowns, contrast)]
    is_scalar_3d = element.pattern.dim == 3 and element.components == 1
    if work.wanted == "auto" and found[0].name == "multigrid":
        if work.is_repeated:
            # An inspection takes M⁻¹r for the error.
            found[0] = found[0]._replace(least=SHARP)
        elif is_scalar_3d and element.lattice.refinement > _CHEAP_STARS and has_boomeramg():
            found.append(Candidate("amg", "multigrid converged too slowly"))
    return _ending_in_stars(found)


def _ending_in_stars(found: list[Candidate]) -> list[Candidate]:
    return found if found[-1].name == "stars" else [*found, _after(found, "stars")]


def _after(found: list[Candidate], name: str) -> Candidate:
    return Candidate(name, " and ".join(one.name for one in found) + " converged too slowly")


def _of_higher_degree(
    work: Work, element: Element, unknowns: int, contrast: float, robust: Robust | None
) -> list[Candidate]:
    """Let multigrid take as long as the robust solver would, which then takes over."""
    name, cost = robust or Robust()
    dim, refinement = element.pattern.dim, element.pattern.refinement
    patience = int(min(max(cost, _MOST_PROBE_ITERATIONS), _MOST_PATIENCE))
    # BoomerAMG has only the nodes of degree 1 to work on, and copes with most contrasts.
    is_for_hypre = element.components == 1 and has_boomeramg()
    if is_for_hypre:
        suits_multigrid = halves_well(refinement) and contrast <= _MILD and refinement > 2
    else:
        # In 2D a robust solver is cheap, if there is room for it.
        is_worth_a_try = contrast <= _MILD or dim == 3 or cost == math.inf
        suits_multigrid = halves_well(refinement) and is_worth_a_try
    is_cheap = dim == 2 and (work.is_repeated or not (suits_multigrid or is_for_hypre))
    # An inspection takes M⁻¹r for the error, which is worth a moderate set-up.
    least = SHARP if work.is_repeated and cost <= MOST_ITERATIONS else 0.0
    if work.wanted != "auto":
        first = _first(work, element, unknowns, contrast)
        first = first._replace(most_iterations=max(patience, MOST_ITERATIONS))
    elif cost < math.inf and (is_cheap or unknowns < _SMALL):
        first = Candidate(name, "its set-up is cheap for this problem")
    elif suits_multigrid:
        first = Candidate("multigrid", "it needs no factors", patience, least)
    else:
        first = Candidate("amg", "it suits any refinement and most contrasts", patience, least)
    return [first] if first.name in ("stars", name) else [first, _after([first], name)]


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


def cheapest_robust(matrix: FineMatrix, room: int) -> Robust:
    """Choose between the stars and a factorization, for a degree above 1. Collective.

    If neither is affordable, the result is the stars at an infinite cost.

    Args:
        room: The bytes that this rank may spend.
    """
    assert matrix.means is not None
    fine, active = matrix.space.fine, matrix.space.fine.hierarchy.active
    element, mesh, comm = fine.element, fine.hierarchy.topology, fine.comm
    cells, width = len(mesh.cells), element.lattice.refinement
    share = 1.0 if active is None else combined(comm, active.mean(axis=1).sum()) / cells
    has_many_modes = matrix.means.anisotropic_cells() > _MOST_ANISOTROPIC * cells
    thickness = _thickness(mesh.plain)
    if element.pattern.dim < 3:
        costs = {"stars": math.inf if has_many_modes and width < _WIDE_STARS else 0.0, "direct": 1}
    else:
        fill = thickness * _fill(element, fine.dof_counts[1] * share / element.components)
        stars = math.inf if has_many_modes else _STAR_ITERATIONS * element.components * width**3
        costs = {"stars": stars, "direct": (fill / _FILL_OF_AN_ITERATION) ** 2 / element.components}
    if factorization_package(comm.size) is None:
        del costs["direct"]
    for name, cost in sorted(costs.items(), key=lambda item: item[1]):
        if cost <= _MOST_PATIENCE:
            needed = preconditioner_bytes(name, element, cells, share, thickness) / comm.size
            if not anywhere(comm, needed > room):
                return Robust(name, cost)
    return Robust("stars", math.inf)


def preconditioner_bytes(
    wanted: str, element: Element, cells: int, active: float, thickness: float = 1.0
) -> int:
    """Estimate the memory of a preconditioner and its matrix, for a share of active fine cells.

    Args:
        thickness: The mesh's thickness over that of a cube with as many cells.
    """
    if wanted == "stars":
        return star_bytes(element, cells, active)
    entries = cells * (element.node_count + len(stencil_of(element).edges))
    if wanted == "multigrid":
        return int(8 * (1.4 * entries + 5 * cells * element.node_count))
    dim = element.pattern.dim
    boxes = cells / CELL_TYPES[element.pattern.cell_type.name].cells_per_box
    nodes = active * boxes * element.lattice.refinement**dim
    factor = element.components * nodes * _fill(element, nodes) * (thickness if dim == 3 else 1)
    # Algebraic multigrid gets only the matrix of degree 1.
    assembled = active * entries / (1 if wanted == "direct" else element.degree**dim)
    return int(8 * entries + 80 * assembled + (wanted == "direct") * 8 * factor)


def _fill(element: Element, nodes: float) -> float:
    """Return a factor's entries for each unknown of a cube, by nested dissection (George, 1973)."""
    by_dim = 2, 4 * math.log2(nodes + 2), 12 * nodes ** (1 / 3)
    return element.components * by_dim[element.pattern.dim - 1]


def _thickness(mesh: CoarseTopology) -> float:
    """Return the surface of a cube of as many cells over the mesh's own, both counted in facets.

    The cuts of nested dissection shrink by about this factor in a beam or a plate.
    """
    dim, per_box = mesh.pattern.dim, CELL_TYPES[mesh.pattern.cell_type.name].cells_per_box
    facets = (mesh.valence[mesh.entities[:, mesh.pattern.facet_slots]] == 1).sum()
    cube = 2 * dim * (len(mesh.cells) / per_box) ** (1 - 1 / dim) * max(per_box / dim, 1)
    return float(cube / facets)
