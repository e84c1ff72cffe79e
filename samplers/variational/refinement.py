"""Newton's steps on the rows' own slopes: to correct the spread, and from a subsample to all rows.

Treating the latents as independent of the coefficients overstates each row's information, so the
bands are too narrow and the smoothing too strong. In the correction each row instead contributes
its log-likelihood's slope and curvature, averaged over the current normal for its eta. The fixed
point is the best Gaussian for the model without latents (Opper and Archambeau 2009).

X'WX and the rows' variances are the costly parts of a step, and a subsample's fit is near enough to
settle them. Further steps take only the slope s from the rows, as X'(W eta - s) with the old W, so
that the mean still goes to the optimum for all rows.
"""

import numpy as np

from cosreg.models.basics.arrays import Array
from cosreg.models.likelihood.mixture import Expectation
from cosreg.samplers.gaussian.factor import ROUGH, Gaussian
from cosreg.samplers.gaussian.newton import newton
from cosreg.samplers.gaussian.quadratic import RowFit, fit_rows, row_covariance, times
from cosreg.samplers.planning.plan import Blocks
from cosreg.samplers.target.layout import Layout
from cosreg.samplers.variational.approximation import Approximation
from cosreg.samplers.variational.general import approximate

_MOST_CORRECTIONS, _MOST_PASSES = 100, 8
_WHEN_JOINED = 0.1  # a tolerance, as those steps are dear
_GAIN = 0.6  # the share of a new curvature that a correction takes
_WORST_ROW = 5.0  # times the tolerance, that one row may move
_STALE = 0.6  # a step this large beside the one before it calls for a new X'WX
_DRIFT = 0.35  # so does this change in the log of the rows' total precision
_DOUBT_DRAWS = 24


def correct(q: Approximation, tolerance: float = 0.01, joined: Blocks | None = None) -> bool:
    """Change `q` in place, and say whether it settled. Its blocks may end up `joined`."""
    if not q.layout.regression.latent_name:
        return True
    steps = _Steps(q, tolerance, corrected=True, thrifty=False)
    steps.precision = q.expectation.precision
    if joined is not None and joined != q.blocks:
        # A far row has a slope but no curvature, so wider blocks too must be led by the rows.
        steps.tolerance = max(tolerance, _WHEN_JOINED)
        steps.run(_MOST_CORRECTIONS)
        q.split(joined)
    return steps.run(_MOST_CORRECTIONS)


def refine(
    coarse: Approximation, layout: Layout, gamma: float, tolerance: float, *, corrected: bool
) -> Approximation | None:
    """The mean-field fit or the corrected one; None if the passes do not settle.

    The hyperparameters start again from `gamma`, as all rows may show detail that a few cannot.
    """
    q = approximate(layout, gamma)
    q.mean, q.scale, q.eta = coarse.mean, coarse.scale, layout.fitted(coarse.mean)
    q.covariance = 0 * q.covariance
    if corrected := corrected and bool(layout.regression.latent_name):
        # Smoothing by the subsample's own doubt makes the first step safe at a kink.
        if isinstance(coarse.gaussian, Gaussian):
            q.covariance = coarse.gaussian.row_covariance(layout, ROUGH)
        else:  # blocks know only their own rows
            drawn = coarse.gaussian.deviations(np.random.default_rng(0), (_DOUBT_DRAWS,))
            q.covariance = row_covariance(layout, drawn / np.sqrt(_DOUBT_DRAWS))
    try:
        with np.errstate(all="ignore"):
            q.expectation = q.expect(q.eta)
            if not _Steps(q, tolerance, corrected, thrifty=True).run(_MOST_PASSES):
                return None
    except (np.linalg.LinAlgError, ValueError, ArithmeticError):  # a step ran away
        return None
    if not corrected:
        q.match_leverages()  # the variances may be from the first pass
    return q


class _Steps:
    """`tolerance` is for the last step, in posterior sds. `thrifty` steps may keep X'WX."""

    def __init__(self, q: Approximation, tolerance: float, corrected: bool, thrifty: bool) -> None:
        self.q, self.tolerance, self.corrected, self.thrifty = q, tolerance, corrected, thrifty
        self.precision: Array | None = None
        self._expected = q.eta
        self.doubt, self.sizes, self.share, self.total = q.covariance, [np.inf, np.inf], 1.0, 0.0
        # A lone row far from the fit has a slope but no curvature, and would pull it without end.
        leverage = q.covariance[:, 0, 0] * q.layout.rows.weight
        self.lone = np.clip((leverage / (np.median(leverage) + 1e-300) - 3) / 5, 0, 1) * thrifty

    def run(self, most: int) -> bool:
        settled = newton(self.aim, self.attempt, most, tries=6)
        self._update_scale()
        return settled

    def rows(self, eta: Array) -> RowFit:
        """The loss's quadratic, in the units of the rows' precisions."""
        q = self.q
        if self.corrected:
            slope, curvature = fit_rows(q.layout, eta, self.doubt, 1 / q.factor)
            return RowFit(slope / q.factor, curvature / q.factor)
        precision, weighted = self._expect(eta)[:2]
        return RowFit(times(precision, eta) - weighted, precision)

    def aim(self) -> Array | None:
        q, first = self.q, self.sizes[-1] == np.inf
        if not first:
            self._update_scale()
        self.start, self.eta, sd = q.mean, q.eta, np.sqrt(q.variance)
        self.slope, curvature = self.rows(q.eta)
        total = q.factor * np.einsum("kki->k", curvature)
        slow = self.sizes[-1] > _STALE * self.sizes[-2] or self.share < 0.5
        fresh = (
            first or slow or not self.thrifty or np.abs(np.log(total / self.total)).max() > _DRIFT
        )
        gain = _GAIN * max(self.share, 0.2) if self.corrected else 1.0
        if fresh:
            if self.corrected:
                curvature = np.maximum(curvature, self.lone * q.expectation.precision)
            old = curvature if self.precision is None else self.precision
            self.precision, self.total = old + gain * (curvature - old), total
        assert self.precision is not None
        q.sites = self.precision, RowFit(self.slope, self.precision).weighted(q.eta)
        q.fit_to_sites() if self.thrifty else q.fit_to_sites(1)
        if fresh:
            q.update_covariance(ROUGH)
        self.change, self.shift = q.mean - self.start, q.eta - self.eta
        widening = 0 * sd if self.thrifty else (np.sqrt(q.variance) - sd) / gain
        step = np.stack([self.shift, widening]) / (np.sqrt(q.variance) + 1e-300)
        squares = np.sum(step**2, axis=0)
        worst = np.sqrt(squares.max()) / max(_WORST_ROW, 1 / self.tolerance)
        self.sizes.append(
            max(np.sqrt(np.average(squares.mean(axis=0), weights=q.layout.weights)), worst)
        )
        return (
            None
            if self.sizes[-1] < self.tolerance and not (first and self.thrifty)
            else step.ravel()
        )

    def attempt(self, share: float) -> bool:
        """It may go past the peak along the step, but not far."""
        q, eta, white = self.q, self.eta + share * self.shift, self.q.gaussian.white
        start = white(self.start)
        change = white(self.start + self.change) - start

        def rise(share: float, slope: Array) -> float:
            return float(-q.factor * np.vdot(slope, self.shift) - (start + share * change) @ change)

        first = rise(0, self.slope)
        if not (first <= 0 or rise(share, self.rows(eta).slope) > -0.4 * first):
            return False
        q.mean, q.eta, self.share = self.start + share * self.change, eta, share
        left = (1 - 0.9 * share) * np.minimum(self.doubt, self.shift[0, :, None, None] ** 2)
        self.doubt = np.maximum(q.covariance, left) if self.thrifty else q.covariance
        return True

    def _expect(self, eta: Array) -> Expectation:
        if eta is not self._expected:
            self.q.expectation, self._expected = self.q.expect(eta), eta
        return self.q.expectation

    def _update_scale(self) -> None:
        """Bring the expectation, and any scale, up to date with eta."""
        q = self.q
        self._expect(q.eta)
        if not q.scale:
            return
        for _ in range(3):
            before = q.scale_moments.precision
            q.update_scale()
            q.expectation = q.expect(q.eta)
            if abs(q.scale_moments.precision / before - 1) < 0.01:
                break
