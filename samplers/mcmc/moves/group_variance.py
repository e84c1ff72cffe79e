"""The variances and correlations of the levels, moved with the whitened levels held."""

import math

import numpy as np

from cosreg.models.compiled import kernel
from cosreg.models.terms.base import PHI_SD
from cosreg.samplers.kernels.levels import (
    LevelFactor,
    colour_levels,
    fill_phi,
    fill_residual,
    innovation,
    level_square,
    whiten_levels,
)
from cosreg.samplers.kernels.loss import dot
from cosreg.samplers.kernels.problem import Hyperparameters, Problem, State
from cosreg.samplers.kernels.smoothness import (
    adapt_proposals,
    dense_terms,
    refactor_levels,
    walk_level_variance,
)
from cosreg.samplers.kernels.whitening import assign_rows, outdate
from cosreg.samplers.mcmc.moves.base import Move, Shared, assign, current_loss, loss_at


@kernel
def _draw_prior(
    rng: np.random.Generator, prior: Hyperparameters, term: int, f: LevelFactor, state: State
) -> None:
    """With e the levels less their prior means, tau2 ~ InvGamma(A + L / 2, B + sum e^2 / 2).

    Each phi is then the coefficient of a normal regression.
    """
    dense = prior.bounds[-1] - len(f.variance)
    values, own = state.coefficients[dense:], state.smoothness[term]
    start, stop = prior.bounds[term] - dense, prior.bounds[term + 1] - dense
    unit, e = state.scale[0] if prior.scaled[term] else 1.0, f.work[start:stop]
    for level in range(start, stop):
        e[level - start] = innovation(f, level, values)
    rate = prior.smoothness[term, 1] + dot(e, e) / (2 * unit)
    own[0] = math.log(rate / rng.standard_gamma(prior.smoothness[term, 0] + len(e) / 2))
    for k in range(1, 1 + prior.phis[term]):
        x, weight = values[start - k * len(e) : stop - k * len(e)], math.exp(-own[0]) / unit
        precision = weight * dot(x, x) + PHI_SD**-2
        step = (weight * dot(x, e) - own[k] / PHI_SD**2) / precision
        step += rng.standard_normal() / math.sqrt(precision)
        own[k] += step
        for j in range(len(e)):
            e[j] -= step * x[j]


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
        change in the surrogate's error. Then the prior is drawn given the levels.
        """
        prior, sums, w, old = problem.prior, shared.surrogate, shared.whitening, state.coefficients
        dense, work, scale = problem.cells.dense, shared.by_coefficient, state.scale[0]
        white, residual, new = work[0, dense:], work[1, dense:], work[2]
        factor, first = 1 / scale if problem.likelihood.scaled else 1.0, dense_terms(prior, dense)
        fill_residual(sums, factor, old, residual)
        refactor_levels(prior, sums, factor, state, w)
        whiten_levels(w.levels, residual, old[dense:], white)
        assign_rows(w.smoothness[w.current[0]], state.smoothness)
        accepted = walk_level_variance(
            rng, prior, shared.proposals, sums, factor, residual, state, w
        )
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
                assign_rows(state.smoothness, w.smoothness[w.current[0]])

        fill_phi(prior, state, w.levels)
        for term in range(first, len(prior.scaled)):
            _draw_prior(rng, prior, term, w.levels, state)
        outdate(w)
        if tuning:
            adapt_proposals(prior, first, len(prior.free), state.smoothness, shared.proposals)
        return 1.0 if accepted else 0.0
