"""Weighted summaries that one wild value does not move.

Each depends on the rows only through their weighted distribution, so repeating a row is the
same as raising its weight.
"""

import numpy as np
from numpy.typing import ArrayLike

from cosreg.models.basics.arrays import Array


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

    With few rows the points move inwards, past the extremes. Where most rows share one value,
    the distance may be next to nothing, so the median departure from that value bounds it.
    """
    tail = np.clip(1.5 / weights.sum(), 0.1, 0.3)
    low, middle, high = quantiles(values, weights, [tail, 0.5, 1 - tail])
    untied = values != middle
    if not 0 < weights @ untied < weights.sum() / 2:
        return float(high - low) / 2.563
    departure = median(np.abs(values - middle)[untied], weights[untied])
    return max(float(high - low), departure) / 2.563 if high > low else departure / 2


def censored_spread(values: Array, weights: Array, sides: Array) -> float:
    """The slope of the normal quantile plot through the values that are not mere limits."""
    from scipy.special import ndtri

    if sides.all():
        return 0.0
    ends = quantiles(values[sides == 0], weights[sides == 0], [0.1, 0.9])
    places = [weights @ (1 + np.sign(end - values)) / (2 * weights.sum()) for end in ends]
    return float(np.ptp(ends) / np.ptp(ndtri(places))) if np.ptp(ends) else 0.0
