"""The functions that join the basis at high contrast.

A wall or a long fibre gives u a shape of very little energy. The patches cut that shape off, and
the error that this leaves can have far more energy than u itself. The coarse space of the fine
preconditioner, with its harmonic hat functions and spectral modes, holds all such shapes. So the
Galerkin method takes that whole space beside the paper's functions.
"""

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from lod_fenicsx.kernels.condense import Solutions
from lod_fenicsx.linear.preconditioner import NotDefinite
from lod_fenicsx.linear.space import BatchedSpace
from lod_fenicsx.linear.stars.local_factors import coarse_functions
from lod_fenicsx.linear.stars.modes import find_modes
from lod_fenicsx.linear.stars.skeleton import Skeleton
from lod_fenicsx.lod.basis import Basis
from lod_fenicsx.lod.correctors.condensed import CondensedSolver
from lod_fenicsx.lod.correctors.problems import PatchLoads, cell_systems
from lod_fenicsx.lod.linearization import Linearization
from lod_fenicsx.mesh.topology import incidence_matrix
from lod_fenicsx.runtime.parallel import anywhere, fail_together
from lod_fenicsx.spaces.blocks import CellBlocks
from lod_fenicsx.spaces.multiscale import MultiscaleSpace


def with_spectral_modes(basis: Basis) -> MultiscaleSpace:
    """Return the basis's span, with the stars' coarse space if any star has a mode. Collective."""
    fine, linearization = basis.space, basis.linearization
    skeleton = Skeleton(BatchedSpace(fine))
    try:
        matrix = skeleton.space.assemble(linearization.operator, with_means=True)
        modes = find_modes(skeleton, matrix)
    except NotDefinite:
        # The contrast is beyond the precision of the eigenproblems. The basis can still serve.
        modes = {}
    if not anywhere(fine.comm, bool(modes)):
        return basis.span
    functions = coarse_functions(skeleton, modes)
    counts = np.diff(functions.first)
    own = skeleton.vertices.repeat(counts) * fine.components
    vertices = np.concatenate(fine.comm.allgather(own))
    rows = skeleton.rows(counts, skeleton.stars.inner, functions.values)
    blocks = _on_cells(skeleton, rows, vertices)
    _fill_interiors(linearization, blocks)
    return basis.span.extended(vertices, blocks)


def harmonic_extension(linearization: Linearization, function: np.ndarray) -> np.ndarray:
    """Return the function of least energy with these values on the skeleton and at pinned nodes."""
    cells, extension = np.arange(len(function)), function.copy()
    blocks = CellBlocks.uniform(cells, np.zeros((len(cells), 1), np.int64), extension[:, None])
    pinned = np.where(linearization.space.fixed.pinned, function, 0.0)
    _fill_interiors(linearization, blocks, linearization.apply(pinned))
    return blocks.values + pinned


def _on_cells(skeleton: Skeleton, rows: PETSc.Mat, vertices: np.ndarray) -> CellBlocks:
    """Return the rows of a distributed matrix as functions on each local cell's skeleton."""
    fine, size = skeleton.space.fine, skeleton.space.fine.element.skeleton_count
    wanted = PETSc.IS().createGeneral(skeleton.indices.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
    every = PETSc.IS().createStride(len(vertices), comm=PETSc.COMM_SELF)
    (block,) = rows.transpose(PETSc.Mat()).createSubMatrices([wanted], [every])
    local = sparse.csr_array(block.getValuesCSR()[::-1], shape=block.getSize())
    # The last row stands for the fixed nodes.
    local.resize((local.shape[0] + 1, local.shape[1]))
    at_vertices = incidence_matrix(vertices[:, None], len(fine.topology.points))
    reach = fine.topology.incidence[fine.topology.owned] @ at_vertices.T.tocsr()
    reach.sort_indices()
    blocks = CellBlocks.zeros(reach, fine.element.node_count)
    positions = skeleton.positions.transpose(0, 2, 1).reshape(-1, size)
    for some in blocks.split(fine.hierarchy.chunk_size):
        if len(some.labels):
            nodes = positions[some.cells[some.row_cells]].ravel()
            some.values[:, :size] = local[nodes, some.labels.repeat(size)].reshape(-1, size)
    return blocks


def _fill_interiors(
    linearization: Linearization, blocks: CellBlocks, load: np.ndarray | None = None
) -> None:
    """Make the functions zero at pinned nodes, and solve 𝒜(φ, w) = -load(w) inside each cell."""
    fine = linearization.space
    solver, loads = CondensedSolver(fine), PatchLoads(extra=load)
    blocks.values[fine.fixed.pinned[blocks.row_cells]] = 0.0
    # The multipliers of I_H get the value 0, and the load the factor 1.
    border = np.zeros((len(blocks.values), fine.element.vertex_count + (load is not None)))
    border[:, fine.element.vertex_count :] = 1.0
    with fail_together(fine.comm):
        for cells in fine.hierarchy.chunks(np.flatnonzero(np.diff(blocks.first))):
            ranges = np.column_stack([blocks.first[cells], blocks.first[cells + 1]])
            systems = cell_systems(linearization, loads, cells)
            solver.recover(systems, ranges, Solutions(blocks.values, border))
