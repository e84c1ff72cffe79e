"""Shares, with the mean mu = expit(eta) and the variance mu (1 - mu) / (1 + phi).

With trials, such a share is each row's chance of a success.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cosreg.models.basics.arrays import Array
from cosreg.models.likelihood.distributions import Tabulated
from cosreg.models.likelihood.family import Family, Scale
from cosreg.models.likelihood.functions import betaln, expit, log, log1p, log_betainc
from cosreg.models.likelihood.supports import LOGIT, Successes, UnitInterval


def _shapes(p: Any) -> tuple[Any, Any]:
    return p.scale * expit(p.eta), p.scale * expit(-p.eta)


def _pymc_shapes(pm: Any, p: Any) -> dict[str, Any]:
    """A vague prior can round a shape to zero, from which PyMC cannot draw."""
    a, b = (pm.math.maximum(shape, 1e-300) for shape in _shapes(p))
    return {"alpha": a, "beta": b}


class _Frozen(Tabulated):
    def masses(self) -> Iterator[Array]:
        """Each from the one before, as SciPy's own sums take a row at a time."""
        (a, b), n = _shapes(self.p), self.p.trials
        log_mass = betaln(a, n + b) - betaln(a, b)
        for k in range(int(np.max(n, initial=0)) + 1):
            yield np.exp(log_mass) * (k <= n)
            left = np.maximum(n - k, 1)
            log_mass = log_mass + (k < n) * np.log(left * (k + a) / ((k + 1) * (left - 1 + b)))

    def rvs(self, size: tuple[int, ...], rng: np.random.Generator) -> Any:
        return rng.binomial(np.asarray(self.p.trials, int), rng.beta(*_shapes(self.p), size))


class Beta(Family):
    name, with_trials = "beta", "beta_binomial"
    support = UnitInterval(LOGIT._replace(meaning="logit of the mean"))
    scale = Scale("phi", (0.5, 0.05), "Precision phi (large: little noise)", spread=-1)

    def logp(self, y: Any, p: Any) -> Any:
        a, b = _shapes(p)
        return (a - 1) * log(y) + (b - 1) * log(1 - y) - betaln(a, b)

    def log_tails(self, y: Any, p: Any) -> tuple[Any, Any]:
        a, b = _shapes(p)
        return log_betainc(a, b, y), log_betainc(b, a, 1 - y)

    def scipy(self, stats: Any, p: Any) -> Any:
        return stats.beta(*_shapes(p))

    def pymc(self, pm: Any, p: Any) -> Any:
        return pm.Beta, _pymc_shapes(pm, p)


@dataclass(frozen=True)
class BetaBinomial(Family):
    counted: bool = True

    name, support = "beta_binomial", Successes(LOGIT)
    # Binomial data bounds phi only from below, so its prior is that of the negative binomial.
    scale = replace(Beta.scale, prior=(2.0, 0.2), label="Precision phi (large: binomial)")

    def logp(self, y: Any, p: Any) -> Any:
        (a, b), failures = _shapes(p), p.trials - y
        choices = -betaln(y + 1, failures + 1) - log1p(p.trials)
        return choices + betaln(y + a, failures + b) - betaln(a, b)

    def scipy(self, stats: Any, p: Any) -> Any:
        return _Frozen(p)

    def pymc(self, pm: Any, p: Any) -> Any:
        return pm.BetaBinomial, {"n": p.trials} | _pymc_shapes(pm, p)

    def label(self, response: str) -> str:
        return "probability"
