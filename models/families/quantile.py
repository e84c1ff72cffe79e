"""The asymmetric Laplace likelihood, and its normal mixture (Kozumi and Kobayashi 2011).

With level p, nu = (1 - 2p) / (p (1 - p)) and t2 = 2 / (p (1 - p)):

    y | u ~ N(eta + nu u, t2 sigma u),    u ~ Exponential(mean sigma).

A row of weight w has the latent form of a row whose scale is sigma / w.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from cosreg.models.basics.arrays import Array, Tensor
from cosreg.models.basics.errors import check_probability, warn
from cosreg.models.columns.table import Column
from cosreg.models.compiled import kernel
from cosreg.models.likelihood.family import Distribution, Family, Parameters, Scale
from cosreg.models.likelihood.functions import absolute, log
from cosreg.models.likelihood.mixture import Conditional, Expectation, Moments, NormalMixture

# Keeps 1/u within what a sum of cosines can resolve. The chance of meeting it is below 1e-6.
_SMALLEST_SQUARE = 1e-12
_FAR = 7.0  # sds, beyond which a row adds nothing to the smoothed curvature


def check_loss(residual: Any, level: float | Array) -> Any:
    """rho(r) = r (p - [r < 0]), also called the pinball loss."""
    return absolute(residual) / 2 + (level - 0.5) * residual


@dataclass(frozen=True)
class Quantile(NormalMixture):
    quantile: float = 0.5

    name = "quantile"
    scale = Scale(
        "sigma", (1.0, 0.01), "Mean pinball loss (sigma)", power=1, spread=1, divides_loss=True
    )
    believed = False
    loss_name = "pinball loss"
    latent_name, latent_law = "u", "GIG"
    proportional = kinked = True
    overrelaxation = 0.9

    def __post_init__(self) -> None:
        object.__setattr__(self, "quantile", check_probability("quantile", self.quantile))

    def logp(self, y: Any, p: Any) -> Any:
        level = self.quantile
        return log(level * (1 - level)) - log(p.scale) - check_loss(y - p.eta, level) / p.scale

    def scipy(self, stats: Any, p: Any) -> Any:
        root, kappa = self._shape
        return stats.laplace_asymmetric(kappa, p.eta, p.scale / root)

    def pymc(self, pm: Any, p: Any) -> Any:
        root, kappa = self._shape
        return pm.AsymmetricLaplace, {"mu": p.eta, "b": root / p.scale, "kappa": kappa}

    @property
    def _shape(self) -> tuple[Any, Any]:
        level = np.float64(self.quantile)
        return np.sqrt(level * (1 - level)), np.sqrt(level / (1 - level))

    def describe(self) -> str:
        return f"{self.quantile:g} quantile"

    def loss(self, y: Array, estimate: Array) -> Array:
        return np.asarray(check_loss(y - estimate, self.quantile))

    def simulate(self, rng: np.random.Generator, at: Parameters, size: tuple[int, ...]) -> Array:
        above, below = rng.standard_exponential((2, *size))
        noise = above / self.quantile - below / (1 - self.quantile)
        return np.asarray(at["eta"] + self.resolve(at).scale * noise)

    def quadrature(self) -> tuple[Array, Array]:
        """Gauss-Laguerre on each side, since the score jumps at the quantile."""
        (nodes, masses), p = np.polynomial.laguerre.laggauss(2), self.quantile
        tails = np.exp(-nodes)
        return np.r_[p * tails, 1 - (1 - p) * tails], np.r_[p * masses, (1 - p) * masses]

    def smoothed_derivatives(self, y: Array, eta: Array, sd: Array) -> tuple[Array, Array]:
        from scipy.special import ndtr

        z, curvature = (y - eta) / sd, np.zeros(len(y))
        slope, near = np.subtract(z < 0, self.quantile), np.flatnonzero(np.abs(z) < _FAR)
        slope[near] = ndtr(-z[near]) - self.quantile
        curvature[near] = np.exp(-(z[near] ** 2) / 2) / (math.sqrt(2 * math.pi) * sd[near])
        return slope, curvature

    def expect(
        self, y: Array, mean: Array, variance: Array, weight: Array, count: float, scale: Moments
    ) -> Expectation:
        """With R = E (y - eta)^2, E[1/u] = t2 / (2 sqrt R), and the loss has sqrt R for |r|."""
        p, residual, (e, log_scale) = self.quantile, y - mean, scale
        square = residual * residual + variance + 1e-200
        size = np.sqrt(square)
        precision = weight / (2 * size)
        loss = float(weight @ size / 2 + (p - 0.5) * (weight @ residual))
        return Expectation(
            precision,
            weighted=precision * y + (p - 0.5) * weight,
            curvature=precision * variance / square,
            bound=count * (math.log(p * (1 - p)) - math.log(e) / 2 - 1.5 * log_scale) - e * loss,
            scale_shape=1.5 * count,
            scale_rate=loss + count / (2 * e),
        )

    def conditional(
        self, name: str, y: Array, p: Any, weights: Array, dims: str | None
    ) -> Conditional:
        import pytensor.tensor as pt

        level = np.float64(self.quantile)
        correction = (weights - 1) * pt.log(level * (1 - level) / p.scale) - np.log(weights)
        response = self.add_latents(name, p.eta, p.scale / weights, shape=len(y), dims=dims)
        return response, None if (weights == 1).all() else correction

    def add_latents(self, name: str, eta: Tensor, scale: Tensor, **size: object) -> Distribution:
        """Add u to the current PyMC model, and return the response's distribution given u."""
        import pymc as pm
        import pytensor.tensor as pt

        p = np.float64(self.quantile)
        u = pm.Exponential(name, 1 / scale, **size)
        mean = eta + (1 - 2 * p) / (p * (1 - p)) * u
        sd = pt.sqrt(2 / (p * (1 - p)) * scale * u)
        return Distribution(pm.Normal, {"mu": mean, "sigma": sd})

    def check_level(self, weights: Array) -> None:
        p, count = self.quantile, weights.sum()
        if count * min(p, 1 - p) < 3:
            warn(
                f"Few points lie beyond the {p:g} quantile: about {count * min(p, 1 - p):.2g} of "
                f"{count:g}. The fit rests on the prior; use more rows or a level nearer 0.5.",
                level=p,
            )

    def read_response(self, column: Column, values: Array, weights: Array) -> tuple[Family, Array]:
        _, y = super().read_response(column, values, weights)
        self.check_level(weights)
        return self, y

    def learn(self, name: str, y: Array, marks: dict[str, Array], weights: Array) -> Family:
        distinct, position = np.unique(y, return_inverse=True)
        count = weights.sum()
        mass = np.bincount(position, weights * (marks.get("censored", 0) == 0))
        if mass.max() > max(0.25 * count, 5):
            warn(
                f"{name!r} has many ties: {mass.max() / count:.0%} of it equals "
                f"{distinct[mass.argmax()]:g}. Quantiles of such data jump, and the bands, which "
                "assume a continuous response, are unreliable near the tied value."
            )
        return self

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
        """u ~ GIG(1/2), with density in proportion to

        u^(-1/2) exp(-(r^2 / u + t2^2 u / 4) / (2 t2 s)).
        Here r = y - eta and s = sigma / weight. With a = p(1-p)|r| and e = s p(1-p) N^2, the root
        u = a + e + sqrt(e (e + 2a)) is kept with probability u / (u + a), and else a^2 / u is taken
        (Michael, Schucany and Haas 1976). Nothing is subtracted, so this holds down to r = 0.
        """
        # The generator is called apart from the arithmetic, which then vectorises.
        for i in range(len(y)):
            latent[i] = rng.standard_normal()
            spare[i] = rng.random()
        balance = constant * (1 - constant)
        for i in range(len(y)):
            a = balance * abs(y[i] - eta[i])
            e = scale * balance * (latent[i] * latent[i] + _SMALLEST_SQUARE) / weight[i]
            u = a + e + math.sqrt(e * (e + 2 * a))
            latent[i] = u if spare[i] * (u + a) <= u else a * a / u
        return 0.0

    @staticmethod
    @kernel
    def working_rows(
        y: Array, weight: Array, constant: float, latent: Array, precision: Array, target: Array
    ) -> float:
        """The precision weight / (t2 u), before division by sigma, and the target y - nu u."""
        balance = constant * (1 - constant)
        nu = (1 - 2 * constant) / balance
        for i in range(len(y)):
            precision[i] = weight[i] * balance / (2 * latent[i])
            target[i] = y[i] - nu * latent[i]
        return 0.0
