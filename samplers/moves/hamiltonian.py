"""Split Hamiltonian Monte Carlo on the coefficients (Shahbaba, Lan, Johnson and Neal 2014).

Under the surrogate the whitened coefficients are standard normal, so their motion is an exact
rotation. Kicks from the gradient of the surrogate's error correct it. With no kick this is the
preconditioned Crank-Nicolson move (Cotter, Roberts, Stuart and White 2013).
"""

import math
from typing import NamedTuple

import numpy as np

from cosreg.models.arrays import Array
from cosreg.models.compiled import kernel
from cosreg.samplers.kernels.coefficients import add_prior_gradient, prior_energy
from cosreg.samplers.kernels.loss import NearRows, dot, loss_gradient
from cosreg.samplers.kernels.problem import Problem, State
from cosreg.samplers.kernels.whitening import colour, prepare, pull_back, whiten
from cosreg.samplers.layout import Arrays
from cosreg.samplers.moves.base import LEAST_SHARE, Move, Shared, assign, current_loss, loss_at
from cosreg.samplers.surrogate import Surrogate

_MOST_KICKS = 16
_ACCEPTANCE = 0.75
_SHORT_SHARE = 0.1  # of the paths; they leave tails where the surrogate is too steep
_BOUNDS = 0.05, 40.0 * _MOST_KICKS  # of the kicks needed


class _Settings(NamedTuple):
    near: NearRows
    """The rows that the kicks come from. Any choice is exact."""
    kicks: Array
    """The kicks that a quarter turn needs, and the paths from which that was learnt."""


@kernel
def rotate(white: Array, momentum: Array, angle: float) -> None:
    cosine, sine = math.cos(angle), math.sin(angle)
    for j in range(len(white)):
        z, v = white[j], momentum[j]
        white[j], momentum[j] = cosine * z + sine * v, cosine * v - sine * z


class Hamiltonian(Move):
    statistic = "hamiltonian_acceptance"

    def __init__(self) -> None:
        self.kicks = np.array([2.0, 0.0])
        self.near: NearRows

    def effort(self) -> float:
        return 1 + 2 * float(self.kicks[0])

    def adopt(self, surrogate: Surrogate) -> None:
        self.near = surrogate.nearest

    def settings(self, layout: Arrays) -> _Settings:
        return _Settings(self.near, self.kicks)

    @staticmethod
    @kernel
    def step(
        rng: np.random.Generator,
        problem: Problem,
        shared: Shared,
        state: State,
        tuning: bool,
        settings: _Settings,
    ) -> float:
        """About a quarter turn, tested on U + |v|^2 / 2, where U is the loss plus the prior's.

        A kick of length e is v -= e (dU/dz - z), for the active coefficients.
        """
        prior, sums, w, scale = problem.prior, shared.surrogate, shared.whitening, state.scale[0]
        work, needed = shared.by_coefficient, settings.kicks[0]
        white, momentum, new, gradient = work[0], work[1], work[2], work[3]
        slot = prepare(problem, sums, LEAST_SHARE, state, w)
        whiten(sums, w, slot, state.coefficients, white)
        for j in range(len(white)):
            momentum[j] = rng.standard_normal()
        sd, dense = w.sd[slot], len(w.moment)
        energy = current_loss(problem, shared, state) + prior_energy(
            prior, w.levels, sd, state.coefficients
        )
        energy += dot(momentum, momentum) / 2

        kicks, short = min(int(needed + rng.random()), _MOST_KICKS), rng.random() < _SHORT_SHARE
        angle = math.pi / 2 * min(_MOST_KICKS / needed, 1.0) * (0.8 + 0.4 * rng.random())
        if short:
            kicks, angle = (kicks + 1) // 2, angle / 4 * rng.random()
        length = angle / max(kicks, 1)
        for kick in range(kicks + 1):
            rotate(white, momentum, length / 2 if kicks and kick % kicks == 0 else length)
            colour(sums, w, slot, white, 1.0 if kick == kicks else 0.0, new)
            if kick == kicks:
                break
            loss_gradient(
                settings.near,
                problem.likelihood,
                new,
                scale,
                shared.by_cell[0],
                shared.by_cell[1],
                gradient,
            )
            add_prior_gradient(prior, w.levels, sd, new, gradient)
            pull_back(sums, w, slot, gradient)
            for j in range(w.active[slot]):
                a = w.order[slot, j]
                momentum[a] -= length * (gradient[a] - white[a])
            for j in range(dense, len(new)):
                momentum[j] -= length * (gradient[j] - white[j])

        loss = loss_at(problem, shared, new, scale)
        change = (
            energy - loss - prior_energy(prior, w.levels, sd, new) - dot(momentum, momentum) / 2
        )
        chance = math.exp(min(change, 0.0)) if change > -math.inf else 0.0
        if tuning and not short:
            settings.kicks[1] += 1
            wanted = _ACCEPTANCE - 0.15 * min(max(needed - 5, 0) / 8, 1)  # as kicks become the cost
            needed *= math.exp((0.08 + 10 / (settings.kicks[1] + 20)) * (wanted - chance))
            settings.kicks[0] = min(max(needed, _BOUNDS[0]), _BOUNDS[1])
        if rng.random() < chance:
            shared.loss[0] = loss
            assign(state.coefficients, new)
            return 1.0
        return 0.0
