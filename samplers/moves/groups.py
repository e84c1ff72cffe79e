"""Each group level by a Metropolis step of its own. Given the rest, they are independent."""

import math
from typing import NamedTuple

import numpy as np

from cosreg.models.arrays import Array, Indices
from cosreg.models.compiled import kernel
from cosreg.models.compiled.indirect import call
from cosreg.samplers.kernels.passes import predict_cells
from cosreg.samplers.kernels.problem import Problem, State
from cosreg.samplers.layout import Arrays
from cosreg.samplers.moves.base import Move, Shared

_WIDTH = 2.2  # of a step, in the surrogate's standard deviations


class _ByLevel(NamedTuple):
    order: Indices
    bounds: Indices
    """The rows in the order of their levels, and where each level's begin."""
    room: Array


class Groups(Move):
    statistic = "group_acceptance"

    def settings(self, layout: Arrays) -> _ByLevel:
        cells, rows = layout.cells, layout.rows
        level = cells.levels[:, -1].ravel()[rows.cell]
        order = np.argsort(level, kind="stable")
        bounds = np.searchsorted(level[order], np.arange(cells.dense, cells.size + 1))
        return _ByLevel(order, bounds, np.empty((3, np.diff(bounds).max())))

    @staticmethod
    @kernel
    def step(
        rng: np.random.Generator,
        problem: Problem,
        shared: Shared,
        state: State,
        tuning: bool,
        settings: _ByLevel,
    ) -> float:
        """A random walk, tested on the level's own rows and its prior, N(0, tau2)."""
        likelihood, rows, scale, dense = (
            problem.likelihood,
            problem.rows,
            state.scale[0],
            problem.cells.dense,
        )
        predict_cells(problem.cells, state.coefficients, shared.by_cell[0])
        factor = 1 / scale if likelihood.scaled else 1.0
        precision = math.exp(-state.smoothness[-1, 0]) / (
            scale if problem.prior.scaled[-1] else 1.0
        )
        levels, accepted, total = len(settings.bounds) - 1, 0, 0.0
        for level in range(levels):
            own = settings.order[settings.bounds[level] : settings.bounds[level + 1]]
            y, eta, weight = (
                settings.room[0, : len(own)],
                settings.room[1, : len(own)],
                settings.room[2],
            )
            for i in range(len(own)):
                y[i], weight[i] = rows.y[own[i]], rows.weight[own[i]]
                eta[i] = rows.offset[own[i]] + shared.by_cell[0, rows.cell[own[i]]]
            given, c = (
                (y, eta, weight, scale, likelihood.constant),
                state.coefficients[dense + level],
            )
            sd = 1 / math.sqrt(precision + factor * shared.surrogate.diagonal[level])
            step, loss = _WIDTH * sd * rng.standard_normal(), call(likelihood.loss, given)
            for i in range(len(eta)):
                eta[i] += step
            new_loss = call(likelihood.loss, given)
            if rng.standard_exponential() > new_loss - loss + precision * step * (c + step / 2):
                state.coefficients[dense + level], loss, accepted = c + step, new_loss, accepted + 1
            total += loss
        shared.loss[0] = total
        return accepted / levels
