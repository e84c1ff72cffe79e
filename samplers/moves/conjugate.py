"""The smoothness and then all coefficients, given the latents."""

import math

import numpy as np

from cosreg.models.compiled import kernel
from cosreg.samplers.kernels.cholesky import factor_system, new_matrix
from cosreg.samplers.kernels.coefficients import (
    diagonal_residuals,
    draw_coefficients,
    fill_prior_sd,
    integrate_diagonal,
    whiten,
)
from cosreg.samplers.kernels.problem import Problem, State
from cosreg.samplers.kernels.smoothness import adapt_proposals, isolate_term, update_smoothness
from cosreg.samplers.layout import Layout
from cosreg.samplers.moves.base import Move, Shared


class Conjugate(Move):
    statistic = "smoothness_acceptance"

    def __init__(self, overrelaxation: float) -> None:
        self.overrelaxation = overrelaxation

    def settings(self, layout: Layout) -> float:
        return self.overrelaxation

    @staticmethod
    @kernel
    def step(
        rng: np.random.Generator,
        problem: Problem,
        shared: Shared,
        state: State,
        tuning: bool,
        settings: float,
    ) -> float:
        """Each term's smoothness with c integrated out, then c ~ N(S X'Wz, S).

        Here S = (X'WX + prior precision)^-1.
        """
        cells, prior, sums, proposals = problem.cells, problem.prior, shared.sums, shared.proposals
        dense, terms, coefficients = cells.dense, len(prior.scaled), state.coefficients
        levels, accepted = cells.size - dense, 0.0
        sd, white = np.empty(cells.size), np.zeros(dense)
        gram, moment, matrix = np.empty((dense, dense)), np.empty(dense), new_matrix(dense)
        diagonal, residual = np.empty((levels, 1)), np.empty(levels)
        factor = 1 / state.scale[0] if problem.likelihood.scaled else 1.0

        if levels:
            diagonal_residuals(sums, factor, coefficients, residual)
            for level in range(levels):
                diagonal[level, 0] = factor * sums.diagonal[level]
            last = terms - 1
            accepted += update_smoothness(
                rng, diagonal, residual, prior, last, proposals[last], state
            )
        fill_prior_sd(prior, state, sd)
        integrate_diagonal(sums, factor, sd, gram, moment)
        if settings:
            factor_system(gram, moment, sd, prior.mean, matrix)
            whiten(matrix, sd, coefficients, white)
        for term in range(terms - (levels > 0)):
            start, stop = prior.bounds[term], prior.bounds[term + 1]
            own_gram, own_moment = isolate_term(gram, moment, sd, prior.mean, start, stop, matrix)
            accepted += update_smoothness(
                rng, own_gram, own_moment, prior, term, proposals[term], state
            )
            fill_prior_sd(prior, state, sd)

        factor_system(gram, moment, sd, prior.mean, matrix)
        draw_coefficients(rng, matrix, sd, white, settings, coefficients)
        diagonal_residuals(sums, factor, coefficients, residual)
        for level in range(levels):
            variance = 1 / (diagonal[level, 0] + 1 / sd[dense + level] ** 2)
            noise = math.sqrt(variance) * rng.standard_normal()
            coefficients[dense + level] = variance * residual[level] + noise

        if tuning:
            adapt_proposals(state.smoothness, proposals)
        shared.loss[0] = math.nan
        return accepted / terms if terms else 1.0
