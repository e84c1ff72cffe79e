"""A quadratic stand-in for the loss, fitted during tuning. A poor one is slow and not wrong."""

from typing import NamedTuple

import numpy as np

from cosreg.models.arrays import Array
from cosreg.models.families.base import Moments
from cosreg.samplers.kernels.coefficients import fill_prior_sd
from cosreg.samplers.kernels.levels import fill_phi, new_level_factor
from cosreg.samplers.kernels.loss import NearRows, Screen, loss_gradient
from cosreg.samplers.kernels.passes import predict_cells
from cosreg.samplers.kernels.problem import State
from cosreg.samplers.kernels.sums import Sums, new_sums, sum_rows_given
from cosreg.samplers.layout import Arrays, Layout
from cosreg.samplers.screening import all_rows, fit_screen, near_rows, no_screen
from cosreg.samplers.variational.coefficients import CoefficientFactor
from cosreg.samplers.variational.correction import positive_curvature
from cosreg.samplers.variational.stacked import (
    cell_predictors,
    expect_stacked,
    row_covariance,
    sum_stacked,
)

_SPREAD_DRAWS = 40  # from which each eta's spread is judged
_STEP = 1e-4  # in eta, for a curvature
_KICK_REACH = 3.0  # posterior sds, within which a row's kink is felt by the kicks


class Surrogate(NamedTuple):
    sums: Sums
    screen: Screen
    nearest: NearRows
    drift: Array = np.zeros(0)
    """How the best linear coefficients change with the log scale, if they do."""


def no_surrogate(layout: Arrays) -> Surrogate:
    """For a sweep of Gibbs moves, which need none."""
    return Surrogate(no_sums(), no_screen(layout), all_rows(layout))


def no_sums() -> Sums:
    return Sums(np.zeros((0, 0)), *np.zeros((6, 0)))


def _bare(sums: Sums) -> Sums:
    """Without the values by cell, which take much memory."""
    return sums._replace(eta=np.zeros(0), precision=np.zeros(0), weighted=np.zeros(0))


def fit_surrogate(layout: Layout, draws: State, variance: Array | None = None) -> Surrogate:
    """The loss's slope and curvature, averaged over a normal for each eta that fits these draws.

    `variance` is that of each row's eta, if it is known already.
    """
    cells, rows, sums = layout.cells, layout.rows, new_sums(layout.cells)
    centre, family = draws.coefficients.mean(axis=0), layout.regression.family
    chosen = draws.coefficients[:: max(len(draws.scale) // _SPREAD_DRAWS, 1)]
    skewed = variance is None and not layout.regression.mixture
    if family.stacked:
        return _stacked_surrogate(layout, centre, chosen, float(np.median(draws.scale)))
    if variance is None:
        for draw in chosen:
            predict_cells(cells, draw - centre, sums.eta)
            sums.precision[:] += sums.eta**2
        variance = sums.precision[rows.cell] / len(chosen)
    predict_cells(cells, centre, sums.eta)
    mean, sd = sums.eta[rows.cell], np.sqrt(variance + 1e-12 * variance.mean() + 1e-300)
    eta, scale = rows.offset + mean, float(np.median(draws.scale))
    if skewed:
        mean, slope, curvature = _averages(layout, chosen, scale, sums.eta)
    else:
        slope, curvature = family.smoothed_derivatives(rows.y, {"eta": eta, "scale": scale}, sd)
    weight = rows.weight * (scale if layout.scaled else 1.0)
    curvature = positive_curvature(weight * curvature)
    sum_rows_given(cells, rows, curvature, curvature * mean + weight * slope, sums)
    sums = _bare(sums)

    reach = family.linear_reach(rows.y, eta)
    if reach is None:
        return Surrogate(sums, no_screen(layout), all_rows(layout))
    nearest = near_rows(layout, centre, eta, reach < _KICK_REACH * sd)
    if cells.ancestors.size:  # the screen's bound is for independent levels
        return Surrogate(sums, no_screen(layout), nearest)
    extremes = np.union1d(draws.smoothness.argmin(axis=0), np.arange(0, len(draws.scale), 20))
    variances = np.mean([prior_sd(layout, draws.at(index)) ** 2 for index in extremes], axis=0)
    # A cosine that these draws have switched off may be less so in later ones.
    information = np.concatenate([np.diag(sums.gram), sums.diagonal]) / scale
    floor = 1e-4 / np.where(information > 0, information, np.inf)
    typical = draws.at(0)._replace(scale=np.full(1, scale))
    gaussian = conditional(layout, sums, np.sqrt(np.maximum(variances, floor)), typical)
    screen = fit_screen(layout, gaussian, draws.coefficients, eta, reach, sd)
    return Surrogate(sums, screen, nearest)


def _stacked_surrogate(layout: Layout, centre: Array, draws: Array, scale: float) -> Surrogate:
    covariance = row_covariance(layout, (draws - centre) / np.sqrt(len(draws)))
    eta, sums = cell_predictors(layout, centre)[:, layout.rows.cell], new_sums(layout.cells)
    found = expect_stacked(layout, eta, covariance, Moments(1 / scale, 0.0))
    sum_stacked(layout, found.precision, found.weighted, sums)

    problem, linear, (low, high) = layout.problem(), layout.span(-1), np.zeros((2, len(centre)))
    for step, gradient in (-_STEP, low), (_STEP, high):
        loss_gradient(
            all_rows(layout),
            problem.likelihood,
            centre,
            scale * np.exp(step),
            sums.eta,
            sums.eta,
            gradient,
        )
    gram = sums.gram[linear, linear]
    precision = np.eye(len(gram)) + np.tril(gram) + np.tril(gram, -1).T
    drift = np.linalg.solve(precision, (low - high)[linear] / (2 * _STEP))
    return Surrogate(_bare(sums), no_screen(layout), all_rows(layout), drift)


def _averages(layout: Layout, draws: Array, scale: float, room: Array) -> Array:
    """Each row's eta without its offset, slope and curvature, averaged over the draws themselves.

    With few events eta has a long tail on one side. A normal as wide would climb the wall of
    e^eta on the other, and make the surrogate far too steep.
    """
    rows, family = layout.rows, layout.regression.family
    totals, ones = np.zeros((3, len(rows.y))), np.ones(len(rows.y))
    low, high = np.empty((2, len(rows.y)))
    for draw in draws:
        predict_cells(layout.cells, draw, room)
        eta = room[rows.cell]
        for step, found in (-_STEP, low), (_STEP, high):
            family.loss_slope(rows.y, rows.offset + eta + step, ones, scale, family.constant, found)
        totals += np.array([eta, -(low + high) / 2, (high - low) / (2 * _STEP)])
    return totals / len(draws)


def prior_sd(layout: Arrays, state: State) -> Array:
    sd = np.empty(layout.cells.size)
    fill_prior_sd(layout.prior, state, sd)
    return sd


def conditional(layout: Layout, sums: Sums, sd: Array, state: State) -> CoefficientFactor:
    """The coefficients' posterior under the surrogate, given their prior sds, phi and the scale."""
    factor = 1 / state.scale[0] if layout.scaled else 1.0
    levels = new_level_factor(len(sums.diagonal), sums.ancestors)
    fill_phi(layout.prior, state, levels)
    return CoefficientFactor(sums, factor, -2 * np.log(sd), layout.prior.mean, levels.phi)
