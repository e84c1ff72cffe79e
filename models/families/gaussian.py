"""Normal noise: y ~ N(eta, sigma2). There are no latents."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cosreg.models.arrays import Array
from cosreg.models.compiled import kernel, summing_kernel
from cosreg.models.errors import InputError
from cosreg.models.families.base import (
    Distribution,
    Expectation,
    Family,
    Moments,
    Parameters,
    Scale,
)
from cosreg.models.families.mixture import Conditional, NormalMixture
from cosreg.models.families.varying_gaussian import VaryingGaussian


@dataclass(frozen=True)
class Gaussian(NormalMixture):
    name = "gaussian"
    # The rate is tiny because the noise may be a small part of the response's spread.
    scale = Scale("sigma2", prior=(0.5, 1e-5), power=2, of_theta=True)
    scale_label = "Noise sd"
    options = ("precisions", "spread", "censored")
    latent_name = None
    fixed_precisions = True

    @classmethod
    def of(cls, options: dict[str, Any]) -> Family:
        if options.get("spread") is None and options.get("censored") is None:
            return super().of(options)
        if options.get("precisions") is not None:
            raise InputError(
                "precisions cannot go with spread or censored. Put offset(-0.5 * log(precision)) "
                "into spread instead."
            )
        return VaryingGaussian.of(options | {"varying": options.get("spread") is not None})

    def describe(self) -> str:
        return "mean"

    def log_density(self, y: Array, at: Parameters) -> Array:
        eta, scale = at["eta"], at["scale"]
        return np.asarray(-(np.log(2 * np.pi * scale) + (y - eta) ** 2 / scale) / 2)

    def simulate(self, rng: np.random.Generator, at: Parameters, size: tuple[int, ...]) -> Array:
        eta, scale = at["eta"], at["scale"]
        return np.asarray(eta + np.sqrt(scale) * rng.standard_normal(size))

    def noise(self, at: Parameters) -> Any:
        from scipy import stats

        return stats.norm(at["eta"], np.sqrt(at["scale"]))

    def expect(
        self, y: Array, mean: Array, variance: Array, weight: Array, count: float, scale: Moments
    ) -> Expectation:
        squares = float(weight @ ((y - mean) ** 2 + variance))
        bound = -(count * (np.log(2 * np.pi) + scale.mean_log) + scale.precision * squares) / 2
        return Expectation(weight, weight * y, weight, bound, count / 2, squares / 2)

    def distribution(self, at: Parameters) -> Distribution:
        import pymc as pm

        eta, scale = at["eta"], at["scale"]
        return Distribution(pm.Normal, {"mu": eta, "sigma": scale**0.5})

    def conditional(
        self, name: str, y: Array, at: Parameters, weights: Array, dims: str | None
    ) -> Conditional:
        response = self.distribution(at)
        return Conditional(
            response, None if (weights == 1).all() else (weights - 1) * response.log_density(y)
        )

    @staticmethod
    @summing_kernel
    def total_loss(y: Array, eta: Array, weight: Array, scale: float, constant: float) -> float:
        total = 0.0
        for i in range(len(y)):
            total += weight[i] * (y[i] - eta[i]) ** 2
        return total / (2 * scale)

    @staticmethod
    @kernel
    def loss_slope(
        y: Array, eta: Array, weight: Array, scale: float, constant: float, slope: Array
    ) -> float:
        for i in range(len(y)):
            slope[i] = weight[i] * (eta[i] - y[i]) / scale
        return 0.0

    @staticmethod
    @kernel
    def draw_latents(
        rng: np.random.Generator,
        y: Array,
        eta: Array,
        weight: Array,
        scale: float,
        constant: float,
        latent: Array,
        spare: Array,
    ) -> float:
        """There are none."""
        return 0.0

    @staticmethod
    @kernel
    def working_rows(
        y: Array, weight: Array, constant: float, latent: Array, precision: Array, target: Array
    ) -> float:
        for i in range(len(y)):
            precision[i], target[i] = weight[i], y[i]
        return 0.0
