"""Each linear solver meets the tolerance, and none takes a plateau for convergence."""

import hard_problems
import numpy as np
import pytest
import voxels
from dense import DenseOperators
from hard_problems import across, errors
from in_time import heated
from models import CELL_TYPES, DIMENSION, box, irregular, rough

import lod_fenicsx as lod
from lod_fenicsx.linear.choice import PRECONDITIONERS
from lod_fenicsx.linear.probe import least_ritz_value
from lod_fenicsx.linear.rounding import Conditioning
from lod_fenicsx.runtime.petsc_options import PetscOptions

NAMES = pytest.mark.parametrize("name", ["direct", "multigrid", "amg"])


@NAMES
@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_a_nonlinear_solve_meets_its_tolerance(cell_type, name):
    cells, refinement = {1: (9, 10), 2: (4, 6), 3: (2, 4)}[DIMENSION[cell_type]]
    m = across(irregular(cell_type, cells), rough(8), refinement, "saturating")
    problem = m.problem(tolerance=1e-6, linear_solver=name)
    problem.solve()
    report = problem.report
    assert report.linear_solver == name and f'linear_solver = "{name}"' in report.reason
    assert not report.fallback and max(errors(m, problem)) < 1e-6


@pytest.mark.parametrize("name", ["multigrid", "amg"])
@pytest.mark.parametrize("contrast", [1e2, 1e5, 1e8])
def test_the_probe_finds_the_eigenvalues_of_hidden_islands(name, contrast):
    """Two good conductors lie close together, so that no coarse function tells them apart."""
    spots = lambda x: (abs(x[1] - 0.4) < 0.1) & (abs(abs(x[0] - 0.4) - 0.1) < 0.06)  # noqa: E731
    m, seen = across(box("quadrilateral", 2), lambda x: np.where(spots(x), contrast, 1.0), 8), []

    def build(matrix):
        inverse = PRECONDITIONERS[name](PetscOptions("test_"), False).build(matrix, Conditioning())
        seen.append(least_ritz_value(matrix, inverse, 10**6))
        return inverse.apply

    least = DenseOperators(m.inside(), build).spectrum()[0]
    assert least / 1.1 <= seen[0] <= 2 * least
    assert name == "amg" or least < 100 / contrast


@NAMES
@pytest.mark.parametrize("case", ["block", "fibres", "wall", "island", "flat_cells"])
def test_no_plateau_passes(case, name):
    m = getattr(hard_problems, case)()
    problem = m.problem(tolerance=1e-2, linear_solver=name)
    problem.solve()
    assert not problem.report.fallback and max(errors(m, problem)) < 1e-2


def test_a_solver_that_is_too_slow_hands_over_and_says_so():
    noise = lambda x: np.where(rough(64, 10)(x) > 0.5, 1e6, 1)  # noqa: E731
    problem = across(box("triangle", 8), noise).problem(tolerance=1e-2, linear_solver="multigrid")
    problem.solve()
    assert problem.report.linear_solver == "stars"
    assert "multigrid converged too slowly" in problem.report.reason


@NAMES
def test_time_steps(name):
    h = heated(cells=2, refinement=4)
    (exact,) = h.euler(0.02, [0.2])
    problem = h.problem(step=0.02, scheme="euler", linear_solver=name)
    assert h.m.error(problem.advance(0.2), exact) < 1e-2
    assert problem.report.linear_solver == name


@NAMES
@pytest.mark.parametrize("components", [None, 2])
@pytest.mark.parametrize("boundary", ["periodic", "linear"])
def test_effective_properties_of_a_porous_sample(boundary, components, name):
    image = 1 + 4 * voxels.blobs((12, 12), 0)
    image[4:8, 3:7] = image[:2, 9:11] = 0
    law = (lambda k, g: lod.laws.hooke(g, k, 0.3)) if components else None
    exact = voxels.Lattice(image, voxels.hooke(2, 0.3) if law else None).tensor(boundary)
    sample, _ = voxels.sample(image, 4, law, components)
    found = lod.effective(*sample, boundary, linear_solver=name)
    np.testing.assert_allclose(found.tensor, exact, atol=5e-5 * exact.max())


def test_an_unknown_name_is_refused():
    with pytest.raises(lod.InputError, match="Did you mean multigrid"):
        hard_problems.wall().problem(linear_solver="multgrid")
