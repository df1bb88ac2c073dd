"""Tolerances and estimates on seeded random problems. `make test-random` runs 500 of them."""

import numpy as np
import pytest
from random_cases import TOLERANCES, examine, random_case


def check(cases):
    nets, plain, worst = [], [], 0.0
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
        if "errors" in runs[None]:
            plain.append([runs[None]["estimates"], runs[None]["errors"]])
    estimates, errors = np.array(plain).transpose(1, 2, 0)
    share, warned = np.mean(nets, axis=0)
    print(f"\n{len(nets)} solves: safety net in {share:.1%}, rounding warning in {warned:.1%}")
    print(f"largest true error over tolerance: {worst:.2f}; plain solves: {len(plain)}")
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
