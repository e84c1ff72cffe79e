"""The log-likelihood as leave-one-out scores need it."""

import numpy as np

from cosreg.models.arrays import Array, Draws
from cosreg.models.regression import Regression
from cosreg.samplers.mixing import array_statistics


def break_ties(values: Array) -> Array:
    """Spread out, by about 1e-9 and in place, the rows whose log-likelihood hardly varies.

    Leaving such a row out changes nothing, so its score is its own value. But ArviZ fits a Pareto
    tail to every row's importance weights, and fails on equal ones.
    """
    ramp = np.linspace(-1, 1, values.shape[1])
    for row in values:
        size = 1e-9 + 1e-12 * abs(row[0])
        if np.ptp(row) < 1000 * size:
            row[:] = row.mean() + size * ramp
        elif np.mean(row > row.max() - size) > 0.5:
            row += size * ramp
    return values


def comparable_log_likelihood(regression: Regression, draws: Draws) -> Array:
    """The log-likelihood, rows by draws, plus for each row a constant that sets its score.

    A calibrated scale differs between formulas, so their plain scores cannot be compared. A
    constant leaves a row's importance weights as they are. It is chosen so that the score is the
    asymmetric Laplace's log density at the held-out estimate, with the mean held-out loss as its
    scale. The total then falls as that loss rises.
    """
    from scipy.special import logsumexp

    family, weights = regression.family, regression.weights
    values = break_ties(regression.log_likelihood(draws))
    log_weights = np.asarray(array_statistics().psislw(values)[0])
    eta = regression.linear_predictor(regression.covariates, draws)
    estimate = np.sum(np.exp(log_weights) * eta, axis=1)
    scale = np.average(family.loss(regression.y, estimate), weights=weights)
    scores = weights * family.log_density(regression.y, {"eta": estimate, "scale": scale})
    return np.asarray(values + (scores - logsumexp(values + log_weights, axis=1))[:, None])
