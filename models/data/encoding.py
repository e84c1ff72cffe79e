"""A formula's columns as numbers, and the rows in which its arithmetic is not finite."""

import numpy as np
import pandas as pd

from cosreg.models.data.aliases import is_factor_alias
from cosreg.models.data.bars import is_grouping
from cosreg.models.data.expressions import aliases_in, stateless_parts, stateless_value
from cosreg.models.data.formula import Formula
from cosreg.models.data.table import Column, select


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
        values = np.asarray(stateless_value(part, dict(encode(part, columns, frame).items())))
        if values.dtype.kind == "f" and values.shape == (len(frame),):
            flags[formula.spell(part)] = ~np.isfinite(values)
    return pd.DataFrame(flags, frame.index, dtype=bool)


def encode(expression: str, columns: dict[str, Column], frame: pd.DataFrame) -> pd.DataFrame:
    """The expression's columns by alias, as numbers or as categoricals with the fitted levels."""
    encoded = {}
    for alias in dict.fromkeys(aliases_in(expression)):
        column = columns[alias]
        numbers = column.numbers(select(frame, [column.name])[column.name])
        encoded[alias] = column.restore(numbers) if column.kind == "factor" else numbers
    return pd.DataFrame(encoded, pd.RangeIndex(len(frame)))
