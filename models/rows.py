"""Choosing the rows to fit: missing values and weights."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cosreg.models.basics.arrays import Array
from cosreg.models.basics.errors import InputError, check_choice, listing, warn
from cosreg.models.columns.table import Column, describe_unusable, select, unusable
from cosreg.models.data.encoding import undefined
from cosreg.models.data.history import History
from cosreg.models.data.per_row import read_per_row
from cosreg.models.formula.expressions import aliases_in
from cosreg.models.formula.parsing import Formula
from cosreg.models.likelihood.supports import Support
from cosreg.models.limits import close_intervals

_FEW_ROWS = 40  # any so few could be a tally
_GAPS = (
    " A lag is missing after a missing value or a gap in the times. To step over gaps such as"
    " weekends, give as time their numbers, from .rank(method='dense')."
)
_Rows = tuple[pd.DataFrame, dict[str, Array]]


class NoRowsError(InputError):
    """None of a table's rows can be fitted."""


@dataclass(frozen=True)
class Reader:
    """How a model reads a table, or a part of one."""

    formula: Formula
    support: Support
    given: dict[str, Any]
    """The options that are a column's name or an array."""
    missing: str
    history: History | None = None

    @property
    def columns(self) -> dict[str, str]:
        """For an option such as precisions, the column that gives it."""
        return {option: name for option, name in self.given.items() if isinstance(name, str)}

    def read(self, table: pd.DataFrame) -> _Rows:
        """The usable rows. The options also hold each one's "place" in the table, from 1."""
        given = dict.fromkeys(["weights", "precisions", "trials"]) | self.given
        if "censored" in given:
            limits = given["censored"], given.get("upper")
            table, closed = close_intervals(table, self.formula, self.support, *limits)
            given |= closed
        given["place"] = np.arange(1.0, len(table) + 1)
        frame, numbers = self._usable(table, given)
        if "event" in numbers:
            numbers["censored"] = numbers.pop("event")
        if (sampling := numbers.get("sampling_weights")) is not None:
            # They then add up to Kish's effective number of rows, whatever their scale.
            sampling, counts = sampling / sampling.max(), numbers["weights"]
            sampling *= (counts @ sampling) / (counts @ sampling**2)
            numbers |= {"sampling_weights": sampling, "weights": counts * sampling}
        elif not numbers.keys() & {"cluster", "serial"}:  # whose bands allow for heavy rows
            _check_weights(numbers["weights"], frame)
        return frame, numbers

    def _usable(self, table: pd.DataFrame, per_row: dict[str, Any]) -> _Rows:
        """The formula's columns, and options such as weights, on the rows that count."""
        strict = check_choice("missing", self.missing, ("raise", "drop")) == "raise"
        table, starting = self.history.added_to(table) if self.history else (table, False)
        formula, frame = self.formula, select(table, self.formula.columns.values())
        if not len(frame):
            raise InputError(f"The data has no rows in {listing(formula.columns.values())}.")
        numbers = {option: read_per_row(option, given, table) for option, given in per_row.items()}
        counted = (numbers["weights"] != 0) & (numbers.get("sampling_weights", 1) != 0)
        if np.all(starting | ~counted) and counted.any():
            raise NoRowsError("No rows are left to fit, as no series is longer than its lags.")
        counted &= np.logical_not(starting)
        flags = unusable(frame).copy()  # in one block, or pandas complains of wide tables
        for option, given in per_row.items():
            label = given if isinstance(given, str) else f"{option}="
            flags[label] = ~np.isfinite(numbers[option]) | np.asarray(flags.get(label, False))
        kept = counted & ~flags.any(axis=1).to_numpy()
        if strict and (kept != counted).any():
            gaps = _GAPS * bool(flags.loc[counted, list(formula.lags)].any(axis=None))
            raise InputError(
                f'{describe_unusable(flags[counted])} Mend them, or pass missing="drop".{gaps}'
            )
        expressions = [formula.response, *formula.predictor_expressions] if kept.any() else []
        for label, bad in undefined(formula, expressions, frame[kept]).items():
            if strict and bad.any():
                raise InputError(
                    f"{label} is not finite in {bad.sum()} rows, the first being row "
                    f'{listing(bad[bad].index[:1])}. Change the function, or pass missing="drop".'
                )
            flags[label] = False
            flags.loc[kept, label] = bad.to_numpy()
        kept &= ~flags.any(axis=1).to_numpy()
        if not kept.any():
            cause = (
                describe_unusable(flags[counted]) if counted.any() else "All the weights are zero."
            )
            raise NoRowsError(f"No rows are left to fit. {cause}")
        if dropped := np.sum(kept != counted):
            warn(f"Dropped {dropped} of {len(frame)} rows. {describe_unusable(flags[counted])}")
        frame = frame if kept.all() else frame[kept]
        return frame.copy(), {option: values[kept] for option, values in numbers.items()}


def complete_rows(
    table: pd.DataFrame, formula: Formula, columns: dict[str, Column] | None = None
) -> pd.DataFrame:
    """The columns of the right-hand side, for a graph, in which no row can be left out."""
    used = {*aliases_in(*formula.predictor_expressions)}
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


def _check_weights(weights: Array, frame: pd.DataFrame) -> None:
    """Uneven fractions are no counts, and nor are large numbers on rows that no tally gives."""
    overstated = weights @ weights / weights.sum()
    if overstated > 2 and np.ptp(weights) and ((weights % 1).any() or _untallied(weights, frame)):
        warn(
            "The weights count as numbers of identical observations, but do not look like counts. "
            f"If they are a survey's, the bands are about {np.sqrt(overstated):.1f} times too "
            "narrow: give them as sampling_weights= instead."
        )


def _untallied(weights: Array, frame: pd.DataFrame) -> bool:
    """A tally has rare rows, or else has each of most combinations of its values about once."""
    if len(frame) < _FEW_ROWS or np.mean(weights <= 2) > 0.02:
        return False
    distinct = len(frame.drop_duplicates())
    combinations = np.log(frame.nunique().to_numpy(float)).sum()
    return bool(len(frame) > 8 * distinct or combinations > np.log(20 * distinct))
