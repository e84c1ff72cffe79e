"""The mean-field approximation, and the updates that raise its bound.

q = q(coefficients) q(latents) q(scale) prod_k q(tau2_k) q(psi_k). The latents' factor is always at
its optimum given the others, so it is not stored. No update lowers the bound.

The rows' arrays have the shapes that `gaussian.quadratic` gives them.
"""

import copy
import math
from functools import partial
from typing import Self

import numpy as np

from cosreg.models.basics.arrays import Array, Indices
from cosreg.models.likelihood.mixture import Expectation, Moments
from cosreg.models.priors.prior import LOWEST_LOG_SD
from cosreg.samplers.gaussian.factor import Gaussian
from cosreg.samplers.gaussian.newton import line_search
from cosreg.samplers.planning.plan import Blocks
from cosreg.samplers.target.layout import Layout
from cosreg.samplers.variational.backfitting import Backfitting, BlockedGaussian, Part
from cosreg.samplers.variational.hyper import InverseGamma, TermFactor, centres
from cosreg.samplers.variational.moves import collapsed_bound, newton_moves

_MOST_MOVES, _BLOCKED_MOVES = 30, 3


class Approximation:
    """For a normal mixture, whose rows' expectations have closed forms."""

    settled = True
    """False if the correction of a rough fit ran away or swung."""
    least_share = 0.0
    """Of the cosines that count towards a row's variance."""

    def __init__(self, layout: Layout, gamma: float, blocks: Blocks = ()) -> None:
        self.layout = layout
        self.whole = Part(layout)
        regression = layout.regression
        prior = layout.prior
        self.family, power = regression.family, regression.family.scale.power
        self.terms = [TermFactor.first(term.prior, gamma) for term in layout.terms]
        self.scaled = np.repeat([prior.beta_scaled, *prior.scaled], np.diff([0, *prior.bounds]))
        self.count = float(layout.weights.sum())
        self.scale_prior = InverseGamma(*regression.scale_prior) if regression.scale_prior else None
        self.scale = InverseGamma(1.0, (regression.unit / 3) ** power) if self.scale_prior else None
        self.mean = np.zeros(layout.cells.size)
        self.gaussian: Gaussian | BlockedGaussian
        self.sites: tuple[Array, Array]
        """The rows' W and Wz, to which the Gaussian is fitted."""
        self.blocks: Blocks = ()
        self.backfitting: Backfitting | None = None
        self.split(blocks)
        self.start()

    def start(self) -> None:
        """From the prior's shift, with the data's own variance for that of the fit."""
        layout, power = self.layout, self.family.scale.power
        log_scales = np.log(layout.regression.row_scale[layout.origin])
        self.constant = -float(layout.weights @ log_scales) / power if power else 0.0
        self.eta = np.zeros((1, len(layout.rows.y)))
        self.covariance = np.full((len(layout.rows.y), 1, 1), layout.regression.unit**2)
        self.expectation = self.expect(self.eta)

    def restarted(self, gamma: float) -> Self:
        """A copy whose hyperparameters have started again and been fitted to the same sites."""
        other = copy.copy(self)
        other.terms = [TermFactor.first(term.prior, gamma) for term in self.terms]
        other.fit_to_sites()
        return other

    def split(self, blocks: Blocks) -> None:
        if blocks != self.blocks:
            self.blocks = blocks
            self.backfitting = Backfitting(self.layout, blocks) if blocks else None

    def join(self, blocks: Blocks) -> bool:
        """Regain the covariance within these wider blocks. Says whether they are any wider."""
        if wider := bool(self.blocks) and blocks != self.blocks:
            self.split(blocks)
            self.fit_to_sites()
            self.update_covariance()
        return wider

    @property
    def variance(self) -> Array:
        return np.asarray(np.einsum("ikk->ki", self.covariance))

    @property
    def scale_moments(self) -> Moments:
        return Moments(self.scale.precision, self.scale.mean_log) if self.scale else Moments(1, 0)

    @property
    def factor(self) -> float:
        return self.layout.factor(1 / self.scale_moments.precision)

    @property
    def rounding(self) -> float:
        """The error of the bound, whose parts may be far larger than it."""
        return 1e-13 * (abs(self.expectation.bound) + abs(self.constant))

    @property
    def pooled(self) -> bool:
        """Whether a sweep needs only the sum of the leverages, and leaves each row's unknown."""
        return self.layout.regression.quadratic

    def log_precision(self, terms: list[TermFactor], index: Indices | slice = slice(None)) -> Array:
        """log E[prior precision] of each coefficient, or of those of one part."""
        parts = [np.zeros(self.layout.prior.bounds[0]), *(term.log_precision for term in terms)]
        of_scale = self.scaled[index] * math.log(self.scale_moments.precision)
        return np.asarray(np.concatenate(parts) + of_scale)

    def expect(self, eta: Array) -> Expectation:
        """For eta, and working targets, that both leave out the offset."""
        rows, mixture = self.layout.rows, self.layout.regression.mixture
        assert mixture
        given = rows.y, rows.offset + eta[0], self.covariance[:, 0, 0], rows.weight
        precision, weighted, curvature, *rest = mixture.expect(
            *given, self.count, self.scale_moments
        )
        weighted = weighted - precision * rows.offset
        return Expectation(precision[None, None], weighted[None], curvature[None, None], *rest)

    def solve(self, terms: list[TermFactor], part: Part) -> Gaussian:
        prior = part.layout.prior
        sd = np.exp(np.maximum(-self.log_precision(terms, part.index) / 2, LOWEST_LOG_SD))
        return Gaussian(prior, part.sums, self.factor, sd, centres(terms, prior))

    def update_coefficients(self, accelerate: bool) -> None:
        """The best Gaussian for the sites, after moves of the hyperparameters if asked."""
        self.terms = list(self.terms)

        def fit(part: Part) -> Gaussian:
            terms, solve = [self.terms[k] for k in part.terms], partial(self.solve, part=part)
            gaussian = solve(terms)
            if accelerate and terms:
                terms, gaussian = newton_moves(terms, gaussian, solve)
                for k, term in zip(part.terms, terms, strict=True):
                    self.terms[k] = term
            return gaussian

        if self.backfitting:
            self.gaussian = self.backfitting.solve(*self.sites, self.factor, self.mean, fit)
        else:
            self.gaussian = fit(self.whole.sum(*self.sites))
        self.mean, self._log_precision = self.gaussian.mean, self.log_precision(self.terms)

    def fit_to_sites(self, moves: int = _MOST_MOVES) -> None:
        """The best coefficients and hyperparameters for the present sites."""
        bound = -np.inf
        for _ in range(min(moves, _BLOCKED_MOVES) if self.blocks else moves):
            self.update_coefficients(accelerate=True)
            if isinstance(self.gaussian, Gaussian):
                before, bound = bound, collapsed_bound(self.terms, self.gaussian)
                if not self.terms or bound - before < 0.02 * max(len(self.terms), 2.5):
                    break
            self.update_hyperparameters()
        self.eta = self.layout.fitted(self.mean)

    def sweep(self, *, accelerate: bool = True) -> float:
        """Update every factor once, and return the bound."""
        self.update_gaussian(accelerate)
        if accelerate and self.layout.regression.latent_name:
            self._hasten_mean()
        self.update_scale()
        self.update_hyperparameters()
        self.expectation = self.expect(self.eta)
        return self.bound()

    def update_gaussian(self, accelerate: bool) -> None:
        self.take_sites(self.expectation[:2], accelerate)
        self.expectation = self.expect(self.eta)

    def take_sites(self, sites: tuple[Array, Array], accelerate: bool) -> None:
        self.sites = sites
        self.update_coefficients(accelerate)
        self.eta = self.layout.fitted(self.mean)
        if self.pooled:
            self.match_leverages()
        else:
            self.update_covariance()

    def update_covariance(self, least_share: float = 0.0) -> None:
        self.covariance = self.gaussian.row_covariance(
            self.layout, max(least_share, self.least_share)
        )

    def match_leverages(self) -> None:
        """Scale the rows' variances so that the leverages have their known sum."""
        parameters = max(np.sum(1 - self.gaussian.white_variance), 1e-12)
        total = self.factor * np.vdot(self.covariance.T, self.expectation.precision)
        self.covariance = self.covariance * (parameters / (total + 1e-300))

    def update_hyperparameters(self) -> None:
        log_square = self.log_square() + self.scaled * math.log(self.scale_moments.precision)
        self.terms = [
            term.updated(log_square[self.layout.span(k)]) for k, term in enumerate(self.terms)
        ]

    def log_square(self) -> Array:
        """log E (c - prior mean)^2."""
        square = self.gaussian.white(self.mean) ** 2 + self.gaussian.white_variance
        return np.asarray(np.log(square) - self._log_precision)

    def bound(self) -> float:
        """E log p(y, parameters) - E log q, with all constants, in the data's units."""
        squares = np.exp(self.log_square() + self.log_precision(self.terms)).sum()
        entropy = len(self.mean) - self._log_precision.sum() - self.gaussian.log_determinant
        total = self.constant + self.expectation.bound + sum(term.bound() for term in self.terms)
        total += (entropy - squares - self.scaled.sum() * self.scale_moments.mean_log) / 2
        if self.scale and self.scale_prior:
            total -= self.scale.divergence(self.scale_prior)
        return float(total)

    def _hasten_mean(self) -> None:
        """Newton's step by the bound's own curvature, which is far below the latents' precision."""
        old, start, eta, white = self.expectation, self.mean, self.eta, self.gaussian.white
        pull = old.weighted - old.precision[0] * eta
        if self.backfitting:
            given = self.factor * old.curvature, self.factor * pull
            change = self.backfitting.best_step(self.gaussian, start, *given)[0]
        else:
            self.sites = old.curvature, old.curvature[0] * eta + pull
            change = self.solve(self.terms, self.whole.sum(*self.sites)).mean - start
        shift, height = self.layout.fitted(change), old.bound - np.sum(white(start) ** 2) / 2

        def attempt(share: float) -> bool:
            mean, new = start + share * change, self.expect(eta + share * shift)
            if rose := bool(new.bound - np.sum(white(mean) ** 2) / 2 > height):
                self.mean, self.eta, self.expectation = mean, eta + share * shift, new
            return rose

        line_search(attempt, tries=3)

    def update_scale(self) -> None:
        """The conjugate update; then the best trade against each tau2 that the scale multiplies."""
        if not (self.scale and self.scale_prior):
            return
        squares = np.exp(self.log_square() + self.log_precision(self.terms)) / self.scale.precision
        shape = self.scale_prior.shape + self.expectation.scale_shape
        rate = self.scale_prior.rate + self.expectation.scale_rate
        self.scale = InverseGamma(shape + self.scaled.sum() / 2, rate + squares @ self.scaled / 2)

        # With e E[1/tau2] held, the bound is a log e - rate e - c / e in e = E[1/scale].
        beta = self.layout.span(-1)
        if traded := [term for term in self.terms if term.prior.scaled]:
            a = shape + self.scaled[beta].sum() / 2 - sum(term.prior.tau2.shape for term in traded)
            rate += squares[beta] @ self.scaled[beta] / 2
            c = self.scale.precision * sum(t.prior.tau2.rate * t.tau2.precision for t in traded)
            best = (a + math.sqrt(a * a + 4 * rate * c)) / (2 * rate)
            shift = math.log(best / self.scale.precision)
            self.scale = InverseGamma(self.scale.shape, self.scale.shape / best)
            self.terms = [term.shifted([shift * term.prior.scaled]) for term in self.terms]
