"""A normal likelihood for the coefficients that allows for dependence (Mueller 2013).

The likelihood of independent rows still has the right peak, with the curvature G. But its slope
there has the variance M and not G, so the peak carries the information G M^-1 G. That is stated as
a few rows [X y] of a regression with unit noise. The fit and M are estimated in turn.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import qr, solve_triangular

from cosreg.models.arrays import Array
from cosreg.samplers.dependent.covariance import ScoreCovariance
from cosreg.samplers.dependent.meat import estimate_meat, free_first
from cosreg.samplers.dependent.scores import standard_scores, stored_cells
from cosreg.samplers.kernels.sums import new_sums
from cosreg.samplers.target.layout import Layout
from cosreg.samplers.variational.ascent import rough_fit
from cosreg.samplers.variational.coefficients import CoefficientFactor
from cosreg.samplers.variational.general import approximate
from cosreg.samplers.variational.moves import newton_moves

_MOST_STEPS, _TOLERANCE = 60, 0.02  # of a posterior sd, a step
_LONGEST_STEP, _MOST_CUTS = 0.5, 25
_MOST_ABSORBED = 0.25  # of the scores' squares; without a limit, doubt could feed on itself
_FIRST_ROWS = 20  # independent ones, as which all the rows count at the start
# A rough smooth and dependence can look alike. While the dependence is estimated, the smoothness is
# chosen with this share of the information, so that the doubt goes to the wider band.
_TRUST = 0.5
_LEADING = 3  # cosines of each smooth in which clusters, and the noise's spread, may differ


class Sandwich:
    """`q` is the variational fit under that likelihood, whose coefficients multiply `design`."""

    def __init__(self, layout: Layout, design: Array) -> None:
        self.design, self.covariance = design, ScoreCovariance(layout.regression)
        self.q, self.design_effect = rough_fit(layout).join(), 1.0
        self.q.partition = None
        cells, rows = stored_cells(layout, design), layout.rows._replace(cell=layout.origin)
        self.q.layout, self.q.sums = replace(layout, cells=cells, rows=rows), new_sums(cells)
        self.root = np.zeros((0, cells.size))  # of the coefficients' covariance
        self.settled = self._settle(self._start())

    def _start(self) -> Array:
        """A fit that follows the streaks hides them, so start from one that is too smooth.

        A smooth can hide a cluster's effect whole, but leaves some of a series' autocorrelation.
        """
        layout, design = self.q.layout, self.design
        share = _FIRST_ROWS / float(layout.regression.weights.sum())
        if not self.covariance.clustered:
            self.rows(design, layout)
            share = max(share, self.design_effect**-2)
        if share < 0.5:
            self.q.terms = approximate(layout, gamma=1.0).terms
        loadings, response, _ = standard_scores(self.q, self.design_effect)
        rows = np.column_stack(
            [np.concatenate(_weighted(loadings, design, layout)), response.ravel()]
        )
        sums: Array = min(share, 1) * (rows.T @ rows)
        self._adopt(sums, rounds=0)
        return sums

    def _settle(self, sums: Array) -> bool:
        """Steps shorten while the fit swings. `sums` is [X y]'[X y]."""
        q, step, previous = self.q, 1.0, np.inf
        for index in range(_MOST_STEPS):
            rows, eta, sd = self.rows(self.design, q.layout), q.eta, np.sqrt(q.variance) + 1e-300
            fitted, before, terms = rows[:, :-1] @ q.mean, sums, q.terms
            for cuts in range(_MOST_CUTS):  # Newton's step in a spread or a skew can overshoot
                share = step * 0.5 ** max(cuts - 5, 0)  # at last the new curvature is doubted too
                sums, q.terms = before + share * (rows.T @ rows - before), terms
                self._adopt(sums, rounds=3, trust=_TRUST)
                if np.abs(np.atleast_2d(q.eta - eta)[1:]).max(initial=0) < _LONGEST_STEP:
                    break
                rows[:, -1] = (fitted + rows[:, -1]) / 2
            moved = np.hypot(q.eta - eta, np.sqrt(q.variance) - sd) / sd
            weights = q.layout.regression.weights[q.layout.origin]
            change = np.sqrt(np.average(moved**2, axis=-1, weights=weights).mean())
            if settled := bool(index > 2 and change < _TOLERANCE * max(step, 0.3)):
                break
            step, previous = max(0.7 * step, 0.05) if change > 0.9 * previous else step, change
        self._adopt(sums, rounds=10)
        return settled

    def _adopt(self, sums: Array, rounds: int, trust: float = 1.0) -> None:
        """Fit the smoothness for some rounds, and then the coefficients and the scale."""
        q = self.q
        gram, moment = sums[:-1, :-1] / q.factor, sums[-1, :-1] / q.factor
        q.sums = q.sums._replace(gram=trust * gram, moment=trust * moment)
        for _ in range(rounds if q.terms else 0):
            q.terms, q.gaussian = newton_moves(q.layout, q.terms, q.solve(q.terms), q.solve)
            q.mean = q.gaussian.mean
            q.update_smoothness()
        q.sums = q.sums._replace(gram=gram, moment=moment)
        q.update_coefficients(accelerate=False)
        assert isinstance(q.gaussian, CoefficientFactor)
        self.root = q.gaussian.root
        # Beside a spread the scale is a shape, which would take the fit's doubt for the noise's.
        if len(q.layout.regression.predictors) == 1:
            q.expectation = q.expect(q.eta)
            q.update_scale()

    def rows(self, design: Array, layout: Layout) -> Array:
        """[X y] around the present fit, for the coefficients of this design and layout."""
        loadings, response, scores = standard_scores(self.q, self.design_effect)
        basis, meat = self._meat(_weighted(loadings, self.design, self.q.layout), scores)
        projected = basis.T @ np.concatenate(_weighted(loadings, design, layout))
        lower = np.linalg.cholesky(meat)
        rows = solve_triangular(lower, np.c_[projected, response.ravel() @ basis], lower=True)
        return np.asarray(rows)

    def _meat(self, weighted: Array, scores: Array) -> tuple[Array, Array]:
        """An orthonormal basis of the weighted columns, the smoothest first, and M in it."""
        # The fit has absorbed some of the dependence. Its uncertainty puts that back, as in REML.
        scores = np.concatenate([scores[..., None], weighted @ self.root.T], axis=2)
        squares = np.einsum("kij,kij->j", scores, scores)
        scores[..., 1:] *= np.sqrt(min(_MOST_ABSORBED * squares[0] / (squares[1:].sum() or 1), 1))

        layout = self.q.layout
        order, linear = layout.prior.order.sum(axis=0), layout.prior.bounds[0]
        order = np.r_[np.zeros(linear), np.where(order > 0, order, np.inf)[linear:]]
        weighted[:] = weighted[..., np.argsort(order, kind="stable")]
        basis, triangle = qr(weighted.reshape(-1, len(order)), mode="economic")
        leading = min(int(np.sum(order <= _LEADING)), len(triangle))
        contrasts = np.linalg.pinv(triangle[:leading, :leading])[:linear]
        contrasts = layout.regression.beta_prior.root[:, : len(contrasts)] @ contrasts
        by_predictor = basis.reshape(*scores.shape[:2], -1)
        meat, self.design_effect = estimate_meat(self.covariance, scores, by_predictor, contrasts)
        return basis, free_first(meat, linear)


def _weighted(loadings: Array, design: Array, layout: Layout) -> Array:
    """By standardised score, row and coefficient: the score's slope. Its square is G."""
    return np.asarray(loadings[..., layout.cells.predictor] * design)
