"""The conservative flux, after Odsæter, Wheeler, Kvamsdal and Larson (CMAME 315, 2017).

The two cells of a facet each give a flow through it. Their mean, weighted by resistance, is changed
as little as possible so that every cell balances. That is one solve on a network whose nodes are
the active cells, and one outlet for each Dirichlet condition and bound, which takes its outflow.
"""

import numpy as np
from dolfinx import fem
from scipy import sparse

from lod_fenicsx.conservative.facets import Facets
from lod_fenicsx.conservative.network import Copies, Network, first_number
from lod_fenicsx.conservative.outlets import outlets
from lod_fenicsx.conservative.terms import Budget, budget, conductances, taken_apart
from lod_fenicsx.errors import InputError, warn
from lod_fenicsx.forms.cell_form import FrozenData, Values
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.mesh.hierarchy import Hierarchy
from lod_fenicsx.nonlinear.goal import LARGE_ERROR
from lod_fenicsx.precision import NOISE
from lod_fenicsx.runtime.parallel import anywhere, largest
from lod_fenicsx.solver.solver import Solver
from lod_fenicsx.stepping.stepper import Stepper

# A cell's relative imbalance. A tracer's errors add up over the thousands of cells on its path.
_IMBALANCE = 1e-8
# The share of its cell's conductance that ties a well to its outlet. So weak a tie keeps the rate
# that the solution gives each node, unless the balance leaves no other way.
_WELL_TIE = 1e-3


def conservative_flux(problem: Solver | Stepper) -> fem.Function:
    """Return the flux of the last solve or time step that balances every fine cell. Collective."""
    solver = problem.solver if isinstance(problem, Stepper) else problem
    if solver.space.V.value_shape:
        raise InputError("conservative_flux is for a scalar u, and this u is a vector.")
    if isinstance(problem, Solver):
        with solver.at_the_last_solve():
            return _flux(solver, solver, {})
    with problem.at_the_last_step() as state:
        assert state.formula is not None
        # The clock is about to go back to the earlier levels.
        data = FrozenData(solver.equation.residual, solver.equation.u).values
        data[problem.storage.forms.rate] = np.array(state.formula.rate)
        return _flux(solver, problem, data)


def _flux(solver: Solver, problem: Solver | Stepper, data: Values) -> fem.Function:
    equation, space = solver.equation, solver.space
    solution, facets = solver.solution, Facets(space.hierarchy)
    form = taken_apart(equation, facets, equation.form)
    terms = budget(equation, facets, form, solution.u, data)
    if solution.upscaled is not solution.u:
        # Petrov-Galerkin's outflows balance the sources at u, whose flux lacks the fine scales.
        terms = terms._replace(flows=budget(equation, facets, form, solution.upscaled, data).flows)
    residual = space.vectors(equation.residual, {equation.u: solution.upscaled}, data)
    if isinstance(problem, Stepper):
        terms, residual = _less_the_history(problem, facets, terms, residual, data)
    halves = conductances(equation, facets, solution.upscaled, data)
    return facets.function(-_balanced(solver, facets, terms, residual, halves))


def cell_values(flux: fem.Function, hierarchy: Hierarchy) -> tuple[np.ndarray, np.ndarray]:
    """Return a conservative flux at the fine cells' centres, and ∫ flux·n over their facets.

    Both have a row for each child of each local cell. The normal points out of the cell, and the
    facets are in Basix's order. Collective.
    """
    facets = Facets(hierarchy)
    flows = facets.flows(flux)
    return facets.at_centres(flows), flows


def _less_the_history(
    stepper: Stepper, facets: Facets, terms: Budget, residual: np.ndarray, data: Values
) -> tuple[Budget, np.ndarray]:
    """Subtract the storage of the earlier levels from the budget and the residual of a step."""
    state, equation, space = stepper.state, stepper.solver.equation, stepper.solver.space
    assert state is not None and state.formula is not None
    storage, (rate, lag) = stepper.storage.forms.storage, (state.formula.rate, state.formula.lag)
    whole, apart = equation.compile(storage), taken_apart(equation, facets, storage)
    factors = (-rate * (1 + lag), rate * lag)[: state.formula.depth]
    try:
        for factor, level in zip(factors, state.levels[-2::-1], strict=False):
            own, stored = data, space.vectors(whole, {equation.u: level.u}, data)
            change = largest(space.comm, np.abs(stored - level.stored))
            if change > NOISE * largest(space.comm, np.abs(stored)):
                stepper.clock.set(level.time)
                own, stored = {}, stepper.storage(level.u)
            then = budget(equation, facets, apart, level.u, own)
            # If not even the clock brings back the data of a level, only its nodes know the rest.
            weights = np.abs(then.sinks) + np.finfo(float).tiny
            around, (rest,) = _around_nodes(space, weights, level.fine.stored - stored)
            terms = terms.plus(factor, then._replace(sinks=then.sinks + around @ rest))
            residual = residual + factor * level.fine.stored
    finally:
        stepper.clock.rest_at(state.time)
    return terms, residual


def _balanced(
    solver: Solver, facets: Facets, terms: Budget, residual: np.ndarray, halves: np.ndarray
) -> np.ndarray:
    """Return the flows out of each cell, given the conductances from its centre to its facets."""
    space, comm, outflows = solver.space, solver.space.comm, np.array(solver.outflows())
    active, count = space.hierarchy.active, halves.shape[1]
    is_active = np.ones(len(halves), bool) if active is None else active.ravel()
    whole = halves.sum(axis=1) * is_active
    at_facets, at_nodes = outlets(solver)
    around, (points, reactions) = _around_nodes(space, whole, terms.nodal, -residual)
    sinks, rates = terms.sinks + around @ points, around @ (at_nodes * reactions[:, None]).tocsr()
    wells = sparse.coo_array(around @ at_nodes.tocsr())
    # Each cell first balances its own flows, by the same change at all of its facets.
    own = terms.flows - ((sinks + rates.sum(axis=1) + terms.flows.sum(axis=1)) / count)[:, None]

    # The outlets are the last nodes of the last rank.
    numbers = first_number(comm, int(is_active.sum())) + np.cumsum(is_active) - 1
    numbers = np.broadcast_to(np.where(is_active, numbers, -1)[:, None], halves.shape)
    first_outlet = comm.allreduce(int(is_active.sum()))
    side, across = facets.pairs()
    beyond, far = across(numbers).astype(np.int64), across(halves)
    is_inner = (side != 0) & (numbers >= 0) & (beyond >= 0)
    inner, outer = np.flatnonzero(is_inner & (side > 0)), at_facets.row
    # Each kind of edge has its fine cells, the nodes that it leads to, its conductances and flows.
    kinds = [
        (
            inner // count,
            beyond.flat[inner],
            (halves * far / (halves + far)).flat[inner],
            ((far * own - halves * across(own)) / (halves + far)).flat[inner],
        ),
        (
            outer // count,
            first_outlet + at_facets.col,
            at_facets.data * halves.flat[outer],
            at_facets.data * (own.flat[outer] - terms.prescribed.flat[outer]),
        ),
        (
            wells.row,
            first_outlet + wells.col,
            _WELL_TIE * wells.data * whole[wells.row],
            rates[wells.row, wells.col] if wells.nnz else [],
        ),
    ]
    cells, heads, ties, guess = map(np.concatenate, zip(*kinds, strict=True))
    sources = -(sinks + terms.prescribed.sum(axis=1))[is_active]
    sources = np.append(sources, -outflows if comm.rank == comm.size - 1 else [])
    network = Network(comm, len(sources), np.column_stack([numbers[cells, 0], heads]))
    is_outlet = np.arange(len(sources)) >= is_active.sum()
    met, is_ground = network.attainable(guess, sources, is_outlet)
    sizes = np.where(is_outlet, np.abs(outflows).max(initial=0.0), np.abs(sources))
    _warn_of_corners(solver, met - sources, sizes + largest(comm, np.abs(guess)))
    accuracy = min(_IMBALANCE, solver.task.method.required_tolerance or _IMBALANCE)
    found = network.balanced(guess, ties, met, is_ground, accuracy, space.pattern.dim)
    flows = terms.prescribed.copy()
    flows.flat[inner] = found[: len(inner)]
    np.add.at(flows.reshape(-1), outer, found[len(inner) :][: len(outer)])
    return np.where((is_inner & (side < 0)) | (numbers < 0), -across(flows), flows)


def _warn_of_corners(solver: Solver, misses: np.ndarray, sizes: np.ndarray) -> None:
    """Warn if the balance needs a flow between active cells that share no facet. Collective."""
    # The outflows of a blocked sample are nothing but errors.
    if solver.space.hierarchy.active is None or solver.activity.is_blocked:
        return
    tolerance = solver.task.method.required_tolerance or LARGE_ERROR
    if anywhere(solver.space.comm, (np.abs(misses) > tolerance * sizes.clip(min=0)).any()):
        warn(
            "The solution has a flow between cells that touch only at a corner or an edge. No "
            "facet can carry it, so the conservative flux misses the balance or an outflow there. "
            "Give the cells without a coefficient a small one."
        )


def _around_nodes(
    space: FineSpace, weights: np.ndarray, *vectors: np.ndarray
) -> tuple[sparse.csr_array, list[np.ndarray]]:
    """Return the matrix that shares each node among its fine cells by their weights.

    Also return the vectors, flat, and summed over all copies of each node.
    """
    names = space.V.dofmap.index_map.local_to_global(space.dofs.ravel().astype(np.int32))
    copies = Copies(space.comm, space.dof_counts[0], space.glued(names.reshape(space.dofs.shape)))
    dofmap = space.element.dofmap
    nodes = (space.element.node_count * np.arange(len(space.dofs))[:, None, None] + dofmap).ravel()
    shares = weights.repeat(dofmap.shape[1])
    sums = copies.summed(np.bincount(nodes, shares, names.size)).ravel()
    shares /= np.where(sums > 0, sums, 1.0)[nodes]
    starts, shape = dofmap.shape[1] * np.arange(len(weights) + 1), (len(weights), names.size)
    matrix = sparse.csr_array((shares, nodes, starts), shape=shape)
    return matrix, [copies.summed(vector).ravel() for vector in vectors]
