"""The arithmetic inside a term: what it may hold, and that each row's value is its own.

Expressions are written in aliases of the columns. A transform such as center() learns its state
from the fitted rows and keeps it; nothing else may look at more than one row.
"""

import ast
import math
import re
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from cosreg.models.basics.errors import InputError, suggestion
from cosreg.models.formula.bars import masked

_NUMPY = ("abs", "cos", "exp", "log", "log10", "log1p", "log2", "maximum", "minimum", "sin", "sqrt")
CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
_SPLINES = ("poly", "bs", "cr", "cc")
STATEFUL = ("center", "scale", "standardize", *_SPLINES)
FUNCTIONS = frozenset(
    [*_NUMPY, *CONTRASTS, "I", "C", *STATEFUL]
    + [f"np.{name}" for name in _NUMPY]
    + [f"contr.{name.lower()}" for name in CONTRASTS]
)
_CONTEXT = {name: getattr(np, name) for name in (*_NUMPY, "pi")}
CONSTANTS = ("True", "False", "None", "pi", "np.pi")
_SYNTAX = (
    *(ast.Expression, ast.Call, ast.keyword, ast.Name, ast.Attribute, ast.Load, ast.Constant),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
    *(ast.List, ast.Tuple),
)
_ACROSS_ROWS = (ast.MatMult, ast.In, ast.NotIn, ast.Is, ast.IsNot)
SPLINE_ENDS = ("lower_bound", "upper_bound")
_MOST = {"df": 1000, "degree": 100}

_ALIAS = re.compile(r"\b_[vf]\d+_\b")
_COPY = re.compile(rf"\b({'|'.join(STATEFUL)})__\d+(?=\()")


def aliases_in(*expressions: str) -> list[str]:
    return _ALIAS.findall(" ".join(expressions))


def spell(expression: str, aliases: dict[str, str]) -> str:
    """The expression as the user wrote it."""
    return _ALIAS.sub(lambda match: aliases.get(match[0], match[0]), expression)


def learns_state(expression: str) -> bool:
    return bool(re.search(rf"\b({'|'.join(STATEFUL)})\(", masked(expression)))


def context_for(expression: str) -> dict[str, Any]:
    """The functions that formulaic lacks, with the numbered copies that `computable` makes."""
    return _CONTEXT | {match[0]: TRANSFORMS[match[1]] for match in _COPY.finditer(expression)}


def stateless_parts(expression: str) -> list[str]:
    """The largest pieces of arithmetic on columns that learn nothing from the fitted rows."""

    def parts(node: ast.AST) -> Iterator[str]:
        if any(name in ("C", *STATEFUL) for name, _ in _calls(node)):
            for child in ast.iter_child_nodes(node):
                yield from parts(child)
        elif not isinstance(node, ast.Name | ast.keyword) and _has_column(node):
            yield ast.unparse(node)

    return list(parts(ast.parse(expression, mode="eval").body))


def stateless_value(expression: str, columns: Mapping[str, Any]) -> Any:
    """The value of a checked expression, or None if it has none; the design then says why."""
    try:
        with np.errstate(all="ignore"):
            return stateful_eval(
                expression, {**TRANSFORMS, **_CONTEXT, **columns}, None, None, None
            )
    except (ArithmeticError, TypeError, ValueError, AttributeError):
        return None


def spline_width(expression: str) -> int:
    """About how many columns the splines and polynomials in an expression give."""
    calls = _calls(ast.parse(expression, mode="eval"))
    return math.prod(int(max([1, *_sizes(name, call).values()])) for name, call in calls)


def spline_reaches(expression: str) -> Iterator[tuple[str, str, list[Any]]]:
    """Each polynomial, and each spline that has ends: its call, its input, and any stated ends."""
    for name, call in _calls(ast.parse(expression, mode="eval")):
        if name in ("poly", "bs", "cr") and call.args:
            given = {keyword.arg: ast.unparse(keyword.value) for keyword in call.keywords}
            ends = [stateless_value(given.get(end, "None"), {}) for end in SPLINE_ENDS]
            yield ast.unparse(call), ast.unparse(call.args[0]), ends


def syntax_tree(expression: str, aliases: dict[str, str]) -> ast.Expression:
    try:
        return ast.parse(expression, mode="eval")
    except SyntaxError as error:
        raise InputError(f"{spell(expression, aliases)} in the formula cannot be read.") from error


def check_expression(expression: str, aliases: dict[str, str]) -> None:
    """Allow arithmetic on columns and calls of the listed functions, and nothing else."""
    spelled, tree = spell(expression, aliases), syntax_tree(expression, aliases)
    names = {*aliases, *FUNCTIONS, *CONSTANTS, "np", "contr"}
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and ast.unparse(node.func) not in FUNCTIONS:
            name = spell(ast.unparse(node.func), aliases)
            known = sorted({"s", *(name for name in FUNCTIONS if "." not in name)} - {name})
            raise InputError(f"{name}() cannot be called in {spelled}. {suggestion(name, known)}")
        unknown = isinstance(node, ast.Name | ast.Attribute) and ast.unparse(node) not in names
        if unknown or not isinstance(node, _SYNTAX) or _could_explode(node):
            raise InputError(f"{spelled} is not allowed: formulas hold only arithmetic on columns.")


def check_limits(expression: str, aliases: dict[str, str]) -> None:
    """Refuse what is safe to run, but would be misread, mix rows or make too many columns."""
    spelled, tree = spell(expression, aliases), syntax_tree(expression, aliases)
    for node in ast.walk(tree):
        if isinstance(node, ast.BitXor):
            raise InputError(f"In {spelled}, ^ is not a power. Write ** in its place.")
        if isinstance(node, ast.Compare) and len(node.ops) > 1:
            raise InputError(
                f"In {spelled}, put each comparison in brackets of its own: (x > 0) & (x < 1)."
            )
        if _mixes_rows(node):
            raise InputError(
                f"{spelled} is not allowed: a row's value must come from that row alone. "
                "Give a function one column, and plain values as its options."
            )
    for name, call in _calls(tree):
        for option, size in _sizes(name, call).items():
            if size > _MOST[option]:
                raise InputError(
                    f"In {spelled}, {option} is above the limit of {_MOST[option]:,}. "
                    "Use a smaller one, or a smooth, s(x)."
                )


def _calls(tree: ast.AST) -> list[tuple[str, ast.Call]]:
    return [(ast.unparse(n.func), n) for n in ast.walk(tree) if isinstance(n, ast.Call)]


def _has_column(node: ast.AST) -> bool:
    return bool(aliases_in(ast.unparse(node)))


def _sizes(name: str, call: ast.Call) -> dict[str, float]:
    """The df and the degree that a call of a spline or polynomial asks for."""
    if name not in _SPLINES:
        return {}
    order = ("degree",) if name == "poly" else ("df", "knots", "degree" if name == "bs" else "")
    given = dict(zip(order, call.args[1:], strict=False))
    given |= {str(keyword.arg): keyword.value for keyword in call.keywords}
    sizes = {key: stateless_value(ast.unparse(given[key]), {}) for key in _MOST if key in given}
    return {key: size for key, size in sizes.items() if isinstance(size, Real)}  # type: ignore[misc]


def _mixes_rows(node: ast.AST) -> bool:
    """Whether a row's value would depend on the other rows, or on its place among them."""
    if isinstance(node, ast.List | ast.Tuple):
        return _has_column(node)
    operands: list[ast.expr] = []
    if isinstance(node, ast.Compare):
        operands = [node.left, *node.comparators]
    elif isinstance(node, ast.Call):
        name = ast.unparse(node.func).removeprefix("np.")
        count = 2 if name in ("maximum", "minimum") else 1
        named = [keyword.value for keyword in node.keywords if keyword.arg not in ("x", "data")]
        if any(map(_has_column, node.args[count:] + named)):
            return True
        operands = node.args[:count] if name in (*_NUMPY, "I") else []
    return isinstance(node, _ACROSS_ROWS) or any(
        isinstance(operand, ast.List | ast.Tuple) for operand in operands
    )


def _could_explode(node: ast.AST) -> bool:
    """Whether this is arithmetic on constants, such as 9**9**9, that could exhaust the machine."""
    if not isinstance(node, ast.BinOp):
        return False
    for side in (node.left, node.right):
        is_text = isinstance(getattr(side, "value", 0), str | bytes)
        if is_text or isinstance(side, ast.List | ast.Tuple):
            return True
    if isinstance(node.op, ast.Pow | ast.LShift) and not _has_column(node):
        small = re.compile(r"-?[\d.]{1,3}")
        return not all(small.fullmatch(ast.unparse(side)) for side in (node.left, node.right))
    return False
