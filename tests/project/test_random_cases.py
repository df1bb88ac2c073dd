"""Tolerances, estimates and warnings on seeded random problems. `make test-random` runs 500."""

import numpy as np
import pytest
from random_cases import TOLERANCES, examine, random_case


def check(cases):
    nets, plain, told, worst = [], [], [], 0.0
    for case in cases:
        runs = examine(case)
        for tolerance in TOLERANCES:
            run = runs[tolerance]
            assert "failure" not in run, (case.description, tolerance, run)
            assert run["uncertainty"] < 0.1 * min(TOLERANCES), case.description
            # A warning says that rounding keeps the outflows from the tolerance.
            errors = run["errors"][:1] if run["warned"] else run["errors"]
            assert max(errors) <= tolerance, (case.description, tolerance, run)
            nets.append((run["fallback"], run["warned"]))
            worst = max(worst, max(errors) / tolerance)
        run = runs[None]
        assert "failure" not in run, (case.description, run)
        error = max(run["errors"])
        assert error >= 0.03 if run["warned"] else error <= 0.2, (case.description, run)
        plain.append([run["estimates"], run["errors"]])
        told.append(run["warned"])
    estimates, errors = np.array(plain).transpose(1, 2, 0)
    share, warned = np.mean(nets, axis=0)
    print(f"\n{len(nets)} solves: safety net in {share:.1%}, rounding warning in {warned:.1%}")
    print(f"largest true error over tolerance: {worst:.2f}")
    sizes, told = errors.max(axis=0), np.array(told)
    print(f"defaults: quartiles and 90% of the error {np.quantile(sizes, [0.25, 0.5, 0.75, 0.9])}")
    print(f"warned in {told.mean():.0%}, from {sizes[told].min(initial=np.inf):.3f} on")
    print(f"largest error without a warning: {sizes[~told].max(initial=0):.3f}")
    assert share < 0.05
    # Estimates do not resolve errors below these.
    for name, estimate, error, least in zip(
        ("H1", "outflows"), estimates, errors, (1e-9, 1e-5), strict=True
    ):
        ratios = estimate[error > least] / error[error > least]
        print(f"{name}: estimate / error {ratios.min():.2f} to {ratios.max():.2f} in {len(ratios)}")
        assert np.mean((ratios > 1 / 3) & (ratios < 3)) >= 0.95 and ratios.min() > 0.1


def test_a_few_cases_that_share_their_forms():
    check(random_case(seed, ["triangle"], ["linear", "cubic"]) for seed in range(10))


@pytest.mark.long
@pytest.mark.timeout(3000)
def test_500_cases():
    check(random_case(seed) for seed in range(500))
