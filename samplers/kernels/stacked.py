"""The loss and its gradient for a family with several predictors, or with censoring."""

import numpy as np

from cosreg.models.arrays import Array
from cosreg.models.compiled import allocating_kernel
from cosreg.models.compiled.indirect import call
from cosreg.samplers.kernels.loss import CHUNK
from cosreg.samplers.kernels.passes import add_gradient, predict_cells
from cosreg.samplers.kernels.problem import BLOCK, Cells, Likelihood, Rows


@allocating_kernel
def stacked_loss(
    cells: Cells,
    rows: Rows,
    likelihood: Likelihood,
    coefficients: Array,
    scale: float,
    gradient: Array,
) -> float:
    """The loss; or if `gradient` has room, that. Predictor k is X c with all but its own c at 0."""
    slot, known, used = likelihood.slot, likelihood.known, 1
    for j in range(len(slot)):
        used = max(used, slot[j] + 1)
    own, fitted = np.zeros((used, len(slot))), np.empty((used, len(cells.columns) * BLOCK))
    for j in range(len(slot)):
        own[slot[j], j] = coefficients[j]
    for k in range(used):
        predict_cells(cells, own[k], fitted[k])
    eta, slope, total = np.empty(len(known) * CHUNK), np.empty(len(known) * CHUNK), 0.0
    by_cell = np.zeros((used, fitted.shape[1] if len(gradient) else 0))
    for start in range(0, len(rows.y), CHUNK):
        n = min(CHUNK, len(rows.y) - start)
        y, weight, cell = rows.y[start : start + n], rows.weight[start:], rows.cell[start:]
        for k in range(len(known)):
            target, source = eta[k * n :], known[k, start:]
            for i in range(n):
                target[i] = source[i]
            for i in range(n if k < used else 0):
                target[i] += fitted[k, np.uintp(cell[i])]
        if not len(gradient):
            total += call(likelihood.loss, (y, eta, weight, scale, likelihood.constant))
            continue
        call(likelihood.slope, (y, eta, weight, scale, likelihood.constant, slope))
        for k in range(used):
            for i in range(n):
                by_cell[k, np.uintp(cell[i])] += slope[k * n + i]
    for k in range(used if len(gradient) else 0):
        found = np.zeros(len(slot))
        add_gradient(cells, by_cell[k], own[k], found)
        for j in range(len(slot)):
            gradient[j] = found[j] if slot[j] == k else gradient[j]
    return total
