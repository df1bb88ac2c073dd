"""The formula language: its meaning in NumPy and in compiled UFL, and its refusals."""

import random
import re

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st

from lod_fenicsx.curves import Curve
from lod_fenicsx.errors import InputError
from lod_fenicsx.formulas.formula import RESERVED, Formula
from lod_fenicsx.formulas.syntax import MAX_DEPTH
from lod_fenicsx.laws import FORMULA_FUNCTIONS

DOMAIN = mesh.create_unit_square(MPI.COMM_SELF, 3, 2)
CELLS = np.arange(12, dtype=np.int32)
X, Y = mesh.compute_midpoints(DOMAIN, 2, CELLS).T[:2]
POSITION = ufl.SpatialCoordinate(DOMAIN)
SHARED = {"eps": 0.25, "A": [[2, 1], [0, 3]], "double": Curve([0, 1], [0, 2]), **FORMULA_FUNCTIONS}
ARRAYS = {"x": X, "y": Y, "g": np.column_stack([X, Y]), **SHARED}
SYMBOLS = {"x": POSITION[0], "y": POSITION[1], "g": POSITION, **SHARED}

MEANINGS = {
    "2 + sin(2*pi*x/eps)": 2 + np.sin(8 * np.pi * X),
    "-x**2 + 1/2": 0.5 - X**2,
    "(x - 1)**3": (X - 1) ** 3,
    "x**y + y**0.3": X**Y + Y**0.3,
    "where(y <= 0.2, 5, 50)": np.where(Y <= 0.2, 5, 50),
    "0.2 < x < 0.7": (X > 0.2) & (X < 0.7),
    "(x > 0.5) + (y > 0.5) - (eps == 0.25)": 1.0 * (X > 0.5) + (Y > 0.5) - 1,
    "not (x > 0.5 or y > 0.5) and eps": (X <= 0.5) & (Y <= 0.5),
    "where(x > 0.5, log(x - 0.5), 0)": np.where(X > 0.5, np.log(abs(X - 0.5)), 0),
    "min(x, y, 0.5) + max(x, 0.3)": np.minimum(np.minimum(X, Y), 0.5) + np.maximum(X, 0.3),
    "floor(7*x - 4)": np.floor(7 * X - 4),
    "A * g": np.column_stack([2 * X + Y, 3 * Y]),
    "dot(g, A)": np.column_stack([2 * X, X + 3 * Y]),
    "(matrix(x, 1, 2, y) * A)[1, 1]": 2 + 3 * Y,
    "matrix(vector(x, 1), g)[1][0]": X,
    "where(x > 0.5, g, vector(0, 0)) * y / 2": ((X > 0.5) * Y / 2)[:, None] * ARRAYS["g"],
    "double(x) +\n double(2)": 2 * X + 4,
}


def compiled(expressions):
    """The entries of all expressions at the centroids, from a single compilation."""
    entries = [e[i] if i else e for e in expressions for i in np.ndindex(e.ufl_shape)]
    expression = fem.Expression(ufl.as_vector(entries), np.array([[1 / 3, 1 / 3]]))
    return expression.eval(DOMAIN, CELLS).reshape(len(CELLS), -1)


def random_formula(rng, depth):
    if depth == 0:
        return rng.choice(["x", "y", "eps", "pi", "2", "0.37", "g[1]"])
    patterns = (
        "(@ + @);(@ - @);(@ * @);(@ / (2 + abs(@)));(-@);sin(@);cos(@)**2;tanh(@);exp(sin(@));"
        "sqrt(abs(@) + 0.1);log(1 + @**2);tan(sin(@));floor(1.2345*@ + 0.0123);min(@, @, @);"
        "max(@, @);(@ < @ + 0.0123);where(x > 0.5 and not @ > 0.41, @, @);"
        "dot(vector(@, @), g);(matrix(@, x, @, 1) * g)[0];double(@)"
    )
    pattern = rng.choice(patterns.split(";"))
    return re.sub("@", lambda _: random_formula(rng, rng.randrange(depth)), pattern)


@pytest.mark.parametrize("source", MEANINGS)
def test_meaning_on_arrays(source):
    values = Formula(source, "key").evaluate(ARRAYS, len(X))
    assert (values.dtype == bool) == (MEANINGS[source].dtype == bool)
    np.testing.assert_allclose(values, MEANINGS[source], atol=1e-14)


def test_compiled_ufl_agrees_with_numpy():
    rng = random.Random(0)
    sources = [*MEANINGS, *(random_formula(rng, 5) for _ in range(80))]
    formulas = [Formula(source, "key") for source in sources]
    expected = np.hstack([f.evaluate(ARRAYS, len(X)).reshape(len(X), -1) for f in formulas])
    actual = compiled([formula.to_ufl(SYMBOLS) for formula in formulas])
    np.testing.assert_allclose(actual, expected, rtol=1e-11, atol=1e-12)


@pytest.mark.parametrize("flags", [["-O2"], ["-O3", "-fassociative-math", "-fno-signed-zeros"]])
def test_floor_is_exact_and_flat(flags):
    values = [-3, -2.5, -1e-300, 0, 0.5, 1 - 2**-53, 1, 1.5, 2.5, 1e9 + 0.5, -1e13 - 0.5, 7]
    space = fem.functionspace(DOMAIN, ("DG", 0))
    s, v = fem.Function(space), ufl.TestFunction(space)
    s.x.array[:] = values
    floor = Formula("floor(s)", "key").to_ufl({"s": s})
    forms = [floor * v * ufl.dx, ufl.derivative(floor * ufl.dx, s, v)]
    options = {"cffi_extra_compile_args": [*flags, "-fno-trapping-math"]}
    value, slope = (fem.assemble_vector(fem.form(f, jit_options=options)).array for f in forms)
    np.testing.assert_allclose(12 * value, np.floor(values), rtol=1e-14)
    assert not slope.any()


def test_roots_and_the_deepest_formula_have_a_jacobian_at_zero():
    space = fem.functionspace(DOMAIN, ("Lagrange", 1))
    u, v = fem.Function(space), ufl.TestFunction(space)
    symbols = {"u": u, "grad_u": ufl.grad(u)}
    flux = Formula("(1 + sqrt(dot(grad_u, grad_u)) + abs(u)**0.3) * grad_u", "key").to_ufl(symbols)
    reaction = Formula(" + ".join(["u"] * MAX_DEPTH), "key").to_ufl(symbols)
    residual = (ufl.inner(flux, ufl.grad(v)) + reaction * v) * ufl.dx(degree=1)
    jacobian = fem.assemble_matrix(fem.form(ufl.derivative(residual, u)))
    assert jacobian.data.sum() == pytest.approx(MAX_DEPTH)
    with pytest.raises(InputError, match="too deeply"):
        Formula("floor(" * 50 + "u" + ")" * 50, "key").to_ufl(symbols)


@pytest.mark.parametrize("count", [0, 1, 2])
def test_constants_are_broadcast(count):
    assert Formula(1.5, "key").evaluate({}, count).tolist() == [1.5] * count
    assert Formula("vector(1, 2)", "key").evaluate({}, count).shape == (count, 2)
    assert Formula("x == 0", "key").evaluate({"x": np.zeros(count)}, count).shape == (count,)


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e9])
def test_comparisons_ignore_round_off_in_any_unit(unit):
    symbols = {"x": unit * np.array([1e-17, 1e-6, 0.1 + 0.2]), "a": 0.3 * unit}
    for source, expected in [("x == 0", [1, 0, 0]), ("x == a", [0, 0, 1]), ("x <= a", [1, 1, 1])]:
        assert Formula(source, "key").evaluate(symbols, 3).tolist() == expected


def test_names():
    assert Formula("µ * sin(pi*x) + curve(u)", "key").names == {"µ", "x", "curve", "u"}
    assert {"x", "grad_u", "pi", "where", "lambda"} <= RESERVED


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("", "empty"),
        ("(x", "never closed"),
        ("x^2", "a**b"),
        ("1,5", "1.5"),
        ("g * g", "dot(a, b)"),
        ("esp + 1", "did you mean 'eps'"),
        ("Sin(x)", "did you mean 'sin'"),
        ("np.sin(x)", "not np.sin"),
        ("x(1 + y)", "'*' missing"),
        ("'text'", "only real numbers"),
        ("lambda: 1", "only arithmetic"),
        ("sin(x, y)", "takes 1 argument"),
        ("double", "is a function"),
        ("carreau(g, 1)", "mu_inf"),
        ("p_laplacian(g, 0.5, 1)", "p must be greater than 1"),
        ("g + 1", "a vector of length 2 and a scalar"),
        ("A * vector(1, 2, 3)", "cannot multiply"),
        ("abs(g)", "needs scalars"),
        ("g[2]", "from 0 to 1"),
        ("matrix(1, 2, 3)", "square matrix"),
        ("x / (eps - 0.25)", "division by zero"),
        ("9**9**9**9", "exponent"),
        ("x**1e9", "exponent"),
        ("exp(1000)", "overflows"),
        ("9" * 400, "overflows"),
        ("sqrt(-eps)", "not a real number"),
        (float("nan"), "finite"),
        (None, "expected a formula"),
        ("-" * 5000 + "x", "nests"),
        ("x+" * 6000 + "x", "characters"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_refusals(source, message):
    for use in (lambda f: f.to_ufl(SYMBOLS), lambda f: f.evaluate(ARRAYS, len(X))):
        with pytest.raises(InputError, match=f"^equation.flux.*{re.escape(message)}"):
            use(Formula(source, "equation.flux"))


def combine(parts):
    operators = st.sampled_from(["+", "-", "*", "/", "**", "<", "==", "and", "or", "%", ","])
    functions = st.sampled_from(sorted(RESERVED | set(SHARED)))
    return (
        st.builds("({} {} {})".format, parts, operators, parts)
        | st.builds("{}[{}]".format, parts, parts)
        | st.builds("{}({})".format, functions, st.lists(parts, max_size=5).map(",".join))
    )


ATOMS = st.sampled_from(["x", "g", "A", "0", "1", "-1", "0.5", "1e308", "True", "(0*x)", "(0*g)"])


@settings(max_examples=400, derandomize=True, deadline=None, database=None)
@given(st.text(max_size=20) | st.recursive(ATOMS, combine, max_leaves=8))
def test_junk_gives_only_input_errors(source):
    for use in (lambda f: f.to_ufl(SYMBOLS), lambda f: f.evaluate(ARRAYS, len(X))):
        try:
            use(Formula(source, "key"))
        except InputError as error:
            assert str(error).startswith("key")
