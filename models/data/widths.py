"""How many columns linear terms would make, counted before formulaic builds them."""

import math

import pandas as pd

from cosreg.models.data.encoding import encode
from cosreg.models.data.expressions import (
    aliases_in,
    spline_width,
    stateless_parts,
    stateless_value,
)
from cosreg.models.data.formula import Formula
from cosreg.models.data.table import Column
from cosreg.models.errors import InputError
from cosreg.models.memory import require_memory


def check_widths(formula: Formula, columns: dict[str, Column], frame: pd.DataFrame) -> None:
    """Refuse factors and splines that would not fit in memory, or give each row a level."""
    width, rows = 0, len(frame)
    for term in formula.linear:
        used = [columns[alias] for alias in set(aliases_in(str(term)))]
        factors = [column for column in used if column.kind == "factor"]
        size = math.prod(len(column.levels) for column in factors)
        size *= math.prod(_computed_levels(factor.expr, columns, frame) for factor in term.factors)
        label = formula.spell(str(term))
        width += size * math.prod(spline_width(factor.expr) for factor in term.factors)
        way_out = "Leave it out, convert it to numbers or dates, or write (1 | column)."
        if len(factors) == 1 and size >= rows > 10:
            raise InputError(
                f"{label!r} has a level for each of the {rows:,} rows; the limit is "
                f"fewer levels than rows. {way_out}"
            )
        if size > 1:
            request = f"{label!r}, with {size:,} levels,"
            require_memory(8 * width * max(rows, width), request, way_out)
        check_width(width, rows, label)


def check_width(width: int, rows: int, label: str) -> None:
    if width > 1:
        request = f"{label!r}, which makes {width:,} columns in all,"
        require_memory(8 * width * max(rows, width), request, "Use fewer or smaller terms.")


def _computed_levels(expression: str, columns: dict[str, Column], frame: pd.DataFrame) -> int:
    """How many levels arithmetic gives in a factor such as C(x // 10)."""
    parts = stateless_parts(expression) if expression.startswith("C(") else []
    if not parts or any(columns[alias].kind == "factor" for alias in aliases_in(expression)):
        return 1
    encoded = dict(encode(parts[0], columns, frame).items())
    return int(pd.Series(stateless_value(parts[0], encoded)).nunique()) or 1
