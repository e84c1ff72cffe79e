"""Whether the fitted levels reach an answer, and which to add if they do not."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cosreg.models.basics.arrays import Array
from cosreg.models.basics.errors import InputError, listing, warn

_WIDEST, _WIDEST_TAIL = 0.25, 0.1  # chances between levels, and beyond them, that need no warning
_USUAL = (0.05, 0.25, 0.5, 0.75, 0.95)
_SLACK = 1e-9
_ACCEPT = 'pass extrapolate="allow" to accept it'


class Reach:
    """Refuses fewer than `least` levels, in the name of `request`."""

    def __init__(self, levels: Array, request: str, extrapolate: str, least: int) -> None:
        self.levels, self.extrapolate = levels, extrapolate
        if len(levels) < least:
            raise InputError(
                f"{request} needs at least {least} levels, but the fit has {listing(levels)}. "
                f"Add {listing(p for p in _USUAL if p not in levels)} in fit_quantiles."
            )

    def check_average(self, chances: Array, weights: Any) -> None:
        """An average rests on a tail if that gives most of its smaller side."""
        self._check_gaps()
        for end, side in (0, 1 - chances), (1, chances):
            beyond = side < 0.9 * (outer := abs(end - self.levels[-end]))
            if (rests := weights @ (side * beyond) > weights @ side / 2).any():
                least = np.min((weights @ side / weights.sum(axis=1)[:, None])[rests])
                self._object("The answer rests mostly", abs(end - min(least, outer) / 2))

    def _check_gaps(self, asked: ArrayLike | None = None) -> None:
        """Warn if these levels, or any, lie between two that are far apart."""
        wide = np.diff(self.levels) > _WIDEST + _SLACK
        if asked is not None:
            at = np.ravel(asked)[:, None]
            wide &= ((self.levels[:-1] + _SLACK < at) & (at < self.levels[1:] - _SLACK)).any(axis=0)
        gaps = list(zip(self.levels[:-1][wide], self.levels[1:][wide], strict=True))
        if gaps:
            more = np.hstack([np.linspace(a, b, 2 + int((b - a) / _WIDEST))[1:-1] for a, b in gaps])
            warn(
                f"No level was fitted between {' or '.join(f'{a:g} and {b:g}' for a, b in gaps)}, "
                f"so the distribution is only guessed there. Add {listing(more.round(3))} in "
                "fit_quantiles."
            )

    def check(self, asked: ArrayLike, subject: str, way_out: str = _ACCEPT) -> None:
        """Object to levels that were not fitted, as far as they are in doubt."""
        self._check_gaps(asked := np.ravel(asked))
        beyond = (asked < self.levels[0] - _SLACK) | (asked > self.levels[-1] + _SLACK)
        if beyond.any():
            self._object(subject.format(beyond.sum(), len(asked)), asked[beyond], way_out)

    def check_whole(self) -> None:
        self._check_gaps()
        if (wide := np.abs(self.levels[[0, -1]] - [0, 1]) > _WIDEST_TAIL + _SLACK).any():
            self._object("Many draws rest", np.array([0.05, 0.95])[wide])

    def _object(self, subject: str, asked: ArrayLike, way_out: str = _ACCEPT) -> None:
        (low, high), at = self.levels[[0, -1]], np.ravel(asked)
        more = [_rounded_down(at.min())] * bool(at.min() < low)
        more += [1 - _rounded_down(1 - at.max())] * bool(at.max() > high)
        message = (
            f"{subject} on an exponential tail that is assumed beyond the fitted levels, {low:g} "
            f"to {high:g}. Add levels further out, such as {listing(np.round(more, 5))}, or "
            f"{way_out}."
        )
        if self.extrapolate == "raise":
            raise InputError(message)
        if self.extrapolate == "warn":
            warn(message)


def _rounded_down(chance: float) -> float:
    """To one digit, and no further than a level that data could support."""
    unit = 10 ** np.floor(np.log10(chance := max(chance, 0.001) + _SLACK))
    return float(chance // unit * unit)
