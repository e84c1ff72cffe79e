"""The tuned sweep, which `gibbs` runs in one compiled loop and `steps` under pm.sample.

1. With the latents integrated out: the scale, if the family allows that; then some leaps.
2. The latents, and from them X'WX and X'Wz; then any other family's scale.
3. Each term's smoothness, with the coefficients integrated out.
4. All coefficients at once.
"""

import math

import numpy as np

from cosreg.models.arrays import Array
from cosreg.models.compiled import kernel
from cosreg.samplers.cholesky import factor_system, new_matrix
from cosreg.samplers.coefficients import (
    draw_coefficients,
    fill_prior_sd,
    integrate_tail,
    tail_residuals,
    whiten,
)
from cosreg.samplers.latents import sum_loss, sum_rows
from cosreg.samplers.layout import Cells, Likelihood, Prior, Rows, State
from cosreg.samplers.leaps import StandIn, leap
from cosreg.samplers.scale import draw_scale_from_loss, sum_squares, update_variance
from cosreg.samplers.smoothness import adapt_proposals, isolate_term, update_smoothness
from cosreg.samplers.sums import Sums, predict_cells, sum_cells


@kernel
def run_sweeps(
    rng: np.random.Generator,
    cells: Cells,
    rows: Rows,
    likelihood: Likelihood,
    prior: Prior,
    proposals: Array,
    stand_in: StandIn,
    sums: Sums,
    state: State,
    tuning: bool,
    sweeps: int,
    trace: State,
) -> None:
    """Advance `state`, and fill each draw of `trace` after so many `sweeps`."""
    dense, terms, coefficients = cells.dense, len(prior.scaled), state.coefficients
    levels = cells.size - dense
    sd, white = np.empty(cells.size), np.zeros(dense)
    gram, moment, matrix = np.empty((dense, dense)), np.empty(dense), new_matrix(dense)
    tail_gram, tail_moment = np.empty((levels, 1)), np.empty(levels)

    for step in range(len(trace.scale) * sweeps):
        unfilled = sums.square[0] < 0
        if likelihood.has_latents or unfilled:
            predict_cells(cells, coefficients, sums.eta)
            draws_scale = likelihood.scale_from_loss and prior.scale_shape > 0
            loss, scale = 0.0, state.scale[0]
            if draws_scale or stand_in.leaps:
                loss = sum_loss(likelihood, rows, scale, sums)
            if draws_scale:
                state.scale[0] = draw_scale_from_loss(rng, likelihood, prior, loss * scale)
                loss *= scale / state.scale[0]
            if stand_in.leaps:
                problem = cells, rows, likelihood, prior
                leap(rng, *problem, stand_in, proposals, sums, loss, tuning, state)
            sum_rows(rng, likelihood, rows, state.scale[0], sums)
            sum_cells(cells, sums, unfilled or not likelihood.fixed_precisions)
        if prior.scale_shape > 0 and not likelihood.scale_from_loss:
            fill_prior_sd(prior, state, sd)
            update_variance(rng, likelihood, prior, sum_squares(sums, coefficients), sd, state)
        factor = 1 / state.scale[0] if likelihood.has_scale else 1.0

        if levels:
            tail_residuals(sums, factor, coefficients, tail_moment)
            for level in range(levels):
                tail_gram[level, 0] = factor * sums.tail[level]
            last = terms - 1
            update_smoothness(rng, tail_gram, tail_moment, prior, last, proposals[last], state)
        fill_prior_sd(prior, state, sd)
        integrate_tail(sums, factor, sd, gram, moment)
        if likelihood.overrelaxation:
            factor_system(gram, moment, sd, prior.mean, matrix)
            whiten(matrix, sd, coefficients, white)
        for term in range(terms - (levels > 0)):
            start, stop = prior.bounds[term], prior.bounds[term + 1]
            own_gram, own_moment = isolate_term(gram, moment, sd, prior.mean, start, stop, matrix)
            update_smoothness(rng, own_gram, own_moment, prior, term, proposals[term], state)
            fill_prior_sd(prior, state, sd)

        factor_system(gram, moment, sd, prior.mean, matrix)
        draw_coefficients(rng, matrix, sd, white, likelihood.overrelaxation, coefficients)
        tail_residuals(sums, factor, coefficients, tail_moment)
        for level in range(levels):
            variance = 1 / (tail_gram[level, 0] + 1 / sd[dense + level] ** 2)
            noise = math.sqrt(variance) * rng.standard_normal()
            coefficients[dense + level] = variance * tail_moment[level] + noise

        if tuning:
            adapt_proposals(state.smoothness, proposals)
        draw = step // sweeps
        for j in range(cells.size):
            trace.coefficients[draw, j] = coefficients[j]
        for term in range(terms):
            for j in range(2):
                trace.smoothness[draw, term, j] = state.smoothness[term, j]
        trace.scale[draw, 0] = state.scale[0]
