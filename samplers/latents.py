"""The pass over the rows: draw their latents and sum the regression that these imply."""

import numpy as np

from cosreg.models.compiled import kernel
from cosreg.models.families import draw_latents, total_loss, working_rows
from cosreg.samplers.layout import Likelihood, Rows
from cosreg.samplers.sums import Sums

_CHUNK = 512


@kernel
def sum_loss(likelihood: Likelihood, rows: Rows, scale: float, sums: Sums) -> float:
    """The family's total loss at the fitted values in `sums`."""
    eta, total = np.empty(_CHUNK), 0.0
    for start in range(0, len(rows.y), _CHUNK):
        stop = min(start + _CHUNK, len(rows.y))
        cell = rows.cell[start:stop]
        for i in range(len(cell)):
            eta[i] = sums.eta[np.uintp(cell[i])]
        y, weight = rows.y[start:stop], rows.weight[start:stop]
        total += total_loss(likelihood.code, likelihood.parameter, y, eta, weight, scale)
    return total


@kernel
def sum_rows(
    rng: np.random.Generator, likelihood: Likelihood, rows: Rows, scale: float, sums: Sums
) -> None:
    """Draw each row's latent, add its precision and weighted target to its cell, and forget it."""
    code, parameter = likelihood.code, likelihood.parameter
    eta, latent = np.empty(_CHUNK), np.empty(_CHUNK)
    precision, target = np.empty(_CHUNK), np.empty(_CHUNK)
    square = cell_precision = cell_weighted = 0.0
    previous = -1
    for start in range(0, len(rows.y), _CHUNK):
        stop = min(start + _CHUNK, len(rows.y))
        y, weight, cell = rows.y[start:stop], rows.weight[start:stop], rows.cell[start:stop]
        for i in range(len(cell)):
            eta[i] = sums.eta[np.uintp(cell[i])]
        draw_latents(rng, code, parameter, y, eta, weight, scale, latent, target)
        working_rows(code, parameter, y, weight, latent, precision, target)
        for i in range(len(cell)):
            # Rows are sorted by cell, so running totals that restart need no clearing pass.
            same, previous = 1.0 if cell[i] == previous else 0.0, cell[i]
            cell_precision = same * cell_precision + precision[i]
            cell_weighted = same * cell_weighted + precision[i] * target[i]
            square += precision[i] * target[i] * target[i]
            sums.precision[np.uintp(previous)] = cell_precision
            sums.weighted[np.uintp(previous)] = cell_weighted
    sums.square[0] = square
