"""The smoothness, moved under the surrogate with the whitened coefficients held.

Given theta, gamma can hardly move. Given the whitened coefficients it moves almost freely.
"""

import math

import numpy as np

from cosreg.models.arrays import Array
from cosreg.models.compiled import kernel
from cosreg.samplers.kernels.coefficients import prior_energy
from cosreg.samplers.kernels.problem import BLOCK, Problem, State
from cosreg.samplers.kernels.smoothness import adapt_proposals, dense_terms, walk_smoothness
from cosreg.samplers.kernels.whitening import colour, explained, prepare, settle, whiten
from cosreg.samplers.layout import Arrays
from cosreg.samplers.moves.base import LEAST_SHARE, Move, Shared, assign, current_loss, loss_at
from cosreg.samplers.surrogate import Surrogate

_ACCEPTANCE = 0.65  # of the tests; where it is lower, each test takes fewer terms
_FEWEST_CHANGES = 0.8  # that a sweep should make to each term
_MOST_ROUNDS = 3.0
_PER_TEST, _ROUNDS, _CHANGES = range(3)


class Smoothness(Move):
    statistic = "smoothness_acceptance"

    def __init__(self) -> None:
        self.tuned = np.array([2.0, 1.0, _FEWEST_CHANGES])

    def adopt(self, surrogate: Surrogate) -> None:
        """Where a pass over the rows costs more than a factorisation, walk further for each."""
        cells = surrogate.screen.near.cells
        dearer = 12 * BLOCK * len(cells.columns) / cells.dense**2
        self.tuned[_CHANGES] = _FEWEST_CHANGES * np.clip(math.sqrt(dearer), 1, 2)

    def settings(self, layout: Arrays) -> Array:
        return self.tuned

    @staticmethod
    @kernel
    def step(
        rng: np.random.Generator,
        problem: Problem,
        shared: Shared,
        state: State,
        tuning: bool,
        settings: Array,
    ) -> float:
        """The walk is reversible for the surrogate's posterior, so it is tested on the error.

        With z held, the error is the loss plus |H^-1 (c - mean)|^2 / 2 plus |r|^2 / 2.
        """
        prior = problem.prior
        sums = shared.surrogate
        w = shared.whitening
        coefficients = state.coefficients
        white, new = shared.by_coefficient[0], shared.by_coefficient[1]
        here = prepare(problem, sums, LEAST_SHARE, state, w)
        whiten(sums, w, here, coefficients, white)
        error = current_loss(problem, shared, state) + explained(w, here)
        error += prior_energy(prior, w.levels, w.sd[here], coefficients)
        terms = dense_terms(prior, len(w.moment))
        steps, first = int(settings[_ROUNDS] * terms + rng.random()), int(rng.random() * terms)
        size, done, taken = int(settings[_PER_TEST] + rng.random()), 0, 0
        while done < steps:
            count = min(size, steps - done)
            there, accepted = walk_smoothness(
                rng, prior, shared.proposals, first + done, count, state, w
            )
            done += count
            if not accepted:
                continue
            colour(sums, w, there, white, 1.0, new)
            loss = loss_at(problem, shared, new, state.scale[0])
            new_error = loss + explained(w, there) + prior_energy(prior, w.levels, w.sd[there], new)
            passed = math.log(rng.random()) < error - new_error
            if passed:
                here, error, shared.loss[0], taken = there, new_error, loss, taken + accepted
                assign(coefficients, new)
            settle(w, here, state)
            if tuning:
                wanted = settings[_PER_TEST] + 0.1 * terms * (passed - _ACCEPTANCE)
                settings[_PER_TEST] = min(max(wanted, 1.0), _MOST_ROUNDS * terms)
        if tuning:
            wanted = settings[_ROUNDS] + 0.03 * (settings[_CHANGES] - taken / terms)
            settings[_ROUNDS] = min(max(wanted, 1.0), _MOST_ROUNDS)
            adapt_proposals(state.smoothness[:terms], shared.proposals[:terms])
        return taken / steps
