"""The grammar of formulas: from text to a syntax tree that holds only the fixed vocabulary."""

import ast
import difflib
import keyword
import warnings
from collections.abc import Iterable

from lod_fenicsx.errors import InputError

MAX_LENGTH = 10_000
MAX_DEPTH = 100

ELEMENTARY = ("sin", "cos", "tan", "exp", "log", "sqrt", "abs", "tanh", "floor")
# The least and the greatest number of arguments of each built-in function.
ARITY = dict.fromkeys(ELEMENTARY, (1, 1)) | {
    "min": (2, MAX_DEPTH),
    "max": (2, MAX_DEPTH),
    "where": (3, 3),
    "dot": (2, 2),
    "vector": (1, MAX_DEPTH),
    "matrix": (1, 9),
}
RESERVED = frozenset({"x", "y", "z", "u", "grad_u", "pi", *ARITY, *keyword.kwlist})

OPERATORS: dict[type, str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.Pow: "**",
    ast.UAdd: "+",
    ast.USub: "-",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
    ast.And: "and",
    ast.Or: "or",
    ast.Not: "not",
}
_ADVICE: dict[type, str] = {
    ast.BitXor: "'^' is not a power: write a**b",
    ast.BitAnd: "write 'and' instead of '&'",
    ast.BitOr: "write 'or' instead of '|'",
    ast.Invert: "write 'not' instead of '~'",
    ast.MatMult: "write dot(a, b) instead of '@'",
    ast.Mod: "write a - b*floor(a/b) instead of '%'",
    ast.FloorDiv: "write floor(a/b) instead of '//'",
    ast.IfExp: "write where(condition, a, b) instead of 'if'",
    ast.List: "write vector(a, b) instead of a list",
    ast.Tuple: "a comma stands outside a call: write vector(a, b) for a vector, 1.5 for a decimal",
    ast.Attribute: "names cannot have a dot in them: write sin(x), not np.sin(x)",
}


def parse(text: str) -> ast.expr:
    """Return the checked syntax tree of a formula on one line."""
    if not text:
        raise InputError("the formula is empty")
    if len(text) > MAX_LENGTH:
        raise InputError(f"the formula has {len(text)} characters, and the limit is {MAX_LENGTH}")
    if "#" in text:
        raise InputError("a formula cannot hold a comment ('#')")
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(text, mode="eval").body
    except SyntaxError as error:
        place = f" at character {error.offset}" if error.offset else ""
        raise InputError(f"{error.msg}{place}") from None
    except ValueError:
        raise InputError("the formula holds a character that is not text") from None
    except (RecursionError, MemoryError):
        raise _too_deep() from None
    _check(tree, text.encode(), depth=1)
    return tree


def free_names(tree: ast.expr) -> frozenset[str]:
    """Return the names that the caller must supply."""
    names = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
    return frozenset(names - {"pi", *ARITY})


def unknown_name(name: str, known: Iterable[str]) -> InputError:
    """Return the error for a name that is not defined, which suggests the nearest known name."""
    names = sorted(known)
    spellings = {other.lower(): other for other in names}
    nearest = difflib.get_close_matches(name.lower(), spellings, n=1)
    if nearest:
        return InputError(f"unknown name '{name}'; did you mean '{spellings[nearest[0]]}'?")
    return InputError(f"unknown name '{name}'; known here: {', '.join(names)}")


def operands(node: ast.expr) -> list[ast.expr]:
    """Return the nodes whose values a node combines."""
    if isinstance(node, ast.Call):
        return node.args
    if isinstance(node, ast.Subscript):
        indices = node.slice.elts if isinstance(node.slice, ast.Tuple) else [node.slice]
        return [node.value, *indices]
    return [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]


def _too_deep() -> InputError:
    return InputError(
        f"the formula nests or chains more than {MAX_DEPTH} operations; move parts to [fields]"
    )


def _check(node: ast.expr, source: bytes, depth: int) -> None:
    if depth > MAX_DEPTH:
        raise _too_deep()
    match node:
        case ast.Constant(value=value):
            if type(value) not in (int, float, bool):
                raise InputError("only real numbers can be written out, and no text")
        case ast.Name():
            _restore_spelling(node, source)
            if node.id in ARITY:
                raise InputError(f"'{node.id}' is a function: write {node.id}(...)")
        case ast.BinOp(op=op) | ast.UnaryOp(op=op) | ast.BoolOp(op=op):
            _check_operator(op)
        case ast.Compare(ops=ops):
            for comparison in ops:
                _check_operator(comparison)
        case ast.Call():
            _check_call(node, source)
        case ast.Subscript():
            pass
        case _:
            raise InputError(_ADVICE.get(type(node), "a formula can hold only arithmetic"))
    children = operands(node)
    for child in children:
        # n operands become a chain of n - 1 binary operations.
        _check(child, source, depth + max(1, len(children) - 1))


def _restore_spelling(name: ast.Name, source: bytes) -> None:
    # Python normalises identifiers: a parameter called µ would no longer match its key.
    name.id = source[name.col_offset : name.end_col_offset].decode()


def _check_operator(op: ast.AST) -> None:
    if type(op) not in OPERATORS:
        known = " ".join(dict.fromkeys(OPERATORS.values()))
        raise InputError(_ADVICE.get(type(op), f"unknown operator; there are {known}"))


def _check_call(node: ast.Call, source: bytes) -> None:
    if not isinstance(node.func, ast.Name) or node.func.id == "pi":
        advice = "only a function can be called; is a '*' missing before a bracket?"
        raise InputError(_ADVICE.get(type(node.func), advice))
    _restore_spelling(node.func, source)
    name, given = node.func.id, len(node.args)
    if node.keywords:
        raise InputError(f"{name}() takes its arguments by position, without names")
    least, most = ARITY.get(name, (0, MAX_DEPTH))
    if not least <= given <= most:
        wanted = f"{least}" if least == most else f"{least} to {most}"
        raise InputError(f"{name}() takes {wanted} argument{'s' * (most > 1)}, not {given}")
