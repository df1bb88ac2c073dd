"""The facets and nodes through which the outflow of each Dirichlet condition and bound leaves."""

import numpy as np
from scipy import sparse

from lod_fenicsx.solver.solver import Solver


def outlets(solver: Solver) -> tuple[sparse.coo_array, sparse.coo_array]:
    """Return the share of each outflow in the facets and in the nodes that it passes. Collective.

    An outflow passes the boundary facets whose nodes are all fixed or held at a bound. Its other
    nodes are wells, drains or a region of contact, where it leaves from within the cells.

    Returns:
        Two matrices with a column for each outflow. The rows of the first are the facets of the
        local fine cells, and those of the second the nodes of the local coarse cells.
    """
    space, bcs, fine = solver.space, solver.task.bcs, solver.methods.fine
    hierarchy, element, size = space.hierarchy, space.element, space.dofs.size
    cell, facet = hierarchy.outer_facets().astype(np.int64).T
    if hierarchy.active is not None:
        cell, facet = (a[hierarchy.active.ravel()[cell]] for a in (cell, facet))
    parent, child = np.divmod(cell, space.pattern.child_count)
    nodes = element.dofmap[child[:, None], element.facet_dofs[facet]]
    nodes = nodes + element.node_count * parent[:, None]

    def nodes_of(is_chosen: np.ndarray) -> np.ndarray:
        marks = np.zeros(size, bool)
        marks[nodes[is_chosen]] = True
        return space.in_all_cells(marks).ravel()

    # The condition that stands in for `mean` comes last, and lets nothing pass.
    given = space.fixed.indicators[: len(bcs)].tocoo()
    rows, columns = np.flatnonzero(space.fixed.nodes)[given.col], given.row
    is_fixed, is_held = np.isin(np.arange(size), rows), np.zeros(size, bool)
    is_open = is_fixed[nodes].all(axis=1)
    # At degree 2, a condition may end in the middle of a facet.
    is_between = element.facet_dofs[facet] >= len(space.pattern.hats)
    is_open |= ((is_fixed & ~nodes_of(is_open))[nodes] & is_between).any(axis=1)
    if (active := fine.outflows.active) is not None:
        sides, parts = (fine.space.unbatched(1.0 * a) for a in (active.sides, active.parts))
        is_held = sides.ravel() != 0
        rows = np.append(rows, np.flatnonzero(is_held))
        columns = np.append(columns, len(bcs) + parts.ravel()[is_held].astype(int))
        # A region of contact that reaches the boundary does not open it.
        is_inner = (is_held & ~nodes_of(np.ones(len(nodes), bool))).reshape(sides.shape)
        parents, children = np.nonzero(is_inner[:, element.dofmap].any(axis=2))
        is_near = np.zeros(sides.shape, bool)
        is_near[parents[:, None], element.dofmap[children]] = True
        may_open = ~(space.in_all_cells(is_near).ravel() & is_held)[nodes].any(axis=1)
        is_open |= may_open & (is_fixed | is_held)[nodes].all(axis=1)
        # A held node that fills no facet opens the bounded facets around it.
        may_open &= (is_fixed | np.isfinite(active.ends).any(axis=0).ravel())[nodes].all(axis=1)
        is_open |= may_open & (is_held & ~nodes_of(is_open))[nodes].any(axis=1)
    count = len(solver.outflows())
    has_node = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(size, count))
    # A facet belongs to the bounds that hold any node of it, or else to the conditions that fix
    # most of its nodes.
    votes = sparse.coo_array(sum(has_node[column] for column in nodes[is_open].T))
    scores, best = votes.data + nodes.shape[1] * (votes.col >= len(bcs)), np.zeros(len(nodes))
    np.maximum.at(best, votes.row, scores)
    wins, facets = scores == best[votes.row], (cell * len(element.facet_dofs) + facet)[is_open]
    is_loose = ~nodes_of(is_open)[rows]
    facet_count = hierarchy.cell_count * space.pattern.child_count * len(element.facet_dofs)
    return (
        _equal_shares(facets[votes.row[wins]], votes.col[wins], (facet_count, count)),
        _equal_shares(rows[is_loose], columns[is_loose], (size, count)),
    )


def _equal_shares(rows: np.ndarray, columns: np.ndarray, shape: tuple) -> sparse.coo_array:
    return sparse.coo_array((1 / np.bincount(rows)[rows], (rows, columns)), shape=shape)
