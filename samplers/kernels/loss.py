"""The loss, which is minus the log-likelihood without latents, and its gradient.

The check loss is linear in every row whose residual keeps its sign (Portnoy and Koenker 1997).
The rows that are far from the fit are therefore summed once, and only the near ones are visited.
"""

import math
from typing import NamedTuple

import numpy as np

from cosreg.models.arrays import Array
from cosreg.models.compiled import inline_kernel, kernel
from cosreg.models.compiled.indirect import call, call_outside
from cosreg.models.compiled.primitives import plus, scratch
from cosreg.samplers.kernels.passes import add_gradient, predict_cells
from cosreg.samplers.kernels.problem import Cells, Likelihood, Problem, Rows

CHUNK = 512
"""Rows handed to a family at a time."""


class NearRows(NamedTuple):
    """Some of the rows. The loss of the others is (constant + slope . c) / scale."""

    cells: Cells
    rows: Rows
    slope: Array
    constant: float


class Screen(NamedTuple):
    """Near rows, and the region of coefficients within which no other row changes its sign."""

    near: NearRows
    centre: Array
    metric: Array
    level_slope: Array
    level_precision: Array
    """As `distance` uses them."""
    limit: float
    """Of `distance`; 0 if no rows are left out."""


@inline_kernel
def dot(one: Array, other: Array) -> float:
    """Over the length of `one`."""
    total = 0.0
    for j in range(len(one)):
        total = plus(total, one[j] * other[j])
    return total


@kernel
def distance(screen: Screen, coefficients: Array, change: Array) -> float:
    """|metric d|^2 + max_l precision_l (e_l + slope_l . d)^2.

    d is the change of the dense coefficients from the centre, and e that of the levels.
    """
    dense, total, worst = len(screen.metric), 0.0, 0.0
    for j in range(len(coefficients)):
        change[j] = coefficients[j] - screen.centre[j]
    for j in range(dense):
        total += dot(screen.metric[j], change) ** 2
    for level in range(len(coefficients) - dense):
        own = change[dense + level] + dot(screen.level_slope[level], change)
        worst = max(worst, screen.level_precision[level] * own * own)
    return total + worst


@kernel
def gather_eta(rows: Rows, start: int, stop: int, fitted: Array, eta: Array) -> None:
    """Some rows' eta, from the cells' `fitted` values."""
    cell, offset = rows.cell[start:stop], rows.offset[start:stop]
    for i in range(len(cell)):
        eta[i] = offset[i] + fitted[np.uintp(cell[i])]


@kernel
def rows_loss(rows: Rows, likelihood: Likelihood, fitted: Array, scale: float) -> float:
    """The family's total loss at the cells' `fitted` values."""
    eta, total = scratch(CHUNK), 0.0
    for start in range(0, len(rows.y), CHUNK):
        stop = min(start + CHUNK, len(rows.y))
        gather_eta(rows, start, stop, fitted, eta)
        y, weight = rows.y[start:stop], rows.weight[start:stop]
        total += call(likelihood.loss, (y, eta, weight, scale, likelihood.constant))
    return total


@kernel
def sum_loss(
    problem: Problem, screen: Screen, coefficients: Array, scale: float, fitted: Array
) -> float:
    """The exact loss, from the near rows where that is enough. `fitted` is scratch space."""
    if problem.likelihood.outside:
        return float(call_outside(problem.likelihood.outside, coefficients, fitted))
    if problem.likelihood.stacked:
        given = problem.cells, problem.rows, problem.likelihood, coefficients, scale, fitted[:0]
        found: float = call(problem.likelihood.stacked, given)
        return math.inf if math.isnan(found) else found
    cells, rows, total = problem.cells, problem.rows, 0.0
    if screen.limit and distance(screen, coefficients, fitted) < screen.limit:
        cells, rows, slope, constant = screen.near
        total = (constant + dot(slope, coefficients)) / scale
    predict_cells(cells, coefficients, fitted)
    total += rows_loss(rows, problem.likelihood, fitted, scale)
    return math.inf if math.isnan(total) else total


@kernel
def loss_gradient(
    near: NearRows,
    likelihood: Likelihood,
    coefficients: Array,
    scale: float,
    fitted: Array,
    slopes: Array,
    gradient: Array,
) -> None:
    """X'r, for each row's slope r. `fitted` and `slopes` are scratch space for the cells."""
    if likelihood.outside:
        call_outside(likelihood.outside, coefficients, gradient)
        return
    if likelihood.stacked:
        call(likelihood.stacked, (near.cells, near.rows, likelihood, coefficients, scale, gradient))
        return
    cells, rows = near.cells, near.rows
    predict_cells(cells, coefficients, fitted)
    eta, slope = scratch(CHUNK), scratch(CHUNK)
    for cell in range(cells.columns.shape[0] * cells.columns.shape[2]):
        slopes[cell] = 0.0
    for start in range(0, len(rows.y), CHUNK):
        stop = min(start + CHUNK, len(rows.y))
        gather_eta(rows, start, stop, fitted, eta)
        y, weight, own = rows.y[start:stop], rows.weight[start:stop], rows.cell[start:stop]
        call(likelihood.slope, (y, eta, weight, scale, likelihood.constant, slope))
        for i in range(len(own)):
            slopes[np.uintp(own[i])] += slope[i]
    for j in range(len(gradient)):
        gradient[j] = near.slope[j] / scale
    add_gradient(cells, slopes, coefficients, gradient)
