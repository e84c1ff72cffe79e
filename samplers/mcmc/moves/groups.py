"""Each group level by a Metropolis step of its own. A step visits only its own rows."""

import math
from typing import NamedTuple

import numpy as np

from cosreg.models.arrays import Array, Indices
from cosreg.models.compiled import kernel
from cosreg.models.compiled.indirect import call
from cosreg.samplers.kernels.coefficients import fill_prior_sd
from cosreg.samplers.kernels.levels import fill_phi, innovation
from cosreg.samplers.kernels.loss import gather, predict
from cosreg.samplers.kernels.problem import Problem, State
from cosreg.samplers.kernels.smoothness import dense_terms
from cosreg.samplers.mcmc.moves.base import Move, Shared
from cosreg.samplers.target.layout import Arrays

_WIDTH = 2.2  # of a step, in the surrogate's standard deviations


class _ByLevel(NamedTuple):
    order: Indices
    bounds: Indices
    """The rows in the order of their levels, and where each level's begin."""
    multiplier: Array
    """In that order."""
    inputs: Array
    """Room for all rows' inputs to the family."""
    level_inputs: Array
    level_rows: Array
    """And for one level's, with its y and weights."""


class Groups(Move):
    label = "Metropolis steps for single groups"
    statistic = "group_acceptance"

    def settings(self, layout: Arrays) -> _ByLevel:
        cells, rows = layout.cells, layout.rows
        terms = range(-1 - cells.ancestors.shape[1], 0)
        level = np.concatenate([cells.levels[:, term].ravel()[rows.cell] for term in terms])
        multiplier = np.concatenate([cells.columns[:, term].ravel()[rows.cell] for term in terms])
        order = np.argsort(level, kind="stable")
        bounds = np.searchsorted(level[order], np.arange(cells.dense, cells.size + 1))
        most = np.diff(bounds).max()
        room = np.empty_like(rows.known), np.empty((len(rows.known), most)), np.empty((2, most))
        return _ByLevel(order % len(rows.y), bounds, multiplier[order], *room)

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
        predict(problem.cells, state.coefficients, shared.room)
        gather(rows, 0, len(rows.y), shared.room.fitted, settings.inputs)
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
                members, inputs = settings.order[start:stop], settings.level_inputs
                y, weight = settings.level_rows[0, : len(members)], settings.level_rows[1]
                for i, row in enumerate(members):
                    y[i], weight[i] = rows.y[row], rows.weight[row]
                    for k in range(len(inputs)):
                        inputs[k, i] = settings.inputs[k, row]
                predictor = problem.cells.predictor[dense + level]
                given = y, inputs, weight, scale, likelihood.constant
                width = _WIDTH / math.sqrt(precision + factor * shared.surrogate.diagonal[level])
                step, loss = width * rng.standard_normal(), call(likelihood.loss, given)
                for i in range(len(members)):
                    inputs[predictor, i] += step * settings.multiplier[start + i]
                new_loss = call(likelihood.loss, given)
                if rng.standard_exponential() > new_loss - loss + step * (
                    pull + precision * step / 2
                ):
                    values[level], loss, accepted = values[level] + step, new_loss, accepted + 1
                    for i, row in enumerate(members):
                        settings.inputs[predictor, row] = inputs[predictor, i]
                total += loss
        shared.loss[0] = total
        return accepted / len(values)
