"""The dependence between the levels of several quantile fits, which are drawn one by one.

Two levels' estimates of one quantity have the correlation of the rows' scores. An order of whole
draws comes near it, and leaves each level's curves as they are. An order for each quantity has it
exactly (Iman and Conover 1982), and serves for differences between levels.
"""

from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from cosreg.models.basics.arrays import Array, Indices
from cosreg.models.basics.matrices import symmetric_power
from cosreg.models.basics.streams import stream_for
from cosreg.models.new_rows import NewRows
from cosreg.models.regression import Regression
from cosreg.samplers.calibration.groups import borrowing
from cosreg.samplers.posterior import Posterior

COMPARED = 200
"""How many quantities suffice to tell which draws are alike."""
_BLOCK = 500  # draws that are matched at a time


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
            eta = posterior.mean_eta(NewRows.of(regression.covariates))
            below = (regression.y - regression.all_shifts < eta) - regression.family.constant
            shares = 1 if regression.shares is None else regression.shares
            scores.append(np.mean(below * shares, axis=0))
        covariance = np.atleast_2d(np.cov(scores, aweights=regressions[0].weights, ddof=0))
        # Rows in small groups have nearly one score at all levels, which differ by the spread's
        # curve. Its error is independent of the score; 0.57 is the variance of |r| / E|r|.
        reach = np.array(list(map(_borrowed_reach, regressions)))
        covariance *= 1 + 0.57 * np.outer(reach, reach)
    covariance += 1e-9 * np.eye(len(covariance))
    return np.asarray(covariance / np.sqrt(np.outer(np.diag(covariance), np.diag(covariance))))


def _borrowed_reach(regression: Regression) -> float:
    """How many spreads from the median a level is, as far as its groups borrow."""
    share = None if regression.shares is None or regression.is_marked else borrowing(regression)
    mean = 0.0 if share is None else np.average(share, weights=regression.weights)
    return float(mean * NormalDist().inv_cdf(regression.family.constant))


def matched_orders(draws: Array, correlation: Array) -> Indices:
    """For each level, one order of its draws. `draws` is by quantity, level and draw.

    From the middle outwards, each is matched to a guide that has the right correlation with the
    levels before it. Where the draws vary in many directions, the match falls short.
    """
    standard, rng = _standardised(draws).swapaxes(0, 1), stream_for("levels")
    count, _, size = standard.shape
    orders = np.tile(np.arange(size), (count, 1))
    turns = np.argsort(np.abs(np.arange(count) - count // 2), kind="stable")
    for done, level in enumerate(turns[1:], 1):
        own, known = standard[level], standard[turns[:done]].reshape(done, -1)
        aim = wanted = correlation[level, turns[:done]]
        noise = own[:, rng.permutation(size)]
        for _ in range(2):  # the second aims higher, by what the first match lost
            shares = np.linalg.lstsq(known @ known.T / own.size, aim)[0]
            guide = (shares @ known).reshape(own.shape) + max(1 - shares @ aim, 0) ** 0.5 * noise
            orders[level] = _nearest(own, guide)
            reached = known @ own[:, orders[level]].ravel() / own.size
            aim = aim + (wanted - reached) * (wanted.max() + 0.1) / (np.abs(reached).max() + 0.1)
        standard[level] = own[:, orders[level]]
    return orders


def _nearest(own: Array, guide: Array) -> Indices:
    """The order of `own` that is most like `guide`, in blocks along their main direction."""
    from scipy.optimize import linear_sum_assignment

    main, size = np.linalg.eigh(guide @ guide.T)[1][:, -1], own.shape[1]
    order, ranked = np.empty(size, dtype=np.intp), np.argsort([main @ guide, main @ own])
    for places, draws in np.array_split(ranked, -(-size // _BLOCK), axis=1):
        if len(own) > 1:  # for one quantity, sorting has done it
            distance = np.sum(own[:, draws] ** 2, axis=0) / 2 - guide[:, places].T @ own[:, draws]
            draws = draws[linear_sum_assignment(distance)[1]]
        order[places] = draws
    return order


def _standardised(draws: Array) -> Array:
    away = draws - draws.mean(axis=-1, keepdims=True)
    return np.asarray(away / (away.std(axis=-1, keepdims=True) + 1e-300))


def couple(values: Array, correlation: Array) -> Array:
    """Each quantity's draws in an order of its own. Along the rows, levels vary fastest."""
    draws = values.reshape(-1, len(correlation), values.shape[1])
    standard = _standardised(draws)
    chance = standard @ standard.swapaxes(1, 2) / draws.shape[-1]
    guide = symmetric_power(correlation, 0.5) @ symmetric_power(chance, -0.5) @ standard
    ranks = guide.argsort().argsort()
    return np.take_along_axis(np.sort(draws), ranks, axis=-1).reshape(values.shape)
