"""Ready laws and measured curves, compiled and compared with independent numbers."""

from decimal import Decimal, localcontext

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.interpolate import PchipInterpolator
from scipy.optimize import brentq

from lod_fenicsx import laws
from lod_fenicsx.curves import MAX_ROWS, Curve
from lod_fenicsx.errors import InputError

DOMAIN = mesh.create_unit_interval(MPI.COMM_SELF, 1)
# Steep at first, like steel: PCHIP's own slope at the left end of the second table is 0.
STEEL = np.array([[0, 0.1, 0.5, 1.0, 1.5, 1.8, 2.0], [0, 150, 280, 550, 2100, 10000, 26000]])
KINKED = np.array([[0, 1, 2, 3], [0, 0.01, 5, 5.01]])


def compile_with_derivative(function):
    """(u, ∂₁u, ∂₂u) → a vector-valued function's value, and its derivative by those three."""
    state = fem.Constant(DOMAIN, np.zeros(3))
    variable = ufl.variable(state)
    value = function(variable[0], ufl.as_vector([variable[1], variable[2]]))
    derivative = ufl.diff(value, variable)
    rows = [[value[i], *derivative[i, :]] for i in range(len(value))]
    expression = fem.Expression(ufl.as_matrix(rows), np.array([[0.5]]))

    def evaluate(*point):
        state.value[:] = point
        table = expression.eval(DOMAIN, np.zeros(1, np.int32)).reshape(-1, 4)
        return table[:, 0], table[:, 1:]

    return evaluate


def mualem(head, alpha, n):
    if head >= 0:
        return 1.0
    with localcontext(prec=60):
        m = 1 - 1 / Decimal(n)
        saturation = (1 + Decimal(-alpha * head) ** Decimal(n)) ** -m
        return float(saturation.sqrt() * (1 - (1 - saturation ** (1 / m)) ** m) ** 2)


def forchheimer(g):
    size = np.linalg.norm(g)
    return brentq(lambda q: q / 2 + 3 * q**2 - size, 0, 99, xtol=1e-15) * g / (size or 1)


LAWS = [
    (lambda u, g: laws.saturating(g, 2), lambda u, g: 2 * (1 + (1 + g @ g) ** -0.5) * g),
    (lambda u, g: laws.cubic(g, 2), lambda u, g: 2 * (g + g**3 / 3)),
    (
        lambda u, g: laws.richards(u, g, 2, 0.01),
        lambda u, g: 2 * (1 - np.sin(np.arctan(abs(u) / 100))) ** 2 / (1 + u**2 / 1e4) * g,
    ),
    (lambda u, g: laws.p_laplacian(g, 1.5, 0.5), lambda u, g: g / (0.25 + g @ g) ** 0.25),
    (lambda u, g: laws.carreau(g, 3, 1, 2, 0.4), lambda u, g: g + 2 * g / (1 + 4 * g @ g) ** 0.3),
    (lambda u, g: laws.darcy_forchheimer(g, 2, 3), lambda u, g: forchheimer(g)),
    (lambda u, g: laws.van_genuchten_mualem(u, g, 1, 2, 1.3), lambda u, g: mualem(u, 2, 1.3) * g),
    (lambda u, g: laws.van_genuchten_mualem(u, g, 1, 9, 3.0), lambda u, g: mualem(u, 9, 3) * g),
    (lambda u, g: laws.gardner(u, g, 2, 0.1), lambda u, g: 2 * min(np.exp(0.1 * u), 1) * g),
    (
        lambda u, g: Curve(*STEEL).secant(laws.magnitude(g)) * g,
        lambda u, g: Curve(*STEEL).secant(np.linalg.norm(g)) * g,
    ),
]


@pytest.fixture(scope="module")
def fluxes():
    return compile_with_derivative(
        lambda u, g: ufl.as_vector([entry for law, _ in LAWS for entry in law(u, g)])
    )


@pytest.mark.parametrize("u", [-900.0, -6.0, -0.7, -0.01, 0.4])
def test_values_and_derivatives(fluxes, u):
    def expected(point):
        return np.concatenate([twin(point[0], point[1:]) for _, twin in LAWS])

    point = np.array([u, 0.3, -1.1])
    value, derivative = fluxes(*point)
    np.testing.assert_allclose(value, expected(point), rtol=1e-8)
    steps = 1e-5 * np.abs(point)
    slopes = np.transpose([expected(point + h) - expected(point - h) for h in np.diag(steps)])
    np.testing.assert_allclose(derivative, slopes / (2 * steps), rtol=1e-5)


@pytest.mark.parametrize("u", [0.0, -1e-300, -1e-12, 1.0])
def test_tensors_are_positive_definite_at_rest(fluxes, u):
    assert np.isfinite(fluxes(u, 1, 1)[1]).all()
    _, derivative = fluxes(u, 0, 0)
    assert np.isfinite(derivative).all()
    assert np.linalg.eigvalsh(derivative[:, 1:].reshape(-1, 2, 2)).min() > 0.5


def test_parameters_are_checked():
    g = ufl.grad(ufl.SpatialCoordinate(DOMAIN)[0])
    with pytest.raises(InputError, match="delta must be greater than 0"):
        laws.p_laplacian(g, 3, 0)
    with pytest.raises(InputError, match="right order"):
        laws.gardner(g, 1.0, 1.0, 1.0)


@pytest.mark.parametrize("table", [STEEL, KINKED, STEEL[:, ::-1], STEEL[:, :2]])
def test_curve_interpolates_with_a_positive_continuous_slope(table):
    curve, h = Curve(*table), 1e-8
    x, y = curve.x, curve.y
    np.testing.assert_allclose(curve(x), y, rtol=1e-14)
    s = np.linspace(-1, 4, 5001)
    assert (np.diff(curve(s)) / np.diff(s)).min() > 1e-3
    np.testing.assert_allclose(curve(x + h) - y, y - curve(x - h), rtol=1e-3)
    assert np.diff(curve(np.array([5, 6, 7])), 2) == pytest.approx(0, abs=1e-8)
    inner = s[(s > x[1]) & (s < x[-2])]
    np.testing.assert_allclose(curve(inner), PchipInterpolator(x, y)(inner), rtol=1e-12)


def test_long_curve_compiles_and_follows_its_function():
    x = np.arange(-100, 201) / 100
    curve = Curve(x, np.sinh(x))
    evaluate = compile_with_derivative(lambda u, g: ufl.as_vector([curve(u), curve.secant(u)]))
    for s in [-0.777, -0.004, -1e-200, 0.0, 1e-12, 0.5, 1.2345]:
        value, derivative = evaluate(s, 0, 0)
        np.testing.assert_allclose(value, [curve(s), curve.secant(s)], rtol=1e-12)
        np.testing.assert_allclose(value, [np.sinh(s), np.sinh(s) / s if s else 1], rtol=1e-4)
        slope = (s * np.cosh(s) - np.sinh(s)) / s**2 if abs(s) > 1e-6 else 0
        np.testing.assert_allclose(derivative[:, 0], [np.cosh(s), slope], atol=5e-3)


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        ([0], [0], "2 to"),
        (range(MAX_ROWS + 1), range(MAX_ROWS + 1), "2 to"),
        ([0, 1], [0, 1, 2], "two columns"),
        ([0, 1, 1, 1, 2], [0, 1, 2, 3, 4], "row 4"),
        ([0, 2, 1, 3], [0, 1, 2, 3], "row 3"),
        ([0, 1], [0, np.nan], "row 2"),
        ([1, 2], [1, 2], "origin"),
    ],
)
def test_bad_tables(x, y, message):
    with pytest.raises(InputError, match=message):
        Curve(x, y).secant(1.0)
