import ast

from launch import ROOT

# A module may import from its own layer and from those after it.
ORDER = [
    "cli",
    "case",
    "formulas",
    "readers",
    "writers",
    "homogenization",
    "transient",
    "problem",
    "stepping",
    "solvers",
    "basis",
    "schwarz",
    "correctors",
    "spaces",
    "forms",
    "mesh",
    "kernels",
    "runtime",
]


def imported_layers(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("lod_fenicsx."):
            yield node.module.split(".")[1]


def test_imports_run_one_way():
    package, checked = ROOT / "lod_fenicsx", 0
    for path in package.rglob("*.py"):
        own = path.relative_to(package).parts[0].removesuffix(".py")
        if not own.startswith("__"):
            above = ORDER[: ORDER.index(own)] if own in ORDER else ORDER
            assert not set(imported_layers(path)) & set(above), path
            checked += 1
    assert checked > 50
