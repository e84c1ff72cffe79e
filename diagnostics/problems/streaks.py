"""Whether residuals run in streaks, as those of a time series do."""

from collections.abc import Iterator

import numpy as np

from cosreg.models.arrays import Array, Indices
from cosreg.models.regression import Regression
from cosreg.models.streams import stream_for

_LIMIT = 3.3  # standard errors; chance passes it in one order in two thousand
_LEAST_CORRELATION = 0.1  # below it, bands would widen by under a tenth
_MOST_PAIRS = 100_000  # of neighbours; with so many, that correlation is 30 standard errors
_MOST_LINEAR = 8  # columns that are searched
_CURVED = 26.1  # chi-square, which chance passes once in a thousand
_LEAST_LEFT = 0.25  # of the scores' variance; a quantile's are steps, which cosines follow roughly
_COSINES = 8  # of the curve that a straight line may have missed


def streak_problem(regression: Regression, score: Array) -> str | None:
    """The lag-one autocorrelation of the rows' scores, along the rows and along each predictor."""
    orders = list(_orders(regression))
    correlation, along = _worst_streak(regression, score, orders)
    if not along:
        return None
    # A curve that a line has missed makes streaks too, but they end once it is taken out.
    curved, rest = [], score - score.mean()
    angles = np.outer(np.arange(len(score)) + 0.5, np.arange(1, _COSINES + 1)) * np.pi / len(score)
    cosines = np.cos(angles) * np.sqrt(2 / len(score))
    for label, order in orders:
        if label in regression.labels:
            sizes = rest[order] @ cosines
            if sizes @ sizes > _CURVED * rest.var():
                curved.append(label)
                rest[order] -= cosines @ sizes
    # What is left of a curve is smooth, and may outweigh very slight noise.
    if curved and (
        rest.var() < _LEAST_LEFT * score.var() or not _worst_streak(regression, rest, orders)[1]
    ):
        smooths = " and ".join(f"s({label})" for label in curved if label.isidentifier())
        return (
            f"The residuals follow a curve along {' and '.join(curved)}, which a straight line "
            f"misses. The formula may lack {smooths or 'a term'}."
        )
    lacking = f"s({along})" if along.isidentifier() else "a term"
    return (
        f"The residuals run in streaks along {along} (autocorrelation {min(correlation, 1):.2f}), "
        "so the bands are too narrow. For a time series, give the column that orders it as "
        f"serial=; for groups of related rows, use cluster=. Or the formula may lack {lacking}."
    )


def _worst_streak(
    regression: Regression, score: Array, orders: list[tuple[str, Indices]]
) -> tuple[float, str]:
    score, worst = score - score.mean(), (_LEAST_CORRELATION, "")
    dependence = regression.dependence
    cell = regression.covariates.cell_of_row
    pairs = np.flatnonzero(stream_for("pairs").random(len(score) - 1) * len(score) < _MOST_PAIRS)
    for along, order in orders:
        one, other = order[pairs], order[pairs + 1]
        apart = (cell[one] != cell[other]) | (regression.y[one] != regression.y[other])
        if dependence and dependence.cluster is not None:
            apart &= dependence.cluster[one] != dependence.cluster[other]
        products = (score[one] * score[other])[apart]  # copies of one row make no streak
        # Scaled by the products' own sizes, so that uneven noise does not pass for a streak.
        if score.var() and products.sum() > _LIMIT * np.sqrt(products @ products):
            worst = max(worst, (products.mean() / score.var(), along))
    return worst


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
        (label, x)
        for label, x in linear
        if label not in lines and ((x > x.min()) & (x < x.max())).any()
    ]
    shuffled = stream_for("ties").permutation(count)  # so that ties keep no order of the rows
    for label, x in [*smooths.items(), *others[:_MOST_LINEAR]]:
        yield label, shuffled[np.argsort(x[shuffled])]
