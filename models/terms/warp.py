"""A monotone map of x that spreads out data which is squeezed into a corner of its range."""

from dataclasses import dataclass

import numpy as np

from cosreg.models.basics.arrays import Array

_KNOTS = 16
# The warp grows from nothing to its full share as the largest gap between the values' positions
# and their ranks goes from the first of these to the second.
_EVEN, _SQUEEZED = 0.15, 0.35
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

    def end_slopes(self) -> Array:
        """The derivative at 0 and at 1."""
        ends, widths = np.array([0.0, 1.0]), np.array(self.widths)
        density = (1 - np.tanh((ends[:, None] - self.knots) / widths) ** 2) @ (1 / widths)
        return np.asarray(1 - self.share + self.share * density / np.ptp(self._distribution(ends)))

    def _distribution(self, u: Array) -> Array:
        if np.size(u) < 100:  # where the loop would cost more than its arithmetic
            return np.asarray(np.tanh(np.subtract.outer(u, self.knots) / self.widths).sum(axis=-1))
        total = np.zeros(np.shape(u))
        for knot, width in zip(self.knots, self.widths, strict=True):
            total += np.tanh((u - knot) / width)
        return total


def learn_warp(distinct: Array) -> Warp | None:
    """The warp for these sorted, distinct values, or None if they need none."""
    u = (distinct - distinct[0]) / (distinct[-1] - distinct[0])
    # A gap of 1 / sqrt(n) is no more than chance leaves among uniform values.
    gap, even = np.abs(u - np.linspace(0, 1, len(u))).max(), max(_EVEN, 1 / np.sqrt(len(u)))
    share = _FULL_SHARE * min((gap - even) / (_SQUEEZED - _EVEN), 1)
    if share <= 0 or len(u) < 8:
        return None
    levels = (np.arange(_KNOTS) + 0.5) / _KNOTS
    knots = np.interp(levels, np.linspace(0, 1, len(u) - 2), u[1:-1])
    before, after = (np.clip(np.arange(_KNOTS) + step, 0, _KNOTS - 1) for step in (-2, 2))
    widths = 2 * (knots[after] - knots[before]) / (after - before)
    return Warp(float(share), tuple(knots.tolist()), tuple(widths.tolist()))
