"""For distributions that SciPy lacks: a base for frozen ones, and ways to find their quantiles."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np

from cosreg.models.basics.arrays import Array


@dataclass(frozen=True)
class Frozen(ABC):
    """What is needed of one of SciPy's frozen distributions, for the parameters `p`."""

    p: Any

    @abstractmethod
    def cdf(self, y: Any) -> Any: ...

    @abstractmethod
    def sf(self, y: Any) -> Any: ...

    @abstractmethod
    def ppf(self, level: Any) -> Any: ...

    def logcdf(self, y: Any) -> Any:
        return np.log(self.cdf(y))

    def logsf(self, y: Any) -> Any:
        return np.log(self.sf(y))

    def rvs(self, size: tuple[int, ...], rng: np.random.Generator) -> Any:
        return self.ppf(rng.random(size))


class Tabulated(Frozen):
    """Of the whole numbers from 0 to some end."""

    @abstractmethod
    def masses(self) -> Iterator[Any]: ...

    def cdf(self, y: Any) -> Any:
        return np.minimum(sum(mass * (k <= y) for k, mass in enumerate(self.masses())), 1)

    def sf(self, y: Any) -> Any:
        return np.minimum(sum(mass * (k > y) for k, mass in enumerate(self.masses())), 1)

    def ppf(self, level: Any) -> Any:
        return 1.0 * sum(below < level * (1 - 1e-12) for below in accumulate(self.masses()))


def least_count(excess: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """At which a rising function is not negative, by bisection."""
    low = low - 1
    while (high - low > np.maximum(1, 1e-9 * high)).any():
        middle = np.ceil((low + high) / 2)
        enough = excess(middle) >= 0
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    return high


def root(excess: Callable[[Array], Array], a: Array, b: Array) -> Array:
    """By the Illinois method. On the scale of normal scores a cdf is nearly straight."""
    at_a, at_b = excess(a), excess(b)
    for _ in range(30):
        new = b - at_b * (b - a) / np.where(at_b == at_a, np.inf, at_b - at_a)
        at_new = excess(new)
        if np.abs(at_new).max(initial=0) < 1e-3:
            break
        crossed = at_new * at_b < 0
        a, at_a, b, at_b = np.where(crossed, b, a), np.where(crossed, at_b, at_a / 2), new, at_new
    return new
