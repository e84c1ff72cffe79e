"""Weighted summaries that one wild value does not move.

Each depends on the rows only through their weighted distribution, so repeating a row is the
same as raising its weight.
"""

import numpy as np
from numpy.typing import ArrayLike

from cosreg.models.arrays import Array


def quantiles(values: Array, weights: Array, levels: ArrayLike) -> Array:
    """The inverse of the weighted distribution function, averaged where that is flat."""
    if weights.min() == weights.max():  # then the values need not carry their weights along
        ordered, share = np.sort(values), np.arange(1.0, len(values) + 1)
    else:
        order = np.argsort(values)
        ordered, share = values[order], np.cumsum(weights[order])
    share /= share[-1]
    sides = [np.searchsorted(share, np.add(levels, nudge)) for nudge in (-1e-10, 1e-10)]
    below, above = (ordered[np.minimum(side, len(values) - 1)] for side in sides)
    return np.asarray((below + above) / 2)


def median(values: Array, weights: Array) -> float:
    return float(quantiles(values, weights, 0.5))


def spread(values: Array, weights: Array) -> float:
    """The distance from the 10% to the 90% point, scaled to be a normal's standard deviation.

    With few rows the points move inwards, past the extremes. Where ties make the distance zero,
    it is the median size of the departures from the tied value.
    """
    tail = np.clip(1.5 / weights.sum(), 0.1, 0.3)
    low, high = quantiles(values, weights, [tail, 1 - tail])
    if high > low:
        return float(high - low) / 2.563
    untied = values != low
    return median(np.abs(values - low)[untied], weights[untied]) / 2 if untied.any() else 0.0
