"""Choosing the rows to fit: missing values and weights."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cosreg.models.arrays import Array
from cosreg.models.data.design import undefined
from cosreg.models.data.expressions import aliases_in
from cosreg.models.data.formula import Formula
from cosreg.models.data.frames import as_series
from cosreg.models.data.table import Column, as_numbers, describe_unusable, select, unusable
from cosreg.models.errors import InputError, check_choice, listing, warn


def usable_rows(
    table: pd.DataFrame, formula: Formula, per_row: dict[str, str | ArrayLike | None], missing: str
) -> tuple[pd.DataFrame, dict[str, Array]]:
    """The formula's columns, and options such as weights, on the rows that count.

    An option that was not given is 1 in every row.
    """
    check_choice("missing", missing, ("raise", "drop"))
    names = list(formula.columns.values())
    frame = select(table, names)
    if not len(frame):
        raise InputError(f"The data has no rows in {listing(names)}.")
    numbers = {option: read_per_row(option, given, table) for option, given in per_row.items()}
    counted = numbers["weights"] != 0
    flags = unusable(frame)
    for option, given in per_row.items():
        label = given if isinstance(given, str) else f"{option}="
        flags[label] = ~np.isfinite(numbers[option]) | np.asarray(flags.get(label, False))
    flags = flags[counted]
    incomplete = flags.any(axis=1).to_numpy()
    if incomplete.any() and missing == "raise":
        raise InputError(f'{describe_unusable(flags)} Mend them, or pass missing="drop".')
    if not incomplete.all():
        complete = frame.iloc[np.flatnonzero(counted)[~incomplete]]
        for label, bad in _undefined(formula, complete, missing).items():
            spread = np.zeros(len(flags), dtype=bool)
            spread[~incomplete] = bad
            flags[label] = spread
        incomplete = flags.any(axis=1).to_numpy()
    if incomplete.all():
        cause = describe_unusable(flags) if len(flags) else "All the weights are zero."
        raise InputError(f"No rows are left to fit. {cause}")
    if incomplete.any():
        warn(f"Dropped {incomplete.sum()} of {len(frame)} rows. {describe_unusable(flags)}")
    kept = np.flatnonzero(counted)[~incomplete]
    _check_weights(numbers["weights"][kept])
    return frame.iloc[kept].copy(), {option: values[kept] for option, values in numbers.items()}


def complete_rows(
    table: pd.DataFrame, formula: Formula, columns: dict[str, Column] | None = None
) -> pd.DataFrame:
    """The columns of the right-hand side, for a graph, in which no row can be left out."""
    used = {*aliases_in(" ".join(formula.predictor_expressions))}
    used |= {o for call in formula.calls for o in call.options.values() if isinstance(o, str)}
    frame = select(table, [name for alias, name in formula.columns.items() if alias in used])
    if not len(frame):
        raise InputError("The data has no rows.")
    flags = unusable(frame)
    if not flags.any(axis=None):
        flags = undefined(formula, formula.predictor_expressions, frame, columns)
    if flags.any(axis=None):
        raise InputError(f"{describe_unusable(flags)} Mend those rows, or leave them out.")
    return frame


def _undefined(formula: Formula, frame: pd.DataFrame, missing: str) -> pd.DataFrame:
    flags = undefined(formula, [formula.response, *formula.predictor_expressions], frame)
    for label, bad in flags.items():
        if bad.any() and missing == "raise":
            raise InputError(
                f"{label} is not finite in {bad.sum()} rows, the first being row "
                f"{listing(frame.index[bad.to_numpy()][:1])}. Change the function, or pass "
                'missing="drop".'
            )
    return flags


def _check_weights(weights: Array) -> None:
    """Uneven fractions are no counts, so each is one observation whatever its size."""
    overstated = weights @ weights / weights.sum()
    if overstated > 2 and (weights % 1).any() and np.ptp(weights):
        warn(
            "The weights count as numbers of observations. If they are survey weights, the bands "
            f"are {np.sqrt(overstated):.1f} times too narrow: divide the weights by "
            f"{overstated:.4g}, which is sum(w**2) / sum(w)."
        )


def read_per_row(option: str, given: str | ArrayLike | None, table: pd.DataFrame) -> Array:
    if given is None:
        return np.ones(len(table))
    if isinstance(given, str):
        values = select(table, [given])[given]
    elif np.shape(given) != (len(table),):
        raise InputError(
            f"{option} must be a column's name or {len(table)} numbers; "
            f"got shape {np.shape(given)}."
        )
    elif isinstance(given, pd.Series) and _reordered(given.index, table.index):
        raise InputError(f"{option} has the data's index in another order; align the two.")
    else:
        values = as_series(given, option).set_axis(table.index)
    numbers = as_numbers(values)
    wrong = numbers < 0 if option == "weights" else numbers <= 0
    need = "not be negative" if option == "weights" else "be positive"
    if option == "trials":
        wrong, need = wrong | (numbers % 1 > 0), "be whole and positive"
    if wrong.any():
        raise InputError(
            f"{option} must {need}, but row {listing(table.index[wrong][:1])} "
            f"has {numbers[wrong][0]:g}."
        )
    return numbers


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


def _reordered(one: pd.Index, other: pd.Index) -> bool:
    return not one.equals(other) and bool(one.isin(other).all())
