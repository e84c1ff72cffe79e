"""The rows on which a fit is checked, in bins of each predictor."""

from typing import Any

import numpy as np
import pandas as pd

from cosreg.models.basics import robust
from cosreg.models.basics.arrays import Array, Flags
from cosreg.models.basics.errors import InputError
from cosreg.models.columns.frames import as_frame
from cosreg.models.columns.table import Column, describe_unusable, select, unusable
from cosreg.models.data.design import Design
from cosreg.samplers.posterior import Posterior


def checked_rows(posterior: Posterior, data: Any) -> pd.DataFrame:
    """The formula's columns of `data`, which must be complete, or else the fitted rows."""
    table = as_frame(posterior.specification.frame if data is None else data)
    frame = select(table, posterior.design.formula.columns.values())
    if (flags := unusable(frame)).any(axis=None) or not len(frame):
        raise InputError(describe_unusable(flags) if len(frame) else "The data has no rows.")
    return frame


def bins_of(
    design: Design, frame: pd.DataFrame, weights: Array, count: int, levels: int
) -> dict[tuple[str, str], Flags]:
    """All rows, then `count` bins of each predictor. Up to `levels` of a factor stay apart."""
    parts = {("all", "all"): np.ones(len(frame), dtype=bool)}
    for column in design.predictor_columns:
        values = column.numbers(frame[column.name], new_levels=True)
        for label, rows in _bins(column, values, weights, count, levels):
            parts[column.name, label] = parts.get((column.name, label), False) | rows
    return parts


def _bins(
    column: Column, values: Array, weights: Array, count: int, levels: int
) -> list[tuple[str, Any]]:
    distinct = np.unique(values)
    if len(distinct) <= (levels if column.kind == "factor" else count):
        of_factor = column.kind == "factor"
        return [("new" if of_factor and x < 0 else column.spell(x), values == x) for x in distinct]
    place = np.searchsorted(robust.quantiles(values, weights, np.arange(1, count) / count), values)

    def end(value: float) -> str:
        if column.kind == "number":
            return f"{value:.0f}" if 1e3 <= abs(value) < 1e12 else f"{value:.4g}"
        return column.spell(max(value, 0) if column.kind == "factor" else value)

    def label(rows: Flags) -> str:
        first, last = end(values[rows].min()), end(values[rows].max())
        return first if first == last else f"{first} to {last}"

    members = (place == index for index in np.unique(place))
    return [(label(rows), rows) for rows in members]
