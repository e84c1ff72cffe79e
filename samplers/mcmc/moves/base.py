"""What a move is, and the memory that a chain's moves share."""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np

from cosreg.models.basics.arrays import Array
from cosreg.models.compiled import inline_kernel, kernel
from cosreg.samplers.gaussian.surrogate import Surrogate
from cosreg.samplers.gaussian.whitening import Whitening
from cosreg.samplers.target.layout import Arrays
from cosreg.samplers.target.loss import Room, Screen, sum_loss
from cosreg.samplers.target.problem import Problem, State
from cosreg.samplers.target.sums import Sums

LEAST_SHARE = 0.003
"""A cosine whose prior variance times its information is less is left out of the surrogate."""


class Shared(NamedTuple):
    sums: Sums
    """Of the normal regression that the latest latents imply."""
    surrogate: Sums
    """The loss is about (c'Gc/2 - m'c) / scale, plus a constant."""
    screen: Screen
    whitening: Whitening
    proposals: Array
    """For each term's hyperparameters."""
    loss: Array
    """One element: the loss at the current state, or NaN once a move has outdated it."""
    room: Room
    by_coefficient: Array
    """Rows of scratch space."""


@kernel
def loss_at(problem: Problem, shared: Shared, coefficients: Array, scale: float) -> float:
    return sum_loss(problem, shared.screen, coefficients, scale, shared.room)


@kernel
def current_loss(problem: Problem, shared: Shared, state: State) -> float:
    if math.isnan(shared.loss[0]):
        shared.loss[0] = loss_at(problem, shared, state.coefficients, state.scale[0])
    return float(shared.loss[0])


@inline_kernel
def factor_at(problem: Problem, scale: float) -> float:
    """What multiplies the rows' precisions."""
    likelihood = problem.likelihood
    return 1 / scale if likelihood.scaled else float((scale / likelihood.pivot) ** likelihood.tilt)


class Move(ABC):
    label = ""
    """How a printed fit names it, if it is the mark of a set of moves."""
    statistic: ClassVar[str | None] = None
    """The name of its acceptance rate in sample_stats, if it can be refused."""
    needs_sums: ClassVar[bool] = False
    """Whether it fills `Shared.sums`, which take much memory."""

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

    def settings(self, layout: Arrays, surrogate: Surrogate) -> Any:
        """What `step` needs besides: numbers, arrays or a tuple of them, always of one type."""
        return 0

    def kicks_needed(self) -> float:
        """To forget the current state, as tuning has found. Each takes a gradient."""
        return 0.0
