"""The pass over the rows for the loss, which is minus the log-likelihood without latents."""

import numpy as np

from cosreg.models.arrays import Array
from cosreg.models.compiled import kernel
from cosreg.models.compiled.indirect import call
from cosreg.samplers.kernels.problem import Problem, Rows
from cosreg.samplers.kernels.sums import predict_cells

CHUNK = 512
"""Rows handed to a family at a time."""


@kernel
def gather_eta(rows: Rows, start: int, stop: int, fitted: Array, eta: Array) -> None:
    """Some rows' eta, from the cells' `fitted` values."""
    cell, offset = rows.cell[start:stop], rows.offset[start:stop]
    for i in range(len(cell)):
        eta[i] = offset[i] + fitted[np.uintp(cell[i])]


@kernel
def sum_loss(problem: Problem, coefficients: Array, scale: float, fitted: Array) -> float:
    """The family's total loss. Fills the cells' `fitted` values on the way."""
    cells, rows, likelihood, _ = problem
    predict_cells(cells, coefficients, fitted)
    eta, total = np.empty(CHUNK), 0.0
    for start in range(0, len(rows.y), CHUNK):
        stop = min(start + CHUNK, len(rows.y))
        gather_eta(rows, start, stop, fitted, eta)
        y, weight = rows.y[start:stop], rows.weight[start:stop]
        total += call(likelihood.loss, (y, eta, weight, scale, likelihood.constant))
    return total
