"""What the calibrated scale does where the formula is only an approximation.

Scales that differ by row are weights. They then change what is estimated, since the fit follows the
quiet rows; and the noise's density at the fit is not that at the quantile. A pilot fit is tested
for both.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cosreg.models.basics.arrays import Array
from cosreg.models.basics.blas import one_blas_thread
from cosreg.models.basics.streams import stream_for
from cosreg.models.dependence import Dependence
from cosreg.models.regression import Regression
from cosreg.samplers.sandwich.linearised import Linearised
from cosreg.samplers.sandwich.pilot import pilot_fit, with_free_terms
from cosreg.samplers.target.selection import as_terms

_HARMFUL, _HARMLESS = 0.01, 0.1  # p-values, between which the weights' power goes from 0 to 1
_MOST_ROWS = 100_000  # a shift that so many cannot show is about a hundredth of the noise
_NEGLIGIBLE = 0.3  # posterior sds, of a change in the estimate
_SURE, _MATTERS = 3.5, 0.3  # an error in a variance: in its standard errors, and as a share of it
_UNEVEN = 2.0  # standard errors; a false alarm only loses a few per cent of precision


class Judgement(NamedTuple):
    power: float
    """To which the weights can be raised without changing the estimand."""
    needs_sandwich: bool
    keeps_level: bool = True
    """Whether a smoothed loss leaves the share of the rows below the fit that it should."""


def judge_scales(regression: Regression) -> Judgement:
    """Of a calibrated regression."""
    if len(regression.y) > _MOST_ROWS:
        rows = np.sort(stream_for("estimand").choice(len(regression.y), _MOST_ROWS, replace=False))
        sampled = Dependence(sampling_weights=regression.sampling_weights[rows])
        regression = replace(regression.take(rows), dependence=sampled)
    with one_blas_thread():
        free = with_free_terms(as_terms(regression))
        fit = Linearised(free, pilot_fit(free))
        if not fit.leading:
            return Judgement(1.0, False)
        columns, score = fit.columns(fit.directions)[:, 0], fit.rows.score[:, 0]
        contrasts = np.vstack([np.eye(len(fit.directions))[: fit.leading], fit.contrasts])
        # The calibration makes a score's variance equal to its curvature.
        shape, squares = regression.weights / regression.row_scale**2, score**2 / regression.counts
        information = shape * np.sum(squares / shape) / regression.sampling_weights.sum()
        chance = _chance_of_shift(fit, columns, information, contrasts)
        power = float(np.interp(np.log(chance + 1e-300), np.log([_HARMFUL, _HARMLESS]), [0, 1]))
        needs_sandwich = power < 1 or _bands_are_off(fit, columns, information)
        return Judgement(power, needs_sandwich, _keeps_level(fit))


def _keeps_level(fit: Linearised) -> bool:
    """Each shift must pass as many rows as the other. It may not, where the density is steep.

    The shifts come from residuals about a location, which an additive pilot may misfit and so blur.
    """
    regression, layout = fit.regression, fit.layout
    if regression.shifts is None or regression.is_marked:
        return True
    residuals = regression.y.copy()
    residuals[layout.origin] -= layout.rows.offset + fit.eta[0]
    added = np.sum(residuals < regression.shifts, axis=0) - 2 * (residuals < 0)
    slopes = added * regression.weights / regression.row_scale
    return bool(slopes.sum() ** 2 <= _UNEVEN**2 * np.sum(slopes**2 / regression.counts))


def _chance_of_shift(
    fit: Linearised, columns: Array, information: Array, contrasts: Array
) -> float:
    """Hausman's test of one Newton step, from the weighted fit to the plain one."""
    from scipy.special import chdtrc, ndtr

    spread, each = fit.regression.row_scale, fit.regression.sampling_weights
    plain = spread / np.average(spread, weights=fit.regression.weights)

    def gram(by_row: Array) -> Array:
        return np.asarray((columns.T * (information * by_row)) @ columns)

    # The plain loss's slope, less its part along the fit, at which the weighted slope is 0.
    own, mixed = gram(np.ones(1)), gram(plain)
    values, vectors = np.linalg.eigh(own)
    prior = (vectors * np.maximum(1 - values, 1e-9)) @ vectors.T
    along, score = np.linalg.solve(own + prior, mixed).T, fit.rows.score[:, 0]
    slope = (plain * score) @ columns - along @ (score @ columns)
    # One row beyond an outer quantile has a large score, which by itself is no evidence.
    each = (each + score**2 / fit.regression.counts / information) / 2
    shared = gram(plain * each) @ along.T
    variance = gram(plain**2 * each) - shared - shared.T + along @ gram(each) @ along.T
    inverse = np.linalg.inv(mixed + prior)
    step, variance = inverse @ slope, inverse @ variance @ inverse.T
    loose = variance + _NEGLIGIBLE**2 * np.eye(len(step))
    worst = np.max(np.abs(contrasts @ step) / np.sqrt(np.sum(contrasts @ loose * contrasts, 1)))
    freedom = max(np.trace(np.linalg.solve(loose, variance)), 1)
    overall = chdtrc(freedom, step @ np.linalg.solve(loose, step))
    return float(min(overall, 2 * fit.leading * ndtr(-worst)))


def _bands_are_off(fit: Linearised, columns: Array, information: Array) -> bool:
    """White's test: to first order, the sandwich adds M - 2 G + the information."""
    rows, counts = fit.rows, fit.regression.counts
    assert rows.kernel is not None
    if not fit.ampleness:
        return False
    added = rows.score[:, 0] ** 2 / fit.regression.weights - 2 * rows.kernel + information
    for contrast in np.vstack([np.eye(columns.shape[1])[: fit.linear], fit.contrasts]):
        squares = (columns @ contrast) ** 2
        total, error = squares @ added, np.sqrt((squares * added) ** 2 @ (1 / counts))
        if abs(total) > max(_SURE * error, _MATTERS * contrast @ contrast):
            return True
    return False
