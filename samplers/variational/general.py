"""The approximation for any likelihood, by Newton's steps on the quadratic fit of its loss.

There is one Gaussian for all coefficients. A row's eta is a vector, with an element for each
predictor, and its precision is a matrix.
"""

import math
from collections.abc import Callable

import numpy as np

from cosreg.models.basics.arrays import Array
from cosreg.models.likelihood.mixture import Expectation
from cosreg.models.likelihood.supports import Real
from cosreg.samplers.gaussian.newton import line_search
from cosreg.samplers.gaussian.quadratic import fit_rows, normal_points, takes_information
from cosreg.samplers.planning.plan import Blocks
from cosreg.samplers.target.layout import Layout
from cosreg.samplers.variational.approximation import Approximation

_AMPLE = 300  # rows for each coefficient
_STRIDE = 5.0  # on a link's scale, the most that the first sweep moves a row
_STEP = 0.05  # in the log scale, for its derivatives


def approximate(layout: Layout, gamma: float, blocks: Blocks = ()) -> Approximation:
    kind = Approximation if layout.regression.mixture else GeneralApproximation
    return kind(layout, gamma, blocks)


class GeneralApproximation(Approximation):
    def start(self) -> None:
        """The first sweep fits eta alone, to what each row suggests, under noise as wide as y.

        The spread then falls by steps, and so cannot collapse onto a few rows.
        """
        layout, regression, rows = self.layout, self.layout.regression, self.layout.rows
        count, unit = len(regression.predictors), regression.unit
        rough = self.family.support.rough_eta(regression.middles, regression.row_scale)
        self.eta = np.zeros((count, len(rows.y)))
        self.eta[0] = np.clip(rough[layout.origin] - rows.offset, -10 * unit, 10 * unit)
        self.covariance = np.zeros((len(rows.y), count, count))
        self.expectation = self.expect(self.eta)
        if self.family.support.drawn:  # or else the rows suggest nothing
            self.expectation.precision[:] *= np.eye(count)[..., None]
            self.expectation.weighted[1:] = 0
            if not isinstance(self.family.support, Real):  # far out, a row hardly curves
                ends = self.expectation.precision[0, 0] * (self.eta[0] + [[-_STRIDE], [_STRIDE]])
                self.expectation.weighted[0] = self.expectation.weighted[0].clip(*ends)
            if not takes_information(layout):  # a perfect fit shows no curvature
                self.expectation.precision[range(1, count), range(1, count)] = rows.weight / 2
        self._swept = False

        # The bound includes the terms of the log-likelihood that the kernels leave out.
        at = dict(zip(layout.input_names, layout.inputs(self.eta), strict=True))
        densities = self.family.log_density(rows.y, at | {"scale": 1.0})
        self.constant = float(rows.weight @ densities) + layout.rows_loss(self.eta, 1.0)
        self.constant += layout.scale_loss(1.0)
        # Fisher's information, or a few points, give nearly the best Gaussian but not quite.
        self._inexact = takes_information(layout) or count > 1 or bool(regression.marks)
        self._slack = 0.5 * self._inexact

    @property
    def rounding(self) -> float:
        return super().rounding + 2e-3 * self._inexact

    @property
    def pooled(self) -> bool:
        """With rows to spare, each one's variance hardly matters once it is roughly known."""
        ample = len(self.layout.rows.y) > _AMPLE * len(self.mean) and len(self.eta) == 1
        return bool(ample and self.covariance.any())

    def expect(self, eta: Array) -> Expectation:
        """A scale is held at its harmonic mean."""
        fit = fit_rows(self.layout, eta, self.covariance, 1 / self.scale_moments.precision)
        return Expectation(fit.curvature, fit.weighted(eta), fit.curvature, *self._rows_bound(eta))

    def _rows_bound(self, eta: Array) -> tuple[float, float, float]:
        """The rows' part of the bound, and what they add to the scale's shape and rate."""
        layout, log_scale = self.layout, -math.log(self.scale_moments.precision)
        if found := layout.expected(eta, self.covariance):
            return -found.loss, 0.0, 0.0
        points = list(normal_points(layout, eta, self.covariance))

        def bound(log_scale: float) -> float:
            scale = math.exp(log_scale)
            losses = (mass * layout.rows_loss(eta + away, scale) for mass, away in points)
            return float(-sum(losses) - layout.scale_loss(scale))

        here = bound(log_scale)
        if self.scale and layout.scale_in_loss:
            return here, *_scale_site(bound, log_scale, here)
        return here, 0.0, 0.0

    def update_gaussian(self, accelerate: bool) -> None:
        """The step can overshoot, so it is cut until it lowers the bound by at most the slack."""
        new, terms = self.expectation[:2], self.terms
        old = self.sites if self._swept else new
        before, self._swept = self.bound() - self.rounding / 10 if self._swept else -np.inf, True

        def attempt(share: float) -> bool:
            self.terms = terms
            (precision, weighted) = (a + share * (b - a) for a, b in zip(old, new, strict=True))
            self.take_sites((precision, weighted), accelerate and share > 0.1)
            with np.errstate(all="ignore"):
                self.expectation = Expectation(*self.expectation[:3], *self._rows_bound(self.eta))
            fall = 0 if before == -np.inf else before - self.bound()
            if accepted := fall <= self._slack:
                self._slack /= 1 + (fall > 0)  # or the steps might swing for ever
            return accepted

        line_search(attempt, tries=10)


def _scale_site(bound: Callable[[float], float], s: float, here: float) -> tuple[float, float]:
    """The inverse gamma -shape s - rate e^-s with the bound's slope and curvature in s."""
    low, high = bound(s - _STEP), bound(s + _STEP)
    rise = (high - low) / (2 * _STEP)
    bend = max((2 * here - low - high) / _STEP**2, 1.2 * rise, -0.2 * rise)
    return bend - rise, bend * math.exp(s)
