"""The calibrated loss for rows in small groups.

A few rows cannot show a group's own outer quantile. So each row's loss is averaged over copies
that are shifted to quantiles across the whole of the noise (Zou and Yuan 2008), and every row then
tells of its group's effect. The copies' levels must average to p. A last copy, far beyond the
data, has the level 0 or 1 and the share that makes them do so; its loss is linear in eta.

The shifts are estimates, so the scale is raised until a group's effect allows for their variance.
Their error is common to all groups, so it is also added to the draws of the population's curve.
"""

from dataclasses import replace
from statistics import NormalDist

import numpy as np

from cosreg.models.basics import robust
from cosreg.models.basics.arrays import Array
from cosreg.models.basics.blas import one_blas_thread
from cosreg.models.families.gaussian import Gaussian
from cosreg.models.regression import Regression
from cosreg.models.terms.base import Indicators, Term
from cosreg.samplers.calibration.deconvolution import NoiseMixture, deconvolve
from cosreg.samplers.calibration.noise import Noise, Pilots
from cosreg.samplers.calibration.trend import trend

_LEVELS = np.array([0.06, 0.31, 0.69, 0.94])  # about evenly spaced, for normal noise
_MOST = 0.97  # of a row's loss; more weight on one tail would pull uncertain groups inwards
_SMALL = 10  # rows; a group of up to so many borrows in full
_LARGE, _LARGE_TAIL = 40, 5  # rows, and rows in the tail; a group with both borrows nothing
_MOST_WIDENING = 3.0
_FAR = 100.0  # spreads of y
_WIDEST = 8.0  # spreads of the noise; a larger residual counts as this many in the pilots


def borrowing(regression: Regression) -> Array | None:
    """For each row, from 0 to 1, how far its smallest group borrows. None if hardly any do."""
    level, weights = regression.family.constant, regression.weights
    sizes = [_group_sizes(regression, term) for term in regression.terms]
    size = np.min([np.full(len(weights), np.inf), *sizes], axis=0)
    large = max(_LARGE, _LARGE_TAIL / min(level, 1 - level))
    share = np.interp(np.log(size), np.log([_SMALL, large]), [1, 0])
    if not share.any() or np.average(share, weights=weights / size) < 0.05:
        return None
    return np.asarray(share)


def borrow(regression: Regression, noise: Noise, share: Array) -> Regression:
    level, weights = regression.family.constant, regression.weights
    with one_blas_thread():
        residual, blur, spread = _held_out_noise(regression, noise)
        mixture = deconvolve(residual, blur, weights)
        departure, variance = _departure(regression, mixture, residual, blur)
    levels = np.array([level, *_LEVELS])
    values = mixture.quantiles(levels)
    shifts = (values[1:, None] - values[0] - departure) * spread

    each = np.clip(share, 1e-3, _MOST) / len(_LEVELS)
    shares = np.vstack([1 - len(_LEVELS) * each, *[each] * len(_LEVELS)])
    covariance = np.minimum.outer(levels, levels) - np.outer(levels, levels)
    slope_variance = np.sum(shares * (covariance @ shares), axis=0)
    row_scale = slope_variance / (mixture.parts(values).sum(axis=0) @ shares) * spread
    errors = share * spread * _errors(mixture, level, residual, blur, variance, weights)
    # The spread's curve adds to the error of the gap; 0.57 is the variance of |r| / E|r|.
    size = len(regression.labels) + 2 * sum(bool(term.gamma_rate) for term in regression.terms)
    variance += values[0] ** 2 * 0.57 * size / (weights @ (1 + blur) ** -2)
    row_scale *= np.minimum(1 + share**2 * variance * (1 + 1 / blur), _MOST_WIDENING)
    if level != 0.5:
        end = float(level > 0.5)
        near = (end - level) / (end - levels @ shares)
        far = noise.location - np.sign(level - 0.5) * _FAR * np.maximum(regression.unit, spread)
        shifts = np.vstack([shifts, regression.y - far])
        shares, row_scale = np.vstack([near * shares, np.maximum(1 - near, 1e-9)]), near * row_scale
    return replace(
        regression,
        scale_prior=None,
        row_scale=row_scale,
        shifts=shifts,
        shares=shares,
        shift_errors=errors,
    )


def _errors(
    mixture: NoiseMixture,
    level: float,
    residual: Array,
    blur: Array,
    variance: float,
    weights: Array,
) -> Array:
    """`shift_errors` in spreads: from the spread's curve, and from the noise's quantile."""
    gap, size = mixture.quantiles(np.array([level]))[0], np.abs(residual).clip(max=_WIDEST / 2)
    size /= np.sqrt(1 + blur) * np.average(size / np.sqrt(1 + blur), weights=weights)
    apart = abs(gap) * np.sqrt(np.average((size - 1) ** 2, weights=weights)) * (1 + blur.clip(0, 1))
    # Deconvolution finds only a part of what is not normal in the noise.
    unseen = (gap - NormalDist().inv_cdf(level)) * np.average(blur.clip(0, 1), weights=weights)
    return np.array([apart, np.full_like(apart, np.sqrt(variance + unseen**2))])


def _group_sizes(regression: Regression, term: Term) -> Array:
    """The size of each row's group, which is infinite for a term that has no groups."""
    columns = None if term.gamma_rate else term.columns(regression.covariates.inputs)
    if isinstance(columns, Indicators):
        return np.bincount(columns.levels, regression.weights)[columns.levels]
    return np.full(len(regression.y), np.inf)


def _pooled_fit(regression: Regression, values: Array) -> Array:
    """A fit without the small groups, in which residuals are of like size by construction."""
    weights, predictor = regression.weights, regression.predictors[0]
    terms = tuple(
        term
        for term in predictor.terms
        if np.average(1 / _group_sizes(regression, term), weights=weights) < 1 / _LARGE
    )
    if not terms and not predictor.labels:
        return np.full_like(values, np.average(values, weights=weights))
    pooled = replace(regression, predictors=(replace(predictor, terms=terms, offsets=()),))
    return Pilots(pooled).fit(Gaussian(), values)[0]


def _held_out_noise(regression: Regression, noise: Noise) -> tuple[Array, Array, Array]:
    """Leave-one-out residuals and their predictions' variances, in spreads; and those spreads.

    A plain residual has lost much of its row's noise to the group's effect. A held-out one is
    the noise plus an independent error, whose variance is known.
    """
    y, weights = regression.y, regression.weights
    spread = np.exp(_pooled_fit(regression, np.log(noise.spread)))
    tamed = np.clip(y, noise.location - _WIDEST * spread, noise.location + _WIDEST * spread)
    for last in False, True:
        relative = (spread / robust.median(spread, weights)) ** 2
        pilots = Pilots(replace(regression, y=tamed, row_scale=relative))
        fitted, variance, leverage = pilots.fit(Gaussian(), tamed)
        spread = np.sqrt(variance / np.maximum(leverage, 1e-300) * relative)
        free = 1 - np.minimum(leverage / relative, 0.99)
        residual = ((tamed - fitted) / free + y - tamed) / spread
        blur = variance / free / spread**2
        if not last:
            # A scoring step for the log spread, which only the noise's part of a residual follows.
            size = np.minimum(np.abs(residual) / np.sqrt(1 + blur), _WIDEST / 2) + 1e-3
            score = size / np.average(size, weights=weights) - 1
            working = np.log(spread) + score * (1 + np.minimum(blur, 1))
            spread = np.exp(_pooled_fit(regression, working))
    return residual, blur, spread


def _departure(
    regression: Regression, mixture: NoiseMixture, residual: Array, blur: Array
) -> tuple[Array, float]:
    """How far each row's quantile lies from that of one shape of noise throughout, in spreads.

    It is a Newton step of a quantile regression of the residuals on the predictors. The second
    result is the variance of the noise's estimated quantile, which deconvolution raises.
    """
    level, weights = regression.family.constant, regression.weights
    cuts = mixture.quantiles(np.full_like(blur, level), blur)
    density = mixture.parts(cuts, blur).sum(axis=0)
    working = (level - (residual < cuts)) / density
    information = weights * density**2 / (level * (1 - level))
    step = np.average(working, weights=information) + trend(regression, working, information)
    return step, float(1 / np.sum(information / (1 + blur)))
