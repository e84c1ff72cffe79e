"""Separation: data whose likelihood keeps rising as the fit runs off to infinity.

A row's `side` is 1 if its likelihood rises for ever with eta, as an event's does; -1 if it rises as
eta falls, as for no event or a count of zero; and 0 if it has a peak. A censored row has its own.
"""

import numpy as np

from cosreg.models.basics.arrays import Array
from cosreg.models.data.partitions import Partition
from cosreg.models.likelihood.family import Parameters
from cosreg.models.regression import Regression
from cosreg.samplers.gaussian.newton import climb

_MOST_STEPS = 60
_SETTLED = 1e-9  # what a further step would gain in log-likelihood


def separation_problem(
    regression: Regression, cells: list[Partition], at: Parameters
) -> str | None:
    """Says why the data cannot determine the fitted predictors, if it cannot."""
    side = regression.family.support.side(regression.y, regression.row_scale)
    sides = {"": (regression.open_sides if regression.censored is not None else side, at["eta"])}
    if regression.classes[1:]:  # each against the rest
        each = enumerate(zip(regression.classes, regression.family.chances(at), strict=True), 1)
        sides = {
            f" (as to whether it is {own.title})": (2.0 * (regression.y == k) - 1, chance - 0.5)
            for k, (own, chance) in each
        }
    for which, (side, eta) in sides.items():
        if side.any() and (cause := _cause(regression, side, cells, eta)):
            return f"{cause}{which}, so the prior, not the data, decides how extreme the fit is."
    return None


def _cause(regression: Regression, side: Array, cells: list[Partition], eta: Array) -> str | None:
    weights, labels = regression.weights, regression.predictors[0].labels
    linear = regression.covariates.linear[:, : len(labels)]
    censored = regression.censored is not None
    if np.ptp(side) == 0:
        return "Every row has the same outcome"
    for part in cells:
        if (pure := np.abs(part.totals(side)) == part.totals(np.ones(len(side)))).any():
            finding = "Every row is censored" if censored else "The outcome never varies"
            return f"{finding} where {part.describe(pure)}"
    if side.all():
        for label, x in zip(labels, linear.T, strict=True):
            events, others = x[side > 0], x[side < 0]
            if np.ptp(x) > 0 and (events.min() >= others.max() or others.min() >= events.max()):
                return f"{label!r} separates the two outcomes"
        # A smooth can separate what no line can.
        if weights @ (side * eta <= 0) <= 0.01 * min(weights @ (side > 0), weights @ (side < 0)):
            return "The predictors separate the two outcomes"
    if labels and is_separated(linear, side):
        if censored:
            return "Only censored rows bear on some of the coefficients"
        return "The predictors separate the outcomes in some of the rows"
    return None


def is_separated(linear: Array, side: Array) -> bool:
    """Whether some change of beta moves rows towards their sides, and none in any other way.

    Newton's method on a logistic loss for the rows with a side, and a square for the others,
    comes to rest unless there is one. If there is, each step still moves some row by about 1.
    """
    from scipy.special import expit

    basis, sided, moves = np.linalg.qr(linear)[0], side != 0, [side]

    def height(eta: Array) -> float:
        return -float(np.where(sided, np.logaddexp(0, -side * eta), eta**2 / 2).sum())

    def step_at(eta: Array) -> Array | None:
        miss = expit(-side * eta)
        slope = basis.T @ np.where(sided, side * miss, -eta)
        rooted = basis * np.sqrt(np.where(sided, miss * (1 - miss), 1))[:, None]
        step = np.linalg.solve(rooted.T @ rooted + 1e-14 * np.eye(len(slope)), slope)
        moves[:] = [basis @ step]
        return moves[0] if slope @ step >= _SETTLED else None

    climb(height, step_at, np.zeros(len(side)), _MOST_STEPS)
    return bool((side * moves[0]).max() > 0.1)
