"""Refuses a problem that cannot fit, before anything large is allocated."""

import math
import os
import resource
from pathlib import Path

from mpi4py import MPI

from lod_fenicsx.errors import InputError
from lod_fenicsx.parallel import fail_together

_LARGEST_INDEX = 2**31 - 1
# Dimension, vertices of a cell, and cells of a structured mesh per vertex.
_SHAPES = {
    "interval": (1, 2, 1),
    "triangle": (2, 3, 2),
    "quadrilateral": (2, 4, 1),
    "tetrahedron": (3, 4, 6),
    "hexahedron": (3, 8, 1),
}


def check_size(
    comm: MPI.Comm,
    cell_type: str,
    cells: int,
    refinement: int,
    layers: int | None = None,
    *,
    low_memory: bool = False,
) -> None:
    """Raise an InputError if the meshes, and with `layers` the basis, cannot fit. Collective."""
    dim, corners, per_vertex = _SHAPES[cell_type]
    local_cells = -(-cells // comm.size)
    fine_cells = cells * refinement**dim
    size = f"{cells:,} coarse cells with refinement {refinement:,} give {fine_cells:,} fine cells"
    entries = local_cells * refinement**dim * corners
    if entries > _LARGEST_INDEX:
        raise InputError(
            f"{size}. Their {entries:,} vertex entries per rank overflow 32-bit indices. Lower "
            f"the refinement, or use at least {-(-fine_cells * corners // _LARGEST_INDEX):,} ranks."
        )
    if layers is not None:
        nonzeros = local_cells // per_vertex * _vertices_within(cell_type, cells, 2 * layers + 1, 1)
        if nonzeros > _LARGEST_INDEX:
            raise InputError(
                f"The coarse matrix would have about {nonzeros:,} nonzeros per rank, which "
                "overflows 32-bit indices. Use fewer coarse cells, fewer layers or more ranks."
            )
    needed = memory_per_rank(cell_type, cells, refinement, layers, comm.size, low_memory)
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    available = _memory_per_rank_here(node.size)
    node.Free()
    with fail_together(comm):
        if needed > available:
            raise InputError(
                f"{size}. That needs at least {needed / 2**30:,.1f} GiB of memory per rank, and "
                f"{available / 2**30:,.1f} GiB are available. Lower the refinement or the layers, "
                "set low_memory, or use more nodes."
            )


def basis_bytes_per_cell(cell_type: str, cells: int, refinement: int, layers: int) -> int:
    """The size of an inner coarse cell's block of the basis, on a structured mesh."""
    dim, corners, _ = _SHAPES[cell_type]
    nodes = math.comb(refinement + dim, dim) if corners == dim + 1 else (refinement + 1) ** dim
    return 8 * nodes * _vertices_within(cell_type, cells, layers, 2)


def memory_per_rank(
    cell_type: str, cells: int, refinement: int, layers: int | None, ranks: int, low_memory: bool
) -> int:
    """A low estimate in bytes: a refusal must never hit a case that fits."""
    dim, corners, per_vertex = _SHAPES[cell_type]
    local_cells = -(-cells // ranks)
    replicated = 40 * corners * cells
    fine = local_cells * refinement**dim * (16 * corners + 16 + 96 // per_vertex)
    if layers is None:
        return replicated + fine
    # Patches are cut off at the boundary.
    side = (cells / per_vertex) ** (1 / dim)
    kept = max(1 - layers * (layers + 1) / (side * (2 * layers + 2)), 0.5) ** dim
    basis = 0 if low_memory else basis_bytes_per_cell(cell_type, cells, refinement, layers)
    matrix = 24 * _vertices_within(cell_type, cells, 2 * layers + 1, 1) // per_vertex
    return replicated + fine + int(kept * local_cells * (basis + matrix))


def _vertices_within(cell_type: str, cells: int, layers: int, width: int) -> int:
    """Vertices at most `layers` cells away from a vertex (width 1) or a cell (width 2)."""
    dim, corners, per_vertex = _SHAPES[cell_type]
    if corners != dim + 1:
        count = (2 * layers + width) ** dim
    elif width == 1:
        count = (layers + 1) ** (dim + 1) - layers ** (dim + 1)
    else:
        count = (dim + 1) * (layers + 1) ** dim
    return min(count, cells // per_vertex + corners)


def _memory_per_rank_here(ranks_on_node: int) -> int:
    """The least of the machine's memory, the job's control group and `ulimit -v`."""
    shared = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    root = Path("/sys/fs/cgroup")
    files = [root / "memory" / "memory.limit_in_bytes"]
    for line in _read(Path("/proc/self/cgroup")).splitlines():
        if line.startswith("0::/"):
            group = Path(line[4:])
            files += [root / folder / "memory.max" for folder in (group, *group.parents)]
    shared += [int(text) for text in map(_read, files) if text.isdigit()]
    own = resource.getrlimit(resource.RLIMIT_AS)[0]
    share = min(shared) // ranks_on_node
    return share if own == resource.RLIM_INFINITY else min(share, own)


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""
