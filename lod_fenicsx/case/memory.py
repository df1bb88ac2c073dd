"""The peak memory that a run of a case is expected to reach.

Each term counts the entries of one kind of array. Its factor says how many such arrays are held at
once, temporary ones included. `tests/cli/test_memory.py` compares the sum with measured peaks.
"""

import numpy as np

from lod_fenicsx.case.inputs import Inputs
from lod_fenicsx.case.meshes import job_of
from lod_fenicsx.mesh.cell_types import CELL_TYPES
from lod_fenicsx.mesh.hierarchy import Hierarchy
from lod_fenicsx.mesh.limits import least_per_rank
from lod_fenicsx.mesh.subdivision import Subdivision
from lod_fenicsx.method import Method
from lod_fenicsx.schwarz.interiors import elimination_of
from lod_fenicsx.schwarz.matrix import stencil_of
from lod_fenicsx.solvers.reduced.learner import MOST_FUNCTIONS

# On each rank: Python with its libraries and kernels, and the work space of the local problems.
_PROCESS, _TILES = 350 * 2**20, 96 * 2**20


def expected_memory(inputs: Inputs, hierarchy: Hierarchy, is_effective: bool = False) -> int:
    """In bytes on all ranks together."""
    case, job = inputs.case, job_of(inputs, inputs.table, not is_effective)
    method, ranks = Method(**case.method), hierarchy.comm.size
    pattern = hierarchy.with_components(job.components).unknowns
    meshes = ranks * least_per_rank(job._replace(layers=None), ranks)
    held = ranks * least_per_rank(job, ranks) - meshes
    if is_effective or method.tolerance is not None or method.estimate is not False:
        # The law is not known yet. Zeros that all rasters have are likely to be pores.
        shares = [np.count_nonzero(r.values) / r.values.size for r in inputs.rasters.values()]
        held += _preconditioner(pattern, job.cells, max(shares, default=1.0))
    vectors = 14.0 if not is_effective or case.effective else 0.0
    if not is_effective and method.learns and (case.time is not None or case.solve_count > 1):
        # The samples of a reduced solve grow with the dimension.
        vectors += pattern.scalar.vertex_count * MOST_FUNCTIONS * pattern.dim**2 / 3
    # Writing the fields copies the mesh.
    fine = (1.5 if is_effective else 2.5) * meshes + vectors * 8 * job.cells * pattern.node_count
    return int(ranks * _PROCESS + min(held, ranks * _TILES) + held + fine)


def _preconditioner(pattern: Subdivision, cells: int, active: float) -> int:
    """The fine matrix, and the factors of its cells, its stars and its coarse problem."""
    dim, r, count = pattern.dim, pattern.refinement, pattern.components
    per_vertex = CELL_TYPES[pattern.cell_type.name].cells_per_box
    vertices, star_cells = cells / per_vertex, per_vertex * pattern.scalar.vertex_count
    in_a_star = r ** (dim + 1) - (r - 1) ** (dim + 1) if pattern.is_simplex else (2 * r - 1) ** dim
    inner = count * in_a_star - star_cells * (pattern.node_count - pattern.skeleton_count)
    matrix = 8 * cells * (pattern.node_count + len(stencil_of(pattern).edges))
    singles = cells * len(elimination_of(pattern).rows) + vertices * inner**2 / 2 * active**0.5
    coarse = 1200 * count**2 * vertices ** (1 + (dim - 1) / 6)
    return int(matrix + 4.5 * singles + coarse)
