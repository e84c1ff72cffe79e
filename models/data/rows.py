"""Choosing the rows to fit: missing values and weights."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cosreg.models.arrays import Array
from cosreg.models.data.encoding import undefined
from cosreg.models.data.expressions import aliases_in
from cosreg.models.data.formula import Formula
from cosreg.models.data.per_row import read_per_row
from cosreg.models.data.table import Column, describe_unusable, select, unusable
from cosreg.models.errors import InputError, check_choice, listing, warn


def usable_rows(
    table: pd.DataFrame, formula: Formula, per_row: dict[str, str | ArrayLike | None], missing: str
) -> tuple[pd.DataFrame, dict[str, Array]]:
    """The formula's columns, and options such as weights, on the rows that count."""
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
