"""The two-level preconditioner as a PETSc PC, for matrices that DOLFINx has assembled."""

from collections.abc import Callable

import numpy as np
from dolfinx import la
from petsc4py import PETSc
from scipy import sparse

from lod_fenicsx.errors import InputError
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.kernels.batched import BATCH, BatchedMatrix
from lod_fenicsx.linear.matrix import ElementMatrices, FineMatrix
from lod_fenicsx.linear.preconditioner import NotDefinite
from lod_fenicsx.linear.space import BatchedSpace
from lod_fenicsx.linear.stars.local_factors import factor_locally
from lod_fenicsx.linear.stars.modes import find_modes
from lod_fenicsx.linear.stars.skeleton import Skeleton
from lod_fenicsx.linear.stars.two_level import TwoLevel
from lod_fenicsx.mesh.element import copies
from lod_fenicsx.runtime.petsc_options import PetscOptions


class PetscPreconditioner:
    """The context of a PC of type `python`. Its methods are collective.

    The symmetric part of the PC's matrix is factored. Spectral modes need each cell's own matrix,
    which assembly has lost, so they come from `elements`.

    Args:
        elements: The element matrices of a positive definite form that is like the PC's matrix.
    """

    def __init__(self, fine: FineSpace, elements: ElementMatrices) -> None:
        if fine.hierarchy.seam is not None:
            raise InputError("precondition serves DOLFINx's matrices, which are not periodic.")
        self._fine, self._space, self._elements = fine, BatchedSpace(fine), elements
        self._skeleton = Skeleton(self._space)
        self._modes = find_modes(self._skeleton, self._space.assemble(elements, with_means=True))
        index_map = fine.V.dofmap.index_map
        self._vector, self._owned = la.vector(index_map, fine.components), fine.dof_counts[0]
        idle = np.False_ if fine.inactive_nodes is None else fine.inactive_nodes
        self._fixed = np.unique(fine.dofs[(fine.fixed.nodes | idle) & (fine.dofs < self._owned)])
        nodes = np.arange(fine.element.node_count)
        self._shares = self._shares_of(nodes, nodes) * ~idle
        self._input, self._output = self._space.zeros(), self._space.zeros()

    def setUp(self, pc: PETSc.PC) -> None:
        """Factor the PC's matrix. PETSc calls this method whenever the matrix has changed."""
        self._matrix, prefix = pc.getOperators()[1], pc.getOptionsPrefix() or ""
        diagonal = self._matrix.getDiagonal().array[self._fixed]
        self._diagonal = np.where(diagonal == 0, 1.0, diagonal)
        try:
            self._factor(self._split(), prefix)
        except NotDefinite:
            self._factor(self._space.assemble(self._elements), prefix)
        self._local = None
        if PetscOptions(prefix).any_under("lod_local_"):
            self._local = self._users_local_solver(prefix + "lod_local_")
            self._residual, self._step = self._matrix.createVecs()

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """x = M⁻¹b."""
        if self._local is None:
            self._apply(b, x, only_coarse=False)
            x.array[self._fixed] = b.array_r[self._fixed] / self._diagonal
            return
        self._apply(b, x, only_coarse=True)
        self._correct(b, x, self._local.apply)
        self._correct(b, x, lambda r, step: self._apply(r, step, only_coarse=True))

    def _factor(self, matrix: FineMatrix, prefix: str) -> None:
        local = factor_locally(self._skeleton, matrix, self._modes)
        self._factors = TwoLevel(local, PetscOptions(prefix + "lod_coarse_"))

    def _apply(self, b: PETSc.Vec, x: PETSc.Vec, only_coarse: bool) -> None:
        values, dofs = self._vector.array, self._fine.dofs
        values[: self._owned] = b.array_r
        self._vector.scatter_forward()
        self._space.batched(values[dofs] * self._shares, self._input)
        self._factors.apply(self._input, self._output, only_coarse)
        values[dofs] = self._space.unbatched(self._output)
        x.array[:] = values[: self._owned]

    def _correct(
        self, b: PETSc.Vec, x: PETSc.Vec, solve: Callable[[PETSc.Vec, PETSc.Vec], None]
    ) -> None:
        self._matrix.mult(x, self._residual)
        self._residual.aypx(-1.0, b)
        solve(self._residual, self._step)
        x.axpy(1.0, self._step)

    def _shares_of(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """One over the number of coarse cells that hold both nodes of each pair, for each cell."""
        element, topology = self._fine.element.scalar, self._fine.hierarchy.topology
        first, second = first // self._fine.components, second // self._fine.components
        needed = (element.hats[:, first] > 0) | (element.hats[:, second] > 0)
        # A pair lies in the first entity that has all the vertices that it needs.
        slot = np.full(len(first), len(element.slots))
        for number, vertices in reversed(list(enumerate(element.slots))):
            slot[~np.delete(needed, vertices, axis=0).any(axis=0)] = number
        valence = topology.valence[topology.entities[topology.owned]]
        return 1 / np.pad(valence, ((0, 0), (0, 1)), constant_values=1)[:, slot]

    def _split(self) -> FineMatrix:
        """Return the matrix's symmetric part, with each entry shared equally among its cells."""
        fine, space, index_map = self._fine, self._space, self._fine.V.dofmap.index_map
        local = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
        names = copies(index_map.local_to_global(local), fine.components)
        order = np.argsort(names)
        wanted = PETSc.IS().createGeneral(names[order].astype(PETSc.IntType), comm=PETSc.COMM_SELF)
        (block,) = self._matrix.createSubMatrices([wanted])
        whole = sparse.csr_array(block.getValuesCSR()[::-1], shape=block.getSize())
        nodes, edges = np.arange(fine.element.node_count), space.stencil.edges
        first, second = np.append(nodes, edges[:, 0]), np.append(nodes, edges[:, 1])
        entries, position = self._shares_of(first, second) / 2, np.argsort(order)
        for cells in fine.hierarchy.chunks():
            dofs = position[fine.dofs[cells]]
            rows, columns = dofs[:, first].ravel(), dofs[:, second].ravel()
            entries[cells] *= (whole[rows, columns] + whole[columns, rows]).reshape(len(cells), -1)
        values = BatchedMatrix(space.batched(entries), np.zeros((0, len(edges), BATCH)))
        return FineMatrix(space, values, is_symmetric=True)

    def _users_local_solver(self, prefix: str) -> PETSc.PC:
        """Return the PC that replaces the stars: additive Schwarz, unless options say otherwise."""
        topology, index_map = self._fine.topology, self._fine.V.dofmap.index_map
        block_of = np.zeros(len(self._vector.array), np.int64)
        for number, tile in enumerate(topology.tiles(topology.owned, 4**topology.pattern.dim)):
            block_of[self._fine.dofs[topology.local(tile)]] = number
        block_of = block_of[: self._owned]
        first = index_map.local_range[0] * self._fine.components
        dofs = (first + np.argsort(block_of, kind="stable")).astype(PETSc.IntType)
        blocks = np.split(dofs, np.flatnonzero(np.diff(np.sort(block_of))) + 1)
        local = PETSc.PC().create(self._fine.comm)
        local.setOptionsPrefix(prefix)
        local.setOperators(self._matrix)
        local.setType("asm")
        local.setASMType(PETSc.PC.ASMType.BASIC)
        sets = [PETSc.IS().createGeneral(block, comm=PETSc.COMM_SELF) for block in blocks]
        local.setASMLocalSubdomains(len(sets), sets)
        # Setting the subdomains resets the overlap, so the overlap is set after them.
        local.setASMOverlap(max(1, topology.pattern.refinement // 2))
        local.setFromOptions()
        local.setUp()
        if local.getType() == "asm":
            for ksp in local.getASMSubKSP():
                ksp.getPC().setType("lu")
                ksp.setFromOptions()
        return local
