"""Cases that mean one thing to their author get that result, or a refusal with the cause."""

import numpy as np
from commands import ONE_AND_TWO_RANKS, grids, message, results_of, solve_each, solving
from curved import to_ring, unit_box, write_vtu
from pytest import approx

FINE = "method={}"
BODY = (
    FINE,
    "mesh={cells=[2, 2], refinement=2}",
    "parameters={E=2e7, nu=0.3, e=1.2e-5}",
    "fields={}",
)
CLAMPED = "boundary=[{on='all', value=[0, 0]}]"
ROLLERS = "boundary=[{on='xmin', component=0, value=0}, {on='ymin', component=1, value=0}]"


def refusals(cases, ranks, status=2):
    results = results_of([solving(*settings) for settings in cases], ranks)
    assert [result.returncode for result in results] == [status] * len(cases)
    return [message(result) for result in results]


@ONE_AND_TWO_RANKS
def test_a_circles_equation_selects_the_edges_that_approximate_it(ranks):
    write_vtu("straight.vtu", unit_box("triangle", (2, 4)), to_ring, degree=1)
    write_vtu("curved.vtu", unit_box("triangle", (2, 4)), to_ring)
    write_vtu("short.vtu", unit_box("triangle", (2, 4)), lambda x: to_ring(x).round(5), degree=1)
    conditions = {
        "plain": ("x**2 + y**2 > 3.84", "x**2 + y**2 < 1.001"),
        "equation": ("x**2 + y**2 == 4", "sqrt(x**2 + y**2) == 1"),
        "margin": ("x**2 + y**2 > 3.99", "0.999 < x**2 + y**2 < 1.001"),
        "negated": ("not x**2 + y**2 < 3.99", "abs(x**2 + y**2 - 1) < 1e-3"),
    }
    cases = {
        f"{file} {name}": (
            FINE,
            f"mesh={{file='{file}.vtu', refinement=6}}",
            f"boundary=[{{on='{outer} and y > 0.4', value=0}}, {{on='{inner}', inflow=1}}]",
        )
        for file in ("straight", "curved", "short")
        for name, (outer, inner) in conditions.items()
    }
    found = {name: one["solution"] for name, one in solve_each(cases, ranks).items()}
    for name, solution in found.items():
        expected = found[f"{name.split()[0]} plain"]
        assert solution["max"] == approx(expected["max"], rel=1e-9), name
        # The inflow of 1 enters along a quarter of the unit circle.
        assert list(solution["boundary_flux"].values())[1] == approx(-np.pi / 2, rel=0.01)


@ONE_AND_TWO_RANKS
def test_mean_without_boundary_entries_insulates_the_sides(ranks):
    rod = "mesh={cells=[4], refinement=4}", "fields={k=2, f=0}", "method={mean=0}"
    wells = "point_source=[{at=[0], rate=1}, {at=[1], rate=-1}]"
    found = solve_each({"out": (*rod, wells)}, ranks)["out"]["solution"]
    assert (found["min"], found["max"]) == approx((-0.25, 0.25), rel=1e-3)


@ONE_AND_TWO_RANKS
def test_a_point_source_on_fixed_nodes_is_refused(ranks):
    body = *BODY, "equation={components=2, flux='hooke(grad_u, E, nu)'}", ROLLERS
    cases = [
        ["point_source=[{at=[0.5, 0.5], rate=1}, {at=[0.33, 1], rate=1}]"],
        [*body, "point_source=[{at=[0, 0.5], rate=[0, 1]}, {at=[0, 0.7], rate=[1, 0]}]"],
    ]
    for text in refusals(cases, ranks):
        assert "point_source.1" in text and "would have no effect" in text


@ONE_AND_TWO_RANKS
def test_a_jump_of_the_storage_is_named_and_its_cure_works(ranks):
    ice = (
        FINE,
        "mesh={size=[0.1], cells=[25], refinement=8}",
        "boundary=[{on='xmin', value=10}]",
        "time={end=36000, initial=-0.001, outputs=1}",
        "output.probes={a=[0.02]}",
    )
    jump, ramp = (
        f"equation={{conductivity=2, storage='2e6 * u + 3e8 * {share}'}}"
        for share in ("where(u > 0, 1, 0)", "min(max(u / 0.1, 0), 1)")
    )
    (text,) = refusals([(*ice, jump)], ranks, status=1)
    assert "The storage jumps" in text and "min(max(" in text
    # This is Neumann's solution of Stefan's problem.
    found = solve_each({"out": (*ice, ramp)}, ranks)["out"]
    assert found["solution"]["probes"]["a"] == approx(7.0526, rel=5e-3)


@ONE_AND_TWO_RANKS
def test_a_lumped_storage_beside_a_one_point_rule(ranks):
    heat = (
        FINE,
        "mesh={cells=[4], refinement=5}",
        "equation={storage='u', conductivity=1, reaction='1e-9 * u', quadrature_degree=1}",
        "equation.lumped=true",
        "time={end=0.05, step=0.001, initial='sin(pi * x)', outputs=1}",
    )
    found = solve_each({"out": heat}, ranks)["out"]
    assert found["solution"]["max"] == approx(np.exp(-0.05 * np.pi**2), rel=2e-3)


def stresses(name):
    (grid,) = grids(name)
    return grid["stress"].reshape(-1, 3, 3).diagonal(axis1=1, axis2=2), grid.cell_data


def body(flux, boundary):
    return (*BODY, f"equation={{components=2, flux='{flux}'}}", boundary)


@ONE_AND_TWO_RANKS
def test_thermal_stresses_follow_from_the_expansion(ranks):
    """E e is 240. The other two laws have the same bulk modulus."""
    moduli = {"kappa": "E / (3 - 6 * nu)", "mu": "E / (2 + 2 * nu)"}
    expected = {
        ("hooke(grad_u, E, nu, e)", CLAMPED): [-600, -600, -600],
        ("hooke(grad_u, E, nu, e)", ROLLERS): [0, 0, -240],
        ("hooke_plane_stress(grad_u, E, nu, e)", CLAMPED): [-240 / 0.7, -240 / 0.7, 0],
        ("hooke_plane_stress(grad_u, E, nu, e)", ROLLERS): [0, 0, 0],
        ("hencky(grad_u, {kappa}, {mu}, e)".format(**moduli), CLAMPED): [-600, -600, -600],
        ("neo_hooke(grad_u, {mu}, {kappa}, e)".format(**moduli), ROLLERS): [0, 0, -240],
    }
    solve_each({str(k): body(*case) for k, case in enumerate(expected)}, ranks)
    for k, (xx, yy, zz) in enumerate(expected.values()):
        diagonal, data = stresses(str(k))
        assert np.abs(diagonal - [xx, yy, zz]).max() < 0.5, k
        assert data["von_mises"] == approx(abs(zz - xx), abs=0.5)


@ONE_AND_TWO_RANKS
def test_no_stress_along_z_is_guessed(ranks):
    stretched = "boundary=[{on='all', value=['0.001 * x', '0.001 * y']}]"
    lame = "E * nu / (1 + nu) / (1 - 2 * nu) * trace(grad_u)"
    own = body(f"E / (1 + nu) * sym(grad_u) + {lame} * identity(2)", stretched)
    cases = {
        "own": own,
        "told": (*own, f"equation.stress_zz={lame}"),
        "ready": body("hooke(grad_u, E, nu)", stretched),
        "in plane": body("hooke(grad_u - e * identity(2), E, nu)", CLAMPED),
    }
    found = solve_each(cases, ranks)
    for name in "own", "in plane":
        diagonal, data = stresses(name)
        assert np.isnan(diagonal[:, 2]).all() and np.isfinite(diagonal[:, :2]).all()
        assert "von_mises" not in data
    for name in "told", "ready":
        assert stresses(name)[1]["von_mises"] == approx(2e4 / 1.3, rel=1e-3)
    assert "hooke(grad_u, E, nu, alpha * dT)" in found["in plane"]["warnings"][0]
    assert "stress_zz is for a body in 2D" in refusals([["equation.stress_zz=0"]], ranks)[0]


@ONE_AND_TWO_RANKS
def test_a_cold_rod_stays_between_its_end_temperatures(ranks):
    settings = (
        FINE,
        "mesh={size=[1, 0.1], cells=[20, 2], refinement=8}",
        "equation={conductivity='16 * u / (60 + u)'}",
        "boundary=[{on='xmin', value=4}, {on='xmax', value=300}]",
    )
    found = solve_each({"rod": settings}, ranks)["rod"]["solution"]
    assert (found["min"], found["max"]) == approx((4, 300))
    # By Kirchhoff's transform, the outflow is the width times the integral of the conductivity.
    assert found["boundary_flux"]["xmin"] == approx(1.6 * (296 - 60 * np.log(360 / 64)), rel=1e-3)


@ONE_AND_TWO_RANKS
def test_a_fixed_step_ends_at_every_switch(ranks):
    pulses = (
        "2 * (3.2 < t < 3.7)",
        "10 * (3.95 < t < 4.05)",
        "t < 1",
        "max(3 - 9 * abs(t - 2.5), 0)",
    )
    cases = {
        str(k): (
            FINE,
            f"equation={{conductivity=1, storage='u', source='1.0 * ({pulse})'}}",
            "boundary=[{on='all', inflow=0}]",
            "time={end=10, step=1, outputs=2}",
        )
        for k, pulse in enumerate(pulses)
    }
    stored = [found["history"][-1]["stored"] for found in solve_each(cases, ranks).values()]
    assert stored[:3] == approx([1, 1, 1], rel=1e-6) and stored[3] == approx(1, rel=5e-3)
