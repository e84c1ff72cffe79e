"""A quadratic stand-in for the loss, fitted during tuning. A poor one is slow and not wrong."""

from itertools import chain
from typing import NamedTuple

import numpy as np

from cosreg.models.arrays import Array
from cosreg.samplers.kernels.coefficients import fill_prior_sd
from cosreg.samplers.kernels.levels import fill_phi, new_level_factor
from cosreg.samplers.kernels.loss import NearRows, Screen
from cosreg.samplers.kernels.problem import State
from cosreg.samplers.kernels.sums import Sums, new_sums
from cosreg.samplers.target.layout import Arrays, Layout
from cosreg.samplers.target.quadratic import (
    RowFit,
    cell_predictors,
    convex,
    fit_rows,
    regress_slopes,
    row_covariance,
    row_slopes,
    sum_quadratic,
)
from cosreg.samplers.target.screening import all_rows, fit_screen, near_rows, no_screen
from cosreg.samplers.variational.coefficients import CoefficientFactor

_SPREAD_DRAWS = 40  # from which each eta's spread is judged
_STEP = 1e-4  # in the log scale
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


def fit_surrogate(layout: Layout, draws: State, covariance: Array | None = None) -> Surrogate:
    """The quadratic fit of the loss where these draws lie.

    `covariance` is that of each row's predictors, if it is known already.
    """
    cells, rows, mixture = layout.cells, layout.rows, layout.regression.mixture
    centre, scale = draws.coefficients.mean(axis=0), float(np.median(draws.scale))
    chosen = draws.coefficients[:: max(len(draws.scale) // _SPREAD_DRAWS, 1)]
    skewed = layout.regression.family.support.discrete and len(layout.regression.predictors) == 1
    if skewed and covariance is None and not mixture:
        centre = chosen.mean(axis=0)
        mean = cell_predictors(layout, centre)[:, rows.cell]
        fit = _fit_to_draws(layout, mean, chosen - centre, scale)
    else:
        if covariance is None:
            covariance = row_covariance(layout, (chosen - centre) / np.sqrt(len(chosen)))
        mean = cell_predictors(layout, centre)[:, rows.cell]
        covariance = covariance + 1e-12 * covariance.mean(axis=0)
        fit = fit_rows(layout, mean, covariance, scale)
    sums, unit = new_sums(cells), scale if layout.scaled else 1.0
    sum_quadratic(layout, unit * fit.curvature, unit * fit.weighted(mean), sums)
    sums = sums._replace(eta=np.zeros(0), precision=np.zeros(0), weighted=np.zeros(0))  # for memory
    if not (mixture and mixture.kinked):
        return Surrogate(
            sums, no_screen(layout), all_rows(layout), _drift(layout, sums, mean, scale)
        )

    assert covariance is not None
    eta, sd = rows.offset + mean[0], np.sqrt(covariance[:, 0, 0] + 1e-300)
    reach = np.abs(rows.y - eta)
    nearest = near_rows(layout, centre, eta, reach < _KICK_REACH * sd)
    if cells.ancestors.size:  # the screen's bound is for independent levels
        return Surrogate(sums, no_screen(layout), nearest)
    extremes = np.union1d(draws.smoothness.argmin(axis=0), np.arange(0, len(draws.scale), 20))
    variances = np.mean([prior_sd(layout, draws.at(index)) ** 2 for index in extremes], axis=0)
    # A cosine that these draws have switched off may be less so in later ones.
    information = np.concatenate([np.diag(sums.gram), sums.diagonal]) / scale
    floor = 1e-4 / np.where(information > 0, information, np.inf)
    typical = draws.at(0)._replace(scale=np.full(1, scale))
    gaussian = coefficient_posterior(layout, sums, np.sqrt(np.maximum(variances, floor)), typical)
    screen = fit_screen(layout, gaussian, draws.coefficients, eta, reach, sd)
    return Surrogate(sums, screen, nearest)


def _fit_to_draws(layout: Layout, mean: Array, deviations: Array, scale: float) -> RowFit:
    """Over the draws themselves. With few events eta has a long tail on one side. A normal as wide
    would climb the wall of e^eta on the other, and make the surrogate far too steep.
    """
    # A pair of near points gives a curvature even to a row that has not moved.
    near = [np.full_like(mean, step) for step in (-_STEP, _STEP)]
    distances = (cell_predictors(layout, away)[:, layout.rows.cell] for away in deviations)
    slope, curvature = regress_slopes(
        (1 / (len(deviations) + 2), away, row_slopes(layout, mean + away, scale))
        for away in chain(near, distances)
    )
    return RowFit(slope, convex(curvature))


def _drift(layout: Layout, sums: Sums, mean: Array, scale: float) -> Array:
    """Censoring and other predictors tie the linear coefficients to the scale."""
    tied = layout.regression.marks or len(mean) > 1
    if not (tied and layout.regression.scale_prior) or layout.prior.beta_scaled:
        return np.zeros(0)
    low, high = (row_slopes(layout, mean, scale * np.exp(step)) for step in (-_STEP, _STEP))
    linear, change = layout.span(-1), new_sums(layout.cells)
    sum_quadratic(layout, np.zeros((len(mean), *mean.shape)), (low - high) / (2 * _STEP), change)
    gram = sums.gram[linear, linear]
    precision = np.eye(len(gram)) + np.tril(gram) + np.tril(gram, -1).T
    return np.linalg.solve(precision, change.moment[linear])


def prior_sd(layout: Arrays, state: State) -> Array:
    sd = np.empty(layout.cells.size)
    fill_prior_sd(layout.prior, state, sd)
    return sd


def coefficient_posterior(layout: Layout, sums: Sums, sd: Array, state: State) -> CoefficientFactor:
    """The coefficients' posterior under the surrogate, given their prior sds, phi and the scale."""
    factor = 1 / state.scale[0] if layout.scaled else 1.0
    levels = new_level_factor(len(sums.diagonal), sums.ancestors)
    fill_phi(layout.prior, state, levels)
    return CoefficientFactor(sums, factor, -2 * np.log(sd), layout.prior.mean, levels.phi)
