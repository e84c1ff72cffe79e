"""The Gibbs draw of a scale that divides the loss, with the latents integrated out."""

import numpy as np

from cosreg.models.compiled import kernel
from cosreg.samplers.mcmc.moves.base import Move, Shared, current_loss
from cosreg.samplers.target.problem import Problem, State


class LossScale(Move):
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
        """sigma ~ InvGamma(a + n, b + the loss at sigma = 1)."""
        unscaled, prior = current_loss(problem, shared, state) * state.scale[0], problem.prior
        shape = prior.scale_shape + problem.likelihood.total_weight
        state.scale[0] = (prior.scale_rate + unscaled) / rng.standard_gamma(shape)
        shared.loss[0] = unscaled / state.scale[0]
        return 1.0
