"""Counts: y ~ Poisson(exp(eta))."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cosreg.models.arrays import Array
from cosreg.models.compiled import kernel
from cosreg.models.compiled.elementary import exp
from cosreg.models.compiled.primitives import plus
from cosreg.models.families.base import Distribution, Parameters, Scale
from cosreg.models.families.counts import Count, draw_poisson


@dataclass(frozen=True)
class Poisson(Count):
    name = "poisson"
    scale = Scale("scale", prior=None, power=0)

    def overdispersion_remedy(self) -> str:
        return 'Use family="negative_binomial".'

    def log_density(self, y: Array, at: Parameters) -> Array:
        from scipy.special import gammaln

        return np.asarray(y * at["eta"] - self.estimate(at) - gammaln(y + 1))

    def simulate(self, rng: np.random.Generator, at: Parameters, size: tuple[int, ...]) -> Array:
        return draw_poisson(rng, self.estimate(at), size)

    def noise(self, at: Parameters) -> Any:
        from scipy import stats

        return stats.poisson(self.estimate(at))

    def distribution(self, at: Parameters) -> Distribution:
        import pymc as pm

        return Distribution(pm.Poisson, {"mu": pm.math.exp(at["eta"])})

    @staticmethod
    @kernel
    def total_loss(y: Array, eta: Array, weight: Array, scale: float, constant: float) -> float:
        """sum_i weight_i (e^eta_i - y_i eta_i)."""
        total = 0.0
        for i in range(len(y)):
            total = plus(total, weight[i] * (exp(eta[i]) - y[i] * eta[i]))
        return total

    @staticmethod
    @kernel
    def loss_slope(
        y: Array, eta: Array, weight: Array, scale: float, constant: float, slope: Array
    ) -> float:
        for i in range(len(y)):
            slope[i] = weight[i] * (exp(eta[i]) - y[i])
        return 0.0
