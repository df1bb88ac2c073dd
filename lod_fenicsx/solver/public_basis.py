"""The basis as users see it."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from scipy import sparse

from lod_fenicsx.errors import InputError
from lod_fenicsx.linear.stars.petsc_pc import PetscPreconditioner
from lod_fenicsx.lod.basis import Basis


class MultiscaleBasis:
    """The functions λ_z - Q_m λ_z of the free coarse vertices z. All methods are collective.

    Example:
        >>> meshes = lod.NestedMesh(mesh.create_unit_square(MPI.COMM_SELF, 4, 4), 4)
        >>> V = fem.functionspace(meshes.fine, ("Lagrange", 1))
        >>> u, v = fem.Function(V), ufl.TestFunction(V)
        >>> F = (ufl.dot(ufl.grad(u), ufl.grad(v)) + (u - 1) * v) * ufl.dx
        >>> lod.MultiscaleProblem(F, u, meshes, layers=1).basis.matrix().getSize()
        (289, 25)
    """

    def __init__(self, basis: Basis) -> None:
        self._basis, self._space = basis, basis.space
        self._layout = basis.span.layout

    @property
    def dimension(self) -> int:
        """The number of functions."""
        return self._layout.sizes[1]

    @property
    def points(self) -> np.ndarray:
        """The vertex of each column of `matrix()`, (dimension, space dimension)."""
        return self._space.topology.points[self._layout.labels]

    @property
    def nbytes(self) -> int:
        """The bytes of the functions that this rank stores."""
        return 0 if self._basis.stored is None else self._basis.stored.values.nbytes

    def function(self, point: Sequence[float], component: int = 0) -> fem.Function:
        """Return λ_z - Q_m λ_z for the free vertex z nearest to `point`."""
        unit = self._unit_vector(point, component)
        return self._named(self._basis.combine(unit), "basis_function")

    def corrector(self, point: Sequence[float], component: int = 0) -> fem.Function:
        """Return Q_m λ_z for the free vertex z nearest to `point`."""
        unit = self._unit_vector(point, component)
        hat = self._space.fixed.prolong(unit)
        return self._named(hat - self._basis.combine(unit), "corrector")

    def coarse_part(self, function: fem.Function) -> fem.Function:
        """Return I_H of a function of u's space, in that same space."""
        values = self._space.read(function, "function")
        coarse = self._basis.linearization.interpolation(values)
        return self._named(self._space.prolong(coarse), "coarse_part")

    def matrix(self) -> PETSc.Mat:
        """Return Φ as a new AIJ matrix: a row for each dof of u, a column for each function."""
        space, owned = self._space, self._space.dof_counts[0]
        # A node between coarse cells appears in several of them, and one of them supplies its row.
        holder = np.empty(space.dofs.max(initial=0) + 1, np.int64)
        holder[space.dofs] = np.arange(len(space.dofs))[:, None]
        parts = [(np.zeros(0), np.zeros(0, np.int32), np.zeros(0, np.int64))]
        for blocks in self._basis.span.blocks():
            dofs, columns = space.dofs[blocks.cells], self._layout.unknowns[blocks.labels]
            held = (holder[dofs] == blocks.cells[:, None]) & (dofs < owned)
            cells = blocks.row_cells
            row, node = np.nonzero(held[cells] & (columns >= 0)[:, None] & (blocks.values != 0))
            parts.append((blocks.values[row, node], dofs[cells[row], node], columns[row]))
        values, rows, columns = (np.concatenate(part) for part in zip(*parts, strict=True))
        local = sparse.csr_array((values, (rows, columns)), (owned, self.dimension))
        if space.comm.allreduce(local.nnz, op=MPI.MAX) > np.iinfo(PETSc.IntType).max:
            raise InputError("The basis has too many nonzeros for 32-bit indices. Use more ranks.")
        csr = local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType), local.data
        sizes = space.dof_counts, self._layout.sizes
        return PETSc.Mat().createAIJ(sizes, csr=csr, comm=space.comm)

    def precondition(self, pc: PETSc.PC) -> None:
        """Make `pc` a two-level preconditioner for matrices that DOLFINx assembles on u's space."""
        pc.setType("python")
        pc.setPythonContext(PetscPreconditioner(self._space, self._basis.linearization.operator))

    def _unit_vector(self, point: Sequence[float], component: int) -> np.ndarray:
        points, dim = self._space.topology.points, self._space.pattern.dim
        if np.shape(point) != (dim,) or not np.isfinite(point).all():
            raise InputError(f"A point of this mesh needs {dim} coordinates, not {point!r}.")
        if component not in range(count := self._space.components):
            raise InputError(f"component must be from 0 to {count - 1}, not {component!r}.")
        is_free = ~self._space.fixed.vertices & (np.arange(len(points)) % count == component)
        if not is_free.any():
            raise InputError("The coarse mesh has no free vertex, so the basis is empty.")
        distances = np.linalg.norm(points - point, axis=1)
        unit = np.zeros(len(points))
        unit[np.argmin(np.where(is_free, distances, np.inf))] = 1.0
        return unit

    def _named(self, values: np.ndarray, name: str) -> fem.Function:
        return self._space.write(values, fem.Function(self._space.V, name=name))
