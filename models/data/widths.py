"""How many columns linear terms would make, counted before formulaic builds them."""

import math

import pandas as pd

from cosreg.models.basics.errors import InputError, warn
from cosreg.models.basics.memory import require_memory
from cosreg.models.columns.table import Column
from cosreg.models.data.encoding import part_value
from cosreg.models.formula.expressions import aliases_in, spline_width, stateless_parts
from cosreg.models.formula.parsing import Formula

_MANY_COEFFICIENTS = 2000


def check_widths(formula: Formula, columns: dict[str, Column], frame: pd.DataFrame) -> None:
    """Refuse factors and splines that would not fit in memory, or give each row a level."""
    for slope in {slope for call in formula.calls for slope in call.slopes} & columns.keys():
        if (levels := len(columns[slope].levels)) > _MANY_COEFFICIENTS:
            raise InputError(
                f"{columns[slope].name!r} has {levels:,} levels, too many to stand before a bar. "
                "For a factor f within groups, write (1 | group/f)."
            )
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
    warn_of_size(width, "The linear part", "For a factor with many levels, write (1 | column).")


def warn_of_size(count: int, label: str, way_out: str, many: int = _MANY_COEFFICIENTS) -> None:
    """The work grows as the cube of the coefficients, so say so before it starts."""
    if count > many:
        warn(f"{label} has {count:,} coefficients, so the fit may take minutes or hours. {way_out}")


def check_width(width: int, rows: int, label: str) -> None:
    if width > 1:
        request = f"{label!r}, which makes {width:,} columns in all,"
        require_memory(8 * width * max(rows, width), request, "Use fewer or smaller terms.")


def _computed_levels(expression: str, columns: dict[str, Column], frame: pd.DataFrame) -> int:
    """How many levels arithmetic gives in a factor such as C(x // 10)."""
    parts = stateless_parts(expression) if expression.startswith("C(") else []
    if not parts or any(columns[alias].kind == "factor" for alias in aliases_in(expression)):
        return 1
    return int(pd.Series(part_value(parts[0], columns, frame)).nunique()) or 1
