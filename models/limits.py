"""A table's censoring, read as the sides, widths and entries that the likelihood takes."""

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
from cosreg.models.response import response_transform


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


def entries_of(design: Design, frame: pd.DataFrame, support: Support, entry: Array) -> Array:
    """On the scale of the formula's left side. One that every value exceeds is no condition."""
    formula, y = design.formula, design.evaluate(design.formula.response, frame)
    name, given = formula.names_in(formula.response)[0], entry
    if formula.response not in formula.columns:
        transform = response_transform(design, frame)
        if not (transform and transform.increasing):
            raise InputError("With entry, the response must be a column, or rise with one.")
        entry = np.where(np.isnan(transform(entry)) & (entry < y), -np.inf, transform(entry))
    if (wrong := ~(support.before(y) >= entry)).any():
        raise InputError(
            f"{name!r} {'does not exceed' if support.discrete else 'lies before'} its entry in row "
            f"{listing(frame.index[wrong], 4)}; the first has {frame[name][wrong].iloc[0]:g} and "
            f"the entry {given[wrong][0]:g}. Both must be measured from the same origin."
        )
    least = support.ends[0]
    return np.where(entry > support.before(np.array(least)), entry, -np.inf)


def read_marks(
    table: pd.DataFrame, design: Design, support: Support, columns: dict[str, str], sign: int
) -> tuple[pd.DataFrame, dict[str, Array]]:
    """Of new rows, from the `columns` that the options name. `sign` turns the table's sides."""
    option, given = "event" if "event" in columns else "censored", dict[str, Any]()
    if option == "censored" and option in columns:
        named = columns[option], columns.get("upper")
        table, given = close_intervals(table, design.formula, support, *named)
    options = [name for name in (option, "upper", "entry") if name in columns]
    found = {name: read_per_row(name, given.get(name, columns[name]), table) for name in options}
    if lacking := [columns[name] for name, values in found.items() if np.isnan(values).any()]:
        raise InputError(f"{listing(lacking)} must have no missing values.")
    marks = {"censored": sign * found[option]} if option in found else {}
    if "entry" in found:
        marks["entry"] = entries_of(design, table, support, found["entry"])
    return table, marks | ({"width": widths_of(design, table, given["upper"])} if given else {})
