"""Whether residuals run in streaks, as those of a time series do."""

from collections.abc import Iterator

import numpy as np

from cosreg.models.arrays import Array, Indices
from cosreg.models.regression import Regression

_LIMIT = 3.3  # standard errors; chance passes it in one order in two thousand
_LEAST_CORRELATION = 0.1  # below it, bands would widen by under a tenth
_MOST_LINEAR = 8  # columns that are searched


def streak_problem(regression: Regression, score: Array) -> str | None:
    """The lag-one autocorrelation of the rows' scores, along the rows and along each predictor."""
    dependence = regression.dependence
    if dependence and dependence.serial is not None:
        return None
    score, worst = score - score.mean(), (_LEAST_CORRELATION, "")
    cell = regression.covariates.cell_of_row
    for along, order in _orders(regression):
        products = score[order[1:]] * score[order[:-1]]
        apart = np.diff(cell[order]).astype(bool) | np.diff(regression.y[order]).astype(bool)
        if dependence and dependence.cluster is not None:
            apart &= np.diff(dependence.cluster[order]) != 0
        products = products[apart]  # copies of one row make no streak
        # Scaled by the products' own sizes, so that uneven noise does not pass for a streak.
        if score.var() and products.sum() > _LIMIT * np.sqrt(products @ products):
            worst = max(worst, (products.mean() / score.var(), along))
    if not worst[1]:
        return None
    lacking = f"s({worst[1]})" if worst[1].isidentifier() else "a term"
    return (
        f"The residuals run in streaks along {worst[1]} (autocorrelation {min(worst[0], 1):.2f}), "
        "so the bands are too narrow. For a time series, give the column that orders it as "
        f"serial=; for groups of related rows, use cluster=. Or the formula may lack {lacking}."
    )


def _orders(regression: Regression) -> Iterator[tuple[str, Indices]]:
    covariates, count = regression.covariates, len(regression.y)
    changes = np.sign(np.diff(regression.y))
    if abs(changes.sum()) < 0.8 * np.abs(changes).sum():  # else the table is sorted by y
        yield "the rows", np.arange(count)
    smooths = {
        term.label: covariates.inputs[term.input] for term in regression.terms if term.gamma_rate
    }
    lines = {getattr(term, "line", None) for term in regression.terms}
    linear = zip(regression.labels, covariates.linear.T, strict=True)
    others = [
        (label, x) for label, x in linear if label not in lines and len(np.unique(x[:200])) > 2
    ]
    shuffled = np.random.default_rng(0).permutation(count)  # so that ties keep no order of the rows
    for label, x in [*smooths.items(), *others[:_MOST_LINEAR]]:
        yield label, shuffled[np.argsort(x[shuffled])]
