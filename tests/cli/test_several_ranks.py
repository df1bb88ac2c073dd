"""Results, bases and refusals do not depend on the number of ranks."""

from pathlib import Path

import numpy as np
import pytest
from commands import (
    ACROSS,
    NONLINEAR,
    command,
    grids,
    message,
    numbers,
    on_ranks,
    refusal,
    solve,
    solving,
    summary,
    write_two_regions,
)
from pytest import approx

CORNER = "x > 0.9 and y > 0.9"


@pytest.mark.parametrize("ranks", [2, pytest.param(3, marks=pytest.mark.long)])
@pytest.mark.ranks
def test_ranks_agree_with_one_even_without_cells(ranks):
    robin = "boundary=[{on='xmin', inflow=3}, {on='xmax', inflow='2 * (1 - u)'}]"
    inner = "boundary=[{on='west', value=0}, {on=12, value='y'}]"
    common = "--reference", "method.estimate=true"
    cases = [
        [NONLINEAR, ACROSS, "method.tolerance=1e-3", "output.basis_functions=[[0.5, 0.5]]"],
        [robin],
        [write_two_regions(), "fields.k={regions={left=1, right='3*x'}}", inner],
        ["fields.k={random='lognormal', correlation_length=0.1, cells=[16, 16]}"],
        ["series.source=[1, 'a * x']", "series.parameters.a=[1, 1.01]"],
        ["mesh.cells=[1]", robin],
        ["mesh.cells=[1, 1]", "series.source=[1, 'a * x']", "--basis", "tiny.basis"],
        ["mesh.cells=[1]", ACROSS, "equation.initial_guess=x"],
    ]
    lines = [solving(*common, *case, out=f"many{i}") for i, case in enumerate(cases)]
    study = ["study", "case.toml", "--cells", "1", "2"]
    *results, studied = on_ranks(ranks, [*lines, study])
    assert studied.returncode == 0, studied.stderr
    for i, (case, result) in enumerate(zip(cases, results, strict=True)):
        assert result.returncode == 0 and result.stdout.count("Results are in") == 1
        one, many = solve(*common, *case), summary(f"many{i}")
        assert result.stderr == "".join(f"warning: {text}\n" for text in one["warnings"])
        assert many["ranks"] == ranks
        for part in "solution", "reference":
            assert numbers(many[part]) == approx(numbers(one[part]), rel=1e-9)
        whole, pieces = grids()[-1], grids(f"many{i}")[-1]
        for name in "flux", "coefficient", "indicator":
            ordered = [np.sort(grid[name], axis=0) for grid in (whole, pieces)]
            assert ordered[1] == approx(ordered[0], abs=1e-9)
    assert set(grids("many0")[0]["rank"]) == set(range(ranks))


@pytest.mark.ranks
def test_fault_in_the_cells_of_one_rank_gives_one_message():
    refusals = {
        f"fields.k=1 / where({CORNER}, 0, 1)": "fields.k is NaN or infinite at (0.9",
        f"fields.k=where({CORNER}, -1, 1)": "not positive definite at (0.9",
        "equation.source=log(1.9 - x - y)": "equation.source is NaN or infinite near (",
        "boundary=[{on='all', value='1 / (2 - x - y)'}]": "is NaN or infinite at (1, 1)",
        "point_source=[{at=[1, 1], rate='1 / (1 - x)'}]": "rate is NaN or infinite at (1, 1)",
        f"series.source=[1, '1 / where({CORNER}, 0, 1)']": "Step 1 of the series",
        "boundary=[{on='all', inflow=0}]": "pure Neumann",
        "boundary=[{on='top', value=0}]": "is unknown",
        "mesh.refinment=2": "Did you mean refinement?",
    }
    *results, diverged = on_ranks(
        2, [*map(solving, refusals), solving(NONLINEAR, "--", "-snes_max_it", "1")]
    )
    for result, words in zip(results, refusals.values(), strict=True):
        assert result.returncode == 2 and words in message(result)
    assert diverged.returncode == 1 and "did not converge" in message(diverged)
    assert not Path("out").exists()


@pytest.mark.slow
def test_basis_saved_on_two_ranks_serves_one():
    (saved,) = on_ranks(2, [solving("--basis", "bases/b", out="two")])
    assert (saved.returncode, saved.stderr) == (0, "")
    content = Path("bases/b").read_bytes()
    loaded = solve("--basis", "bases/b", "fields.f=2")
    doubled = {key: 2 * value for key, value in numbers(summary("two")["solution"]).items()}
    assert numbers(loaded["solution"]) == approx(doubled, rel=1e-9)
    assert summary("two")["basis_file"] == {"path": "bases/b", "loaded": False}
    assert (loaded["basis_file"]["loaded"], loaded["computed_cells"]) == (True, 0)
    assert Path("bases/b").read_bytes() == content


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("parameters.a=2", "another tensor"),
        ("method.layers=2", "layers = 1, not 2"),
        ("mesh.refinement=2", "refinement = 4, not 2"),
        ("mesh.size=[1, 2]", "another mesh"),
        (ACROSS, "another Dirichlet boundary"),
    ],
)
def test_mismatched_basis_is_refused_and_untouched(setting, words):
    command(*solving("--basis", "my.basis", out="first"))
    content = Path("my.basis").read_bytes()
    text = refusal("--basis", "my.basis", setting)
    assert "my.basis" in text and words in text
    assert Path("my.basis").read_bytes() == content


@pytest.mark.long
def test_damaged_basis_is_refused_and_untouched():
    command(*solving("--basis", "whole", out="first"))
    whole = Path("whole").read_bytes()
    damaged = {"empty": b"", "cut": whole[:-100], "flipped": whole[:-9] + b"\xa5" * 4 + whole[-5:]}
    for name, content in damaged.items():
        Path(name).write_bytes(content)
    results = on_ranks(2, [solving("--basis", name) for name in damaged])
    for result, (name, content) in zip(results, damaged.items(), strict=True):
        assert result.returncode == 2 and f"{name} is" in message(result)
        assert "damaged" in message(result) and Path(name).read_bytes() == content
