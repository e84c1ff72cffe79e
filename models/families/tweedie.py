"""Amounts that may be zero: the total of a Poisson number of gamma amounts.

The mean is mu = exp(eta) and the variance phi mu^power, for a power between 1 and 2. The scale is
phi typical^(power - 2), the relative variance at a typical mean. Unlike phi it has no units, and
the data tells it apart from the power.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from types import MappingProxyType, SimpleNamespace
from typing import Any, ClassVar

import numpy as np

from cosreg.models.basics.arrays import Array
from cosreg.models.columns.table import Column
from cosreg.models.likelihood.distributions import Frozen
from cosreg.models.likelihood.family import LARGEST_MEAN, WILDEST, Family, Scale
from cosreg.models.likelihood.functions import exp, expit, log, log_wright, where
from cosreg.models.likelihood.supports import LOG, OrZero, Typical

_NEGLIGIBLE = 1e-9  # of a sum
_LEAST_COARSE = 0.15  # of power - 1; from there on, the density hardly peaks at each multiple


class _Frozen(Frozen):
    """`p` has the mean number of amounts, and their shape and scale."""

    def mix(self, tail: Any, y: Any) -> Any:
        """Over one amount or more. Where many numbers are likely, every h-th stands for h."""
        from scipy.special import gammaln

        y, rate, shape, size = np.broadcast_arrays(y, *self.p)
        total, amount = np.zeros(y.shape), np.maximum(y, 0) / size
        step = np.maximum(np.floor(np.sqrt(rate / (1 + shape)) / 1.6), 1)
        count = np.maximum(np.floor(rate - 7 * np.sqrt(rate)), 1)
        for _ in range(int(np.max((14 * np.sqrt(rate) + 8) / step, initial=0).clip(max=500))):
            mass = step * np.exp(count * np.log(rate) - rate - gammaln(count + 1))
            felt = ~(mass < _NEGLIGIBLE * total)
            total[felt] += mass[felt] * tail((count * shape)[felt], amount[felt])
            count = count + step
        return total

    def cdf(self, y: Any) -> Any:
        from scipy.special import gammainc

        return np.minimum((y >= 0) * np.exp(-self.p[0]) + self.mix(gammainc, y), 1)

    def sf(self, y: Any) -> Any:
        from scipy.special import gammaincc

        return np.where(y < 0, 1, self.mix(gammaincc, y))

    def ppf(self, level: Any) -> Any:
        """Newton's steps in log y, within a bracket, from a gamma with the amounts' moments."""
        from scipy.special import gammaincinv, gammaln

        def slope(a: Array, x: Array) -> Array:
            return np.asarray(np.exp(a * np.log(x) - x - gammaln(a)))

        level, *p = np.broadcast_arrays(level, *self.p)
        found, positive = np.zeros(level.shape), level > np.exp(-p[0])
        level, rate, shape, size = (values[positive] for values in (level, *p))
        some = -np.expm1(-rate)
        mean, square = rate * shape / some, rate * shape * (1 + shape + rate * shape) / some
        width = square / mean - mean
        start = size * width * gammaincinv(mean / width, 1 - (1 - level) / some)
        logs = np.log(start.clip(1e-300, 1e300))
        low, high, going = logs - 50, logs + 50, np.arange(len(logs))
        for _ in range(60):
            part, at = _Frozen((rate[going], shape[going], size[going])), logs[going]
            excess = part.cdf(np.exp(at)) - level[going]
            low[going], high[going] = np.where(excess < 0, [at, high[going]], [low[going], at])
            new = at - np.clip(excess / (part.mix(slope, np.exp(at)) + 1e-300), -3, 3)
            inside = (low[going] <= new) & (new <= high[going])
            logs[going] = np.where(inside, new, (low[going] + high[going]) / 2)
            if not len(going := going[np.abs(logs[going] - at) > 1e-4]):
                break
        found[positive] = np.exp(logs)
        return found

    def rvs(self, size: tuple[int, ...], rng: np.random.Generator) -> Any:
        rate, shape, scale = self.p
        return rng.gamma(rng.poisson(np.minimum(rate, 1e18), size) * shape, scale)


@dataclass(frozen=True)
class Tweedie(Family):
    typical: float = 1.0
    """The response's mean."""
    coarse: bool = False
    """Whether the responses are few multiples of one step. Their density would grow without bound
    as the power nears 1, so that is then kept from it."""

    name, support = "tweedie", OrZero(LOG)
    scale = Scale("dispersion", (0.5, 0.005), "Variance over squared mean, at the mean", spread=1)
    uniform: ClassVar = MappingProxyType({"power": Typical(0.0, 0.15)})  # the logit of power - 1
    if_misshapen = (
        'The amounts do not have a Tweedie\'s shape. Try family="gamma" with zero=, or for counts '
        '"negative_binomial".'
    )

    def _powers(self, logit: Any) -> tuple[Any, Any]:
        """power - 1 and 2 - power."""
        least = _LEAST_COARSE * self.coarse
        return least + (1 - least) * expit(logit), (1 - least) * expit(-logit)

    def _shape(self, p: Any) -> Any:
        above, below = self._powers(p.power)
        return below / above

    def _rate(self, log_amount: Any, p: Any) -> Any:
        """The mean number of amounts, if this is the log of the mean."""
        rest = self._powers(p.power)[1]
        return exp(rest * (log_amount - log(self.typical))) / (p.scale * rest)

    def logp(self, y: Any, p: Any) -> Any:
        """Dunn and Smyth (2005)."""
        shape, rate, log_y = self._shape(p), self._rate(p.eta, p), log(where(y > 0, y, 1))
        peak = self._rate(log_y, p)
        series = where(y > 0, log_wright(shape, peak) + (1 + shape) * peak - log_y, 0)
        return series - rate * (1 + shape * y * exp(-p.eta))

    def _parts(self, p: Any) -> tuple[Any, Any, Any]:
        shape, rate = self._shape(p), self._rate(p.eta, p)
        return rate, shape, exp(p.eta) / (rate * shape)

    def scipy(self, stats: Any, p: Any) -> Any:
        return _Frozen(self._parts(p))

    def random_tensor(self, pm: Any, p: Any, size: Any) -> Any:
        tamed = SimpleNamespace(**vars(p) | {"eta": pm.math.clip(p.eta, -WILDEST, WILDEST)})
        rate, shape, scale = self._parts(tamed)
        count = pm.Poisson.dist(pm.math.minimum(rate, LARGEST_MEAN), size=size)
        return (count > 0) * pm.Gamma.dist(pm.math.maximum(count, 1) * shape, 1 / scale)

    def reported(self, draws: Mapping[str, Array]) -> dict[str, tuple[str, Array]]:
        return {"power": ("power", 1 + self._powers(draws["power"])[0])}

    def read_response(self, column: Column, values: Array, weights: Array) -> tuple[Family, Array]:
        super().read_response(column, values, weights)
        positive = values > 0
        steps = values[positive] / np.median(np.diff(np.union1d(values, 0)[:10]))
        whole = weights[positive] @ ((np.abs(steps - np.rint(steps)) < 1e-3) & (steps < 200))
        coarse = bool(whole > 0.8 * (weights @ positive))
        typical = float(np.average(values, weights=weights))
        return replace(self, typical=typical, coarse=coarse), values
