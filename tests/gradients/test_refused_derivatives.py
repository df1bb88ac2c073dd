import derivatives as d
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import lod_fenicsx as lod

pytestmark = [pytest.mark.small, pytest.mark.slow]


@pytest.fixture
def case():
    (found := d.soil(tolerance=1e-4)).run()
    return found


def calls(case):
    return (
        lambda: case.gradient(None),
        lambda: case.problem.sensitivities(case.quantities, case.controls[-1]),
    )


def test_there_are_no_derivatives_before_a_solve():
    case = d.soil()
    for call in (*calls(case), lambda: case.problem.values(case.quantities)):
        with pytest.raises(lod.InputError, match="Call solve"):
            call()


@pytest.mark.parametrize("k", [0, 2, 4, 5], ids=["field", "dirichlet", "level", "constant"])
def test_there_are_no_derivatives_after_a_change_of_the_data(case, k):
    values = case.problem.values(case.quantities)
    with d.shifted(case.controls[k], 1e-7):
        for call in calls(case):
            with pytest.raises(lod.InputError, match="data has changed since the last solve"):
                call()
        assert case.problem.values(case.quantities) == pytest.approx(values, rel=1e-14)
    case.problem.bcs.pop()
    with pytest.raises(lod.InputError, match="bcs has changed"):
        case.gradient(None)


def test_a_changed_bound_is_changed_data():
    (case := d.seepage()).run()
    with d.shifted(case.controls[-1], 1e-3), pytest.raises(lod.InputError, match="has changed"):
        case.gradient(None)


def test_the_basis_without_a_tolerance_is_refused():
    (case := d.soil(tolerance=None, solve_in="basis")).problem.solve()
    for call in (*calls(case), lambda: d.storm(tolerance=None, layers=1)):
        with pytest.raises(lod.InputError, match="paper's basis without a tolerance"):
            call()


def test_bad_controls_are_named(case):
    k, u, fine = case.controls[0], case.problem.u, case.problem.u.function_space.mesh
    elsewhere = fem.functionspace(mesh.create_unit_square(d.COMM, 2, 2), ("DG", 0))
    size, threshold = len(k.x.array), fem.Constant(fine, 0.5)
    quantities = [ufl.conditional(ufl.gt(u, threshold), u, 0.0) * ufl.dx(degree=2)]
    for control, words in [
        (fem.Function(k.function_space, name="lost"), "the Function 'lost', is not in the form"),
        (fem.Constant(fine, 1.0), r"controls\[1\], a Constant, is not in the form"),
        (threshold, "only through a condition"),
        (u, "is the unknown"),
        (fem.Function(elsewhere), "must live on meshes.fine"),
        (2 * k, "must be a Constant, a Function or Zones, not Product"),
        (lod.Zones(threshold, [0]), "Zones of a Function"),
        (lod.Zones(k, np.zeros(size + 1, int)), "have the shape"),
        (lod.Zones(k, np.full(size, 0.5)), "whole numbers"),
        (lod.Zones(k, np.full(size, np.nan)), "NaN"),
        (lod.Zones(k, [[0], [1, 2]]), "array of numbers"),
        (lod.Zones(k, np.full(size, -1)), "no zone"),
    ]:
        with pytest.raises(lod.InputError, match=words):
            case.problem.gradient(quantities, [k, control])
    with pytest.raises(lod.InputError, match="Group them by"):
        case.problem.sensitivities(case.quantities, k)
    with pytest.raises(lod.InputError, match="controls must be a list"):
        case.problem.gradient(case.quantities, k)
    with pytest.raises(lod.InputError, match="tolerance must be a positive"):
        case.problem.sensitivities(case.quantities, case.controls[-1], 0)


def test_bad_quantities_and_weights_are_named(case):
    u = case.problem.u
    for quantity, words in [
        (u**2, "must be a UFL form such as"),
        (u * ufl.TestFunction(u.function_space) * ufl.dx, "without a TestFunction"),
        (ufl.avg(u) * ufl.dS, "interior_facet"),
        (lod.Probe((2, 0.5)), r"quantities\[1\]: the point .* lies outside the mesh"),
        (lod.Probe((0.5,)), "needs 2 coordinates"),
        (lod.Probe((0.5, np.nan)), "NaN"),
        (lod.Probe("well"), "array of numbers"),
        (lod.Probe((0.5, 0.5), 1), "asks for component 1"),
        (lod.Outflow(2), "there are 2"),
    ]:
        with pytest.raises(lod.InputError, match=words):
            case.problem.values([lod.Outflow(0), quantity])
    for weights, words in [([1, 2], r"shape \(4,\)"), ([1, 1, np.inf, 1], "infinite")]:
        with pytest.raises(lod.InputError, match=words):
            case.gradient(weights)
    (body := d.body()).run()
    for quantity, words in [(lod.Outflow(0), "needs a component"), (lod.Outflow(1, 1), "not fix")]:
        with pytest.raises(lod.InputError, match=words):
            body.problem.values([quantity])
    (porous := d.porous()).run()
    with pytest.raises(lod.InputError, match="cells that take no part"):
        porous.problem.values([lod.Probe((0.4, 0.5))])


def test_a_zero_is_not_returned_in_silence(case):
    with pytest.warns(lod.LodWarning, match=r"controls\[0\].* is zero"):
        (found,) = case.problem.gradient([lod.Probe((0.0, 0.5))], case.controls[:1])
    assert not found.any()


def test_a_derivative_that_is_not_finite_is_refused(case):
    scale, u = fem.Constant(case.problem.u.function_space.mesh, 1.0), case.problem.u
    with pytest.raises(lod.InputError, match="NaN or infinite"):
        case.problem.gradient([ufl.asin(scale) * u * ufl.dx], [scale])


def test_what_a_gradient_in_time_needs_is_named():
    with pytest.raises(lod.InputError, match="record=True"):
        d.storm(record=False).gradient(None)
    with pytest.raises(lod.InputError, match="Call advance"):
        (case := d.storm(tolerance=1e-3)).gradient(None)
    case.run()
    with pytest.raises(lod.InputError, match=r"a row for each advance.*\(3, 3\)"):
        case.gradient([1, 1, 1])
    for changed in (case.controls[0], case.controls[3], case.time, case.problem.u):
        with (
            d.shifted(changed, 1e-9),
            pytest.raises(lod.InputError, match="since the last advance"),
        ):
            case.gradient(None)


def test_set_data_must_give_the_same_functions_again():
    box, level = d.Box(), [1.0]
    source, k = box.field(0, 0), box.constant(1, 2)
    F = (k * ufl.dot(ufl.grad(box.u), ufl.grad(box.v)) - source * box.x[0] * box.v) * box.dx

    def set_data(_):
        source.x.array[:] = level[0]

    storage = box.u * box.v * box.dx
    problem = lod.TransientProblem(storage, F, box.u, box.meshes, set_data=set_data, record=True)
    problem.advance(1.0)
    level[0] = 2.0
    problem.advance(2.0)
    with pytest.raises(lod.InputError, match="must depend on the time alone"):
        problem.gradient([box.probe()], [k])
    assert (source.x.array == 2).all()


def test_a_view_of_u_or_of_a_control_is_refused():
    box = d.Box(components=2)
    u, v, load = box.u, box.v, box.field(1, 1, box.V, "load")
    F = (ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.dot(u, v) - load[1] * v[1]) * box.dx
    with pytest.raises(lod.InputError, match="F has a Function that shares the values of 'u'"):
        box.case(F + u.sub(0) * v[1] * box.dx, [], [], [])
    problem = box.case(F - load.sub(0) * v[0] * box.dx, [], [], []).problem
    problem.solve()
    with pytest.raises(lod.InputError, match="shares the values of 'u'"):
        problem.values([u.sub(0) * box.dx])
    with pytest.raises(lod.InputError, match="shares the values of 'load'"):
        problem.gradient([u[0] * box.dx], [load])


def test_a_conductivity_of_zero_gets_a_warning():
    (case := d.porous()).run()
    solid = next(f for f in case.problem._solver.task.forms.F.coefficients() if f.name == "solid")
    with pytest.warns(lod.LodWarning, match="'solid', is zero in some cells"):
        case.problem.gradient(case.quantities, [solid])


def test_a_quantity_without_a_value_is_refused(case):
    u, dx = case.problem.u, ufl.dx(degree=2)
    for quantity, words in [
        (0 * u * dx(u.function_space.mesh), "is zero, whatever"),
        (ufl.ln(-u) * dx, "NaN or infinite"),
        (lod.Curve([0, 0.1], [1, 2], beyond="refuse")(u) * dx, "table covers only"),
    ]:
        with pytest.raises(lod.InputError, match=words):
            case.problem.values([quantity])
