"""Refuses a problem that cannot fit, before anything large is allocated."""

from typing import NamedTuple

from mpi4py import MPI

from lod_fenicsx.errors import InputError
from lod_fenicsx.mesh.cell_types import CELL_TYPES
from lod_fenicsx.runtime.memory import available_bytes
from lod_fenicsx.runtime.parallel import fail_together

_LARGEST_INDEX = 2**31 - 1


class Job(NamedTuple):
    """The sizes of a problem.

    Attributes:
        layers: The layers of the patches, if a basis is built.
    """

    cell_type: str
    cells: int
    refinement: int
    layers: int | None = None
    low_memory: bool = False
    components: int = 1
    degree: int = 1


def check_size(comm: MPI.Comm, job: Job) -> None:
    """Raise an InputError if the meshes, and with `layers` the basis, cannot fit. Collective."""
    cell_type, cells, refinement, layers, _, components, degree = job
    kind = CELL_TYPES[cell_type]
    local_cells = -(-cells // comm.size)
    fine_cells = cells * refinement**kind.dim
    size = f"{cells:,} coarse cells with refinement {refinement:,} give {fine_cells:,} fine cells"
    entries = local_cells * refinement**kind.dim * kind.node_count(degree)
    if entries > _LARGEST_INDEX:
        ranks = -(-fine_cells * kind.node_count(degree) // _LARGEST_INDEX)
        raise InputError(
            f"{size}. Their {entries:,} vertex entries per rank overflow 32-bit indices. Lower "
            f"the refinement, or use at least {ranks:,} ranks."
        )
    if layers is not None:
        row = _vertices_within(cell_type, cells, 2 * layers + 1, 1)
        nonzeros = local_cells // kind.cells_per_box * row * components**2
        if nonzeros > _LARGEST_INDEX:
            raise InputError(
                f"The coarse matrix would have about {nonzeros:,} nonzeros per rank, which "
                "overflows 32-bit indices. Use fewer coarse cells, fewer layers or more ranks."
            )
    needed, available = least_per_rank(job, comm.size), available_bytes(comm)
    with fail_together(comm):
        if needed > available:
            raise InputError(
                f"{size}. That needs at least {needed / 2**30:,.1f} GiB of memory per rank, and "
                f"{available / 2**30:,.1f} GiB are available. {advice_on_memory(job)}"
            )


def advice_on_memory(job: Job) -> str:
    """Say what makes this job smaller. The options of the basis help only if a basis is built."""
    basis = " or the layers" + ("" if job.low_memory else ", set low_memory")
    others = " or the degree" * (job.degree > 1) if job.layers is None else basis
    return f"Lower the refinement{others}, or use more nodes."


def least_per_rank(job: Job, ranks: int) -> int:
    """Return a lower bound of the bytes per rank, low enough to refuse no case that fits."""
    cell_type, cells, refinement, layers, low_memory, components, degree = job
    kind = CELL_TYPES[cell_type]
    dim, corners = kind.dim, kind.vertex_count
    per_vertex = kind.cells_per_box
    local_cells = -(-cells // ranks)
    replicated = 40 * corners * cells
    fine = local_cells * refinement**dim * (16 * corners + 16 + 96 // per_vertex)
    if degree > 1:
        # The dofmap and its arrangement by coarse cells grow with the nodes.
        fine += local_cells * refinement**dim * 8 * (kind.node_count(degree) - corners)
    if layers is None:
        return replicated + fine
    # Patches are cut off at the boundary, so a small mesh keeps only a share of the full basis.
    side = (cells / per_vertex) ** (1 / dim)
    kept = max(1 - layers * (layers + 1) / (side * (2 * layers + 2)), 0.5) ** dim
    rows = 0 if low_memory else _vertices_within(cell_type, cells, layers, 2)
    basis = 8 * rows * kind.node_count(refinement)
    matrix = 24 * _vertices_within(cell_type, cells, 2 * layers + 1, 1) // per_vertex
    return replicated + fine + int(kept * local_cells * components**2 * (basis + matrix))


def _vertices_within(cell_type: str, cells: int, layers: int, width: int) -> int:
    """Count the vertices at most `layers` cells from a vertex (width 1) or a cell (width 2)."""
    kind = CELL_TYPES[cell_type]
    dim = kind.dim
    if not kind.is_simplex:
        count = (2 * layers + width) ** dim
    elif width == 1:
        count = (layers + 1) ** (dim + 1) - layers ** (dim + 1)
    else:
        count = (dim + 1) * (layers + 1) ** dim
    return min(count, cells // kind.cells_per_box + kind.vertex_count)
