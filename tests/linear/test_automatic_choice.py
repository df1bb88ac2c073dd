"""Which linear solver "auto" takes."""

import numpy as np
import pytest
from hard_problems import errors
from petsc4py import PETSc
from random_cases import two_phase_model

from lod_fenicsx.errors import InputError
from lod_fenicsx.linear import choice
from lod_fenicsx.linear.choice import Work, candidates
from lod_fenicsx.mesh.element import element_on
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
    pattern = element_on(subdivide(cell_type, refinement), components)
    assert [one.name for one in candidates(Work(), pattern, 10**6)] == names
    assert [one.name for one in candidates(Work(), pattern, 100)] == ["stars"]
    repeated = [one.name for one in candidates(Work(is_repeated=True), pattern, 10**6)]
    assert repeated == ["multigrid"] * (names[0] == "multigrid") + ["stars"]


@pytest.mark.parametrize(("contrast", "name"), [(10, "multigrid"), (1e4, "stars")])
def test_in_2d_the_contrast_decides(contrast, name):
    assert (
        candidates(Work(), element_on(subdivide("triangle", 16)), 10**6, contrast)[0].name == name
    )


@pytest.mark.parametrize(("contrast", "name"), [(3, "multigrid"), (300, "stars")])
def test_reduced_solves_keep_multigrid_only_if_it_is_sharp(contrast, name, monkeypatch):
    monkeypatch.setattr(choice, "_SMALL", 0)
    problem = two_phase_model("hexahedron", 3, 4, contrast).problem(
        tolerance=1e-2, check="adaptive"
    )
    problem.solve()
    assert problem.report.linear_solver == name


def test_a_hand_over_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr("lod_fenicsx.linear.solver.spare_bytes", lambda _: 0)
    m = two_phase_model("triangle", 8, 8, 1e8)
    with pytest.raises(InputError, match=r"stars must take over.*GiB of memory"):
        m.solve(tolerance=1e-3, linear_solver="multigrid")


@pytest.mark.parametrize(("contrast", "name"), [(3, "multigrid"), (1e8, ROBUST[0])])
def test_a_high_contrast_is_handed_over(contrast, name, monkeypatch):
    monkeypatch.setattr(choice, "_SMALL", 0)
    m = two_phase_model("hexahedron", 3, 6, contrast)
    problem = m.problem(tolerance=1e-3)
    problem.solve()
    assert problem.report.linear_solver == name and f"is {name}, since" in problem.report.reason
    assert np.max(errors(m, problem)) < 1e-3
