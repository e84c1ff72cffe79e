"""Student-t noise with `spread` or `censored`: its width is exp(spread), or the root of sigma2."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from cosreg.models.arrays import Array, Tensor
from cosreg.models.compiled import kernel
from cosreg.models.compiled.elementary import exp, log
from cosreg.models.compiled.primitives import plus
from cosreg.models.errors import check_positive
from cosreg.models.families.base import Distribution, Parameters, Scale
from cosreg.models.families.distributional import Censorable, Distributional


class _StudentT(Censorable):
    def log_density(self, value: Tensor) -> Tensor:
        import pymc as pm

        nu, mu, sigma = (self.parameters[name] for name in ("nu", "mu", "sigma"))
        density = pm.logp(pm.StudentT.dist(nu, mu=mu, sigma=sigma), value)
        return self.with_tails(density, (value - mu) / sigma, pm.StudentT.dist(nu))

    @staticmethod
    def dist(nu: Tensor, mu: Tensor, sigma: Tensor, size: Tensor, **_: Tensor) -> Tensor:
        import pymc as pm

        return pm.StudentT.dist(nu, mu=mu, sigma=sigma, size=size)


@kernel
def _log_density(t: float, df: float) -> float:
    constant = math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - math.log(math.pi * df) / 2
    return constant - (df + 1) / 2 * math.log1p(t * t / df)


@kernel
def _beta_fraction(a: float, b: float, x: float) -> float:
    """The continued fraction of the incomplete beta function, by Lentz's method."""
    c, d = 1.0, 1 / (1 - (a + b) * x / (a + 1))
    value = d
    for m in range(1, 500):
        for numerator in m * (b - m) / (a + 2 * m - 1), -(a + m) * (a + b + m) / (a + 2 * m + 1):
            term = numerator * x / (a + 2 * m)
            c, d = 1 + term / c, 1 / (1 + term * d)
            value *= c * d
        if abs(c * d - 1) < 1e-14:
            break
    return value


@kernel
def _log_cdf(t: float, df: float) -> float:
    """The tail beyond |t| is I_x(df / 2, 1 / 2) / 2, with x = df / (df + t^2)."""
    x, log_front = df / (df + t * t), _log_density(t, df) + math.log(abs(t))
    if x >= (df + 2) / (df + 5):
        middle = math.exp(log_front) * _beta_fraction(0.5, df / 2, t * t / (df + t * t))
        return math.log(0.5 + math.copysign(middle, t))
    log_tail = log_front + math.log(_beta_fraction(df / 2, 0.5, x) / df)
    return log_tail if t < 0 else math.log1p(-math.exp(log_tail))


@dataclass(frozen=True)
class VaryingStudent(Distributional):
    df: float = 4.0

    name, variant = "student", "-varying"
    scale = Scale("sigma2", prior=(0.5, 1e-5), power=2, in_loss=True)
    scale_label = "Scale of the t noise"

    def __post_init__(self) -> None:
        object.__setattr__(self, "df", check_positive("df", self.df))

    @property
    def constant(self) -> float:
        return self.df

    def describe(self) -> str:
        return f"centre of t({self.df:g}) noise"

    def log_density(self, y: Array, at: Parameters) -> Array:
        return self.with_tails(y, at, self.noise(at).logpdf(y))

    def from_normal(self, z: Any, at: Parameters) -> Array:
        from scipy.special import ndtr, stdtrit

        return np.asarray(at["eta"] + self.width(at) * stdtrit(self.df, ndtr(z)))

    def simulate(self, rng: np.random.Generator, at: Parameters, size: tuple[int, ...]) -> Array:
        return np.asarray(at["eta"] + self.width(at) * rng.standard_t(self.df, size))

    def pull(self, y: Array, at: Parameters) -> Array:
        """A censored row is outlying only if its limit is, on the side that it points to."""
        u = (y - at["eta"]) / self.width(at)
        return np.asarray(
            (self.df + 1) / (self.df + np.where(at.get("censored", 0) * u < 0, 0, u**2))
        )

    def noise(self, at: Parameters) -> Any:
        from scipy import stats

        return stats.t(self.df, at["eta"], self.width(at))

    def distribution(self, at: Parameters) -> Distribution:
        return _StudentT.of(at, nu=np.float64(self.df), mu=at["eta"], sigma=self.width(at))

    @staticmethod
    @kernel
    def total_loss(y: Array, eta: Array, weight: Array, scale: float, constant: float) -> float:
        """(df + 1) / 2 log(1 + u^2 / df) + log width; if censored, -log F(-side u)."""
        n, base = len(y), math.log(scale) / 2
        spread, side = eta[n:], eta[3 * n :]
        total = 0.0
        for i in range(n):
            u = (y[i] - eta[i]) * exp(-base - spread[i])
            own = (constant + 1) / 2 * log(1 + u * u / constant) + base + spread[i]
            total = plus(total, 0.0 if side[i] else weight[i] * own)
        for i in range(n):
            if side[i]:
                u = (y[i] - eta[i]) * exp(-base - spread[i])
                total -= weight[i] * _log_cdf(-side[i] * u, constant)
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
            pull = weight[i] * (constant + 1) * u / (constant + u * u)
            slope[i], by_spread[i] = -pull * inverse, weight[i] - pull * u
        for i in range(n):
            if side[i]:
                inverse = exp(-base - spread[i])
                u = (y[i] - eta[i]) * inverse
                hazard = math.exp(_log_density(u, constant) - _log_cdf(-side[i] * u, constant))
                pull = weight[i] * side[i] * hazard
                slope[i], by_spread[i] = -pull * inverse, -pull * u
        return 0.0
