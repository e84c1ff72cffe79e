"""The small Cholesky factor that both the smoothness and the coefficient update rest on.

U'U = G + H^-2, with H the prior's standard deviations. A pivot is never below the prior's own,
however steeply that decays. A right-hand side rides along as the column after the last. Only upper
triangles count.
"""

import math
from typing import Any

import numpy as np

from cosreg.models.basics.arrays import Array, Indices
from cosreg.models.compiled import inline_kernel, kernel
from cosreg.models.compiled.lanes import LANES, MOST_LANES, less, load, store, times
from cosreg.models.compiled.primitives import dot

SPARE = MOST_LANES + 1
"""Rows and columns that a matrix needs beyond its size: the right-hand side, and overshoot."""


@kernel
def _eliminate(m: Array, size: int, done: int, start: int, stop: int) -> None:
    """In the columns from `start`, four rows at a time, which fills the registers.

    The last row holds the prior's precisions.
    """
    for j in range(done, size, 4):
        first, precision = np.uintp(j), m[-1, j:]
        j1, j2, j3 = first + np.uintp(1), first + np.uintp(2), first + np.uintp(3)
        r0 = r1 = r2 = r3 = 0.0
        if start > j:
            r0, r1, r2, r3 = 1 / m[first, first], 1 / m[j1, j1], 1 / m[j2, j2], 1 / m[j3, j3]
        for at in range(max(j, start), stop, LANES):
            v0, v1, v2, v3 = load(m, j, at), load(m, j1, at), load(m, j2, at), load(m, j3, at)
            for k in range(first):  # unsigned indices spare the check for negative ones
                above = load(m, k, at)
                v0, v1 = less(v0, times(m[k, first], above)), less(v1, times(m[k, j1], above))
                v2, v3 = less(v2, times(m[k, j2], above)), less(v3, times(m[k, j3], above))
            v0, r0 = _divided(m, first, at, v0, r0, precision[0])
            v1, v2 = less(v1, times(m[first, j1], v0)), less(v2, times(m[first, j2], v0))
            v1, r1 = _divided(m, j1, at, v1, r1, precision[1])
            v2, v3 = less(v2, times(m[j1, j2], v1)), less(v3, times(m[first, j3], v0))
            v2, r2 = _divided(m, j2, at, v2, r2, precision[2])
            v3 = less(less(v3, times(m[j1, j3], v1)), times(m[j2, j3], v2))
            v3, r3 = _divided(m, j3, at, v3, r3, precision[3])


@inline_kernel
def _divided(m: Array, j: Any, at: int, lanes: Any, reciprocal: float, precision: float) -> Any:
    """Store them over row j's pivot, which is among them if its `reciprocal` is not yet known."""
    if reciprocal:
        lanes = times(reciprocal, lanes)
        store(m, j, at, lanes)
        return lanes, reciprocal
    store(m, j, at, lanes)
    square = max(m[j, j], 0.0) + precision  # only rounding can take a pivot lower
    pivot = math.sqrt(square)
    reciprocal = pivot * (1 / square)
    lanes = times(reciprocal, lanes)
    store(m, j, at, lanes)
    m[j, j] = pivot
    return lanes, reciprocal


@inline_kernel
def _end_row(matrix: Array, j: int, at: int, value: float) -> None:
    """With zeros after it, as the overshoot would otherwise shrink to slow subnormal numbers."""
    store(matrix, j, at, load(matrix, len(matrix) - 2, 0))
    matrix[j, at] = value


@inline_kernel
def _run(columns: Indices, at: int) -> int:
    """How many of them, from this one on, are neighbours that one load can take."""
    count, most = 1, min(LANES, len(columns) - at)
    while count < most and columns[at + count] == columns[at] + count:
        count += 1
    return count


@kernel
def factor_system(
    gram: Array,
    moment: Array,
    factor: float,
    sd: Array,
    mean: Array,
    active: Indices,
    matrix: Array,
    done: int,
) -> float:
    """Factor U'U = f G + H^-2, with r = U'^-1 (f m + H^-2 mean) in the column after the last.

    Only the `active` coefficients take part, and the first `done` rows are there already.
    Returns |r|^2 / 2 - log det UH. Up to a constant this is the log-likelihood with the
    coefficients, c ~ N(mean, H^2), integrated out.
    """
    size, at = len(active), done
    while at < size:
        stop = at + _run(active, at)
        for j in range(done, stop):
            store(matrix, j, at, times(factor, load(gram, active[j], active[at])))
        at = stop
    for j in range(done, size):
        a = np.uintp(active[j])
        matrix[-1, j] = precision = 1 / sd[a] ** 2
        _end_row(matrix, j, size, factor * moment[a] + mean[a] * precision)
    for j in range(size, size + 3):
        matrix[-1, j] = 1.0
        _end_row(matrix, j, max(size - 3, 0), 0.0)
    _eliminate(matrix, size, done, done, size + 1)
    total, product = 0.0, 1.0
    for j in range(np.uintp(size)):
        total += matrix[j, size] * matrix[j, size] / 2
        product *= matrix[j, j] * sd[np.uintp(active[j])]
        if product > 1e150:
            total, product = total - math.log(product), 1.0
    return total - math.log(product)


@kernel
def project(
    gram: Array, factor: float, active: Indices, matrix: Array, first: int, found: Array
) -> None:
    """l'l and then l'r, with l = U'^-1 f G_j, for the `LANES` coefficients j from the `first`."""
    size = len(active)
    for k in range(size):
        store(matrix, k, size + 1, times(factor, load(gram, active[k], first)))
    _eliminate(matrix, size, 0, size + 1, size + 2)
    for i in range(2 * LANES):
        found[i] = 0.0
    for k in range(size):
        row, r = matrix[k, size + 1 :], matrix[k, size]
        for i in range(LANES):
            found[i] += row[i] * row[i]
            found[LANES + i] += row[i] * r


@kernel
def solve_forwards(matrix: Array, values: Array) -> None:
    """Make them U'^-1 values, for as many rows as they have."""
    for j in range(np.uintp(len(values))):
        value = values[j] * (1 / matrix[j, j])
        values[j] = value
        for k in range(j + np.uintp(1), np.uintp(len(values))):
            values[k] -= value * matrix[j, k]


@kernel
def solve_backwards(matrix: Array, values: Array) -> None:
    """Make them U^-1 values."""
    for j in range(len(values) - 1, -1, -1):
        values[j] = (values[j] - dot(values[j + 1 :], matrix[j, j + 1 :])) * (1 / matrix[j, j])


@kernel
def reuse_rows(
    gram: Array,
    factor: float,
    old_sd: Array,
    old_active: Indices,
    old: Array,
    sd: Array,
    active: Indices,
    matrix: Array,
) -> int:
    """Fill the rows of U that come before the first changed sd, and say how many they are."""
    done, size, at, place = 0, len(active), 0, 0
    while (
        done < min(size, len(old_active))
        and active[done] == old_active[done]
        and sd[active[done]] == old_sd[active[done]]
    ):
        done += 1
    while at < size:
        while place < len(old_active) and old_active[place] < active[at]:
            place += 1
        count, most = 0, min(LANES, size - at, len(old_active) - place)
        while count < most and old_active[place + count] == active[at + count]:
            count += 1
        if count:
            for j in range(min(at + count, done)):
                store(matrix, j, at, load(old, j, place))
        else:  # it has been switched on
            column = matrix[-1, :done]
            for j in range(done):
                column[j] = factor * gram[active[at], active[j]]
            solve_forwards(old, column)
            for j in range(done):
                matrix[j, at] = column[j]
        at += max(count, 1)
    for j in range(done):
        _end_row(matrix, j, size, old[j, len(old_active)])
    return done
