"""The small Cholesky factor that both the smoothness and the coefficient update rest on.

Matrices are scaled by the prior, M = I + H G H with H the prior's standard deviations, so every
pivot is at least 1 however steeply the prior decays. A right-hand side rides along as the row
after the last. Only lower triangles are read or written.
"""

import math

import numpy as np

from cosreg.models.arrays import Array, Indices
from cosreg.models.compiled import kernel, summing_kernel

SPARE = 4
"""Rows that a matrix needs beyond its size: the right-hand side, and three to overshoot into."""


@summing_kernel
def _eliminate(matrix: Array, size: int) -> None:
    # Unsigned indices spare the check for negative ones, which would dominate loops this short.
    one, two, three = np.uintp(1), np.uintp(2), np.uintp(3)
    for j in range(np.uintp(size)):
        factor = 1.0
        for i in range(j, np.uintp(size + 1), np.uintp(4)):
            s0 = s1 = s2 = s3 = 0.0
            for k in range(j):
                value = matrix[j, k]
                s0 += matrix[i, k] * value
                s1 += matrix[i + one, k] * value
                s2 += matrix[i + two, k] * value
                s3 += matrix[i + three, k] * value
            top = matrix[i, j] - s0
            if i == j:
                top = max(top, 1.0)  # only rounding can take a pivot lower
                factor = 1 / math.sqrt(top)
            matrix[i, j] = top * factor
            matrix[i + one, j] = (matrix[i + one, j] - s1) * factor
            matrix[i + two, j] = (matrix[i + two, j] - s2) * factor
            matrix[i + three, j] = (matrix[i + three, j] - s3) * factor


@kernel
def factor_system(
    gram: Array, moment: Array, sd: Array, mean: Array, active: Indices, matrix: Array
) -> float:
    """Factor L L' = I + H G H, with r = L^-1 (H m + H^-1 mean) in the row after the last.

    Only the `active` coefficients take part. Returns |r|^2 / 2 - log det L. Up to a constant this
    is the log-likelihood with the coefficients, c ~ N(mean, H^2), integrated out.
    """
    size = len(active)
    for j in range(size):
        a, row = np.uintp(active[j]), matrix[j]
        for k in range(np.uintp(j + 1)):
            b = np.uintp(active[k])
            row[k] = sd[a] * sd[b] * gram[a, b]
        row[j] += 1
        matrix[size, j] = sd[a] * moment[a] + mean[a] / sd[a]
        matrix[size + 1, j] = matrix[size + 2, j] = matrix[size + 3, j] = 0.0
    _eliminate(matrix, size)
    total, product = 0.0, 1.0
    for j in range(size):
        total += matrix[size, j] * matrix[size, j] / 2
        product *= matrix[j, j]
        if product > 1e150:
            total, product = total - math.log(product), 1.0
    return total - math.log(product)
