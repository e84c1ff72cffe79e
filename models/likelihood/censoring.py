"""Censoring and delayed entry, around any family that states its tails.

A row's side, "censored", is 1 if the response is at least y, -1 if it is at most y, and otherwise
0. Where it has a "width" above 0, the response lies no further than that from y. A row was seen
only because its response exceeds its "entry".
"""

from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any, ClassVar, Protocol

import numpy as np

from cosreg.models.basics.arrays import Array, Flags
from cosreg.models.likelihood.functions import where
from cosreg.models.likelihood.supports import Support
from cosreg.models.likelihood.symbols import is_tensor

MARKS = {"censored": 0.0, "width": 0.0, "entry": -np.inf}
"""Each with its value in a plain row."""
_EARLIEST = -1e300  # kernels have no name for infinity


class Tailed(Protocol):
    support: ClassVar[Support]

    def log_tails(self, y: Any, p: Any) -> tuple[Any, Any]: ...

    def log_between(self, low: Any, high: Any, p: Any) -> Any: ...


def tail_cases(family: Tailed, marks: Mapping[str, Any]) -> list[tuple[Any, Callable[..., Any]]]:
    """Some rows, and what they add to the log-likelihood from y, p and the marks."""
    step = int(family.support.discrete)  # a count is at least y if it is above y - 1

    def between(y: Any, p: Any, marks: Mapping[str, Any]) -> Any:
        low = where(marks["censored"] < 0, y - marks["width"], y)
        return family.log_between(low - step, low + marks["width"], p)

    def since_entry(y: Any, p: Any, marks: Mapping[str, Any]) -> Any:
        return family.log_between(marks["entry"], y, p) - family.log_tails(y, p)[0]

    cases: list[tuple[Any, Callable[..., Any]]] = []
    if (side := marks.get("censored")) is not None:
        side = where(marks["width"] > 0, 0, side) if "width" in marks else side
        cases += [(side < 0, lambda y, p, _: family.log_tails(y, p)[0])]
        cases += [(side > 0, lambda y, p, _: family.log_tails(y - step, p)[1])]
        cases += [(marks["width"] > 0, between)] if "width" in marks else []
    if "entry" in marks:
        late = marks["entry"] > _EARLIEST
        cases += [(late, lambda y, p, own: -family.log_tails(own["entry"], p)[1])]
        cases += [] if side is None else [(where(late, side, 0) < 0, since_entry)]
    return cases


def with_tails(family: Tailed, y: Any, p: Any, at: Mapping[str, Any], density: Any) -> Any:
    """For arrays or tensors. Only the marked rows' tails are taken, as they are dear."""
    tensors = is_tensor(density)
    whole = density.zeros_like() if tensors else np.zeros_like(density)
    marks = {name: at[name] + whole for name in MARKS if name in at}
    density = where(marks.get("censored", whole), 0.0, density)
    for rows, tail in tail_cases(family, marks):
        chosen = {k: (v + whole)[rows] if np.ndim(v) else v for k, v in vars(p).items()}
        own = {name: mark[rows] for name, mark in marks.items()}
        values = tail((y + whole)[rows], SimpleNamespace(**chosen), own)
        if tensors:
            density = density[rows].inc(values)
        else:
            density[rows] += values
    return density


def split_at(family: Any, y: Array, marks: Mapping[str, Any]) -> tuple[Array, ...]:
    """The probabilities of lying below what is known of each response, within it, and above it.

    `marks` are among the family's parameters.
    """
    if "entry" in marks:
        _, within, above = split_at(family, y, {k: marks[k] for k in marks if k != "entry"})
        seen = family.noise(marks).sf(marks["entry"]) + 1e-300
        within, above = np.minimum(within, seen - above) / seen, above / seen
        return (1 - within - above).clip(0), within, above
    side, width, noise = marks.get("censored", 0), marks.get("width", 0), family.noise(marks)
    low, high = family.ends(y, marks)
    below = np.where((side < 0) & (width == 0), 0, noise.cdf(low))
    above = np.where((side > 0) & (width == 0), 0, noise.sf(high))
    if not (np.any(side) or np.any(low < high)):
        return below, 0 * below, above
    from_below, from_above = noise.cdf(high) - below, noise.sf(low) - above
    nearer = (side < 0) & (width == 0) | (below < above) & ((side <= 0) | (width > 0))
    return below, np.where(nearer, from_below, from_above).clip(0), above


def total_at_risk(times: Array, y: Array, entry: Array | None, values: Array) -> Array:
    """At each of these rising times, the sum of the values of the rows with entry < time <= y."""
    change = np.zeros((len(times) + 1, *values.shape[1:]))
    np.add.at(change, np.searchsorted(times, y, "right"), values)
    if entry is not None:
        np.subtract.at(change, np.searchsorted(times, entry, "right"), values)
    return np.cumsum(change[::-1], axis=0)[-2::-1]


def life_table(y: Array, seen: Flags, entry: Array | None, weights: Array) -> tuple[Array, ...]:
    """The distinct times of the events that were `seen`, with their number and that at risk."""
    times, place = np.unique(y[seen], return_inverse=True)
    events = np.bincount(place, weights[seen])
    return times, events, np.maximum(total_at_risk(times, y, entry, weights), events)
