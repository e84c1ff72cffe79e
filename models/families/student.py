"""Student-t noise, as a gamma mixture of normals.

    y | lambda ~ N(eta, sigma2 / lambda),    lambda ~ Gamma(df / 2, rate df / 2).

A row of weight w has the precision w lambda, with lambda's conditional raised to the power w.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from cosreg.models.arrays import Array
from cosreg.models.compiled import kernel
from cosreg.models.compiled.elementary import log
from cosreg.models.compiled.primitives import plus
from cosreg.models.errors import check_positive
from cosreg.models.families.base import Distribution, Expectation, Family, Moments, Parameters
from cosreg.models.families.gaussian import Gaussian
from cosreg.models.families.mixture import Conditional, NormalMixture
from cosreg.models.families.varying_student import VaryingStudent


@dataclass(frozen=True)
class Student(NormalMixture):
    df: float = 4.0

    name = "student"
    scale = Gaussian.scale
    scale_label = "Scale of the t noise"
    options = ("df", "spread", "censored")
    latent_name = "lambda"
    overrelaxation = 0.7

    def __post_init__(self) -> None:
        object.__setattr__(self, "df", check_positive("df", self.df))

    @property
    def constant(self) -> float:
        return self.df

    @classmethod
    def of(cls, options: dict[str, Any]) -> Family:
        if options.get("spread") is None and options.get("censored") is None:
            return super().of(options)
        return VaryingStudent.of(options | {"varying": options.get("spread") is not None})

    def describe(self) -> str:
        return f"centre of t({self.df:g}) noise"

    def log_density(self, y: Array, at: Parameters) -> Array:
        eta, scale = at["eta"], at["scale"]
        df = self.df
        constant = math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - np.log(np.pi * df * scale) / 2
        return np.asarray(constant - (df + 1) / 2 * np.log1p((y - eta) ** 2 / (df * scale)))

    def simulate(self, rng: np.random.Generator, at: Parameters, size: tuple[int, ...]) -> Array:
        eta, scale = at["eta"], at["scale"]
        return np.asarray(eta + np.sqrt(scale) * rng.standard_t(self.df, size))

    def expected_lambda(self, square: Array) -> Array:
        """lambda's conditional mean, given the squared residual over sigma2."""
        return (self.df + 1) / (self.df + square)

    def pull(self, y: Array, at: Parameters) -> Array:
        return self.expected_lambda((y - at["eta"]) ** 2 / at["scale"])

    def noise(self, at: Parameters) -> Any:
        from scipy import stats

        return stats.t(self.df, at["eta"], np.sqrt(at["scale"]))

    def expect(
        self, y: Array, mean: Array, variance: Array, weight: Array, count: float, scale: Moments
    ) -> Expectation:
        residual, (e, log_scale) = y - mean, scale
        square = residual**2 + variance
        precision = weight * self.expected_lambda(e * square)
        curvature = precision * np.maximum(1 - 2 * e * residual**2 / (self.df + e * square), 0.05)
        densities = self.log_density(np.sqrt(e * square), {"eta": 0.0, "scale": 1.0})
        bound = float(weight @ densities) - count * log_scale / 2
        return Expectation(
            precision, precision * y, curvature, bound, count / 2, float(precision @ square) / 2
        )

    def distribution(self, at: Parameters) -> Distribution:
        import pymc as pm

        eta, scale = at["eta"], at["scale"]
        return Distribution(
            pm.StudentT, {"nu": np.float64(self.df), "mu": eta, "sigma": scale**0.5}
        )

    def conditional(
        self, name: str, y: Array, at: Parameters, weights: Array, dims: str | None
    ) -> Conditional:
        import pymc as pm
        import pytensor.tensor as pt
        from scipy.special import gammaln

        eta, scale = at["eta"], at["scale"]
        half = np.float64(self.df / 2)
        latent = pm.Gamma(name, half, half, shape=len(y), dims=dims)
        response = Distribution(pm.Normal, {"mu": eta, "sigma": pt.sqrt(scale / latent)})
        if (weights == 1).all():
            return Conditional(response, None)
        joint = (
            response.log_density(y) + pm.logp(pm.Gamma.dist(half, half), latent) + pt.log(latent)
        )
        shape = half + 0.5
        constant = weights * (shape * np.log(weights) + gammaln(shape)) - gammaln(weights * shape)
        return Conditional(response, (weights - 1) * joint + constant)

    @staticmethod
    @kernel
    def total_loss(y: Array, eta: Array, weight: Array, scale: float, constant: float) -> float:
        """(df + 1) / 2 sum_i weight_i log(1 + r_i^2 / (df sigma2))."""
        total, inverse = 0.0, 1 / (constant * scale)
        for i in range(len(y)):
            total = plus(total, weight[i] * log(1 + (y[i] - eta[i]) ** 2 * inverse))
        return (constant + 1) / 2 * total

    @staticmethod
    @kernel
    def loss_slope(
        y: Array, eta: Array, weight: Array, scale: float, constant: float, slope: Array
    ) -> float:
        for i in range(len(y)):
            gap = eta[i] - y[i]
            slope[i] = weight[i] * (constant + 1) * gap / (constant * scale + gap * gap)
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
        """lambda ~ Gamma(w (df + 1) / 2, rate w (df + r^2 / sigma2) / 2), with r = y - eta."""
        df, sigma2 = constant, scale
        for i in range(len(y)):
            rate = weight[i] * (df + (y[i] - eta[i]) ** 2 / sigma2) / 2
            latent[i] = max(rng.standard_gamma(weight[i] * (df + 1) / 2) / rate, 1e-300)
        return 0.0

    @staticmethod
    @kernel
    def working_rows(
        y: Array, weight: Array, constant: float, latent: Array, precision: Array, target: Array
    ) -> float:
        for i in range(len(y)):
            precision[i], target[i] = weight[i] * latent[i], y[i]
        return 0.0
