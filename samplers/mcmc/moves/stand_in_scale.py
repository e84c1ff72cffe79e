"""The scale under a stand-in for the rows."""

import math

import numpy as np

from cosreg.models.compiled import kernel
from cosreg.samplers.kernels.problem import Likelihood, Problem, State
from cosreg.samplers.kernels.variance import rescale_variance
from cosreg.samplers.mcmc.moves.base import Move, Shared
from cosreg.samplers.target.layout import Arrays
from cosreg.samplers.target.stand_in import StandIn, scale_terms


class StandInScale(Move):
    def __init__(self, stand_in: StandIn) -> None:
        self.stand_in = stand_in

    def settings(self, layout: Arrays) -> StandIn:
        return self.stand_in

    @staticmethod
    @kernel
    def step(
        rng: np.random.Generator,
        problem: Problem,
        shared: Shared,
        state: State,
        tuning: bool,
        settings: StandIn,
    ) -> float:
        """Given c, the stand-in has the form of a normal likelihood for a variance.

        It leaves in `shared.sums` the regression that the stand-in is at the new scale.
        """
        scaled = problem.likelihood.scaled
        slope, divided = scale_terms(settings, scaled, state.coefficients)
        normal = Likelihood(0, 0, 0.0, 2 * slope, True, 0)
        rescale_variance(rng, normal, problem.prior, 2 * divided, False, state)
        pull = math.log(state.scale[0] / settings.scale) * (state.scale[0] if scaled else 1.0)
        for j in range(len(settings.cross)):
            shared.sums.moment[j] = settings.sums.moment[j] - pull * settings.cross[j]
        return 1.0
