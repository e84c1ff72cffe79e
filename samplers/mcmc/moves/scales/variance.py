"""The update of sigma2, given the latents."""

import math

import numpy as np

from cosreg.models.compiled import kernel
from cosreg.samplers.gaussian.prior import fill_prior_sd, fill_weights, standardise
from cosreg.samplers.gaussian.surrogate import Surrogate
from cosreg.samplers.mcmc.moves.base import Move, Shared
from cosreg.samplers.mcmc.moves.scales.rescaling import draw_variance, rescale_variance
from cosreg.samplers.target.layout import Arrays
from cosreg.samplers.target.problem import Problem, State
from cosreg.samplers.target.sums import sum_squares


class Variance(Move):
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
        """The conjugate draw, which the many cosines pin, then a rescaling that is free of them.

        Where latents drag on sigma2, most updates are instead a rescaling that overshoots.
        """
        likelihood = problem.likelihood
        prior = problem.prior
        weights = shared.whitening.levels.weights
        sd, white = shared.by_coefficient[0], shared.by_coefficient[1]
        squares = sum_squares(shared.sums, state.coefficients) if likelihood.scaled else 0.0
        reflect = likelihood.scaled and rng.random() < settings
        if not reflect:
            fill_prior_sd(prior, state, sd)
            if len(weights):
                fill_weights(prior, state.hyper, weights)
            standardise(prior, weights, sd, state.coefficients, white)
            draw_variance(rng, likelihood, prior, squares, white, state)
        rescale_variance(rng, likelihood, prior, squares, reflect, state)
        if likelihood.scaled:
            shared.loss[0] = math.nan
        return 1.0
