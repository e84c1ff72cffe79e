"""A posterior as a normal one around its mean: the rows' scores, and the directions that matter.

A direction is a change of all the coefficients. Along orthonormal ones the posterior has the unit
covariance, and the groups' effects follow the rest by their conditional means.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from cosreg.models.arrays import Array, Draws
from cosreg.models.regression import Regression
from cosreg.models.terms.base import Term
from cosreg.models.terms.group import Group
from cosreg.samplers.kernels.sums import Sums, new_sums
from cosreg.samplers.sandwich.held import Held
from cosreg.samplers.sandwich.scores import row_scores
from cosreg.samplers.sandwich.shapes import Components, as_components
from cosreg.samplers.target.layout import is_grouping, lay_out
from cosreg.samplers.target.quadratic import cell_predictors, row_covariance, sum_quadratic
from cosreg.samplers.target.selection import Linear
from cosreg.samplers.variational.coefficients import CoefficientFactor

_SPREAD_DRAWS = 64  # from which each row's variance is judged
_LEAST_SHARE = 0.02  # of a direction's precision that the rows must give, for it to matter
_LEADING_SHARE = 0.5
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
        self.groupings = [term for term in layout.terms if is_grouping(term, regression)]
        b = (self.draws["beta"] - prior.shift) @ prior.inverse_root().T
        self.coefficients = np.hstack([b, *(self.draws[t.coefficient_name] for t in layout.terms)])
        self.centre = self.coefficients.mean(axis=0)
        self.scale = float(regression.likelihood_scale(draws).mean())
        self.eta = cell_predictors(layout, self.centre)[:, layout.rows.cell]
        some = self.coefficients[:: -(-len(b) // _SPREAD_DRAWS)] - self.centre
        covariance = row_covariance(layout, some / np.sqrt(len(some)))
        self.rows = row_scores(layout, self.eta, covariance, self.scale)

        self.sums = sums = self.sum_rows(self.rows.curvature)
        information = np.r_[np.diag(sums.gram), sums.diagonal]
        variances = [np.full(b.shape[1], self.scale if prior.scaled else 1.0)]
        for index, term in enumerate(layout.terms):
            span = layout.span(index)
            variances.append(
                self._prior_variance(term, self.coefficients[:, span], information[span])
            )
        self.prior_variance = np.maximum(np.concatenate(variances), 1e-280)
        self.factor = CoefficientFactor(sums, 1.0, -np.log(self.prior_variance), 0 * self.centre)

    def sum_rows(self, precision: Array) -> Sums:
        """X'WX, for a matrix W in each row of the data."""
        layout = self.layout
        sums, copies = new_sums(layout.cells), np.bincount(layout.origin)[:, None, None]
        precision = np.ascontiguousarray((precision / copies)[layout.origin].T)
        sum_quadratic(layout, precision, 0 * precision[0], sums)
        return sums

    def _prior_variance(self, term: Term, draws: Array, information: Array) -> Array:
        """Read from the draws, so that it serves any prior, and any method."""
        if isinstance(term, Held):
            return np.ones(draws.shape[1])
        if isinstance(term, Components):
            variance = draws.var(axis=0)
            return np.asarray(variance / np.maximum(1 - variance * information, 0.02))
        squares = np.mean(draws**2, axis=0)
        if not term.gamma_rate:
            return squares if term.sparse else np.full_like(squares, squares.mean())
        # A coefficient may be small by chance, but its variance is no less than a finer one's.
        orders = term.gamma_orders
        return np.asarray(np.max(squares * (orders[:, :, None] <= orders[:, None]).all(0), axis=1))

    def mask(self, chosen: Sequence[Term]) -> Array:
        """1 for the coefficients of these terms."""
        flags = [0, *(any(term is own for own in chosen) for term in self.layout.terms)]
        return np.repeat(np.array(flags, float), np.diff([0, *self.layout.prior.bounds]))

    def with_levels(self, dense: Array) -> Array:
        return np.hstack([dense, -dense @ self.factor.level_slope.T])

    def precision_times(self, directions: Array) -> Array:
        """For the dense coefficients, with the levels integrated out."""
        inverse, sd = self.factor.inverse, self.factor.sd[: self.layout.cells.dense]
        white = solve_triangular(inverse.T, (directions[:, : len(sd)] / sd).T)
        return np.asarray(solve_triangular(inverse, white, lower=True).T / sd)

    @cached_property
    def _directions(self) -> tuple[Array, int, int]:
        layout, root = self.layout, self.factor.root
        lines = [term for term in layout.terms if isinstance(term, Linear)]
        is_line = self.mask(lines) + (np.arange(layout.cells.size) < layout.prior.bounds[0])
        order = np.argsort(-is_line, kind="stable")
        order, linear = order[self.mask(self.groupings)[order] == 0], int(is_line.sum())
        # This rotation leaves a triangle, so the first directions move the linear terms alone.
        rotation = np.linalg.qr(root[:, order[::-1]] / self.factor.sd[order[::-1]])[0][:, ::-1]
        directions = self.with_levels(rotation.T @ root)
        white = directions[linear:, order] / self.factor.sd[order]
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
            values[:] = cell_predictors(self.layout, direction)[:, cell]
        return found.T

    def level_deviations(self, rng: np.random.Generator, count: int) -> Array:
        """Draws of the groups' effects given all else, less their mean."""
        dense, found = self.layout.cells.dense, self.factor.deviations(rng, (count,))
        return np.asarray(found - self.with_levels(found[:, :dense]))
