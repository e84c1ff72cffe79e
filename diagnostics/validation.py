"""Cross-validation."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cosreg.diagnostics.problems import warn_of_problems
from cosreg.diagnostics.scored import warn_of_scale
from cosreg.models.arrays import Indices
from cosreg.models.data.table import Column
from cosreg.models.errors import InputError, check_count, listing, warn
from cosreg.models.response import is_transformed, response_transform
from cosreg.samplers.posterior import sample_posteriors
from cosreg.samplers.sample import Run
from cosreg.samplers.specification import specification_of


@dataclass(frozen=True, repr=False)
class CrossValidation:
    """The mean held-out `loss` and its standard error, with the details in `rows`."""

    loss: float
    se: float
    rows: pd.DataFrame
    _loss_name: str = "loss"

    def __repr__(self) -> str:
        value = f"{self._loss_name} {self.loss:.5g} ± {self.se:.2g}"
        return f"<CrossValidation: {value} over {len(self.rows)} rows>"


def cross_validate(
    model: Any, folds: int = 5, *, shuffle: bool = False, executor: Any = None, **options: Any
) -> CrossValidation:
    """Refit a `Model` without each fold in turn; row i is in fold i mod `folds`.

    `shuffle` deals the rows out at random instead, by `seed`. With `cluster`, whole clusters are
    dealt out; with `serial` alone, each fold is one stretch of the series.

    The loss is the pinball loss for a quantile, the squared error for a mean, and the log loss
    for a probability, a count, or a fit with `spread`, `censored` or shash. For a response such as
    log(y), the estimates are transformed back, and the loss is that of y.

    `options` are those of `Model.fit`, and `executor` is as in `fit_quantiles`.
    """
    specification = specification_of(
        model, "cross_validate takes a cosreg.Model; for a Fit, pass fit.model."
    )
    design, frame, regression = specification.design, specification.frame, specification.assembled
    method, run = options.pop("method", "auto"), Run.of(options)
    if check_count("folds", folds, 2) > len(frame):
        raise InputError(f"folds must be at most the number of rows, {len(frame)}; got {folds}.")
    fold, estimate = np.arange(len(frame)) % folds, np.empty(len(frame))
    if shuffle:
        fold = np.random.default_rng(run.seed).permutation(fold)
    if dependence := regression.dependence:
        if shuffle and dependence.cluster is None:
            raise InputError("A series is folded in stretches, so leave shuffle out.")
        fold = dependence.folds(folds, np.random.default_rng(run.seed) if shuffle else None)
    for column in design.predictor_columns:
        _check_folds(
            fold, column, frame[column.name], design.takes_new_levels(column.name), bool(dependence)
        )
    density = np.zeros(len(frame))
    parts = [specification.on_rows(fold != k) for k in range(folds)]
    for k, posterior in enumerate(sample_posteriors(parts, method, run, executor)):
        warn_of_problems(posterior)
        held, rows = fold == k, posterior.rows(frame[fold == k])
        estimate[held] = posterior.estimate(rows)
        if regression.family.scored_by_density:
            density[held] = posterior.log_predictive(
                rows,
                regression.y[held],
                regression.row_scale[held],
                {name: own[held] for name, own in regression.marks.items()},
            )
    y, weights, sign = regression.y, regression.weights, 1
    if is_transformed(design, regression.family):
        if transform := response_transform(design, frame):
            y, estimate = transform.values, transform.inverse(estimate)
            density += np.where(regression.marks.get("censored", 0), 0, transform.log_jacobian())
            sign = 1 if transform.increasing else -1  # a falling one swaps a quantile's two sides
        else:
            warn_of_scale(regression.response)
    loss = (
        -density
        if regression.family.scored_by_density
        else regression.family.loss(sign * y, sign * estimate)
    )
    mean = np.average(loss, weights=weights)
    se = np.sqrt(np.average((loss - mean) ** 2, weights=weights) / weights.sum())
    if dependence:
        units = fold if dependence.cluster is None else dependence.cluster
        totals = np.bincount(units, weights * (loss - mean))
        se = np.sqrt(totals @ totals * len(totals) / (len(totals) - 1)) / weights.sum()
    rows = pd.DataFrame({"fold": fold, "estimate": estimate, "loss": loss}, frame.index)
    name = "log loss" if regression.family.scored_by_density else regression.family.loss_name
    return CrossValidation(float(mean), float(se), rows, name)


def _check_folds(
    fold: Indices, column: Column, values: pd.Series, takes_new_levels: bool, meant: bool
) -> None:
    """Look for values that occur in one fold only."""
    found = pd.Series(fold).groupby(column.numbers(values)).agg(["nunique", "size"])
    confined = found[found["nunique"] == 1]
    in_step = not meant and confined["size"][confined["size"] > 2].sum() > len(fold) / 2
    if len(confined) and column.kind == "factor" and not takes_new_levels:
        remedy = "Pass shuffle=True." if in_step else "Merge it with another level."
        raise InputError(
            f"In {column.name!r}, the level {listing(map(column.spell, confined.index))} occurs "
            f"in one fold only, so the others cannot predict it. {remedy}"
        )
    if in_step:
        warn(
            f"{column.name!r} repeats in step with the folds, so each is predicted by a fit that "
            "has not seen its values. Pass shuffle=True, unless that is the aim."
        )
