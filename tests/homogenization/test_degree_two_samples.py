"""`effective` with u of degree 2, against an independent solver and against DOLFINx."""

import numpy as np
import pytest
import ufl
from curved import mapped, unit_box
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from models import CELL_TYPES, COMM, DIMENSION, box
from refined_images import lame_tensors, refined_tensor
from voxels import blobs, meshes_for, paint

import lod_fenicsx as lod

DX = ufl.dx(degree=4)


def residual(meshes, law, shape=()):
    V = fem.functionspace(meshes.fine, ("Lagrange", 2, shape))
    u = fem.Function(V)
    return ufl.inner(law(ufl.grad(u)), ufl.grad(ufl.TestFunction(V))) * DX, u, meshes


def on_pixels(image, law, shape=()):
    meshes = meshes_for(image.shape, 4)
    k = paint(fem.Function(fem.functionspace(meshes.fine, ("DG", 0))), image)
    return residual(meshes, lambda g: law(k, g), shape)


@pytest.mark.parametrize("boundary", ["periodic", "linear", "insulated"])
def test_conduction_with_pores(boundary):
    image = blobs((12, 8), 3, 0.8)
    problem = on_pixels(image, lambda k, g: k * g)
    found = lod.effective(*problem, boundary, gradients=[[2, 0]], lower_bound=True)
    expected = refined_tensor(image[None], np.eye(2)[None, None, :, None], boundary, 2)
    assert found.tensor == pytest.approx(expected, abs=2e-5) and found.element == "degree 2"
    assert found.responses[0] == pytest.approx(2 * expected[0], abs=1e-4)
    assert (found.lower_bound.diagonal() < expected.diagonal()).all()


@pytest.mark.parametrize("boundary", ["periodic", "linear"])
@pytest.mark.parametrize("other", [0.0, 1e4])
@pytest.mark.slow
def test_the_moduli_of_rubber(boundary, other):
    image = np.where(blobs((12, 8), 3, 0.8), 1, other)
    problem = on_pixels(image, lambda k, g: k * (5e3 * ufl.tr(g) * ufl.Identity(2) + g + g.T), (2,))
    expected = refined_tensor(np.array([5e3 * image, image]), lame_tensors(2), boundary, 2)
    found = lod.effective(*problem, boundary).moduli
    assert found["young"] + found["shear"] == pytest.approx(
        1 / np.linalg.inv(expected).diagonal(), rel=2e-3
    )


def check_against_dolfinx(meshes, dim):
    x = ufl.SpatialCoordinate(meshes.fine)
    k = 1 + 9 * x[0] * x[dim - 1]
    F, u, _ = problem = residual(meshes, lambda g: k * g)
    found, V = lod.effective(*problem, "insulated", tolerance=1e-8), u.function_space
    sides = fem.locate_dofs_geometrical(V, lambda x: np.isclose(np.abs(x[0] - 0.5), 0.5))
    u.interpolate(lambda x: x[0])
    zero = fem.Constant(meshes.fine, 0.0) * ufl.TestFunction(V) * DX
    w = LinearProblem(
        ufl.derivative(F, u),
        zero,
        bcs=[fem.dirichletbc(u, sides)],
        petsc_options_prefix="reference_",
        petsc_options={"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-12},
    ).solve()
    energy = fem.assemble_scalar(fem.form(k * ufl.dot(ufl.grad(w), ufl.grad(w)) * DX))
    assert found.tensor[0, 0] == pytest.approx(COMM.allreduce(energy), rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_all_cell_types_give_the_numbers_of_dolfinx(cell_type):
    check_against_dolfinx(lod.NestedMesh(box(cell_type, 2), 2), DIMENSION[cell_type])


@pytest.mark.slow
@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral"])
def test_curved_cells_give_the_numbers_of_dolfinx(cell_type):
    def bent(x):
        return x + np.outer((x * (1 - x))[:, :2].prod(axis=1), np.eye(x.shape[1])[1])

    coarse = mapped(unit_box(cell_type, [2, 2]), bent, degree=2)
    meshes = lod.NestedMesh(coarse, 3, geometry_degree=2)
    check_against_dolfinx(meshes, 2)
    assert lod.effective(*residual(meshes, lambda g: 3 * g)).tensor == pytest.approx(
        3 * np.eye(2), abs=1e-9
    )


def test_a_nonlinear_response_of_layers():
    layers = np.broadcast_to(np.repeat([1.0, 5.0], 4)[:, None], (8, 8))
    problem = on_pixels(layers, lambda k, g: k * (1 + ufl.dot(g, g)) * g)
    # The slopes 2 and 1 both carry a flux of 10.
    found = lod.effective(*problem, gradients=[[1.5, 0], [0, 2]])
    np.testing.assert_allclose(found.responses, [[10, 0], [0, 30]], 5e-5, 1e-8)
