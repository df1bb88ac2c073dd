"""Fine nodes on the curves of the coarse cells, against exact solutions."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from curved import ball, from_arrays, integral, mapped, on_rim, quarter_ring, unit_box
from dolfinx import fem, mesh
from models import COMM, DIMENSION, PAPER
from ufl import dot, grad, inner

import lod_fenicsx as lod
from lod_fenicsx.mesh.nested import hierarchy_of

pytestmark = pytest.mark.filterwarnings("error::lod_fenicsx.LodWarning")
LONG, dx = pytest.mark.long, ufl.dx(degree=2)
KINDS = ["triangle", "quadrilateral", "tetrahedron", "hexahedron"]
QUICK = [KINDS[0], *(pytest.param(kind, marks=LONG) for kind in KINDS[1:])]


@pytest.mark.parametrize("degree", [2, 3])
@pytest.mark.parametrize("cell_type", KINDS)
def test_a_map_of_the_cells_own_degree_is_followed_exactly(cell_type, degree):
    def move(x):
        return x + 0.15 * np.roll(x, 1, axis=1) ** degree

    dim = DIMENSION[cell_type]
    found = hierarchy_of(
        lod.NestedMesh(mapped(unit_box(cell_type, [2] * dim), move, degree), 3)
    ).mesh
    lattice = move(np.indices([7] * dim).reshape(dim, -1).T / 6)
    assert np.abs(found.x[:, None, :dim] - lattice).max(axis=2).min(axis=1).max(initial=0) < 1e-13
    cells, nodes = np.arange(len(found.topology.owned)), found.x[found.x_dofs, :dim]
    assert found.points() == pytest.approx(found.x[found.point_numbers(), :dim])
    assert found.child_centres().reshape(-1, dim) == pytest.approx(nodes.mean(axis=1))
    rule, volume = found.quadrature, integral(fem.Constant(found.fine, 1.0))
    assert COMM.allreduce(rule.volumes(cells).sum()) == pytest.approx(volume, rel=1e-12)
    assert (rule.determinants(cells) * rule.weights).sum(axis=2) == pytest.approx(
        rule.volumes(cells)
    )


def test_straight_cells_of_any_degree_keep_every_digit():
    box = unit_box("triangle", (3, 2))
    first, second = (lod.NestedMesh(mapped(box, lambda x: 0.3 * x, p), 5) for p in (1, 2))
    ring, chords = (quarter_ring((2, 3), degree=degree) for degree in (2, 1))
    pairs = (first, second), (lod.NestedMesh(ring, 5, curved=False), lod.NestedMesh(chords, 5))
    for pair in pairs:
        a, b = (np.unique(np.vstack(COMM.allgather(one.fine.geometry.x)), axis=0) for one in pair)
        assert np.array_equal(a, b)


def test_an_inverted_cell_is_refused_with_its_place():
    def dented(x):
        return x + np.isclose(x, [0.25, 0]).all(axis=1, keepdims=True) * [0, 0.45]

    coarse = mapped(unit_box("triangle", (2, 2)), dented)
    with pytest.raises(lod.InputError, match=r"inside out at \(0\.[0-4]"):
        lod.NestedMesh(coarse, 8)
    assert lod.NestedMesh(coarse, 8, curved=False).refinement == 8


def test_periodic_sides_must_curve_alike():
    def waved(x, growth):
        return x + 0.1 * np.sin(2 * np.pi * x[:, 1:]) * [0, 1] * (1 + growth * x[:, :1])

    box = unit_box("quadrilateral", (2, 2))
    assert lod.NestedMesh(mapped(box, lambda x: waved(x, 0)), 4, periodic="x").refinement == 4
    with pytest.raises(lod.InputError, match="curve differently"):
        lod.NestedMesh(mapped(box, lambda x: waved(x, -0.5)), 4, periodic="x")


def poisson(meshes, k=1.0, **method):
    """With k = 1 its solution on the unit ball is cos(πr²/2)."""
    V, x = fem.functionspace(meshes.fine, ("Lagrange", 1)), ufl.SpatialCoordinate(meshes.fine)
    w, v, exact = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.cos(np.pi / 2 * dot(x, x))
    a, L = k * dot(grad(w), grad(v)) * dx, -ufl.div(grad(exact)) * v * dx
    return lod.LinearProblem(
        a, L, meshes, bcs=[fem.dirichletbc(0.0, on_rim(V), V)], **PAPER | method
    ), exact


@pytest.mark.parametrize("cell_type", QUICK)
def test_the_rates_on_a_disc_and_a_ball(cell_type):
    coarse, errors = ball(cell_type, 3 if cell_type in KINDS[::2] else 2, 4), []
    for refinement in (2, 4, 8):
        problem, exact = poisson(lod.NestedMesh(coarse, refinement), tolerance=1e-7)
        e = problem.solve() - exact
        errors.append([integral(dot(grad(e), grad(e))), integral(e * e)])
    rates = np.log2(np.divide(errors[:-1], errors[1:])) / 2
    print(cell_type, rates.round(3).tolist())
    assert rates[-1] == pytest.approx([1, 2], abs=0.06)


@pytest.mark.parametrize("solver", ["direct", "multigrid", "stars", "amg"])
def test_each_linear_solver(solver):
    meshes = lod.NestedMesh(ball("triangle", 3), 12)
    found, expected = (
        poisson(meshes, **m)[0].solve()
        for m in ({"tolerance": 1e-5, "linear_solver": solver}, {"tolerance": 1e-10})
    )
    e, g = grad(found - expected), grad(expected)
    assert integral(dot(e, e)) <= 1e-10 * integral(dot(g, g))


@pytest.mark.parametrize("cell_type", QUICK[:2])
def test_the_plain_method_keeps_its_rate(cell_type):
    errors = []
    for count in (2, 4, 8):
        meshes = lod.NestedMesh(ball(cell_type, count), 64 // count)
        x = ufl.SpatialCoordinate(meshes.fine)
        k = 1.1 + ufl.sin(40 * x[0]) * ufl.sin(40 * x[1])
        found = poisson(meshes, k, layers=3, estimate=False)[0].solve()
        expected = poisson(meshes, k, tolerance=1e-5)[0].solve()
        errors.append(integral(inner(*[grad(found - expected)] * 2)) ** 0.5)
    print(cell_type, rates := np.log2(np.divide(errors[:-1], errors[1:])))
    assert rates.min() > 1


@pytest.mark.parametrize(("degree", "margin"), [(1, 1e-9), (2, 1e-9), (1, 0.04)])
def test_a_rim_that_is_fixed_by_its_equation_is_refused(degree, margin):
    meshes = lod.NestedMesh(ball("triangle", 2, degree), 8)
    V = fem.functionspace(meshes.fine, ("Lagrange", 1))
    rim = fem.locate_dofs_geometrical(V, lambda x: abs(np.hypot(x[0], x[1]) - 1) < margin)
    w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    with pytest.raises(lod.InputError, match="coarse vertices of a curved boundary"):
        lod.LinearProblem(
            dot(grad(w), grad(v)) * dx, v * dx, meshes, bcs=[fem.dirichletbc(0.0, rim, V)]
        )


def test_a_saved_basis_belongs_to_its_curves(tmp_path):
    path, coarse = COMM.bcast(tmp_path) / "basis.lod", ball("triangle", 2)
    curved, straight, again = (
        poisson(lod.NestedMesh(coarse, 4, curved=c), estimate=False)[0] for c in (True, False, True)
    )
    straight.save_basis(path)
    with pytest.warns(lod.LodWarning, match="curved=False"):
        curved.load_basis(path)
    curved.save_basis(path)
    again.load_basis(path)
    assert again.solve().x.array == pytest.approx(curved.solve().x.array, abs=1e-12)
    assert again.report.computed_cells == 0
    with pytest.raises(lod.InputError, match="a curved mesh"):
        straight.load_basis(path)


def stress_at(coarse, refinement, point, is_loaded, pull, young=1.0, nu=0.3):
    """σ_yy in the cells at a point, under a normal load and with symmetry on the axes' planes."""
    meshes = lod.NestedMesh(coarse, refinement)
    fine, dim = meshes.fine, len(point)
    V = fem.functionspace(fine, ("Lagrange", 1, (dim,)))
    u, v, E, nu = (
        fem.Function(V),
        ufl.TestFunction(V),
        *(fem.Constant(fine, c) for c in (young, nu)),
    )
    stress, bcs = lod.laws.hooke(grad(u), E, nu), []
    for i in range(dim):
        facets = mesh.locate_entities_boundary(fine, dim - 1, lambda x, i=i: abs(x[i]) < 1e-12)
        bcs.append(
            fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(i), dim - 1, facets), V.sub(i))
        )
    rim = mesh.meshtags(
        fine, dim - 1, np.sort(mesh.locate_entities_boundary(fine, dim - 1, is_loaded)), 1
    )
    load = fem.Constant(fine, pull) * dot(ufl.FacetNormal(fine), v) * ufl.ds(1, subdomain_data=rim)
    lod.MultiscaleProblem(
        inner(stress, grad(v)) * dx - load, u, meshes, bcs=bcs, tolerance=1e-5
    ).solve()
    values = fem.Function(fem.functionspace(fine, ("DG", 0)))
    values.interpolate(
        fem.Expression(stress[1, 1], values.function_space.element.interpolation_points)
    )
    has_point = np.isclose(fine.geometry.x[fine.geometry.dofmaps[0], :dim], point).all(2).any(1)
    return np.concatenate(
        COMM.allgather(values.x.array[values.function_space.dofmap.list[has_point, 0]])
    ).mean()


def test_nafems_le1():
    def is_outer(x):
        return np.hypot(x[0] / 3.25, x[1] / 2.75) > 0.9999

    coarse = quarter_ring((5, 10), (2, 1), (3.25, 2.75))
    # These moduli make plane strain the plane stress of E = 210 GPa and ν = 0.3.
    moduli = 210e9 * 1.6 / 1.3**2, 0.3 / 1.3
    found = [stress_at(coarse, r, (2, 0), is_outer, 1e7, *moduli) / 1e6 for r in (8, 16, 32)]
    print("LE1", found)
    assert found[-1] == pytest.approx(92.7, rel=0.02)
    assert abs(found[2] - found[1]) < 0.7 * abs(found[1] - found[0])


def test_lames_thick_cylinder():
    found = stress_at(
        quarter_ring((4, 8)), 16, (1, 0), lambda x: np.hypot(x[0], x[1]) < 1.001, -1.0
    )
    print("cylinder", found)
    assert found == pytest.approx(5 / 3, rel=0.02)


@LONG
def test_a_thick_sphere():
    cube = np.indices((2, 2, 2)).reshape(3, -1).T[:, ::-1]
    faces = [np.flatnonzero(cube[:, k]) for k in range(3)]
    points, cells = np.vstack([cube[1:], 2 * cube[1:]]), np.array([[*f - 1, *f + 6] for f in faces])
    shell = lod.NestedMesh(from_arrays(MPI.COMM_SELF, "hexahedron", cells, points), 3).fine

    def rounded(x):
        level = x.max(axis=1, keepdims=True) - 1
        return x / np.linalg.norm(x, axis=1, keepdims=True) * (1 + 0.2 * level + 0.8 * level**2)

    coarse = mapped(shell, rounded)
    found = stress_at(coarse, 16, (1, 0, 0), lambda x: np.linalg.norm(x, axis=0) < 1.001, -1.0)
    print("sphere", found)
    assert found == pytest.approx((2 + 8) / (2 * 7), rel=0.02)
