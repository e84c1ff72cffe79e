"""Each group level by a Metropolis step of its own. A step visits only its own rows."""

import math
from typing import NamedTuple

import numpy as np

from cosreg.models.arrays import Array, Indices
from cosreg.models.compiled import kernel
from cosreg.models.compiled.indirect import call
from cosreg.samplers.kernels.coefficients import fill_prior_sd
from cosreg.samplers.kernels.levels import fill_phi, innovation
from cosreg.samplers.kernels.loss import gather_eta
from cosreg.samplers.kernels.passes import predict_cells
from cosreg.samplers.kernels.problem import Problem, State
from cosreg.samplers.kernels.smoothness import dense_terms
from cosreg.samplers.layout import Arrays
from cosreg.samplers.moves.base import Move, Shared

_WIDTH = 2.2  # of a step, in the surrogate's standard deviations


class _ByLevel(NamedTuple):
    order: Indices
    bounds: Indices
    """The rows in the order of their levels, and where each level's begin."""
    multiplier: Array
    """In that order."""
    eta: Array
    room: Array


class Groups(Move):
    statistic = "group_acceptance"

    def settings(self, layout: Arrays) -> _ByLevel:
        cells, rows = layout.cells, layout.rows
        terms = range(-1 - cells.ancestors.shape[1], 0)
        level = np.concatenate([cells.levels[:, term].ravel()[rows.cell] for term in terms])
        multiplier = np.concatenate([cells.columns[:, term].ravel()[rows.cell] for term in terms])
        order = np.argsort(level, kind="stable")
        bounds = np.searchsorted(level[order], np.arange(cells.dense, cells.size + 1))
        eta, room = np.empty(len(rows.y)), np.empty((3, np.diff(bounds).max()))
        return _ByLevel(order % len(rows.y), bounds, multiplier[order], eta, room)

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
        """A random walk, tested on the level's own rows and on the priors that it enters."""
        likelihood, rows, prior = problem.likelihood, problem.rows, problem.prior
        scale, dense, f = state.scale[0], problem.cells.dense, shared.whitening.levels
        predict_cells(problem.cells, state.coefficients, shared.by_cell[0])
        gather_eta(rows, 0, len(rows.y), shared.by_cell[0], settings.eta)
        fill_prior_sd(prior, state, shared.by_coefficient[0])
        fill_phi(prior, state, f)
        sd, values = shared.by_coefficient[0, dense:], state.coefficients[dense:]
        factor, accepted, total = 1 / scale if likelihood.scaled else 1.0, 0, 0.0
        for term in range(dense_terms(prior, dense), len(prior.scaled)):
            first, last, total = prior.bounds[term] - dense, prior.bounds[term + 1] - dense, 0.0
            for level in range(first, last):
                precision = sd[level] ** -2
                pull = precision * innovation(f, level, values)
                for k in range(1, len(prior.scaled) - term):
                    if prior.phis[term + k] >= k:
                        later = level + k * (last - first)
                        share = f.phi[later, k - 1] / sd[later]
                        precision += share * share
                        pull -= share * innovation(f, later, values) / sd[later]
                start, stop = settings.bounds[level], settings.bounds[level + 1]
                own, weight = settings.order[start:stop], settings.room[2]
                y, eta = settings.room[0, : len(own)], settings.room[1, : len(own)]
                for i in range(len(own)):
                    y[i], eta[i], weight[i] = (
                        rows.y[own[i]],
                        settings.eta[own[i]],
                        rows.weight[own[i]],
                    )
                given = y, eta, weight, scale, likelihood.constant
                width = _WIDTH / math.sqrt(precision + factor * shared.surrogate.diagonal[level])
                step, loss = width * rng.standard_normal(), call(likelihood.loss, given)
                for i in range(len(eta)):
                    eta[i] += step * settings.multiplier[start + i]
                new_loss = call(likelihood.loss, given)
                if rng.standard_exponential() > new_loss - loss + step * (
                    pull + precision * step / 2
                ):
                    values[level], loss, accepted = values[level] + step, new_loss, accepted + 1
                    for i in range(len(own)):
                        settings.eta[own[i]] = eta[i]
                total += loss
        shared.loss[0] = total
        return accepted / len(values)
