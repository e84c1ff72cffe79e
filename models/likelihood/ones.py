"""Shares that may be exactly 1: with the probability expit(one), and otherwise by the family."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cosreg.models.basics.arrays import Array
from cosreg.models.basics.errors import InputError
from cosreg.models.columns.table import Column
from cosreg.models.likelihood.distributions import Frozen
from cosreg.models.likelihood.family import Family, Parameters
from cosreg.models.likelihood.functions import expit, log1mexp, log_expit, softplus, where
from cosreg.models.likelihood.supports import UpToOne
from cosreg.models.likelihood.zeros import SHARED


@dataclass(frozen=True)
class _Frozen(Frozen):
    rest: Any

    def cdf(self, y: Any) -> Any:
        return np.where(y < 1, expit(-self.p.one) * self.rest.cdf(y), 1.0)

    def sf(self, y: Any) -> Any:
        return expit(self.p.one) * (y < 1) + expit(-self.p.one) * self.rest.sf(y)

    def ppf(self, level: Any) -> Any:
        return self.rest.ppf(np.minimum(level / expit(-self.p.one), 1))


@dataclass(frozen=True)
class WithOnes(Family):
    rest: Family

    def __post_init__(self) -> None:
        shared = {name: getattr(self.rest, name) for name in SHARED}
        vars(self).update(shared, support=UpToOne(self.rest.support.link), further={"one": 1.0})

    def logp(self, y: Any, p: Any) -> Any:
        inner = where(y < 1, self.rest.logp(where(y < 1, y, 0.5), p), 0)
        return inner + where(y < 1, 0, p.one) - softplus(p.one)

    def log_tails(self, y: Any, p: Any) -> tuple[Any, Any]:
        """At 1 they are those of just below it, which is what a limit there means."""
        below = where(y < 1, self.rest.log_tails(where(y < 1, y, 0.5), p)[0], 0)
        return below + log_expit(-p.one), log1mexp(below + log_expit(-p.one))

    def scipy(self, stats: Any, p: Any) -> Any:
        return _Frozen(p, self.rest.scipy(stats, p))

    def random_tensor(self, pm: Any, p: Any, size: Any) -> Any:
        one = pm.Bernoulli.dist(logit_p=p.one, size=size)
        return where(one, 1.0, self.rest.random_tensor(pm, p, size))

    def simulate(self, rng: np.random.Generator, at: Parameters, size: tuple[int, ...]) -> Array:
        return np.where(rng.logistic(size=size) < at["one"], 1, self.rest.simulate(rng, at, size))

    def estimate(self, at: Parameters) -> Array:
        return np.asarray(1 - expit(-at["one"]) * (1 - self.rest.estimate(at)))

    @property
    def predictor(self) -> str:
        return f"{self.rest.predictor} of the shares below 1"

    def read_response(self, column: Column, values: Array, weights: Array) -> tuple[Family, Array]:
        if (values < 1).all():
            raise InputError(f"{column.name!r} has no ones, so leave one out.")
        if len(np.unique(values[(values != 0) & (values != 1)])) < 2:
            raise InputError(f"{column.name!r} has too few values between 0 and 1; use the logit.")
        return self, values
