"""The smoothness, moved under the surrogate with the whitened parameters held.

Given theta, gamma can hardly move. Given the whitened coefficients it moves almost freely.
"""

import math

import numpy as np

from cosreg.models.basics.arrays import Array
from cosreg.models.compiled import kernel
from cosreg.samplers.gaussian.surrogate import Surrogate
from cosreg.samplers.gaussian.whitening import (
    Whitening,
    colour,
    current_system,
    dense_terms,
    held_energy,
    refactor,
    settle,
    spare_system,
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
from cosreg.samplers.mcmc.moves.proposals import (
    adapt_proposals,
    nudge,
    propose,
    walk_dense,
)
from cosreg.samplers.shapes.layout import map_of
from cosreg.samplers.shapes.mapping import Map, accept, expand, locate
from cosreg.samplers.target.layout import Arrays
from cosreg.samplers.target.problem import BLOCK, PriorTable, Problem, State

_ACCEPTANCE = 0.65  # of the tests; where it is lower, each test takes fewer terms
_FEWEST_CHANGES = 1.0  # that a sweep should make to each term
_MOST_ROUNDS = 3.0
_PER_TEST, _ROUNDS = range(2)
_BENT_ROUNDS = 8


@kernel
def _propose(
    rng: np.random.Generator,
    mapping: Map | None,
    prior: PriorTable,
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
        there, accepted = walk_dense(rng, prior, proposals, first, count, state, w)
        return there, accepted, 0.0
    term, here = first % dense_terms(prior, len(w.moment)), w.current[0]
    if rng.random() < 0.5:
        ratio = propose(rng, prior, term, proposals[term], state.hyper[term])
    else:
        ratio = nudge(rng, prior, term, state.hyper[term])
    there = spare_system(here, here)
    refactor(prior, state, w, there, here)
    return there, 1, ratio + w.evidence[there] - w.evidence[here]


class Smoothness(Move):
    statistic = "smoothness_acceptance"

    def __init__(self) -> None:
        self.tuned = np.array([2.0, 1.0])

    def settings(self, layout: Arrays, surrogate: Surrogate) -> tuple[Map | None, Array]:
        mapping = map_of(layout)
        return mapping, np.array([1.0, _BENT_ROUNDS]) if mapping else self.tuned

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
        """Tested on the error: with z held, the loss plus the `held_energy`."""
        (mapping, tuned), w, scale = settings, shared.whitening, state.scale[0]
        prior, sums, p = locate(mapping, problem.prior, shared.surrogate, state)
        white, new = shared.by_coefficient[0, : len(p)], shared.by_coefficient[1, : len(p)]
        factor = factor_at(problem, scale)
        here = current_system(prior, sums, factor, LEAST_SHARE, state, w)
        whiten(sums, w, here, p, white)
        error = current_loss(problem, shared, state) + held_energy(prior, w, here, p)
        error += expand(mapping, p)[1]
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
            new_error = loss + held_energy(prior, w, there, new) + extra
            passed = math.log(rng.random()) < ratio + error - new_error < math.inf
            if passed:
                here, error, shared.loss[0], taken = there, new_error, loss, taken + accepted
                accept(mapping, new, c, state)
            settle(w, here, state)
            if tuning and mapping is None:
                wanted = tuned[_PER_TEST] + 0.1 * terms * (passed - _ACCEPTANCE)
                tuned[_PER_TEST] = min(max(wanted, 1.0), _MOST_ROUNDS * terms)
        if tuning and mapping is None:
            # Where a pass over the rows costs more than a factorisation, walk further for each.
            dearer = 12 * BLOCK * len(problem.cells.columns) / problem.cells.dense**2
            changes = _FEWEST_CHANGES * min(max(math.sqrt(dearer), 1.0), 1.4)
            wanted = tuned[_ROUNDS] + 0.03 * (changes - taken / terms)
            tuned[_ROUNDS] = min(max(wanted, 1.0), _MOST_ROUNDS)
        if tuning:
            adapt_proposals(prior, 0, terms, state.hyper, shared.proposals)
        return taken / steps
