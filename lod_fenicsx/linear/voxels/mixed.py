"""Voxels of rubber or of a fluid, whose change of volume is taken only at their centres (B-bar).

Multilinear elements lock if they must keep their volume at every point. So the part κ of a bulk
modulus that exceeds an ordinary solid's acts on the voxel's mean divergence alone. With the
pressure p = κ div u as a further unknown, the matrix of u is as mild as that solid's.

One pressure in each voxel leaves patterns like a checkerboard, which u hardly feels. Between stiff
grains they would lock again, and stall the iteration. So a little volume *seeps* through each face
within one material, in proportion to the jump of p (a stabilization by pressure jumps).
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lod_fenicsx.forms.composition import gradient_basis
from lod_fenicsx.kernels.stencils import VoxelStencil, add_stencil, constant_stencil
from lod_fenicsx.linear.matrix import Apply
from lod_fenicsx.linear.voxels.matrix import VoxelMatrix, VoxelSpace
from lod_fenicsx.precision import NOISE
from lod_fenicsx.runtime.parallel import anywhere, combined, total

# A solid is ordinary up to this ratio λ / μ, which is that of a Poisson's ratio of 0.4.
_ORDINARY = 4.0
# A face lets through this share of a voxel's volume, times the jump of p over μ. That is a quarter
# of Poiseuille's flow through a slit of one voxel, so that results stay on the stiff side.
_SEEPAGE = 1 / 48
# The true pressure jumps between materials, so seepage ends where moduli differ by this share.
_UNLIKE = 0.2
# Seepage fades out as μ / κ falls to this share, since a fluid has none and must be the limit.
_NEARLY_FLUID = 1e-6


def excess_bulk(matrix: VoxelMatrix) -> np.ndarray | None:
    """Return κ in each voxel of a body, or None if all voxels are ordinary. Collective."""
    slab = matrix.space.slab
    # The first of these orthonormal strains is a change of volume, and the others are shears.
    basis = gradient_basis(slab.dim, slab.dim)
    basis = np.tensordot(np.linalg.svd(np.trace(basis, axis1=1, axis2=2)[None])[2], basis, 1)
    tensors = np.einsum("aij,tijkl,bkl->tab", basis, matrix.tensors, basis)
    bulks, shears = tensors[:, 0, 0] / slab.dim, _shear_moduli(matrix)
    excess = ((1 - NOISE) * bulks - (_ORDINARY + 2 / slab.dim) * shears) @ matrix.coefficients
    for plane, own in enumerate(slab.inside(excess)):
        # An anisotropic solid stays definite only if it loses at most its Reuss bulk modulus.
        C = np.tensordot(slab.inside(matrix.coefficients)[:, plane, own > 0], tensors, (0, 0))
        C += NOISE * C[:, :1, :1] * np.eye(len(basis))
        eased = C[:, :1, 1:] @ np.linalg.solve(C[:, 1:, 1:], C[:, 1:, :1])
        own[own > 0] -= eased.ravel() / slab.dim
    return excess.clip(min=0) if anywhere(slab.comm, (excess > 0).any()) else None


class MixedMatrix:
    """The symmetric and indefinite matrix of u and p. Its methods are collective.

    A function has p as its last component, in the entries of the voxels.

    Attributes:
        solid: The matrix of u, in which the voxels lack their `excess_bulk`.
        solidity: 1 in the voxels of a solid. It falls to 0 as they become a fluid.
    """

    def __init__(self, whole: VoxelMatrix, bulk: np.ndarray) -> None:
        slab, dim = whole.space.slab, whole.space.components
        self.space = VoxelSpace(slab, dim + 1)
        self._bulk = bulk = bulk * whole.coefficients.any(axis=0)
        self._has_pressure, self._volume = 1.0 * (bulk > 0), slab.widths.prod()
        self._compliances = np.divide(self._volume, bulk, out=slab.zeros(), where=bulk > 0)
        self.solid = _plus(whole, np.multiply.outer(np.eye(dim), np.eye(dim)), -bulk)
        shear = _shear_moduli(whole) @ whole.coefficients
        self._is_fluid = np.abs(shear) < NOISE * bulk
        self.solid.coefficients[:, self._is_fluid] = 0.0
        # A fluid is preconditioned as a solid that is no stiffer than the others' harmonic mean.
        inverses = 1 / shear[(shear > 0) & ~self._is_fluid]
        count, compliance = total(slab.comm, np.array([len(inverses), inverses.sum()]))
        softened = (bulk / _ORDINARY).clip(max=count / compliance if count else np.inf)
        self._shear = np.where(self._is_fluid, softened, shear)
        bits = np.array(list(np.ndindex((2,) * dim)))
        self._corners = np.add.outer(len(bulk) * np.arange(dim), bits @ slab.steps).ravel()
        self._slopes = (self._volume * (4 * bits - 2) / len(bits) / slab.widths).T.ravel()
        ratios = np.divide(shear, _NEARLY_FLUID * bulk, out=2.0 * (shear > 0), where=bulk > 0)
        self.solidity = ratios.clip(1, 2) - 1
        self._conductances = [self._conductance(axis) for axis in range(dim)]

    def multiply(self, function: np.ndarray, out: np.ndarray) -> np.ndarray:
        self.solid.multiply(function[:-1], out[:-1])
        self._yielding(function[-1], out[-1])
        return self._couple(0.0, function, out)

    def respond(
        self, gradient: np.ndarray, function: np.ndarray, out: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """Do as `VoxelMatrix.respond`. The energy is no less than that of u with its best p."""
        comm, p = self.space.slab.comm, function[-1]
        energy, flux = self.solid.respond(gradient, function[:-1], out[:-1])
        energy -= self.space.dot(p, self._yielding(p, out[-1]))
        rest = self._couple(float(np.trace(gradient)), function, out)[-1]
        energy += 2 * self.space.dot(p, rest) + self.volumetric_energy(rest)
        return energy, flux + self._volume * combined(comm, p.sum()) * np.eye(len(flux))

    def fluxes(self, gradient: np.ndarray, function: np.ndarray) -> np.ndarray:
        """Do as `VoxelMatrix.fluxes`."""
        pressures = np.multiply.outer(self.space.slab.inside(function[-1]), np.eye(len(gradient)))
        return self.solid.fluxes(gradient, function[:-1]) + pressures

    def volumetric_energy(self, changes: np.ndarray) -> float:
        """Return the energy that κ gives to changes of the voxels' volumes."""
        return self.space.dot(self._bulk * changes, changes) / self._volume

    def stiffened(self) -> VoxelMatrix:
        """Return `solid` for multigrid, which needs a shear modulus in a fluid too."""
        if not anywhere(self.space.slab.comm, self._is_fluid.any()):
            return self.solid
        eye = np.eye(self.solid.space.components)
        pairs = np.einsum("ik,jl->ijkl", eye, eye)
        return _plus(self.solid, pairs + pairs.swapaxes(2, 3), self._is_fluid * self._shear)

    def preconditioner(self, inverse: Apply) -> Apply:
        """Return M⁻¹, from that of `stiffened`. A diagonal stands for the Schur complement of p."""
        bulk, stiff = self._bulk, (_ORDINARY + 2) * self._shear
        scales = bulk * stiff / np.where(bulk > 0, self._volume * (bulk + stiff), 1)

        def apply(residual: np.ndarray, out: np.ndarray) -> np.ndarray:
            inverse(residual[:-1], out[:-1])
            np.multiply(scales, residual[-1], out[-1])
            return out

        return apply

    def _conductance(self, axis: int) -> np.ndarray:
        """Return the volume that a unit jump of p presses through each voxel's upper face."""
        slab, alike = self.space.slab, self._has_pressure * self.solidity
        for modulus in (self._bulk, self._shear):
            beyond = np.roll(slab.spread(modulus.copy()), -slab.steps[axis])
            mean = np.where(alike > 0, (modulus + beyond) / 2, 1)
            alike = alike * (1 - np.abs(modulus - beyond) / mean / _UNLIKE).clip(min=0)
        aspect = slab.widths.min() / slab.widths[axis]
        return _SEEPAGE * self._volume * aspect**2 * alike / mean

    def _yielding(self, p: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Set out to the changes of volume that p causes, by compression and by seepage."""
        slab, jumps = self.space.slab, np.array([[-1.0, 1.0], [1.0, -1.0]])
        np.multiply(self._compliances, -p, out)
        p = slab.spread(p.copy())
        for step, factors in zip(slab.steps, self._conductances, strict=True):
            pair = np.array([0, step])
            stencil = VoxelStencil(pair, np.zeros(2), jumps, pair)
            add_stencil(stencil, slab.to_last_voxel(factors), p, out)
        return slab.fold(out)

    def _couple(self, swelling: float, function: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Add the forces of p, and the changes of volume under u, which has its copies."""
        slab, corners, slopes, p = self.space.slab, self._corners, self._slopes, function[-1]
        add_stencil(constant_stencil(corners, slopes), slab.to_last_voxel(p), p, out.reshape(-1))
        self.solid.folded(out[:-1])
        growth = np.array([swelling * self._volume])
        change = VoxelStencil(corners[:1], growth, slopes[None], corners)
        add_stencil(change, slab.to_last_voxel(self._has_pressure), function.reshape(-1), out[-1])
        return out


def minimal_residuals(
    matrix: MixedMatrix, precondition: Apply, x: np.ndarray, r: np.ndarray
) -> Iterator[None]:
    """Improve x by MINRES, until rounding takes over. Its residual r is overwritten."""
    space = matrix.space
    z, work, last_r, direction, last_direction = (space.zeros() for _ in range(5))
    norm = rest = first = math.sqrt(max(space.dot(precondition(r, z), r), 0))
    last_norm, last_cos, cos, last_sin, sin = 1.0, 1.0, 1.0, 0.0, 0.0
    while norm > 0 and abs(rest) > NOISE * first:
        # Lanczos's step, on residuals that are not normalized.
        z /= norm
        diagonal = space.dot(z, matrix.multiply(z, work))
        last_r *= -norm / last_norm
        last_r += work
        last_r -= np.multiply(r, diagonal / norm, work)
        r, last_r = last_r, r
        last_norm, norm = norm, math.sqrt(max(space.dot(precondition(r, work), r), 0))
        # Givens's rotations keep the tridiagonal matrix factored.
        turned = cos * diagonal - last_cos * sin * last_norm
        if not (pivot := math.hypot(turned, norm)) > 0:
            return
        last_direction *= -last_sin * last_norm
        last_direction += z
        last_direction -= np.multiply(direction, sin * diagonal + last_cos * cos * last_norm, z)
        last_direction /= pivot
        direction, last_direction = last_direction, direction
        last_cos, cos, last_sin, sin = cos, turned / pivot, sin, norm / pivot
        x += np.multiply(direction, cos * rest, z)
        rest, z, work = -sin * rest, work, z
        yield


def _shear_moduli(matrix: VoxelMatrix) -> np.ndarray:
    """Return each tensor's shear modulus, as the mean over all directions."""
    dim, tensors = matrix.space.components, matrix.tensors
    shears = np.einsum("tijij->t", tensors) - np.einsum("tiijj->t", tensors) / dim
    return shears / (dim * (dim + 1) - 2)


def _plus(matrix: VoxelMatrix, tensor: np.ndarray, factors: np.ndarray) -> VoxelMatrix:
    """Add a multiple of a tensor to each voxel, by the matrix's own tensors if they span it."""
    tensors = matrix.tensors
    weights = np.linalg.lstsq(tensors.reshape(len(tensors), -1).T, tensor.ravel())[0].round(12)
    if np.array_equal(np.tensordot(weights, tensors, 1), tensor):
        return replace(matrix, coefficients=matrix.coefficients + np.outer(weights, factors))
    coefficients = np.vstack([matrix.coefficients, factors])
    return replace(matrix, tensors=np.vstack([tensors, [tensor]]), coefficients=coefficients)
