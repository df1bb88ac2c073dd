"""Each pair of options and kinds of problem works, or is refused by name."""

import itertools
from functools import cache, partial

import numpy as np
import pytest
import ufl
import voxels
from dolfinx import fem, mesh
from hard_problems import dx
from models import box, integral, left, model, rough, with_boundary_data
from random_cases import exact_solution

import lod_fenicsx as lod

OPTIONS = {
    "problem": ["reaction", "well", "mean"],
    "contrast": [10, 1e4],
    "sign": [1.0, -1.0],
    "J": [False, True],
    "layers": [None, 0, 1],
    "formulation": ["galerkin", "petrov_galerkin"],
    "linearization": ["newton", "kacanov"],
    "linearize_at": ["zero", "lod", "coarse_fem"],
    "interpolation": ["auto", "weighted"],
    "corrector_solver": ["auto", "petsc"],
    "cascade": [0, 1],
    "update_tolerance": [None, 0.1],
    "source_correction": [False, True],
    "estimate": [False, True, "auto"],
    "tolerance": [None, 1e-4],
    "low_memory": [False, True],
    "linear_solver": ["auto", "direct", "multigrid", "amg"],
    "start": ["auto", "basis", "guess"],
    "solve_in": ["auto", "basis"],
}


@cache
def case(kind, contrast):
    """All kinds share one form, so that it is compiled once. It has a load in the flux."""
    m = model(box("triangle", 2), 4, "saturating", rough(8, contrast), f=5.0, fixed=[left])
    fine, u, v = m.meshes.fine, m.u, ufl.TestFunction(m.u.function_space)
    scale = fem.Constant(fine, 10.0 * (kind == "reaction"))
    point = mesh.locate_entities(fine, 0, lambda x: np.hypot(x[0] - 0.75, x[1] - 0.25) < 1e-9)
    dP = ufl.Measure("dP", fine, subdomain_data=mesh.meshtags(fine, 0, point, 1))
    m.F += (5 * scale * u * v + m.c * v.dx(1)) * dx + 2 * scale * u * v * ufl.ds(degree=2)
    m.F += 5 * v * dP(1)
    if kind == "mean":
        m.bcs = []
        m.fix(lambda x: x[0] + x[1] < 1e-9, 0)
    else:
        with_boundary_data(m)
    if kind == "well":
        m.fix(lambda x: np.hypot(x[0] - 0.7, x[1] - 0.6) < 0.13, 1)
    exact = exact_solution(m, m.solve(tolerance=1e-6))[0]
    m.bcs = [] if kind == "mean" else m.bcs
    return m, m.F, exact


def refuse_a_guess_without_a_tolerance(make, options):
    if options["start"] == "guess" and (options["solve_in"] == "basis" or not options["tolerance"]):
        with pytest.raises(lod.InputError, match=r"start.*tolerance"):
            make(layers=1, **{key: options[key] for key in ("start", "tolerance", "solve_in")})
        options["start"] = "auto"


@pytest.mark.slow
def test_random_combinations_work_or_are_refused_by_name():
    rng, pairs = np.random.default_rng(0), set()
    for _ in range(40):
        drawn = {key: values[rng.integers(len(values))] for key, values in OPTIONS.items()}
        pairs |= set(itertools.combinations(drawn.items(), 2))
        options = dict(drawn)
        m, F, exact = case(options.pop("problem"), options.pop("contrast"))
        m.F = fem.Constant(m.meshes.fine, options.pop("sign")) * F
        options["J"] = ufl.derivative(m.F, m.u) if options["J"] else None
        options["mean"] = 2.0 if drawn["problem"] == "mean" else None
        refuse_a_guess_without_a_tolerance(m.problem, options)
        if options["low_memory"] and options["update_tolerance"]:
            with pytest.raises(lod.InputError, match=r"update_tolerance.*low_memory"):
                m.problem(**options)
            options["update_tolerance"] = None
        problem = m.problem(**options)
        error = m.error(problem.solve(), exact)
        assert error < (options["tolerance"] or np.inf), drawn
        if (options["estimate"] or options["tolerance"]) and error > 1e-9:
            assert 0.5 < problem.report.estimated_error / error < 2, drawn
        if options["mean"]:
            assert integral(m.u * dx) == pytest.approx(2, rel=1e-9), drawn
    sizes = [len(values) for values in OPTIONS.values()]
    assert len(pairs) > 0.97 * sum(a * b for a, b in itertools.combinations(sizes, 2))


SAMPLES = {"components": [None, 2], "periodic": [(), ("x",)], "pores": [False, True]}


@cache
def porous_case(components, periodic, pores):
    """A body or a conductor under its own weight, with the solution of an independent solver."""
    image = 1 + 4 * voxels.blobs((12, 12), 0)
    if pores:
        image[4:8, 4:8] = image[:2, 9:11] = 0
    law = (lambda k, g: lod.laws.hooke(g, k, 0.3)) if components else None
    (F, u, meshes), k = voxels.sample(image, 4, law, components, periodic=periodic)
    V, lattice = u.function_space, voxels.Lattice(image, voxels.hooke(2, 0.3) if law else None)
    v = ufl.TestFunction(V)
    F -= k * (v[0] + v[1] if components else v) * dx
    bottom = fem.locate_dofs_geometrical(V, lambda x: x[1] < 1e-9)
    load = lattice.mass(image).sum(axis=1).repeat(lattice.count)
    copies = lattice.copies(range(len(periodic)), lattice.index[:, 1] == 0)
    exact = lattice.solve(lattice.stiffness, load, 0 * load, copies).reshape(-1, lattice.count)
    truth = fem.Function(V)
    truth.x.array[:] = exact[lattice.at_dofs(V)].ravel()
    squares = [ufl.sign(k) * ufl.inner(ufl.grad(w), ufl.grad(w)) * dx for w in (u - truth, truth)]
    return (F, u, meshes), [fem.dirichletbc(fem.Function(V), bottom)], squares


@pytest.mark.filterwarnings("ignore:The solver.s estimated error")
@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.long)])
@pytest.mark.slow
def test_vectors_periodic_boxes_and_pores_combine_with_all_options(seed):
    rng = np.random.default_rng(seed)
    choices = {key: OPTIONS[key] for key in list(OPTIONS)[4:]} | {"check": [None, "adaptive"]}
    for _ in range(24 + 100 * seed):
        kind, options = (
            {key: values[rng.integers(len(values))] for key, values in table.items()}
            for table in (SAMPLES, choices)
        )
        (F, u, meshes), bcs, squares = porous_case(**kind)
        refuse_a_guess_without_a_tolerance(partial(lod.MultiscaleProblem, F, u, meshes), options)
        clashes = {"update_tolerance": options["low_memory"]}
        clashes["check"] = options["low_memory"] or not options["tolerance"]
        u.x.array[:] = 0
        for key in [key for key, clash in clashes.items() if clash and options[key]]:
            alone = {
                name: options[name] for name in options if name == key or not clashes.get(name)
            }
            with pytest.raises(lod.InputError, match=key):
                lod.MultiscaleProblem(F, u, meshes, bcs=bcs, **alone).solve()
        options = {key: value for key, value in options.items() if not clashes.get(key)}
        problem = lod.MultiscaleProblem(F, u, meshes, bcs=bcs, **options)
        problem.solve()
        error = np.sqrt(abs(integral(squares[0]) / integral(squares[1])))
        assert error < (options["tolerance"] or np.inf), (kind, options)
        if (options["estimate"] or options["tolerance"]) and error > 1e-7:
            assert 0.5 < problem.report.estimated_error / error < 2, (kind, options)
