"""Ready material laws in UFL, for -div(flux) = source.

Each law returns the flux. Its derivatives are finite at u = 0 and at grad_u = 0. Parameters are
numbers or UFL expressions, and numbers are checked. "The tensor" is ∂flux/∂grad_u,
and "Kačanov form" means flux = conductivity * grad_u.
"""

from collections.abc import Callable
from numbers import Real
from typing import Any

import ufl

from lod_fenicsx.errors import InputError

# A UFL expression or a number. UFL's own types are of no use to a type checker.
Expression = Any

# Below this value of alpha * |head|, the cusp of van Genuchten's law at saturation is rounded.
_CUSP_WIDTH = 1e-8


def safe_power(base: Expression, exponent: float) -> Expression:
    """The power base**exponent for 0 < exponent < 1, with its infinite slope at 0 replaced by 0."""
    power = ufl.sqrt(base) if exponent == 0.5 else base**exponent
    return ufl.conditional(ufl.eq(base, 0.0), 0.0, power)


def magnitude(vector: Expression) -> Expression:
    """The length of a vector. Its derivative at the zero vector is 0, where UFL's own is NaN."""
    return safe_power(_squared(vector), 0.5)


def saturating(grad_u: Expression, c: Expression = 1.0) -> Expression:
    """The paper's periodic example: c (1 + (1 + |∇u|²)^(-1/2)) ∇u.

    Strongly monotone and Lipschitz for c > 0, and of Kačanov form. The tensor's eigenvalues
    lie between c and 2c.
    """
    _require_above(0, c=c)
    return c * (1 + 1 / ufl.sqrt(1 + _squared(grad_u))) * grad_u


def cubic(grad_u: Expression, c: Expression = 1.0) -> Expression:
    """The paper's random example: c (∂ᵢu + (∂ᵢu)³/3) in each direction i.

    Strongly monotone for c > 0, but only locally Lipschitz, and not of Kačanov form. The tensor
    at 0 is c.
    """
    _require_flux_arguments(grad_u, c=c)
    return c * ufl.as_vector([slope + slope**3 / 3 for slope in grad_u])


def richards_conductivity(u: Expression, alpha: Expression = 0.005) -> Expression:
    """The paper's k(u) = (1 - s (1 + s²)^(-1/2))² / (1 + s²), with s = alpha |u|."""
    _require_above(0, alpha=alpha)
    s = alpha * abs(u)
    return (1 - s / ufl.sqrt(1 + s**2)) ** 2 / (1 + s**2)


def richards(
    u: Expression, grad_u: Expression, c: Expression = 1.0, alpha: Expression = 0.005
) -> Expression:
    """The paper's stationary Richards example: c k(u) ∇u.

    Not monotone, but of Kačanov form. The tensor c k(u) is positive, and is c at u = 0.
    """
    _require_flux_arguments(grad_u, c=c)
    return c * richards_conductivity(u, alpha) * grad_u


def p_laplacian(
    grad_u: Expression, p: Expression, delta: Expression, c: Expression = 1.0
) -> Expression:
    """The regularised p-Laplacian: c (delta² + |∇u|²)^((p - 2)/2) ∇u, for p > 1 and delta > 0.

    Strictly monotone, and of Kačanov form. For p > 2 it is not globally Lipschitz, and for p < 2
    not strongly monotone. The tensor at 0 is c delta^(p - 2), which degenerates without delta.
    """
    _require_above(1, p=p)
    _require_above(0, delta=delta, c=c)
    return c * (delta**2 + _squared(grad_u)) ** ((p - 2) / 2) * grad_u


def carreau_viscosity(
    grad_u: Expression, mu_0: Expression, mu_inf: Expression, time: Expression, n: Expression
) -> Expression:
    """Carreau's viscosity mu_inf + (mu_0 - mu_inf) (1 + time² |∇u|²)^((n - 1)/2)."""
    _require_above(0, mu_0=mu_0, n=n)
    _require_not_negative(mu_inf=mu_inf, time=time)
    return mu_inf + (mu_0 - mu_inf) * (1 + time**2 * _squared(grad_u)) ** ((n - 1) / 2)


def carreau(
    grad_u: Expression, mu_0: Expression, mu_inf: Expression, time: Expression, n: Expression
) -> Expression:
    """The shear stress of a Carreau fluid with axial velocity u: viscosity * ∇u.

    Strongly monotone and Lipschitz for 0 < mu_inf ≤ mu_0 and 0 < n ≤ 1, and of Kačanov form.
    The tensor at 0 is mu_0.
    """
    return carreau_viscosity(grad_u, mu_0, mu_inf, time, n) * grad_u


def forchheimer_conductivity(grad_u: Expression, k: Expression, beta: Expression) -> Expression:
    """Forchheimer's conductivity 2k / (1 + (1 + 4 beta k² |∇u|)^(1/2)), for a scalar k."""
    _require_above(0, k=k)
    _require_not_negative(beta=beta)
    return 2 * k / (1 + ufl.sqrt(1 + 4 * beta * k**2 * magnitude(grad_u)))


def darcy_forchheimer(grad_u: Expression, k: Expression, beta: Expression) -> Expression:
    """The flux q that solves q/k + beta |q| q = ∇u. The Darcy velocity is -q.

    Strictly monotone and Lipschitz, strongly monotone only for bounded gradients, and of Kačanov
    form. The tensor at 0 is k.
    """
    return forchheimer_conductivity(grad_u, k, beta) * grad_u


def van_genuchten_conductivity(
    head: Expression,
    alpha: Expression,
    n: Expression,
    connectivity: Expression = 0.5,
    *,
    cell_height: Expression = None,
) -> Expression:
    """Mualem's relative conductivity S^connectivity (1 - (1 - S^(1/m))^m)².

    S = (1 + |alpha head|^n)^(-m) is van Genuchten's saturation, with m = 1 - 1/n and n > 1.
    The result is 1 for head ≥ 0. For n < 2 the law has an infinite slope at saturation, which
    is rounded off where alpha |head| is about 1e-8 or less.

    Args:
        cell_height: The height of a fine cell, in the units of the head. The cusp is then rounded
            until its slope is 2 / cell_height, the most at which heads do not oscillate under
            gravity. This changes the law only within one cell_height of saturation.
    """
    _require_above(0, alpha=alpha)
    _require_above(1, n=n)
    suction = alpha * abs(head)
    m = 1 - 1 / n
    w = suction**n
    saturation = (1 + w) ** -m
    cusp = (suction**2 + _CUSP_WIDTH**2) ** (n / 2 - 1)
    if cell_height is not None and not (isinstance(n, Real) and float(n) >= 2):
        cusp = _rounded_cusp(cusp, suction, alpha * cell_height, n)
    wet = 1 - suction * cusp * saturation
    # In dry soil, the difference above loses all its digits. Its series in 1/w does not.
    dry = m / (1 + w) * (1 + (1 - m) / (2 * (1 + w)))
    unsaturated = saturation**connectivity * ufl.conditional(ufl.lt(w, 1e5), wet, dry) ** 2
    return ufl.conditional(ufl.lt(head, 0.0), unsaturated, 1.0)


def van_genuchten_mualem(
    head: Expression,
    grad_u: Expression,
    k_s: Expression,
    alpha: Expression,
    n: Expression,
    connectivity: Expression = 0.5,
    *,
    cell_height: Expression = None,
) -> Expression:
    """Unsaturated flow: k_s k_r(head) ∇u, with `van_genuchten_conductivity` as k_r.

    The pressure head is u, or with gravity u minus the height. Not monotone, but of Kačanov
    form. The tensor is k_s at saturation, and tends to 0 as the soil dries.
    """
    _require_flux_arguments(grad_u, k_s=k_s)
    relative = van_genuchten_conductivity(head, alpha, n, connectivity, cell_height=cell_height)
    return k_s * relative * grad_u


def van_genuchten_water_content(
    head: Expression, theta_r: Expression, theta_s: Expression, alpha: Expression, n: Expression
) -> Expression:
    """Van Genuchten's water content theta_r + (theta_s - theta_r) S, and theta_s for head ≥ 0.

    The saturation is S = (1 + |alpha head|^n)^(1/n - 1).
    """
    _require_above(0, alpha=alpha)
    _require_above(1, n=n)
    saturation = (1 + (alpha * abs(head)) ** n) ** (1 / n - 1)
    return _water_content(ufl.conditional(ufl.lt(head, 0.0), saturation, 1.0), theta_r, theta_s)


def gardner_water_content(
    head: Expression, theta_r: Expression, theta_s: Expression, alpha: Expression
) -> Expression:
    """Gardner's water content theta_r + (theta_s - theta_r) exp(alpha min(head, 0))."""
    return _water_content(gardner_conductivity(head, alpha), theta_r, theta_s)


def gardner_conductivity(head: Expression, alpha: Expression) -> Expression:
    """Gardner's relative conductivity: exp(alpha head), and 1 for head ≥ 0."""
    _require_above(0, alpha=alpha)
    return ufl.exp(alpha * ufl.min_value(head, 0.0))


def gardner(head: Expression, grad_u: Expression, k_s: Expression, alpha: Expression) -> Expression:
    """Unsaturated flow: k_s exp(alpha min(head, 0)) ∇u.

    The pressure head is u, or with gravity u minus the height. Not monotone, but of Kačanov
    form. The tensor is k_s at saturation, and tends to 0 as the soil dries.
    """
    _require_flux_arguments(grad_u, k_s=k_s)
    return k_s * gardner_conductivity(head, alpha) * grad_u


def hooke(
    grad_u: Expression, E: Expression, nu: Expression, expansion: Expression = 0
) -> Expression:
    """The stress of an isotropic linear body, λ tr(ε) I + 2μ ε. In 2D the strain is plane.

    Args:
        expansion: A strain that the free body takes in all three directions, such as αΔT.
    """
    _require_poisson(nu, 0.5)
    return _linear_stress(grad_u, E, nu, nu / (1 - 2 * nu), expansion / (1 - 2 * nu))


def hooke_plane_stress(
    grad_u: Expression, E: Expression, nu: Expression, expansion: Expression = 0
) -> Expression:
    """The stress of `hooke` in a thin plate, with no stress across its plane. Only for 2D."""
    _require_poisson(nu, 0.5 + 1e-12)
    if getattr(grad_u, "ufl_shape", ()) != (2, 2):
        raise InputError("plane stress needs the 2×2 gradient of a displacement in 2D")
    return _linear_stress(grad_u, E, nu, nu / (1 - nu), expansion / (1 - nu))


def hencky(
    grad_u: Expression, kappa: Expression, mu: Expression, expansion: Expression = 0
) -> Expression:
    """Hencky's stress kappa tr(ε) I + 2 mu (1 + (1 + 2 |dev ε|²)^(-1/2)) dev ε.

    The deviator is taken in 3D. Strongly monotone and Lipschitz. The shear modulus falls from
    2 mu at rest to mu. `expansion` is as in `hooke`.
    """
    _require_above(0, kappa=kappa, mu=mu)
    _require_scalar(expansion)
    strain, unit = ufl.sym(_require_square(grad_u)), ufl.Identity(grad_u.ufl_shape[0])
    trace = ufl.tr(strain)
    softening = 1 + 1 / ufl.sqrt(1 + 2 * (ufl.inner(strain, strain) - trace**2 / 3))
    return kappa * (trace - 3 * expansion) * unit + 2 * mu * softening * (strain - trace / 3 * unit)


def neo_hooke(
    grad_u: Expression, mu: Expression, kappa: Expression, expansion: Expression = 0
) -> Expression:
    """The first Piola stress of W = mu/2 (J^(-2/3) I₁ - 3) + kappa/4 (J² - 1 - 2 ln J).

    In 2D the strain is plane. The law is undefined for an inverted element, and not monotone.

    Args:
        expansion: The free body is stretched by 1 + expansion in all three directions. W is then
            the energy per volume of that stretched body.
    """
    _require_above(0, mu=mu, kappa=kappa)
    _require_scalar(expansion)
    _require_above(-1, expansion=expansion)
    dim = _require_square(grad_u).ufl_shape[0]
    swelling = (1 + expansion) ** 3
    F = ufl.Identity(dim) + grad_u
    J, first_invariant = ufl.det(F), ufl.inner(F, F) + (3 - dim)
    inverse = (ufl.cofac(F) if dim > 1 else ufl.Identity(1)) / J
    shear = mu * J ** (-2 / 3) * (F - first_invariant / 3 * inverse)
    return swelling * (shear + kappa / 2 * ((J / swelling) ** 2 - 1) * inverse)


def _rounded_cusp(
    cusp: Expression, suction: Expression, height: Expression, n: Expression
) -> Expression:
    """The cusp suction^(n - 2), continued by its tangent so that it ends at 1 / height."""
    gap = ufl.max_value(2 - n, 0.01)
    width = ufl.min_value(ufl.min_value((1 + gap) * height, 1.0) ** (1 / gap), height)
    width = ufl.max_value(width, _CUSP_WIDTH)
    tangent = width ** (n - 2) * (3 - n - (2 - n) * suction / width)
    return ufl.conditional(ufl.And(ufl.lt(suction, width), ufl.lt(n, 2)), tangent, cusp)


def _linear_stress(
    grad_u: Expression, E: Expression, nu: Expression, ratio: Expression, relief: Expression
) -> Expression:
    """The stress 2μ (ε + ratio tr(ε) I) - E relief I."""
    _require_above(0, E=E)
    _require_scalar(relief)
    strain, unit = ufl.sym(_require_square(grad_u)), ufl.Identity(grad_u.ufl_shape[0])
    return E / (1 + nu) * (strain + ratio * ufl.tr(strain) * unit) - E * relief * unit


def _require_scalar(expansion: Expression) -> None:
    if getattr(expansion, "ufl_shape", ()):
        raise InputError("expansion must be a scalar, such as alpha * dT")


def _require_square(grad_u: Expression) -> Expression:
    shape: tuple[int, ...] = getattr(grad_u, "ufl_shape", ())
    if len(shape) != 2 or shape[0] != shape[1]:
        raise InputError(
            "expected the gradient of a displacement, with one component for each axis"
        )
    return grad_u


def _require_poisson(nu: Expression, bound: float) -> None:
    if isinstance(nu, Real) and not -1 < float(nu) < bound:
        raise InputError(f"nu must lie between -1 and 0.5, not {nu}")


def _water_content(saturation: Expression, theta_r: Expression, theta_s: Expression) -> Expression:
    _require_not_negative(theta_r=theta_r)
    if isinstance(theta_r, Real):
        _require_above(float(theta_r), theta_s=theta_s)
    return theta_r + (theta_s - theta_r) * saturation


def _squared(vector: Expression) -> Expression:
    _require_flux_arguments(vector)
    return ufl.dot(vector, vector)


def _require_flux_arguments(grad_u: Expression, **factors: Expression) -> None:
    """Refuse a factor that is not positive, and a gradient that is not a vector."""
    _require_above(0, **factors)
    if len(getattr(grad_u, "ufl_shape", ())) != 1:
        raise InputError("expected a vector such as grad_u; are the arguments in the right order?")


def _require_above(bound: float, **parameters: Expression) -> None:
    for name, value in parameters.items():
        if isinstance(value, Real) and not float(value) > bound:
            raise InputError(f"{name} must be greater than {bound}, not {value}")


def _require_not_negative(**parameters: Expression) -> None:
    for name, value in parameters.items():
        if isinstance(value, Real) and not float(value) >= 0:
            raise InputError(f"{name} must not be negative, but is {value}")


FORMULA_FUNCTIONS: dict[str, Callable[..., Expression]] = {
    function.__name__: function
    for function in (
        magnitude,
        saturating,
        cubic,
        richards,
        richards_conductivity,
        p_laplacian,
        carreau,
        carreau_viscosity,
        darcy_forchheimer,
        forchheimer_conductivity,
        van_genuchten_mualem,
        van_genuchten_conductivity,
        van_genuchten_water_content,
        gardner,
        gardner_water_content,
        hooke,
        hooke_plane_stress,
        hencky,
        neo_hooke,
        gardner_conductivity,
    )
}
