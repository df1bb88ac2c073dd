"""A small problem's matrix A and a preconditioner M⁻¹, as dense arrays on the free nodes."""

import numpy as np
from models import COMM
from scipy import linalg

from lod_fenicsx.linear.space import BatchedSpace


class DenseOperators:
    def __init__(self, solver, build):
        """`build` gives M⁻¹ for the solver's Jacobian."""
        self.fine, space = solver.space, BatchedSpace(solver.space)
        matrix = space.assemble(solver.equation.jacobian.elements, with_means=True)
        inverse, fine = build(matrix), self.fine
        index_map = fine.V.dofmap.index_map
        names = index_map.local_to_global(fine.dofs.ravel()).reshape(fine.dofs.shape)

        def summed(values):
            return COMM.allreduce(np.bincount(names.ravel(), values.ravel(), index_map.size_global))

        copies = summed(np.ones(names.shape))
        free = np.flatnonzero(summed(fine.fixed.nodes * 1.0) == 0)
        columns, inverse_columns = [], []
        for dof in free:
            unit = space.batched(names == dof)
            columns.append(summed(space.unbatched(matrix.multiply(unit)))[free])
            solution = space.unbatched(inverse(unit / copies[dof], space.zeros()))
            inverse_columns.append((summed(solution) / copies)[free])
        self.A, self.inverse = np.array(columns), np.array(inverse_columns)
        self.points = np.column_stack(
            [summed(fine.prolong(x)) / copies for x in fine.topology.points.T]
        )[free]

    def spectrum(self):
        root = linalg.cholesky(self.A, lower=True)
        return linalg.eigvalsh(root.T @ self.inverse @ root)
