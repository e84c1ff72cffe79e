"""Binary outcomes: y = [y* > 0], with y* ~ N(eta, 1) (Albert and Chib 1993).

sigma2 is not part of the likelihood. It scales the prior variances of beta and theta.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from cosreg.models.arrays import Array, Tensor
from cosreg.models.compiled import kernel
from cosreg.models.errors import InputError, listing
from cosreg.models.families.base import Distribution, Expectation, Family, Mixture, Moments
from cosreg.models.table import Column

_ABSENT = ("0", "false", "no", "n", "f")


class _ProbitOutcome(Distribution):
    def log_density(self, value: Tensor) -> Tensor:
        """By the normal log-cdf: the probability itself rounds to 0 or 1 in the tails."""
        import pymc as pm

        return pm.logcdf(pm.Normal.dist(), (2 * value - 1) * self.parameters["eta"])


class _Bernoulli:
    @staticmethod
    def dist(eta: Tensor, size: Tensor) -> Tensor:
        import pymc as pm

        return pm.Bernoulli.dist(pm.math.invprobit(eta), size=size)


@dataclass(frozen=True)
class Probit(Family):
    event: str = "y = 1"

    name = "probit"
    code = 3
    scale_name = "sigma2"
    latent_name = "y_star"
    default_scale_prior = (3.0, 2.0)
    scale_power = 0
    default_beta_sd = 2.5
    scales_beta = True
    fixed_precisions = True
    whole_weights = True
    overrelaxation = 0.8

    def describe(self) -> str:
        return f"probability that {self.event}"

    def read_response(self, column: Column, values: Array, weights: Array) -> tuple[Family, Array]:
        """The event is the larger of two numbers, or the later of two levels."""
        distinct = np.unique(values)
        names = [column.spell(value) for value in distinct]
        if len(distinct) > 2:
            raise InputError(
                f"The probit family needs a response with two values, but {column.name!r} has "
                f"{len(distinct)}: {listing(names)}."
            )
        if len(distinct) == 1 and names[0].lower() in _ABSENT:
            return replace(self, event=f"{column.name} is not {names[0]}"), 0 * values
        return replace(self, event=f"{column.name} = {names[-1]}"), 1.0 * (values == distinct[-1])

    def side(self, y: Array) -> Array:
        return 2 * y - 1

    def loss(self, y: Array, estimate: Array) -> Array:
        return -np.log(np.maximum(np.where(y == 1, estimate, 1 - estimate), 1e-16))

    def inverse_link(self, eta: Array) -> Array:
        from scipy.special import ndtr

        return np.asarray(ndtr(eta))

    def log_density(self, y: Array, eta: Array, scale: Array) -> Array:
        from scipy.special import log_ndtr

        return np.asarray(log_ndtr((2 * y - 1) * eta))

    def simulate(
        self, rng: np.random.Generator, eta: Array, scale: Array, size: tuple[int, ...]
    ) -> Array:
        return (eta + rng.standard_normal(size) > 0).astype(float)

    def expect(
        self, y: Array, mean: Array, variance: Array, weight: Array, count: float, scale: Moments
    ) -> Expectation:
        sign, log_mass = 2 * y - 1, self.log_density(y, mean, np.ones(1))
        ratio = np.exp(-(mean**2) / 2 - log_mass) / math.sqrt(2 * math.pi)
        curvature = weight * np.maximum(ratio * (ratio + sign * mean), 0)
        bound = float(weight @ (log_mass - variance / 2))
        return Expectation(weight, weight * (mean + sign * ratio), curvature, bound, 0, 0)

    def distribution(self, eta: Tensor, scale: Tensor) -> Distribution:
        return _ProbitOutcome(_Bernoulli, {"eta": eta})

    def mixture(
        self, name: str, y: Array, eta: Tensor, scale: Tensor, weights: Array, dims: str | None
    ) -> Mixture:
        import pymc as pm

        latent = pm.Normal(name, eta, shape=len(y), dims=dims, initval=2 * y - 1)
        return Mixture(Distribution(pm.Bernoulli, {"p": (latent > 0).astype("float64")}), None)


@kernel
def draw_truncated_normals(rng: np.random.Generator, y: Array, eta: Array, latent: Array) -> None:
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


@kernel
def total_loss(y: Array, eta: Array, weight: Array) -> float:
    """-sum_i weight_i log Phi(z_i), with z = eta where y is 1 and -eta where it is 0."""
    total, product = 0.0, 1.0
    for i in range(len(y)):
        z = (2 * y[i] - 1) * eta[i]
        if z < -30:  # Phi would soon round to 0; the series for Mills's ratio is exact enough
            series = 1 - (1 - (3 - (15 - 105 / z**2) / z**2) / z**2) / z**2
            total += weight[i] * (z * z / 2 - math.log(series / (-z * math.sqrt(2 * math.pi))))
            continue
        value = math.erfc(-z * math.sqrt(0.5)) / 2
        if weight[i] == 1 and product * value > 1e-300:
            product *= value
        else:
            total, product = total - math.log(product) - weight[i] * math.log(value), 1.0
    return total - math.log(product)
