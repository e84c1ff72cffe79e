"""The hyperparameters and then all coefficients, given the latents."""

import math

import numpy as np

from cosreg.models.compiled import kernel
from cosreg.models.compiled.primitives import assign
from cosreg.samplers.gaussian.levels import fill_residual
from cosreg.samplers.gaussian.surrogate import Surrogate
from cosreg.samplers.gaussian.whitening import (
    colour,
    current_system,
    dense_terms,
    left_out,
    outdate,
    settle,
    whiten,
)
from cosreg.samplers.mcmc.moves.base import Move, Shared, factor_at
from cosreg.samplers.mcmc.moves.proposals import (
    adapt_proposals,
    walk_dense,
    walk_levels,
)
from cosreg.samplers.target.layout import Arrays
from cosreg.samplers.target.problem import Problem, State

_LEAST_SHARE = 1e-2  # so small that leaving those cosines out is seldom refused


class Conjugate(Move):
    statistic = "conjugate_acceptance"

    def __init__(self, overrelaxation: float) -> None:
        self.overrelaxation = overrelaxation

    def settings(self, layout: Arrays, surrogate: Surrogate) -> float:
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
        """Each term's hyperparameters with c integrated out, then c ~ N(S X'Wz, S).

        Here S = (X'WX + prior precision)^-1. The draw is overrelaxed (Adler 1981): the whitened
        c_j becomes -rho_j z_j + sqrt(1 - rho_j^2) N_j, where rho_j shrinks with the prior's share
        of its pivot. Cosines that are switched off come from their prior, and a Metropolis test
        on their part of the likelihood keeps the whole exact.
        """
        prior = problem.prior
        sums = shared.sums
        w = shared.whitening
        coefficients = state.coefficients
        white, new = shared.by_coefficient[0], shared.by_coefficient[1]
        dense, levels = len(w.moment), len(sums.diagonal)
        factor = factor_at(problem, state.scale[0])
        if levels:
            fill_residual(sums, factor, coefficients, new[:levels])
            walk_levels(rng, prior, shared.proposals, sums, factor, new[:levels], state, w)
            outdate(w)
        here = current_system(prior, sums, factor, _LEAST_SHARE, state, w)
        whiten(sums, w, here, coefficients, white)
        terms, trial = dense_terms(prior, dense), shared.by_coefficient[2]
        steps, error = terms + 1 if terms else 0, left_out(w, here, coefficients)
        first = int(rng.random() * terms)
        there, accepted = walk_dense(rng, prior, shared.proposals, first, steps, state, w)
        colour(sums, w, there, white, True, new)
        new_error = left_out(w, there, new)
        if math.log(rng.random()) < error - new_error:
            here, error = there, new_error
        else:
            accepted = 0
        settle(w, here, state)

        for j in range(len(white)):
            trial[j] = rng.standard_normal()
        if settings:
            for j in range(w.active[here]):
                a = w.order[here, j]
                rho = settings * (1 - 1 / (w.upper[here, j, j] * w.sd[here, a]) ** 2)
                trial[a] = math.sqrt(1 - rho * rho) * trial[a] - rho * white[a]
        colour(sums, w, here, trial, True, coefficients)
        if not math.log(rng.random()) < error - left_out(w, here, coefficients):
            assign(trial[:dense], white)  # the levels were integrated out, and are drawn anyway
            colour(sums, w, here, trial, True, coefficients)

        if tuning:
            adapt_proposals(prior, 0, len(prior.free), state.hyper, shared.proposals)
        shared.loss[0] = math.nan
        return accepted / steps if steps else 1.0
