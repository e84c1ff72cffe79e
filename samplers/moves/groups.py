"""Each group level by a Metropolis step of its own. Given the rest, they are independent."""

import math
from typing import NamedTuple

import numpy as np

from cosreg.models.arrays import Array, Indices
from cosreg.models.compiled import kernel
from cosreg.models.compiled.indirect import call
from cosreg.samplers.kernels.loss import gather_eta
from cosreg.samplers.kernels.passes import predict_cells
from cosreg.samplers.kernels.problem import Problem, Rows, State
from cosreg.samplers.layout import Layout
from cosreg.samplers.moves.base import Move, Shared

_WIDTH = 2.2  # of a step, in the surrogate's standard deviations


class _ByLevel(NamedTuple):
    """The rows, sorted by level."""

    rows: Rows
    bounds: Indices
    eta: Array


class Groups(Move):
    statistic = "group_acceptance"

    def settings(self, layout: Layout) -> _ByLevel:
        cells, rows = layout.cells, layout.rows
        level = cells.levels[:, -1].ravel()[rows.cell]
        order = np.argsort(level, kind="stable")
        bounds = np.searchsorted(level[order], np.arange(cells.dense, cells.size + 1))
        return _ByLevel(rows.take(order), bounds, np.empty(len(order)))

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
            settings.rows,
            state.scale[0],
            problem.cells.dense,
        )
        predict_cells(problem.cells, state.coefficients, shared.by_cell[0])
        gather_eta(rows, 0, len(rows.y), shared.by_cell[0], settings.eta)
        factor = 1 / scale if likelihood.scaled else 1.0
        precision = math.exp(-state.smoothness[-1, 0]) / (
            scale if problem.prior.scaled[-1] else 1.0
        )
        levels, accepted, total = len(settings.bounds) - 1, 0, 0.0
        for level in range(levels):
            own = slice(settings.bounds[level], settings.bounds[level + 1])
            eta, c = settings.eta[own], state.coefficients[dense + level]
            given = rows.y[own], eta, rows.weight[own], scale, likelihood.constant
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
