"""Normal noise: y ~ N(eta, sigma2). There are no latents."""

from dataclasses import dataclass

import numpy as np

from cosreg.models.arrays import Array, Tensor
from cosreg.models.compiled import kernel
from cosreg.models.families.base import Distribution, Expectation, Family, Moments


@dataclass(frozen=True)
class Gaussian(Family):
    name = "gaussian"
    code = 1
    scale_name = "sigma2"
    # The rate is tiny because the noise may be a small part of the response's spread.
    default_scale_prior = (0.5, 1e-5)
    scale_power = 2
    fixed_precisions = True

    def describe(self) -> str:
        return "mean"

    def log_density(self, y: Array, eta: Array, scale: Array) -> Array:
        return np.asarray(-(np.log(2 * np.pi * scale) + (y - eta) ** 2 / scale) / 2)

    def simulate(
        self, rng: np.random.Generator, eta: Array, scale: Array, size: tuple[int, ...]
    ) -> Array:
        return np.asarray(eta + np.sqrt(scale) * rng.standard_normal(size))

    def expect(
        self, y: Array, mean: Array, variance: Array, weight: Array, count: float, scale: Moments
    ) -> Expectation:
        squares = float(weight @ ((y - mean) ** 2 + variance))
        bound = -(count * (np.log(2 * np.pi) + scale.mean_log) + scale.precision * squares) / 2
        return Expectation(weight, weight * y, weight, bound, count / 2, squares / 2)

    def distribution(self, eta: Tensor, scale: Tensor) -> Distribution:
        import pymc as pm

        return Distribution(pm.Normal, {"mu": eta, "sigma": scale**0.5})


@kernel
def working_rows(y: Array, weight: Array, precision: Array, target: Array) -> None:
    for i in range(len(y)):
        precision[i], target[i] = weight[i], y[i]
