"""Extra zeros, around any family whose values start at zero.

With the probability expit(zero) a response is 0, and otherwise it follows the family. So counts are
zero-inflated, and amounts or shares, which have no zeros of their own, get a hurdle.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cosreg.models.basics.arrays import Array
from cosreg.models.basics.errors import InputError
from cosreg.models.columns.table import Column
from cosreg.models.likelihood.distributions import Frozen
from cosreg.models.likelihood.family import Family, Parameters
from cosreg.models.likelihood.functions import expit, log1mexp, log_expit, softplus, where
from cosreg.models.likelihood.supports import OrZero

# What zeros leave as the family has it.
_TRAITS = "name", "scale", "if_overdispersed", "if_misshapen"
_METHODS = "describe", "label", "check_column"


def zero_meaning(family: Family) -> str:
    return "an extra zero" if family.support.discrete else "a zero"


@dataclass(frozen=True)
class _Frozen(Frozen):
    rest: Any

    def cdf(self, y: Any) -> Any:
        return expit(self.p.zero) * (y >= 0) + expit(-self.p.zero) * self.rest.cdf(y)

    def sf(self, y: Any) -> Any:
        return expit(self.p.zero) * (y < 0) + expit(-self.p.zero) * self.rest.sf(y)

    def ppf(self, level: Any) -> Any:
        spare = (level - expit(self.p.zero)) / expit(-self.p.zero)
        return np.where(spare > 0, self.rest.ppf(np.where(spare > 0, spare, 0.5)), 0)

    def stats(self, moments: str) -> tuple[Array, Array, Array]:
        """The mean, variance and skew."""
        (m, v, skew), kept = self.rest.stats("mvs"), expit(-self.p.zero)
        variance = kept * (v + (1 - kept) * m * m)
        third = kept * (skew * v**1.5 + (1 - kept) * m * (3 * v + (1 - 2 * kept) * m * m))
        return kept * m, variance, third / variance**1.5


@dataclass(frozen=True)
class WithZeros(Family):
    rest: Family

    def __post_init__(self) -> None:
        rest, support = self.rest, self.rest.support
        vars(self).update(
            {name: getattr(rest, name) for name in _TRAITS + _METHODS},
            support=support if support.discrete else OrZero(support.link, support),
            further={**rest.further, "zero": 0.25 if support.discrete else 1.0},
            one_sided=("zero",) * support.discrete,  # the family's own zeros can stand in
        )

    def _if_positive(self, y: Any) -> Any:
        """A value at which the family's formulas hold."""
        return y if self.support.discrete else where(y > 0, y, 0.5)

    def logp(self, y: Any, p: Any) -> Any:
        own = softplus(self.rest.logp(0.0, p) - p.zero) if self.support.discrete else 0
        positive = where(y > 0, self.rest.logp(self._if_positive(y), p), 0)
        return positive + where(y > 0, 0, p.zero + own) - softplus(p.zero)

    def log_tails(self, y: Any, p: Any) -> tuple[Any, Any]:
        above = self.rest.log_tails(self._if_positive(y), p)[1]
        above = log_expit(-p.zero) + (above if self.support.discrete else where(y > 0, above, 0))
        return log1mexp(above), above

    def log_between(self, low: Any, high: Any, p: Any) -> Any:
        return log_expit(-p.zero) + self.rest.log_between(low, high, p)

    def scipy(self, stats: Any, p: Any) -> Any:
        return _Frozen(p, self.rest.scipy(stats, p))

    def random_tensor(self, pm: Any, p: Any, size: Any) -> Any:
        rest = self.rest.random_tensor(pm, p, size)
        return None if rest is None else rest * pm.Bernoulli.dist(logit_p=-p.zero, size=size)

    def simulate(self, rng: np.random.Generator, at: Parameters, size: tuple[int, ...]) -> Array:
        return np.where(rng.logistic(size=size) < at["zero"], 0, self.rest.simulate(rng, at, size))

    def estimate(self, at: Parameters) -> Array:
        if self.describe() == "median":
            return self.ppf(0.5, at)
        return np.asarray(expit(-at["zero"]) * self.rest.estimate(at))

    @property
    def predictor(self) -> str:
        zeros = "the extra zeros" if self.support.discrete else "the zeros"
        return f"{self.rest.predictor}, apart from {zeros}"

    def read_response(self, column: Column, values: Array, weights: Array) -> tuple[Family, Array]:
        if (values > 0).all():
            raise InputError(f"{column.name!r} has no zeros, so leave zero out.")
        rest, y = self.rest.read_response(column, values, weights)
        if not self.support.discrete and len(np.unique(y[y != 0])) < 2:
            raise InputError(f"Apart from its zeros {column.name!r} is constant; use the logit.")
        return WithZeros(rest), y
