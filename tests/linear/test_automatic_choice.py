"""Which linear solver "auto" takes."""

import numpy as np
import pytest
from hard_problems import errors
from petsc4py import PETSc
from random_cases import two_phase_model

from lod_fenicsx.linear import choice
from lod_fenicsx.linear.choice import Work, candidates
from lod_fenicsx.mesh.components import component_pattern
from lod_fenicsx.mesh.subdivision import subdivide

ROBUST = ["amg"] * PETSc.Sys.hasExternalPackage("hypre") + ["stars"]


@pytest.mark.parametrize(
    ("cell_type", "refinement", "components", "names"),
    [
        ("interval", 1, 1, ["stars"]),
        ("triangle", 1, 1, ["amg", "stars"]),
        ("triangle", 2, 1, ["amg", "stars"]),
        ("quadrilateral", 16, 2, ["stars"]),
        ("tetrahedron", 1, 3, ["amg", "stars"]),
        ("tetrahedron", 4, 1, ["multigrid", "stars"]),
        ("hexahedron", 6, 1, ["multigrid", *ROBUST]),
        ("hexahedron", 6, 3, ["multigrid", "stars"]),
        ("hexahedron", 5, 1, ["stars"]),
    ],
)
def test_the_order(cell_type, refinement, components, names):
    pattern = component_pattern(subdivide(cell_type, refinement), components)
    assert [one.name for one in candidates(Work(), pattern, 10**6)] == names
    for work, unknowns in (Work(), 100), (Work(is_repeated=True), 10**6):
        assert [one.name for one in candidates(work, pattern, unknowns)] == ["stars"]


@pytest.mark.parametrize(("contrast", "name"), [(3, "multigrid"), (1e8, ROBUST[0])])
def test_a_high_contrast_is_handed_over(contrast, name, monkeypatch):
    monkeypatch.setattr(choice, "_SMALL", 0)
    m = two_phase_model("hexahedron", 3, 6, contrast)
    problem = m.problem(tolerance=1e-3)
    problem.solve()
    assert problem.report.linear_solver == name and f"is {name}, since" in problem.report.reason
    assert np.max(errors(m, problem)) < 1e-3
