"""A table's censoring, read as the sides and widths that the likelihood takes."""

from typing import Any

import numpy as np
import pandas as pd

from cosreg.models.basics.arrays import Array
from cosreg.models.basics.errors import InputError, listing
from cosreg.models.columns.table import Column, as_numbers, select
from cosreg.models.data.design import Design
from cosreg.models.data.encoding import undefined
from cosreg.models.data.per_row import as_column, read_per_row
from cosreg.models.formula.parsing import Formula
from cosreg.models.likelihood.supports import OrZero, Support


def close_intervals(
    table: pd.DataFrame, formula: Formula, support: Support, censored: Any, upper: Any
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The same data and options, where each interval that is left has two ends that differ.

    One from the least possible value, or to the greatest, is a limit on one side, and so is one
    with a blank end. Elsewhere the upper end is the response itself.
    """
    sides = as_column("censored", censored, table).to_numpy(object, na_value=None, copy=True)
    marked = sides == "interval"
    if upper is None:
        if marked.any():
            raise InputError('The rows marked "interval" need their upper ends: give upper.')
        return table, {}
    name, *others = formula.names_in(formula.response)
    if others:
        raise InputError("With upper, the response must be one column, or a function of one.")
    low = as_numbers(select(table, [name])[name])
    high = np.where(marked, read_per_row("upper", upper, table), low)
    blank_low, blank_high = marked & np.isnan(low), marked & np.isnan(high)
    low = np.where(blank_low & ~blank_high, -np.inf, low)
    high = np.where(blank_high & ~blank_low, np.inf, high)
    if (wrong := high < low).any():
        raise InputError(
            f"The upper end lies below {name!r}, the lower one, in row "
            f"{listing(table.index[wrong], 4)}. Mend those rows, or swap the two columns."
        )
    least, greatest = support.ends if formula.response in formula.columns else (-np.inf, np.inf)
    if isinstance(support, OrZero):  # its zeros are recorded as such, so an interval holds none
        low = np.where(marked & (low == 0) & (high < greatest), 1e-30 * high, low)
        table = table.assign(**{name: low})
    finite = marked & np.isfinite(low)
    from_least = marked & (low == least) | (low == -np.inf)
    if finite.any():  # as for log(0)
        ends = pd.DataFrame({name: low[finite]})
        known = dict.fromkeys(formula.columns, Column(name, "number"))
        not_finite = undefined(formula, [formula.response], ends, known)
        from_least[finite] |= not_finite.any(axis=1).to_numpy()
    to_greatest = marked & np.isin(high, [greatest, np.inf])
    left = marked & from_least & (high > low)
    if (idle := left & to_greatest).any():
        raise InputError(
            f"The interval in row {listing(table.index[idle], 4)} holds every value, so it says "
            "nothing. Leave such rows out."
        )
    sides[left], sides[to_greatest], sides[marked & (high == low)] = "left", "right", "none"
    if left.any():
        table = table.assign(**{name: (low := np.where(left, high, low))})
    return table, {"censored": sides, "upper": np.where(sides == "interval", high, low)}


def widths_of(design: Design, frame: pd.DataFrame, upper: Array) -> Array:
    """On the scale of the formula's left side."""
    response = design.formula.response
    far = frame.assign(**{design.formula.names_in(response)[0]: upper})
    return np.abs(design.evaluate(response, far) - design.evaluate(response, frame))


def read_marks(
    table: pd.DataFrame, design: Design, support: Support, columns: dict[str, str], sign: int
) -> tuple[pd.DataFrame, dict[str, Array]]:
    """Of new rows, from the `columns` that the options name. `sign` turns the table's sides."""
    option = "event" if "event" in columns else "censored"
    if option not in columns:
        raise InputError("For new rows, give censored or event to Model as a column's name.")
    named, given = (columns[option], columns.get("upper")), dict[str, Any]()
    if option == "censored":
        table, given = close_intervals(table, design.formula, support, *named)
    marks = {"censored": sign * read_per_row(option, given.get("censored", named[0]), table)}
    if np.isnan(marks["censored"]).any() or np.isnan(given.get("upper", 0)).any():
        raise InputError(f"{listing(filter(None, named))} must have no missing values.")
    return table, marks | ({"width": widths_of(design, table, given["upper"])} if given else {})
