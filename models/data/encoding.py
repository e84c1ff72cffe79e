"""A formula's columns as numbers, and the rows in which its arithmetic is not finite."""

import ast
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.transforms import C

from cosreg.models.basics.errors import InputError, listing, warn
from cosreg.models.columns.table import Column, select
from cosreg.models.formula.aliases import is_factor_alias
from cosreg.models.formula.bars import is_grouping
from cosreg.models.formula.expressions import (
    SPLINE_ENDS,
    STATEFUL,
    aliases_in,
    stateless_parts,
    stateless_value,
)
from cosreg.models.formula.parsing import Formula

_LOGIC = ast.BitAnd | ast.BitOr | ast.BitXor


def learn_columns(formula: Formula, frame: pd.DataFrame) -> dict[str, Column]:
    return {
        alias: Column.learn(frame[name], as_factor=is_factor_alias(alias))
        for alias, name in formula.columns.items()
    }


def undefined(
    formula: Formula,
    expressions: list[str],
    frame: pd.DataFrame,
    columns: dict[str, Column] | None = None,
) -> pd.DataFrame:
    """True where arithmetic such as log(x) is not finite, with a column for each piece of it."""
    flags, expressions = {}, [whole for whole in expressions if not is_grouping(whole)]
    for part in dict.fromkeys(part for whole in expressions for part in stateless_parts(whole)):
        columns = columns or learn_columns(formula, frame)
        values = np.asarray(part_value(part, columns, frame))
        if values.dtype.kind == "f" and values.shape == (len(frame),):
            flags[formula.spell(part)] = ~np.isfinite(values)
    return pd.DataFrame(flags, frame.index, dtype=bool)


def part_value(part: str, columns: dict[str, Column], frame: pd.DataFrame) -> Any:
    """The value of one of an expression's `stateless_parts`."""
    return stateless_value(computable(part, columns), dict(encode(part, columns, frame).items()))


def encode(expression: str, columns: dict[str, Column], frame: pd.DataFrame) -> pd.DataFrame:
    """The expression's columns by alias, as numbers or as categoricals with the fitted levels."""
    encoded = {}
    for alias in dict.fromkeys(aliases_in(expression)):
        column = columns[alias]
        numbers = column.numbers(select(frame, [column.name])[column.name])
        is_factor = column.kind == "factor"
        encoded[alias] = column.restore(numbers).as_ordered() if is_factor else numbers
    return pd.DataFrame(encoded, pd.RangeIndex(len(frame)))


def strict_factor(data: Any, *contrasts: Any, **options: Any) -> Any:
    """C(), but it refuses a new level. To catch formulaic's warning is not safe in threads."""
    found = C(data, *contrasts, **options)

    def encoder(values: Any, **given: Any) -> Any:
        levels = options.get("levels") or given["encoder_state"].get("categories")
        if levels and (new := set(pd.Series(data).unique()) - set(levels)):
            raise ValueError(f"{listing(new)} is not among the levels {listing(levels)}.")
        return found.__formulaic_metadata__.encoder(values, **given)

    return FactorValues(found, encoder=encoder)


def computable(expression: str, columns: dict[str, Column]) -> str:
    """The expression, rewritten so that NumPy gives what it means on the encoded columns.

    Truth values count as 0 and 1 in arithmetic, flags are truth values beside & and |, a date in
    quotes becomes days, a B-spline continues beyond its range as other curves do, and a repeated
    transform gets a name of its own.
    """

    def kind(node: ast.expr) -> str | None:
        return columns[node.id].kind if isinstance(node, ast.Name) and node.id in columns else None

    def number(node: ast.expr) -> ast.expr:
        counts = _is_truth(node) and not any(column.logical for column in columns.values())
        return ast.BinOp(ast.Constant(1.0), ast.Mult(), node) if counts else node

    def truth(node: ast.expr) -> ast.expr:
        return ast.Compare(node, [ast.NotEq()], [ast.Constant(0)]) if kind(node) == "flag" else node

    tree = ast.parse(expression, mode="eval")
    before, called = ast.dump(tree), set()
    for place, node in enumerate(list(ast.walk(tree))):
        if isinstance(node, ast.BinOp):
            convert = truth if isinstance(node.op, _LOGIC) else number
            node.left, node.right = convert(node.left), convert(node.right)
        elif isinstance(node, ast.UnaryOp):
            node.operand = number(node.operand)
        elif isinstance(node, ast.Call) and (name := ast.unparse(node.func)) not in ("I", "C"):
            node.args = list(map(number, node.args))
            stated = {keyword.arg for keyword in node.keywords} & {"extrapolation", *SPLINE_ENDS}
            if name == "bs" and not stated and len(node.args) < 6:
                node.keywords.append(ast.keyword("extrapolation", ast.Constant("extend")))
            if name in STATEFUL and name in called:  # formulaic keeps state for one of two alike
                node.func = ast.Name(f"{name}__{place}")
            called.add(name)
        for column, constant in _compared(node, columns):
            if column.kind == "date" and isinstance(constant.value, str):
                date = pd.Series([constant.value], name=column.name)
                constant.value = float(column.numbers(date)[0])
    return expression if ast.dump(tree) == before else ast.unparse(tree)


def check_comparisons(formula: Formula, columns: dict[str, Column]) -> None:
    """Object to comparisons that have no meaning, or that no row could meet."""
    for expression in filter(None, [formula.response, *formula.arithmetic]):
        for node in ast.walk(ast.parse(expression)):
            if isinstance(node, ast.Compare):
                _check_comparison(node, formula.spell(ast.unparse(node)), columns)


def _check_comparison(node: ast.Compare, spelled: str, columns: dict[str, Column]) -> None:
    by_order = not isinstance(node.ops[0], ast.Eq | ast.NotEq)
    for side in (node.left, *node.comparators):
        column = columns.get(ast.unparse(side))
        if by_order and column and column.kind == "factor" and not column.ordered:
            raise InputError(
                f"In {spelled}, the levels of {column.name!r} have no order. Give them one with "
                "pandas.Categorical(values, levels, ordered=True), or compare with ==."
            )
    for column, constant in _compared(node, columns):
        if column.kind == "factor" and constant.value not in column.levels:
            message = (
                f"In {spelled}, no row has the level {constant.value!r}. "
                f"Use one of {listing(column.levels)}."
            )
            if by_order:
                raise InputError(message)
            warn(message)
        elif column.kind in ("number", "flag") and isinstance(constant.value, str):
            raise InputError(f"In {spelled}, {column.name!r} holds no text; leave out the quotes.")


def _compared(node: ast.AST, columns: dict[str, Column]) -> list[tuple[Column, ast.Constant]]:
    """The column and the plain value, if this node compares two such."""
    sides = [node.left, *node.comparators] if isinstance(node, ast.Compare) else []
    named = [columns[text] for text in map(ast.unparse, sides) if text in columns]
    return [(column, side) for column in named for side in sides if isinstance(side, ast.Constant)]


def _is_truth(node: ast.expr) -> bool:
    if isinstance(node, ast.Call):
        return ast.unparse(node.func) == "I" and any(map(_is_truth, node.args))
    return isinstance(node, ast.Compare) or isinstance(getattr(node, "op", None), _LOGIC)
