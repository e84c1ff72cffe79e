"""Split Hamiltonian Monte Carlo on the parameters (Shahbaba, Lan, Johnson and Neal 2014).

Under the surrogate the whitened parameters are standard normal, so their motion is an exact
rotation. Kicks from the gradient of the surrogate's error correct it. With no kick this is the
preconditioned Crank-Nicolson move (Cotter, Roberts, Stuart and White 2013).

Under a map the posterior bends, so a path needs many kicks. Where the surrogate in the
coefficients is good they come from it, and cost no pass over the rows.
"""

import math
from typing import NamedTuple

import numpy as np

from cosreg.models.basics.arrays import Array
from cosreg.models.compiled import kernel
from cosreg.models.compiled.primitives import dot
from cosreg.samplers.gaussian.prior import add_pull, standardise
from cosreg.samplers.gaussian.surrogate import Surrogate
from cosreg.samplers.gaussian.whitening import (
    colour,
    current_system,
    prior_energy,
    pull_back,
    whiten,
)
from cosreg.samplers.mcmc.moves.base import (
    LEAST_SHARE,
    Move,
    Shared,
    current_loss,
    factor_at,
    loss_at,
)
from cosreg.samplers.shapes.layout import map_of
from cosreg.samplers.shapes.mapping import Map, accept, contract, expand, locate
from cosreg.samplers.target.layout import Arrays
from cosreg.samplers.target.loss import loss_gradient
from cosreg.samplers.target.problem import Problem, State

_MOST_KICKS, _MOST_BENT_KICKS = 16, 200
_ACCEPTANCE, _BENT_ACCEPTANCE = 0.73, 0.85
_LONE_ACCEPTANCE = 0.8  # kicks from a few rows are cheap
_BENT_ANGLE = 2.5  # more than a quarter turn, as a mean curvature understates the spread
# Of the paths. Short ones use the rows, and leave places where long ones fail.
_SHORT_SHARE, _BENT_SHORT_SHARE = 0.1, 0.15
_BOUNDS = 0.05, 40.0 * _MOST_KICKS  # of the kicks needed
_DIVERGED = 1e8  # an extra energy at which a path is given up


class _Settings(NamedTuple):
    mapping: Map | None
    gram: Array
    """The surrogate's, if the kicks are to come from it."""
    kicks: Array
    """The kicks that a quarter turn needs, and the paths from which that was learnt."""


@kernel
def _rotate(white: Array, momentum: Array, angle: float) -> None:
    cosine, sine = math.cos(angle), math.sin(angle)
    for j in range(len(white)):
        z, v = white[j], momentum[j]
        white[j], momentum[j] = cosine * z + sine * v, cosine * v - sine * z


@kernel
def _plan_path(rng: np.random.Generator, needed: float, bent: bool) -> tuple[int, float, bool]:
    """How many kicks it has, the angle between them, and whether it is a short one."""
    if bent:  # the step that is stable differs from place to place
        length, short = min(math.pi / 2 / needed, 1.0), rng.random() < _BENT_SHORT_SHARE
        length *= 1.5 * 0.15 ** rng.random()
        kicks = min(1 + int(_BENT_ANGLE * (0.5 + rng.random()) / length), _MOST_BENT_KICKS)
        return (min(kicks, 4), length * rng.random(), True) if short else (kicks, length, False)
    kicks, short = min(int(needed + rng.random()), _MOST_KICKS), rng.random() < _SHORT_SHARE
    angle = math.pi / 2 * min(_MOST_KICKS / needed, 1.0) * (0.9 + 0.4 * rng.random())
    if short:
        kicks, angle = (kicks + 1) // 2, angle / 4 * rng.random()
    return kicks, angle / max(kicks, 1), short


@kernel
def _quadratic(gram: Array, moment: Array, factor: float, c: Array, gradient: Array) -> float:
    """factor (c'Gc / 2 - m'c), with its gradient in the coefficients that are not zero."""
    total = 0.0
    for j in range(len(gram)):
        product = dot(gram[j], c) if c[j] else moment[j]
        gradient[j] = factor * (product - moment[j])
        total += c[j] * (product / 2 - moment[j])
    return factor * total


class Hamiltonian(Move):
    label = "Hamiltonian paths"
    statistic = "hamiltonian_acceptance"

    def __init__(self) -> None:
        self.kicks = np.array([2.0, 0.0])

    def kicks_needed(self) -> float:
        return float(self.kicks[0])

    def settings(self, layout: Arrays, surrogate: Surrogate) -> _Settings:
        mapping = map_of(layout)
        gram = mapping.gram if mapping else np.zeros((0, 0))
        return _Settings(mapping, gram, self.kicks)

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
        """Just over a quarter turn, tested on U + |v|^2 / 2, with U the loss plus the prior's.

        A kick of length e is v -= e (dU/dz - z), for the active parameters. The kicks are tuned
        on the error that more of them could mend, which leaves out that of `gram`.
        """
        (mapping, gram, tuned), w, scale = settings, shared.whitening, state.scale[0]
        prior, sums, p = locate(mapping, problem.prior, shared.surrogate, state)
        work, size, moment = shared.by_coefficient, len(p), shared.surrogate.moment
        white, momentum, new, gradient = work[0, :size], work[1, :size], work[2, :size], work[3]
        factor, bent = factor_at(problem, scale), mapping is not None
        system = current_system(prior, sums, factor, LEAST_SHARE, state, w)
        whiten(sums, w, system, p, white)
        for j in range(size):
            momentum[j] = rng.standard_normal()
        sd, (c, extra) = w.sd[system], expand(mapping, p)
        change = prior_energy(prior, w, system, p) + extra + dot(momentum, momentum) / 2
        old_loss, near = current_loss(problem, shared, state), shared.screen.nearest
        old_quadratic = _quadratic(gram, moment, factor, c, gradient)

        kicks, length, short = _plan_path(rng, tuned[0], bent)
        for kick in range(kicks + 1):
            _rotate(white, momentum, length / 2 if kicks and kick % kicks == 0 else length)
            colour(sums, w, system, white, kick == kicks, new)
            c, extra = expand(mapping, new)
            if kick == kicks or not extra < _DIVERGED:
                break
            if len(gram) and not short:
                _quadratic(gram, moment, factor, c, gradient)
            else:
                loss_gradient(near, problem.likelihood, c, scale, shared.room, gradient)
            contract(mapping, new, gradient)
            standardise(prior, w.levels.weights, sd, new, w.work)
            add_pull(prior, w.levels.weights, sd, w.work, gradient)
            pull_back(sums, w, system, gradient[:size])
            for j in w.order[system, : w.active[system]]:
                momentum[j] -= length * (gradient[j] - white[j])
            for j in range(len(w.moment), size):
                momentum[j] -= length * (gradient[j] - white[j])

        change -= prior_energy(prior, w, system, new) + extra + dot(momentum, momentum) / 2
        loss = loss_at(problem, shared, c, scale)
        if tuning and not short:
            fall = old_quadratic - _quadratic(gram, moment, factor, c, gradient)
            mendable = change + (fall if len(gram) else old_loss - loss)
            chance = math.exp(min(mendable, 0.0)) if mendable > -math.inf else 0.0
            wanted = _LONE_ACCEPTANCE if len(near.rest.moment) else _ACCEPTANCE
            wanted -= 0.15 * min(max(tuned[0] - 5, 0) / 8, 1)  # as kicks become dear
            tuned[1] += 1
            miss = (_BENT_ACCEPTANCE if bent else wanted) - chance
            needed = tuned[0] * math.exp((0.08 + 10 / (tuned[1] + 20)) * miss)
            tuned[0] = min(max(needed, _BOUNDS[0]), _BOUNDS[1])
        if math.log(rng.random()) < change + old_loss - loss:
            shared.loss[0] = loss
            accept(mapping, new, c, state)
            return 1.0
        return 0.0
