"""At extreme contrasts a result is right, or a message names the contrast. Zero is no alarm."""

import re
import warnings
from functools import partial

import numpy as np
import pytest
import ufl
from contrasts import IMAGES, Exact, at, elastic, fixed
from models import COMM, PAPER
from voxels import Lattice, paint, sample

import lod_fenicsx as lod
from lod_fenicsx.homogenization.linear import LinearSample
from lod_fenicsx.linear import solver as linear_solver

dx = ufl.dx(degree=2)


def heard(call):
    """Return the result and the text of all warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", lod.LodWarning)
        result = call()
    return result, " ".join(str(one.message) for one in caught)


def names(text, exponent):
    return f"contrast of {10.0 ** abs(exponent):.0e}" in text


class Image:
    """Two phases, with their coefficient in units that no power of 2 gives."""

    def __init__(self, name, is_elastic=False, **options):
        self.marks, self.is_elastic = IMAGES[name], is_elastic
        law, count = (elastic, self.marks.ndim) if is_elastic else (None, None)
        (self.F, self.u, self.meshes), self._k = sample(1 + self.marks, 4, law, count, **options)
        self.V, self.v = self.u.function_space, self.F.arguments()[0]

    def paint(self, exponent):
        self.values = 3.7e-5 * np.where(self.marks, 10.0**exponent, 1.0)
        self._solutions = {}
        return paint(self._k, self.values)

    def problem(self, bcs, load=0, **options):
        self.u.x.array[:], options = 0.0, PAPER | options
        return lod.MultiscaleProblem(self.F - load, self.u, self.meshes, bcs=bcs, **options)

    def effective(self, boundary):
        """The tensor's error, and all messages."""
        found, text = heard(partial(lod.effective, self.F, self.u, self.meshes, boundary))
        exact = Exact(self.values, self.is_elastic).tensor(boundary)
        scales = np.sqrt(exact.diagonal())
        return np.abs((found.tensor - exact) / np.outer(scales, scales)).max(), text

    def solve(self, tolerance, offset=0.0):
        """The true error in H¹ and in the outflows, the estimated one, and all messages."""
        pull = np.array([1.0, 0.3, 0.2])[: self.V.dofmap.bs]
        ends = offset + pull, offset + 0 * pull
        bcs = [fixed(self.V, end.reshape(self.u.ufl_shape), at(x)) for x, end in enumerate(ends)]
        problem = self.problem(bcs, tolerance=tolerance)
        _, text = heard(problem.solve)
        if offset not in self._solutions:
            self._solutions[offset] = Exact(self.values, self.is_elastic).between(*ends)
        exact, outflows = self._solutions[offset]
        lattice, u = Lattice(np.ones(self.marks.shape)), np.zeros_like(exact)
        for nodes, values in COMM.allgather((lattice.at_dofs(self.V), self.u.x.array)):
            u[nodes] = values.reshape(-1, len(pull))
        error, size = (np.vdot(f, lattice.stiffness @ f) for f in (u - exact, exact - offset))
        misses = np.abs(np.ravel(problem.boundary_fluxes()) - outflows.ravel())
        estimates = problem.report.estimated_error, problem.report.estimated_flux_error
        true = max(np.sqrt(error / size), misses.max() / np.abs(outflows).max())
        return true, max(estimates), text


@pytest.mark.parametrize(
    ("name", "is_elastic", "exponent"),
    [
        ("particles", False, 11),
        ("particles", False, 16),
        ("particles", False, -16),
        ("layers", False, -16),
        ("particles", True, 14),
    ],
)
def test_the_digits_come_back_without_a_message(name, is_elastic, exponent):
    image = Image(name, is_elastic)
    image.paint(exponent)
    error, text = image.effective("linear" if is_elastic else "periodic")
    assert error < 5e-5 and not text
    error, _, text = image.solve(1e-4)
    assert error < 1e-4 and not text


@pytest.mark.long
@pytest.mark.timeout(900)
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("name", "is_elastic"),
    [(name, False) for name in IMAGES] + [(name, True) for name in IMAGES if name != "grains"],
)
def test_the_sweep_of_contrasts(name, is_elastic, sign):
    image = Image(name, is_elastic)
    boundaries = ["linear"] + ["periodic"] * (name != "grains") + ["insulated"] * (not is_elastic)
    for exponent in sign * np.arange(8, 17, 2 if is_elastic else 1):
        image.paint(exponent)
        for boundary in boundaries:
            error, text = image.effective(boundary)
            assert error < 5e-5 and not text, (exponent, boundary)
        if name == "blobs" and exponent == 16:
            # Here rounding decides whether a solve ends with a result or with an error.
            continue
        for tolerance, offset in (1e-2, 0.0), (1e-4, 0.0), (1e-4, 300.0):
            error, _, text = image.solve(tolerance, offset)
            may_tell = offset or abs(exponent) > 14
            is_right = may_tell and names(text, exponent) if text else error < tolerance
            assert is_right, (exponent, tolerance, offset, error, text)
        error, estimate, text = image.solve(None)
        if not names(text, exponent):
            assert error < 1.3 * estimate + 1e-6, exponent
            assert bool(text) == (estimate > 0.1), exponent


def test_a_basis_that_rounding_spoils_is_estimated_rightly():
    image = Image("particles")
    image.paint(16)
    error, estimate, text = image.solve(None)
    assert error < 1e-4 or (estimate == pytest.approx(error, rel=0.2) and names(text, 16))


def test_outflows_that_rounding_drowns_are_not_taken_for_zero():
    image = Image("layers")
    image.paint(-16)
    error, _, text = image.solve(1e-2, offset=300.0)
    assert error > 1 and "Rounding may limit the outflows" in text and names(text, 16)


def test_a_solve_that_stalls_names_the_cause(monkeypatch):
    monkeypatch.setattr(linear_solver, "MOST_ITERATIONS", 1)
    image = Image("particles")
    image.paint(18)
    with pytest.raises(lod.ConvergenceError) as failure:
        image.solve(1e-4)
    assert names(str(failure.value), 18)


def test_a_tensor_outside_its_bounds_is_refused(monkeypatch):
    image = Image("particles")
    image.paint(16)
    monkeypatch.setattr(LinearSample, "_find_solution", lambda *_: None)
    with pytest.raises(lod.ConvergenceError, match="for x is 0, outside its bounds") as failure:
        image.effective("periodic")
    assert names(str(failure.value), 16)


def test_an_oblique_tensor_may_conduct_less_between_insulated_sides():
    oblique = np.array([[1.0, 0.8], [0.8, 1.0]])
    problem = sample(np.ones((8, 8)), 4, lambda k, g: k * ufl.as_matrix(oblique) * g)[0]
    found = lod.effective(*problem, "insulated")
    assert 1 - 0.8**2 < found.tensor[0, 0] < 0.9 * found.reuss[0, 0]


def test_a_very_weak_direction_is_within_its_bounds():
    problem = sample(np.ones((8, 8)), 4, lambda k, g: k * ufl.as_vector([g[0], 1e-12 * g[1]]))[0]
    assert lod.effective(*problem).tensor.diagonal() / [1, 1e-12] == pytest.approx(1, rel=5e-5)


def test_a_weak_response_beside_a_strong_direction_gets_a_warning():
    image = Image("layers")
    image.paint(15)
    respond = partial(lod.effective, image.F, image.u, image.meshes)
    assert names(heard(partial(respond, gradients=[[1, 0]]))[1], 15)
    image.paint(8)
    found, text = heard(partial(respond, gradients=[[0, 1]]))
    assert found.responses[0][1] == pytest.approx(image.values.mean(), rel=5e-5) and not text


@pytest.mark.parametrize("load", ["heat", "pressure", "turn"])
def test_the_zero_reactions_of_a_determinate_support(load):
    image = Image("particles", is_elastic=True)
    V, v, k = image.V, image.v, image.paint(1)
    bcs = [fixed(V, 0.1, at(0, 0), 0), fixed(V, 0.0, at(0, 0), 1), fixed(V, 0.2, at(1, 0), 1)]
    loads = {
        "heat": ufl.inner(elastic(k, ufl.Identity(2)), ufl.grad(v)) * dx,
        "pressure": 3.7e-5 * ufl.dot(ufl.FacetNormal(V.mesh), v) * ufl.ds,
        "turn": 0,
    }
    for tolerance in (None, 1e-6):
        problem = image.problem(bcs, loads[load], tolerance=tolerance)
        assert not heard(problem.solve)[1]
        assert problem.report.estimated_flux_error < 1e-6 and not problem.report.fallback
        assert np.abs(problem.boundary_fluxes()).max() < 1e-15


@pytest.mark.parametrize("ends", [[], [0], [0, 1]], ids=["none", "one", "two"])
def test_sources_that_balance_give_no_alarm_about_outflows(ends):
    image = Image("layers")
    image.paint(4)
    source = (ufl.SpatialCoordinate(image.V.mesh)[1] - 0.5) * image.v * dx
    bcs, options = [fixed(image.V, 300.0, at(x)) for x in ends], {} if ends else {"mean": 0.3}
    problem = image.problem(bcs, source, **options)
    assert "outflows" not in heard(problem.solve)[1]
    assert problem.report.estimated_flux_error < 1e-6
    assert not heard(image.problem(bcs, source, tolerance=1e-6, **options).solve)[1]


def test_a_small_outflow_that_is_wrong_still_gives_an_alarm():
    """Sources that balance drive a large flow on the left of a wall, and little passes it."""
    image = Image("layers")
    image.paint(-6)
    x = ufl.SpatialCoordinate(image.V.mesh)
    source = ufl.conditional(x[0] < 0.125, 3.7e-5 * (x[1] - 0.5), 0) * image.v * dx
    bcs = [fixed(image.V, 1.0, at(0)), fixed(image.V, 0.0, at(1))]
    problem = image.problem(bcs, 1e3 * source, layers=0, interpolation="l2")
    percent = re.search(r"([\d.]+)% in the outflows", heard(problem.solve)[1])[1]
    exact = 1 / (1 / image.values[:, 0]).mean()
    true = np.abs(np.subtract(problem.boundary_fluxes(), [-exact, exact])).max() / exact
    assert float(percent) / 100 == pytest.approx(true, rel=0.25)
