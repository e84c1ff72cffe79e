"""Student-t noise, as a gamma mixture of normals.

    y | lambda ~ N(eta, sigma2 / lambda),    lambda ~ Gamma(df / 2, rate df / 2).

A row of weight w has the precision w lambda, with lambda's conditional raised to the power w.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cosreg.models.basics.arrays import Array
from cosreg.models.basics.errors import check_positive
from cosreg.models.compiled import kernel
from cosreg.models.families.gaussian import Gaussian
from cosreg.models.likelihood.family import Distribution, Parameters
from cosreg.models.likelihood.functions import log, log_stdtr, log_t_density, sqrt
from cosreg.models.likelihood.mixture import Conditional, Expectation, Moments, NormalMixture


@dataclass(frozen=True)
class Student(NormalMixture):
    df: float = 4.0

    name = "student"
    scale = replace(Gaussian.scale, label="Scale of the t noise")
    latent_name, latent_law = "lambda", "gamma"
    overrelaxation = 0.7

    def __post_init__(self) -> None:
        object.__setattr__(self, "df", check_positive("df", self.df))

    def logp(self, y: Any, p: Any) -> Any:
        return log_t_density(self.df, (y - p.eta) ** 2 / p.scale) - log(p.scale) / 2

    def log_tails(self, y: Any, p: Any) -> tuple[Any, Any]:
        t = (y - p.eta) / sqrt(p.scale)
        return log_stdtr(self.df, t), log_stdtr(self.df, -t)

    def scipy(self, stats: Any, p: Any) -> Any:
        return stats.t(self.df, p.eta, sqrt(p.scale))

    def pymc(self, pm: Any, p: Any) -> Any:
        return pm.StudentT, {"nu": np.float64(self.df), "mu": p.eta, "sigma": p.scale**0.5}

    def describe(self) -> str:
        return f"centre of t({self.df:g}) noise"

    def expected_lambda(self, square: Array) -> Array:
        """lambda's conditional mean, given the squared residual over sigma2."""
        return (self.df + 1) / (self.df + square)

    def pull(self, y: Array, at: Parameters) -> Array:
        """The share of a typical row's influence that each has.

        A censored row is outlying only if its limit is, on the side that it points to.
        """
        residual = y - at["eta"]
        residual = np.where(at.get("censored", 0) * residual < 0, 0, residual)
        return self.expected_lambda(residual**2 / self.resolve(at).scale)

    def expect(
        self, y: Array, mean: Array, variance: Array, weight: Array, count: float, scale: Moments
    ) -> Expectation:
        residual, (e, log_scale) = y - mean, scale
        square = residual**2 + variance
        precision = weight * self.expected_lambda(e * square)
        curvature = precision * np.maximum(1 - 2 * e * residual**2 / (self.df + e * square), 0.05)
        densities = log_t_density(self.df, e * square)
        bound = float(weight @ densities) - count * log_scale / 2
        return Expectation(
            precision, precision * y, curvature, bound, count / 2, float(precision @ square) / 2
        )

    def conditional(
        self, name: str, y: Array, p: Any, weights: Array, dims: str | None
    ) -> Conditional:
        import pymc as pm
        import pytensor.tensor as pt
        from scipy.special import gammaln

        half = np.float64(self.df / 2)
        latent = pm.Gamma(name, half, half, shape=len(y), dims=dims)
        response = Distribution(pm.Normal, {"mu": p.eta, "sigma": pt.sqrt(p.scale / latent)})
        if (weights == 1).all():
            return response, None
        joint = (
            response.log_density(y) + pm.logp(pm.Gamma.dist(half, half), latent) + pt.log(latent)
        )
        shape = half + 0.5
        constant = weights * (shape * np.log(weights) + gammaln(shape)) - gammaln(weights * shape)
        return response, (weights - 1) * joint + constant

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
