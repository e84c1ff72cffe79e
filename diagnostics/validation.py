"""Cross-validation."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cosreg.diagnostics.folds import (
    dealt_folds,
    given_folds,
    rolling_folds,
    times_of,
    with_every_level,
)
from cosreg.diagnostics.problems.checks import warn_of_problems
from cosreg.diagnostics.scored import warn_of_scale
from cosreg.models.basics.errors import InputError, warning_once
from cosreg.models.basics.streams import stream_for
from cosreg.models.dependence import Dependence
from cosreg.models.likelihood.mixture import NormalMixture
from cosreg.models.response import is_transformed, response_transform
from cosreg.samplers.methods.dispatch import sample_posteriors
from cosreg.samplers.runtime.sample import Run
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
        count = self.rows["weight"].sum() if "weight" in self.rows else len(self.rows)
        return f"<CrossValidation: {value} over {count:.10g} rows>"


@warning_once()
def cross_validate(
    model: Any, folds: Any = 5, *, shuffle: bool = False, executor: Any = None, **options: Any
) -> CrossValidation:
    """Refit a `Model` without each fold in turn; row i is in fold i mod `folds`.

    `shuffle` deals the rows out at random instead, by `seed`. With `cluster`, whole clusters are
    dealt out; with `serial` alone, each fold is one stretch of the series. Otherwise whole weights
    count observations, which are dealt out singly, and `rows` has a row once for each of its folds.

    With a lag or `ar`, the origins roll: the times are cut into `folds` + 1 stretches, and each but
    the first is forecast from those before it. A lag takes the value that was observed.

    `folds` may also be a scikit-learn splitter, or pairs of training and test rows, counted among
    the fitted ones. A splitter by groups gets the clusters, or else the model's one grouping.

    The loss is the pinball loss for a quantile, the squared error for a mean, and the log loss
    for a probability, a count, or a fit with `spread`, `censored` or shash. For a response such as
    log(y), the estimates are transformed back, and the loss is that of y.

    `options` are those of `Model.fit`, and `executor` is as in `fit_quantiles`.
    """
    refusal = "cross_validate takes a cosreg.Model; for a Fit, pass fit.model."
    specification = specification_of(model, refusal)
    design, frame, regression = specification.design, specification.frame, specification.assembled
    regression.require_loss("cross_validate")
    method, run = options.pop("method", "auto"), Run.of(options)
    times = times_of(specification)
    if not isinstance(folds, str) and (hasattr(folds, "split") or isinstance(folds, Iterable)):
        if shuffle:
            raise InputError("The folds are given, so leave shuffle out.")
        row, fold, weights, kept = given_folds(specification, folds)
    elif times is not None:
        if shuffle:
            raise InputError(
                "Each fold is forecast from the times before it, so leave shuffle out."
            )
        row, fold, weights, kept = rolling_folds(specification, times, folds)
    else:
        rng = stream_for("folds", run.seed) if shuffle else None
        row, fold, weights, kept = dealt_folds(specification, folds, rng)
    family, curve = regression.family, None  # the family, if its curve is judged, not its density
    if isinstance(family, NormalMixture) and not family.support.discrete:
        curve = regression.mixture if family.believed else family
    estimate, density = np.zeros((2, len(row)))
    kept = [with_every_level(specification, left) for left in kept]
    parts = [specification.on_rows(left > 0, left[left > 0]) for left in kept]
    for k, posterior in enumerate(sample_posteriors(parts, method, run, executor)):
        warn_of_problems(posterior)
        held = row[fold == k]
        rows = posterior.rows(frame.iloc[held])
        estimate[fold == k] = posterior.estimate(rows)
        if not curve:
            own = regression.take(held)
            density[fold == k] = posterior.log_predictive(rows, own.y, own.row_scale, own.marks)
    estimate = np.exp(density) if regression.classes[1:] else estimate  # of the row's own class
    y, sign = regression.y[row], 1
    if is_transformed(design, family):
        if transform := response_transform(design, frame):
            y, estimate = transform.values[row], transform.inverse(estimate)
            jacobian = np.where(regression.marks.get("censored", 0), 0, transform.log_jacobian())
            density += jacobian[row]
            sign = 1 if transform.increasing else -1  # a falling one swaps a quantile's two sides
        else:
            warn_of_scale(regression.response)
    loss = curve.loss(sign * y, sign * estimate) if curve else -density
    mean = np.average(loss, weights=weights)
    se = np.sqrt(np.average((loss - mean) ** 2, weights=weights) / weights.sum())
    dependence = regression.dependence or Dependence()
    in_stretches = dependence.serial is not None or times is not None
    if regression.dependence or in_stretches:
        units = fold if in_stretches else row
        units = units if dependence.cluster is None else dependence.cluster[row]
        totals = np.bincount(np.unique(units, return_inverse=True)[1], weights * (loss - mean))
        se = np.sqrt(totals @ totals * len(totals) / (len(totals) - 1 or np.nan)) / weights.sum()
    rows = pd.DataFrame({"fold": fold, "estimate": estimate, "loss": loss}, frame.index[row])
    if (weights != 1).any():
        rows["weight"] = weights
    name = curve.loss_name if curve else "log loss"
    return CrossValidation(float(mean), float(se), rows, name)
