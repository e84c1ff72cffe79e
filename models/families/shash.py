"""Sinh-arcsinh noise (Jones and Pewsey 2009). With sigma = exp(spread),

    sinh(delta asinh((y - eta) / (sigma delta)) - skew)

is standard normal. delta is 1 for normal tails, and less for heavier ones.
"""

from types import MappingProxyType
from typing import Any

import numpy as np

from cosreg.models.basics.arrays import Array
from cosreg.models.likelihood.distributions import Frozen
from cosreg.models.likelihood.family import Family, Parameters, Scale
from cosreg.models.likelihood.functions import LOG_ROOT_TWO_PI, arcsinh, exp, log, log_ndtr, sinh
from cosreg.models.likelihood.supports import IDENTITY, PROBIT, Real


def _standardised(y: Any, p: Any) -> tuple[Any, Any]:
    """The residual over sigma delta, and the standard normal value that it stands for."""
    u = (y - p.eta) * exp(-p.spread) / p.scale
    return u, sinh(p.scale * arcsinh(u) - p.skew)


def _from_normal(z: Any, p: Any) -> Any:
    return p.eta + exp(p.spread) * p.scale * sinh((arcsinh(z) + p.skew) / p.scale)


class _Frozen(Frozen):
    def cdf(self, y: Any) -> Any:
        return PROBIT.inverse(_standardised(y, self.p)[1])

    def sf(self, y: Any) -> Any:
        return PROBIT.inverse(-_standardised(y, self.p)[1])

    def logcdf(self, y: Any) -> Any:
        return log_ndtr(_standardised(y, self.p)[1])

    def logsf(self, y: Any) -> Any:
        return log_ndtr(-_standardised(y, self.p)[1])

    def ppf(self, level: Any) -> Any:
        return _from_normal(PROBIT.forward(level), self.p)


class Shash(Family):
    name = "shash"
    support = Real(IDENTITY._replace(meaning="location, which skew moves away from the median"))
    # Few rows say little of the tails, so the prior keeps delta between about 0.6 and 1.8.
    scale = Scale("delta", (10.0, 9.5), "Tail weight (below 1: heavy tails)")
    further = MappingProxyType({"spread": 0.5, "skew": 0.15})

    def logp(self, y: Any, p: Any) -> Any:
        u, z = _standardised(y, p)
        return (log((1 + z * z) / (1 + u * u)) - z * z) / 2 - p.spread - LOG_ROOT_TWO_PI

    def log_tails(self, y: Any, p: Any) -> tuple[Any, Any]:
        z = _standardised(y, p)[1]
        return log_ndtr(z), log_ndtr(-z)

    def scipy(self, stats: Any, p: Any) -> Any:
        return _Frozen(p)

    def random_tensor(self, pm: Any, p: Any, size: Any) -> Any:
        return _from_normal(pm.Normal.dist(0 * p.eta, size=size), p)

    def simulate(self, rng: np.random.Generator, at: Parameters, size: tuple[int, ...]) -> Array:
        return np.asarray(_from_normal(rng.standard_normal(size), self.resolve(at)))

    def estimate(self, at: Parameters) -> Array:
        return np.asarray(_from_normal(0.0, self.resolve(at)))

    def describe(self) -> str:
        return "median"

    def heading(self) -> None:
        return None
