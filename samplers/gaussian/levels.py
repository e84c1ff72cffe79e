"""The sparse Cholesky factor of the block of levels.

Eliminated from the last level to the first, the block's precision is A = U'DU:

    c'Ac = sum_l (c_l + sum_k upper_lk c_k)^2 / variance_l,    for the earlier k in l's pattern.

Nested groupings and chains gain no entries on the way, so their cost is linear in their size.
Vectors here hold the levels alone.
"""

import math
from typing import NamedTuple

import numpy as np

from cosreg.models.basics.arrays import Array, Indices
from cosreg.models.compiled import kernel
from cosreg.models.compiled.primitives import assign, dot, update
from cosreg.samplers.target.pattern import add_parents, find
from cosreg.samplers.target.problem import Pattern
from cosreg.samplers.target.sums import Sums

_WIDE, _DEAR = 3, 20  # entries of a level; the second is on average over the entries


class LevelFactor(NamedTuple):
    pattern: Pattern
    upper: Array
    variance: Array
    weights: Array
    places: Indices
    """The prior's links: their weights, and where they lie in the pattern."""
    aligned: Array
    work: Array
    """Scratch space, by entry and by level."""
    front: Array
    """What a run of levels with one pattern has yet to add to the earlier ones."""
    made_from: Array
    """The inputs of the last factorisation, which several moves in turn may ask for."""
    is_dear: bool
    """Whether a factorisation costs more than all of a sweep's other work, as for a large map."""


def new_level_factor(links: Pattern, pattern: Pattern) -> LevelFactor:
    count = len(pattern.starts) - 1
    entries, linked = (own.later.astype(np.intp) * count + own.earlier for own in (pattern, links))
    (upper, aligned), (variance, work) = np.zeros((2, len(entries))), np.zeros((2, count))
    places = np.searchsorted(entries, linked)
    sizes, inputs = np.diff(pattern.starts), 2 * count + len(entries) + len(linked)
    widest, dear = sizes.max(initial=0), bool(sizes @ sizes > _DEAR * len(entries))
    scratch = aligned, work, np.zeros((widest, widest)), np.full(1 + inputs, np.nan)
    return LevelFactor(pattern, upper, variance, np.zeros(len(linked)), places, *scratch, dear)


@kernel
def factor_levels(sums: Sums, factor: float, sd: Array, f: LevelFactor) -> None:
    """A = factor X'WX + the prior's precision."""
    if len(f.upper):
        kept, count = f.made_from[1:], len(sd)
        changed = f.made_from[0] != factor
        changed |= update(kept[:count], sd) | update(kept[count : 2 * count], sums.diagonal)
        kept, count, f.made_from[0] = kept[2 * count :], len(f.upper), factor
        if changed | update(kept[:count], sums.coupling) | update(kept[count:], f.weights):
            _factor_coupled(sums, factor, sd, f)
        return
    for level in range(len(sd)):
        prior = sd[level] * sd[level]
        f.variance[level] = prior / (max(factor * sums.diagonal[level], 0.0) * prior + 1)


@kernel
def _factor_coupled(sums: Sums, factor: float, sd: Array, f: LevelFactor) -> None:
    """With the data's pivot d and row b, and the prior's precision p and weights w, the earlier
    levels gain (d p w w' + p (b w' + w b') - b b') / (d + p), in which a large p cancels nothing.
    """
    (starts, _, earlier), pivot, upper, w = f.pattern, f.variance, f.upper, f.aligned
    for level in range(len(sd)):
        pivot[level], f.work[level] = factor * sums.diagonal[level], 0.0
    for at in range(len(upper)):
        upper[at], w[at] = factor * sums.coupling[at], 0.0
    for link in range(len(f.weights)):
        w[np.uintp(f.places[link])] += f.weights[link]
    front, spread, carried = f.front, f.work, False
    for level in range(len(sd) - 1, -1, -1):
        first, size = starts[level], starts[level + 1] - starts[level]
        b, weights = upper[first : first + size], w[first : first + size]
        if carried:
            pivot[level] += front[size, size]
            for k in range(np.uintp(size)):
                b[k] += front[size, k]
        d, p = max(pivot[level], 0.0), 1 / (sd[level] * sd[level])
        pivot[level] = variance = 1 / (d + p)
        # If the next level has the rest of this one's pattern, the gains can wait in the front.
        waits = size > _WIDE and first - starts[level - 1] == size - 1
        waits = waits and earlier[first + size - 1] == level - 1
        columns = earlier[first : first + size]
        for back in range(size):
            j = np.uintp(size - 1 - back)
            own, other = p * variance * (d * weights[j] + b[j]), variance * (p * weights[j] - b[j])
            row = front[j]
            for k in range(j + np.uintp(1)):
                row[k] = (row[k] if carried else 0.0) + own * weights[k] + other * b[k]
            b[j] = -other
            if not waits:
                pivot[columns[j]] += row[j]
            if j and not waits:
                for k in range(j):
                    spread[columns[k]] = row[k]
                for at in range(np.uintp(starts[columns[j]]), np.uintp(starts[columns[j] + 1])):
                    upper[at] += spread[earlier[at]]
        for column in columns:
            spread[column] = 0.0
        carried = waits


@kernel
def invert_levels(
    f: LevelFactor, diagonal: Array, entries: Array, v: Array, product: Array
) -> None:
    """S = A^-1 on its diagonal and at the pattern (Takahashi, Fagan and Chin 1973).

    Each level's row of `v` is also multiplied by the S of the levels in it.
    """
    (starts, _, earlier), upper = f.pattern, f.upper
    for level in range(len(diagonal)):
        for j in range(starts[level], starts[level + 1]):
            a, at = earlier[j], starts[earlier[j]]
            entries[j], product[j] = -upper[j] * diagonal[a], v[j] * diagonal[a]
            for k in range(starts[level], j):
                at = find(f.pattern, at, earlier[k])
                entries[j] -= upper[k] * entries[at]
                entries[k] -= upper[j] * entries[at]
                product[j] += v[k] * entries[at]
                product[k] += v[j] * entries[at]
        own = slice(starts[level], starts[level + 1])
        diagonal[level] = f.variance[level] - dot(upper[own], entries[own])


@kernel
def eliminate(pattern: Pattern, upper: Array, values: Array) -> None:
    """Multiply by U'^-1."""
    for at in range(len(upper) - 1, -1, -1):
        values[pattern.earlier[at]] -= upper[at] * values[pattern.later[at]]


@kernel
def substitute(f: LevelFactor, values: Array) -> None:
    """Multiply by U^-1."""
    if len(f.upper):
        add_parents(f.pattern, -1.0, f.upper, values, values)


@kernel
def substitute_rows(f: LevelFactor, values: Array) -> None:
    """The same for a matrix."""
    for at in range(len(f.upper)):
        row, source = values[f.pattern.later[at]], values[f.pattern.earlier[at]]
        for j in range(len(row)):
            row[j] -= f.upper[at] * source[j]


@kernel
def fill_residual(sums: Sums, factor: float, coefficients: Array, residual: Array) -> None:
    """factor (m - C c): what the dense coefficients leave for the levels to explain."""
    dense = sums.gram.shape[1]
    for level in range(len(sums.diagonal)):
        row = dense + level
        residual[level] = factor * (sums.moment[row] - dot(sums.gram[row], coefficients))


@kernel
def whiten_levels(f: LevelFactor, residual: Array, values: Array, white: Array) -> None:
    """z = D^(1/2) (U c - D^-1 U'^-1 residual). `white` may be the residual itself."""
    assign(white, residual)
    eliminate(f.pattern, f.upper, white)
    for level in range(len(white)):
        white[level] = values[level] - f.variance[level] * white[level]
    if len(f.upper):
        add_parents(f.pattern, 1.0, f.upper, values, white)
    for level in range(len(white)):
        white[level] /= math.sqrt(f.variance[level])


@kernel
def colour_levels(f: LevelFactor, residual: Array, white: Array, values: Array) -> None:
    """The inverse of `whiten_levels`. `values` may be the residual itself."""
    assign(values, residual)
    eliminate(f.pattern, f.upper, values)
    for level in range(len(values)):
        variance = f.variance[level]
        values[level] = variance * values[level] + math.sqrt(variance) * white[level]
    substitute(f, values)


@kernel
def level_determinant(f: LevelFactor, sd: Array) -> float:
    """log det(A / the prior's precision)."""
    total, product = 0.0, 1.0
    for level in range(len(sd)):
        product *= sd[level] * sd[level] / f.variance[level]
        if product > 1e150:
            total, product = total + math.log(product), 1.0
    return total + math.log(product)


@kernel
def level_evidence(f: LevelFactor, sd: Array, residual: Array) -> float:
    """r'A^-1 r / 2 - log det(A / the prior's precision) / 2."""
    assign(f.work, residual)
    eliminate(f.pattern, f.upper, f.work)
    total = 0.0
    for level in range(len(sd)):
        total += f.variance[level] * f.work[level] ** 2
    return (total - level_determinant(f, sd)) / 2


@kernel
def _take_products(rows: Array, factor: float, f: LevelFactor, gram: Array, moment: Array) -> None:
    """Six levels at a time, which suits the full rows that links leave."""
    for level in range(0, len(rows), 6):
        r, v, z = rows[level:], f.variance[level:], f.work[level:]
        r0, r1, r2, r3, r4, r5 = r[0], r[1], r[2], r[3], r[4], r[5]
        for j in range(np.uintp(len(moment))):
            s0, s1, s2 = factor * v[0] * r0[j], factor * v[1] * r1[j], factor * v[2] * r2[j]
            s3, s4, s5 = factor * v[3] * r3[j], factor * v[4] * r4[j], factor * v[5] * r5[j]
            moment[j] -= s0 * z[0] + s1 * z[1] + s2 * z[2] + s3 * z[3] + s4 * z[4] + s5 * z[5]
            for k in range(j + np.uintp(1)):
                gram[j, k] -= (
                    s0 * r0[k] + s1 * r1[k] + s2 * r2[k] + s3 * r3[k] + s4 * r4[k] + s5 * r5[k]
                )


@kernel
def integrate_levels(
    sums: Sums, factor: float, f: LevelFactor, cross: Array, gram: Array, moment: Array
) -> None:
    """Take C'A^-1 C from the dense `gram`, and C'A^-1 m_levels from their `moment`.

    All are in units of `factor`. If U has entries, `cross` is left with U'^-1 C.
    """
    dense, rows = len(moment), sums.gram[len(moment) :]
    assign(f.work, sums.moment[dense:])
    if len(f.upper):
        for level in range(len(cross)):
            assign(cross[level], rows[level])
        for at in range(len(f.upper) - 1, -1, -1):
            row, source = cross[f.pattern.earlier[at]], cross[f.pattern.later[at]]
            for j in range(dense):
                row[j] -= f.upper[at] * source[j]
        eliminate(f.pattern, f.upper, f.work)
        rows = cross
    done = len(f.variance) // 6 * 6 if len(f.weights) else 0
    if done:
        _take_products(rows[:done], factor, f, gram, moment)
    for level in range(done, len(f.variance)):
        own, weight = rows[level], factor * f.variance[level]
        for j in range(dense):
            share = weight * own[j]
            if share != 0:
                moment[j] -= share * f.work[level]
                for k in range(np.uintp(j + 1)):
                    gram[j, k] -= share * own[k]
