"""The factors of the terms' hyperparameters, and of the scale.

gamma = |psi|, where psi has a Laplace prior and q(psi) = N(mu, v). Everything that grows like
exp(j gamma) is kept in logs. A phi is held at its mode.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import digamma, log_ndtr

from cosreg.models.basics.arrays import Array
from cosreg.models.priors.given import SELECTED_TAU2
from cosreg.models.priors.prior import Prior
from cosreg.samplers.gaussian.newton import line_search
from cosreg.samplers.target.problem import PriorTable


@dataclass(frozen=True)
class InverseGamma:
    shape: float
    rate: float

    @property
    def precision(self) -> float:
        """E[1/x]."""
        return self.shape / self.rate

    @property
    def mean_log(self) -> float:
        return math.log(self.rate) - float(digamma(self.shape))

    def divergence(self, prior: "InverseGamma") -> float:
        """KL(self, prior)."""
        return (
            (self.shape - prior.shape) * float(digamma(self.shape))
            - math.lgamma(self.shape)
            + math.lgamma(prior.shape)
            + prior.shape * math.log(self.rate / prior.rate)
            + self.shape * (prior.rate - self.rate) / self.rate
        )


@dataclass(frozen=True)
class FoldedNormal:
    """The moments of |psi| for psi ~ N(mu, v), and their derivatives."""

    mu: float
    v: float
    orders: Array

    @property
    def density_at_zero(self) -> float:
        return math.exp(-(self.mu**2) / (2 * self.v)) / math.sqrt(2 * math.pi * self.v)

    @property
    def mean_sign(self) -> float:
        """dE|psi|/dmu. The derivative in v is the density at zero."""
        return math.erf(self.mu / math.sqrt(2 * self.v))

    @property
    def mean(self) -> float:
        return 2 * self.v * self.density_at_zero + self.mu * self.mean_sign

    @cached_property
    def _halves(self) -> tuple[Array, Array]:
        j, sd = self.orders, math.sqrt(self.v)
        common = j * j * self.v / 2
        return (
            common + j * self.mu + log_ndtr(j * sd + self.mu / sd),
            common - j * self.mu + log_ndtr(j * sd - self.mu / sd),
        )

    @cached_property
    def log_q(self) -> Array:
        """log Q_j, where Q_j = E exp(j |psi|)."""
        return np.asarray(np.logaddexp(*self._halves))

    @property
    def by_mu(self) -> Array:
        """d log Q_j / d mu."""
        return self.orders * np.tanh((self._halves[0] - self._halves[1]) / 2)

    @property
    def by_v(self) -> Array:
        """d log Q_j / d v, which is also Q_j'' / (2 Q_j) in mu."""
        return self.orders**2 / 2 + self.orders * self.density_at_zero * np.exp(-self.log_q)

    def objective(self, log_h: Array, rate: float) -> float:
        """The bound's terms in q(psi): (sum_j j/2 - w0) E|psi| - sum_j h_j Q_j + log(v) / 2."""
        pull = np.exp(np.minimum(log_h + self.log_q, 600)).sum()
        return float((self.orders.sum() / 2 - rate) * self.mean - pull + math.log(self.v) / 2)

    def updated(self, log_h: Array, rate: float) -> "FoldedNormal":
        """Non-conjugate message passing (Knowles and Minka 2011), shortened until it helps."""
        weight, pull = self.orders.sum() / 2 - rate, np.exp(log_h + self.log_q)
        by_mu = weight * self.mean_sign - float(pull @ self.by_mu)
        by_v = weight * self.density_at_zero - float(pull @ self.by_v)
        least = self.objective(log_h, rate) - 1e-11

        def moved(share: float) -> FoldedNormal | None:
            precision = (1 - share) / self.v - 2 * share * by_v
            mu = abs(self.mu + share * by_mu / precision)
            return replace(self, mu=mu, v=1 / precision) if precision > 0 else None

        def helps(share: float) -> bool:
            return (new := moved(share)) is not None and new.objective(log_h, rate) >= least

        return moved(line_search(helps)) or self


@dataclass(frozen=True)
class TermFactor:
    """One term's q(tau2), a q(psi) for each gamma, and its phis on the whole line."""

    prior: Prior
    tau2: InverseGamma
    psis: tuple[FoldedNormal, ...]
    phis: Array
    phi_variance: Array
    """From the bound's curvature. It serves only for the draws."""

    @classmethod
    def first(cls, prior: Prior, gamma: float) -> "TermFactor":
        psis = tuple(FoldedNormal(gamma, 1 / prior.size**2, own.orders) for own in prior.gammas)
        # Ascent never lifts a selected term from zero, so it starts far above. A smooth's
        # smoothest start does begin at zero, which finds the other optimum of a doubtful one.
        times = 1e5 if is_selected(prior) and not (psis and gamma > 1) else 10
        shape, phis = prior.tau2.shape + prior.size / 2, np.array([phi.mean for phi in prior.phis])
        tau2 = InverseGamma(shape, times * shape * prior.tau2.rate / prior.tau2.shape)
        return cls(prior, tau2, psis, phis, np.full(len(phis), 1 / prior.size))

    @cached_property
    def log_variance(self) -> Array:
        """Of each coefficient, apart from tau2 and the gammas."""
        phis = {
            own.name: own.bounded(free)
            for own, free in zip(self.prior.phis, self.phis, strict=True)
        }
        return np.asarray(np.log(self.prior.variance.at(phis)) + np.zeros(self.prior.size))

    @cached_property
    def log_precision(self) -> Array:
        """log E[exp(j gamma) / (tau2 variance_j)]."""
        return sum(
            (psi.log_q for psi in self.psis), math.log(self.tau2.precision) - self.log_variance
        )

    def bound(self) -> float:
        """Half the sum of E log(precision), less the divergence from the prior."""
        prior = self.prior
        total = -(prior.size * self.tau2.mean_log + self.log_variance.sum()) / 2
        total -= self.tau2.divergence(InverseGamma(*prior.tau2[1:]))
        for psi, gamma in zip(self.psis, prior.gammas, strict=True):
            total += (psi.orders.sum() / 2 - gamma.rate) * psi.mean
            total += math.log(gamma.rate / 2) + (1 + math.log(2 * math.pi * psi.v)) / 2
        for free, phi in zip(
            self.phis, prior.phis, strict=True
        ):  # as if its variance were 1 / size
            total -= (((free - phi.mean) / phi.sd) ** 2 + math.log(prior.size * phi.sd**2)) / 2
        return float(total)

    def updated(self, log_square: Array) -> "TermFactor":
        """tau2, then psi, given log E[theta_j^2], over the scale if that multiplies the prior."""
        squares = np.exp(log_square + self.log_precision).sum() / self.tau2.precision
        tau2 = InverseGamma(self.tau2.shape, float(self.prior.tau2.rate + squares / 2))
        log_h, psis = log_square - self.log_variance + math.log(tau2.precision / 2), list(self.psis)
        for k, gamma in enumerate(self.prior.gammas):
            others = sum(other.log_q for other in psis[:k] + psis[k + 1 :])
            psis[k] = psis[k].updated(log_h + others, gamma.rate)
        return replace(self, tau2=tau2, psis=tuple(psis))

    def shifted(self, shifts: Sequence[float] | Array) -> "TermFactor":
        """In the log of tau2's rate, and if there are more, in each psi's mean and each phi."""
        tau2 = InverseGamma(self.tau2.shape, self.tau2.rate * math.exp(shifts[0]))
        if len(shifts) == 1:
            return replace(self, tau2=tau2)
        # mu = 0 is a fixed point that is rarely the best, so it is approached but not reached.
        pairs, first = zip(self.psis, shifts[1:], strict=False), 1 + len(self.psis)
        psis = tuple(replace(psi, mu=max(psi.mu + shift, psi.mu / 3)) for psi, shift in pairs)
        return replace(
            self, tau2=tau2, psis=psis, phis=self.phis + shifts[first:][: len(self.phis)]
        )

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        """The hyperparameters on the whole line, on the last axis."""
        drawn = [np.log(self.tau2.rate / rng.gamma(self.tau2.shape, size=shape))]
        drawn += [np.log(np.abs(rng.normal(psi.mu, np.sqrt(psi.v), shape))) for psi in self.psis]
        phis = rng.normal(self.phis, np.sqrt(self.phi_variance), (*shape, len(self.phis)))
        return np.concatenate([np.stack(drawn, axis=-1), phis], axis=-1)


def is_selected(prior: Prior) -> bool:
    return prior.tau2.shape == SELECTED_TAU2[0]


def centres(terms: list[TermFactor], prior: PriorTable) -> Array:
    """A state's hyperparameters, as far as the links' weights need them."""
    hyper = np.zeros(prior.constants.shape[:2])
    for row, term in zip(hyper, terms, strict=True):
        row[1 + len(term.psis) :][: len(term.phis)] = term.phis
    return hyper
