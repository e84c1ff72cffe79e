"""A family's scale by Metropolis steps, without latents."""

import math
from typing import NamedTuple

import numpy as np

from cosreg.models.arrays import Array
from cosreg.models.compiled import kernel
from cosreg.models.compiled.indirect import address_of, call
from cosreg.samplers.kernels.loss import dot, rows_loss
from cosreg.samplers.kernels.passes import predict_cells
from cosreg.samplers.kernels.problem import Problem, State
from cosreg.samplers.kernels.variance import scale_conditional
from cosreg.samplers.layout import Arrays, Layout
from cosreg.samplers.moves.base import Move, Shared, assign, current_loss, loss_at
from cosreg.samplers.surrogate import Surrogate

_STEPS = 3
_ACCEPTANCE = 0.35


class _Settings(NamedTuple):
    width: Array
    """One element: the length of a step in the log scale."""
    scale_loss: int
    y: Array
    weight: Array
    """The address of the family's kernel, and the distinct responses with their total weights."""
    drift: Array


class MetropolisScale(Move):
    statistic = "scale_acceptance"

    def __init__(self, layout: Layout) -> None:
        self.family = layout.regression.family
        self.width = np.full(1, 4 / math.sqrt(layout.regression.weights.sum() + 4))

    def adopt(self, surrogate: Surrogate) -> None:
        self.drift = surrogate.drift

    def settings(self, layout: Arrays) -> _Settings:
        apart = self.family.scale.in_loss and not self.family.stacked
        rows = layout.rows.take(slice(None if apart else 0))
        y, index = np.unique(rows.y, return_inverse=True)
        weight = np.bincount(index, rows.weight).astype(float)
        return _Settings(
            self.width, address_of(self.family.scale_loss, y, y, 1.0), y, weight, self.drift
        )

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
        """The scale is multiplied by e^s, and each tau2 that it multiplies is divided by e^s.

        s has the log density (sum A - a) s - (b / scale) e^-s - (sum B / tau2) e^s less the loss,
        with a and b from `scale_conditional`. Steps of nearly one length, either way, mix faster
        than normal ones (Yang and Rodriguez 2013). Linear coefficients that are tied to the scale
        move by s times their drift.
        """
        prior, likelihood, fitted = problem.prior, problem.likelihood, shared.by_cell[0]
        shape, rate = scale_conditional(likelihood, prior, 0.0, state)
        slope, falling, rising = -shape, rate / state.scale[0], 0.0
        for term in range(len(prior.scaled)):
            if prior.scaled[term]:
                slope += prior.smoothness[term, 0]
                rising += prior.smoothness[term, 1] * math.exp(-state.smoothness[term, 0])
        s, accepted, drift, moved = 0.0, 0, settings.drift, shared.by_coefficient[0]
        assign(moved, state.coefficients)
        for j in range(len(drift)):
            slope -= drift[j] * (moved[j] - prior.mean[j])
        current = -falling - rising - current_loss(problem, shared, state)
        current -= call(settings.scale_loss, (settings.y, settings.weight, state.scale[0]))
        predict_cells(problem.cells, state.coefficients, fitted)
        for _ in range(_STEPS):
            new = s + math.copysign(
                settings.width[0] * (0.6 + 0.8 * rng.random()), rng.random() - 0.5
            )
            scale = state.scale[0] * math.exp(new)
            if likelihood.stacked:
                for j in range(len(drift)):
                    moved[j] = state.coefficients[j] + new * drift[j]
                loss = loss_at(problem, shared, moved, scale)
            else:
                loss = rows_loss(problem.rows, likelihood, fitted, scale)
            value = slope * new - falling * math.exp(-new) - rising * math.exp(new) - loss
            value -= call(settings.scale_loss, (settings.y, settings.weight, scale))
            value -= new * new * dot(drift, drift) / 2
            passed = math.log(rng.random()) < value - current
            if passed:
                s, current, shared.loss[0], accepted = new, value, loss, accepted + 1
            if tuning:
                settings.width[0] *= math.exp(0.05 * (passed - _ACCEPTANCE))
        state.scale[0] *= math.exp(s)
        for j in range(len(drift)):
            state.coefficients[j] += s * drift[j]
        for term in range(len(prior.scaled)):
            if prior.scaled[term]:
                state.smoothness[term, 0] -= s
        return accepted / _STEPS
