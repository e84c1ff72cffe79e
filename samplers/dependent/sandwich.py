"""A normal likelihood for the coefficients that allows for dependence (Mueller 2013).

The likelihood of independent rows still has the right peak, with the curvature G. But its slope
there has the variance M and not G, so the peak carries the information G M^-1 G.
"""

from dataclasses import replace

import numpy as np

from cosreg.models import robust
from cosreg.models.arrays import Array
from cosreg.models.dependence import effective_count
from cosreg.models.memory import require_memory
from cosreg.samplers.dependent.covariance import ScoreCovariance
from cosreg.samplers.layout import Layout
from cosreg.samplers.surrogate import no_sums
from cosreg.samplers.variational.approximation import Approximation
from cosreg.samplers.variational.ascent import rough_fit
from cosreg.samplers.variational.correction import positive_curvature
from cosreg.samplers.variational.moves import newton_moves

_MOST_STEPS = 60
_TOLERANCE = 0.02  # of a posterior sd, a step
_MOST_ABSORBED = 0.25  # of the scores' squares; without a limit, doubt could feed on itself
_FIRST_GAMMA = 1.0
_FIRST_ROWS = 20  # independent ones, as which all the rows count at the start
# A rough smooth and dependence can look alike. While the dependence is estimated, the smoothness is
# chosen with this share of the information, so that the doubt goes to the wider band.
_TRUST = 0.5
_LEADING = 3  # cosines of each smooth in which clusters may differ


class Sandwich:
    """The variational fit under that likelihood, with M and the fit estimated in turn."""

    def __init__(self, layout: Layout) -> None:
        regression, self.layout = layout.regression, layout
        assert regression.dependence
        covariates, size = regression.covariates, layout.cells.size
        request = f"Dependence among {len(regression.y):,} rows, with {size:,} coefficients,"
        require_memory(
            7 * size * (len(regression.y) + size), request, "Use fewer groups or cosines."
        )
        bases = [term.basis(covariates.inputs) for term in layout.terms]
        self.design = np.column_stack([covariates.linear @ regression.beta_prior.root, *bases])
        self.covariance = ScoreCovariance(regression.dependence, len(regression.y))
        linear = np.arange(size) < layout.prior.bounds[0]
        order = layout.prior.order.sum(axis=0)
        order = np.where(linear | (order > 0), order, np.inf)
        self.by_frequency = np.argsort(order, kind="stable")
        self.leading = min(int(np.sum(order <= _LEADING)), len(regression.y))
        self.design_effect = 1.0
        """By how much dependence multiplies the variance of a mean."""

        self.q: Approximation = rough_fit(layout)
        self.q.layout = replace(layout, cells=layout.cells._replace(dense=size))
        self.root = np.zeros((0, size))
        self.settled = self._settle()
        gram, moment = self.information
        self._update(gram, moment, rounds=10, trust=1.0)

    def _settle(self) -> bool:
        q, step, previous = self.q, 1.0, np.inf
        # A fit that follows the streaks hides them, so start from one that is too smooth. A smooth
        # can hide a cluster's effect whole, but leaves some of a series' autocorrelation.
        share = _FIRST_ROWS / len(self.design)
        if self.covariance.cluster is None:
            self._information()
            share = max(share, self.design_effect**-2)
        self._temper(share)
        gram, moment = self.information
        for index in range(_MOST_STEPS):
            new_gram, new_moment = self._information()
            gram, moment = gram + step * (new_gram - gram), moment + step * (new_moment - moment)
            eta, sd = q.eta, np.sqrt(q.variance) + 1e-300
            self._update(gram, moment)
            change = np.sqrt(np.mean((np.hypot(q.eta - eta, np.sqrt(q.variance) - sd) / sd) ** 2))
            if index > 2 and change < _TOLERANCE * max(step, 0.3):
                return True
            step, previous = max(0.7 * step, 0.05) if change > 0.9 * previous else step, change
        return False

    def _temper(self, share: float) -> None:
        slope, curvature = self._derivatives(np.sqrt(self.q.variance))
        gram = self.design.T @ (self._expected_curvature(curvature)[:, None] * self.design)
        moment = gram @ self.q.mean + slope @ self.design
        if share < 0.5:
            self.q.terms = Approximation(self.layout, _FIRST_GAMMA).terms
        self._update(min(share, 1) * gram, min(share, 1) * moment, rounds=0)

    def _update(self, gram: Array, moment: Array, rounds: int = 3, trust: float = _TRUST) -> None:
        q = self.q
        sums = no_sums()._replace(gram=gram / q.factor, moment=moment / q.factor)
        q.sums = sums._replace(gram=trust * sums.gram, moment=trust * sums.moment)
        for _ in range(rounds):
            q.gaussian = q.solve(q.terms)
            if q.terms:
                q.terms, q.gaussian = newton_moves(q.layout, q.terms, q.gaussian, q.solve)
            q.mean = q.gaussian.mean
            q.update_smoothness()
        q.sums = sums
        q.gaussian = q.solve(q.terms)
        q.mean, self.root = q.gaussian.mean, q.gaussian.root
        q.eta = (self.design @ q.mean)[self.layout.origin]
        q.variance = np.sum((self.design @ self.root.T) ** 2, axis=1)[self.layout.origin]
        q.expectation = q.expect(q.eta)
        self.information = gram, moment
        q.update_scale()

    def _derivatives(self, sd: Array) -> list[Array]:
        """Each of the data's rows' slope and curvature, averaged over a normal for its eta."""
        q, rows = self.q, self.layout.rows
        at = {"eta": rows.offset + q.eta, "scale": 1 / q.scale_moments.precision}
        if self.layout.regression.mixture:
            found = q.family.smoothed_derivatives(rows.y, at, sd + 1e-300)
        else:
            # Scores that share a mean would pass for dependence. Averaging through a link gives
            # them one, and so does dividing by a curvature that moves with y.
            slope, _ = q.family.smoothed_derivatives(rows.y, at, 0 * sd)
            found = slope, q.family.smoothed_derivatives(q.family.estimate(at), at, 0 * sd)[1]
        return [np.bincount(self.layout.origin, rows.weight * part) for part in found]

    def _expected_curvature(self, curvature: Array) -> Array:
        """For noise around eta it follows from the rows' scales, whatever each residual is."""
        regression, q, rows = self.layout.regression, self.q, self.layout.rows
        if not self.layout.scaled:
            return np.maximum(positive_curvature(curvature), 1e-12 * np.abs(curvature).mean())
        width = regression.row_scale ** (1 / q.family.scale.power)
        own = width[self.layout.origin]
        standard = (rows.y - rows.offset - q.eta) / own
        spread = robust.spread(standard, regression.weights[self.layout.origin])
        # A kink shows its curvature only when smoothed, as in a kernel estimate of the density.
        kinked = q.family.linear_reach(rows.y, q.eta) is not None
        bandwidth = spread * (len(width) / self.design_effect) ** -0.25 if kinked else 0.01 * spread
        level = positive_curvature(self._derivatives(bandwidth * own)[1]) @ width**2
        return np.asarray(level / regression.weights.sum() * regression.weights / width**2)

    def _widened(self, meat: Array, scores: Array) -> Array:
        """For the error in M, about as Student's t allows for the error in a variance.

        Scores with heavy tails, as those of an outer quantile are, leave fewer degrees of freedom.
        """
        cluster, units = self.covariance.cluster, len(scores) / (2 * self.design_effect)
        units = units if cluster is None else min(units, effective_count(cluster))
        kurtosis = np.mean(scores**4) / np.mean(scores**2) ** 2
        freedom = max(2 * units / max(kurtosis - 1, 2), 4)
        values, vectors = np.linalg.eigh(meat)
        values += (values + 3 * np.maximum(values - np.mean(scores**2), 0)) / freedom
        return np.asarray((vectors * values) @ vectors.T)

    def _information(self) -> tuple[Array, Array]:
        sd = np.sqrt(self.q.variance)
        slope, curvature = self._derivatives(sd)
        root_weight = np.sqrt(self._expected_curvature(curvature))
        weighted = self.design * root_weight[:, None]
        basis, triangle = np.linalg.qr(weighted[:, self.by_frequency])
        triangle = triangle[:, np.argsort(self.by_frequency)]
        # The fit has absorbed some of the dependence. Its uncertainty puts that back, as in REML.
        scores, absorbed = self._derivatives(0.1 * sd)[0] / root_weight, weighted @ self.root.T
        absorbed *= np.sqrt(
            min(_MOST_ABSORBED * (scores @ scores) / (np.sum(absorbed**2) + 1e-300), 1)
        )
        scores = np.column_stack([scores, absorbed])
        meat = self.covariance.project(scores, basis, self.leading)
        self.design_effect = max(meat[0, 0] * len(scores) / np.sum(scores**2), 1.0)
        solved = np.linalg.solve(self._widened(meat, scores[:, 0]), triangle).T
        gram = solved @ triangle
        return (gram + gram.T) / 2, gram @ self.q.mean + solved @ (basis.T @ (slope / root_weight))
