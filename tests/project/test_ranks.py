import json

import pytest
from launch import ROOT, SUPPORT, python

# These tests are written for any number of ranks.
FOLDERS = (
    "forms",
    "homogenization",
    "linear",
    "lod",
    "mesh",
    "nonlinear",
    "mesh_error",
    "reduced",
    "solver",
    "stepping",
)
CORE = [f"tests/{name}" for name in (*FOLDERS, "test_problem.py")]
# The variants below already compare cell types, solvers and options on several ranks.
SLOW = (
    "tetrahedron or hexahedron or quadrilateral or petsc or both_solvers or convergence or decay"
    " or combin or contrast or steep or quadratically"
    " or remedies or level or fixed_nodes or modes or any_element or hard_problems"
    " or test_steps or test_learning or test_vectors or test_zero_cells or test_periodic"
    " or random_images or test_responses or hidden_events or without_a_solution"
    " or no_plateau or the_probe or lies_between or hands_over or (named_solvers and time_steps)"
)
# These get a job of their own, which keeps each job within its time.
OF_THE_BASIS = "unrelated_loads or equal_patches"


def scenario(*arguments, ranks):
    result = python(SUPPORT / "rank_scenarios.py", *arguments, ranks=ranks, timeout=280)
    return json.loads(result.stdout.splitlines()[-1])


@pytest.mark.ranks
@pytest.mark.timeout(600)
@pytest.mark.parametrize(
    "selection",
    [f"not ({SLOW} or {OF_THE_BASIS})", OF_THE_BASIS, pytest.param(SLOW, marks=pytest.mark.long)],
    ids=["quick", "basis", "slow"],
)
@pytest.mark.slow
def test_the_core_tests_pass_on_two_ranks(selection):
    options = "-x", "-q", "-p", "no:cacheprovider", "-k", selection
    result = python("-m", "pytest", *options, *CORE, ranks=2, cwd=ROOT, timeout=580)
    assert result.stdout.count(" passed") == 2


@pytest.mark.ranks
@pytest.mark.timeout(1500)
@pytest.mark.parametrize(
    ("ranks", "tier"),
    [
        pytest.param(2, "not long", marks=pytest.mark.slow),
        pytest.param(2, "long", marks=pytest.mark.long),
        pytest.param(3, "", marks=pytest.mark.long),
    ],
)
def test_derivatives_are_right_on_several_ranks(ranks, tier, monkeypatch):
    monkeypatch.setenv("MPIR_CVAR_ENABLE_HEAVY_YIELD", str(int(ranks > 2)))
    options = "-x", "-q", "-p", "no:cacheprovider", "-m", tier, "tests/gradients"
    result = python("-m", "pytest", *options, ranks=ranks, cwd=ROOT, timeout=1400)
    assert result.stdout.count(" passed") == ranks


@pytest.mark.long
@pytest.mark.ranks
@pytest.mark.timeout(1500)
@pytest.mark.parametrize("ranks", [2, 3])
def test_each_linear_solver_meets_the_tolerance_on_several_ranks(ranks, monkeypatch):
    # Where there are fewer cores than ranks, MPICH's ranks then sleep while they wait.
    monkeypatch.setenv("MPIR_CVAR_ENABLE_HEAVY_YIELD", str(int(ranks > 2)))
    tests = (
        "tests/homogenization/test_lower_bound.py",
        "tests/homogenization/test_voxels.py",
        "tests/linear/test_small_problems.py",
        "tests/project/test_random_cases.py::test_a_sample_for_several_ranks",
    )
    options = "-x", "-q", "-p", "no:cacheprovider", "-m", "", "-k", "not larger_random"
    result = python("-m", "pytest", *options, *tests, ranks=ranks, cwd=ROOT, timeout=1400)
    assert result.stdout.count(" passed") == ranks


@pytest.mark.ranks
@pytest.mark.parametrize(
    "counts", [(2, 1), pytest.param((2, 1, 3), marks=pytest.mark.long)], ids=str
)
def test_every_variant_agrees_on_several_ranks(tmp_path, counts):
    results = {n: scenario("variants", tmp_path / "basis", ranks=n) for n in counts}
    worst = 0.0
    for name, expected in results.pop(1).items():
        for found in (result[name] for result in results.values()):
            assert found == pytest.approx(expected, rel=1e-9), name
            worst = max(worst, *(abs(a / b - 1) for a, b in zip(found, expected, strict=True) if b))
    print(f"largest relative difference: {worst:.1e}")


@pytest.mark.long
@pytest.mark.ranks
def test_memory_and_communicators_last():
    for name, (early, late) in scenario("endurance", ranks=2).items():
        print(f"{name}: (MiB, spare communicators) from {early} to {late}")
        assert late[0] < early[0] + 10, name
        assert late[1] >= early[1] - 4, name


@pytest.mark.long
@pytest.mark.ranks
def test_elastic_bodies_agree_on_one_two_and_three_ranks():
    expected, *others = (scenario("bodies", ranks=n) for n in (1, 2, 3))
    worst = max(
        abs(a - b) / max(map(abs, expected[name]))
        for found in others
        for name in expected
        for a, b in zip(found[name], expected[name], strict=True)
    )
    print(f"largest relative difference: {worst:.1e}")
    assert worst < 1e-9
