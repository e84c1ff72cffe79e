"""The two passes over the cells, X c and X'r. Neither stores a basis."""

import numpy as np

from cosreg.models.basics.arrays import Array
from cosreg.models.compiled import inline_kernel, kernel
from cosreg.models.compiled.primitives import plus, scratch
from cosreg.samplers.target.problem import BLOCK, Cells

_STEPS = 8  # of a recurrence at a time, which keeps its values in registers


@inline_kernel
def _in_use(cells: Cells, series: int, coefficients: Array) -> int:
    """Where a series ends, without its trailing zeros."""
    stop = cells.series[series + 1]
    while stop > cells.series[series] and coefficients[stop - 1] == 0:
        stop -= 1
    return int(stop)


@kernel
def predict_cells(cells: Cells, coefficients: Array, eta: Array) -> None:
    """eta = X c, by Clenshaw's (1955) recurrence b_j = c_j + multiplier b_(j+1) - b_(j+2).

    A series sums to b_1 v_1 - b_2 v_0.
    """
    columns, linear = cells.columns, cells.series[0]
    total, near, far, c = scratch(BLOCK), scratch(BLOCK), scratch(BLOCK), scratch(_STEPS)
    for block in range(len(columns)):
        for i in range(BLOCK):
            total[i] = 0.0
        for j in range(0, linear - linear % 4, 4):
            c0, c1, c2, c3 = coefficients[j : j + 4]
            x = columns[block, j : j + 4]
            if c0 or c1 or c2 or c3:
                for i in range(BLOCK):
                    total[i] += (c0 * x[0, i] + c1 * x[1, i]) + (c2 * x[2, i] + c3 * x[3, i])
        for j in range(linear - linear % 4, linear):
            c0 = coefficients[j]
            if c0:
                for i in range(BLOCK):
                    total[i] += c0 * columns[block, j, i]
        for s in range(len(cells.cosine)):
            at, start, stop = linear + 3 * s, cells.series[s], _in_use(cells, s, coefficients)
            if stop == start:
                continue
            for i in range(BLOCK):
                near[i], far[i] = 0.0, 0.0
            for j in range(start + (stop - start - 1) // _STEPS * _STEPS, start - 1, -_STEPS):
                for k in range(_STEPS):
                    c[k] = coefficients[j + k] if j + k < stop else 0.0
                for i in range(BLOCK):
                    multiplier, b1, b2 = columns[block, at, i], near[i], far[i]
                    for k in range(_STEPS):
                        b1, b2 = c[_STEPS - 1 - k] - b2 + multiplier * b1, b1
                    near[i], far[i] = b1, b2
            for i in range(BLOCK):
                total[i] += near[i] * columns[block, at + 2, i] - far[i] * columns[block, at + 1, i]
        for slot in range(cells.levels.shape[1]):
            multipliers = columns[block, slot - cells.levels.shape[1]]
            for i in range(BLOCK):
                total[i] += multipliers[i] * coefficients[np.uintp(cells.levels[block, slot, i])]
        for i in range(BLOCK):
            eta[np.uintp(block * BLOCK + i)] = total[i]


@kernel
def add_gradient(cells: Cells, slopes: Array, coefficients: Array, gradient: Array) -> None:
    """gradient += X'r, for the cells' `slopes` r. Each series stops at its last coefficient in use.

    The products r v_j follow the same recurrence as the v_j.
    """
    columns, linear = cells.columns, cells.series[0]
    last, this, sums = scratch(BLOCK), scratch(BLOCK), scratch(_STEPS)
    for block in range(len(columns) - 1, -1, -1):  # those of X c that are still in the cache first
        r = slopes[block * BLOCK : (block + 1) * BLOCK]
        for j in range(linear):
            if coefficients[j]:
                total = 0.0
                for i in range(BLOCK):
                    total = plus(total, r[i] * columns[block, j, i])
                gradient[j] += total
        for s in range(len(cells.cosine)):
            at, start, stop = linear + 3 * s, cells.series[s], _in_use(cells, s, coefficients)
            if stop == start:
                continue
            for i in range(BLOCK):
                last[i] = r[i] * columns[block, at + 1, i]
                this[i] = r[i] * columns[block, at + 2, i]
            for j in range(start, stop, _STEPS):
                for k in range(_STEPS):
                    sums[k] = 0.0
                for i in range(BLOCK):
                    multiplier, before, now = columns[block, at, i], last[i], this[i]
                    for k in range(_STEPS):
                        sums[k] = plus(sums[k], now)
                        before, now = now, multiplier * now - before
                    last[i], this[i] = before, now
                for k in range(_STEPS):
                    if j + k < stop:
                        gradient[j + k] += sums[k]
        for slot in range(cells.levels.shape[1]):
            multipliers = columns[block, slot - cells.levels.shape[1]]
            for i in range(BLOCK):
                gradient[np.uintp(cells.levels[block, slot, i])] += multipliers[i] * r[i]
