"""Options that give a value for each row, as a column's name or as an array."""

from typing import Any

import numpy as np
import pandas as pd

from cosreg.models.basics.arrays import Array
from cosreg.models.basics.errors import InputError, listing
from cosreg.models.columns.frames import as_series
from cosreg.models.columns.table import Column, as_numbers, select, unusable

SIDES = {"left": -1.0, "none": 0.0, "right": 1.0, "interval": 1.0}
_EVENTS = dict.fromkeys([1, "1", "true", "yes"], 0.0) | dict.fromkeys([0, "0", "false", "no"], 1.0)


def read_per_row(option: str, given: Any, table: pd.DataFrame) -> Array:
    """Numbers, with NaN where a value is missing. An option that was not given is 1 in every row.

    `censored` and `event` become the `SIDES`, and `cluster` and `serial` become ranks.
    """
    if given is None:
        return np.ones(len(table))
    values = as_column(option, given, table)
    if option == "censored":
        return _sides(values)
    if option == "event":
        return _sides_of_events(values)
    if option in ("upper", "entry"):
        return as_numbers(values)
    return _ranks(option, values) if option in ("cluster", "serial") else _amounts(option, values)


def as_column(option: str, given: Any, table: pd.DataFrame) -> pd.Series:
    if isinstance(given, str):
        return select(table, [given])[given]
    if np.shape(given) != (len(table),):
        raise InputError(
            f"{option} must be a column's name or {len(table)} values; got shape {np.shape(given)}."
        )
    index = given.index if isinstance(given, pd.Series) else table.index
    if not index.equals(table.index) and index.isin(table.index).all():
        raise InputError(f"{option} has the data's index in another order; align the two.")
    return as_series(given, option).set_axis(table.index)


def read_precisions(columns: dict[str, str], table: pd.DataFrame) -> Array:
    """What divides the scale in each new row, from the `columns` that the options name."""
    values = np.ones(len(table))
    for option in {"precisions", "trials"} & columns.keys():
        values = read_per_row(option, columns[option], table)
        if not np.isfinite(values).all():
            raise InputError(
                f"The {option} in {columns[option]!r} have missing or infinite values."
            )
    return values


def _refuse(values: pd.Series, wrong: Any, rule: str, hint: str = "") -> None:
    if len(found := values[wrong & values.notna().to_numpy()].iloc[:1]):
        raise InputError(f"{rule}, but row {listing(found.index)} has {listing(found)}.{hint}")


def _amounts(option: str, values: pd.Series) -> Array:
    numbers = as_numbers(values)
    if option in ("weights", "sampling_weights"):
        _refuse(values, numbers < 0, f"{option} must not be negative")
    elif option == "trials":
        _refuse(values, (numbers <= 0) | (numbers % 1 > 0), "trials must be whole and positive")
    else:
        _refuse(values, numbers <= 0, f"{option} must be positive")
    return numbers


def _sides(values: pd.Series) -> Array:
    sides: Array = values.astype(object).map(SIDES).to_numpy(float)
    hint = (
        " If the column is 1 or true where the event was seen, give it as event= instead. If it "
        "is 1 or true where the row is censored, give event=(column == 0)."
    )
    _refuse(values, np.isnan(sides), 'censored must be "left", "none", "right" or "interval"', hint)
    return sides


def _sides_of_events(values: pd.Series) -> Array:
    cells = values.astype(object).map(lambda v: v.strip().lower() if isinstance(v, str) else v)
    sides: Array = cells.map(_EVENTS.get).to_numpy(float)
    rule = "1 or true where the event was seen, and 0 or false where the row is censored"
    hint = " Compare the column with the value that marks the event."
    if set(cells.dropna()) == {1, 2}:
        hint = " If 2 marks the event and 1 a censored row, give event=(column == 2)."
    _refuse(values, np.isnan(sides), f"event must be {rule}", hint)
    return sides


def _ranks(option: str, values: pd.Series) -> Array:
    known = ~unusable(values.to_frame()).to_numpy()[:, 0]
    column = Column.learn(values[known], as_factor=False)
    if option == "serial" and column.kind == "factor" and not column.ordered:
        raise InputError(
            f"serial needs numbers or dates, but {values.name!r} holds text, which has no order. "
            "Convert it with pandas.to_datetime or pandas.to_numeric."
        )
    ranks = np.full(len(values), np.nan)
    ranks[known] = np.unique(column.numbers(values[known]), return_inverse=True)[1]
    return ranks
