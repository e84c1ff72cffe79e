"""A posterior as a normal one around its mean: the rows' scores, and the directions that matter.

A direction is a change of all the coefficients. Along orthonormal ones the posterior has the unit
covariance, and the groups' effects follow the rest by their conditional means.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from cosreg.models.basics.arrays import Array, Draws
from cosreg.models.regression import Regression
from cosreg.models.terms.base import Term
from cosreg.models.terms.group import Group
from cosreg.samplers.gaussian.factor import Gaussian
from cosreg.samplers.gaussian.quadratic import row_covariance, sum_quadratic
from cosreg.samplers.sandwich.held import Held
from cosreg.samplers.sandwich.scores import row_scores
from cosreg.samplers.sandwich.shapes import Components, as_components
from cosreg.samplers.target.layout import lay_out
from cosreg.samplers.target.selection import Linear
from cosreg.samplers.target.sums import Sums

_SPREAD_DRAWS = 64  # from which each row's variance is judged
_LEAST_SHARE = 0.02  # of a direction's precision that the rows must give, for it to matter
_LEADING_SHARE = 0.5
_IDLE = 1e-5  # the same, for a cosine to have any part in the directions
_BEYOND = 4, 10  # rows for each leading direction


class Linearised:
    def __init__(self, regression: Regression, draws: Draws) -> None:
        """`draws` have one leading axis."""
        regression, self.draws = as_components(regression, draws)
        apart = regression.with_terms(
            lambda term: replace(term, previous=None) if isinstance(term, Group) else term
        )
        self.layout = layout = lay_out(apart)
        self.regression, prior = layout.regression, regression.beta_prior
        self.groupings = [
            term
            for k, term in enumerate(layout.terms)
            if layout.span(k).start >= layout.cells.series[-1]
        ]
        b = (self.draws["beta"] - prior.shift) @ prior.inverse_root().T
        self.coefficients = np.pad(b, [(0, 0), (0, layout.cells.size - b.shape[1])])
        for term, span in layout.spans:
            self.coefficients[:, span] = self.draws[term.coefficient_name]
        self.centre = self.coefficients.mean(axis=0)
        self.scale = float(regression.likelihood_scale(draws).mean())
        self.eta = layout.fitted(self.centre)
        some = self.coefficients[:: -(-len(b) // _SPREAD_DRAWS)] - self.centre
        covariance = row_covariance(layout, some / np.sqrt(len(some)))
        self.rows = row_scores(layout, self.eta, covariance, self.scale)

        self.sums = sums = self.sum_rows(self.rows.curvature)
        information = np.r_[np.diag(sums.gram), sums.diagonal]
        variances = [np.full(b.shape[1], self.scale if prior.scaled else 1.0)]
        hyper = layout.new_state().hyper
        for index, term in enumerate(layout.terms):
            for place, phi in enumerate(term.prior.phis, 1 + len(term.prior.gammas)):
                hyper[index, place] = phi.free(draws[phi.name]).mean()
            span = layout.span(index)
            variances.append(
                self._prior_variance(term, self.coefficients[:, span], information[span])
            )
        self.prior_variance = np.maximum(np.concatenate(variances), 1e-280)
        self.gaussian = Gaussian(layout.prior, sums, 1.0, np.sqrt(self.prior_variance), hyper)

    def sum_rows(self, precision: Array) -> Sums:
        """X'WX, for a matrix W in each row of the data."""
        layout = self.layout
        copies = np.bincount(layout.origin)[:, None, None]
        precision = np.ascontiguousarray((precision / copies)[layout.origin].T)
        return sum_quadratic(layout, precision, 0 * precision[0])

    def _prior_variance(self, term: Term, draws: Array, information: Array) -> Array:
        """Read from the draws, so that it serves any prior, and any method."""
        if isinstance(term, Held):
            return np.ones(draws.shape[1])
        if isinstance(term, Components):
            variance = draws.var(axis=0)
            return np.asarray(variance / np.maximum(1 - variance * information, 0.02))
        squares, prior = np.mean(draws**2, axis=0), term.prior
        if prior.links:
            means = {own.name: self.draws[own.name].mean() for own in prior.hyperparameters}
            size = means[term.tau2_name] * self.scale**prior.scaled
            return np.full_like(squares, size * prior.variance.at(means))
        if not prior.gammas:
            return squares if prior.local else np.full_like(squares, squares.mean())
        # A coefficient may be small by chance, but its variance is no less than a finer one's.
        orders = np.array([gamma.orders for gamma in prior.gammas])
        return np.asarray(np.max(squares * (orders[:, :, None] <= orders[:, None]).all(0), axis=1))

    def precision_times(self, directions: Array) -> Array:
        """For the dense coefficients, with the levels integrated out."""
        inverse, sd = self.gaussian.inverse, self.gaussian.sd[: self.layout.cells.dense]
        white = solve_triangular(inverse.T, (directions[:, : len(sd)] / sd).T)
        return np.asarray(solve_triangular(inverse, white, lower=True).T / sd)

    @cached_property
    def _directions(self) -> tuple[Array, int, int]:
        layout, used = self.layout, self.gaussian.used(self.layout.cells, _IDLE)
        root = self.gaussian.root[used]
        lines = [term for term in layout.terms if isinstance(term, Linear)]
        is_line = layout.mask(lines) + (np.arange(layout.cells.size) < layout.prior.bounds[0])
        order = np.argsort(-is_line, kind="stable")
        order = order[(layout.mask(self.groupings)[order] == 0) & np.isin(order, used)]
        linear = int(is_line.sum())
        # This rotation leaves a triangle, so the first directions move the linear terms alone.
        rotation = np.linalg.qr(root[:, order[::-1]] / self.gaussian.sd[order[::-1]])[0][:, ::-1]
        directions = self.gaussian.with_levels(rotation.T @ root)
        white = directions[linear:, order] / self.gaussian.sd[order]
        left, vectors = np.linalg.eigh(white @ white.T)
        rest = vectors[:, 1 - left > _LEAST_SHARE].T @ directions[linear:]
        leading = linear + int(np.sum(1 - left > _LEADING_SHARE))
        return np.vstack([directions[:linear], rest]), linear, leading

    @property
    def directions(self) -> Array:
        """Orthonormal: the linear ones, and then the others as far as the rows decide them."""
        return self._directions[0]

    @property
    def linear(self) -> int:
        return self._directions[1]

    @property
    def leading(self) -> int:
        """How many of the directions the rows decide more than the prior does."""
        return self._directions[2]

    @property
    def ampleness(self) -> float:
        """From 1 down to 0, where too few rows lie beyond a quantile to show its own variance."""
        if self.rows.kernel is None:
            return 1.0
        level = self.regression.family.constant
        beyond = min(level, 1 - level) * self.regression.counts.sum()
        return float(np.interp(beyond / max(self.leading, 1), _BEYOND, [0, 1]))

    @property
    def contrasts(self) -> Array:
        """How each element of beta moves along each direction."""
        return np.asarray(
            self.regression.beta_prior.root @ self.directions[:, self.layout.span(-1)].T
        )

    def columns(self, directions: Array) -> Array:
        """By row, predictor and direction: how eta moves."""
        cell = self.regression.covariates.cell_of_row
        found = np.empty((len(directions), len(self.eta), len(cell)))
        for values, direction in zip(found, directions, strict=True):
            values[:] = self.layout.fitted(direction, cell)
        return found.T
