"""The design of a function that is linear in b, found by evaluating it."""

from collections.abc import Callable

import numpy as np

from cosreg.models.basics.arrays import Array, Indices
from cosreg.models.basics.streams import stream_for
from cosreg.models.terms.base import Indicators


def dense_columns(linear: Callable[[Array], Array], size: int, which: Indices) -> Array:
    base = linear(np.zeros(size))
    columns = np.empty((len(base), len(which)))
    for place, index in enumerate(which):
        columns[:, place] = linear(1.0 * (np.arange(size) == index)) - base
    return columns


def as_levels(linear: Callable[[Array], Array], size: int, span: slice) -> Indicators | None:
    """Three evaluations, however many columns there are: the third checks the first two."""
    base, count = linear(np.zeros(size)), span.stop - span.start
    trial, found = stream_for("levels").normal(size=count), []
    for values in np.ones(count), np.arange(count), trial:
        b = np.zeros(size)
        b[span] = values
        found.append(linear(b) - base)
    multiplier = found[0]
    ratio = found[1] / np.where(multiplier == 0, 1, multiplier)
    level = np.rint(ratio).clip(0, count - 1).astype(np.intp)
    exact = np.abs(found[2] - multiplier * trial[level]) <= 1e-9 * (np.abs(found[2]) + np.abs(base))
    return Indicators(level, multiplier) if exact.all() else None
