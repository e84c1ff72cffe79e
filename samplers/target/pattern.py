"""Where the block of levels has entries: in X'WX, in the prior, and in their factor."""

from itertools import chain, pairwise
from typing import Any

import numpy as np
from scipy import sparse

from cosreg.models.basics.arrays import Array, Indices
from cosreg.models.compiled import inline_kernel, kernel
from cosreg.samplers.target.problem import Cells, Pattern


def pattern_of(count: int, later: Any = (), earlier: Any = ()) -> Pattern:
    """Among this many levels, for entries that are sorted."""
    later, earlier = np.array(later, np.uint32), np.array(earlier, np.uint32)
    return Pattern(np.searchsorted(later, np.arange(count + 1)), later, earlier)


def as_matrix(pattern: Pattern, values: Any = 1.0) -> Any:
    count, values = len(pattern.starts) - 1, values + np.zeros(len(pattern.later))
    return sparse.csr_array(
        (values, pattern.earlier.astype(np.intp), pattern.starts), (count, count)
    )


def sharing_rows(cells: Cells) -> Pattern:
    """The pairs of levels that some cell has both of."""
    count, slots = cells.size - cells.dense, level_slots(cells)
    if len(slots) < 2:
        return pattern_of(count)
    levels = cells.levels[:, slots].swapaxes(1, 2).ravel() - cells.dense
    starts = np.arange(0, len(levels) + 1, len(slots))
    design = sparse.csr_array((np.ones(len(levels)), levels, starts), (len(starts) - 1, count))
    return pattern_of(count, *sparse.tril(design.T @ design, -1, "csr").sorted_indices().nonzero())


def level_slots(cells: Cells) -> Indices:
    return np.flatnonzero((cells.levels[:1, :, 0] >= cells.dense).any(axis=0))


def filled(one: Pattern, other: Pattern) -> Pattern:
    """The entries of both, and those that arise as the levels are eliminated, the last first."""
    if not len(one.later) + len(other.later):
        return one
    both = as_matrix(one) + as_matrix(other)
    columns = both.indices.tolist()
    rows = [set(columns[start:stop]) for start, stop in pairwise(both.indptr.tolist())]
    for row in filter(None, reversed(rows)):
        nearest = max(row)
        rows[nearest] |= row - {nearest}
    later = np.repeat(np.arange(len(rows)), list(map(len, rows)))
    return pattern_of(len(rows), later, list(chain.from_iterable(map(sorted, rows))))


@inline_kernel
def find(pattern: Pattern, at: int, earlier: int) -> int:
    """The first entry from `at` on that has this column. There must be one."""
    while pattern.earlier[np.uintp(at)] != earlier:
        at += 1
    return at


@kernel
def add_parents(pattern: Pattern, sign: float, entries: Array, values: Array, out: Array) -> None:
    """out += sign times the matrix of these entries times `values`, which may be `out` itself."""
    for level in range(len(pattern.starts) - 1):
        total = 0.0
        for at in range(np.uintp(pattern.starts[level]), np.uintp(pattern.starts[level + 1])):
            total += entries[at] * values[pattern.earlier[at]]
        out[level] += sign * total
