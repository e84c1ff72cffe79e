"""The factors of tau2, gamma and the scale.

gamma = |psi|, where psi has a Laplace prior and q(psi) = N(mu, v). Everything that grows like
exp(j gamma) is kept in logs.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.special import digamma, log_ndtr

from cosreg.models.arrays import Array
from cosreg.models.terms.base import PHI_SD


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
        """Non-conjugate message passing (Knowles and Minka 2011), halved until it helps."""
        weight, pull = self.orders.sum() / 2 - rate, np.exp(log_h + self.log_q)
        by_mu = weight * self.mean_sign - float(pull @ self.by_mu)
        by_v = weight * self.density_at_zero - float(pull @ self.by_v)
        current = self.objective(log_h, rate)
        for halvings in range(25):
            step = 0.5**halvings
            precision = (1 - step) / self.v - 2 * step * by_v
            if precision > 0:
                new = replace(self, mu=abs(self.mu + step * by_mu / precision), v=1 / precision)
                if new.objective(log_h, rate) >= current - 1e-11:
                    return new
        return self


@dataclass(frozen=True)
class Smoothness:
    """One term's q(tau2), and a q(psi) for each gamma, with their priors."""

    tau2: InverseGamma
    psis: tuple[FoldedNormal, ...]
    prior: InverseGamma
    gamma_rate: float
    size: int
    phi: Array = field(default_factory=lambda: np.zeros(0))
    phi_variance: Array = field(default_factory=lambda: np.zeros(0))
    """The normal factors of any phis."""

    @property
    def log_q(self) -> Array:
        return sum((psi.log_q for psi in self.psis), np.zeros(self.size))

    @property
    def log_precision(self) -> Array:
        """log E[exp(j gamma) / tau2]."""
        return self.log_q + math.log(self.tau2.precision)

    def bound(self) -> float:
        """Half the sum of E log(precision), less the divergence from the prior."""
        total = -self.size * self.tau2.mean_log / 2 - self.tau2.divergence(self.prior)
        for psi in self.psis:
            total += (psi.orders.sum() / 2 - self.gamma_rate) * psi.mean
            total += math.log(self.gamma_rate / 2) + (1 + math.log(2 * math.pi * psi.v)) / 2
        for mean, variance in zip(self.phi / PHI_SD, self.phi_variance / PHI_SD**2, strict=True):
            total -= (mean**2 + variance - 1 - math.log(variance)) / 2
        return total

    def updated(self, log_square: Array) -> "Smoothness":
        """tau2, then psi, given log E[theta_j^2], over the scale if that multiplies the prior."""
        rate = self.prior.rate + np.exp(log_square + self.log_q).sum() / 2
        tau2 = InverseGamma(self.tau2.shape, float(rate))
        log_h, psis = log_square + math.log(tau2.precision / 2), list(self.psis)
        for k, psi in enumerate(psis):
            others = sum(other.log_q for other in psis[:k] + psis[k + 1 :])
            psis[k] = psi.updated(log_h + others, self.gamma_rate)
        return replace(self, tau2=tau2, psis=tuple(psis))

    def shifted(self, log_rate: float, *shifts: float) -> "Smoothness":
        """With `shifts` for the means of the psis, or of the phis."""
        tau2 = InverseGamma(self.tau2.shape, self.tau2.rate * math.exp(log_rate))
        # mu = 0 is a fixed point that is rarely the best, so it is approached but not reached.
        pairs = zip(self.psis, shifts, strict=False)
        psis = tuple(replace(psi, mu=max(psi.mu + shift, psi.mu / 3)) for psi, shift in pairs)
        return replace(
            self, tau2=tau2, psis=psis or self.psis, phi=self.phi + shifts[: len(self.phi)]
        )
