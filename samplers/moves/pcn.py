"""Preconditioned Crank-Nicolson moves on the loss, which is free of the latents.

Latents make each row look several times more informative than it is, so Gibbs draws take short
steps. These proposals come from the posterior under a quadratic surrogate for the loss, and are
accepted by the surrogate's error alone. A poor surrogate cannot change the posterior.
"""

import math
from typing import NamedTuple

import numpy as np

from cosreg.models.arrays import Array
from cosreg.models.compiled import kernel
from cosreg.samplers.kernels.cholesky import factor_system, new_matrix
from cosreg.samplers.kernels.coefficients import colour, fill_prior_sd, whiten
from cosreg.samplers.kernels.loss import sum_loss
from cosreg.samplers.kernels.problem import Problem, State
from cosreg.samplers.kernels.smoothness import log_smoothness_prior, propose_smoothness
from cosreg.samplers.kernels.sums import new_sums, predict_cells, sum_rows_given
from cosreg.samplers.layout import Layout
from cosreg.samplers.moves.base import Move, Shared

_ACCEPTANCE = 0.35
_SHORTEST = 0.05
_SHORT_SHARE = 0.25  # of the proposals; they leave tails where the surrogate is too steep
_ALL_REFUSED = 0.05  # a sweep makes enough proposals for this to be rare
_STEPS_PER_TERM = 3  # of the smoothness, shared among a sweep's proposals
_LENGTH, _ACCEPTED = range(2)


class Surrogate(NamedTuple):
    """The loss is about (c'Gc/2 - m'c) / scale, plus a constant."""

    gram: Array
    moment: Array
    tuned: Array
    """The share of fresh noise in a proposal, and the recent acceptance rate."""
    proposals: int
    """How many to make in each sweep."""


def fit_surrogate(layout: Layout, draws: State, previous: Surrogate) -> Surrogate:
    """The loss's slope and curvature, averaged over a normal fitted to these draws of each eta."""
    cells, rows, sums = layout.cells, layout.rows, new_sums(layout.cells)
    centre, variance = draws.coefficients.mean(axis=0), np.zeros_like(sums.eta)
    for draw in draws.coefficients:
        predict_cells(cells, draw - centre, sums.eta)
        variance += sums.eta**2 / len(draws.scale)
    predict_cells(cells, centre, sums.eta)
    mean, sd = sums.eta[rows.cell], np.sqrt(variance + 1e-12 * variance.mean())[rows.cell]
    scale = float(np.median(draws.scale)) if layout.scaled else 1.0
    slope, curvature = layout.regression.family.smoothed_derivatives(
        rows.y, {"eta": rows.offset + mean, "scale": scale}, sd
    )
    weight, curvature = scale * rows.weight, np.maximum(curvature, 0)
    sum_rows_given(cells, rows, weight * curvature, weight * (curvature * mean + slope), sums)
    refused = np.clip(1 - previous.tuned[_ACCEPTED], _ALL_REFUSED, 1 - _ACCEPTANCE)
    return Surrogate(sums.gram, sums.moment, previous.tuned, round(math.log(_ALL_REFUSED, refused)))


@kernel
def _step(
    rng: np.random.Generator,
    problem: Problem,
    shared: Shared,
    state: State,
    tuning: bool,
    surrogate: Surrogate,
) -> float:
    """The smoothness takes Metropolis steps under the surrogate, and the whitened coefficients
    become sqrt(1 - l^2) z + l N (Cotter, Roberts, Stuart and White 2013). Both are reversible for
    the surrogate's posterior, so the pair is accepted with probability exp(change in error).
    """
    cells, _, likelihood, prior = problem
    sums, proposals, taken = shared.sums, shared.proposals, 0
    if math.isnan(shared.loss[0]):
        shared.loss[0] = sum_loss(problem, state.coefficients, state.scale[0], sums.eta)
    size, terms, scale, tuned = cells.size, len(prior.scaled), state.scale[0], surrogate.tuned
    factor = 1 / scale if likelihood.scaled else 1.0
    gram, moment = np.empty((size, size)), np.empty(size)
    for j in range(size):
        moment[j] = factor * surrogate.moment[j]
        for k in range(j + 1):
            gram[j, k] = factor * surrogate.gram[j, k]
    # Three factored systems: the state's (`here`), the proposal's (`there`), and one to try.
    sd, matrix = np.empty((3, size)), (new_matrix(size), new_matrix(size), new_matrix(size))
    evidence, here = np.empty(3), 0
    white, new_white = np.empty(size), np.empty(size)
    new = State(np.empty(size), state.smoothness.copy(), state.scale)
    fill_prior_sd(prior, state, sd[here])
    evidence[here] = factor_system(gram, moment, sd[here], prior.mean, matrix[here])
    whiten(matrix[here], sd[here], state.coefficients, white)
    error = _quadratic(gram, moment, state.coefficients) - shared.loss[0]

    for _ in range(surrogate.proposals):
        there = here
        for _ in range(math.ceil(_STEPS_PER_TERM * terms / surrogate.proposals)):
            trial = (here + 1) % 3 if there == here else 3 - here - there
            term = int(rng.random() * terms)
            t, g = new.smoothness[term, 0], new.smoothness[term, 1]
            new_t, new_g, ratio = propose_smoothness(rng, proposals[term], t, g, rng.random() < 0.7)
            new.smoothness[term, 0], new.smoothness[term, 1] = new_t, new_g
            fill_prior_sd(prior, new, sd[trial])
            evidence[trial] = factor_system(gram, moment, sd[trial], prior.mean, matrix[trial])
            ratio += log_smoothness_prior(prior, term, new_t, new_g) + evidence[trial]
            ratio -= log_smoothness_prior(prior, term, t, g) + evidence[there]
            if math.log(rng.random()) < ratio < math.inf:
                there = trial
            else:
                new.smoothness[term, 0], new.smoothness[term, 1] = t, g
        short = rng.random() < _SHORT_SHARE
        length = tuned[_LENGTH] / (3 if short else 1)
        for j in range(size):
            new_white[j] = math.sqrt(1 - length**2) * white[j] + length * rng.standard_normal()
        colour(matrix[there], sd[there], new_white, new.coefficients)
        new_loss = sum_loss(problem, new.coefficients, scale, sums.eta)
        new_error = _quadratic(gram, moment, new.coefficients) - new_loss
        accepted = math.log(rng.random()) < new_error - error < math.inf
        if accepted:
            shared.loss[0], taken = new_loss, taken + 1
            here, error, white, new_white = there, new_error, new_white, white
            for j in range(size):
                state.coefficients[j] = new.coefficients[j]
        for term in range(terms):
            for j in range(2):
                kept = new.smoothness[term, j] if accepted else state.smoothness[term, j]
                state.smoothness[term, j] = new.smoothness[term, j] = kept
        if tuning and not short:
            length *= math.exp(0.03 * (accepted - _ACCEPTANCE))
            tuned[_LENGTH] = min(max(length, _SHORTEST), 1.0)
            tuned[_ACCEPTED] += 0.01 * (accepted - tuned[_ACCEPTED])
    return taken / surrogate.proposals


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


class CrankNicolson(Move):
    statistic = "pcn_acceptance"
    repeats = 0
    step = staticmethod(_step)

    def __init__(self) -> None:
        self.surrogate = Surrogate(np.zeros((0, 0)), np.zeros(0), np.array([0.7, 0.6]), 0)

    def settings(self, layout: Layout) -> Surrogate:
        return self.surrogate

    def adapt(self, layout: Layout, draws: State) -> None:
        self.surrogate, self.repeats = fit_surrogate(layout, draws, self.surrogate), 1
