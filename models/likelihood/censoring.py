"""Censoring, around any family that states its tails.

A row's side, "censored", is 1 if the response is at least y, -1 if it is at most y, and otherwise
0. Where it has a "width" above 0, the response lies no further than that from y.
"""

from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any, ClassVar, Protocol

import numpy as np

from cosreg.models.basics.arrays import Array
from cosreg.models.likelihood.functions import where
from cosreg.models.likelihood.supports import Support
from cosreg.models.likelihood.symbols import is_tensor

MARKS = ("censored", "width")


class Tailed(Protocol):
    support: ClassVar[Support]

    def log_tails(self, y: Any, p: Any) -> tuple[Any, Any]: ...

    def log_between(self, low: Any, high: Any, p: Any) -> Any: ...


def tail_cases(family: Tailed, marks: Mapping[str, Any]) -> list[tuple[Any, Callable[..., Any]]]:
    """Which rows are censored in each way, and their log-likelihood from y, p and the marks."""
    step = int(family.support.discrete)  # a count is at least y if it is above y - 1

    def between(y: Any, p: Any, marks: Mapping[str, Any]) -> Any:
        low = where(marks["censored"] < 0, y - marks["width"], y)
        return family.log_between(low - step, low + marks["width"], p)

    side = (
        where(marks["width"] > 0, 0, marks["censored"]) if "width" in marks else marks["censored"]
    )
    return [
        (side < 0, lambda y, p, _: family.log_tails(y, p)[0]),
        (side > 0, lambda y, p, _: family.log_tails(y - step, p)[1]),
        *([(marks["width"] > 0, between)] if "width" in marks else []),
    ]


def with_tails(family: Tailed, y: Any, p: Any, at: Mapping[str, Any], density: Any) -> Any:
    """For arrays or tensors. Only the censored rows' tails are taken, as they are dear."""
    tensors = is_tensor(density)
    whole = density.zeros_like() if tensors else np.zeros_like(density)
    marks = {name: at[name] + whole for name in MARKS if name in at}
    for rows, tail in tail_cases(family, marks):
        chosen = {k: (v + whole)[rows] if np.ndim(v) else v for k, v in vars(p).items()}
        own = {name: mark[rows] for name, mark in marks.items()}
        values = tail((y + whole)[rows], SimpleNamespace(**chosen), own)
        if tensors:
            density = density[rows].set(values)
        else:
            density[rows] = values
    return density


def split_at(noise: Any, support: Support, y: Array, marks: Mapping[str, Any]) -> tuple[Array, ...]:
    """The probabilities of lying below what is known of each response, within it, and above it."""
    side, width = marks.get("censored", 0), marks.get("width", 0)
    low, high = support.before(y - (side < 0) * width), y + (side > 0) * width
    below = np.where((side < 0) & (width == 0), 0, noise.cdf(low))
    above = np.where((side > 0) & (width == 0), 0, noise.sf(high))
    if not (np.any(side) or np.any(low < high)):
        return below, 0 * below, above
    from_below, from_above = noise.cdf(high) - below, noise.sf(low) - above
    nearer = (side < 0) & (width == 0) | (below < above) & ((side <= 0) | (width > 0))
    return below, np.where(nearer, from_below, from_above).clip(0), above
