"""Many adjoints with local loads, in the paper's basis at the solution.

The adjoint of a load is its corrector q, which lives on one patch, plus a combination Φc of the
basis, with Galerkin's equations ΦᵀJᵀ(q + Φc) = Φᵀ load. The correctors are solved together with the
basis, and J and B are projected onto both once. After that, a row needs no fine data.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from lod_fenicsx.errors import ConvergenceError
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.gradients.linearized import Linearized
from lod_fenicsx.lod.basis import add_hats
from lod_fenicsx.lod.correctors.problems import CorrectorProblems, PatchLoads
from lod_fenicsx.lod.linearization import Linearization
from lod_fenicsx.runtime.parallel import anywhere, total
from lod_fenicsx.runtime.petsc_options import factorization_package
from lod_fenicsx.solver.solver import Solver
from lod_fenicsx.spaces.blocks import CellBlocks
from lod_fenicsx.spaces.layout import NO_VERTEX, Layout
from lod_fenicsx.spaces.multiscale import MultiscaleSpace
from lod_fenicsx.spaces.projection import Projection

# The coarse problems are solved for this many rows at a time, so that BLAS runs at full speed.
_ROWS_AT_ONCE = 256
# The passes over the mesh take as long as 40 Krylov iterations, as measured on 1024² and 64³.
_FIXED_COST = 40
# This much `Setup.work` took as long as an iteration there, by dimension.
_WORK_OF_AN_ITERATION = {1: 32, 2: 32, 3: 24}


def local_rows(solver: Solver, linearized: Linearized, loads: sparse.csr_array) -> np.ndarray:
    """Return the rows that the basis can serve: those whose loads fit in a vertex's cells."""
    space = solver.space
    has_basis = space.element.degree == 1 and space.pattern.refinement > 1
    is_plain = solver.discretization.mean is None and linearized.linear.held is None
    is_plain &= not linearized.linear.is_exact
    if not (has_basis and is_plain and factorization_package(space.comm.size)):
        return np.zeros(0, int)
    counts = total(space.comm, np.diff(_reach(loads, space).indptr))
    return np.flatnonzero(counts <= space.topology.valence.max())


def layers_for(tolerance: float, dim: int) -> int:
    """Return the layers that most rows need. Each gains a digit, and 2D starts one digit behind."""
    return max(math.ceil(-math.log10(2 * tolerance)) + (dim < 3), 1)


def basis_cost(solver: Solver, layers: int) -> float:
    """Return about how many Krylov iterations take as long as `products_in_basis`."""
    work = solver.methods.paper.setup.work(layers)
    return _FIXED_COST + work / _WORK_OF_AN_ITERATION[solver.space.pattern.dim]


def products_in_basis(
    solver: Solver, u: np.ndarray, layers: int, loads: sparse.csr_array, sources: sparse.csr_array
) -> np.ndarray | None:
    """Return Q J⁻¹ B on all ranks, or None if the basis does not fit in the memory. Collective.

    Args:
        loads, sources: Q and Bᵀ, with a column for each node of each local cell.
    """
    space, setup = solver.space, solver.methods.paper.setup
    if (problems := setup.problems_with(layers)) is None:
        return None
    equation, kinds = solver.equation, ("cell", "boundary")
    linearization = Linearization(equation, equation.stiffness("newton"), u, "auto", kinds, True)
    span, rows = _with_correctors(problems, linearization, loads)
    projection, count = Projection(span.layout), len(span.layout.vertices)
    by_node = [matrix.T.tocsr() for matrix in (loads, sources)]
    tested = [sparse.csr_array((count, matrix.shape[1])) for matrix in by_node]
    for blocks in span.blocks():
        elements = equation.jacobian.elements(blocks.cells, {equation.u: u[blocks.cells]})
        projection.add(blocks, space.matrices(np.ascontiguousarray(elements.mT)), blocks)
        tested = [
            old + _tested(blocks, one, count) for old, one in zip(tested, by_node, strict=True)
        ]
    on_loads, on_sources = (space.comm.allreduce(one) for one in tested)
    # Which of the functions are the correctors of each row.
    used = np.flatnonzero(rows >= 0)
    labels = len(space.fixed.vertices) + used
    correctors = sparse.csr_array((np.ones(len(used)), (labels, rows[used])), on_loads.shape)
    found = np.zeros((loads.shape[0], sources.shape[0]))
    for block, hats, coefficients in _coarse_solutions(solver, projection, on_loads, correctors):
        found[block] = coefficients.T @ on_sources[hats]
    return total(space.comm, found) + (correctors.T @ on_sources).toarray()


def _with_correctors(
    problems: CorrectorProblems, linearization: Linearization, loads: sparse.csr_array
) -> tuple[MultiscaleSpace, np.ndarray]:
    """Return the basis followed by correctors, and the row of each corrector, or -1.

    There is a corrector for each cell of each load. A pass over the patches takes one load from
    each cell, and the first pass also gives the basis.
    """
    space, topology = problems.space, problems.space.topology
    pairs, vertex_count = _reach(loads, space).T.tocsr(), len(space.fixed.vertices)
    counts, span, rows = np.diff(pairs.indptr), None, [np.array([-1])]
    while span is None or anywhere(space.comm, (counts >= len(rows)).any()):
        cells, extra = np.flatnonzero(counts >= len(rows)), space.zeros()
        own = np.full(len(counts), -1)
        own[cells] = pairs.indices[pairs.indptr[cells] + len(rows) - 1]
        terms = loads[own[cells]].tocoo()
        is_own = terms.col // extra.shape[1] == cells[terms.row]
        extra.ravel()[terms.col[is_own]] = terms.data[is_own]
        extra[cells] *= ~space.fixed.nodes[cells]
        is_loaded = (all_rows := topology.gathered(own).astype(int)) >= 0
        rows.append(all_rows[is_loaded])
        # In the first pass, the cells without a load share one corrector, which is zero.
        numbers = is_loaded.cumsum() * is_loaded
        active, vertices = None if span is None else is_loaded, topology.cells[is_loaded, 0]
        blocks = problems.solve(
            linearization, PatchLoads(span is None, False, extra, active, numbers)
        )
        if span is None:
            vertices = np.concatenate([np.arange(vertex_count), [NO_VERTEX], vertices])
            layout = Layout(space, vertices, blocks.reach(len(vertices)))
            span = MultiscaleSpace(
                layout, partial(add_hats(space, blocks).split, space.hierarchy.chunk_size)
            )
        else:
            sizes = np.zeros(len(counts), int)
            sizes[blocks.cells] = np.diff(blocks.first)
            first, labels = np.append(0, sizes.cumsum()), blocks.labels - vertex_count - 1
            everywhere = replace(blocks, cells=np.arange(len(counts)), first=first, labels=labels)
            span = span.extended(vertices, everywhere)
    return span, np.concatenate(rows)


def _coarse_solutions(
    solver: Solver, projection: Projection, on_loads: sparse.csr_array, correctors: sparse.csr_array
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """Yield some rows, this rank's free vertices, and the rows' coefficients c at those."""
    layout, comm, matrix = projection.layout, solver.space.comm, projection.assemble()
    is_hat = layout.owned < len(solver.space.fixed.vertices)
    hats, (first, columns, values) = layout.owned[is_hat], matrix.getValuesCSR()
    own_rows = sparse.csr_array((values, columns, first), layout.sizes)[is_hat]
    rests = (on_loads[hats] - own_rows @ correctors[layout.labels]).tocsc()
    unknowns = PETSc.IS().createGeneral(layout.unknowns[hats].astype(PETSc.IntType), comm)
    ksp = PETSc.KSP().create(comm)
    ksp.setOperators(matrix.createSubMatrix(unknowns, unknowns))
    options = solver.task.options.under("sensitivities_")
    options.choose_solver(ksp, "lu")
    options.run(ksp, ksp.setUp)
    if anywhere(comm, ksp.getPC().getFailedReason() != 0):
        raise ConvergenceError("the Jacobian is singular in the basis")
    for start in range(0, rests.shape[1], _ROWS_AT_ONCE):
        block = slice(start, start + _ROWS_AT_ONCE)
        rest = rests[:, block].toarray()
        sizes = (len(hats), PETSc.DECIDE), (PETSc.DECIDE, rest.shape[1])
        load, solution = (PETSc.Mat().createDense(sizes, comm=comm).setUp() for _ in range(2))
        load.getDenseArray()[:] = rest
        load.assemble()
        solution.assemble()
        ksp.matSolve(load, solution)
        yield block, hats, solution.getDenseArray()
    PETSc.garbage_cleanup(comm)


def _reach(loads: sparse.csr_array, space: FineSpace) -> sparse.csr_array:
    """Return the local cells on which each row has a load."""
    cells, nodes = space.dofs.shape
    entries = np.ones(loads.nnz, bool), loads.indices // nodes, loads.indptr.copy()
    reach = sparse.csr_array(entries, (loads.shape[0], cells))
    reach.sum_duplicates()
    return reach


def _tested(blocks: CellBlocks, vectors: sparse.csr_array, count: int) -> sparse.csr_array:
    """Test the columns of a matrix with the functions on consecutive cells, (labels, columns)."""
    rows, nodes = blocks.values.shape
    own = vectors[nodes * blocks.cells[0] : nodes * (blocks.cells[-1] + 1)]
    places = (nodes * blocks.row_cells[:, None] + np.arange(nodes)).astype(np.int32)
    entries = blocks.values.ravel(), places.ravel(), nodes * np.arange(rows + 1, dtype=np.int32)
    terms = (sparse.csr_array(entries, (rows, own.shape[0])) @ own).tocoo()
    shape = count, vectors.shape[1]
    return sparse.csr_array((terms.data, (blocks.labels[terms.row], terms.col)), shape)
