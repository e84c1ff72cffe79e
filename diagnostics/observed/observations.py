"""What a check sees: each row as often as whole weights say, with its fitted parameters."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cosreg.models.basics.arrays import Array, Indices
from cosreg.models.basics.errors import InputError, listing
from cosreg.models.columns.frames import as_frame
from cosreg.models.columns.table import describe_unusable, select, unusable
from cosreg.models.data.per_row import read_per_row
from cosreg.models.data.repeats import are_counts, repeats
from cosreg.models.likelihood.censoring import MARKS, split_at
from cosreg.models.likelihood.family import Parameters
from cosreg.models.new_rows import NewRows, read_responses
from cosreg.models.regression import Regression
from cosreg.samplers.posterior import Posterior

_MOST_VALUES = 2_000_000  # observations times columns
_SEED = 19_760_301  # not a usual one, whose uniform draws might be a simulated predictor's too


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
    table = posterior.design.with_lags(as_frame(data), starts=False)
    name = posterior.specification.row_columns.get("weights")
    if name not in table.columns or not len(table):
        return table, np.ones(len(table))
    weights = read_per_row("weights", name, table)
    if not (np.isfinite(weights).all() and weights.any()):
        raise InputError(f"The weights in {name!r} must be finite, and not all zero.")
    rows, weights = repeats(weights, _MOST_VALUES // 10)
    return table.iloc[rows[weights > 0]], weights[weights > 0]


def checked_rows(posterior: Posterior, table: pd.DataFrame) -> pd.DataFrame:
    """The formula's columns, which must be complete."""
    frame = select(table, posterior.design.formula.columns.values())
    if (flags := unusable(frame)).any(axis=None) or not len(frame):
        raise InputError(describe_unusable(flags) if len(frame) else "The data has no rows.")
    return frame


def held_out(posterior: Posterior, data: Any) -> tuple[pd.DataFrame, Regression]:
    """A new table's observations, and the regression with those in place of its own."""
    return with_rows(posterior, *new_observations(posterior, data))


def with_rows(
    posterior: Posterior, table: pd.DataFrame, weights: Array
) -> tuple[pd.DataFrame, Regression]:
    specification, regression = posterior.specification, posterior.regression
    table, marks = specification.marks_of(table)
    frame, calibrated = checked_rows(posterior, table), specification.scale == "calibrated"
    row_scale = np.ones(len(table)) if calibrated else specification.row_scale(table)
    y = read_responses(regression, posterior.design, specification.frame, frame)
    regression.family.refuse_impossible(regression.response, y, row_scale, frame.index)
    rows = posterior.rows(frame)
    if (undefined := np.isnan(y) | ~np.isin(np.arange(len(y)), rows.complete)).any():
        raise InputError(f"The formula is not finite in row {listing(frame.index[undefined][:1])}.")
    new = replace(regression, y=y, weights=weights, row_scale=row_scale, covariates=rows.covariates)
    censored, widths, entry = map(marks.get, MARKS)
    return frame, replace(new, censored=censored, widths=widths, entry=entry)


def at_mean(posterior: Posterior, regression: Regression) -> dict[str, Any]:
    """The family's parameters for a regression's rows, at their posterior means."""
    means = posterior.mean_parameters(NewRows.of(regression.covariates))
    return means | regression.given_rows(posterior.draws)


def at_draws(
    posterior: Posterior, regression: Regression, kept: Indices
) -> Iterator[tuple[Indices, Parameters]]:
    """The same at some of the draws, for a few rows at a time."""
    draws = {name: values[kept] for name, values in posterior.draws.items()}
    row_size = len(kept) * len(regression.varying)
    for rows, covariates in NewRows.of(regression.covariates).chunks(row_size):
        at = regression.parameters(covariates, draws, regression.row_scale[rows])
        yield rows, {**at, **{name: mark[rows, None] for name, mark in regression.marks.items()}}


def completed(regression: Regression, at: Parameters, *, entered: bool = False) -> Array:
    """The responses, each drawn from the fit within what is known of it.

    Unless they stay `entered`, they move to the same place in the distribution without an entry.
    """
    if not (regression.marks or entered):
        return regression.y
    at = {name: own for name, own in at.items() if not (entered and name == "entry")}
    below, within, _ = split_at(regression.family, regression.y, at)
    level = below + np.random.default_rng(_SEED).random(len(below)) * within
    return np.asarray(regression.family.noise(at).ppf(level.clip(1e-12, 1 - 1e-12)))
