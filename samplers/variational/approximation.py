"""The mean-field approximation, and the updates that raise its bound.

q = q(coefficients) q(latents) q(scale) prod_k q(tau2_k) q(psi_k). The latents' factor is always at
its optimum given the others, so it is not stored. No update lowers the bound.
"""

import copy
import math
from functools import partial
from typing import Self

import numpy as np

from cosreg.models.arrays import Array
from cosreg.models.likelihood.mixture import Expectation, Moments
from cosreg.models.priors import SELECTED_TAU2
from cosreg.models.terms.base import Term
from cosreg.samplers.kernels.passes import predict_cells
from cosreg.samplers.kernels.sums import new_sums, sum_cells
from cosreg.samplers.target.layout import Layout
from cosreg.samplers.variational.coefficients import CoefficientFactor
from cosreg.samplers.variational.hyper import FoldedNormal, InverseGamma, Smoothness
from cosreg.samplers.variational.moves import collapsed_bound, newton_moves
from cosreg.samplers.variational.partition import (
    NARROW,
    WIDE,
    Block,
    BlockedFactor,
    Partition,
    group_terms,
)

_MOST_MOVES, _BLOCKED_MOVES = 30, 3


def is_selected(term: Term) -> bool:
    return term.tau2[0] == SELECTED_TAU2[0]


def _first_smoothness(layout: Layout, gamma: float) -> list[Smoothness]:
    terms = []
    for term in layout.terms:
        size, tau2 = len(term.orders), InverseGamma(*term.tau2)
        shape = tau2.shape + size / 2
        psis = tuple(FoldedNormal(gamma, 1 / size**2, orders) for orders in term.gamma_orders)
        phi = np.zeros(len(term.phi_names))
        # Ascent never lifts a selected term from zero, so it starts far above. A smooth's
        # smoothest start does begin at zero, which finds the other optimum of a doubtful one.
        times = 1e5 if is_selected(term) and not (psis and gamma > 1) else 10
        start = InverseGamma(shape, times * shape / tau2.precision)
        terms.append(
            Smoothness(start, psis, tau2, term.gamma_rate or 0.0, size, phi, phi + 1 / size)
        )
    return terms


class Approximation:
    """For a normal mixture, whose rows' expectations have closed forms."""

    settled = True
    """False if the correction of a rough fit ran away or swung."""

    def __init__(self, layout: Layout, gamma: float) -> None:
        self.layout, self.sums = layout, new_sums(layout.cells)
        regression, prior = layout.regression, layout.prior
        self.family, power = regression.family, regression.family.scale.power
        self.terms = _first_smoothness(layout, gamma)
        self.scaled = np.repeat([prior.beta_scaled, *prior.scaled], np.diff([0, *prior.bounds]))
        self.count = float(layout.weights.sum())
        self.scale_prior = InverseGamma(*regression.scale_prior) if regression.scale_prior else None
        self.scale = InverseGamma(1.0, (regression.unit / 3) ** power) if self.scale_prior else None
        self.mean = np.zeros(layout.cells.size)
        self.partition: Partition | None = None
        self.gaussian: CoefficientFactor | BlockedFactor
        self.start()

    def restarted(self, gamma: float) -> Self:
        """A copy whose smoothness has started again and been fitted to the same sums."""
        other = copy.copy(self)
        other.sums, other.terms = copy.deepcopy(self.sums), _first_smoothness(self.layout, gamma)
        other.fit_to_sums()
        other.eta = other.fitted(other.mean)
        return other

    def start(self) -> None:
        """From the prior's shift, with the data's own variance for that of the fit."""
        layout, power = self.layout, self.family.scale.power
        log_scales = np.log(layout.regression.row_scale[layout.origin])
        self.constant = -float(layout.weights @ log_scales) / power if power else 0.0
        self.eta = np.zeros(len(layout.rows.y))
        self.variance = np.full(len(layout.rows.y), layout.regression.unit**2)
        self.expectation = self.expect(self.eta)

    @property
    def covariance(self) -> Array:
        """Of each row's predictors."""
        return self.variance[:, None, None]

    @property
    def scale_moments(self) -> Moments:
        return Moments(self.scale.precision, self.scale.mean_log) if self.scale else Moments(1, 0)

    @property
    def factor(self) -> float:
        """What multiplies the rows' precisions."""
        return self.scale_moments.precision if self.layout.scaled else 1.0

    @property
    def rounding(self) -> float:
        """The error of the bound, whose parts may be far larger than it."""
        return 1e-13 * (abs(self.expectation.bound) + abs(self.constant))

    def log_precision(self, terms: list[Smoothness], block: Block | None = None) -> Array:
        """log E[prior precision] of each coefficient."""
        parts = [np.zeros(self.layout.prior.bounds[0]), *(term.log_precision for term in terms)]
        scaled = self.scaled[block.index] if block else self.scaled
        return np.asarray(np.concatenate(parts) + scaled * math.log(self.scale_moments.precision))

    def fitted(self, coefficients: Array) -> Array:
        predict_cells(self.layout.cells, coefficients, self.sums.eta)
        return self.sums.eta[self.layout.rows.cell]

    def expect(self, eta: Array) -> Expectation:
        """For eta, and working targets, that both leave out the offset."""
        rows, moments, mixture = (
            self.layout.rows,
            self.scale_moments,
            self.layout.regression.mixture,
        )
        assert mixture
        found = mixture.expect(
            rows.y, rows.offset + eta, self.variance, rows.weight, self.count, moments
        )
        return found._replace(weighted=found.weighted - found.precision * rows.offset)

    def solve(self, terms: list[Smoothness], block: Block | None = None) -> CoefficientFactor:
        """For all the terms, or for those of one block."""
        layout, sums = (block or self).layout, (block or self).sums
        phi = np.zeros((2, len(sums.diagonal), sums.ancestors.shape[1]))
        for term, start in zip(terms, layout.prior.bounds - layout.cells.dense, strict=False):
            if len(term.phi):
                moments = [term.phi], [term.phi_variance]
                phi[:, start : start + term.size, : len(term.phi)] = moments
        log_precision = self.log_precision(terms, block)
        return CoefficientFactor(sums, self.factor, log_precision, layout.prior.mean, *phi)

    def best_gaussian(self, accelerate: bool) -> CoefficientFactor | BlockedFactor:
        """For the current sums, after moves of the smoothness if asked."""
        self.terms = list(self.terms)

        def fit(block: Block | None) -> CoefficientFactor:
            chosen = block.terms if block else range(len(self.terms))
            terms, solve = [self.terms[k] for k in chosen], partial(self.solve, block=block)
            gaussian = solve(terms)
            if accelerate and terms:
                terms, gaussian = newton_moves((block or self).layout, terms, gaussian, solve)
                for k, term in zip(chosen, terms, strict=True):
                    self.terms[k] = term
            return gaussian

        if self.partition:
            return self.partition.solve(self.sums, self.factor, self.mean, fit)
        return fit(None)

    def sum_rows(self, precision: Array, weighted: Array) -> None:
        sums, cell = self.sums, self.layout.rows.cell
        precision, weighted = (np.bincount(cell, v, len(sums.eta)) for v in (precision, weighted))
        stale = not np.array_equal(precision, sums.precision)
        if stale or not np.array_equal(weighted, sums.weighted):
            sums.precision[:], sums.weighted[:] = precision, weighted
            if not self.partition:
                sum_cells(self.layout.cells, sums, stale)

    def split(self, width: int = NARROW) -> Self:
        """From now on take the coefficients in blocks of about this width, if they are many."""
        groups = group_terms(self.layout, width)
        if self.partition and len(groups) == 1:
            sum_cells(self.layout.cells, self.sums, True)
        if not self.partition or groups != self.partition.groups:
            self.partition = Partition(self.layout, groups) if len(groups) > 1 else None
        return self

    def join(self) -> Self:
        """Regain the covariance between blocks, as far as that can be afforded."""
        if (narrow := self.partition) and self.split(WIDE).partition is not narrow:
            self.fit_to_sums()
            self.eta, self.variance = self.fitted(self.mean), self.row_variance()
        return self

    def fit_to_sums(self) -> None:
        """The best coefficients and smoothness for the present sums."""
        bound = -np.inf
        for _ in range(_BLOCKED_MOVES if self.partition else _MOST_MOVES):
            self.gaussian = self.best_gaussian(accelerate=True)
            self.mean = self.gaussian.mean
            if isinstance(self.gaussian, CoefficientFactor):
                before, bound = bound, collapsed_bound(self.terms, self.gaussian)
                if not self.terms or bound - before < 0.02 * max(len(self.terms), 2.5):
                    break
            self.update_smoothness()

    def sweep(self, *, accelerate: bool = True) -> float:
        """Update every factor once, and return the bound."""
        self.update_gaussian(accelerate)
        if accelerate and self.layout.regression.latent_name:
            self._newton_mean()
        self.update_scale()
        self.update_smoothness()
        self.expectation = self.expect(self.eta)
        return self.bound()

    def update_gaussian(self, accelerate: bool) -> None:
        self.sum_rows(*self.expectation[:2])
        self.update_coefficients(accelerate, by_row=not self.pooled)
        self.expectation = self.expect(self.eta)

    @property
    def pooled(self) -> bool:
        """Whether a sweep needs only the sum of the leverages, and leaves each row's unknown."""
        regression = self.layout.regression
        plain = regression.mixture and not regression.latent_name
        return bool(plain and not self.layout.prior.phis.any())

    def update_coefficients(self, accelerate: bool, *, by_row: bool = True) -> None:
        self.gaussian = self.best_gaussian(accelerate)
        self.mean = self.gaussian.mean
        self.eta = self.fitted(self.mean)
        if by_row:
            self.variance = self.row_variance()
        else:
            self.match_leverages()

    def match_leverages(self) -> None:
        """Scale the rows' variances so that the leverages have their known sum."""
        parameters = max(np.sum(1 - self.gaussian.white_variance), 1e-12)
        total = self.factor * np.vdot(self.variance, self.expectation.precision)
        self.variance = self.variance * (parameters / (total + 1e-300))

    def row_variance(self) -> Array:
        return self.gaussian.cell_variance(self.layout.cells)[self.layout.rows.cell]

    def update_smoothness(self) -> None:
        log_square = self.log_square() + self.scaled * math.log(self.scale_moments.precision)
        self.terms = [
            term.updated(log_square[self.layout.span(k)]) for k, term in enumerate(self.terms)
        ]

    def log_square(self) -> Array:
        """log E (c - prior mean)^2."""
        return np.log(self.gaussian.white_square(self.mean)) - self.gaussian.log_precision

    def bound(self) -> float:
        """E log p(y, parameters) - E log q, with all constants, in the data's units."""
        gaussian = self.gaussian
        squares = np.exp(self.log_square() + self.log_precision(self.terms)).sum()
        entropy = len(self.mean) - gaussian.log_precision.sum() - gaussian.log_determinant
        total = self.constant + self.expectation.bound + sum(term.bound() for term in self.terms)
        total += (entropy - squares - self.scaled.sum() * self.scale_moments.mean_log) / 2
        if self.scale and self.scale_prior:
            total -= self.scale.divergence(self.scale_prior)
        return float(total)

    def _newton_mean(self) -> None:
        """Move the mean by the bound's own curvature, which is far below the latents' precision."""
        old, start, eta = self.expectation, self.mean, self.eta
        slope = old.weighted - old.precision * eta
        gaussian, cell = self.gaussian, self.layout.rows.cell
        if self.partition and isinstance(gaussian, BlockedFactor):
            size = len(self.sums.eta)
            by_cell = (self.factor * np.bincount(cell, v, size) for v in (old.curvature, slope))
            change = self.partition.newton_step(gaussian, start, *by_cell)[0]
        else:
            self.sum_rows(old.curvature, old.curvature * eta + slope)
            change = self.solve(self.terms).mean - start
        shift = self.fitted(change)

        def penalty(mean: Array) -> float:
            return float(np.sum(gaussian.penalised(mean) ** 2) / 2)

        for step in (1, 0.4, 0.1):
            new = self.expect(eta + step * shift)
            if new.bound - penalty(start + step * change) > old.bound - penalty(start):
                self.mean, self.eta = start + step * change, eta + step * shift
                self.expectation = new
                return

    def update_scale(self) -> None:
        """The conjugate update; then the best trade against each tau2 that the scale multiplies."""
        if not (self.scale and self.scale_prior):
            return
        squares = np.exp(self.log_square() + self.log_precision(self.terms)) / self.scale.precision
        shape = self.scale_prior.shape + self.expectation.scale_shape
        rate = self.scale_prior.rate + self.expectation.scale_rate
        self.scale = InverseGamma(shape + self.scaled.sum() / 2, rate + squares @ self.scaled / 2)

        # With e E[1/tau2] held, the bound is a log e - rate e - c / e in e = E[1/scale].
        prior, beta = self.layout.prior, self.layout.span(-1)
        traded = [term for term, scaled in zip(self.terms, prior.scaled, strict=True) if scaled]
        if traded:
            a = shape + self.scaled[beta].sum() / 2 - sum(term.prior.shape for term in traded)
            rate += squares[beta] @ self.scaled[beta] / 2
            c = self.scale.precision * sum(term.prior.rate * term.tau2.precision for term in traded)
            best = (a + math.sqrt(a * a + 4 * rate * c)) / (2 * rate)
            shift = math.log(best / self.scale.precision)
            self.scale = InverseGamma(self.scale.shape, self.scale.shape / best)
            self.terms = [
                term.shifted(shift) if scaled else term
                for term, scaled in zip(self.terms, prior.scaled, strict=True)
            ]
