"""A family's scale by Metropolis steps, without latents."""

import math
from typing import NamedTuple

import numpy as np

from cosreg.models.basics.arrays import Array
from cosreg.models.compiled import kernel
from cosreg.models.compiled.indirect import call
from cosreg.models.compiled.primitives import assign, dot
from cosreg.samplers.gaussian.surrogate import Surrogate
from cosreg.samplers.mcmc.moves.base import Move, Shared, current_loss
from cosreg.samplers.mcmc.moves.scales.rescaling import log_rescaling, prior_rescaling, rescale
from cosreg.samplers.target.layout import Arrays, Layout, loss_address
from cosreg.samplers.target.loss import predict, rows_loss
from cosreg.samplers.target.problem import Problem, State
from cosreg.samplers.target.sums import full_gram

_STEPS = 3
_ACCEPTANCE = 0.35


class ScaleLoss(NamedTuple):
    """The family's kernel, and the distinct responses with their total weights."""

    address: int
    y: Array
    weight: Array

    @classmethod
    def of(cls, layout: Arrays) -> "ScaleLoss":
        assert isinstance(layout, Layout)
        return cls(loss_address(layout.kernels.scale_loss), *layout.distinct_responses)


class _Settings(NamedTuple):
    width: Array
    """One element: the length of a step in the log scale."""
    scale_loss: ScaleLoss
    drift: Array
    """How far each linear coefficient follows the log scale; empty if they stay."""


class MetropolisScale(Move):
    statistic = "scale_acceptance"

    def __init__(self, layout: Layout) -> None:
        self.width = np.full(1, 4 / math.sqrt(layout.regression.weights.sum() + 4))

    def settings(self, layout: Arrays, surrogate: Surrogate) -> _Settings:
        assert isinstance(layout, Layout)
        regression, linear, drift = layout.regression, layout.span(-1), np.zeros(0)
        # Censoring and other predictors tie the linear coefficients to the scale.
        tied = regression.marks or len(regression.predictors) > 1
        if tied and len(surrogate.cross) and not layout.prior.beta_scaled:
            precision = np.eye(linear.stop) + full_gram(surrogate.sums)[linear, linear]
            drift = -np.linalg.solve(precision, surrogate.cross[linear])
        return _Settings(self.width, ScaleLoss.of(layout), drift)

    @staticmethod
    @kernel
    def step(
        rng: np.random.Generator,
        problem: Problem,
        shared: Shared,
        state: State,
        tuning: bool,
        settings: _Settings,
    ) -> float:
        """A random walk in s, where the scale is multiplied by e^s as in `rescale`.

        s has the log density `log_rescaling` less the loss. Steps of nearly one length, either way,
        mix faster than normal ones (Yang and Rodriguez 2013).
        """
        prior, likelihood, room = problem.prior, problem.likelihood, shared.room
        start, drift, rescaling = state.coefficients, settings.drift, prior_rescaling(prior, state)
        # The drift changes the linear coefficients' energy by s pull + s^2 |drift|^2 / 2.
        pull, moved = dot(drift, start) - dot(drift, prior.mean), shared.by_coefficient[0]
        assign(moved, start)
        s, accepted, scale = 0.0, 0, state.scale[0]
        current = log_rescaling(rescaling, 0.0) - current_loss(problem, shared, state)
        current -= scale_loss_at(problem, shared, settings.scale_loss, scale)
        for attempt in range(_STEPS):
            length = settings.width[0] * (0.6 + 0.8 * rng.random())
            new = s + math.copysign(length, rng.random() - 0.5)
            for j in range(len(drift)):
                moved[j] = start[j] + new * drift[j]
            if len(drift) or not attempt:
                predict(problem.cells, moved, room)
            loss = rows_loss(problem.rows, likelihood, room, scale * math.exp(new))
            value = log_rescaling(rescaling, new) - new * (pull + new * dot(drift, drift) / 2)
            value -= loss + scale_loss_at(
                problem, shared, settings.scale_loss, scale * math.exp(new)
            )
            passed = math.log(rng.random()) < value - current
            if passed:
                s, current, shared.loss[0], accepted = new, value, loss, accepted + 1
            if tuning:
                settings.width[0] *= math.exp(0.05 * (passed - _ACCEPTANCE))
        for j in range(len(drift)):
            start[j] += s * drift[j]
        rescale(prior, s, state)
        return accepted / _STEPS


@kernel
def scale_loss_at(problem: Problem, shared: Shared, own: ScaleLoss, scale: float) -> float:
    given = own.y, shared.room.inputs, own.weight, scale, problem.likelihood.constant
    return float(call(own.address, given))
