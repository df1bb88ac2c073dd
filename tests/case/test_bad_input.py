"""Bad input gets one line that names the key, file or cause, status 2, and no results."""

from pathlib import Path

import pytest
from commands import CASE, command, message, refusal, snapshot, solve, solving, write_two_regions

REFUSALS = {
    "method.layer=2": "method.layer is not an option of the method. Did you mean layers?",
    "mesh.refinment=2": "mesh.refinment is not a known key. Did you mean refinement?",
    "equations.source=1": "Did you mean equation?",
    "boundary=[{on='all', valeu=0}]": "boundary.0.valeu is not a known key. Did you mean value?",
    "mesh={cells=[2], refinement=2, 'size [m]'=[1]}": "mesh.size [m] is not a known key",
    "fields.k={file='k.txt', layr=1}": "fields.k.layr is not a known key. Did you mean layer?",
    "fields.k={fiel='k.txt'}": "Did you mean file?",
    "method.formulation=galerkn": "Did you mean galerkin?",
    "method.layers=-1": "method.layers must be a whole number",
    "method.tolerance=nan": "method.tolerance must be a positive number",
    "method.linearize_at=1": "method.linearize_at must be a word",
    f"method.layers={'9' * 400}": "method.layers is too large",
    "mesh.size=[1e-300, 1]": "choose another unit of length",
    'fields.k={file="a\\nb"}': "a\\nb: no such file",
    "method=3": "method: must be a table",
    "mesh.refinement=": "mesh.refinement is missing",
    "mesh.refinement=2.5": "mesh.refinement: must be a valid integer",
    "mesh.cells=[4, 0]": "mesh.cells.1",
    "mesh.size=[1, inf]": "mesh.size.1",
    "mesh.cell_type=prism": "mesh.cell_type",
    "mesh.cell_type=hexahedron": "needs 3 entries",
    "mesh={file='no.msh', refinement=2}": "mesh.file: no.msh: no such file",
    "mesh.cells.7=1": "mesh.cells has no entry 7",
    "mesh.sise=": "the case does not have this one",
    "fields.k={file='no.txt'}": "fields.k: no.txt: no such file",
    "fields.k={file='nan.txt'}": "nan.txt",
    "fields.k={file='ragged.txt'}": "ragged.txt",
    "fields.k=[1, 2]": "fields.k must be a number or a formula",
    "fields.k=sqrt(x - 0.5)": "fields.k is NaN or infinite at (",
    "fields.k=x - 0.5": "equation.conductivity: The corrector tensor is not positive definite at",
    "fields.k=0": "The coefficient must be positive",
    "fields.k=matrix(1, 2, 2, 1)": "not positive definite",
    "fields.k=vector(1, 2)": "must be a scalar or a 2×2 matrix",
    "fields.k=k + 1": "defined by each other: k",
    "fields.k=1 + u": "fields.k = '1 + u': unknown name 'u'",
    "fields.k=1 + z": "unknown name 'z'",
    "fields.k={regions={1=1}}": "needs a mesh file with tagged cells",
    "fields.a=1": "a is defined twice",
    "fields.sin=1": "fields.sin: this name already has a meaning",
    "parameters.a=nan": "parameters.a",
    "parameters.a=x": "unknown name 'x'",
    "curves.c={file='no.csv'}": "curves.c: no.csv: no such file",
    "equation.flux=k * grad_u": "exactly one of flux and conductivity",
    "equation={flux='k * u'}": "equation.flux must be a vector of 2 components",
    "equation={flux='vector(u, 1)'}": "must depend on grad_u",
    "equation.conductivity=0": "must be positive",
    "equation.conductivity=kk": "did you mean 'k'?",
    "equation.source=grad_u": "equation.source must be a scalar",
    "equation.source=x^2": "write a**b",
    "equation.source=log(x - 0.5)": "equation.source is NaN or infinite near (",
    "equation.reaction=1 / u": "equation.reaction is NaN or infinite near (",
    "equation.initial_guess=1 / x": "equation.initial_guess is NaN or infinite at (0, ",
    "equation.source=__import__('os').mkdir('ran')": "equation.source",
    "equation.source=open('ran', 'w')": "no text",
    "equation.source=x.__class__": "names cannot have a dot",
    "equation.source=9**9**9": "equation.source",
    f"equation.source={'x+' * 6000}x": "the limit is 10000",
    f"equation.source={'sin(' * 150}x{')' * 150}": "more than 100 operations",
    "boundary={on='all', value=0}": "[[boundary]]",
    "boundary=[{on='xmn', value=0}]": "Did you mean xmin?",
    "boundary=[{on='zmin', value=0}]": "on = 'zmin' is unknown",
    "boundary=[{on='x > 2', value=0}]": "matches no facet",
    "boundary=[{on='all'}]": "exactly one of value and inflow",
    "boundary=[{on='xmin', value=0}, {on='all', value=1}]": "wholly covered by later entries",
    "boundary=[{on='all', value='1 / x'}]": "boundary.value (on = 'all') is NaN or infinite",
    "boundary=[{on='all', value='k'}]": "cannot use the field k",
    "boundary=[{on='all', inflow=0}]": "pure Neumann",
    "boundary=[{on='xmin', value=0}, {on='xmax', inflow='sqrt(-y)'}]": "(on = 'xmax') is NaN",
    "output.basis_functions=[[0.5]]": "output.basis_functions",
}


@pytest.mark.parametrize("setting", REFUSALS, ids=lambda setting: setting[:50])
def test_case_refusals(setting):
    Path("nan.txt").write_text("1 2\n3 nan\n")
    Path("ragged.txt").write_text("1 2 3\n4 5\n6 7 8\n")
    before = snapshot()
    assert REFUSALS[setting] in refusal(setting)
    assert snapshot() == before


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("fields.k={regions={lefd=1}}", "Did you mean left?"),
        ("fields.k={regions={left=1}}", "no value for region 2"),
        ("fields.k={regions={left=1, 1=2}}", "names region 1 twice"),
        ("fields.k={regions={left=1, right='matrix(1, 0, 0, 1)'}}", "mixes scalars"),
        ("boundary=[{on='wets', value=0}]", "Did you mean west?"),
        ("boundary=[{on=99, value=0}]", "11, 12, 13"),
        ("boundary=[{on=12, at_most=1}]", "lies inside the domain"),
        ("mesh.cell_type=quadrilateral", "the file has triangle cells"),
    ],
)
def test_mesh_file_refusals(setting, words):
    assert words in refusal(write_two_regions(), setting)


def test_law_that_does_not_suit_the_linearization():
    flux = "equation={flux='dot(grad_u, grad_u) * grad_u', source='f'}"
    assert "Give equation.conductivity" in refusal(flux, "method.linearization=kacanov")
    assert "regularise it" in refusal(flux)


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ([], "required: command"),
        (["slove"], "invalid choice"),
        (["solve", "no.toml"], "no.toml: no such file"),
        (["solve", "."], "is a directory"),
        (["solve", "--referense"], "--referense"),
        (["solve", "--set", "layers"], "KEY=VALUE"),
        (["solve", "-o", "case.toml"], "cannot write results to 'case.toml'"),
        (["study", "-o", "case.toml"], "case.toml"),
        (["solve", "--basis", "case.toml"], "case.toml is not a basis file"),
        (["solve", "--basis", "case.toml/b"], "Cannot write the basis file case.toml/b"),
        (["solve", "--", "monitor"], "expected a PETSc option"),
        (["solve", "--", "-snes_max_it=3"], "-snes_max_it 20"),
        (["solve", "--", "-snes_type", "newtn"], "newtn"),
        (["solve", "--", "-snes_max_it", "many"], "many"),
        (["solve", "--", "-snes_monitor", ":no/such/folder"], "no/such/folder"),
        (["study", "--cells", "3"], "--cells 3 does not divide"),
        (["study", "--layers", "-1"], "layers must be a whole number"),
        (["example", "periodc"], "Did you mean periodic?"),
    ],
)
def test_command_line_refusals(words, expected):
    assert expected in message(command(*words, status=2))
    assert snapshot() == {"case.toml": CASE.encode()}


def test_refusal_leaves_earlier_results_whole():
    solve()
    before = snapshot()
    assert "must be positive" in message(command(*solving("fields.k=-1"), status=2))
    assert snapshot() == before
