"""The passes over the cells: X c, and X'WX with X'Wz. Neither stores the basis."""

from typing import NamedTuple

import numpy as np

from cosreg.models.arrays import Array, Indices
from cosreg.models.compiled import allocating_kernel, kernel, summing_kernel
from cosreg.samplers.kernels.problem import BLOCK, Cells, Rows

SPARE_ROWS = 3
"""That an array for the basis must have beyond those that it is filled with."""


class Sums(NamedTuple):
    """A weighted regression's sufficient statistics, and the values by cell that give them."""

    gram: Array
    """X'WX: all rows, the dense columns, and only on or below the diagonal."""
    diagonal: Array
    """The diagonal of the block of levels, which follows the dense coefficients."""
    moment: Array
    """X'Wz."""
    square: Array
    """z'Wz as one element; negative until the sums are first filled."""
    eta: Array
    precision: Array
    weighted: Array
    """By cell: X c, the sum of W, and the sum of Wz."""
    coupling: Array = np.zeros((0, 0))
    ancestors: Indices = np.zeros((0, 0), dtype=np.intp)
    """The rest of that block: X'WX between each level and these ancestors of it."""


def new_sums(cells: Cells) -> Sums:
    eta, precision, weighted = (np.zeros(len(cells.columns) * BLOCK) for _ in range(3))
    gram, diagonal = np.zeros((cells.size, cells.dense)), np.zeros(cells.size - cells.dense)
    sums = Sums(gram, diagonal, np.zeros(cells.size), np.full(1, -1.0), eta, precision, weighted)
    return sums._replace(coupling=np.zeros(cells.ancestors.shape), ancestors=cells.ancestors)


def sum_rows_given(cells: Cells, rows: Rows, precision: Array, weighted: Array, sums: Sums) -> None:
    """Fill X'WX and X'Wz from each row's W and Wz."""
    sums.precision[:] = np.bincount(rows.cell, precision, len(sums.eta))
    sums.weighted[:] = np.bincount(rows.cell, weighted, len(sums.eta))
    sum_cells(cells, sums, True)


@kernel
def fill_basis(cells: Cells, block: int, basis: Array) -> None:
    """The stored columns and the series for one block, coefficients by cells."""
    columns, linear = cells.columns, cells.series[0]
    for j in range(linear):
        for i in range(BLOCK):
            basis[j, i] = columns[block, j, i]
    for s in range(len(cells.cosine)):
        at, start, stop = linear + 3 * s, cells.series[s], cells.series[s + 1]
        for i in range(BLOCK):
            multiplier, first = columns[block, at, i], columns[block, at + 2, i]
            basis[start, i] = first
            basis[start + 1, i] = multiplier * first - columns[block, at + 1, i]
        # Two steps at a time; a row too many is overwritten by the next series, or is spare.
        for j in range(start + 2, stop, 2):
            rows = basis[j - 2 : j + 2]
            for i in range(BLOCK):
                multiplier, last = columns[block, at, i], rows[1, i]
                following = multiplier * last - rows[0, i]
                rows[2, i], rows[3, i] = following, multiplier * following - last


@summing_kernel
def _add_products(basis: Array, start: int, stop: int, pair: Array, out: Array) -> None:
    """out[k, j] += basis[j] . pair[k] for j in start..stop, and for up to three rows beyond.

    Eight sums at once fill the registers. For blocks this small that is twice as fast as BLAS.
    """
    for j in range(start, stop, 4):
        rows = basis[j : j + 4]
        a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = 0.0
        for i in range(BLOCK):
            a, b = pair[0, i], pair[1, i]
            a0, b0 = a0 + a * rows[0, i], b0 + b * rows[0, i]
            a1, b1 = a1 + a * rows[1, i], b1 + b * rows[1, i]
            a2, b2 = a2 + a * rows[2, i], b2 + b * rows[2, i]
            a3, b3 = a3 + a * rows[3, i], b3 + b * rows[3, i]
        for k, (first, second) in enumerate(((a0, b0), (a1, b1), (a2, b2), (a3, b3))):
            out[0, j + k] += first
            out[1, j + k] += second


@allocating_kernel
def sum_cells(cells: Cells, sums: Sums, with_gram: bool) -> None:
    """X'Wz, and X'WX if asked, from the precisions and weighted targets of the cells.

    As 2 cos(jt) cos(kt) = cos((j-k)t) + cos((j+k)t), a cosine series' own block follows from
    S_q = sum W v_0 v_q for q = 0..2J, which takes O(J) a cell. The upper half of S comes from
    sum W v_J v_j = (S_(J+j) + S_(J-j)) / 2.
    """
    series, count = cells.series, len(cells.cosine)
    linear, width = series[0], series[-1]
    basis, pair = np.zeros((width + SPARE_ROWS, BLOCK)), np.zeros((2, BLOCK))
    # Row 0 gathers X'Wz, and row 1 + k the k-th column of X'WX. Each series has two of its own.
    by_column = np.zeros((linear + 2, width + SPARE_ROWS))
    by_series = np.zeros((2 * count, width + SPARE_ROWS))
    between = np.zeros((width + 1 if count > 1 else 0, width + SPARE_ROWS))
    zeroth_square, present, gram = np.zeros(count), np.zeros(count), sums.gram
    for j in range(cells.size):
        sums.moment[j] = 0.0
        for k in range(cells.dense if with_gram else 0):
            gram[j, k] = 0.0
        if with_gram and j >= cells.dense:
            sums.diagonal[j - cells.dense] = 0.0
            for k in range(sums.coupling.shape[1]):
                sums.coupling[j - cells.dense, k] = 0.0

    for block in range(len(cells.columns)):
        precision = sums.precision[block * BLOCK : (block + 1) * BLOCK]
        weighted = sums.weighted[block * BLOCK : (block + 1) * BLOCK]
        fill_basis(cells, block, basis)
        for k in range(0, linear + 1 if with_gram else 1, 2):
            left, right = basis[max(k - 1, 0)], basis[k]
            for i in range(BLOCK):
                pair[0, i] = precision[i] * left[i] if k else weighted[i]
                pair[1, i] = precision[i] * right[i]
            _add_products(basis, max(k - 1, 0), width, pair, by_column[k : k + 2])
        for term in range(cells.levels.shape[1]):
            multipliers = cells.columns[block, term - cells.levels.shape[1]]
            for i in range(BLOCK):
                sums.moment[cells.levels[block, term, i]] += multipliers[i] * weighted[i]
        if not with_gram:
            continue
        for s in range(count):
            start, stop = series[s], series[s + 1]
            zeroth = cells.columns[block, linear + 3 * s + 1]
            first = basis[start]
            last = basis[stop - 1]
            square, nonzero = 0.0, False
            for i in range(BLOCK):
                pair[0, i], pair[1, i] = precision[i] * zeroth[i], precision[i] * last[i]
                square += precision[i] * zeroth[i] * zeroth[i]
                nonzero |= (zeroth[i] != 0) | (first[i] != 0)
            present[s] = nonzero
            if cells.cosine[s] and nonzero:
                zeroth_square[s] += square
                _add_products(basis, start, stop, pair, by_series[2 * s : 2 * s + 2])
        if count > 1:
            _add_between_series(cells, basis, precision, present, pair, between)
        if cells.levels.shape[1]:
            _add_indicators(cells, block, basis, precision, sums)

    for j in range(width):
        sums.moment[j] = by_column[0, j]
    if not with_gram:
        return
    for k in range(linear):
        for j in range(k, width):
            gram[j, k] = by_column[1 + k, j]
    for j in range(linear, len(between) - 1):
        for k in range(linear, j + 1):
            gram[j, k] = between[j, k]
    cosine_sums = np.empty(2 * width + 1)
    for s in range(count):
        if not cells.cosine[s]:
            continue
        before, size = series[s] - 1, series[s + 1] - series[s]
        cosine_sums[0] = zeroth_square[s]
        for j in range(1, size + 1):
            cosine_sums[j] = by_series[2 * s, before + j]
        for j in range(1, size + 1):
            cosine_sums[size + j] = 2 * by_series[2 * s + 1, before + j] - cosine_sums[size - j]
        for j in range(1, size + 1):
            for k in range(1, j + 1):
                gram[before + j, before + k] = (cosine_sums[j - k] + cosine_sums[j + k]) / 2


@allocating_kernel
def _add_between_series(
    cells: Cells, basis: Array, precision: Array, present: Array, pair: Array, between: Array
) -> None:
    """The blocks that have no short cut, unless a series is zero on these cells."""
    series, products = cells.series, np.zeros((2, len(basis)))
    for s in range(len(cells.cosine)):
        partners = 0 if present[s] == 0 else s if cells.cosine[s] else s + 1
        for j in range(series[s], series[s + 1] if partners else 0, 2):
            left, right = basis[j], basis[j + 1]
            for i in range(BLOCK):
                pair[0, i], pair[1, i] = precision[i] * left[i], precision[i] * right[i]
            for other in range(partners):
                if present[other] > 0:
                    start, stop = series[other], series[other + 1]
                    products.fill(0.0)
                    _add_products(basis, start, stop, pair, products)
                    for row in range(min(2, series[s + 1] - j)):
                        source, target = products[row, start:stop], between[j + row, start:stop]
                        for k in range(stop - start):
                            target[k] += source[k]


@kernel
def _add_indicators(cells: Cells, block: int, basis: Array, precision: Array, sums: Sums) -> None:
    gram, levels, dense = sums.gram, cells.levels[block], cells.dense
    multipliers = cells.columns[block, cells.columns.shape[1] - len(levels) :]
    for term in range(len(levels)):
        for i in range(BLOCK):
            level, weight = levels[term, i], precision[i] * multipliers[term, i]
            for j in range(cells.series[-1]):
                gram[level, j] += weight * basis[j, i]
            for other in range(term + 1):
                product = weight * multipliers[other, i]
                if levels[other, i] < dense:
                    gram[level, levels[other, i]] += product
                elif other < term:
                    sums.coupling[level - dense, term - other - 1] += product
                else:
                    sums.diagonal[level - dense] += product
