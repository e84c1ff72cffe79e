"""The small Cholesky factor that both the smoothness and the coefficient update rest on.

Matrices are scaled by the prior, M = I + H G H with H the prior's standard deviations, so every
pivot is at least 1 however steeply the prior decays. A right-hand side rides along as the row
after the last. Only lower triangles count.
"""

import math

import numpy as np

from cosreg.models.basics.arrays import Array, Indices
from cosreg.models.compiled import kernel, summing_kernel
from cosreg.models.compiled.primitives import dot

SPARE = 4
"""Rows and columns that a matrix needs beyond its size: the right-hand side, and overshoot."""


@summing_kernel
def _eliminate(matrix: Array, size: int, done: int) -> None:
    """Four rows by two columns at a time, which fills the registers."""
    # Unsigned indices spare the check for negative ones, which would dominate loops this short.
    one, two, three, m = np.uintp(1), np.uintp(2), np.uintp(3), matrix
    for j in range(np.uintp(done), np.uintp(size), two):
        j1, first, second, below = j + one, 0.0, 0.0, 0.0
        for i in range(j, np.uintp(size + 1), np.uintp(4)):
            i1, i2, i3 = i + one, i + two, i + three
            a0, a1, a2, a3 = m[i, j], m[i1, j], m[i2, j], m[i3, j]
            b0, b1, b2, b3 = m[i, j1], m[i1, j1], m[i2, j1], m[i3, j1]
            for k in range(j):
                a, b = m[j, k], m[j1, k]
                a0, b0 = a0 - m[i, k] * a, b0 - m[i, k] * b
                a1, b1 = a1 - m[i1, k] * a, b1 - m[i1, k] * b
                a2, b2 = a2 - m[i2, k] * a, b2 - m[i2, k] * b
                a3, b3 = a3 - m[i3, k] * a, b3 - m[i3, k] * b
            if i == j:
                a0 = max(a0, 1.0)  # only rounding can take a pivot lower
                first = 1 / math.sqrt(a0)
                below = a1 * first
                second = 1 / math.sqrt(max(b1 - below * below, 1.0))
            a0, a1, a2, a3 = a0 * first, a1 * first, a2 * first, a3 * first
            m[i, j], m[i1, j], m[i2, j], m[i3, j] = a0, a1, a2, a3
            m[i, j1], m[i1, j1] = (b0 - a0 * below) * second, (b1 - a1 * below) * second
            m[i2, j1], m[i3, j1] = (b2 - a2 * below) * second, (b3 - a3 * below) * second
            if i == j:
                m[j, j1], m[j1, j1] = 0.0, 1 / second


@kernel
def factor_system(
    gram: Array, moment: Array, sd: Array, mean: Array, active: Indices, matrix: Array, done: int
) -> float:
    """Factor L L' = I + H G H, with r = L^-1 (H m + H^-1 mean) in the row after the last.

    Only the `active` coefficients take part, and the first `done` columns are there already.
    Returns |r|^2 / 2 - log det L. Up to a constant this is the log-likelihood with the
    coefficients, c ~ N(mean, H^2), integrated out.
    """
    size = len(active)
    for j in range(done, size):
        a, row = np.uintp(active[j]), matrix[j]
        for k in range(np.uintp(done), np.uintp(j + 1)):
            b = np.uintp(active[k])
            row[k] = sd[a] * sd[b] * gram[a, b]
        row[j] += 1
        matrix[size, j] = sd[a] * moment[a] + mean[a] / sd[a]
        matrix[size + 1, j] = matrix[size + 2, j] = matrix[size + 3, j] = 0.0
    _eliminate(matrix, size, done)
    total, product = 0.0, 1.0
    for j in range(size):
        total += matrix[size, j] * matrix[size, j] / 2
        product *= matrix[j, j]
        if product > 1e150:
            total, product = total - math.log(product), 1.0
    return total - math.log(product)


@kernel
def reuse_columns(
    gram: Array,
    old_sd: Array,
    old_active: Indices,
    old: Array,
    sd: Array,
    active: Indices,
    matrix: Array,
) -> int:
    """Fill the columns of L that come before the first changed sd, and say how many they are.

    In those columns a later row is only multiplied by the change in its own sd.
    """
    done, size, place = 0, len(active), 0
    while (
        done < min(size, len(old_active))
        and active[done] == old_active[done]
        and sd[active[done]] == old_sd[active[done]]
    ):
        done += 1
    for j in range(size + 1):
        a, row = active[min(j, size - 1)], matrix[j]
        while place < len(old_active) and (j == size or old_active[place] < a):
            place += 1
        if j == size or (place < len(old_active) and old_active[place] == a):
            ratio, source = 1.0 if j == size else sd[a] / old_sd[a], old[place]
            for k in range(np.uintp(min(j + 1, done))):
                row[k] = ratio * source[k]
        else:
            for k in range(done):
                entry = sd[a] * sd[active[k]] * gram[a, active[k]]
                row[k] = (entry - dot(matrix[k, :k], row)) / matrix[k, k]
    return done
