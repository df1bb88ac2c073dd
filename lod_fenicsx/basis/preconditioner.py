"""A two-level preconditioner for the fine problem."""

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.runtime.petsc_options import use_direct_solver


class TwoLevelPreconditioner:
    """A PETSc Python PC: Schwarz on overlapping blocks between two solves in the LOD space.

    With Q = Φ(ΦᵀAΦ)⁻¹Φᵀ and the additive Schwarz operator S it is Q + (I - QA)S(I - AQ), which
    is symmetric and positive definite whenever A is, without any damping parameter.
    """

    def __init__(self, space: FineSpace, basis: PETSc.Mat) -> None:
        self._basis, self._comm = basis, space.comm
        self._subdomains = _subdomains(space)
        self._overlap = max(1, space.pattern.refinement // 2)

    def setUp(self, pc: PETSc.PC) -> None:
        """PETSc calls this whenever the matrix has changed."""
        self._matrix, prefix = pc.getOperators()[1], pc.getOptionsPrefix() or ""
        self._coarse = PETSc.KSP().create(self._comm)
        self._coarse.setOptionsPrefix(prefix + "lod_coarse_")
        self._coarse.setOperators(self._matrix.ptap(self._basis))
        use_direct_solver(self._coarse, "lu")
        self._coarse.setFromOptions()
        self._local = PETSc.PC().create(self._comm)
        self._local.setOptionsPrefix(prefix + "lod_local_")
        self._local.setOperators(self._matrix)
        self._local.setType("asm")
        self._local.setASMType(PETSc.PC.ASMType.BASIC)
        sets = [PETSc.IS().createGeneral(dofs, comm=PETSc.COMM_SELF) for dofs in self._subdomains]
        self._local.setASMLocalSubdomains(len(sets), sets)
        # Setting the subdomains resets the overlap, so the overlap is set after them.
        self._local.setASMOverlap(self._overlap)
        self._local.setFromOptions()
        self._local.setUp()
        if self._local.getType() == "asm":
            for ksp in self._local.getASMSubKSP():
                ksp.getPC().setType("lu")
                ksp.setFromOptions()
        self._residual, self._step = self._matrix.createVecs()
        self._coarse_x, self._coarse_b = self._coarse.getOperators()[0].createVecs()

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """x = M⁻¹b."""
        x.set(0.0)
        self._add_coarse_correction(b, x)
        self._local.apply(self._residual_of(b, x), self._step)
        x.axpy(1.0, self._step)
        self._add_coarse_correction(self._residual_of(b, x), x)

    def _residual_of(self, b: PETSc.Vec, x: PETSc.Vec) -> PETSc.Vec:
        self._matrix.mult(x, self._residual)
        self._residual.aypx(-1.0, b)
        return self._residual

    def _add_coarse_correction(self, residual: PETSc.Vec, x: PETSc.Vec) -> None:
        self._basis.multTranspose(residual, self._coarse_b)
        self._coarse.solve(self._coarse_b, self._coarse_x)
        self._basis.multAdd(self._coarse_x, x, x)


def _subdomains(space: FineSpace) -> list[np.ndarray]:
    """The owned fine unknowns, grouped by compact tiles of about 4^dim coarse cells."""
    topology, index_map = space.topology, space.V.dofmap.index_map
    tiles = topology.tiles(topology.owned, 4**space.pattern.dim)
    tile_of = np.zeros(index_map.size_local + index_map.num_ghosts, np.int64)
    for number, tile in enumerate(tiles):
        tile_of[space.dofs[topology.local(tile)]] = number
    tile_of = tile_of[: index_map.size_local]
    dofs = (index_map.local_range[0] + np.argsort(tile_of, kind="stable")).astype(PETSc.IntType)
    return np.split(dofs, np.flatnonzero(np.diff(np.sort(tile_of))) + 1)
