"""The passes over the cells: X c, and X'WX with X'Wz. Neither stores the basis."""

from typing import NamedTuple

import numpy as np

from cosreg.models.arrays import Array, kernel
from cosreg.samplers.layout import BLOCK, Cells, Rows


class Sums(NamedTuple):
    """A weighted regression's sufficient statistics, and the values by cell that give them."""

    gram: Array
    """X'WX: all rows, the columns before the tail, and only on or below the diagonal."""
    tail: Array
    """The tail's diagonal."""
    moment: Array
    """X'Wz."""
    square: Array
    """z'Wz as one element; negative until the sums are first filled."""
    eta: Array
    precision: Array
    weighted: Array
    """By cell: X c, the sum of W, and the sum of Wz."""


def new_sums(cells: Cells) -> Sums:
    by_cell = (np.zeros(len(cells.columns) * BLOCK) for _ in range(3))
    gram, tail = np.zeros((cells.size, cells.dense)), np.zeros(cells.size - cells.dense)
    return Sums(gram, tail, np.zeros(cells.size), np.full(1, -1.0), *by_cell)


def sum_rows_given(cells: Cells, rows: Rows, precision: Array, weighted: Array, sums: Sums) -> None:
    """Fill X'WX and X'Wz from each row's W and Wz."""
    sums.precision[:] = np.bincount(rows.cell, precision, len(sums.eta))
    sums.weighted[:] = np.bincount(rows.cell, weighted, len(sums.eta))
    sum_cells(cells, sums, True)


@kernel
def predict_cells(cells: Cells, coefficients: Array, eta: Array) -> None:
    """eta = X c, by Clenshaw's (1955) recurrence b_j = c_j + multiplier b_(j+1) - b_(j+2).

    A series sums to b_1 v_1 - b_2 v_0.
    """
    columns, linear = cells.columns, cells.series[0]
    total, near, far = np.empty(BLOCK), np.empty(BLOCK), np.empty(BLOCK)
    padded = np.zeros(cells.dense + 4)
    for block in range(len(columns)):
        for i in range(BLOCK):
            total[i] = 0.0
        for j in range(linear):
            c = coefficients[j]
            for i in range(BLOCK):
                total[i] += c * columns[block, j, i]
        for s in range(len(cells.cosine)):
            at, start = linear + 3 * s, cells.series[s]
            size = cells.series[s + 1] - start
            for j in range(size + 3):
                padded[j] = coefficients[start + j] if j < size else 0.0
            for i in range(BLOCK):
                near[i], far[i] = 0.0, 0.0
            # Four steps at a time keep b in registers.
            for j in range((size - 1) // 4 * 4, -1, -4):
                c0, c1, c2, c3 = padded[j], padded[j + 1], padded[j + 2], padded[j + 3]
                for i in range(BLOCK):
                    multiplier = columns[block, at, i]
                    b3 = c3 - far[i] + multiplier * near[i]
                    b2 = c2 - near[i] + multiplier * b3
                    b1 = c1 - b3 + multiplier * b2
                    near[i], far[i] = c0 - b2 + multiplier * b1, b1
            for i in range(BLOCK):
                total[i] += near[i] * columns[block, at + 2, i] - far[i] * columns[block, at + 1, i]
        for term in range(cells.levels.shape[1]):
            for i in range(BLOCK):
                total[i] += coefficients[cells.levels[block, term, i]]
        for i in range(BLOCK):
            eta[block * BLOCK + i] = total[i]


@kernel
def fill_basis(cells: Cells, block: int, basis: Array) -> None:
    """The linear columns and the series for one block, coefficients by cells."""
    columns, linear = cells.columns, cells.series[0]
    for j in range(linear):
        for i in range(BLOCK):
            basis[j, i] = columns[block, j, i]
    for s in range(len(cells.cosine)):
        at, start, stop = linear + 3 * s, cells.series[s], cells.series[s + 1]
        multiplier, before, last = columns[block, at], columns[block, at + 1], basis[start]
        for i in range(BLOCK):
            last[i] = columns[block, at + 2, i]
        for j in range(start + 1, stop):
            following = basis[j]
            for i in range(BLOCK):
                following[i] = multiplier[i] * last[i] - before[i]
            before, last = last, following


@kernel
def _add_products(basis: Array, start: int, stop: int, vector: Array, out: Array) -> None:
    """out[j] += basis[j] . vector for j in start..stop, and for up to three rows beyond."""
    for j in range(start, stop, 4):
        s0 = s1 = s2 = s3 = 0.0
        for i in range(BLOCK):
            s0 += basis[j, i] * vector[i]
            s1 += basis[j + 1, i] * vector[i]
            s2 += basis[j + 2, i] * vector[i]
            s3 += basis[j + 3, i] * vector[i]
        out[j] += s0
        out[j + 1] += s1
        out[j + 2] += s2
        out[j + 3] += s3


@kernel
def sum_cells(cells: Cells, sums: Sums, with_gram: bool) -> None:
    """X'Wz, and X'WX if asked, from the precisions and weighted targets of the cells.

    As 2 cos(jt) cos(kt) = cos((j-k)t) + cos((j+k)t), a cosine series' own block follows from
    S_q = sum W v_0 v_q for q = 0..2J, which takes O(J) a cell. The upper half of S comes from
    sum W v_J v_j = (S_(J+j) + S_(J-j)) / 2.
    """
    series, count = cells.series, len(cells.cosine)
    linear, width = series[0], series[-1]
    basis, vector = np.zeros((width + 3, BLOCK)), np.empty(BLOCK)
    by_target, by_linear = np.zeros(width + 3), np.zeros((linear, width + 3))
    by_zeroth, by_last = np.zeros((count, width + 3)), np.zeros((count, width + 3))
    zeroth_square, present = np.zeros(count), np.zeros(count)
    gram = sums.gram
    sums.moment.fill(0.0)
    if with_gram:
        gram.fill(0.0)
        sums.tail.fill(0.0)

    for block in range(len(cells.columns)):
        precision = sums.precision[block * BLOCK : (block + 1) * BLOCK]
        weighted = sums.weighted[block * BLOCK : (block + 1) * BLOCK]
        fill_basis(cells, block, basis)
        _add_products(basis, 0, width, weighted, by_target)
        for term in range(cells.levels.shape[1]):
            for i in range(BLOCK):
                sums.moment[cells.levels[block, term, i]] += weighted[i]
        if not with_gram:
            continue
        for j in range(linear):
            for i in range(BLOCK):
                vector[i] = precision[i] * basis[j, i]
            _add_products(basis, j, width, vector, by_linear[j])
        for s in range(count):
            start, stop = series[s], series[s + 1]
            zeroth = cells.columns[block, linear + 3 * s + 1]
            square = size = 0.0
            for i in range(BLOCK):
                vector[i] = precision[i] * zeroth[i]
                square += vector[i] * zeroth[i]
                size += abs(zeroth[i]) + abs(basis[start, i])
            present[s] = size
            if cells.cosine[s] and size > 0:
                zeroth_square[s] += square
                _add_products(basis, start, stop, vector, by_zeroth[s])
                for i in range(BLOCK):
                    vector[i] = precision[i] * basis[stop - 1, i]
                _add_products(basis, start, stop, vector, by_last[s])
        if count > 1 or (count == 1 and not cells.cosine[0]):
            _add_between_series(cells, basis, precision, present, gram)
        if cells.levels.shape[1]:
            _add_indicators(cells, block, basis, precision, sums)

    for j in range(width):
        sums.moment[j] = by_target[j]
    if not with_gram:
        return
    for k in range(linear):
        for j in range(k, width):
            gram[j, k] = by_linear[k, j]
    cosine_sums = np.empty(2 * width + 1)
    for s in range(count):
        if not cells.cosine[s]:
            continue
        before, size = series[s] - 1, series[s + 1] - series[s]
        cosine_sums[0] = zeroth_square[s]
        for j in range(1, size + 1):
            cosine_sums[j] = by_zeroth[s, before + j]
        for j in range(1, size + 1):
            cosine_sums[size + j] = 2 * by_last[s, before + j] - cosine_sums[size - j]
        for j in range(1, size + 1):
            for k in range(1, j + 1):
                gram[before + j, before + k] = (cosine_sums[j - k] + cosine_sums[j + k]) / 2


@kernel
def _add_between_series(
    cells: Cells, basis: Array, precision: Array, present: Array, gram: Array
) -> None:
    """The blocks that have no short cut go to BLAS, unless a series is zero on these cells."""
    series = cells.series
    for s in range(len(cells.cosine)):
        partners = s if cells.cosine[s] else s + 1
        if present[s] == 0 or partners == 0:
            continue
        weighted = np.empty((series[s + 1] - series[s], BLOCK))
        for j in range(len(weighted)):
            source = basis[series[s] + j]
            for i in range(BLOCK):
                weighted[j, i] = precision[i] * source[i]
        for other in range(partners):
            if present[other] > 0:
                product = np.dot(weighted, basis[series[other] : series[other + 1]].T)
                for j in range(len(product)):
                    target = gram[series[s] + j, series[other] :]
                    for k in range(product.shape[1]):
                        target[k] += product[j, k]


@kernel
def _add_indicators(cells: Cells, block: int, basis: Array, precision: Array, sums: Sums) -> None:
    gram, levels = sums.gram, cells.levels
    for term in range(levels.shape[1]):
        for i in range(BLOCK):
            level, weight = levels[block, term, i], precision[i]
            for j in range(cells.series[-1]):
                gram[level, j] += weight * basis[j, i]
            for other in range(term):
                gram[level, levels[block, other, i]] += weight
            if level < cells.dense:
                gram[level, level] += weight
            else:
                sums.tail[level - cells.dense] += weight
