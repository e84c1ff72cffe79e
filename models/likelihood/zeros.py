"""Extra zeros, around any family whose values start at zero.

With the probability expit(zero) a response is 0, and otherwise it follows the family. So counts are
zero-inflated, and amounts or shares, which have no zeros of their own, get a hurdle. Counts get
one if the family's own zeros are cut off.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cosreg.models.basics.arrays import Array
from cosreg.models.basics.errors import InputError
from cosreg.models.columns.table import Column
from cosreg.models.likelihood.distributions import Frozen
from cosreg.models.likelihood.family import Family, Parameters
from cosreg.models.likelihood.functions import exp, expit, log1mexp, log_expit, softplus, where
from cosreg.models.likelihood.supports import OrZero

SHARED = "name", "scale", "if_overdispersed", "if_misshapen", "describe", "label", "check_column"
"""What a mass at an end leaves as the family has it."""
_REDRAWS = 5


def zero_meaning(family: Family) -> str:
    return "an extra zero" if family.one_sided else "a zero"


@dataclass(frozen=True)
class _Frozen(Frozen):
    rest: Any
    kept: Any
    """What multiplies the family's own chances above 0."""

    def cdf(self, y: Any) -> Any:
        own = expit(self.p.zero) - (self.kept - expit(-self.p.zero))
        return np.maximum(own * (y >= 0) + self.kept * self.rest.cdf(y), 0)

    def sf(self, y: Any) -> Any:
        return np.where(y < 0, 1.0, self.kept * self.rest.sf(y))

    def ppf(self, level: Any) -> Any:
        positive = level > expit(self.p.zero)
        return positive * self.rest.ppf(np.where(positive, 1 - (1 - level) / self.kept, 0.5))

    def stats(self, moments: str) -> tuple[Array, Array, Array]:
        """The mean, variance and skew."""
        (m, v, skew), kept = self.rest.stats("mvs"), self.kept
        variance = kept * (v + (1 - kept) * m * m)
        third = kept * (skew * v**1.5 + (1 - kept) * m * (3 * v + (1 - 2 * kept) * m * m))
        return kept * m, variance, third / variance**1.5


@dataclass(frozen=True)
class WithZeros(Family):
    rest: Family
    hurdle: bool = False

    def __post_init__(self) -> None:
        rest, support = self.rest, self.rest.support
        extra = support.discrete and not self.hurdle
        vars(self).update(
            {name: getattr(rest, name) for name in SHARED},
            support=support if support.discrete else OrZero(support.link, support),
            further={**rest.further, "zero": 0.25 if extra else 1.0},
            one_sided=("zero",) * extra,  # the family's own zeros can stand in
        )

    def _log_left(self, p: Any) -> Any:
        """Of the family's mass, once a hurdle has cut its zeros off."""
        return log1mexp(self.rest.logp(0.0, p)) if self.hurdle else 0

    def _log_kept(self, p: Any) -> Any:
        return log_expit(-p.zero) - self._log_left(p)

    def _if_positive(self, y: Any) -> Any:
        """A value at which the family's formulas hold."""
        return y if self.support.discrete else where(y > 0, y, 0.5)

    def logp(self, y: Any, p: Any) -> Any:
        own = softplus(self.rest.logp(0.0, p) - p.zero) if self.one_sided else 0
        positive = where(y > 0, self.rest.logp(self._if_positive(y), p) - self._log_left(p), 0)
        return positive + where(y > 0, 0, p.zero + own) - softplus(p.zero)

    def log_tails(self, y: Any, p: Any) -> tuple[Any, Any]:
        above = self.rest.log_tails(self._if_positive(y), p)[1]
        above = self._log_kept(p) + (above if self.support.discrete else where(y > 0, above, 0))
        return log1mexp(above), above

    def log_between(self, low: Any, high: Any, p: Any) -> Any:
        low = low if self.support.discrete else low + 1e-30 * high  # an entry may be 0
        return self._log_kept(p) + self.rest.log_between(low, high, p)

    def scipy(self, stats: Any, p: Any) -> Any:
        return _Frozen(p, self.rest.scipy(stats, p), exp(self._log_kept(p)))

    def random_tensor(self, pm: Any, p: Any, size: Any) -> Any:
        rest = None if self.hurdle else self.rest.random_tensor(pm, p, size)
        return None if rest is None else rest * pm.Bernoulli.dist(logit_p=-p.zero, size=size)

    def simulate(self, rng: np.random.Generator, at: Parameters, size: tuple[int, ...]) -> Array:
        zero, drawn = rng.logistic(size=size) < at["zero"], self.rest.simulate(rng, at, size)
        for attempt in range((_REDRAWS + 1) * self.hurdle):  # which is far quicker than a quantile
            again = (drawn == 0) & ~zero
            own = {name: np.broadcast_to(value, drawn.shape)[again] for name, value in at.items()}
            if attempt < _REDRAWS:
                drawn[again] = self.rest.simulate(rng, own, own["eta"].shape)
            else:
                noise = self.rest.noise(own)
                above = noise.sf(0) * (1 - rng.random(again.sum()))
                drawn[again] = np.fmax(noise.ppf(1 - np.maximum(above, 1e-15)), 1)
        return np.where(zero, 0, drawn)

    def estimate(self, at: Parameters) -> Array:
        if self.describe() == "median":
            return self.ppf(0.5, at)
        return np.asarray(exp(self._log_kept(self.resolve(at))) * self.rest.estimate(at))

    @property
    def predictor(self) -> str:
        if self.hurdle:
            return f"{self.rest.predictor}, before its zeros are cut off"
        zeros = "the extra zeros" if self.support.discrete else "the zeros"
        return f"{self.rest.predictor}, apart from {zeros}"

    def read_response(self, column: Column, values: Array, weights: Array) -> tuple[Family, Array]:
        if (values > 0).all() and not self.hurdle:
            raise InputError(f"{column.name!r} has no zeros, so leave zero out.")
        rest, y = self.rest.read_response(column, values, weights)
        if not self.one_sided and len(np.unique(y[y != 0])) < 2:
            raise InputError(f"Apart from its zeros {column.name!r} is constant; use the logit.")
        return WithZeros(rest, self.hurdle), y
