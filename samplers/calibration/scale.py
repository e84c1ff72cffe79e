"""The calibrated scale of the quantile family.

The asymmetric Laplace is a working likelihood. Its posterior has the spread of the estimator only
if sigma_i is the variance of the loss's slope over the loss's expected curvature at row i. For the
plain check loss that is p (1 - p) / f_i, with f_i the noise density at the quantile.

Where a smooth has few rows for each of its parameters, the loss is also smoothed: it is averaged
over three copies of the row, shifted to the noise's quantiles at p - d, p and p + d. The levels
average to p, so the target stays the same, and the estimate is less noisy (Zou and Yuan 2008).
"""

from dataclasses import replace
from statistics import NormalDist

import numpy as np

from cosreg.models.basics import robust
from cosreg.models.regression import Regression
from cosreg.samplers.calibration.estimand import judge_scales
from cosreg.samplers.calibration.groups import borrow, borrowing
from cosreg.samplers.calibration.noise import Noise
from cosreg.samplers.calibration.trend import trend

_NORMAL = NormalDist()
_WIDEST_STEP = 0.7  # d, as a share of the tail's probability
_SPARSE, _AMPLE = 30, 120  # rows in the tail for each parameter; d falls to 0 between them
_MOST_TIED = 0.1
_USUAL_SLOPE = 0.45  # the sd of normal noise over its fitted spread


def calibrate(regression: Regression, noise: Noise) -> Regression:
    share = borrowing(regression)
    if share is not None and not noise.doubt and not _has_ties(regression):
        return borrow(regression, noise, share)
    return _judged(regression, noise, smoothing_step(regression, noise))


def _judged(regression: Regression, noise: Noise, step: float) -> Regression:
    weighted = _with_scale(regression, noise, step)
    power, needs_sandwich, keeps_level = judge_scales(weighted)
    if not keeps_level:
        return _judged(regression, noise, 0.0)
    if not needs_sandwich:
        return weighted
    return tempered(_with_scale(regression, noise, step * power), power)[0]


def tempered(regression: Regression, power: float) -> tuple[Regression, float]:
    """With the scales raised to this power, and the factor that restores their mean.

    A scale far below a row's noise would let a smooth chase that row.
    """
    scales = regression.row_scale
    factor = float(np.average(scales ** (1 - power), weights=regression.weights))
    return replace(regression, row_scale=factor * scales**power, calibrated_scale=scales), factor


def _with_scale(regression: Regression, noise: Noise, step: float) -> Regression:
    level, weights = regression.family.constant, noise.weights
    levels = np.array([level - step, level, level + step] if step else [level])
    values, densities = np.array([_local_normal(noise, p) for p in levels]).T
    slope_variance = np.mean(np.minimum.outer(levels, levels) - np.outer(levels, levels))
    row_scale = slope_variance / densities.mean() * noise.spread
    shifts = None
    if step:
        outer = robust.quantiles(noise.standard, weights, levels[[0, 2]])
        shifts = np.outer(outer - values[1], noise.spread)
    return replace(regression, scale_prior=None, row_scale=row_scale, shifts=shifts)


def plain_factor(noise: Noise, level: float) -> float:
    """The scale over the spread, where rows are so many that the loss needs no smoothing."""
    return level * (1 - level) / _local_normal(noise, level)[1]


def _has_ties(regression: Regression) -> bool:
    weights = regression.weights
    tied = np.bincount(np.unique(regression.y, return_inverse=True)[1], weights).max()
    return bool(tied > max(_MOST_TIED * weights.sum(), 3))


def smoothing_step(regression: Regression, noise: Noise) -> float:
    """d. The shifts assume noise of one shape throughout, which ample data need not rely on."""
    level, weights = regression.family.constant, regression.weights
    tail, count = min(level, 1 - level), weights.sum()
    smooth = any(term.gamma_rate for term in regression.terms)
    if not smooth or _has_ties(regression) or tail * count < 3:
        return 0.0
    rows = tail * count / max(noise.parameters, 1)
    share = np.interp(np.log(rows), np.log([_SPARSE, _AMPLE]), [1, 0])
    for part in share, share / 2:
        if part > 0.2 and _keeps_target(regression, noise, step := _WIDEST_STEP * tail * part):
            return float(step)
    return 0.0


def _keeps_target(regression: Regression, noise: Noise, step: float) -> bool:
    """Whether what smoothing adds to the loss's slope is unrelated to the predictors.

    It is if the noise has one shape throughout.
    """
    level, weights = regression.family.constant, regression.weights
    cuts = robust.quantiles(noise.standard, weights, [level - step, level, level + step])
    added = (noise.standard[:, None] < cuts) @ np.array([1.0, -2.0, 1.0])
    return not trend(regression, added, weights).any()


def _local_normal(noise: Noise, level: float) -> tuple[float, float]:
    """The quantile and the density there, from a line through part of the normal Q-Q plot."""
    values, weights = noise.standard[noise.weights > 0], noise.weights[noise.weights > 0]
    count, z = max(weights.sum(), 6), _NORMAL.inv_cdf(level)
    edge = -_NORMAL.inv_cdf(1.5 / count)  # the extremes stay out, as one of them may be wild
    centre = np.clip(z, -edge, edge)
    width = 1.2 * (count * _NORMAL.pdf(float(centre))) ** -0.2
    scores = np.linspace(max(centre - width, -edge), min(centre + width, edge), 25)
    quantiles = robust.quantiles(values, weights, [_NORMAL.cdf(score) for score in scores])
    slope, value = np.polyfit(scores - z, quantiles, 1)
    # For ties, and for residuals that are small only because they are few.
    least = max(0.1 * robust.spread(values, weights), _USUAL_SLOPE * noise.doubt, 1e-3)
    return float(value), _NORMAL.pdf(z) / max(float(slope), least)
