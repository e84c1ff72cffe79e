"""The dependence between the levels of several quantile fits, which are drawn one by one.

Two levels' estimates of one quantity have the correlation of the rows' scores. Each level's draws
are put in an order that has it (Iman and Conover 1982), so no level's own posterior changes.
"""

from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from cosreg.models.arrays import Array
from cosreg.models.new_rows import NewRows
from cosreg.models.regression import Regression
from cosreg.samplers.calibration.groups import borrowing
from cosreg.samplers.posterior import Posterior


def score_correlation(posteriors: Sequence[Posterior]) -> Array:
    """A score averages the slopes of the check losses of a row's shifted copies.

    With one copy, levels p < q have sqrt(p (1 - q) / (q (1 - p))).
    """
    regressions = [posterior.regression for posterior in posteriors]
    if all(regression.shifts is None for regression in regressions):
        levels = np.array([regression.family.constant for regression in regressions])
        covariance = np.minimum.outer(levels, levels) - np.outer(levels, levels)
    else:
        scores = []
        for posterior, regression in zip(posteriors, regressions, strict=True):
            below = regression.y - regression.all_shifts < posterior.mean_eta(
                NewRows.of(regression.covariates)
            )
            scores.append(np.average(below, axis=0, weights=regression.shares))
        covariance = np.atleast_2d(np.cov(scores, aweights=regressions[0].weights, ddof=0))
        # Rows in small groups have nearly one score at all levels, which differ by the spread's
        # curve. Its error is independent of the score; 0.57 is the variance of |r| / E|r|.
        reach = np.array(list(map(_borrowed_reach, regressions)))
        covariance *= 1 + 0.57 * np.outer(reach, reach)
    covariance += 1e-9 * np.eye(len(covariance))
    return np.asarray(covariance / np.sqrt(np.outer(np.diag(covariance), np.diag(covariance))))


def _borrowed_reach(regression: Regression) -> float:
    """How many spreads from the median a level is, as far as its groups borrow."""
    share = None if regression.shares is None else borrowing(regression)
    mean = 0.0 if share is None else np.average(share, weights=regression.weights)
    return float(mean * NormalDist().inv_cdf(regression.family.constant))


def couple(draws: Array, correlation: Array) -> Array:
    """Of draws by quantity, level and draw."""
    away = draws - draws.mean(axis=-1, keepdims=True)
    standard = away / (away.std(axis=-1, keepdims=True) + 1e-300)
    chance = standard @ standard.swapaxes(1, 2) / draws.shape[-1]
    guide = _power(correlation, 0.5) @ _power(chance, -0.5) @ standard
    coupled = np.empty_like(draws)
    np.put_along_axis(coupled, np.argsort(guide, axis=-1), np.sort(draws, axis=-1), axis=-1)
    return coupled


def _power(matrix: Array, power: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    scaled = vectors * np.maximum(values, 1e-9)[..., None, :] ** power
    return np.asarray(scaled @ vectors.swapaxes(-1, -2))
