"""X'WX and X'Wz, in one pass over the cells that stores no basis."""

from typing import NamedTuple

import numpy as np

from cosreg.models.basics.arrays import Array
from cosreg.models.compiled import allocating_kernel, kernel, summing_kernel
from cosreg.models.compiled.primitives import dot, plus, scratch
from cosreg.samplers.target.pattern import find, pattern_of
from cosreg.samplers.target.problem import BLOCK, Cells, Pattern

ROUNDING = 1e-14
"""Of a sum. A ridge this large keeps X'WX positive; where it is not, tau2 runs away."""
SPARE_ROWS = 3
"""That an array for the basis must have beyond those that it is filled with."""


class Sums(NamedTuple):
    """A weighted regression's sufficient statistics."""

    gram: Array
    """X'WX: all rows, the dense columns, and only on or below the diagonal."""
    diagonal: Array
    coupling: Array
    pattern: Pattern
    """X'WX in the block of levels: its diagonal, and its entries at that pattern."""
    moment: Array
    """X'Wz."""
    square: Array
    """z'Wz as one element; negative until it is first filled."""


def new_sums(dense: int = 0, pattern: Pattern | None = None) -> Sums:
    pattern = pattern or pattern_of(0)
    count, entries = len(pattern.starts) - 1, len(pattern.later)
    zeros = np.zeros((dense + count, dense)), np.zeros(count), np.zeros(entries)
    return Sums(*zeros, pattern, np.zeros(dense + count), np.full(1, -1.0))


def add_sums(one: Sums, other: Sums) -> Sums:
    """For the rows of both, but with the first one's `square`."""
    added = "gram", "diagonal", "moment", "coupling"
    return one._replace(**{name: getattr(one, name) + getattr(other, name) for name in added})


def full_gram(sums: Sums) -> Array:
    """The dense block, with both of its triangles."""
    lower = np.tril(sums.gram[: sums.gram.shape[1]])
    return np.asarray(lower + np.tril(lower, -1).T)


@kernel
def level_square(sums: Sums, values: Array) -> float:
    """c'X'WXc over the levels."""
    total, (_, later, earlier) = 0.0, sums.pattern
    for level in range(len(sums.diagonal)):
        total = plus(total, sums.diagonal[level] * values[level] ** 2)
    for at in range(len(later)):
        total += 2 * sums.coupling[at] * values[later[at]] * values[earlier[at]]
    return total


@kernel
def added_squares(sums: Sums, coefficients: Array) -> float:
    """c'X'WXc - 2 c'X'Wz."""
    dense = sums.gram.shape[1]
    total = level_square(sums, coefficients[dense:]) if len(sums.diagonal) else 0.0
    for j in range(len(coefficients)):
        row = sums.gram[j, j] * coefficients[j] / 2 if j < dense else 0.0
        row += dot(sums.gram[j, : min(j, dense)], coefficients)
        total += 2 * coefficients[j] * (row - sums.moment[j])
    return total


@kernel
def add_slopes(sums: Sums, factor: float, coefficients: Array, gradient: Array) -> None:
    """gradient += factor (X'WXc - X'Wz), for the coefficients that are not zero."""
    dense, (_, later, earlier) = sums.gram.shape[1], sums.pattern
    for j in range(len(coefficients)):
        if coefficients[j]:
            row, pull = sums.gram[j, : min(j, dense)], factor * coefficients[j]
            for k in range(len(row)):
                gradient[k] += pull * row[k]
            gradient[j] += pull * (sums.gram[j, j] if j < dense else sums.diagonal[j - dense])
            gradient[j] += factor * (dot(row, coefficients) - sums.moment[j])
    for at in range(len(later)):
        one, other = dense + later[at], dense + earlier[at]
        gradient[one] += factor * sums.coupling[at] * coefficients[other]
        gradient[other] += factor * sums.coupling[at] * coefficients[one]


@kernel
def sum_squares(sums: Sums, coefficients: Array) -> float:
    """(z - Xc)'W(z - Xc), at a cost that is free of n."""
    return float(max(sums.square[0] + added_squares(sums, coefficients), 0.0))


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


@allocating_kernel
def sum_cells(cells: Cells, precisions: Array, targets: Array, sums: Sums, with_gram: bool) -> None:
    """X'Wz, and X'WX if asked, from each cell's W and Wz."""
    count, linear, width = len(cells.cosine), cells.series[0], cells.series[-1]
    basis, present = np.zeros((width + SPARE_ROWS, BLOCK)), np.zeros(count)
    by_column = np.zeros((linear + 2, width))
    with_ends, zeroth_squares = np.zeros((2, width)), np.zeros(count)
    between = np.zeros((width + 1 if with_gram and count > 1 else 0, width))
    _clear(sums, with_gram)
    for block in range(len(cells.columns)):
        precision = precisions[block * BLOCK : (block + 1) * BLOCK]
        weighted = targets[block * BLOCK : (block + 1) * BLOCK]
        fill_basis(cells, block, basis)
        _add_by_column(basis, linear if with_gram else 0, precision, weighted, by_column)
        for slot in range(cells.levels.shape[1]):
            multipliers = cells.columns[block, slot - cells.levels.shape[1]]
            for i in range(BLOCK):
                sums.moment[cells.levels[block, slot, i]] += multipliers[i] * weighted[i]
        if with_gram:
            _add_within_series(cells, block, basis, precision, present, with_ends, zeroth_squares)
            if len(between):
                _add_between_series(cells, basis, precision, present, between)
            if cells.levels.shape[1]:
                _add_indicators(cells, block, basis, precision, sums)
    for j in range(width):
        sums.moment[j] = by_column[0, j]
    if with_gram:
        _store_products(linear, by_column, between, sums.gram)
        _store_cosine_blocks(cells, with_ends, zeroth_squares, np.zeros(2 * width + 1), sums.gram)


@kernel
def _clear(sums: Sums, with_gram: bool) -> None:
    for j in range(len(sums.moment)):
        sums.moment[j] = 0.0
    if with_gram:
        for j in range(len(sums.gram)):
            for k in range(sums.gram.shape[1]):
                sums.gram[j, k] = 0.0
        for j in range(len(sums.diagonal)):
            sums.diagonal[j] = 0.0
        for j in range(len(sums.coupling)):
            sums.coupling[j] = 0.0


@summing_kernel
def _add_products(basis: Array, start: int, stop: int, a: Array, b: Array, out: Array) -> None:
    """out[0, j] += basis[j] . a and out[1, j] += basis[j] . b, for j in start..stop.

    Eight sums at once fill the registers. For blocks this small that is twice as fast as BLAS.
    """
    for j in range(start, stop, 4):
        rows = basis[j : j + 4]
        a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = 0.0
        for i in range(BLOCK):
            a0, b0 = a0 + a[i] * rows[0, i], b0 + b[i] * rows[0, i]
            a1, b1 = a1 + a[i] * rows[1, i], b1 + b[i] * rows[1, i]
            a2, b2 = a2 + a[i] * rows[2, i], b2 + b[i] * rows[2, i]
            a3, b3 = a3 + a[i] * rows[3, i], b3 + b[i] * rows[3, i]
        for k, (with_a, with_b) in enumerate(((a0, b0), (a1, b1), (a2, b2), (a3, b3))):
            if j + k < stop:
                out[0, j + k] += with_a
                out[1, j + k] += with_b


@kernel
def _add_by_column(basis: Array, count: int, precision: Array, weighted: Array, out: Array) -> None:
    """Row 0 gathers X'Wz, and row 1 + k the k-th column of X'WX, for the first `count` of them."""
    a, b = scratch(BLOCK), scratch(BLOCK)
    for k in range(0, count + 1, 2):
        first = max(k - 1, 0)
        for i in range(BLOCK):
            a[i] = precision[i] * basis[first, i] if k else weighted[i]
            b[i] = precision[i] * basis[k, i]
        _add_products(basis, first, out.shape[1], a, b, out[k : k + 2])


@kernel
def _add_within_series(
    cells: Cells,
    block: int,
    basis: Array,
    precision: Array,
    present: Array,
    with_ends: Array,
    zeroth_squares: Array,
) -> None:
    """Marks the series that are not zero here. For cosines, sums W v_0 v_j, W v_J v_j, W v_0^2."""
    a, b = scratch(BLOCK), scratch(BLOCK)
    for s in range(len(cells.cosine)):
        start, stop = cells.series[s], cells.series[s + 1]
        zeroth = cells.columns[block, cells.series[0] + 3 * s + 1]
        first, last = basis[start], basis[stop - 1]
        square, nonzero = 0.0, False
        for i in range(BLOCK):
            a[i], b[i] = precision[i] * zeroth[i], precision[i] * last[i]
            square = plus(square, a[i] * zeroth[i])
            nonzero |= (zeroth[i] != 0) | (first[i] != 0)
        present[s] = nonzero
        if cells.cosine[s] and nonzero:
            zeroth_squares[s] += square
            _add_products(basis, start, stop, a, b, with_ends)


@kernel
def _add_between_series(
    cells: Cells, basis: Array, precision: Array, present: Array, out: Array
) -> None:
    """The blocks that have no short cut: a series with earlier ones, and sines with themselves."""
    series, a, b = cells.series, scratch(BLOCK), scratch(BLOCK)
    for s in range(len(cells.cosine)):
        partners = s if cells.cosine[s] else s + 1
        if not (len(out) and partners and present[s]):
            continue
        for j in range(series[s], series[s + 1], 2):
            paired = j + 1 < series[s + 1]
            for i in range(BLOCK):
                a[i] = precision[i] * basis[j, i]
                b[i] = precision[i] * basis[j + 1, i] if paired else 0.0
            for other in range(partners):
                if present[other]:
                    _add_products(basis, series[other], series[other + 1], a, b, out[j : j + 2])


@kernel
def _add_indicators(cells: Cells, block: int, basis: Array, precision: Array, sums: Sums) -> None:
    gram, levels, dense = sums.gram, cells.levels[block], cells.dense
    multipliers = cells.columns[block, cells.columns.shape[1] - len(levels) :]
    for slot in range(len(levels)):
        for i in range(BLOCK):
            level, weight = levels[slot, i], precision[i] * multipliers[slot, i]
            for j in range(cells.series[-1]):
                gram[level, j] += weight * basis[j, i]
            for other in range(slot + 1):
                product = weight * multipliers[other, i]
                later, earlier = max(level, levels[other, i]), min(level, levels[other, i])
                if earlier < dense:
                    gram[later, earlier] += product
                elif earlier == later:
                    sums.diagonal[level - dense] += product
                else:
                    at = find(sums.pattern, sums.pattern.starts[later - dense], earlier - dense)
                    sums.coupling[at] += product


@kernel
def _store_products(linear: int, by_column: Array, between: Array, gram: Array) -> None:
    for k in range(linear):
        for j in range(k, by_column.shape[1]):
            gram[j, k] = by_column[1 + k, j]
    for j in range(linear, len(between) - 1):
        for k in range(linear, j + 1):
            gram[j, k] = between[j, k]


@kernel
def _store_cosine_blocks(
    cells: Cells, with_ends: Array, zeroth_squares: Array, by_order: Array, gram: Array
) -> None:
    """Each cosine series' block with itself, from sums that took O(J) a cell.

    As 2 cos(jt) cos(kt) = cos((j-k)t) + cos((j+k)t), it follows from S_q = sum W v_0 v_q for
    q = 0..2J. The upper half of S comes from sum W v_J v_j = (S_(J+j) + S_(J-j)) / 2.
    """
    for s in range(len(cells.cosine)):
        if not cells.cosine[s]:
            continue
        before, size = cells.series[s] - 1, cells.series[s + 1] - cells.series[s]
        by_order[0] = zeroth_squares[s]
        for j in range(1, size + 1):
            by_order[j] = with_ends[0, before + j]
        for j in range(1, size + 1):
            by_order[size + j] = 2 * with_ends[1, before + j] - by_order[size - j]
        for j in range(1, size + 1):
            for k in range(1, j + 1):
                gram[before + j, before + k] = (by_order[j - k] + by_order[j + k]) / 2
            # The error follows S_0, which one heavy row can put far above the diagonal.
            gram[before + j, before + j] += ROUNDING * size * by_order[0]
