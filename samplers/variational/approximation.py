"""The mean-field approximation, and the updates that raise its bound.

q = q(coefficients) q(latents) q(scale) prod_k q(tau2_k) q(psi_k). The latents' factor is always at
its optimum given the others, so it is not stored. No update lowers the bound.
"""

import math

import numpy as np

from cosreg.models.arrays import Array
from cosreg.models.families.base import Expectation, Moments
from cosreg.samplers.kernels.passes import predict_cells
from cosreg.samplers.kernels.sums import new_sums, sum_rows_given
from cosreg.samplers.layout import Layout
from cosreg.samplers.variational.coefficients import CoefficientFactor
from cosreg.samplers.variational.hyper import FoldedNormal, InverseGamma, Smoothness
from cosreg.samplers.variational.moves import newton_moves


def _first_smoothness(layout: Layout, gamma: float) -> list[Smoothness]:
    terms = []
    for term in layout.terms:
        size, tau2 = len(term.orders), InverseGamma(*term.tau2)
        shape = tau2.shape + size / 2
        psis = tuple(FoldedNormal(gamma, 1 / size**2, orders) for orders in term.gamma_orders)
        phi = np.zeros(len(term.phi_names))
        start = InverseGamma(shape, 10 * shape / tau2.precision)
        terms.append(
            Smoothness(start, psis, tau2, term.gamma_rate or 0.0, size, phi, phi + 1 / size)
        )
    return terms


def _constant(layout: Layout) -> float:
    """The terms of the log-likelihood that the family's kernels leave out."""
    regression, rows, family = layout.regression, layout.rows, layout.regression.family
    at, eta = {"eta": np.zeros(1), "scale": regression.row_scale}, 0 * rows.y
    if family.stacked:  # at y itself, where no loss is large enough to swamp the constant
        at |= {"eta": regression.y, "spread": np.zeros(1), "skew": np.zeros(1), **regression.marks}
        eta = np.concatenate([rows.y, eta, eta, layout.known[-1]])
    loss = family.total_loss(rows.y, eta, rows.weight, 1.0, family.constant)
    densities = family.log_density(regression.y, at)
    return float(
        regression.weights @ densities + loss + family.scale_loss(rows.y, rows.weight, 1.0)
    )


class Approximation:
    settled = True
    """False if the correction of a rough fit ran away or swung."""
    slack = 0.0
    """By how much a step may lower the bound."""

    def __init__(self, layout: Layout, gamma: float) -> None:
        """Start from the prior's shift, with the data's own variance for that of the fit."""
        self.layout, self.sums = layout, new_sums(layout.cells)
        regression, prior = layout.regression, layout.prior
        self.family, power = regression.family, regression.family.scale.power
        self.terms = _first_smoothness(layout, gamma)
        self.scaled = np.repeat([prior.beta_scaled, *prior.scaled], np.diff([0, *prior.bounds]))
        row_scale = regression.row_scale[layout.origin]
        weights = layout.rows.weight * row_scale
        unit, self.count = regression.unit, float(weights.sum())
        self.scale_prior = InverseGamma(*regression.scale_prior) if regression.scale_prior else None
        self.scale = InverseGamma(1.0, (unit / 3) ** power) if self.scale_prior else None
        self.constant = (
            -float(weights @ np.log(row_scale)) / power if layout.scaled else _constant(layout)
        )

        self.mean = np.zeros(layout.cells.size)
        self.eta = np.zeros(len(layout.rows.y))
        self.variance = np.full(len(layout.rows.y), unit**2)
        if (first := self.family.first_eta(layout.rows.y)) is not None:
            self.eta, self.variance = first - layout.rows.offset, 0 * self.variance
        self.expectation = self.expect(self.eta)
        self.gaussian: CoefficientFactor
        self._sites: tuple[Array, ...] | None = None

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

    def log_precision(self, terms: list[Smoothness]) -> Array:
        """log E[prior precision] of each coefficient."""
        own = [np.zeros(self.layout.prior.bounds[0]), *(term.log_precision for term in terms)]
        return np.asarray(
            np.concatenate(own) + self.scaled * math.log(self.scale_moments.precision)
        )

    def fitted(self, coefficients: Array) -> Array:
        predict_cells(self.layout.cells, coefficients, self.sums.eta)
        return self.sums.eta[self.layout.rows.cell]

    def expect(self, eta: Array) -> Expectation:
        """For eta, and working targets, that both leave out the offset."""
        rows, moments = self.layout.rows, self.scale_moments
        found = self.family.expect(
            rows.y, rows.offset + eta, self.variance, rows.weight, self.count, moments
        )
        return found._replace(weighted=found.weighted - found.precision * rows.offset)

    def solve(self, terms: list[Smoothness]) -> CoefficientFactor:
        phi = np.zeros((2, len(self.sums.diagonal), self.sums.ancestors.shape[1]))
        dense = self.layout.cells.dense
        for term, start in zip(terms, self.layout.prior.bounds - dense, strict=False):
            if len(term.phi):
                phi[:, start : start + term.size, : len(term.phi)] = [
                    [term.phi],
                    [term.phi_variance],
                ]
        return CoefficientFactor(
            self.sums, self.factor, self.log_precision(terms), self.layout.prior.mean, *phi
        )

    def sum_rows(self, precision: Array, weighted: Array) -> None:
        sum_rows_given(self.layout.cells, self.layout.rows, precision, weighted, self.sums)

    def sweep(self, *, accelerate: bool = True) -> float:
        """Update every factor once, and return the bound."""
        self._update_gaussian(accelerate)
        if accelerate and self.layout.regression.latent_name:
            self._newton_mean()
        self.update_scale()
        self.update_smoothness()
        self.expectation = self.expect(self.eta)
        return self.bound()

    def _update_gaussian(self, accelerate: bool) -> None:
        """Without latents the step is Newton's and can overshoot, so it is cut until it helps."""
        sites, old = self.expectation[:2], self._sites
        before = -np.inf if old is None else self.bound() - self.rounding / 10 - self.slack
        terms = self.terms
        for step in 0.4 ** np.arange(12):
            tried = (
                sites
                if old is None
                else tuple(a + step * (b - a) for a, b in zip(old, sites, strict=True))
            )
            self.terms = terms
            self.sum_rows(*tried)
            self.update_coefficients(accelerate and step > 0.1)
            with np.errstate(all="ignore"):
                self.expectation = self.expect(self.eta)
            if old is None or (after := self.bound()) >= before:
                if old is not None and after < before + self.slack:
                    self.slack /= 2  # or the steps might swing for ever
                break
        self._sites = None if self.layout.regression.mixture else tried

    def update_coefficients(self, accelerate: bool) -> None:
        """The best Gaussian for the current sums, after moves of the smoothness if asked."""
        self.gaussian = self.solve(self.terms)
        if accelerate and self.terms:
            self.terms, self.gaussian = newton_moves(
                self.layout, self.terms, self.gaussian, self.solve
            )
        self.mean = self.gaussian.mean
        self.eta = self.fitted(self.mean)
        self.variance = self.row_variance()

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
        self.sum_rows(old.curvature, old.curvature * eta + slope)
        newton = self.solve(self.terms)
        change, shift = newton.mean - start, self.fitted(newton.mean) - eta

        def penalty(mean: Array) -> float:
            return float(np.sum(((mean - newton.prior_mean) / newton.sd) ** 2) / 2)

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
