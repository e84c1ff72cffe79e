"""The loss, which is minus the log-likelihood without latents, and its gradient.

The check loss is linear in every row whose residual keeps its sign (Portnoy and Koenker 1997).
The rows that are far from the fit are therefore summed once, and only the near ones are visited.
"""

import math
from typing import NamedTuple

import numpy as np

from cosreg.models.basics.arrays import Array
from cosreg.models.compiled import inline_kernel, kernel
from cosreg.models.compiled.indirect import call, call_outside
from cosreg.models.compiled.primitives import dot
from cosreg.samplers.target.passes import add_gradient, predict_cells
from cosreg.samplers.target.problem import BLOCK, Cells, Likelihood, Problem, Rows
from cosreg.samplers.target.sums import Sums, add_slopes, new_sums, sum_squares

CHUNK = 512
"""Rows handed to a family at a time."""


class Room(NamedTuple):
    """Scratch space for a pass over the rows."""

    fitted: Array
    pulls: Array
    """By predictor and cell: X c, and the sum of the rows' slopes."""
    precision: Array
    """By cell."""
    inputs: Array
    slopes: Array
    """By input or predictor, and row of a chunk."""
    selected: Array
    spare: Array
    unseen: Array
    """By coefficient. The last is the size up to which the passes take one for zero."""


def new_room(cells: Cells, rows: Rows) -> Room:
    predictors = cells.predictor.max(initial=0) + 1
    fitted, pulls = np.zeros((2, predictors, len(cells.columns) * BLOCK))
    inputs, slopes = np.zeros((2, len(rows.known), CHUNK))
    return Room(
        fitted, pulls, np.zeros(fitted.shape[1]), inputs, slopes, *np.zeros((3, cells.size))
    )


class NearRows(NamedTuple):
    """Some of the rows. The loss of the others is (constant + slope . c) / scale."""

    cells: Cells
    rows: Rows
    slope: Array
    constant: float
    rest: Sums = new_sums()
    """If these are filled, the others' loss also has their `sum_squares` / (2 scale)."""


class Screen(NamedTuple):
    """Near rows, and the region of coefficients within which no other row changes its sign."""

    near: NearRows
    nearest: NearRows
    """Those whose kinks a path feels. They only steer it, so any choice is exact."""
    centre: Array
    metric: Array
    level_slope: Array
    level_precision: Array
    """As `distance` uses them."""
    limit: float
    """Of `distance`; 0 if no rows are left out."""


def no_screen(cells: Cells, rows: Rows) -> Screen:
    every, vector, matrix = NearRows(cells, rows, np.zeros(cells.size), 0.0), np.zeros(0), np.eye(0)
    return Screen(every, every, vector, matrix, matrix, vector, 0.0)


@kernel
def distance(screen: Screen, coefficients: Array, change: Array) -> float:
    """|metric d|^2 + max_l precision_l (e_l + slope_l . d)^2, for a lower triangular metric.

    d is the change of the dense coefficients from the centre, and e that of the levels.
    """
    dense, total, worst = len(screen.metric), 0.0, 0.0
    for j in range(len(coefficients)):
        change[j] = coefficients[j] - screen.centre[j]
    for j in range(dense):
        total += dot(screen.metric[j, : j + 1], change) ** 2
    for level in range(len(coefficients) - dense):
        own = change[dense + level] + dot(screen.level_slope[level], change)
        worst = max(worst, screen.level_precision[level] * own * own)
    return total + worst


@inline_kernel
def _select(cells: Cells, predictor: int, coefficients: Array, room: Room) -> None:
    """The unseen coefficients and the other predictors' become zeros, which the passes skip."""
    for j in range(len(room.selected)):
        unused = (cells.predictor[j] != predictor) | (abs(coefficients[j]) < room.unseen[j])
        room.selected[j] = 0.0 if unused else coefficients[j]


@kernel
def predict(cells: Cells, coefficients: Array, room: Room) -> None:
    """Fill `room.fitted`."""
    for predictor in range(len(room.fitted)):
        _select(cells, predictor, coefficients, room)
        predict_cells(cells, room.selected, room.fitted[predictor])


@kernel
def gather(rows: Rows, start: int, stop: int, fitted: Array, inputs: Array) -> None:
    """Some rows' inputs, from the cells' `fitted` values."""
    cell, gaps = rows.cell[start:stop], 0
    for i in range(len(cell)):
        gaps |= cell[i] - cell[0] - i
    for k in range(len(rows.known)):
        known, values = rows.known[k, start:stop], inputs[k]
        if k < len(fitted) and not gaps:  # a row in each cell, which is far quicker
            source = fitted[k, cell[0] :]
            for i in range(len(cell)):
                values[i] = known[i] + source[i]
        elif k < len(fitted):
            source = fitted[k]
            for i in range(len(cell)):
                values[i] = known[i] + source[np.uintp(cell[i])]
        else:
            for i in range(len(cell)):
                values[i] = known[i]


@kernel
def rows_loss(rows: Rows, likelihood: Likelihood, room: Room, scale: float) -> float:
    """The family's total loss at `room.fitted`."""
    total = 0.0
    for start in range(0, len(rows.y), CHUNK):
        stop = min(start + CHUNK, len(rows.y))
        gather(rows, start, stop, room.fitted, room.inputs)
        y, weight = rows.y[start:stop], rows.weight[start:stop]
        total += call(likelihood.loss, (y, room.inputs, weight, scale, likelihood.constant))
    return math.inf if math.isnan(total) else total


@kernel
def sum_loss(
    problem: Problem, screen: Screen, coefficients: Array, scale: float, room: Room
) -> float:
    """The exact loss, from the near rows where that is enough."""
    if problem.likelihood.outside:
        return float(call_outside(problem.likelihood.outside, coefficients, room.spare))
    cells, rows, slope, constant = problem.cells, problem.rows, room.spare[:0], 0.0
    if len(screen.near.rest.moment):
        cells, rows = screen.near.cells, screen.near.rows
        constant = sum_squares(screen.near.rest, coefficients) / 2
    elif screen.limit and distance(screen, coefficients, room.spare) < screen.limit:
        cells, rows, slope, constant, _ = screen.near
    predict(cells, coefficients, room)
    far = (constant + dot(slope, room.selected)) / scale
    return far + rows_loss(rows, problem.likelihood, room, scale)


@kernel
def loss_gradient(
    near: NearRows,
    likelihood: Likelihood,
    coefficients: Array,
    scale: float,
    room: Room,
    gradient: Array,
) -> None:
    """X'r, for each row's slope r in the predictor that each coefficient enters."""
    if likelihood.outside:
        call_outside(likelihood.outside, coefficients, gradient)
        return
    cells = near.cells
    predict(cells, coefficients, room)
    _sum_slopes(near.rows, len(cells.columns) * BLOCK, likelihood, scale, room)
    for predictor in range(len(room.fitted)):
        _select(cells, predictor, coefficients, room)
        for j in range(len(gradient)):
            room.spare[j] = near.slope[j] / scale
        add_gradient(cells, room.pulls[predictor], room.selected, room.spare)
        for j in range(len(gradient)):
            gradient[j] = room.spare[j] if cells.predictor[j] == predictor else gradient[j]
    if len(near.rest.moment):
        add_slopes(near.rest, 1 / scale, coefficients, gradient)


@kernel
def _sum_slopes(rows: Rows, count: int, likelihood: Likelihood, scale: float, room: Room) -> None:
    """Fill `room.pulls`, for this many cells."""
    for predictor in range(len(room.pulls)):
        for cell in range(count):
            room.pulls[predictor, cell] = 0.0
    for start in range(0, len(rows.y), CHUNK):
        stop = min(start + CHUNK, len(rows.y))
        gather(rows, start, stop, room.fitted, room.inputs)
        y, weight, cells = rows.y[start:stop], rows.weight[start:stop], rows.cell[start:stop]
        call(likelihood.slopes, (y, room.inputs, weight, scale, likelihood.constant, room.slopes))
        for predictor in range(len(room.pulls)):
            pulls, slopes = room.pulls[predictor], room.slopes[predictor]
            for i in range(len(cells)):
                pulls[np.uintp(cells[i])] += slopes[i]
