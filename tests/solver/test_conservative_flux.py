"""The conservative flux, measured by DOLFINx's own assembler."""

from itertools import pairwise

import numpy as np
import pytest
import ufl
from curved import ball, on_rim
from dolfinx import cpp, fem, mesh
from models import (
    CELL_TYPES,
    COMM,
    DIMENSION,
    box,
    integral,
    irregular,
    left,
    max_abs,
    model,
    right,
    rough,
)
from scipy import sparse
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import spsolve

import lod_fenicsx as lod
from lod_fenicsx.conservative.flux import cell_values
from lod_fenicsx.mesh.nested import PreparedMesh, hierarchy_of

DX, DS, slow = ufl.dx(degree=4), ufl.ds(degree=4), pytest.mark.slow
SOME_SLOW = [pytest.param(name, marks=[] if name == "triangle" else slow) for name in CELL_TYPES]


def by_cell(integrand, measure=DX):
    """The integral over each owned fine cell, or over its facets on the boundary."""
    domain = ufl.domain.extract_unique_domain(integrand)
    fine = mesh.Mesh(domain.ufl_cargo(), domain)
    Q = fem.functionspace(fine, ("DG", 0))
    vector = fem.assemble_vector(fem.form(integrand * ufl.TestFunction(Q) * measure)).array
    return vector[Q.dofmap.list[: fine.topology.index_map(fine.topology.dim).size_local, 0]]


def flows_of(q, meshes):
    return cell_values(q, hierarchy_of(meshes))[1]


def imbalance(q, meshes, source):
    """The worst cell's imbalance, over what passes that cell."""
    passing = np.abs(flows_of(q, meshes)).sum(axis=1)
    return max_abs((by_cell(ufl.div(q)) + source) / (passing + 1e-7 * max_abs(passing)))


def outflow(q, axis, side):
    fine = q.function_space.mesh
    x, n = ufl.SpatialCoordinate(fine), ufl.FacetNormal(fine)
    where = abs(x[axis] - fem.Constant(fine, float(side))) < 1e-9
    return -integral(ufl.conditional(where, ufl.dot(q, n), 0.0) * DS)


def distance(q, exact):
    return np.sqrt(integral((q - exact) ** 2 * DX) / integral(exact**2 * DX))


def across(coarse, refinement, law="linear", c=None, f=0.0, order=1):
    """u falls from 1 on the left to 0 on the right."""
    m = model(coarse, refinement, law, c, f, (left, right), 2 * order, order)
    m.g.interpolate(lambda x: 1 - x[0])
    return m


def solved(m, **options):
    problem = lod.MultiscaleProblem(m.F, m.u, m.meshes, bcs=m.bcs, **options)
    problem.solve()
    return problem, problem.conservative_flux()


def check(m, problem, q, source=None, error=1e-7):
    """Every cell balances, the two outflows match, and nothing passes the rest of the boundary."""
    assert imbalance(q, m.meshes, by_cell(m.f) if source is None else source) < error
    fluxes = problem.boundary_fluxes()
    found = [outflow(q, 0, side) for side in (0, 1)]
    assert found == pytest.approx(fluxes[:2], abs=error * np.abs(fluxes).max())


def facet_centres(meshes):
    refined = hierarchy_of(meshes).mesh
    return refined.x[refined.x_dofs[:, np.array(refined.pattern.topology[-2])]].mean(axis=2)


def tracer(q, meshes):
    """Flush the unit square with a concentration of 1, by upwind finite volumes on each rank."""
    flows = np.concatenate(COMM.allgather(-flows_of(q, meshes)))
    centres = np.concatenate(COMM.allgather(facet_centres(meshes)))
    names = np.unique(np.rint(3072 * centres) @ [1, 4096, 4096**2], return_inverse=True)[1].ravel()
    cells = np.arange(len(flows)).repeat(flows.shape[1])
    leaves, enters = (
        sparse.csr_array((values.ravel(), (cells, names)))
        for values in (1.0 * (flows > 0), -flows.clip(max=0))
    )
    matrix = sparse.diags_array(flows.clip(min=0).sum(axis=1)) - enters @ leaves.T
    return spsolve(matrix.tocsc(), enters @ (np.bincount(names) == 1))


def image(values):
    return lambda x: values[tuple((x[: values.ndim] * len(values)).astype(int))]


def smooth_noise(size, width=2):
    noise = gaussian_filter(np.random.default_rng(0).normal(size=(size, size)), width)
    return noise / noise.std()


@pytest.mark.parametrize("options", [{}, {"tolerance": 1e-8}], ids=["default", "tight"])
@pytest.mark.parametrize("contrast", [None, 1e6, pytest.param(1e10, marks=slow)])
def test_a_tracer_stays_at_one(contrast, options):
    noise = smooth_noise(128)
    k = np.exp(1.5 * noise) if contrast is None else np.where(noise > 0.3, 1 / contrast, 1.0)
    m = across(box("triangle", 8), 16, c=image(k))
    problem, q = solved(m, **options)
    check(m, problem, q)
    assert np.abs(tracer(q, m.meshes) - 1).max() < 1e-4


@pytest.mark.parametrize("order", [1, pytest.param(2, marks=slow)])
@pytest.mark.parametrize("cell_type", SOME_SLOW)
def test_cells_balance_and_a_uniform_flow_is_exact(cell_type, order):
    dim = DIMENSION[cell_type]
    m = across(irregular(cell_type, 6 // dim), 5 - dim, c=rough(8, 1e4), f=0.1, order=order)
    check(m, *solved(m))
    m.c.x.array[:], m.f.x.array[:] = 3.0, 0.0
    if cell_type == "hexahedron":
        m.F = m.c * ufl.dot(ufl.grad(m.u), ufl.grad(m.F.arguments()[0])) * DX
    q = solved(m, tolerance=1e-10)[1]
    vectors, flows = cell_values(q, hierarchy_of(m.meshes))
    assert max_abs(flows.sum(axis=1) - by_cell(ufl.div(q))) < 1e-13
    middle = fem.Function(fem.functionspace(m.meshes.fine, ("DG", 0, (dim,))))
    middle.interpolate(fem.Expression(q, middle.function_space.element.interpolation_points))
    rows = middle.function_space.dofmap.list[: len(flows), 0]
    assert max_abs(vectors - middle.x.array.reshape(-1, dim)[rows]) < 1e-12
    if cell_type == "hexahedron":
        # The space has no constants on such cells, but the flow through each face is exact.
        refined = hierarchy_of(m.meshes).mesh
        a, b, c, d = refined.x[refined.x_dofs.T[np.transpose(refined.pattern.topology[2])]]
        assert max_abs(np.abs(flows.T) - 1.5 * np.abs(np.cross(d - a, c - b)[..., 0])) < 1e-9
    else:
        assert max_abs(vectors + 3 * np.eye(dim)[0]) < 1e-8


@pytest.mark.parametrize("axis", [0, 1])
def test_layers_are_exact(axis):
    k = 1e8 ** -np.random.default_rng(0).random(16)
    m = across(box("triangle", 4), 4, c=lambda x: k[(16 * x[axis]).astype(int)])
    vectors = cell_values(solved(m, tolerance=1e-8)[1], hierarchy_of(m.meshes))[0]
    exact = 512 * by_cell(m.c) if axis else np.full(len(vectors), 1 / np.mean(1 / k))
    assert max_abs(vectors / exact[:, None] + [1, 0]) < 1e-5


def test_nothing_flows_through_a_barrier():
    is_wall = lambda x: (abs(x[0] - 0.5) < 1 / 32) & (x[1] < 0.75)  # noqa: E731
    m = across(box("triangle", 4), 8, c=lambda x: np.where(is_wall(x), 1e-9, 1.0))
    problem, q = solved(m)
    check(m, problem, q)
    assert max_abs(flows_of(q, m.meshes)[by_cell(m.c) < 1e-9]) < 1e-8


@slow
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral"])
def test_it_converges_with_the_element(cell_type, order):
    errors = []
    for refinement in (4, 8, 16):
        m = model(irregular(cell_type, 3), refinement, order=order)
        x, v = ufl.SpatialCoordinate(m.meshes.fine), m.F.arguments()[0]
        k = 1 + x[0] + x[1] ** 2
        exact = k * ufl.grad(ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1]))
        m.F = (k * ufl.dot(ufl.grad(m.u), ufl.grad(v)) + ufl.div(exact) * v) * DX
        q = solved(m, tolerance=1e-8)[1]
        best = fem.Function(q.function_space)
        best.interpolate(fem.Expression(exact, q.function_space.element.interpolation_points))
        errors.append((distance(q, exact), distance(q, best)))
    for coarse, fine in pairwise(np.array(errors)):
        assert (np.log2(coarse / fine) > [0.95, order - 0.1]).all()


@slow
@pytest.mark.parametrize("cell_type", CELL_TYPES[1:])
def test_curved_cells_balance(cell_type):
    dim = DIMENSION[cell_type]
    meshes = lod.NestedMesh(ball(cell_type, 1), 8 - 2 * dim, geometry_degree=2)
    V = fem.functionspace(meshes.fine, ("Lagrange", 2))
    w, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(meshes.fine)
    a, bcs = ufl.dot(ufl.grad(w), ufl.grad(v)) * DX, [fem.dirichletbc(0.0, on_rim(V), V)]
    problem = lod.LinearProblem(a, dim * v * DX, meshes, bcs=bcs)
    problem.solve()
    q = problem.conservative_flux()
    assert imbalance(q, meshes, by_cell(fem.Constant(meshes.fine, float(dim)))) < 1e-7
    assert distance(q, -x) < 0.2


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"solve_in": "basis"}, marks=slow),
        pytest.param({"formulation": "petrov_galerkin"}, marks=slow),
    ],
    ids=["fine", "galerkin", "petrov_galerkin"],
)
def test_reactions_inflows_and_robin_terms(options):
    m = across(box("triangle", 4), 4, f=1.0)
    x, v = ufl.SpatialCoordinate(m.meshes.fine), m.F.arguments()[0]
    on_top, on_bottom = (ufl.conditional(abs(x[1] - y) < 1e-9, 1.0, 0.0) for y in (1, 0))
    leaving, reaction = on_top * 2 * m.u - on_bottom * x[0], m.u**3 + m.u.dx(1)
    m.F = -(m.F + reaction * v * DX + leaving * v * DS)
    problem, q = solved(m, **options)
    check(m, problem, q, by_cell(m.f - reaction))
    excess = (on_top + on_bottom) * ufl.dot(q, ufl.FacetNormal(m.meshes.fine)) + leaving
    assert max_abs(by_cell(excess, DS)) < 1e-14


@slow
@pytest.mark.parametrize("is_lumped", [False, True])
def test_gravity_and_advection_in_a_nonlinear_flux(is_lumped):
    m = across(box("quadrilateral", 4), 8, c=lambda x: 1 + x[1], f=0.5)
    v, wind = m.F.arguments()[0], ufl.as_vector([1.0, 0.0])
    flux = m.c * (1 + m.u**2) * (ufl.grad(m.u) + ufl.as_vector([0, 1])) - wind * m.u
    m.F = (ufl.dot(flux, ufl.grad(v)) - m.f * v) * DX
    m.F = lod.lumped(m.F, m.u) if is_lumped else m.F
    problem, q = solved(m)
    check(m, problem, q)
    assert distance(q, flux) < 0.05


def at(*point):
    return lambda x: np.isclose(x[: len(point)].T, point).all(axis=1)


def around(meshes, *point):
    refined = hierarchy_of(meshes).mesh
    return at(*point)(refined.x.T)[refined.x_dofs].any(axis=1)


def test_wells_draw_from_the_cells_around_them():
    m = across(box("triangle", 4), 4)
    m.fix(at(0.25, 0.5), -1.0)
    fine = m.meshes.fine
    tags = mesh.meshtags(fine, 0, mesh.locate_entities(fine, 0, at(0.5, 0.5)), 1)
    m.F -= 0.3 * m.F.arguments()[0] * ufl.dP(1, domain=fine, subdomain_data=tags)
    problem, q = solved(m)
    net, held, pumped = by_cell(ufl.div(q)), around(m.meshes, 0.25, 0.5), around(m.meshes, 0.5, 0.5)
    check(m, problem, q, -net * (held | pumped))
    assert (net[held] > 0).all() and (net[pumped] < 0).all()
    rates = [COMM.allreduce(net[cells].sum()) for cells in (held, pumped)]
    assert rates == pytest.approx([problem.boundary_fluxes()[2], -0.3], rel=1e-7)


@pytest.mark.parametrize("top", [0.0, 0.245, 0.24])
def test_a_seepage_face_lets_its_outflow_pass(top):
    m = model(box("triangle", 4), 4, c=lambda x: 1 + 0 * x[0], f=lambda x: x[1], fixed=(left,))
    upper = fem.Function(m.u.function_space)
    upper.interpolate(lambda x: np.where(right(x), top + 10 * top * (1 - x[1]) ** 2, np.inf))
    problem, q = solved(m, bounds=(None, upper))
    assert problem.boundary_fluxes()[1] > 0
    check(m, problem, q)


def test_a_region_of_contact_takes_its_outflow_from_the_cells():
    m = model(box("triangle", 4), 4, c=lambda x: 1 + 0 * x[0], fixed=(left,))
    problem, q = solved(m, bounds=(None, 0.125))
    taken, x = by_cell(ufl.div(q) + m.f), facet_centres(m.meshes)[:, :, 0].mean(axis=1)
    assert max_abs(taken[x < 0.43]) < 1e-9 and max_abs(512 * taken[x > 0.6] - 1) < 0.02
    assert [outflow(q, 0, 0), COMM.allreduce(taken.sum())] == pytest.approx(
        problem.boundary_fluxes()
    )
    assert abs(outflow(q, 0, 1)) + abs(outflow(q, 1, 0)) < 1e-15


@pytest.mark.parametrize("cell_type", SOME_SLOW)
def test_a_periodic_box_with_a_mean(cell_type):
    dim = DIMENSION[cell_type]
    meshes = lod.NestedMesh(box(cell_type, 2), 8 - 2 * dim, periodic="xyz"[:dim])
    m = model(meshes, None, c=lambda x: np.where(x[0] < 0.5, 1.0, 0.25), f=0.0, fixed=())
    m.F += m.c * m.F.arguments()[0].dx(0) * ufl.dx(degree=2)
    problem, q = solved(m, mean=1.0, tolerance=1e-8)
    assert max_abs(cell_values(q, hierarchy_of(meshes))[0] - 0.4 * np.eye(dim)[0]) < 1e-7
    m.c.interpolate(rough(4, 100))
    problem.solve()
    q = problem.conservative_flux()
    assert imbalance(q, meshes, 0.0) < 1e-7
    assert outflow(q, 0, 1) == pytest.approx(-outflow(q, 0, 0), rel=1e-12)


@pytest.mark.filterwarnings("ignore:Sources or inflows")
def test_inactive_cells_and_pieces_that_they_cut_off():
    k = np.ones((16, 16))
    k[4:9, 4:9], k[6, 6], k[:, 12] = 0.0, 1.0, 0.0
    m = across(box("triangle", 4), 4, c=image(k), f=1.0)
    problem, q = solved(m)
    k[6, 6] = 0.0
    m.f.interpolate(image(k))
    check(m, problem, q)
    assert max_abs(flows_of(q, m.meshes)[by_cell(m.f) == 0]) == 0


def test_a_flow_through_a_corner_is_reported():
    m = across(box("triangle", 2), 4, c=image(np.eye(2)))
    with pytest.warns(lod.LodWarning, match="touch only at a corner"):
        solved(m)


def test_the_data_is_that_of_the_last_solve():
    m = across(box("triangle", 2), 4, f=1.0)
    problem, q = solved(m)
    m.c.x.array[:], m.f.x.array[:], m.u.x.array[:] = 7.0, 0.0, 0.0
    assert max_abs(problem.conservative_flux().x.array - q.x.array) < 1e-14


@pytest.mark.parametrize("refinement", [4, 24])
@pytest.mark.parametrize("owner", [0, -1])
def test_a_rank_may_have_no_cells(owner, refinement):
    def to_the_owner(comm, parts, neighbours, ghosting):
        ranks = np.full((neighbours.num_nodes, 1), owner % parts, np.int32)
        return cpp.graph.AdjacencyList_int32(ranks)

    partitioner = mesh.create_cell_partitioner(to_the_owner, mesh.GhostMode.none, 2)
    coarse = mesh.create_rectangle(COMM, [[0, 0], [1, 1]], [2, 2], partitioner=partitioner)
    m = across(lod.NestedMesh(coarse, refinement, periodic="y"), None, f=1.0)
    check(m, *solved(m, bounds=(-9.0, None)))


def test_the_outflow_of_a_padded_box_leaves_into_the_padding():
    whole = hierarchy_of(lod.NestedMesh(box("triangle", 4), 4))
    m = model(PreparedMesh(whole.cut_at(np.array([0.875, 1.0]))), None, fixed=(left,))
    m.fix(lambda x: np.isclose(x[0], 0.875), 0.0)
    problem, q = solved(m)
    flows, is_inside = flows_of(q, m.meshes), hierarchy_of(m.meshes).active.ravel()
    assert max_abs((by_cell(ufl.div(q) + m.f))[is_inside]) < 1e-12
    assert COMM.allreduce(flows[~is_inside].sum()) == pytest.approx(problem.boundary_fluxes()[1])


@pytest.mark.parametrize(
    "options",
    [{}, pytest.param({"solve_in": "basis"}, marks=slow)],
    ids=["fine", "basis"],
)
@pytest.mark.parametrize("scheme", ["euler", "bdf2"])
def test_cells_balance_the_storage_of_the_last_step(scheme, options):
    m = across(box("triangle", 4), 4, f=1.0)
    v, time = m.F.arguments()[0], fem.Constant(m.meshes.fine, 0.0)
    swelling, rain = fem.Constant(m.meshes.fine, 0.0), ufl.conditional(time < 0.4, 2.0, 0.0)
    amount = (1 + swelling * m.c) * (m.u + m.u**3)

    def set_data(now):
        swelling.value = now

    options = {
        "set_data": set_data,
        "bcs": m.bcs,
        "time": time,
        "step": 0.1,
        "scheme": scheme,
        **options,
    }
    problem = lod.TransientProblem(amount * v * DX, m.F - rain * v * DX, m.u, m.meshes, **options)
    with pytest.raises(lod.InputError, match="advance"):
        problem.conservative_flux()
    stored = []
    for end in (0.1, 0.2, 0.3, 0.4):
        problem.advance(end)
        stored.append(by_cell(amount))
    # The last step ends where the rain stops, and has had all of it.
    weights = [0, 0, -1, 1] if scheme == "euler" else [0, 0.5, -2, 1.5]
    check(
        m, problem, problem.conservative_flux(), by_cell(m.f + 2) - weights @ np.array(stored) / 0.1
    )
    assert time.value == swelling.value == 0.4


@slow
def test_a_closed_body_balances_after_many_steps_and_a_change_of_its_capacity():
    m = model(box("triangle", 4), 8, f=lambda x: x[0], fixed=())
    capacity, v = fem.Constant(m.meshes.fine, 1.0), m.F.arguments()[0]
    options = {"step": 0.01, "scheme": "euler"}
    problem = lod.TransientProblem(capacity * m.u * v * DX, m.F, m.u, m.meshes, **options)
    for end, value, error in ((1.0, 1.0, 1e-5), (1.02, 1.01, 1e-2)):
        problem.advance(end - 0.01)
        before, capacity.value = by_cell(capacity * m.u), value
        problem.advance(end)
        source = by_cell(m.f) - (by_cell(capacity * m.u) - before) / 0.01
        net = by_cell(ufl.div(problem.conservative_flux()))
        assert max_abs(net + source) < error * max_abs(source)


@slow
def test_a_robin_term_alone_takes_the_sources_of_tagged_cells():
    m = model(box("triangle", 4), 8, f=0.0, fixed=())
    fine, v = m.meshes.fine, m.F.arguments()[0]
    cells = mesh.locate_entities(fine, 2, lambda x: x[0] < 0.51)
    dx = ufl.dx(1, domain=fine, subdomain_data=mesh.meshtags(fine, 2, cells, 1))
    m.F += m.u * v * DS + (ufl.dot(ufl.grad(m.u), ufl.grad(v)) - v) * dx
    q = solved(m)[1]
    assert imbalance(q, m.meshes, by_cell(fem.Constant(fine, 1.0), dx)) < 1e-4
    assert max_abs(by_cell(ufl.dot(q, ufl.FacetNormal(fine)) + m.u, DS)) < 1e-14


def test_conditions_that_meet_at_corners_each_get_their_outflow():
    sides = [lambda x, i=i, side=side: x[i] == side for i in (0, 1) for side in (0, 1)]
    m = model(box("triangle", 4), 4, fixed=sides)
    problem, q = solved(m)
    found = [outflow(q, axis, side) for axis in (0, 1) for side in (0, 1)]
    assert found == pytest.approx(problem.boundary_fluxes(), rel=1e-7)


@pytest.mark.parametrize("level", [0.0, 5.0])
def test_nothing_flows_at_rest(level):
    m = across(box("triangle", 4), 12)
    m.g.x.array[:] = level
    assert max_abs(solved(m)[1].x.array) < 1e-12


def test_gamg_serves_without_hypre(monkeypatch):
    monkeypatch.setattr("lod_fenicsx.linear.sparse.has_boomeramg", lambda: False)
    m = across(box("triangle", 4), 16, c=rough(64, 1e6))
    check(m, *solved(m))


def test_what_is_refused():
    m = across(box("triangle", 2), 2)
    with pytest.raises(lod.InputError, match=r"Call solve\(\) first"):
        lod.MultiscaleProblem(m.F, m.u, m.meshes, bcs=m.bcs).conservative_flux()
    V = fem.functionspace(m.meshes.fine, ("Lagrange", 1, (2,)))
    u, v = fem.Function(V), ufl.TestFunction(V)
    F = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    with pytest.raises(lod.InputError, match="for a scalar u"):
        lod.MultiscaleProblem(F, u, m.meshes).conservative_flux()


def test_a_condition_of_degree_two_may_end_in_the_middle_of_a_facet():
    m = model(box("triangle", 4), 4, f=0.0, fixed=(left,), degree=4, order=2)
    m.fix(lambda x: right(x) & (x[1] < 0.54), 1.0)
    problem, q = solved(m)
    assert [outflow(q, 0, side) for side in (0, 1)] == pytest.approx(problem.boundary_fluxes())
    assert imbalance(q, m.meshes, 0.0) < 1e-7
