"""Normal noise with `spread` or `censored`: y ~ N(eta, exp(spread)^2), or N(eta, sigma2)."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from cosreg.models.arrays import Array, Tensor
from cosreg.models.compiled import kernel
from cosreg.models.compiled.elementary import exp, log_normal_cdf, log_normal_cdf_slope
from cosreg.models.compiled.primitives import plus
from cosreg.models.families.base import Distribution, Parameters, Scale
from cosreg.models.families.distributional import Censorable, Distributional


class _Normal(Censorable):
    def log_density(self, value: Tensor) -> Tensor:
        import pymc as pm

        mu, sigma = self.parameters["mu"], self.parameters["sigma"]
        density = pm.logp(pm.Normal.dist(mu, sigma), value)
        return self.with_tails(density, (value - mu) / sigma, pm.Normal.dist())

    @staticmethod
    def dist(mu: Tensor, sigma: Tensor, size: Tensor, **_: Tensor) -> Tensor:
        import pymc as pm

        return pm.Normal.dist(mu, sigma, size=size)


@dataclass(frozen=True)
class VaryingGaussian(Distributional):
    name, variant = "gaussian", "-varying"
    scale = Scale("sigma2", prior=(0.5, 1e-5), power=2, in_loss=True)
    scale_label = "Noise sd"

    def describe(self) -> str:
        return "mean"

    def log_density(self, y: Array, at: Parameters) -> Array:
        width = self.width(at)
        return self.with_tails(
            y, at, -(((y - at["eta"]) / width) ** 2) / 2 - np.log(width * math.sqrt(2 * math.pi))
        )

    def from_normal(self, z: Any, at: Parameters) -> Array:
        return np.asarray(at["eta"] + self.width(at) * z)

    def noise(self, at: Parameters) -> Any:
        from scipy import stats

        return stats.norm(at["eta"], self.width(at))

    def distribution(self, at: Parameters) -> Distribution:
        return _Normal.of(at, mu=at["eta"], sigma=self.width(at))

    @staticmethod
    @kernel
    def total_loss(y: Array, eta: Array, weight: Array, scale: float, constant: float) -> float:
        """u^2 / 2 + log sd, for the standardised residual u; if censored, -log Phi(-side u)."""
        n, base = len(y), math.log(scale) / 2
        spread, side = eta[n:], eta[3 * n :]
        total = 0.0
        for i in range(n):
            u = (y[i] - eta[i]) * exp(-base - spread[i])
            own = u * u / 2 + base + spread[i]
            total = plus(total, 0.0 if side[i] else weight[i] * own)
        for i in range(n):
            if side[i]:
                u = (y[i] - eta[i]) * exp(-base - spread[i])
                total -= weight[i] * log_normal_cdf(-side[i] * u)
        return total

    @staticmethod
    @kernel
    def loss_slope(
        y: Array, eta: Array, weight: Array, scale: float, constant: float, slope: Array
    ) -> float:
        n, base = len(y), math.log(scale) / 2
        spread, side = eta[n:], eta[3 * n :]
        by_spread = slope[n:]
        for i in range(n):
            inverse = exp(-base - spread[i])
            u = (y[i] - eta[i]) * inverse
            slope[i], by_spread[i] = -weight[i] * u * inverse, weight[i] * (1 - u * u)
        for i in range(n):
            if side[i]:
                inverse = exp(-base - spread[i])
                u = (y[i] - eta[i]) * inverse
                pull = weight[i] * side[i] * log_normal_cdf_slope(-side[i] * u)
                slope[i], by_spread[i] = -pull * inverse, -pull * u
        return 0.0
