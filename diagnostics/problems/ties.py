"""Masses of equal responses, in a family that takes them to be continuous."""

import numpy as np

from cosreg.diagnostics.problems.flexibility import eta_moments
from cosreg.models.basics import robust
from cosreg.models.basics.arrays import Array, Flags
from cosreg.models.families.quantile import Quantile
from cosreg.models.regression import Regression
from cosreg.models.response import is_transformed
from cosreg.samplers.posterior import Posterior

_MOST_VALUES = 10  # the commonest are examined
_LEAST_TIES, _LEAST_SHARE = 15, 0.01
_CROWDED = 0.15  # of the rows where the fit is at the value
_LEAST_REACH = 0.05  # of all rows
_FAR = 2.5  # spreads of the other responses, between them and a nudged value
_LEAST_GAP = 1.5  # in logs; whole numbers have smaller ones


def tie_problem(posterior: Posterior) -> str | None:
    regression, weights = posterior.regression, posterior.regression.weights
    if not isinstance(family := regression.family, Quantile):
        return None
    weights = weights * (regression.open_sides == 0)  # a limit that rows share is no tie
    values, place = np.unique(regression.y, return_inverse=True)
    mass, count, level = np.bincount(place, weights), regression.weights.sum(), family.quantile
    common = np.argsort(-mass, kind="stable")[:_MOST_VALUES]
    common = common[mass[common] >= max(_LEAST_TIES, _LEAST_SHARE * count)]
    if not len(common):
        return None
    mean, sd = eta_moments(posterior)
    for index in common:
        near = weights * (np.abs(mean - values[index]) <= 3 * sd)
        tied, reach = near @ (place == index), near.sum()
        # Fewer ties than this are lost in the chance error of the count below the quantile.
        chance = 6 * np.sqrt(reach * level * (1 - level))
        crowd = min(_CROWDED, level, 1 - level) * reach
        if reach > _LEAST_REACH * count and tied > max(crowd, chance, _LEAST_TIES):
            return (
                f"The {level:g} quantile lies among ties: in {reach / count:.0%} of the rows it is "
                f"near {values[index]:g}, which {mass[index] / count:.0%} of the responses equal. "
                "The bands assume a continuous response, and are unreliable there. For counts "
                'use family="negative_binomial", and for amounts with zeros "gamma" with zero="1".'
            )
    return None


def _exact(regression: Regression) -> Flags:
    """The rows that have a density."""
    exact = regression.marks.get("censored", 0 * regression.y) == 0
    return np.asarray(exact & ~np.isin(regression.y, regression.family.support.ends))


def nudge_problem(posterior: Posterior, eta: Array) -> str | None:
    """Zeros or ones that were moved just inside the bounds, which a log sends far from the rest."""
    regression, family = posterior.regression, posterior.regression.family
    logged = family.predictor or is_transformed(posterior.design, family)
    if family.support.discrete or not (logged and family.believed and family.support.drawn):
        return None
    rows = _exact(regression)
    y, weights = regression.y[rows], regression.weights[rows]
    values = family.support.link.forward(y)
    inner = (y > y.min(initial=np.inf)) & (y < y.max(initial=-np.inf))
    if inner.sum() < _LEAST_TIES or not np.ptp(y[inner]):
        return None
    for end, side in (y.argmin(), "left"), (y.argmax(), "right"):
        tied, gap = y == y[end], np.abs(values[inner] - values[end]).min()
        far = gap > max(_FAR * robust.spread(values[inner], weights[inner]), _LEAST_GAP)
        if far and tied.sum() >= 3 and np.median(np.abs(values - eta[rows])[tied]) > gap / 3:
            return (
                f"In {tied.mean():.1%} of the rows {regression.response} is {y[end]:.12g}, far "
                "from the rest. If that stands in for a bound such as zero, the fit depends on how "
                f'near it was put. Give those rows the limit of what is recorded, censored "{side}"'
                + '; or keep true zeros, with zero="1" in the gamma or beta family'
                * (side == "left")
                + '; or keep true ones, with one="1"' * (side == "right" and family.name == "beta")
                + "."
            )
    return None


def piled_up(regression: Regression) -> str | None:
    """The cause of a misfit, if it is that many responses are equal."""
    values, counts = np.unique(regression.y[_exact(regression)], return_counts=True)
    tied = counts.max(initial=0) >= max(_CROWDED * len(regression.y), _LEAST_TIES)
    support = regression.family.support
    if support.discrete or not (tied and regression.family.believed and support.drawn):
        return None
    return (
        f"Many responses equal {values[counts.argmax()]:g}. If that is a limit, mark those rows as "
        'censored, and if they are rounded, as intervals. For a few values use family="ordinal", '
        'and for counts "negative_binomial".'
    )
