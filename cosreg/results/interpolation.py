"""Quantiles at several levels, read as one distribution in each row."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, logit

from cosreg.models.basics.arrays import Array, Indices

_END = 40.0  # log odds, beyond which a chance is rounded away
_TAIL_SPAN = 1.0  # log odds of levels that give a tail its slope; neighbours would give a noisy one
_DENSITY_SPAN = 0.6  # the same, to each side, for a density


@dataclass(frozen=True)
class Interpolated:
    """The quantile is straight in the log odds of the level: between levels, and on beyond them.

    So the tails are exponential. Arguments broadcast against a column with one entry a row.
    """

    levels: Array
    curves: Array
    """Rows by levels. They may cross, and are sorted."""
    shifts: Array | float = 0.0
    """Rows by copies of the distribution, each moved by so much."""

    @cached_property
    def _odds(self) -> Array:
        return np.hstack([-_END, logit(self.levels), _END])

    @cached_property
    def _extension(self) -> Array:
        """The quantiles at `_odds`, as sums of those at the levels."""
        odds, own = logit(self.levels), np.eye(len(self.levels))

        def far(end: int) -> Array:
            span = np.abs(odds - odds[end])
            inner = np.argmin(np.where(span >= min(_TAIL_SPAN, span.max()), span, np.inf))
            slope = (own[inner] - own[end]) / (odds[inner] - odds[end])
            return np.asarray(own[end] + slope * (self._odds[end] - odds[end]))

        return np.vstack([far(0), own, far(-1)])

    @cached_property
    def _knots(self) -> Array:
        return np.asarray(np.sort(self.curves, axis=1) @ self._extension.T)

    def _stretch(self, odds: Array) -> tuple[Indices, Array]:
        """The knot before, and the share of the way to the next."""
        place = np.interp(odds, self._odds, np.arange(len(self._odds)))
        before = np.minimum(np.nan_to_num(place).astype(np.intp), len(self._odds) - 2)
        return before, place - before

    def _ends(self, before: Indices) -> tuple[Array, Array]:
        rows = np.arange(len(self.curves))[:, None]
        return self._knots[rows, before], self._knots[rows, before + 1]

    def _at(self, odds: Array) -> Array:
        before, share = self._stretch(odds)
        low, high = self._ends(before)
        return np.asarray(low + share * (high - low))

    def ppf(self, level: ArrayLike) -> Array:
        return self._at(logit(level)) + self.shifts

    def log_odds(self, y: Array) -> Array:
        """Of the chance of y or less."""
        y = y - self.shifts
        before = np.sum([knot[:, None] <= y for knot in self._knots.T[1:-1]], axis=0)
        low, high = self._ends(before)
        with np.errstate(divide="ignore", invalid="ignore"):  # tied levels are a point mass
            share = np.where(high == low, y >= high, (y - low) / (high - low)).clip(0, 1)
        return np.asarray(self._odds[before] + share * np.diff(self._odds)[before])

    def cdf(self, y: Array) -> Array:
        return np.asarray(expit(self.log_odds(y)))

    def sf(self, y: Array) -> Array:
        return np.asarray(expit(-self.log_odds(y)))

    def gradient(self, y: Array) -> Array:
        """Of `sf` in each level's quantile: the density, shared between the nearest levels."""
        odds = self.log_odds(y)
        width = (self._at(odds + _DENSITY_SPAN) - self._at(odds - _DENSITY_SPAN)) / _DENSITY_SPAN
        density = 2 * expit(odds) * expit(-odds) / np.where(width > 0, width, np.inf)
        before, share = self._stretch(odds)
        near, far = self._extension[before[:, 0]], self._extension[before[:, 0] + 1]
        return np.asarray(density * (near + share * (far - near)))
