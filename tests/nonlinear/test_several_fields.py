"""Several fields in one vector, in their own units, against DOLFINx's factorization."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from models import COMM
from ufl import dot, grad, inner

import lod_fenicsx as lod

pytestmark = pytest.mark.filterwarnings("error::lod_fenicsx.LodWarning")
dx, LONG = ufl.dx(degree=2), pytest.mark.long


class Fields:
    """A vector on a box with this side. `fields` lists the components of each field."""

    def __init__(self, fields, side=1.0, dim=2, cells=4, refinement=6):
        create = mesh.create_rectangle if dim == 2 else mesh.create_box
        self.fields, self.side, self.bcs = fields, side, []
        self.meshes = lod.NestedMesh(
            create(COMM, [[0] * dim, [side] * dim], [cells] * dim), refinement
        )
        self.fine = self.meshes.fine
        self.V = fem.functionspace(self.fine, ("Lagrange", 1, (sum(map(len, fields)),)))
        self.u, self.v = fem.Function(self.V), ufl.TestFunction(self.V)

    def number(self, value):
        return fem.Constant(self.fine, float(value))

    def rough(self, mean, seed, contrast=30):
        table = mean * contrast ** (np.random.default_rng(seed).random((12,) * 3) - 0.5)
        k = fem.Function(fem.functionspace(self.fine, ("DG", 0)))
        k.interpolate(lambda x: table[tuple((12 * x / self.side).astype(int))])
        return k

    def fix(self, components, value=0.0, at=0.0, axis=0):
        dim = self.fine.topology.dim - 1
        facets = mesh.locate_entities_boundary(
            self.fine, dim, lambda x: abs(x[axis] / self.side - at) < 1e-9
        )
        for c in components:
            dofs = fem.locate_dofs_topological(self.V.sub(c), dim, facets)
            self.bcs.append(fem.dirichletbc(float(value), dofs, self.V.sub(c)))

    def reference(self, F):
        options = {
            "snes_rtol": 0,
            "snes_atol": 0,
            "snes_stol": 0,
            "snes_max_it": 8,
            "pc_type": "lu",
        }
        options |= {
            "snes_linesearch_type": "basic",
            "ksp_type": "preonly",
            "snes_divergence_tolerance": 1e300,
        }
        guess = self.u.x.array.copy()
        NonlinearProblem(
            F, self.u, bcs=self.bcs, petsc_options=options, petsc_options_prefix="ref_"
        ).solve()
        self.exact = self.u.copy()
        self.u.x.array[:] = guess

    def errors(self):
        """The relative H¹ error of each field."""
        squares = [
            self._squares(f) for f in (self.u.x.array - self.exact.x.array, self.exact.x.array)
        ]
        return np.array(
            [(squares[0][own].sum() / squares[1][own].sum()) ** 0.5 for own in self.fields]
        )

    def _squares(self, values):
        f = fem.Function(fem.functionspace(self.fine, ("Lagrange", 1)))
        form, out = fem.form(dot(grad(f), grad(f)) * dx), []
        for column in values.reshape(len(f.x.array), -1).T:
            f.x.array[:] = column
            out.append(COMM.allreduce(fem.assemble_scalar(form)))
        return np.array(out)

    def solved(self, F, **method):
        problem = lod.MultiscaleProblem(F, self.u, self.meshes, bcs=self.bcs, **method)
        problem.solve()
        return problem


def thermoelastic(dim=2, hot=350.0, side=0.1, conductivity=50.0, **sizes):
    """Steel in SI units: micrometres beside kelvins."""
    box = Fields([list(range(dim)), [dim]], side, dim, **sizes)
    (*d, T), (*w, s), E = box.u, box.v, box.rough(2e11, 0)
    strain = grad(ufl.as_vector(d)) - 1.2e-5 * (T - 293) * ufl.Identity(dim)
    F = inner(lod.laws.hooke(strain, E, 0.3), grad(ufl.as_vector(w))) * dx
    box.fix(range(dim))
    box.fix([dim], 300)
    box.fix([dim], hot, at=1)
    return box, F + box.rough(conductivity, 1) * dot(grad(T), grad(s)) * dx


def plate(thickness=0.05):
    """Mindlin's, with the deflection first."""
    box = Fields([[0], [1, 2]])
    (w, *turn), (v, *test), t = box.u, box.v, box.number(thickness)
    turn, test, E = ufl.as_vector(turn), ufl.as_vector(test), box.rough(2e11, 0)
    bending = inner(lod.laws.hooke(grad(turn), E * t**3 / 12, 0.3), grad(test))
    return box, (bending + E * t / 3 * dot(grad(w) - turn, grad(v) - test) - 1e4 * v) * dx


def trapping(sign=1):
    """A species in mol/m³, and the share of the traps that it fills."""
    box = Fields([[0], [1]])
    (c, share), (v, w), box.diffusion = box.u, box.v, box.number(0)
    rate = 5e6 * c * (1 - share) - share
    F = box.rough(1e-9, 0) * dot(grad(c), grad(v)) + (1e-15 * rate + 1e-8 * c) * v
    F += box.number(sign) * ((10 * share - rate) * w + box.diffusion * dot(grad(share), grad(w)))
    box.fix([0], 1e-6)
    return box, F * dx


@pytest.mark.parametrize("tolerance", [1e-2, 1e-6])
@pytest.mark.parametrize("solver", ["direct", "multigrid", "stars", "amg"])
def test_thermoelasticity_meets_the_tolerance_in_each_field(solver, tolerance):
    box, F = thermoelastic()
    box.reference(F)
    report = box.solved(F, tolerance=tolerance, linear_solver=solver).report
    assert box.errors().max() <= tolerance and not report.fallback
    assert report.estimated_error == pytest.approx(box.errors().max(), rel=0.5, abs=tolerance / 20)


@pytest.mark.parametrize(("side", "conductivity"), [(1e-6, 50), (1e3, 1e-12), (1, 1e20)])
def test_the_units_do_not_matter(side, conductivity):
    box, F = thermoelastic(side=side, conductivity=conductivity)
    box.reference(F)
    problem = box.solved(F, tolerance=1e-5)
    assert box.errors().max() <= 1e-5 and not problem.report.fallback
    assert problem.report.krylov_iterations < 60
    heat = problem.boundary_fluxes()[2][2]
    box.u.x.array[:] = box.exact.x.array
    assert heat == pytest.approx(box.solved(F, tolerance=1e-9).boundary_fluxes()[2][2], rel=1e-5)


@LONG
def test_thermoelasticity_in_3d():
    box, F = thermoelastic(3, cells=3, refinement=4)
    box.reference(F)
    assert not box.solved(F, tolerance=1e-5).report.fallback and box.errors().max() <= 1e-5


@pytest.mark.small
def test_a_small_problem_is_factored():
    box, F = thermoelastic(cells=2, refinement=3)
    box.reference(F)
    assert box.solved(F, tolerance=1e-8).report.linear_solver == "direct"
    assert box.errors().max() <= 1e-8


@pytest.mark.parametrize("make", [thermoelastic, trapping])
def test_the_basis_serves_several_fields_and_its_estimate_is_the_worst_ones(make):
    box, F = make()
    box.reference(F)
    with pytest.warns(lod.LodWarning, match="estimated error"):
        report = box.solved(F, layers=2).report
    assert box.errors().min() < 0.2
    assert report.estimated_error == pytest.approx(box.errors().max(), rel=0.25)


def test_fields_that_are_constant_or_zero():
    box, F = thermoelastic(hot=300)
    box.u.x.array[:] = np.random.default_rng(0).random(3)[np.arange(len(box.u.x.array)) % 3]
    assert not box.solved(F, tolerance=1e-6).report.fallback
    assert box.u.x.array[2::3] == pytest.approx(300, rel=1e-9)


@pytest.mark.slow
def test_a_plate_is_held_by_a_clamp_and_not_by_a_hinge():
    box, F = plate()
    box.fix([0])
    with pytest.raises(lod.InputError, match=r"rigid motion of the component\(s\) \[0\]"):
        box.solved(F, tolerance=1e-5)
    box.fix([1, 2])
    box.reference(F)
    assert not box.solved(F, tolerance=1e-5).report.fallback and box.errors().max() <= 1e-5


def test_a_displacement_beside_a_temperature_can_still_turn():
    box, F = thermoelastic()
    del box.bcs[1]
    with pytest.raises(lod.InputError, match="a constant in component 1"):
        box.solved(F, tolerance=1e-5)


@pytest.mark.parametrize(("solver", "sign"), [("auto", 1), ("multigrid", 1), ("direct", -1)])
def test_a_species_that_does_not_diffuse(solver, sign):
    box, F = trapping(sign)
    box.reference(F)
    problem = box.solved(F, tolerance=1e-6, linear_solver=solver)
    assert box.errors().max() <= 1e-6 and not problem.report.fallback
    if sign > 0:
        box.diffusion.value = 0.1
        box.reference(F)
        problem.solve()
        assert box.errors().max() <= 1e-6


@pytest.mark.slow
def test_steps_in_time_follow_the_smaller_field_too():
    box = Fields([[0], [1]], cells=2, refinement=2)
    (T, c), (s, w) = box.u, box.v
    F = (dot(grad(T), grad(s)) + 0.01 * T * s + 5 * c * w) * dx
    box.u.x.array[:] = np.resize([1e3, 1e-9], len(box.u.x.array))
    problem = lod.TransientProblem(
        dot(box.u, box.v) * dx, F, box.u, box.meshes, tolerance=1e-6, step_tolerance=1e-6
    )
    problem.advance(1.0)
    assert box.u.x.array[1::2] / 1e-9 == pytest.approx(np.exp(-5), abs=3e-5)


def test_a_multiplier_is_refused_by_name():
    box = Fields([[0, 1], [2]])
    (*d, p), (*w, q) = box.u, box.v
    d, w = ufl.as_vector(d), ufl.as_vector(w)
    F = (inner(grad(d), grad(w)) - p * ufl.div(w) + q * ufl.div(d)) * dx
    with pytest.raises(lod.InputError, match="Component 2 of u has no flux"):
        box.solved(F)
