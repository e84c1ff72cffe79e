"""The rows on which a fit is checked, in bins of each predictor."""

import numpy as np
import pandas as pd

from cosreg.models.basics import robust
from cosreg.models.basics.arrays import Array, Flags
from cosreg.models.columns.table import Column
from cosreg.models.data.design import Design


def bins_of(
    design: Design, frame: pd.DataFrame, weights: Array, count: int, levels: int
) -> dict[tuple[str, str], Flags]:
    """All rows, then `count` bins of each predictor. Up to `levels` of a factor stay apart."""
    parts = {("all", "all"): np.ones(len(frame), dtype=bool)}
    for column in design.predictor_columns:
        values = column.numbers(frame[column.name], new_levels=True)
        place = values
        if binned := len(np.unique(values)) > (levels if column.kind == "factor" else count):
            cuts = robust.quantiles(values, weights, np.arange(1, count) / count)
            place = np.searchsorted(cuts, values).astype(float)
        for rows in (place == index for index in np.unique(place)):
            ends = (_spell(column, end, binned) for end in (values[rows].min(), values[rows].max()))
            key = column.name, " to ".join(dict.fromkeys(ends))
            parts[key] = parts.get(key, False) | rows
    return parts


def _spell(column: Column, value: float, binned: bool) -> str:
    if column.kind == "factor" and value < 0:
        return column.spell(0) if binned else "new"
    if column.kind == "number" and binned:
        return f"{value:.0f}" if 1e3 <= abs(value) < 1e12 else f"{value:.4g}"
    return column.spell(value)
