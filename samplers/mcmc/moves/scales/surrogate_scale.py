"""The scale under a surrogate that stands in for the rows."""

import math

import numpy as np

from cosreg.models.compiled import kernel
from cosreg.samplers.gaussian.surrogate import Surrogate, scale_terms
from cosreg.samplers.mcmc.moves.base import Move, Shared
from cosreg.samplers.mcmc.moves.scales.rescaling import rescale_variance
from cosreg.samplers.target.layout import Arrays
from cosreg.samplers.target.problem import Likelihood, Problem, State


class SurrogateScale(Move):
    def settings(self, layout: Arrays, surrogate: Surrogate) -> Surrogate:
        return surrogate

    @staticmethod
    @kernel
    def step(
        rng: np.random.Generator,
        problem: Problem,
        shared: Shared,
        state: State,
        tuning: bool,
        settings: Surrogate,
    ) -> float:
        """Given c, the surrogate has the form of a normal likelihood for a variance.

        It leaves in `shared.sums` the regression that the surrogate is at the new scale.
        """
        scaled = problem.likelihood.scaled
        slope, divided = scale_terms(settings, scaled, state.coefficients)
        normal = Likelihood(0, 0, 0.0, 2 * slope, True, 0, 0.0, 1.0)
        rescale_variance(rng, normal, problem.prior, 2 * divided, False, state)
        pull = math.log(state.scale[0] / settings.scale) * (state.scale[0] if scaled else 1.0)
        for j in range(len(settings.cross)):
            shared.sums.moment[j] = settings.sums.moment[j] - pull * settings.cross[j]
        return 1.0
