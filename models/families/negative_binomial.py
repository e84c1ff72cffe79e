"""Overdispersed counts, with the mean mu = exp(eta) and the variance mu + mu^2 / alpha."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from cosreg.models.arrays import Array
from cosreg.models.compiled import kernel
from cosreg.models.compiled.elementary import exp, log1p
from cosreg.models.compiled.primitives import plus
from cosreg.models.families.base import Distribution, Parameters, Scale
from cosreg.models.families.counts import Count, draw_poisson


@dataclass(frozen=True)
class NegativeBinomial(Count):
    name = "negative_binomial"
    # Poisson data bounds alpha only from below. With a shape of 2 its posterior still has a mean,
    # which lies near the largest alpha that the data could tell from infinity.
    scale = Scale("alpha", prior=(2.0, 0.2), power=0, in_loss=True)
    scale_label = "Dispersion alpha (large: Poisson)"

    def log_density(self, y: Array, at: Parameters) -> Array:
        from scipy.special import betaln

        alpha = at["scale"]
        odds = at["eta"] - np.log(alpha)
        choices = -betaln(y + 1, alpha) - np.log(y + alpha)
        return np.asarray(choices + y * odds - (y + alpha) * np.logaddexp(0, odds))

    def simulate(self, rng: np.random.Generator, at: Parameters, size: tuple[int, ...]) -> Array:
        return draw_poisson(
            rng,
            self.estimate(at)
            * rng.gamma(
                at["scale"], 1 / at["scale"], np.broadcast_shapes(np.shape(at["scale"]), size)
            ),
            size,
        )

    def noise(self, at: Parameters) -> Any:
        from scipy import stats

        return stats.nbinom(at["scale"], at["scale"] / (at["scale"] + self.estimate(at)))

    def distribution(self, at: Parameters) -> Distribution:
        import pymc as pm

        return Distribution(
            pm.NegativeBinomial, {"mu": pm.math.exp(at["eta"]), "alpha": at["scale"]}
        )

    def information(self, y: Array, row_scale: Array, noise: float) -> Array:
        return 1 / (1 / super().information(y, row_scale, noise) + 0.2)

    @staticmethod
    @kernel
    def total_loss(y: Array, eta: Array, weight: Array, scale: float, constant: float) -> float:
        """sum_i weight_i ((y_i + alpha) log(1 + e^eta_i / alpha) - y_i eta_i)."""
        total = 0.0
        for i in range(len(y)):
            # exp saturates, beyond which the loss would fall without end.
            own = (y[i] + scale) * log1p(exp(eta[i]) / scale) - y[i] * min(eta[i], 700.0)
            total = plus(total, weight[i] * own)
        return total

    @staticmethod
    @kernel
    def loss_slope(
        y: Array, eta: Array, weight: Array, scale: float, constant: float, slope: Array
    ) -> float:
        for i in range(len(y)):
            mean = exp(eta[i])
            slope[i] = weight[i] * (mean - y[i]) / (1 + mean / scale)
        return 0.0

    @staticmethod
    @kernel
    def scale_loss(y: Array, weight: Array, scale: float) -> float:
        """-sum_i weight_i log(Gamma(y_i + alpha) / (Gamma(alpha) alpha^y_i))."""
        total, base, logarithm = 0.0, math.lgamma(scale), math.log(scale)
        for i in range(len(y)):
            if scale > 1e5:  # the gammas would cancel, and Stirling's formula is exact enough
                own = (y[i] + scale - 0.5) * math.log1p(y[i] / scale) - y[i]
            else:
                own = math.lgamma(y[i] + scale) - base - y[i] * logarithm if y[i] else 0.0
            total -= weight[i] * own
        return total
