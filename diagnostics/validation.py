"""Cross-validation."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cosreg.models.errors import InputError, check_count, listing


@dataclass(frozen=True, repr=False)
class CrossValidation:
    """The mean held-out `loss` and its standard error, with the details in `rows`."""

    loss: float
    se: float
    rows: pd.DataFrame

    def __repr__(self) -> str:
        return f"<CrossValidation: loss {self.loss:.5g} ± {self.se:.2g} over {len(self.rows)} rows>"


def cross_validate(
    model: Any, folds: int = 5, *, executor: Any = None, **options: Any
) -> CrossValidation:
    """Refit a `Model` without each fold in turn; row i is in fold i mod `folds`.

    The loss is the pinball loss for a quantile, the squared error for a mean, and the log loss
    for a probability. `options` are those of `Model.fit`, and `executor` is as in `fit_quantiles`.
    """
    if not hasattr(model, "_on_rows"):
        raise InputError("cross_validate takes a cosreg.Model; for a Fit, pass fit.model.")
    frame, regression = model._frame, model._uncalibrated
    if check_count("folds", folds, 2) > len(frame):
        raise InputError(f"folds must be at most the number of rows, {len(frame)}; got {folds}.")
    fold, estimate = np.arange(len(frame)) % folds, np.empty(len(frame))
    for column in model._design.predictor_columns:
        if column.kind == "factor" and not model._design.takes_new_levels(column.name):
            spread = pd.Series(fold).groupby(column.numbers(frame[column.name])).nunique()
            if len(rare := spread.index[spread == 1]):
                raise InputError(
                    f"In {column.name!r}, the level {listing(map(column.spell, rare))} occurs in "
                    "one fold only, so the others cannot predict it. Merge it with another level."
                )
    models = [model._on_rows(fold != k) for k in range(folds)]
    for k, fit in enumerate(model._fit_all(models, executor=executor, **options)):
        estimate[fold == k] = fit.predict(frame[fold == k], extrapolate="allow")["estimate"]
    loss, weights = regression.family.loss(regression.y, estimate), regression.weights
    mean = np.average(loss, weights=weights)
    se = np.sqrt(np.average((loss - mean) ** 2, weights=weights) / weights.sum())
    rows = pd.DataFrame({"fold": fold, "estimate": estimate, "loss": loss}, frame.index)
    return CrossValidation(float(mean), float(se), rows)
