"""The variance of the group levels, moved under the surrogate with the whitened levels held."""

import math

import numpy as np

from cosreg.models.compiled import kernel
from cosreg.samplers.kernels.coefficients import level_residual
from cosreg.samplers.kernels.loss import dot
from cosreg.samplers.kernels.problem import Problem, State
from cosreg.samplers.kernels.smoothness import (
    adapt_proposals,
    walk_level_variance,
)
from cosreg.samplers.moves.base import Move, Shared, assign, current_loss, loss_at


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
        """Given the dense coefficients, level l's surrogate is D_l c^2 / 2 - r_l c.

        tau2 walks with the levels integrated out under that, and the walk is tested on the change
        in the surrogate's error. Then tau2 ~ InvGamma(A + L / 2, B + sum_l c_l^2 / 2).
        """
        prior, sums, old, scale = (
            problem.prior,
            shared.surrogate,
            state.coefficients,
            state.scale[0],
        )
        levels, dense, work = len(sums.diagonal), problem.cells.dense, shared.by_coefficient
        precision, residual, new = work[0], work[1, :levels], work[2]
        factor = 1 / scale if problem.likelihood.scaled else 1.0
        unit = scale if prior.scaled[-1] else 1.0
        for level in range(levels):
            precision[level] = factor * sums.diagonal[level]
            residual[level] = factor * level_residual(sums, level, old)
        t = state.smoothness[-1, 0]
        walk_level_variance(rng, prior, shared.proposals[-1], precision, residual, state)
        before, after = math.exp(-t) / unit, math.exp(-state.smoothness[-1, 0]) / unit
        assign(new, old)
        change = current_loss(problem, shared, state)
        for level in range(levels):
            c, d, r = old[dense + level], precision[level], residual[level]
            moved = r / (d + after) + (c - r / (d + before)) * math.sqrt((d + before) / (d + after))
            new[dense + level] = moved
            change += (moved - c) * (d * (moved + c) / 2 - r)
        loss = loss_at(problem, shared, new, scale)
        accepted = before != after and math.log(rng.random()) < change - loss
        if accepted:
            shared.loss[0] = loss
            assign(old, new)

        rate = prior.smoothness[-1, 1] + dot(old[dense:], old[dense:]) / (2 * unit)
        state.smoothness[-1, 0] = math.log(
            rate / rng.standard_gamma(prior.smoothness[-1, 0] + levels / 2)
        )
        if tuning:
            adapt_proposals(state.smoothness[-1:], shared.proposals[-1:])
        return 1.0 if accepted else 0.0
