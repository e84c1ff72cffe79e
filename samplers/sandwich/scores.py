"""Each row's score and curvature at a fit. Arrays are by row of the data, and then by predictor."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from cosreg.models.basics import robust
from cosreg.models.basics.arrays import Array
from cosreg.models.likelihood.binomial import Binomial
from cosreg.models.likelihood.supports import Counts, OrZero, Positive, Real, Times
from cosreg.samplers.gaussian.quadratic import fisher_information, fit_rows, row_slopes
from cosreg.samplers.target.layout import Layout

_NORMAL = NormalDist()
_PRIOR_ROWS = 5.0  # near a row, as which the pooled value counts beside the local one
_BLUR = 0.05  # of the posterior's variance
_MOST_ALIKE = 20  # dependent rows, that count as one
_MOST_ROWS = 30_000  # beyond them, a narrower kernel would only be noisier


class RowScores(NamedTuple):
    score: Array
    curvature: Array
    root: Array
    """Lower triangular: about the score's sd, up to a constant. It does not move with y."""
    leverage: Array
    """Of one of the row's observations."""
    kernel: Array | None = None
    """For a kink: the curvature that the row shows by itself."""

    def standardised(self, values: Array) -> Array:
        """Of a score, or of several on the last axis."""
        if self.root.shape[1] == 1:
            return values / self.root
        return np.asarray(np.linalg.inv(self.root) @ values)


def row_scores(layout: Layout, eta: Array, covariance: Array, scale: float) -> RowScores:
    """`eta` and its posterior `covariance` are by row of the layout."""
    regression, kernel = layout.regression, None
    slopes = row_slopes(layout, eta, scale)
    variance = _by_row(layout, covariance.T) / np.bincount(layout.origin)[:, None, None]
    information = _information(layout, eta, scale)
    if regression.mixture and regression.mixture.kinked:
        kernel, pooled, near = _density(layout, eta[0], covariance[:, 0, 0], slopes[0], scale)
        # A row near the fit would otherwise change its side with the mean's Monte Carlo error.
        slopes = fit_rows(layout, eta, _BLUR * covariance, scale).slope
        own = local_share(variance[:, 0, 0] * pooled / regression.counts, near)
        curvature = (pooled + own * (kernel - pooled))[:, None, None]
    else:  # at the mean, as the score is: over a wide posterior it can be far greater
        curvature = _by_row(layout, fit_rows(layout, eta, 1e-6 * covariance, scale).curvature)
    leverage = np.einsum("ikl,ikl->i", variance, curvature) / len(eta) / regression.counts
    root = np.linalg.cholesky(information + np.eye(len(eta)) * 1e-12 * information.mean(axis=0))
    return RowScores(_by_row(layout, -slopes), curvature, root, leverage.clip(0, 1), kernel)


def local_share(leverage: Array, telling: float) -> Array:
    """How far to trust a row's own value, if this share of the rows tell anything of it."""
    return telling / (telling + _PRIOR_ROWS * leverage)


def _by_row(layout: Layout, values: Array) -> Array:
    """The last axis, summed over each row's copies, comes first."""
    return np.apply_along_axis(lambda part: np.bincount(layout.origin, part), -1, values).T


def _information(layout: Layout, eta: Array, scale: float) -> Array:
    """Fisher's, for a row that is not censored, or something in proportion to it."""
    regression, rows, family = layout.regression, layout.rows, layout.regression.family
    linear = isinstance(family.support, Counts) or isinstance(family, Binomial)  # in a count
    if len(eta) > 1 or not (linear or isinstance(family.support, Real | Positive | OrZero)):
        known = layout.expected(eta, np.zeros((eta.shape[1], len(eta), len(eta))))
        found = _by_row(
            layout, known.curvature if known else fisher_information(layout, eta, scale)
        )
        # A rare outcome may be missing from a row's simulated responses. A hazard's curvature
        # moves with the row's own time, so there all rows take the mean.
        typical = regression.weights[:, None, None] * found.sum(axis=0) / regression.weights.sum()
        share = 1 if isinstance(family.support, Times) else 0.02
        return np.asarray(found + share * (typical - found))
    if power := family.scale.power:
        return (regression.weights / (scale * regression.row_scale) ** (2 / power))[:, None, None]

    def curvature_at(y: Array) -> Array:
        return fit_rows(layout.unmarked(y), eta, np.zeros((len(y), 1, 1)), scale).curvature

    mean = family.estimate({"eta": rows.offset + eta[0], "scale": scale})
    if not linear:
        return _by_row(layout, curvature_at(mean))
    none, one = curvature_at(0 * mean), curvature_at(0 * mean + 1)
    return _by_row(layout, none + mean / regression.row_scale[layout.origin] * (one - none))


def _density(
    layout: Layout, eta: Array, variance: Array, slopes: Array, scale: float
) -> tuple[Array, Array, float]:
    """A kink's curvature, w f / sigma, for the noise's density f at the fit.

    The results are each row's kernel estimate, the one for noise of one shape throughout, and the
    share of the rows within the kernel, which is that of Hall and Sheather.
    """
    regression, rows, origin = layout.regression, layout.rows, layout.origin
    widths = regression.noise_scale
    z = _NORMAL.inv_cdf(regression.family.constant)
    patches = regression.patches
    count = float(regression.counts.sum())
    alike = 1 if patches is None else min(count / (int(patches.max()) + 1), _MOST_ALIKE)
    count = min(count / alike, _MOST_ROWS)
    near = min(3.6 * (_NORMAL.pdf(z) ** 2 / (2 * z * z + 1) / count) ** (1 / 3), 0.5)
    # The fit has come towards each row, so take the residual that it would have if held out.
    pull = np.bincount(origin, slopes)[origin] / regression.counts[origin]
    residuals = rows.y - rows.offset - eta - variance * pull
    reach = robust.quantiles(np.abs(residuals) / widths[origin], layout.weights, near)
    sd = np.sqrt(np.maximum((0.7 * reach * widths[origin]) ** 2, variance)) + 1e-300
    density = np.exp(-(np.minimum(np.abs(residuals) / sd, 35) ** 2) / 2) / (sd * np.sqrt(2 * np.pi))
    kernel = np.bincount(origin, rows.weight / scale * density)
    shape = 1 / (regression.row_scale * widths)
    return (
        kernel,
        regression.weights * shape * np.sum(kernel / shape) / layout.weights.sum(),
        near / alike,
    )
