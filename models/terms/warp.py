"""A monotone map of x that spreads out data which is squeezed into a corner of its range."""

from dataclasses import dataclass

import numpy as np

from cosreg.models.arrays import Array

_KNOTS = 16
# The warp grows from nothing to its full share as the middle 80% of the distinct values takes up
# less of the range, between these fractions of it. Even spacing gives 0.8.
_ROOMY, _SQUEEZED = 0.5, 0.2
_FULL_SHARE = 0.7


@dataclass(frozen=True)
class Warp:
    """A blend of the identity with a smooth distribution function, on [0, 1]."""

    share: float
    knots: tuple[float, ...]
    widths: tuple[float, ...]

    def __call__(self, u: Array) -> Array:
        low, high = self._distribution(np.array([0.0, 1.0]))
        return np.asarray(
            (1 - self.share) * u + self.share * (self._distribution(u) - low) / (high - low)
        )

    def _distribution(self, u: Array) -> Array:
        total = np.zeros_like(u)
        for knot, width in zip(self.knots, self.widths, strict=True):
            total += np.tanh((u - knot) / width)
        return total


def learn_warp(distinct: Array) -> Warp | None:
    """The warp for these sorted, distinct values, or None if they need none."""
    u = (distinct - distinct[0]) / (distinct[-1] - distinct[0])
    # Order statistics, not interpolation: one far value must not count among the middle ones.
    low, high = np.quantile(u, 0.1, method="higher"), np.quantile(u, 0.9, method="lower")
    share = _FULL_SHARE * min((_ROOMY - (high - low)) / (_ROOMY - _SQUEEZED), 1)
    if share <= 0 or len(u) < 8:
        return None
    levels = (np.arange(_KNOTS) + 0.5) / _KNOTS
    knots = np.interp(levels, np.linspace(0, 1, len(u) - 2), u[1:-1])
    before, after = (np.clip(np.arange(_KNOTS) + step, 0, _KNOTS - 1) for step in (-2, 2))
    widths = 2 * (knots[after] - knots[before]) / (after - before)
    return Warp(float(share), tuple(knots.tolist()), tuple(widths.tolist()))
