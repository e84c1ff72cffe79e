"""The update of sigma2, given the latents."""

import math

import numpy as np

from cosreg.models.compiled import kernel
from cosreg.samplers.kernels.coefficients import fill_prior_sd
from cosreg.samplers.kernels.problem import Problem, State
from cosreg.samplers.kernels.variance import draw_variance, rescale_variance, sum_squares
from cosreg.samplers.mcmc.moves.base import Move, Shared
from cosreg.samplers.target.layout import Arrays


class Variance(Move):
    def __init__(self, overrelaxation: float) -> None:
        self.overrelaxation = overrelaxation

    def settings(self, layout: Arrays) -> float:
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
        """The conjugate draw, which the many cosines pin, then a rescaling that is free of them.

        Where latents drag on sigma2, most updates are instead a rescaling that overshoots.
        """
        likelihood, prior, sd = problem.likelihood, problem.prior, shared.by_coefficient[0]
        squares = sum_squares(shared.sums, state.coefficients) if likelihood.scaled else 0.0
        reflect = likelihood.scaled and rng.random() < settings
        if not reflect:
            fill_prior_sd(prior, state, sd)
            draw_variance(rng, likelihood, prior, squares, sd, state)
        rescale_variance(rng, likelihood, prior, squares, reflect, state)
        if likelihood.scaled:
            shared.loss[0] = math.nan
        return 1.0
