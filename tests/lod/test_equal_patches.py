"""Solving equal patches once must give what solving every patch gives."""

import numpy as np
import pytest
import ufl
from bodies import body
from curved import mapped, unit_box
from models import (
    CELL_TYPES,
    COMM,
    DIMENSION,
    box,
    irregular,
    left,
    max_abs,
    model,
    rough,
    square_on_the_last_rank,
)

import lod_fenicsx as lod
from lod_fenicsx.lod.correctors import problems
from lod_fenicsx.lod.correctors.equality import equal_cells
from lod_fenicsx.lod.correctors.petsc import PetscSolver
from lod_fenicsx.lod.correctors.problems import PatchLoads

pytestmark = pytest.mark.slow
# With this many cells along an axis, no coordinate is exact.
CELLS = 12
dx = ufl.dx(degree=2)


def waves(periods=CELLS):
    return lambda x: np.prod(1.2 + np.sin(2 * np.pi * periods * x + 1), axis=0)


def one_child(x):
    """A fine cell of a mesh with refinement 4, at the middle of the square."""
    return (np.abs(x[:2] - 0.5 - 1.5 / (4 * CELLS)) < 1e-3).all(axis=0)


def plane(c=None, cell_type="quadrilateral", **options):
    return model(box(cell_type, CELLS), 4, c=c or waves(), **options)


def class_count(basis):
    twins = equal_cells(basis.linearization, None, np.arange(basis.space.hierarchy.cell_count))
    return len(np.unique(twins))


def each_alone(linearization, load, cells):
    return np.arange(len(linearization.space.topology.cells))


def checked_classes(m, limit=1e-10, **options):
    """Compare the basis with that of single patches, and count the classes of cells."""
    basis = m.inside(**{"layers": 1} | options).basis()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(problems, "equal_cells", each_alone)
        expected = m.inside(**{"layers": 1} | options).basis()
    assert max_abs(basis.stored.values - expected.stored.values) < limit
    return class_count(basis)


@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_a_periodic_material_has_one_class_for_each_shape(cell_type):
    n = 7 if DIMENSION[cell_type] == 3 else CELLS
    m = model(box(cell_type, n), 3, c=waves(n), fixed=[left])
    assert checked_classes(m) == {"triangle": 2, "tetrahedron": 6}.get(cell_type, 1)


@pytest.mark.parametrize("layers", [0, 1, 2])
def test_each_class_of_patches_is_solved_once(layers, monkeypatch):
    m, solves, solve = plane(), [], PetscSolver._solve
    expected = m.inside(layers=layers).basis().stored.values
    monkeypatch.setattr(PetscSolver, "_solve", lambda *a: solves.append(1) or solve(*a))
    found = m.inside(layers=layers, corrector_solver="petsc").basis().stored.values
    assert max_abs(found - expected) < 1e-10
    assert len(solves) <= (2 * layers + 3) ** 2 <= COMM.allreduce(len(solves))


@pytest.mark.parametrize("interpolation", ["l2", "weighted"])
@pytest.mark.parametrize("contrast", [1, 1e10])
def test_one_soft_fine_cell_keeps_its_coarse_cell_apart(contrast, interpolation):
    def c(x):
        is_stiff = (x[0] * CELLS % 1 > 0.5) & (x[1] * CELLS % 1 > 0.5)
        return np.where(is_stiff, contrast, 1 + 1e-8 * one_child(x))

    basis = plane(c).inside(layers=1, interpolation=interpolation).basis()
    assert class_count(basis) == 2
    # The comparison must not rely on the fingerprints, which only save work.
    basis.linearization.fingerprints[:] = 0.0
    assert class_count(basis) == 2


def test_a_soft_axis_and_a_weak_term_keep_a_cell_apart():
    m = plane(lambda x: 1 + 1e-8 * one_child(x))
    u, v = m.u, ufl.TestFunction(m.u.function_space)
    laplace = ufl.dot(ufl.grad(u), ufl.grad(v))
    for terms in u.dx(0) * v.dx(0) + 1e-4 * m.c * u.dx(1) * v.dx(1), laplace + m.c * u * v:
        # The patches hold a reaction only if it is strong somewhere.
        strong = 1e3 * ufl.conditional(ufl.SpatialCoordinate(m.meshes.fine)[0] < 1 / CELLS, 1, 0)
        F = (terms + strong * u * v - v) * dx
        basis = m.inside(F, layers=1, source_correction=True).basis()
        assert basis.linearization.held == ["cell"]
        assert class_count(basis) == 3


def test_a_period_of_several_cells():
    assert checked_classes(plane(waves(4), "triangle"), layers=2) == 18


def test_a_material_that_repeats_only_in_part():
    m = plane(lambda x: np.where(x[0] < 0.25, rough(48)(x), np.where(x[1] < 0.5, 1.0, 1e4)))
    assert checked_classes(m) == 3 * CELLS + 2


def test_nothing_repeats_in_a_random_material_or_on_an_irregular_mesh():
    assert checked_classes(plane(rough(48))) == CELLS**2
    m = model(irregular("quadrilateral", 5), 4, c=lambda x: 1 + 0 * x[0])
    assert checked_classes(m) == 25


def test_cells_with_one_matrix_and_different_sizes_differ_in_their_interpolation():
    coarse = box("quadrilateral", CELLS)
    coarse.geometry.x[:] += np.maximum(coarse.geometry.x - 0.5, 0)
    m = model(coarse, 4, c=lambda x: 1 + 0 * x[0], fixed=[left])
    assert checked_classes(m, interpolation="weighted") == 4


def test_equal_cells_that_list_their_vertices_in_other_orders(monkeypatch):
    # The vertices stay in place, and the cells are still turned at random.
    class Still(np.random.Generator):
        def uniform(self, low, high, shape):
            return np.zeros(shape)

    with monkeypatch.context() as patch:
        patch.setattr(np.random, "default_rng", lambda seed: Still(np.random.PCG64(seed)))
        coarse = irregular("quadrilateral", CELLS)
    assert checked_classes(model(coarse, 4, c=waves())) == 8


@pytest.mark.parametrize("solver", ["condensed", "petsc"])
def test_wells_and_a_side_that_is_fixed_in_part(solver):
    m = plane(fixed=[lambda x: left(x) & (x[1] < 0.51)])
    m.fix(lambda x: np.hypot(x[0] - 25 / 48, x[1] - 26 / 48) < 1e-6, 1.0)
    m.fix(lambda x: np.hypot(x[0] - 0.25, x[1] - 0.75) < 1e-6, 1.0)
    assert checked_classes(m, corrector_solver=solver) == 2


def test_inactive_cells():
    def c(x):
        is_pore = (x[0] * CELLS % 1 > 0.75) & (x[1] * CELLS % 1 > 0.5)
        return 1.0 * ~(is_pore | one_child(x) | (x[:2] > 0.75).all(axis=0))

    assert checked_classes(plane(c)) == 3


@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral"])
def test_a_periodic_box(cell_type):
    meshes = lod.NestedMesh(box(cell_type, CELLS), 4, periodic=["y"])
    m = model(meshes, None, c=waves(), fixed=[left])
    assert checked_classes(m, layers=2) == (4 if cell_type == "triangle" else 2)


def test_a_body_with_one_component_held():
    m = body(box("quadrilateral", CELLS), 4, c=waves())
    m.hold(lambda x: np.isclose(x[1], 0) & (x[0] > 0.49), component=1)
    assert checked_classes(m) == 1


def test_curved_cells():
    def bulge(x):
        x = np.round(2 * CELLS * x) / (2 * CELLS)
        return x + np.outer((x[:, 1] == 1) * np.sin(np.pi * CELLS * x[:, 0]) ** 2, [0, 0.01])

    coarse = mapped(unit_box("quadrilateral", (CELLS, CELLS)), bulge)
    assert checked_classes(model(coarse, 4, c=lambda x: 1 + 0 * x[0], fixed=[left])) == 2


@pytest.mark.parametrize(
    "options",
    [{"low_memory": True}, {"source_correction": True}, {"update_tolerance": 0.0}],
    ids=lambda options: next(iter(options)),
)
def test_tiles_loads_and_updates_give_the_same_solution(options, monkeypatch):
    def solution():
        m = plane(f=lambda x: np.where(x[0] < 0.5, 1.0, np.where(x[1] < 0.5, -1.0, 0.0)))
        problem = m.problem(layers=1, **options)
        problem.solve()
        m.c.interpolate(lambda x: waves()(x) + (x[0] > 0.5) * (x[1] > 0.25))
        return problem.solve().x.array.copy()

    monkeypatch.setattr(problems, "TILE_BYTES", 0)
    monkeypatch.setattr(problems, "LOW_MEMORY_BYTES", 0)
    found = solution()
    monkeypatch.setattr(problems, "equal_cells", each_alone)
    assert max_abs(found - solution()) < 1e-10 * max_abs(found)


def test_a_local_load_visits_only_the_cells_of_its_patch(monkeypatch):
    basis = plane(rough(48)).inside(layers=1).basis()
    linearization, space, visited = basis.linearization, basis.space, []
    is_loaded = space.topology.owned == 5 * CELLS + 5
    load = space.zeros() + is_loaded[:, None]
    whole = basis.problems.solve(linearization, PatchLoads(extra=load)).values
    elements = linearization.elements
    monkeypatch.setattr(
        linearization, "elements", lambda cells, *a: visited.extend(cells) or elements(cells, *a)
    )
    found = basis.problems.correct(linearization, load)
    assert max_abs(found - whole) < 1e-12 * max_abs(whole)
    assert COMM.allreduce(len(set(visited))) == 9
    assert np.array_equal(load, space.zeros() + is_loaded[:, None])


@pytest.mark.parametrize("options", [{}, {"low_memory": True}, {"source_correction": True}])
def test_a_rank_may_own_none_of_the_equal_cells(options):
    coarse = square_on_the_last_rank(8)
    models = [model(cells, 4, c=waves(8)) for cells in (coarse, box("triangle", 8))]
    found, expected = (m.seminorm(m.solve(layers=1, **options)) for m in models)
    assert found == pytest.approx(expected, rel=1e-10)
