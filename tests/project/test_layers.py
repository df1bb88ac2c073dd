import ast
from collections import Counter

from launch import ROOT

# A module may import from its own layer and from those after it.
ORDER = [
    "cli",
    "calibration",
    "case",
    "formulas",
    "readers",
    "writers",
    "homogenization",
    "transient",
    "linear_problem",
    "problem",
    "gradients",
    "conservative",
    "stepping",
    "solver",
    "mesh_error",
    "reduced",
    "nonlinear",
    "lod",
    "convergence",
    "linear",
    "spaces",
    "forms",
    "mesh",
    "kernels",
    "runtime",
]


PACKAGE = ROOT / "lod_fenicsx"
SOLVERS = (
    "solver",
    "reduced",
    "nonlinear",
    "lod",
    "convergence",
    "linear",
    "stepping",
    "gradients",
    "calibration",
)


def modules(*folders):
    paths = [path for folder in folders for path in (PACKAGE / folder).rglob("*.py")]
    assert paths
    return [(path, list(ast.walk(ast.parse(path.read_text())))) for path in paths]


def imported(nodes):
    for node in nodes:
        if isinstance(node, ast.ImportFrom) and node.module.startswith("lod_fenicsx."):
            yield node.module.removeprefix("lod_fenicsx.")


def layers(nodes):
    return {name.split(".")[0] for name in imported(nodes)}


def test_imports_run_one_way():
    for path, nodes in modules(""):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        if not own.startswith("__"):
            above = ORDER[: ORDER.index(own)] if own in ORDER else ORDER
            assert not layers(nodes) & set(above), path


def test_the_papers_method_stands_apart():
    for path, nodes in modules("lod"):
        assert not layers(nodes) & {"nonlinear", "reduced", "solver"}, path
        # Beyond the paper, a high contrast borrows the coarse space of the stars.
        assert "linear" not in layers(nodes) or path.name == "spectral.py", path
    for path, nodes in modules("nonlinear", "linear"):
        assert "lod" not in layers(nodes), path


def test_no_caller_of_the_linear_solver_names_a_preconditioner():
    named = "linear.stars", "linear.multigrid", "linear.assembled"
    naming = {
        path.relative_to(PACKAGE).as_posix()
        for path, nodes in modules("")
        if "stars" not in path.parts and any(name.startswith(named) for name in imported(nodes))
    }
    assert naming == {
        "linear/choice.py",
        "linear/multigrid.py",
        "lod/spectral.py",
        "solver/public_basis.py",
    }


def test_no_object_has_a_field_set_by_another():
    # These fields belong to the objects of libraries.
    allowed = {"value", "name", "points", "showwarning", "argtypes", "restype", "__qualname__"}
    libraries = "args", "info", "mpi4py.rc", "name", "self", "sniffer", "spec", "SumDegreeEstimator"
    for path, nodes in modules(""):
        for node in nodes:
            if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                is_own = ast.unparse(node.value) in libraries
                assert is_own or node.attr in allowed, f"{path}:{node.lineno}"


def test_no_two_classes_have_one_name():
    classes = (node for _, nodes in modules("") for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in Counter(c.name for c in classes).items() if count > 1] == []


def test_each_folder_has_a_folder_of_tests():
    for path in PACKAGE.glob("*/__init__.py"):
        assert list((ROOT / "tests" / path.parent.name).glob("test_*.py")), path


def test_each_constant_of_the_solvers_has_a_name_of_its_own_and_a_reason():
    places = {}
    for path, (module, *_) in modules(*SOLVERS):
        lines = path.read_text().splitlines()
        for node in module.body:
            if isinstance(node, ast.Assign) and is_numeric(node.value):
                assert lines[node.lineno - 2].startswith("#"), f"{path}:{node.lineno}"
                for name in ast.unparse(node.targets[0]).strip("()").split(", "):
                    assert places.setdefault(name.lstrip("_"), path) == path, name
    assert places


def is_numeric(value):
    leaves = [node.value for node in ast.walk(value) if isinstance(node, ast.Constant)]
    return leaves and all(type(leaf) in (int, float) for leaf in leaves)


def test_an_assert_does_no_work():
    """`python -O` drops asserts, so one must not be the first use of a collective property."""
    trees = [ast.parse(path.read_text()) for path in (ROOT / "lod_fenicsx").rglob("*.py")]
    nodes = [node for tree in trees for node in ast.walk(tree)]
    cached = {
        node.name
        for node in nodes
        if isinstance(node, ast.FunctionDef)
        and "cached_property" in map(ast.unparse, node.decorator_list)
    }
    parts = [part for node in nodes if isinstance(node, ast.Assert) for part in ast.walk(node)]
    assert not [ast.unparse(part) for part in parts if isinstance(part, ast.Call)]
    read = {part.attr for part in parts if isinstance(part, ast.Attribute)}
    # Private names recur in unrelated classes.
    assert not [name for name in cached & read if not name.startswith("_")]
