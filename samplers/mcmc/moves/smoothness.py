"""The smoothness, moved under the surrogate with the whitened parameters held.

Given theta, gamma can hardly move. Given the whitened coefficients it moves almost freely.
"""

import math

import numpy as np

from cosreg.models.arrays import Array
from cosreg.models.compiled import kernel
from cosreg.samplers.kernels.coefficients import prior_energy
from cosreg.samplers.kernels.parameters import Map, accept, expand, locate
from cosreg.samplers.kernels.problem import BLOCK, Hyperparameters, Problem, State
from cosreg.samplers.kernels.smoothness import (
    adapt_proposals,
    dense_terms,
    nudge_smoothness,
    propose_smoothness,
    walk_smoothness,
)
from cosreg.samplers.kernels.whitening import (
    SYSTEMS,
    Whitening,
    colour,
    current_system,
    explained,
    refactor,
    settle,
    whiten,
)
from cosreg.samplers.mcmc.moves.base import LEAST_SHARE, Move, Shared, current_loss, loss_at
from cosreg.samplers.target.layout import Arrays
from cosreg.samplers.target.shapes.layout import map_of
from cosreg.samplers.target.surrogate import Surrogate

_ACCEPTANCE = 0.65  # of the tests; where it is lower, each test takes fewer terms
_FEWEST_CHANGES = 0.8  # that a sweep should make to each term
_MOST_ROUNDS = 3.0
_PER_TEST, _ROUNDS, _CHANGES = range(3)
_BENT_ROUNDS = 8


@kernel
def _propose(
    rng: np.random.Generator,
    mapping: Map | None,
    prior: Hyperparameters,
    proposals: Array,
    first: int,
    count: int,
    state: State,
    w: Whitening,
) -> tuple[int, int, float]:
    """A system, the steps that led to it, and what the test must add to the fall in the error.

    A walk is reversible for the quadratic's posterior, so it adds nothing. Under a map that
    posterior is a poor guide, and often only a short step passes, so each step is tested alone.
    """
    if mapping is None:
        there, accepted = walk_smoothness(rng, prior, proposals, first, count, state, w)
        return there, accepted, 0.0
    term, here = first % dense_terms(prior, len(w.moment)), w.current[0]
    if rng.random() < 0.5:
        ratio = propose_smoothness(rng, prior, term, proposals[term], state.smoothness[term])
    else:
        ratio = nudge_smoothness(rng, prior, term, state.smoothness[term])
    there = (here + 1) % SYSTEMS
    refactor(prior, state, w, there, here)
    return there, 1, ratio + w.evidence[there] - w.evidence[here]


class Smoothness(Move):
    statistic = "smoothness_acceptance"

    def __init__(self) -> None:
        self.tuned = np.array([2.0, 1.0, _FEWEST_CHANGES])

    def adopt(self, surrogate: Surrogate) -> None:
        """Where a pass over the rows costs more than a factorisation, walk further for each."""
        cells = surrogate.screen.near.cells
        dearer = 12 * BLOCK * len(cells.columns) / cells.dense**2
        self.tuned[_CHANGES] = _FEWEST_CHANGES * np.clip(math.sqrt(dearer), 1, 2)

    def settings(self, layout: Arrays) -> tuple[Map | None, Array]:
        mapping = map_of(layout)
        return mapping, np.array([1.0, _BENT_ROUNDS, 0]) if mapping else self.tuned

    @staticmethod
    @kernel
    def step(
        rng: np.random.Generator,
        problem: Problem,
        shared: Shared,
        state: State,
        tuning: bool,
        settings: tuple[Map | None, Array],
    ) -> float:
        """Tested on the error: with z held, the loss plus the prior's energy plus |r|^2 / 2."""
        (mapping, tuned), w, scale = settings, shared.whitening, state.scale[0]
        prior, sums, p = locate(mapping, problem.prior, shared.surrogate, state)
        white, new = shared.by_coefficient[0, : len(p)], shared.by_coefficient[1, : len(p)]
        factor = 1 / scale if problem.likelihood.scaled else 1.0
        here = current_system(prior, sums, factor, LEAST_SHARE, state, w)
        whiten(sums, w, here, p, white)
        error = current_loss(problem, shared, state) + explained(w, here)
        error += prior_energy(prior, w.levels, w.sd[here], p) + expand(mapping, p)[1]
        terms = dense_terms(prior, len(w.moment))
        steps, first = int(tuned[_ROUNDS] * terms + rng.random()), int(rng.random() * terms)
        size, taken = int(tuned[_PER_TEST] + rng.random()), 0
        for done in range(0, steps, size):
            count = min(size, steps - done)
            there, accepted, ratio = _propose(
                rng, mapping, prior, shared.proposals, first + done, count, state, w
            )
            if not accepted:
                continue
            colour(sums, w, there, white, True, new)
            c, extra = expand(mapping, new)
            loss = loss_at(problem, shared, c, scale)
            energy = prior_energy(prior, w.levels, w.sd[there], new) + extra
            new_error = loss + explained(w, there) + energy
            passed = math.log(rng.random()) < ratio + error - new_error < math.inf
            if passed:
                here, error, shared.loss[0], taken = there, new_error, loss, taken + accepted
                accept(mapping, new, c, state)
            settle(w, here, state)
            if tuning and mapping is None:
                wanted = tuned[_PER_TEST] + 0.1 * terms * (passed - _ACCEPTANCE)
                tuned[_PER_TEST] = min(max(wanted, 1.0), _MOST_ROUNDS * terms)
        if tuning and mapping is None:
            wanted = tuned[_ROUNDS] + 0.03 * (tuned[_CHANGES] - taken / terms)
            tuned[_ROUNDS] = min(max(wanted, 1.0), _MOST_ROUNDS)
        if tuning:
            adapt_proposals(prior, 0, terms, state.smoothness, shared.proposals)
        return taken / steps
