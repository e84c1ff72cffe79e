"""The two passes over the cells, X c and X'r. Neither stores a basis."""

import numpy as np

from cosreg.models.arrays import Array
from cosreg.models.compiled import inline_kernel, kernel
from cosreg.models.compiled.primitives import plus, scratch
from cosreg.samplers.kernels.problem import BLOCK, Cells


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
    total, near, far = scratch(BLOCK), scratch(BLOCK), scratch(BLOCK)
    for block in range(len(columns)):
        for i in range(BLOCK):
            total[i] = 0.0
        for j in range(linear):
            c = coefficients[j]
            for i in range(BLOCK if c else 0):
                total[i] += c * columns[block, j, i]
        for s in range(len(cells.cosine)):
            at, start, stop = linear + 3 * s, cells.series[s], _in_use(cells, s, coefficients)
            if stop == start:
                continue
            for i in range(BLOCK):
                near[i], far[i] = 0.0, 0.0
            # Four steps at a time keep b in registers.
            for j in range(start + (stop - start - 1) // 4 * 4, start - 1, -4):
                c0 = coefficients[j]
                c1 = coefficients[j + 1] if j + 1 < stop else 0.0
                c2 = coefficients[j + 2] if j + 2 < stop else 0.0
                c3 = coefficients[j + 3] if j + 3 < stop else 0.0
                for i in range(BLOCK):
                    multiplier = columns[block, at, i]
                    b3 = c3 - far[i] + multiplier * near[i]
                    b2 = c2 - near[i] + multiplier * b3
                    b1 = c1 - b3 + multiplier * b2
                    near[i], far[i] = c0 - b2 + multiplier * b1, b1
            for i in range(BLOCK):
                total[i] += near[i] * columns[block, at + 2, i] - far[i] * columns[block, at + 1, i]
        for term in range(cells.levels.shape[1]):
            multipliers = columns[block, term - cells.levels.shape[1]]
            for i in range(BLOCK):
                total[i] += multipliers[i] * coefficients[np.uintp(cells.levels[block, term, i])]
        for i in range(BLOCK):
            eta[np.uintp(block * BLOCK + i)] = total[i]


@kernel
def add_gradient(cells: Cells, slopes: Array, coefficients: Array, gradient: Array) -> None:
    """gradient += X'r, for the cells' `slopes` r. Each series stops at its last coefficient in use.

    The products r v_j follow the same recurrence as the v_j.
    """
    columns, linear = cells.columns, cells.series[0]
    last, this = scratch(BLOCK), scratch(BLOCK)
    for block in range(len(columns)):
        r = slopes[block * BLOCK : (block + 1) * BLOCK]
        for j in range(linear):
            total = 0.0
            for i in range(BLOCK if coefficients[j] else 0):
                total = plus(total, r[i] * columns[block, j, i])
            gradient[j] += total
        for s in range(len(cells.cosine)):
            at, start, stop = linear + 3 * s, cells.series[s], _in_use(cells, s, coefficients)
            for i in range(BLOCK if stop > start else 0):
                last[i] = r[i] * columns[block, at + 1, i]
                this[i] = r[i] * columns[block, at + 2, i]
            for j in range(start, stop, 4):
                s0 = s1 = s2 = s3 = 0.0
                for i in range(BLOCK):
                    multiplier, t0 = columns[block, at, i], this[i]
                    t1 = multiplier * t0 - last[i]
                    t2 = multiplier * t1 - t0
                    t3 = multiplier * t2 - t1
                    last[i], this[i] = t3, multiplier * t3 - t2
                    s0, s1, s2, s3 = plus(s0, t0), plus(s1, t1), plus(s2, t2), plus(s3, t3)
                for k in range(min(4, stop - j)):
                    gradient[j + k] += (s0, s1, s2, s3)[k]
        for term in range(cells.levels.shape[1]):
            multipliers = columns[block, term - cells.levels.shape[1]]
            for i in range(BLOCK):
                gradient[np.uintp(cells.levels[block, term, i])] += multipliers[i] * r[i]
