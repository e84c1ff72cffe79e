"""Damped Newton's method and its line search, for every fit that climbs.

A step is shortened for two reasons. It may overshoot, as up the wall of e^eta, and is then cut
until the caller accepts it. Or the steps may swing, as among ties and in small groups, and the
secant through the last two then says where they would come to rest.

Several problems may climb side by side. Their steps then have a leading axis, as do their shares.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from cosreg.models.basics.arrays import Array

_BACK = 0.3  # of a share that was refused
_TRIES = 14


def line_search(attempt: Callable[[Any], Any], share: Any = 1.0, tries: int = _TRIES) -> Any:
    """The first share of a step, from this one down, that `attempt` accepts; or 0."""
    for _ in range(tries):
        if np.all(accepted := attempt(share)):
            break
        share = share * np.where(accepted, 1, _BACK)
    return share * accepted


def newton(
    aim: Callable[[], Array | None], attempt: Callable[[Any], Any], steps: int, tries: int = _TRIES
) -> bool:
    """Says whether it came to rest within this many steps.

    `aim` fits a quadratic where the climb stands, and gives the step to its top, or None if that
    is near enough. `attempt` goes a share of that step, and says whether it will stay there.
    """
    share: Any = 1.0
    before = None
    for _ in range(steps):
        if (step := aim()) is None:
            return True
        if before is not None:
            left = np.sum(step * before, axis=-1) / (np.sum(before**2, axis=-1) + 1e-300)
            share = np.where(share > 0, share / np.maximum(1 - left, share + 1e-300), 1)[()]
        share, before = line_search(attempt, share * np.ones(step.shape[:-1])[()], tries), step
        if not np.any(share):
            break
    return False


def climb(
    height: Callable[[Array], float],
    step_at: Callable[[Array], Array | None],
    start: Array,
    steps: int,
) -> Array:
    """Up a function of one vector. `step_at` gives Newton's step, or None at the top."""
    here, best, step = start, height(start), None

    def aim() -> Array | None:
        nonlocal step
        return (step := step_at(here))

    def attempt(share: float) -> bool:
        nonlocal here, best
        assert step is not None
        if rose := (reached := height(trial := here + share * step)) >= best:
            here, best = trial, reached
        return rose

    newton(aim, attempt, steps)
    return here
