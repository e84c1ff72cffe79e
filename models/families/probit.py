"""Binary outcomes: y = [y* > 0], with y* ~ N(eta, 1) (Albert and Chib 1993).

sigma2 is not part of the likelihood. It scales the prior variances of beta and theta.
"""

import math
from typing import Any

import numpy as np

from cosreg.models.basics.arrays import Array
from cosreg.models.basics.errors import InputError
from cosreg.models.compiled import kernel
from cosreg.models.likelihood.binomial import Binomial
from cosreg.models.likelihood.family import Distribution, Parameters, Scale
from cosreg.models.likelihood.functions import log_ndtr
from cosreg.models.likelihood.mixture import (
    Conditional,
    Expectation,
    Moments,
    NormalMixture,
    WeightedRows,
)
from cosreg.models.likelihood.supports import PROBIT, Successes


class Probit(Binomial, NormalMixture):
    name = "probit"
    support = Successes(PROBIT)
    scale = Scale("sigma2", (3.0, 2.0), of_theta=True, of_beta=True)
    latent_name, latent_law = "y_star", "truncated normal"
    fixed_precisions = True
    overrelaxation = 0.8

    def log_chance(self, eta: Any) -> Any:
        return log_ndtr(eta)

    def random_tensor(self, pm: Any, p: Any, size: Any) -> Any:
        """PyMC's own density would not do, as its probability rounds to 0 or 1 in the tails."""
        return pm.Binomial.dist(p.trials, pm.math.invprobit(p.eta), size=size)

    def simulate(self, rng: np.random.Generator, at: Parameters, size: tuple[int, ...]) -> Array:
        if self.counted:
            return super().simulate(rng, at, size)
        return np.asarray(at["eta"] + rng.standard_normal(size) > 0, dtype=float)

    def expect(
        self, y: Array, mean: Array, variance: Array, weight: Array, count: float, scale: Moments
    ) -> Expectation:
        sign, log_mass = 2 * y - 1, log_ndtr((2 * y - 1) * mean)
        ratio = np.exp(-(mean**2) / 2 - log_mass) / math.sqrt(2 * math.pi)
        curvature = weight * np.maximum(ratio * (ratio + sign * mean), 0)
        bound = float(weight @ (log_mass - variance / 2))
        return Expectation(weight, weight * (mean + sign * ratio), curvature, bound, 0, 0)

    def conditional(
        self, name: str, y: Array, p: Any, weights: Array, dims: str | None
    ) -> Conditional:
        import pymc as pm

        latent = pm.Normal(name, p.eta, shape=len(y), dims=dims, initval=2 * y - 1)
        return Distribution(pm.Bernoulli, {"p": (latent > 0).astype("float64")}), None

    def latent_rows(self, rows: WeightedRows) -> WeightedRows:
        """A weight has a latent form only as that many copies of its row."""
        if obstacle := self.obstacle(rows.weights):
            raise InputError(f"There is no graph with latents: {obstacle}.")
        origin = np.concatenate([rows.origin, np.repeat(rows.origin, rows.weights.astype(int) - 1)])
        return WeightedRows(origin, rows.y[origin], np.ones(len(origin)))

    def obstacle(self, weights: Array) -> str | None:
        if (weights % 1).any():
            return "the probit family has no latent form for fractional weights"
        if weights.sum() > max(1e5, 50 * len(weights)):
            return f"these weights would need {weights.sum():,.0f} latents"
        return None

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
        """y* ~ N(eta, 1), positive where y is 1 and negative where it is 0.

        Where the mean lies on the wrong side, the distance from zero is drawn by rejection from an
        exponential (Robert 1995), which stays exact and quick however far out the tail is.
        """
        for i in range(len(y)):
            sign = 2 * y[i] - 1
            mean, distance = sign * eta[i], 0.0
            if mean > -0.3:
                while distance <= 0:
                    distance = mean + rng.standard_normal()
            else:
                rate = (math.sqrt(mean * mean + 4) - mean) / 2
                distance = rng.standard_exponential() / rate
                while 2 * rng.standard_exponential() < (distance - 1 / rate) ** 2:
                    distance = rng.standard_exponential() / rate
            latent[i] = sign * distance
        return 0.0

    @staticmethod
    @kernel
    def working_rows(
        y: Array, weight: Array, constant: float, latent: Array, precision: Array, target: Array
    ) -> float:
        for i in range(len(y)):
            precision[i], target[i] = weight[i], latent[i]
        return 0.0
