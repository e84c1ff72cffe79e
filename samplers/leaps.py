"""Metropolis moves without latents, for families whose likelihood is a sum of losses.

Latents make each row look several times more informative than it is, so Gibbs draws take short
steps. A leap proposes from the posterior under a fixed quadratic stand-in for the loss, and is
accepted by the stand-in's error alone. It costs one evaluation of the fit, a fraction of a sweep.
A poor stand-in shortens the leaps; it cannot change the posterior.
"""

import math
from typing import NamedTuple

import numpy as np

from cosreg.models.arrays import Array, kernel
from cosreg.samplers.cholesky import factor_system, new_matrix
from cosreg.samplers.coefficients import colour, fill_prior_sd, whiten
from cosreg.samplers.latents import sum_loss
from cosreg.samplers.layout import Cells, Layout, Likelihood, Prior, Rows, State
from cosreg.samplers.smoothness import log_smoothness_prior, propose_smoothness
from cosreg.samplers.sums import Sums, new_sums, predict_cells, sum_rows_given

_ACCEPTANCE = 0.35
_SHORTEST = 0.05


class StandIn(NamedTuple):
    """loss(c) is about c'Gc/2 - m'c, plus a constant."""

    gram: Array
    moment: Array
    length: Array
    """One element: the share of fresh noise in a proposal, adapted during tuning."""
    leaps: int
    """How many to make in each sweep."""


def no_stand_in() -> StandIn:
    return StandIn(np.zeros((0, 0)), np.zeros(0), np.full(1, 0.7), 0)


def fit_stand_in(layout: Layout, coefficients: Array, previous: StandIn) -> StandIn:
    """The loss's slope and curvature, averaged over a normal fitted to these draws of each eta."""
    cells, rows, sums = layout.cells, layout.rows, new_sums(layout.cells)
    centre, variance = coefficients.mean(axis=0), np.zeros_like(sums.eta)
    for draw in coefficients:
        predict_cells(cells, draw - centre, sums.eta)
        variance += sums.eta**2 / len(coefficients)
    predict_cells(cells, centre, sums.eta)
    mean, sd = sums.eta[rows.cell], np.sqrt(variance + 1e-12 * variance.mean())[rows.cell]
    slope, curvature = layout.regression.family.smoothed_derivatives(rows.y, mean, sd, 1.0)
    sum_rows_given(
        cells, rows, rows.weight * curvature, rows.weight * (curvature * mean + slope), sums
    )
    return StandIn(sums.gram, sums.moment, previous.length, 3 + len(layout.terms))


@kernel
def leap(
    rng: np.random.Generator,
    cells: Cells,
    rows: Rows,
    likelihood: Likelihood,
    prior: Prior,
    stand_in: StandIn,
    proposals: Array,
    sums: Sums,
    loss: float,
    tuning: bool,
    state: State,
) -> None:
    """Advance `state`, whose `loss` is given and whose fitted values are kept in `sums`.

    One term's smoothness takes a Metropolis step under the stand-in, and the whitened coefficients
    become sqrt(1 - l^2) z + l N (Cotter, Roberts, Stuart and White 2013). Both are reversible for
    the stand-in's posterior, so the pair is accepted with probability exp(change in error).
    """
    size, terms, factor = cells.size, len(prior.scaled), 1 / state.scale[0]
    gram, moment = np.empty((size, size)), np.empty(size)
    for j in range(size):
        moment[j] = factor * stand_in.moment[j]
        for k in range(j + 1):
            gram[j, k] = factor * stand_in.gram[j, k]
    sd, white, matrix = np.empty(size), np.empty(size), new_matrix(size)
    new_sd, new_white, other = np.empty(size), np.empty(size), new_matrix(size)
    new = State(np.empty(size), state.smoothness.copy(), state.scale)
    fill_prior_sd(prior, state, sd)
    evidence = factor_system(gram, moment, sd, prior.mean, matrix)
    whiten(matrix, sd, state.coefficients, white)
    error = _quadratic(gram, moment, state.coefficients) - factor * loss

    accepted = True
    for _ in range(stand_in.leaps):
        moved, new_evidence, term = False, evidence, int(rng.random() * terms)
        if terms:
            t, g = state.smoothness[term, 0], state.smoothness[term, 1]
            new_t, new_g, ratio = propose_smoothness(rng, proposals[term], t, g, rng.random() < 0.7)
            new.smoothness[term, 0], new.smoothness[term, 1] = new_t, new_g
            fill_prior_sd(prior, new, new_sd)
            new_evidence = factor_system(gram, moment, new_sd, prior.mean, other)
            ratio += log_smoothness_prior(prior, term, new_t, new_g) + new_evidence
            ratio -= log_smoothness_prior(prior, term, t, g) + evidence
            moved = math.log(rng.random()) < ratio < math.inf
        length = stand_in.length[0]
        for j in range(size):
            new_white[j] = math.sqrt(1 - length**2) * white[j] + length * rng.standard_normal()
        colour(other if moved else matrix, new_sd if moved else sd, new_white, new.coefficients)
        predict_cells(cells, new.coefficients, sums.eta)
        new_error = _quadratic(gram, moment, new.coefficients) - factor * sum_loss(
            likelihood, rows, sums
        )
        accepted = math.log(rng.random()) < new_error - error < math.inf
        if accepted:
            error, white, new_white = new_error, new_white, white
            for j in range(size):
                state.coefficients[j] = new.coefficients[j]
        if accepted and moved:
            evidence, matrix, other, sd, new_sd = new_evidence, other, matrix, new_sd, sd
        for j in range(2 if terms else 0):
            kept = new.smoothness[term, j] if accepted and moved else state.smoothness[term, j]
            state.smoothness[term, j] = new.smoothness[term, j] = kept
        if tuning:
            length *= math.exp(0.03 * (accepted - _ACCEPTANCE))
            stand_in.length[0] = min(max(length, _SHORTEST), 1.0)
    if not accepted:
        predict_cells(cells, state.coefficients, sums.eta)


@kernel
def _quadratic(gram: Array, moment: Array, c: Array) -> float:
    """c'Gc/2 - m'c."""
    total = 0.0
    for j in range(len(c)):
        row = gram[j, j] * c[j] / 2 - moment[j]
        for k in range(j):
            row += gram[j, k] * c[k]
        total += row * c[j]
    return total
