"""The least change of the flows in a network of resistors that balances all of its nodes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import islice

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from lod_fenicsx.errors import ConvergenceError
from lod_fenicsx.kernels.parts import connected_parts
from lod_fenicsx.linear.krylov import conjugate_gradients
from lod_fenicsx.linear.sparse import (
    LARGEST_REPLICATED,
    SparseSolver,
    SparseSystem,
    multigrid_cycle,
    summed_matrix,
)
from lod_fenicsx.precision import EPSILON, MOST_PASSES, ROW_ERROR
from lod_fenicsx.runtime.parallel import anywhere, combined, largest, total
from lod_fenicsx.runtime.petsc_options import PetscOptions
from lod_fenicsx.runtime.shared_vector import SharedVector

# Multigrid needs some dozen iterations. After this many, a pass starts anew from the true flows.
_MOST_ITERATIONS = 300


def first_number(comm: MPI.Comm, count: int) -> int:
    """Return the number of this rank's first item, if each rank has `count` items. Collective."""
    return sum(comm.allgather(count)[: comm.rank])


class Copies:
    """Copies of the entries `names` of a vector, of which each rank owns `size`. Collective."""

    def __init__(self, comm: MPI.Comm, size: int, names: np.ndarray) -> None:
        self._shared, self._shape = SharedVector(comm, size, names.ravel()), names.shape
        self._whole = PETSc.Vec().createMPI((size, PETSc.DETERMINE), comm=comm)

    def of(self, owned: np.ndarray) -> np.ndarray:
        """Return the copies, given the entries that this rank owns."""
        self._whole.array[:] = owned.ravel()
        return self._shared.spread(self._whole).reshape(self._shape).copy()

    def sums(self, terms: np.ndarray) -> np.ndarray:
        """Return for each owned entry the sum of the terms at all of its copies."""
        self._shared.sum_into(self._whole, terms.ravel())
        return self._whole.array_r.copy()

    def summed(self, terms: np.ndarray) -> np.ndarray:
        """Return the copies of `sums`."""
        return self.of(self.sums(terms))


@dataclass(frozen=True)
class _Laplacian:
    """A product that takes differences first. A matrix would lose a conductor's weak ties."""

    space: SparseSystem
    multiply: Callable[..., np.ndarray]


class Network:
    """Nodes that are numbered rank by rank, and edges between them. Its methods are collective.

    Args:
        size: The number of this rank's nodes.
        ends: The two nodes of each of this rank's edges. A flow counts from the first.
    """

    def __init__(self, comm: MPI.Comm, size: int, ends: np.ndarray) -> None:
        self._comm, self._first = comm, np.cumsum([0, *comm.allgather(size)])
        local = ends - self._first[comm.rank]
        is_ghost = (local < 0) | (local >= size)
        ghosts, places = np.unique(ends[is_ghost], return_inverse=True)
        local[is_ghost] = size + places
        self._names = np.append(self._first[comm.rank] + np.arange(size), ghosts)
        self._copies = Copies(comm, size, self._names)
        rows = np.tile([1.0, -1.0], len(ends)), local.ravel(), 2 * np.arange(len(ends) + 1)
        self._drops = sparse.csr_array(rows, shape=(len(ends), len(self._names)))
        count, labels = connected_parts(local, len(self._names))
        labels += first_number(comm, count)
        links = np.column_stack([labels, self._copies.of(labels[:size])])[size:]
        links = np.concatenate(comm.allgather(np.unique(links, axis=0)))
        self._piece_count, joined = connected_parts(links, comm.allreduce(count))
        self._pieces = joined[labels[:size]]

    def attainable(
        self, flows: np.ndarray, sources: np.ndarray, is_outlet: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Make the sources of each connected piece sum to zero. Also mark one node of each piece.

        The marked node is the piece's busiest outlet, which takes what is left over. In a piece
        without an outlet, all nodes share that rest in proportion to what passes them.
        """
        passing = self._passing(flows, sources)
        is_ground = np.ones(len(sources), bool)
        for key in (is_outlet, passing, self._names[: len(sources)]):
            top = np.full(self._piece_count, -1.0)
            np.maximum.at(top, self._pieces[is_ground], key[is_ground].astype(float))
            self._comm.Allreduce(MPI.IN_PLACE, top, op=MPI.MAX)
            is_ground &= key == top[self._pieces]
        weights = np.where(self._in_piece(is_outlet) > 0, is_ground, passing)
        shares = weights / self._in_piece(weights).clip(min=np.finfo(float).tiny)
        return sources - shares * self._in_piece(sources), is_ground

    def balanced(
        self,
        flows: np.ndarray,
        conductances: np.ndarray,
        sources: np.ndarray,
        is_ground: np.ndarray,
        accuracy: float,
        dim: int,
    ) -> np.ndarray:
        """Return the nearest flows, weighted by resistance, that carry off each node's source.

        The change is the flow of a potential. Each pass solves for what the last flows have left
        over, so a small flow is not lost in the rounding of a large potential.

        Args:
            conductances: Those of the edges, in units of about the largest.
            sources, is_ground: The result of `attainable`.
            accuracy: The imbalance that a node may keep, as a share of what passes that node.
        """
        comm, system = self._comm, None
        # A flow is zero if it is rounding error even for the poorest conductor.
        poorest = min(-largest(comm, -conductances), 1.0)
        rounding = EPSILON * poorest * largest(comm, self._passing(flows, sources))

        def driven_by(potential: np.ndarray) -> np.ndarray:
            return conductances * (self._drops @ self._copies.of(potential * ~is_ground))

        def multiply(function: np.ndarray, out: np.ndarray) -> np.ndarray:
            terms = driven_by(function) @ self._drops
            return np.multiply(self._copies.sums(terms), ~is_ground, out=out)

        for attempt in range(MOST_PASSES + 1):
            rest = sources - self._copies.sums(flows @ self._drops)
            allowed = accuracy * self._passing(flows, sources) + rounding
            most = largest(comm, allowed)
            if attempt == MOST_PASSES or not anywhere(comm, (np.abs(rest) > allowed).any()):
                break
            system = system or self._system(conductances, is_ground, dim)
            x, r = system.zeros(), rest * ~is_ground
            # The flows, and so `allowed`, will change. Each further pass leaves more of a margin.
            allowed /= 2 * 10**attempt
            vectors = x, r, system.solve(r, x.copy())
            steps = conjugate_gradients(_Laplacian(system, multiply), system.solve, vectors)
            for _ in islice(steps, _MOST_ITERATIONS):
                # The grounded nodes are left with the sum of the others' imbalances.
                is_far = abs(combined(comm, r.sum())) > most / 2
                if not anywhere(comm, is_far or (np.abs(r) > allowed).any()):
                    break
            flows = flows + driven_by(x)
        if anywhere(comm, not (np.abs(rest) <= most).all()):
            raise ConvergenceError("The solve for the conservative flux has not converged.")
        return flows

    def _system(self, conductances: np.ndarray, is_ground: np.ndarray, dim: int) -> SparseSystem:
        """Return the network's Laplacian, with a potential of zero at the grounded nodes."""
        grounded, size = self._copies.of(is_ground), self._first[-1]
        drops = self._drops @ sparse.diags_array(1 - grounded)
        held = drops.T.tocsr() @ (sparse.diags_array(conductances) @ drops)
        held += sparse.diags_array(grounded * largest(self._comm, conductances))
        rows = held.data, self._names[held.indices], held.indptr
        held = sparse.csr_array(rows, shape=(len(grounded), size)).sorted_indices()
        matrix = summed_matrix(self._comm, held, (self._names, self._first), 1, ROW_ERROR)
        (ones := matrix.createVecLeft()).set(1.0)
        cycle, is_direct = partial(multigrid_cycle, dim, lambda: [ones]), size <= LARGEST_REPLICATED
        solver = SparseSolver(matrix, PetscOptions("lod_flux_", {}), is_direct, False, cycle)
        return SparseSystem(matrix, solver)

    def _passing(self, flows: np.ndarray, sources: np.ndarray) -> np.ndarray:
        return self._copies.sums(np.abs(flows) @ abs(self._drops)) + np.abs(sources)

    def _in_piece(self, values: np.ndarray) -> np.ndarray:
        """Return for each node the sum of the values in its piece."""
        sums = np.bincount(self._pieces, values, self._piece_count).astype(float)
        return total(self._comm, sums)[self._pieces]
