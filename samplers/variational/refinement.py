"""From the fit to a subsample to the fit to all rows, in a few cheap passes.

X'WX and the rows' variances are the costly parts of a sweep, and the subsample's fit is near enough
to settle them. Each further pass takes only the slope s from the rows, as X'(W eta + s) with the
old W, so that the mean still goes to the optimum for all rows.
"""

import numpy as np

from cosreg.models.arrays import Array
from cosreg.samplers.kernels.sums import sum_cells
from cosreg.samplers.target.layout import Layout
from cosreg.samplers.variational.approximation import Approximation
from cosreg.samplers.variational.correction import smoothed_derivatives
from cosreg.samplers.variational.general import GeneralApproximation, approximate

_MOST_PASSES = 8
_WORST_ROW = 5.0
_STALE = 0.6  # a step this large beside the one before it calls for a new X'WX


def refine(
    coarse: Approximation, layout: Layout, gamma: float, tolerance: float, *, corrected: bool
) -> Approximation | None:
    """The mean-field fit or the corrected one; None if the passes do not settle.

    `tolerance` is for the last step, in posterior sds. The smoothness starts again from `gamma`,
    as all rows may show detail that a few cannot.
    """
    q = approximate(layout, gamma)
    q.mean, q.scale, q.eta = coarse.mean, coarse.scale, q.fitted(coarse.mean)
    corrected = corrected and bool(layout.regression.latent_name)
    # Smoothing by the subsample's own doubt makes the first step safe where the loss has a kink.
    q.variance = _rough_variance(q, coarse.join()) if corrected else np.zeros_like(q.eta)
    try:
        with np.errstate(all="ignore"):
            q.expectation = q.expect(q.eta)
            if isinstance(q, GeneralApproximation):
                settled = _newton(q, tolerance)
            else:
                settled = (_correct if corrected else _ascend)(q, tolerance)
    except (np.linalg.LinAlgError, ValueError, ArithmeticError):  # a step ran away
        return None
    return q if settled else None


def _newton(q: GeneralApproximation, tolerance: float) -> bool:
    """Without latents only whole steps are tried, and each must be shorter than the last."""
    size, known = np.inf, np.zeros(1)
    for index in range(_MOST_PASSES):
        eta, previous, precision = q.eta, size, np.einsum("kki->ki", q.expectation.precision)
        q.sum_rows(*q.expectation[:2])
        q.fit_to_sums()
        q.eta = q.fitted(q.mean)
        if np.mean(np.abs(precision - known) > 0.3 * known) > 0.01:
            q.variance, known = q.row_variance(), precision
        _fit_scale(q)
        size = _size(q, q.eta - eta)
        if not size < previous:
            return False
        if index and size < tolerance:
            return True
    return False


def _ascend(q: Approximation, tolerance: float) -> bool:
    fresh, previous, precision, factor = True, np.inf, q.expectation.precision, q.factor
    for index in range(_MOST_PASSES):
        if fresh:
            precision, factor = q.expectation.precision, q.factor
        slope = q.expectation.weighted - q.expectation.precision * q.eta
        shift = _step(q, precision, slope, fresh)
        q.eta = q.eta + shift
        _fit_scale(q)
        size, drift = _size(q, shift), q.factor / factor
        fresh, previous = size > _STALE * previous or not 0.7 < drift < 1.4, size
        if index and size < tolerance and 0.7 < drift < 1.4:
            q.match_leverages()  # the variances are from the first pass
            return True
    return False


def _correct(q: Approximation, tolerance: float) -> bool:
    doubt, fresh, previous = q.variance, True, np.inf
    # A lone row far from the fit has a slope but no curvature, and would pull it away without end.
    leverage = doubt * q.layout.rows.weight
    lone = np.clip((leverage / (np.median(leverage) + 1e-300) - 3) / 5, 0, 1)
    precision = np.zeros_like(doubt)
    for index in range(_MOST_PASSES):
        slope, curvature = smoothed_derivatives(q, q.eta, doubt)
        if fresh:
            curvature = np.maximum(curvature, lone * q.expectation.precision)
            precision = (precision + curvature) / 2 if index else curvature
        start, shift = q.mean, _step(q, precision, slope, fresh)
        share = _share(q, start, shift, slope, doubt)
        q.mean, q.eta = start + share * (q.mean - start), q.eta + share * shift
        _fit_scale(q)
        size = _size(q, shift)
        if index and size < tolerance:
            return True
        doubt = np.maximum(q.variance, (1 - 0.9 * share) * np.minimum(doubt, shift**2))
        fresh, previous = size > _STALE * previous or share < 0.5, size
    return False


def _step(q: Approximation, precision: Array, slope: Array, fresh: bool) -> Array:
    """Move q's mean and smoothness, and return the change of eta, which is not yet made."""
    weighted = precision * q.eta + slope
    if fresh:
        q.sum_rows(precision, weighted)
    else:
        q.sums.weighted[:] = np.bincount(q.layout.rows.cell, weighted, len(q.sums.eta))
        sum_cells(q.layout.cells, q.sums, False)
    q.fit_to_sums()
    if fresh:
        q.variance = _rough_variance(q, q)
    return q.fitted(q.mean) - q.eta


def _size(q: Approximation, shift: Array) -> float:
    """A step in posterior sds: its root mean square, unless some row goes much further."""
    squares = shift**2 / (q.variance + 1e-300)
    return float(np.sqrt(max(squares.mean(), squares.max() / _WORST_ROW**2)))


def _fit_scale(q: Approximation) -> None:
    """Bring the expectation, and any scale, up to date with eta."""
    q.expectation = q.expect(q.eta)
    for _ in range(3 if q.scale else 0):
        before = q.scale_moments.precision
        q.update_scale()
        q.expectation = q.expect(q.eta)
        if abs(q.scale_moments.precision / before - 1) < 0.01:
            break


def _rough_variance(q: Approximation, source: Approximation) -> Array:
    return source.gaussian.cell_variance(q.layout.cells, rough=True)[q.layout.rows.cell]


def _share(q: Approximation, start: Array, shift: Array, slope: Array, doubt: Array) -> float:
    """How much to take of the step from `start` to q's mean, so as not to go far past the peak."""
    change = (q.mean - start) / q.gaussian.sd
    white = (start - q.gaussian.prior_mean) / q.gaussian.sd

    def rise(share: float, slope: Array) -> float:
        return float(q.factor * (slope @ shift) - (white + share * change) @ change)

    first, share = rise(0, slope), 1.0
    for _ in range(6):
        last = rise(share, smoothed_derivatives(q, q.eta + share * shift, doubt)[0])
        if first <= 0 or last > -0.4 * first:
            break
        share *= max(first / (first - last), 0.2)
    return share
