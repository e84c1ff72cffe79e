"""s(x, periodic=True): a Fourier series under the same decaying prior."""

from dataclasses import dataclass

import numpy as np

from cosreg.models.basics.arrays import Array
from cosreg.models.terms.base import Columns, Series
from cosreg.models.terms.smooth import LEVEL_MARGIN, Smooth


@dataclass(frozen=True, kw_only=True)
class Periodic(Smooth):
    """f(x) = sum_j sqrt(2) (a_j cos(2 pi j u) + b_j sin(2 pi j u)); the bounds span one period."""

    @property
    def orders(self) -> Array:
        return np.tile(super().orders, 2)

    @property
    def coordinates(self) -> list[str]:
        return [f"{wave} {j}" for wave in ("cos", "sin") for j in range(1, self.size + 1)]

    @property
    def highest(self) -> int:
        return 2 * self.size

    def position(self, inputs: dict[str, Array]) -> Array:
        low, high = self.bounds
        return (inputs[self.input] - low) / (high - low) % 1

    def basis(self, inputs: dict[str, Array]) -> Array:
        angles = 2 * np.pi * np.outer(self.position(inputs), super().orders)
        height = np.sqrt(2) * self.multiplier(inputs)[:, None]
        return np.asarray(height * np.hstack([np.cos(angles), np.sin(angles)]))

    def columns(self, inputs: dict[str, Array]) -> Columns:
        angle, height = 2 * np.pi * self.position(inputs), np.sqrt(2) * self.multiplier(inputs)
        cosine = np.cos(angle)
        return [
            Series(2 * cosine, height, height * cosine, self.size, cosine=True),
            Series(2 * cosine, 0 * height, height * np.sin(angle), self.size, cosine=False),
        ]

    def outside(self, inputs: dict[str, Array], fitted: dict[str, Array]) -> str | None:
        """A period has no ends, but one level's rows may leave part of it empty."""
        if self.by is None or self.by.level is None:
            return None
        u, seen = self.position(inputs), self.position(fitted)
        further = _distance(u, seen[self.multiplier(fitted) != 0]) - _distance(u, seen)
        count = np.sum((further > LEVEL_MARGIN) & (self.multiplier(inputs) != 0))
        if not count:
            return None
        return f"{count} of {len(u)} rows lie outside the part of the period seen for {self.label}"

    def describe(self) -> str:
        return f"{self.size} cosines and sines with one period from {self.range_text()}"


def _distance(u: Array, seen: Array) -> Array:
    """To the nearest position seen, round the circle."""
    ring = np.sort(np.concatenate([seen - 1, seen, seen + 1]))
    after = np.searchsorted(ring, u).clip(1, len(ring) - 1)
    return np.asarray(np.minimum(ring[after] - u, u - ring[after - 1]))
