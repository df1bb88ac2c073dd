"""The peak memory that a run of a case is expected to reach.

Each term counts the entries of one kind of array. Its factor says how many such arrays are held at
once, temporary ones included. `tests/cli/test_memory.py` compares the sum with measured peaks.
"""

import numpy as np

from lod_fenicsx.case.inputs import Inputs
from lod_fenicsx.case.meshes import job_of
from lod_fenicsx.linear.choice import preconditioner_bytes
from lod_fenicsx.mesh.hierarchy import Hierarchy
from lod_fenicsx.mesh.limits import least_per_rank
from lod_fenicsx.method import Method
from lod_fenicsx.reduced.learner import MOST_FUNCTIONS
from lod_fenicsx.solver.choice import choose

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
        held += preconditioner_bytes(
            method.linear_solver, pattern, job.cells, max(shares, default=1.0)
        )
    vectors = 14.0 if not is_effective or case.effective else 0.0
    repeats = not is_effective and (case.time is not None or case.solve_count > 1)
    if repeats and choose(method, case.time is not None).learns:
        # The samples of a reduced solve grow with the dimension.
        vectors += pattern.scalar.vertex_count * MOST_FUNCTIONS * pattern.dim**2 / 3
    # Writing the fields copies the mesh.
    fine = (1.5 if is_effective else 2.5) * meshes + vectors * 8 * job.cells * pattern.node_count
    return int(ranks * _PROCESS + min(held, ranks * _TILES) + held + fine)
