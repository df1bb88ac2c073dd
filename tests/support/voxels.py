"""Images on Q1 cells, with an independent solver in SciPy that knows nothing of the package."""

from itertools import product

import numpy as np
import ufl
from dolfinx import fem, mesh
from models import COMM
from scipy import sparse
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import splu

import lod_fenicsx as lod
from lod_fenicsx.forms.composition import gradient_basis
from lod_fenicsx.homogenization.phases import Census
from lod_fenicsx.homogenization.voxels import VoxelSample
from lod_fenicsx.linear.voxels.matrix import VoxelMatrix, VoxelSpace
from lod_fenicsx.mesh.slab import Slab

VOIGT = {2: [(0, 0), (1, 1), (0, 1)], 3: [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]}


def blobs(shape, seed, share=0.6, width=1.0):
    """A periodic image of 0 and 1, indexed [x, y, z], with that share of ones."""
    noise = gaussian_filter(np.random.default_rng(seed).normal(size=shape), width, mode="wrap")
    return 1.0 * (noise < np.quantile(noise, share))


def hooke(dim, nu):
    """The tensor of rank four for E = 1, in plane strain if dim is 2."""
    lam, mu, eye = nu / (1 + nu) / (1 - 2 * nu), 0.5 / (1 + nu), np.eye(dim)
    pairs = np.einsum("ik,jl->ijkl", eye, eye)
    return lam * np.einsum("ij,kl->ijkl", eye, eye) + mu * (pairs + pairs.swapaxes(2, 3))


class Lattice:
    """The matrices of an image on the box whose longest side is 1."""

    def __init__(self, image, tensor=None):
        self.image, self.dim, self.h = image, image.ndim, 1 / max(image.shape)
        dim, self.shape = self.dim, np.add(image.shape, 1)
        tensor = np.eye(dim)[None, :, None] if tensor is None else tensor
        self.count, corners = len(tensor), np.array(list(product((0, 1), repeat=dim)))
        gauss = np.array(list(product(0.5 + np.array([-1, 1]) / 12**0.5, repeat=dim)))
        factors = np.where(corners, gauss[:, None], 1 - gauss[:, None])
        shapes = factors.prod(axis=2)
        slopes = shapes[:, :, None] / factors * (2 * corners - 1) / self.h
        weight = self.h**dim / len(gauss)
        self._element = weight * np.einsum("qaj,ijkl,qbl->aibk", slopes, tensor, slopes)
        self._mass = weight * shapes.T @ shapes
        self.index = np.indices(self.shape).reshape(dim, -1).T
        cells = np.indices(image.shape).reshape(dim, -1).T
        self._nodes = np.ravel_multi_index((cells[:, None] + corners).T, self.shape).T
        self.x = self.index * self.h
        self.stiffness = self._assemble(self._element, image, self.count)

    def mass(self, weights):
        return self._assemble(self._mass, weights, 1)

    def _assemble(self, element, weights, count):
        dofs = (self._nodes[:, :, None] * count + np.arange(count)).reshape(len(self._nodes), -1)
        rows, columns = np.broadcast_arrays(dofs[:, :, None], dofs[:, None])
        values = weights.reshape(-1, 1) * element.ravel()
        return sparse.csr_array((values.ravel(), (rows.ravel(), columns.ravel())))

    def copies(self, periodic=(), fixed=None):
        """The matrix from the free unknowns to all."""
        index = self.index.copy()
        index[:, list(periodic)] %= self.shape[list(periodic)] - 1
        rows = np.arange(len(index)) if fixed is None else np.flatnonzero(~fixed)
        columns = np.unique(np.ravel_multi_index(index[rows].T, self.shape), return_inverse=True)[1]
        matrix = sparse.csr_array(
            (np.ones(len(rows)), (rows, columns)), (len(index), columns.max() + 1)
        )
        return sparse.kron(matrix, sparse.eye(self.count), format="csr")

    def solve(self, matrix, load, start, copies):
        """Iterates a shifted factorization, which also copes with a singular matrix."""
        reduced = (copies.T @ matrix @ copies).tocsc()
        diagonal = reduced.diagonal()
        factors = splu(
            reduced + sparse.diags(np.where(diagonal > 0, 1e-9 * diagonal, 1.0), format="csc")
        )
        # At a contrast of 1e8 the shift is as stiff as the softest motions, which settle slowly.
        for _ in range(100):
            start = start + copies @ factors.solve(copies.T @ (load - matrix @ start))
        return start

    def units(self):
        """The unit gradients, or the unit strains."""
        if self.count == 1:
            return np.eye(self.dim)[:, None]
        units = [np.outer(*np.eye(self.dim)[[i, j]]) for i, j in VOIGT[self.dim]]
        return [(unit + unit.T) / 2 for unit in units]

    def tensor(self, boundary):
        dim, units = self.dim, self.units()
        on_side, solutions = (self.index == 0) | (self.index == self.shape - 1), []
        for axis, unit in enumerate(units):
            if boundary == "periodic":
                copies = self.copies(range(dim))
            else:
                copies = self.copies(
                    (), on_side.any(1) if boundary == "linear" else on_side[:, axis]
                )
            solutions.append(self.solve(self.stiffness, 0, (self.x @ unit.T).ravel(), copies))
        solutions = np.array(solutions)
        tensor = solutions @ self.stiffness @ solutions.T / (self.image.size * self.h**dim)
        return np.diag(tensor.diagonal()) if boundary == "insulated" else tensor

    def at_dofs(self, V):
        """The lattice's node at each dof of a DOLFINx space."""
        places = np.rint(V.tabulate_dof_coordinates()[:, : self.dim] / self.h).astype(int)
        return np.ravel_multi_index(places.T, self.shape)


def meshes_for(shape, refinement, cell_type=None, **options):
    size, cells = np.divide(shape, max(shape)), [count // refinement for count in shape]
    create = mesh.create_rectangle if len(shape) == 2 else mesh.create_box
    kind = mesh.CellType[cell_type or ("quadrilateral", "hexahedron")[len(shape) - 2]]
    return lod.NestedMesh(create(COMM, [0 * size, size], cells, kind), refinement, **options)


def paint(function, image):
    function.interpolate(lambda x: image[tuple((x[: image.ndim] * max(image.shape)).astype(int))])
    return function


def sample(image, refinement, law=None, components=None, **options):
    """F, u and the meshes for the flux law(k, ∇u), with k from the image. And k itself."""
    meshes = meshes_for(image.shape, refinement, **options)
    V = fem.functionspace(meshes.fine, ("Lagrange", 1, (components,) if components else ()))
    u, k = fem.Function(V), paint(fem.Function(fem.functionspace(meshes.fine, ("DG", 0))), image)
    flux = k * ufl.grad(u) if law is None else law(k, ufl.grad(u))
    return (ufl.inner(flux, ufl.grad(ufl.TestFunction(V))) * ufl.dx(degree=2), u, meshes), k


def matrix_of(image, boundary, tensor=None):
    """With several tensors, there is an image of the factors of each."""
    tensor = np.eye(image.ndim)[None, :, None] if tensor is None else tensor
    images, tensors = (image, tensor) if tensor.ndim == 5 else (image[None], tensor[None])
    shape = images.shape[1:]
    slab = Slab(COMM, shape, np.divide(shape, max(shape)), boundary == "periodic")
    coefficients = slab.zeros(len(images))
    for own, values in zip(slab.inside(coefficients), images, strict=True):
        own[:] = values.T[slab.planes].reshape(slab.voxels)
    return VoxelMatrix(VoxelSpace(slab, tensors.shape[1]), tensors.copy(), coefficients)


def voxel_sample(image, boundary, tensor=None, **options):
    matrix = matrix_of(image, boundary, tensor)
    slab, basis = matrix.space.slab, gradient_basis(*matrix.tensors.shape[1:3])
    in_basis = np.einsum("aij,tijkl,bkl->tab", basis, matrix.tensors, basis)
    values = np.moveaxis(slab.inside(matrix.coefficients), 0, -1).reshape(-1, len(in_basis))
    census = Census(COMM, basis, slab.size.prod())
    tensors = values @ in_basis[:, *np.triu_indices(len(basis))]
    census.add(tensors, np.full(len(values), slab.widths.prod()))
    return VoxelSample(matrix, census, boundary, **options)


def solved(image, boundary, tensor=None, tolerance=5e-5):
    """The whole outcome of a solve without a mesh, and its tensor."""
    outcome = voxel_sample(image, boundary, tensor).solve(tolerance)
    return outcome, outcome.tensor


def finite_volumes(image, boundary, factors=(1, 1, 1)):
    """The tensor of a network of resistors, by least squares. It needs no package of ours."""
    dim, index = image.ndim, np.arange(image.size).reshape(image.shape)

    def network(fixed):
        """For each resistor: its conductance, its ends (-1 is a fixed side), and its vector."""
        for axis, unit in enumerate(np.eye(dim)):
            k, own = np.moveaxis(image * factors[axis], axis, 0), np.moveaxis(index, axis, 0)
            count = len(k) - (boundary != "periodic")
            a, b = k[:count], np.roll(k, -1, 0)[:count]
            harmonic = np.divide(2 * a * b, a + b, np.zeros(a.shape), where=a + b > 0)
            yield harmonic, own[:count], np.roll(own, -1, 0)[:count], unit
            if axis in fixed:
                yield 2 * k[0], 0 * own[0] - 1, own[0], unit / 2
                yield 2 * k[-1], own[-1], 0 * own[0] - 1, unit / 2

    def tensor(fixed):
        slopes, rises = [], []
        for conductances, first, second, vector in network(fixed):
            roots, nodes = np.sqrt(conductances).reshape(-1, 1), np.eye(image.size + 1)[:, :-1]
            slopes.append(roots * (nodes[second.ravel()] - nodes[first.ravel()]))
            rises.append(roots * vector)
        slopes, rises = np.vstack(slopes), np.vstack(rises)
        rest = rises - slopes @ np.linalg.lstsq(slopes, rises)[0]
        return rest.T @ rest / image.size

    if boundary == "insulated":
        return np.diag([tensor([axis])[axis, axis] for axis in range(dim)])
    return tensor(range(dim) if boundary == "linear" else ())
