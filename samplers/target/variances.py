"""Each cell's |R x|^2, in one pass that stores no basis."""

import numpy as np

from cosreg.models.basics.arrays import Array, Indices
from cosreg.models.compiled import kernel
from cosreg.models.compiled.lanes import LANES, less, load, store, times
from cosreg.samplers.target.problem import BLOCK, Cells
from cosreg.samplers.target.sums import SPARE_ROWS, fill_basis


def dense_variances(cells: Cells, upper: Array, used: Indices, level_slope: Array) -> Array:
    """For an upper triangular R in the `used` coefficients. Levels follow those by their slope."""
    padded = np.zeros((len(used) + 3, len(used)))
    padded[: len(upper)] = upper
    basis = np.zeros((cells.dense + SPARE_ROWS + 4, BLOCK))
    found = np.zeros((len(cells.columns), BLOCK))
    _add_squares(cells, padded, used.copy(), np.ascontiguousarray(level_slope), basis, found)
    return found.ravel()


@kernel
def _add_squares(
    cells: Cells, root: Array, used: Indices, level_slope: Array, basis: Array, found: Array
) -> None:
    """Four rows of R at a time, which fills the registers."""
    sums = basis[-4:]
    for block in range(len(found)):
        fill_basis(cells, block, basis)
        if cells.levels.shape[1]:
            _add_indicators(cells, block, level_slope, basis)
        for j in range(0, len(used), 4):
            r0, r1, r2, r3 = root[j], root[j + 1], root[j + 2], root[j + 3]
            for at in range(0, BLOCK, LANES):
                v0 = v1 = v2 = v3 = times(0.0, load(basis, 0, at))
                for k in range(np.uintp(j), np.uintp(len(used))):
                    x = load(basis, used[k], at)
                    v0, v1 = less(v0, times(r0[k], x)), less(v1, times(r1[k], x))
                    v2, v3 = less(v2, times(r2[k], x)), less(v3, times(r3[k], x))
                store(sums, 0, at, v0), store(sums, 1, at, v1)
                store(sums, 2, at, v2), store(sums, 3, at, v3)
            for i in range(BLOCK):
                found[block, i] += (
                    sums[0, i] ** 2 + sums[1, i] ** 2 + sums[2, i] ** 2 + sums[3, i] ** 2
                )


@kernel
def _add_indicators(cells: Cells, block: int, level_slope: Array, basis: Array) -> None:
    for j in range(cells.series[-1], cells.dense):
        for i in range(BLOCK):
            basis[j, i] = 0.0
    for slot in range(cells.levels.shape[1]):
        for i in range(BLOCK):
            level = cells.levels[block, slot, i]
            multiplier = cells.columns[block, slot - cells.levels.shape[1], i]
            if level < cells.dense:
                basis[level, i] += multiplier
                continue
            for j in range(cells.dense):
                basis[j, i] -= multiplier * level_slope[level - cells.dense, j]
