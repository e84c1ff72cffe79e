"""The scale, moved with the whitened levels held.

Where about each row has a level of its own, the levels pin the residuals and so the scale. Here
they follow it: nearer to the rows as the noise shrinks, and back towards their prior as it grows.
"""

import math
from typing import NamedTuple

import numpy as np

from cosreg.models.basics.arrays import Array, Indices
from cosreg.models.compiled import kernel
from cosreg.models.compiled.primitives import assign, dot
from cosreg.samplers.gaussian.levels import (
    colour_levels,
    fill_residual,
    level_determinant,
    level_evidence,
    whiten_levels,
)
from cosreg.samplers.gaussian.surrogate import Surrogate
from cosreg.samplers.gaussian.whitening import assign_rows, outdate
from cosreg.samplers.mcmc.moves.base import Move, Shared, factor_at, loss_at
from cosreg.samplers.mcmc.moves.proposals import propose, refactor_levels
from cosreg.samplers.mcmc.moves.scales.metropolis import ScaleLoss, scale_loss_at
from cosreg.samplers.mcmc.moves.scales.rescaling import log_rescaling, prior_rescaling, rescale
from cosreg.samplers.planning.work import CROWDED
from cosreg.samplers.target.layout import Arrays, Layout
from cosreg.samplers.target.problem import PriorTable, Problem, State
from cosreg.samplers.target.sums import level_square, sum_squares

_RIDGES, _ACCEPTANCE = 2, 0.4
_REACH = 15.0  # of s; far beyond it, rounding in the factor outweighs any prior


def pins_scale(layout: Layout) -> bool:
    regression, levels = layout.regression, layout.cells.size - layout.cells.dense
    free = regression.scale_prior and layout.kernels.has_scale and regression.family.believed
    return bool(free and levels > CROWDED * regression.weights.sum())


class _Settings(NamedTuple):
    given_latents: bool
    width: Array
    scale_loss: ScaleLoss
    relative: Indices
    """The terms in the block of levels whose tau2 the scale multiplies."""
    alone: PriorTable
    """The prior with the block's other terms switched off."""
    rest: PriorTable
    """The prior as if the scale multiplied only the tau2 of dense terms."""


@kernel
def _density(problem: Problem, shared: Shared, state: State, own: _Settings, first: bool) -> float:
    """`level_evidence` less what the loss adds to the levels' quadratic, c'Gc / 2 - r'c.

    The `first` call whitens the levels. Later ones colour them, in the third row of scratch space.
    """
    sums, dense = shared.sums if own.given_latents else shared.surrogate, problem.cells.dense
    w, work, scale = shared.whitening, shared.by_coefficient, state.scale[0]
    white, residual, c, factor = (
        work[0, dense:],
        work[1, dense:],
        work[2],
        factor_at(problem, scale),
    )
    assign(c, state.coefficients)
    fill_residual(sums, factor, c, residual)
    refactor_levels(problem.prior, sums, factor, state, w)
    if first:
        whiten_levels(w.levels, residual, c[dense:], white)
    else:
        colour_levels(w.levels, residual, white, c[dense:])
    value = level_evidence(w.levels, w.work[dense:], residual)
    value += factor * level_square(sums, c[dense:]) / 2 - dot(residual, c[dense:])
    if own.given_latents:
        count = problem.likelihood.total_weight
        return float(value - (factor * sum_squares(sums, c) + count * math.log(scale)) / 2)
    value -= loss_at(problem, shared, c, scale)
    return float(value - scale_loss_at(problem, shared, own.scale_loss, scale))


@kernel
def _log_spread(problem: Problem, shared: Shared, state: State, own: _Settings) -> float:
    """log det(the rows' covariance over the noise's) / n, from the relative terms alone."""
    sums, dense = shared.sums if own.given_latents else shared.surrogate, problem.cells.dense
    w = shared.whitening
    refactor_levels(own.alone, sums, factor_at(problem, state.scale[0]), state, w)
    return float(level_determinant(w.levels, w.work[dense:]) / problem.likelihood.total_weight)


class ScaleWithLevels(Move):
    statistic = "scale_with_levels_acceptance"

    def __init__(self, given_latents: bool) -> None:
        self.given_latents, self.width = given_latents, np.full(1, 0.5)

    def settings(self, layout: Arrays, surrogate: Surrogate) -> _Settings:
        assert isinstance(layout, Layout)
        prior = layout.prior
        is_dense = prior.bounds[:-1] < layout.cells.dense
        off = [
            term
            for term, kept in zip(layout.terms, is_dense | prior.scaled, strict=True)
            if not kept
        ]
        usable = layout.scaled and not any(term.prior.variance.phi for term in off)
        relative = np.flatnonzero(usable & prior.scaled & ~is_dense)
        alone = prior._replace(spread=prior.spread * (1 - layout.mask(off)))
        given = relative, alone, prior._replace(scaled=prior.scaled & is_dense)
        return _Settings(self.given_latents, self.width, ScaleLoss.of(layout), *given)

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
        """Metropolis steps that multiply the scale by e^s, tested on `_density` and the priors.

        In some, s is a random step. Others propose a relative term's hyperparameters, and take
        the s that keeps the determinant of the rows' covariance, which the data fix.
        """
        prior, w, width = problem.prior, shared.whitening, settings.width
        kept, relative = w.hyper[w.current[0]], settings.relative
        current, accepted = _density(problem, shared, state, settings, True), 0
        ridges, steps = (_RIDGES, _RIDGES + 1) if len(relative) else (0, 2)
        spread = _log_spread(problem, shared, state, settings) if ridges else 0.0
        for attempt in range(steps):
            assign_rows(kept, state.hyper)
            scale, moved, ratio = state.scale[0], prior, 0.0
            if attempt < ridges:
                term = relative[int(rng.random() * len(relative))]
                ratio = propose(rng, prior, term, shared.proposals[term], state.hyper[term])
                s = spread - _log_spread(problem, shared, state, settings)
                moved = settings.rest
            else:
                s = width[0] * 3 ** rng.standard_normal() * (rng.random() - 0.5)
            terms = prior_rescaling(moved, state)
            rescale(moved, s, state)
            value = _density(problem, shared, state, settings, False)
            ratio += value - current + log_rescaling(terms, s) - log_rescaling(terms, 0.0)
            passed = math.log(rng.random()) < ratio < math.inf and abs(s) < _REACH
            if passed:
                current, spread, accepted = value, spread - s, accepted + 1
                assign(state.coefficients, shared.by_coefficient[2])
            else:
                assign_rows(state.hyper, kept)
                state.scale[0] = scale
            if tuning and attempt >= ridges:
                width[0] = min(width[0] * math.exp(0.1 * (passed - _ACCEPTANCE)), 5.0)
        outdate(w)
        shared.loss[0] = math.nan
        return float(accepted / steps)
