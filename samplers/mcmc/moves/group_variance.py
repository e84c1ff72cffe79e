"""The hyperparameters of the block of levels, moved with the whitened levels held."""

import math

import numpy as np

from cosreg.models.compiled import kernel
from cosreg.models.compiled.primitives import assign, dot
from cosreg.samplers.gaussian.levels import colour_levels, fill_residual, whiten_levels
from cosreg.samplers.gaussian.prior import fill_prior_sd, fill_weights, standardise
from cosreg.samplers.gaussian.whitening import assign_rows, dense_terms, outdate
from cosreg.samplers.mcmc.moves.base import Move, Shared, current_loss, factor_at, loss_at
from cosreg.samplers.mcmc.moves.proposals import adapt_proposals, refactor_levels, walk_levels
from cosreg.samplers.target.problem import PriorTable, Problem, State
from cosreg.samplers.target.sums import level_square


@kernel
def _draw_tau2(
    rng: np.random.Generator, prior: PriorTable, first: int, shared: Shared, state: State
) -> None:
    """tau2 ~ InvGamma(A + L / 2, B + tau2 sum e^2 / 2), for the L standardised levels e."""
    weights = shared.whitening.levels.weights
    sd = shared.by_coefficient[0]
    white = shared.by_coefficient[1]
    fill_prior_sd(prior, state, sd)
    if len(weights):
        fill_weights(prior, state.hyper, weights)
    standardise(prior, weights, sd, state.coefficients, white)
    for term in range(first, len(prior.free)):
        e, constants = white[prior.bounds[term] : prior.bounds[term + 1]], prior.constants[term, 0]
        rate = constants[1] + math.exp(state.hyper[term, 0]) * dot(e, e) / 2
        state.hyper[term, 0] = math.log(rate / rng.standard_gamma(constants[0] + len(e) / 2))


class GroupVariance(Move):
    statistic = "group_variance_acceptance"

    @staticmethod
    @kernel
    def step(
        rng: np.random.Generator,
        problem: Problem,
        shared: Shared,
        state: State,
        tuning: bool,
        settings: int,
    ) -> float:
        """Given the dense coefficients, the levels' surrogate is c'Gc / 2 - r'c.

        Their prior walks with the levels integrated out under that, and the walk is tested on the
        change in the surrogate's error. Then, if it is cheap, each tau2 is drawn given the levels.
        """
        prior, sums, w, old = problem.prior, shared.surrogate, shared.whitening, state.coefficients
        dense, work, scale = problem.cells.dense, shared.by_coefficient, state.scale[0]
        white, residual, new = work[0, dense:], work[1, dense:], work[2]
        factor, first = factor_at(problem, scale), dense_terms(prior, dense)
        fill_residual(sums, factor, old, residual)
        refactor_levels(prior, sums, factor, state, w)
        whiten_levels(w.levels, residual, old[dense:], white)
        assign_rows(w.hyper[w.current[0]], state.hyper)
        accepted = walk_levels(rng, prior, shared.proposals, sums, factor, residual, state, w)
        if accepted:
            refactor_levels(prior, sums, factor, state, w)
            assign(new, old)
            colour_levels(w.levels, residual, white, new[dense:])
            change = current_loss(problem, shared, state)
            change += (
                factor * (level_square(sums, new[dense:]) - level_square(sums, old[dense:])) / 2
            )
            change -= dot(residual, new[dense:]) - dot(residual, old[dense:])
            loss = loss_at(problem, shared, new, scale)
            accepted = math.log(rng.random()) < change - loss
            if accepted:
                shared.loss[0] = loss
                assign(old, new)
            else:
                assign_rows(state.hyper, w.hyper[w.current[0]])

        if not w.levels.is_dear:
            _draw_tau2(rng, prior, first, shared, state)
        outdate(w)
        if tuning:
            adapt_proposals(prior, first, len(prior.free), state.hyper, shared.proposals)
        return 1.0 if accepted else 0.0
