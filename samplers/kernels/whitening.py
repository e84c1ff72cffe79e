"""Coordinates in which the posterior under a quadratic loss, c'Gc/2 - m'c, is standard normal.

They are z = L' H^-1 c - r, in the terms of `factor_system`. A cosine that the prior has switched
off is left out of the quadratic, so its z is c over its prior sd and it costs nothing. The group
levels are standardised given the dense coefficients.
"""

import math
from typing import NamedTuple

import numpy as np

from cosreg.models.arrays import Array, Indices
from cosreg.models.compiled import kernel
from cosreg.samplers.kernels.cholesky import SPARE, factor_system, reuse_columns
from cosreg.samplers.kernels.coefficients import fill_prior_sd
from cosreg.samplers.kernels.levels import (
    LevelFactor,
    colour_levels,
    eliminate,
    factor_levels,
    fill_phi,
    fill_residual,
    integrate_levels,
    new_level_factor,
    substitute,
    whiten_levels,
)
from cosreg.samplers.kernels.loss import dot
from cosreg.samplers.kernels.problem import Cells, Hyperparameters, Problem, State
from cosreg.samplers.kernels.sums import Sums

SLOTS = 3
"""Factored systems that are kept: the state's, a proposal's, and one to try."""
_FACTOR, _LEAST_SHARE = range(2)


class Whitening(NamedTuple):
    gram: Array
    moment: Array
    """The quadratic of the dense coefficients, with the levels integrated out."""
    basis: Array
    """What multiplies the sums (NaN if they have changed), and the least active sd^2 G."""
    levels: LevelFactor
    cross: Array
    """Room for `integrate_levels`."""
    current: Indices
    """The state's slot, as one element. The fields below are by slot."""
    smoothness: Array
    sd: Array
    order: Indices
    """The dense coefficients, the active ones first."""
    active: Indices
    """How many are active."""
    matrix: Array
    evidence: Array
    work: Array


def new_whitening(cells: Cells, state: State) -> Whitening:
    dense = cells.dense
    return Whitening(
        gram=np.zeros((dense, dense)),
        moment=np.zeros(dense),
        basis=np.full(2, np.nan),
        levels=new_level_factor(cells.size - dense, cells.ancestors),
        cross=np.zeros((cells.size - dense if cells.ancestors.size else 0, dense)),
        current=np.zeros(1, dtype=np.intp),
        smoothness=np.zeros((SLOTS, *state.smoothness.shape)),
        sd=np.zeros((SLOTS, cells.size)),
        order=np.zeros((SLOTS, dense), dtype=np.intp),
        active=np.zeros(SLOTS, dtype=np.intp),
        matrix=np.zeros((SLOTS, dense + SPARE, dense + SPARE)),
        evidence=np.zeros(SLOTS),
        work=np.zeros(cells.size),
    )


@kernel
def factor_slot(prior: Hyperparameters, state: State, w: Whitening, slot: int, like: int) -> None:
    """Choose the active coefficients for the state's smoothness, and factor their system.

    Another slot that is `like` it spares some of the work.
    """
    _copy(state.smoothness, w.smoothness[slot])
    fill_prior_sd(prior, state, w.sd[slot])
    sd, order, count, last = w.sd[slot], w.order[slot], 0, len(w.moment)
    for j in range(len(w.moment)):
        if j < prior.bounds[0] or sd[j] * sd[j] * w.gram[j, j] > w.basis[_LEAST_SHARE]:
            order[count], count = j, count + 1
        else:
            order[last - 1], last = j, last - 1
    w.active[slot], done = count, 0
    if like != slot and count:
        old = w.sd[like], w.order[like, : w.active[like]], w.matrix[like]
        done = reuse_columns(w.gram, old[0], old[1], old[2], sd, order[:count], w.matrix[slot])
    w.evidence[slot] = factor_system(
        w.gram, w.moment, sd, prior.mean, order[:count], w.matrix[slot], done
    )


@kernel
def prepare(problem: Problem, sums: Sums, least_share: float, state: State, w: Whitening) -> int:
    """The slot for the state's smoothness and scale, which is factored again only if it must be."""
    factor, slot = 1 / state.scale[0] if problem.likelihood.scaled else 1.0, w.current[0]
    fill_prior_sd(problem.prior, state, w.work)
    for term in range(len(state.smoothness)):
        for k in range(1, 1 + problem.prior.phis[term]):
            if state.smoothness[term, k] != w.smoothness[slot, term, k]:
                outdate(w)
    _copy(state.smoothness, w.smoothness[slot])
    sd, changed = w.sd[slot], -1
    for j in range(len(sd)):
        if sd[j] != w.work[j]:
            sd[j], changed = w.work[j], j
    if factor != w.basis[_FACTOR] or changed >= len(w.moment):
        w.basis[_FACTOR], w.basis[_LEAST_SHARE], changed = factor, least_share, 0
        fill_phi(problem.prior, state, w.levels)
        factor_levels(sums, factor, sd[len(w.moment) :], sd[:0], w.levels)
        integrate_levels(sums, factor, w.levels, w.cross, w.gram, w.moment)
    if changed >= 0:
        factor_slot(problem.prior, state, w, slot, slot)
    return int(slot)


@kernel
def _copy(source: Array, target: Array) -> None:
    for term in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[term, j] = source[term, j]


@kernel
def settle(w: Whitening, slot: int, state: State) -> None:
    """Give the state this slot's smoothness."""
    w.current[0] = slot
    _copy(w.smoothness[slot], state.smoothness)


@kernel
def outdate(w: Whitening) -> None:
    w.basis[_FACTOR] = math.nan


@kernel
def whiten(sums: Sums, w: Whitening, slot: int, coefficients: Array, white: Array) -> None:
    sd, order, count, matrix = w.sd[slot], w.order[slot], w.active[slot], w.matrix[slot]
    dense, work = len(order), w.work
    for j in range(count):
        work[j] = -matrix[count, j]
        value, row = coefficients[order[j]] / sd[order[j]], matrix[j]
        for k in range(np.uintp(j + 1)):
            work[k] += row[k] * value
    for j in range(dense):
        white[order[j]] = work[j] if j < count else coefficients[order[j]] / sd[order[j]]
    if len(white) > dense:
        fill_residual(sums, w.basis[_FACTOR], coefficients, white[dense:])
        whiten_levels(w.levels, white[dense:], coefficients[dense:], white[dense:])


@kernel
def colour(
    sums: Sums, w: Whitening, slot: int, white: Array, inactive: float, coefficients: Array
) -> None:
    """The inverse of `whiten`, with the inactive coefficients multiplied by `inactive`."""
    sd, order, count, matrix = w.sd[slot], w.order[slot], w.active[slot], w.matrix[slot]
    dense, work = len(order), w.work
    for j in range(count):
        work[j] = matrix[count, j] + white[order[j]]
    for j in range(count - 1, -1, -1):
        value, row = work[j] / matrix[j, j], matrix[j]
        coefficients[order[j]] = sd[order[j]] * value
        for k in range(np.uintp(j)):
            work[k] -= row[k] * value
    for j in range(count, dense):
        coefficients[order[j]] = inactive * sd[order[j]] * white[order[j]]
    if len(white) > dense:
        fill_residual(sums, w.basis[_FACTOR], coefficients, coefficients[dense:])
        colour_levels(w.levels, coefficients[dense:], white[dense:], coefficients[dense:])


@kernel
def pull_back(sums: Sums, w: Whitening, slot: int, gradient: Array) -> None:
    """Turn a gradient in c into one in z, in place. The inactive coefficients' is not used."""
    sd, order, count, matrix = w.sd[slot], w.order[slot], w.active[slot], w.matrix[slot]
    dense, work = len(order), w.work
    f, own = w.levels, gradient[dense:]
    if len(own):
        eliminate(f, own)
        for level in range(len(own)):
            f.work[level] = f.variance[level] * w.basis[_FACTOR] * own[level]
            own[level] *= math.sqrt(f.variance[level])
        substitute(f, f.work)
    for level in range(len(own)):
        share, cross = f.work[level], sums.gram[dense + level]
        for j in range(dense):
            gradient[j] -= share * cross[j]
    for j in range(count):
        work[j] = (sd[order[j]] * gradient[order[j]] - dot(matrix[j, :j], work)) / matrix[j, j]
        gradient[order[j]] = work[j]


@kernel
def explained(w: Whitening, slot: int) -> float:
    """|r|^2 / 2."""
    right = w.matrix[slot, w.active[slot], : w.active[slot]]
    return dot(right, right) / 2


@kernel
def left_out(w: Whitening, slot: int, coefficients: Array) -> float:
    """The part of c'Gc/2 - m'c that involves an inactive coefficient."""
    order, total = w.order[slot], 0.0
    for j in range(w.active[slot], len(order)):
        a = order[j]
        row = w.gram[a, a] * coefficients[a] / 2 - w.moment[a]
        for k in range(j):
            b = order[k]
            row += w.gram[max(a, b), min(a, b)] * coefficients[b]
        total += row * coefficients[a]
    return total
