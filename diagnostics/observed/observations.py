"""Whole weights count observations, so a check sees each row as often as it was observed."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cosreg.diagnostics.observed.bins import checked_rows
from cosreg.models.basics.arrays import Array
from cosreg.models.basics.errors import InputError
from cosreg.models.columns.frames import as_frame
from cosreg.models.data.per_row import read_per_row
from cosreg.models.data.repeats import are_counts, repeats
from cosreg.models.new_rows import read_responses
from cosreg.samplers.posterior import Posterior

_MOST_VALUES = 2_000_000  # observations times columns


def by_observation(posterior: Posterior) -> Posterior:
    """The same posterior, as that of the repeated rows."""
    regression, specification = posterior.regression, posterior.specification
    if specification.whole:  # a row of a sample is one observation, however many it stands for
        regression = replace(regression, weights=regression.weights / specification.whole.expansion)
        specification = replace(specification, assembled=regression, whole=None)
        posterior = replace(posterior, specification=specification)
    if regression.dependence or not are_counts(regression.weights):
        return posterior
    rows, weights = repeats(regression.weights, _MOST_VALUES // (10 + len(regression.labels)))
    repeated = replace(regression.take(rows), weights=weights)
    frame = specification.frame.iloc[rows]
    return replace(posterior, specification=replace(specification, frame=frame, assembled=repeated))


def new_observations(posterior: Posterior, data: Any) -> tuple[pd.DataFrame, Array]:
    """A new table's observations and their weights, which it gives in the fit's column, if any."""
    table, name = as_frame(data), posterior.specification.row_columns.get("weights")
    if name not in table.columns or not len(table):
        return table, np.ones(len(table))
    weights = read_per_row("weights", name, table)
    if not (np.isfinite(weights).all() and weights.any()):
        raise InputError(f"The weights in {name!r} must be finite, and not all zero.")
    rows, weights = repeats(weights, _MOST_VALUES // 10)
    return table.iloc[rows[weights > 0]], weights[weights > 0]


def observed_rows(
    posterior: Posterior, data: Any
) -> tuple[pd.DataFrame, Array, Array, dict[str, Array]]:
    """The table, y, the rows' scales and their censoring: of new `data`, or else as fitted."""
    specification, regression = posterior.specification, posterior.regression
    if data is None:
        return specification.frame, regression.y, regression.row_scale, regression.marks
    table, marks = specification.marks_of(as_frame(data))
    frame, row_scale = checked_rows(posterior, table), specification.row_scale(table)
    y = read_responses(regression, posterior.design, specification.frame, frame)
    regression.family.refuse_impossible(regression.response, y, row_scale, frame.index)
    return frame, y, row_scale, marks
