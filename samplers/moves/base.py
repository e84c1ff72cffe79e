"""What a move is, and the memory that a chain's moves share."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np

from cosreg.models.arrays import Array
from cosreg.samplers.kernels.problem import Problem, State
from cosreg.samplers.kernels.sums import Sums
from cosreg.samplers.layout import Layout


class Shared(NamedTuple):
    sums: Sums
    """Of the normal regression that the latest latents imply."""
    proposals: Array
    """For each term's smoothness."""
    loss: Array
    """One element: the loss at the current state, or NaN once a move has outdated it."""


class Move(ABC):
    statistic: ClassVar[str | None] = None
    """The name of its acceptance rate in sample_stats, if it can be refused."""
    repeats = 1
    """How often a sweep makes it. A move that is never made is never compiled."""

    @staticmethod
    @abstractmethod
    def step(
        rng: np.random.Generator,
        problem: Problem,
        shared: Shared,
        state: State,
        tuning: bool,
        settings: Any,
        /,
    ) -> float:
        """A kernel that advances `state` in place, and gives the share of proposals accepted."""

    def settings(self, layout: Layout) -> Any:
        """What `step` needs besides: numbers, arrays or a tuple of them, always of one type."""
        return 0

    def adapt(self, layout: Layout, draws: State) -> None:  # noqa: B027
        """Learn from recent tuning draws."""
