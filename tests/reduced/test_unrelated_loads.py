"""Later solves in the paper's basis, for loads that have nothing in common."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from bodies import body
from dolfinx import fem
from models import (
    COMM,
    LAWS,
    box,
    everywhere,
    integral,
    irregular,
    left,
    model,
    right,
    rough,
    square_on_the_last_rank,
)

import lod_fenicsx as lod
from lod_fenicsx.forms.cell_form import CellForm
from lod_fenicsx.lod.correctors.condensed import CondensedSolver

pytestmark = pytest.mark.slow
IN_BASIS = {"solve_in": "basis", "check": "adaptive"}


def bells(rng, height=1.0, widths=(0.12, 0.3)):
    centres, heights = rng.uniform(0.1, 0.9, (3, 3, 1)), height * rng.normal(size=3)
    terms = list(zip(centres, rng.uniform(*widths, 3), heights, strict=True))
    return lambda x: sum(
        a * np.exp(-(((x - c) * x.any(axis=1, keepdims=True)) ** 2).sum(axis=0) / (2 * w**2))
        for c, w, a in terms
    )


def well(point, rate=1.0, radius=0.015):
    return lambda x: (
        rate / radius**2 * (np.hypot(x[0] - point[0], (x[1] - point[1]) * x[1].any()) < radius)
    )


class Loop:
    """A problem beside the same one at a tight tolerance."""

    def __init__(self, m, tolerance, **options):
        self.m, self.tolerance, w = m, tolerance, m.u.copy()
        common = {key: options[key] for key in ("mean",) if key in options}
        self.exact = lod.MultiscaleProblem(
            ufl.replace(m.F, {m.u: w}), w, m.meshes, bcs=m.bcs, tolerance=1e-7, **common
        )
        self.problem = lod.MultiscaleProblem(
            m.F, m.u, m.meshes, bcs=m.bcs, tolerance=tolerance, **options
        )
        self._w = m.u.copy()
        energy = ufl.inner(ufl.grad(self._w), ufl.grad(self._w))
        self._energy = fem.form(ufl.conditional(m.c > 0, energy, 0) * ufl.dx(degree=2))
        self.worst = 0.0

    def solve(self, source=None):
        """Return the report, once u and its outflows have been compared."""
        if source is not None:
            self.m.f.interpolate(source)
        found, exact = self.problem.solve().x.array, self.exact.solve().x.array
        error = self._seminorm(found - exact) / self._seminorm(exact)
        if self.m.bcs:
            flows, true = (np.array(p.boundary_fluxes()) for p in (self.problem, self.exact))
            error = max(error, np.abs(flows - true).max() / np.abs(true).max())
        self.worst = max(self.worst, error / self.tolerance * (not self.problem.report.checked))
        assert error <= self.tolerance, self.problem.report
        return self.problem.report

    def run(self, count, seed=0, height=1.0):
        rng = np.random.default_rng(seed)
        return [self.solve(bells(rng, height)) for _ in range(count)]

    def _seminorm(self, values):
        self._w.x.array[:] = values
        return np.sqrt(COMM.allreduce(fem.assemble_scalar(self._energy)))


def mild(law="saturating", cells=12, refinement=6, **options):
    return model(box("triangle", cells), refinement, law, c=rough(36, 4), **options)


def unchecked(reports):
    return [report for report in reports if not report.checked]


@pytest.mark.parametrize("solver", ["condensed", "petsc"])
def test_most_solves_need_no_check_and_the_outflows_balance(solver):
    m = mild(cells=8, fixed=(left, right))
    loop = Loop(m, 0.05, corrector_solver=solver, **IN_BASIS)
    reports = loop.run(16)
    assert len(unchecked(reports)) >= 8
    for report in unchecked(reports):
        assert (report.solve_in, report.start, report.layers) == ("basis", "basis", 2)
        assert (report.sweeps, report.computed_cells) == (0, 0)
    while loop.solve().checked:
        pass
    assert sum(loop.problem.boundary_fluxes()) == pytest.approx(integral(m.f * ufl.dx), rel=1e-9)


def test_an_unchecked_solve_integrates_on_the_fine_mesh_twice(monkeypatch):
    m, evaluated, elements = mild(), [], CellForm.elements
    loop = Loop(m, 0.05, **IN_BASIS)
    loop.run(8)

    def counted(form, cells, *arguments):
        evaluated.append(len(cells))
        return elements(form, cells, *arguments)

    monkeypatch.setattr(CellForm, "elements", counted)
    rng, passes = np.random.default_rng(1), []
    for _ in range(6):
        m.f.interpolate(bells(rng, widths=(0.3, 0.5)))
        evaluated.clear()
        loop.problem.solve()
        if not loop.problem.report.checked:
            passes.append(COMM.allreduce(sum(evaluated)) / (2 * 12**2))
    # Once for the load, and once for the inspection.
    assert min(passes) == 2


def test_a_well_solves_only_its_own_patches(monkeypatch):
    m, solved, solve = mild("linear"), [], CondensedSolver.solve
    loop, rng = Loop(m, 0.05, **IN_BASIS), np.random.default_rng(0)
    for _ in range(3):
        loop.solve(well(rng.uniform(0.1, 0.9, 2)))

    def counted(solver, batch, sums):
        solved.append(len(batch.first) - 1)
        return solve(solver, batch, sums)

    monkeypatch.setattr(CondensedSolver, "solve", counted)
    reports = []
    for _ in range(6):
        solved.clear()
        reports.append(loop.solve(well(rng.uniform(0.1, 0.9, 2))))
        assert 1 <= COMM.allreduce(sum(solved)) <= 6
    assert len(unchecked(reports)) >= 4


def test_learned_functions_join_where_the_basis_lacks_them_and_are_saved(tmp_path):
    m, path = mild(), COMM.bcast(tmp_path / "basis.lod")
    loop = Loop(m, 0.012, **IN_BASIS)
    reports = loop.run(3)
    loop.problem.save_basis(path)
    reports += loop.run(25, seed=1)
    assert not unchecked(reports[:5]) and not reports[3].learned_functions
    assert reports[-1].learned_functions and len(unchecked(reports[-12:])) >= 5
    for has_learned in (False, True):
        again = Loop(m, 0.012, **IN_BASIS)
        again.problem.load_basis(path)
        reports = again.run(6, seed=2)
        assert reports[0].computed_cells == 0 and reports[0].start == "basis"
        assert bool(reports[0].learned_functions) == has_learned
        assert unchecked(reports) or not has_learned
        loop.problem.save_basis(path)


def test_auto_moves_to_the_basis_once_that_would_have_paid():
    reports = Loop(mild(), 0.05, check="adaptive").run(24)
    moved = [report.start for report in reports].index("basis")
    assert 8 <= moved <= 14 and "Unrelated loads" in reports[-1].reason
    assert len(unchecked(reports[moved:])) >= 5 and unchecked(reports)[-1].solve_in == "basis"


@pytest.mark.parametrize(
    ("tolerance", "options"),
    [(0.05, {}), (0.05, {"check": "adaptive", "start": "guess"}), (1e-4, {"check": "adaptive"})],
)
def test_auto_stays_where_the_basis_cannot_pay(tolerance, options):
    reports = Loop(mild(cells=6), tolerance, **options).run(16)
    assert {(report.start, report.layers) for report in reports} == {("guess", 0)}


def test_auto_stays_for_related_loads_and_leaves_for_a_new_coefficient():
    m = mild(cells=8)
    loop = Loop(m, 0.05, check="adaptive")
    assert all(loop.solve(lambda x, k=k: 1 + k * x[0]).start == "guess" for k in range(16))
    assert loop.run(30)[-1].start == "basis"
    m.c.interpolate(rough(36, 4, seed=2))
    assert all(report.start == "guess" for report in loop.run(3, seed=1))


def with_a_reaction():
    m = mild(cells=8, fixed=(left,))
    m.F += (300 * m.u + 10 * m.u**3) * m.F.arguments()[0] * ufl.dx(degree=2)
    return m


def with_a_fixed_well():
    m = mild(cells=8, fixed=(left,))
    m.fix(lambda x: np.hypot(x[0] - 0.6, x[1] - 0.45) < 0.03, 0.05)
    m.g.interpolate(lambda x: 0.02 * np.sin(17 * x[1]))
    return m


def with_holes():
    m = mild(cells=8)
    m.c.interpolate(lambda x: rough(36, 4)(x) * (np.hypot(x[0] - 0.4, x[1] - 0.6) > 0.17))
    is_solid = fem.Function(m.c.function_space)
    is_solid.x.array[:] = m.c.x.array > 0
    return replace(m, F=ufl.replace(m.F, {m.f: m.f * is_solid}))


def periodic():
    meshes = lod.NestedMesh(box("triangle", 8), 6, periodic="y")
    return model(meshes, None, "saturating", c=rough(36, 4), fixed=(left,))


def on_irregular_cells():
    return model(irregular("quadrilateral", 8), 6, "quadratic_in_u", c=rough(36, 4))


@pytest.mark.parametrize(
    "make", [with_a_reaction, with_a_fixed_well, with_holes, periodic, on_irregular_cells]
)
def test_other_problems_meet_the_tolerance(make):
    assert unchecked(Loop(make(), 0.05, **IN_BASIS).run(16))


def test_a_rank_may_own_no_cells():
    m = model(square_on_the_last_rank(8), 6, "saturating", c=rough(36, 4))
    loop = Loop(m, 0.03, **IN_BASIS)
    reports = [*loop.run(16), loop.solve(well([0.3, 0.6], radius=0.03))]
    assert unchecked(reports) and reports[-1].learned_functions


def test_a_mean_is_kept():
    m, rng = mild(cells=8, fixed=()), np.random.default_rng(0)
    loop, reports = Loop(m, 0.05, mean=2.0, **IN_BASIS), []
    for _ in range(10):
        m.f.interpolate(bells(rng))
        m.f.x.array[:] -= integral(m.f * ufl.dx)
        reports.append(loop.solve())
        assert integral(m.u * ufl.dx) == pytest.approx(2.0)
    assert unchecked(reports)


def test_a_body_takes_unrelated_forces():
    m, rng = body(box("triangle", 8), 6, "hencky", c=rough(36, 4)), np.random.default_rng(0)
    loop = Loop(m, 0.05, **IN_BASIS)
    forces = [[bells(rng, 0.05) for _ in range(2)] for _ in range(14)]
    assert unchecked([loop.solve(lambda x, f=f: np.array([g(x) for g in f])) for f in forces])


def surprise(m, rng, height):
    """Change the data in a way that the solves so far give no hint of."""
    kind, k = rng.integers(6), rng.uniform(1, 30)
    if kind == 0:
        return well(rng.uniform(0.1, 0.9, 2), height * 10 ** rng.uniform(-2, -0.5), 0.05)
    if kind == 1:
        return lambda x: 10 * height * np.sin((30 + 2 * k) * x[0]) + height
    if kind == 2:
        m.g.interpolate(lambda x: 0.02 * height * np.sin(k * sum(x)))
    if kind == 3:
        m.q.interpolate(lambda x: 0.1 * height * np.cos(k * sum(x)))
    return bells(rng, height * (10 ** rng.uniform(-2, 1) if kind > 3 else 1))


def random_series(seed):
    """Return the largest error in tolerances of the solves without a check, and their share."""
    rng = np.random.default_rng(seed)
    cell, cells, refinement = [
        ("triangle", 10, 6),
        ("quadrilateral", 10, 5),
        ("hexahedron", 4, 4),
        ("interval", 16, 16),
    ][seed % 4]
    law, fixed = rng.choice([*LAWS]), [(everywhere,), (left, right), (left,)][rng.integers(3)]
    coarse = irregular(cell, cells, seed) if rng.random() < 0.3 else box(cell, cells)
    contrast, height = 10 ** rng.uniform(0, 3), 10 ** rng.uniform(-1, 0.7)
    m = model(coarse, refinement, law, c=rough(20, contrast, seed), fixed=fixed)
    m.c.x.array[:] *= np.sqrt(contrast)
    loop = Loop(m, rng.choice([0.01, 0.03, 0.1]), **IN_BASIS)
    reports = [
        loop.solve(surprise(m, rng, height) if k > 8 and k % 3 == 0 else bells(rng, height))
        for k in range(30)
    ]
    return loop.worst, len(unchecked(reports)) / len(reports)


@pytest.mark.long
@pytest.mark.timeout(3000)
def test_random_series_with_surprises_meet_the_tolerance():
    worst, shares = np.array([random_series(seed) for seed in range(80)]).T
    print(f"\nlargest error {worst.max():.2f} tolerances, {shares.mean():.0%} unchecked")
    assert shares.mean() > 0.25
