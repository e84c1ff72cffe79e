"""Coordinates z in which the posterior under a quadratic loss, c'Gc/2 - m'c, is standard normal.

With H the prior's sds, L L' = I + H G H and r as in `factor_system`, z = L' H^-1 c - r. L and r
make a *system*, and each value of the hyperparameters has its own. A cosine that the prior has
switched off is *inactive*: it is left out of the system, so its z is c over its prior sd and it
costs nothing. The levels are standardised given the dense coefficients.
"""

import math
from typing import NamedTuple

import numpy as np

from cosreg.models.basics.arrays import Array, Indices
from cosreg.models.compiled import inline_kernel, kernel
from cosreg.models.compiled.primitives import assign, dot
from cosreg.samplers.gaussian.cholesky import SPARE, factor_system, reuse_columns
from cosreg.samplers.gaussian.levels import (
    LevelFactor,
    colour_levels,
    eliminate,
    factor_levels,
    fill_residual,
    integrate_levels,
    new_level_factor,
    substitute,
    whiten_levels,
)
from cosreg.samplers.gaussian.prior import fill_prior_sd, fill_weights, standardise
from cosreg.samplers.target.priors import STANDARD
from cosreg.samplers.target.problem import Pattern, PriorTable, State
from cosreg.samplers.target.sums import ROUNDING, Sums

SYSTEMS = 3
"""How many are kept: the state's, the one that a walk has reached, and one to try."""


class Whitening(NamedTuple):
    gram: Array
    moment: Array
    """The quadratic of the dense coefficients, with the levels integrated out."""
    factor: Array
    """One element: what the sums were multiplied by for it, or NaN if it is out of date."""
    least_share: Array
    """One element: the prior variance times G above which a coefficient is active."""
    levels: LevelFactor
    cross: Array
    work: Array
    """Scratch space, for `integrate_levels` and by coefficient."""
    current: Indices
    """One element: the state's system. The fields below are by system."""
    hyper: Array
    sd: Array
    order: Indices
    """The dense coefficients, the active ones first."""
    active: Indices
    """How many are active."""
    lower: Array
    """L, with r in the row after its last."""
    evidence: Array
    """|r|^2 / 2 - log det L."""


def new_whitening(prior: PriorTable, pattern: Pattern, systems: int = SYSTEMS) -> Whitening:
    size, levels = len(prior.mean), len(pattern.starts) - 1
    dense = size - levels
    return Whitening(
        gram=np.zeros((dense, dense)),
        moment=np.zeros(dense),
        factor=np.full(1, np.nan),
        least_share=np.zeros(1),
        levels=new_level_factor(prior.links, pattern),
        cross=np.zeros((levels if len(pattern.later) else 0, dense)),
        work=np.zeros(size),
        current=np.zeros(1, dtype=np.intp),
        hyper=np.zeros((systems, *prior.constants.shape[:2])),
        sd=np.zeros((systems, size)),
        order=np.zeros((systems, dense), dtype=np.intp),
        active=np.zeros(systems, dtype=np.intp),
        lower=np.zeros((systems, dense + SPARE, dense + SPARE)),
        evidence=np.zeros(systems),
    )


@kernel
def take_quadratic(sums: Sums, factor: float, least_share: float, sd: Array, w: Whitening) -> None:
    """`factor` times the sums, with the levels integrated out under these sds and w's weights."""
    dense = len(w.moment)
    w.factor[0], w.least_share[0] = factor, least_share
    for j in range(dense):
        w.moment[j] = factor * sums.moment[j]
        for k in range(j + 1):
            w.gram[j, k] = factor * sums.gram[j, k]
        w.gram[j, j] *= 1 + ROUNDING  # before the levels' subtraction, which leaves the error
    if len(sd) > dense:
        factor_levels(sums, factor, sd[dense:], w.levels)
        integrate_levels(sums, factor, w.levels, w.cross, w.gram, w.moment)


@kernel
def refactor(prior: PriorTable, state: State, w: Whitening, system: int, like: int) -> None:
    """Make this the system of the state's hyperparameters. One that is `like` it spares work."""
    assign_rows(w.hyper[system], state.hyper)
    fill_prior_sd(prior, state, w.sd[system])
    factor_dense(prior, w, system, like)


@kernel
def factor_dense(prior: PriorTable, w: Whitening, system: int, like: int) -> None:
    """The same, for the sds that the system holds."""
    sd, order, lower = w.sd[system], w.order[system], w.lower[system]
    active, inactive, reused = 0, 0, 0
    for j in range(len(order)):
        always = j < prior.bounds[0] or prior.spread[j] == STANDARD
        if always or not sd[j] * sd[j] * w.gram[j, j] <= w.least_share[0]:
            order[active], active = j, active + 1
        else:
            order[-1 - inactive], inactive = j, inactive + 1
    w.active[system], chosen = active, order[:active]
    if like != system and active:
        chosen_before = w.order[like, : w.active[like]]
        reused = reuse_columns(w.gram, w.sd[like], chosen_before, w.lower[like], sd, chosen, lower)
    w.evidence[system] = factor_system(w.gram, w.moment, sd, prior.mean, chosen, lower, reused)


@kernel
def current_system(
    prior: PriorTable,
    sums: Sums,
    factor: float,
    least_share: float,
    state: State,
    w: Whitening,
) -> int:
    """The state's system under `factor` times the sums. Only what has changed is factored again."""
    system, dense = w.current[0], len(w.moment)
    stale, changed = factor != w.factor[0], False
    for term in range(dense_terms(prior, dense), len(prior.free)):
        for k in range(prior.free[term]):
            stale |= state.hyper[term, k] != w.hyper[system, term, k]
    assign_rows(w.hyper[system], state.hyper)
    fill_prior_sd(prior, state, w.work)
    sd = w.sd[system]
    for j in range(len(sd)):
        if sd[j] != w.work[j]:
            changed, stale = True, stale or j >= dense
    assign(sd, w.work)
    if stale:
        if len(w.levels.weights):
            fill_weights(prior, state.hyper, w.levels.weights)
        take_quadratic(sums, factor, least_share, sd, w)
    if stale or changed:
        factor_dense(prior, w, system, system)
    return int(system)


@inline_kernel
def dense_terms(prior: PriorTable, dense: int) -> int:
    """The number of terms before the block of levels."""
    count = len(prior.free)
    while count and prior.bounds[count] > dense:
        count -= 1
    return count


@inline_kernel
def spare_system(here: int, there: int) -> int:
    """One that is neither of these."""
    return (here + 1) % SYSTEMS if there == here else SYSTEMS - here - there


@kernel
def assign_rows(target: Array, source: Array) -> None:
    for row in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[row, j] = source[row, j]


@kernel
def settle(w: Whitening, system: int, state: State) -> None:
    """Give the state this system's hyperparameters."""
    w.current[0] = system
    assign_rows(state.hyper, w.hyper[system])


@kernel
def outdate(w: Whitening) -> None:
    w.factor[0] = math.nan


@kernel
def whiten(sums: Sums, w: Whitening, system: int, coefficients: Array, white: Array) -> None:
    """z = L' H^-1 c - r."""
    sd, order, active, lower = w.sd[system], w.order[system], w.active[system], w.lower[system]
    dense, z = len(order), w.work
    for j in range(active):
        z[j] = -lower[active, j]
        value, row = coefficients[order[j]] / sd[order[j]], lower[j]
        for k in range(np.uintp(j + 1)):
            z[k] += row[k] * value
    for j in range(dense):
        white[order[j]] = z[j] if j < active else coefficients[order[j]] / sd[order[j]]
    if len(white) > dense:
        fill_residual(sums, w.factor[0], coefficients, white[dense:])
        whiten_levels(w.levels, white[dense:], coefficients[dense:], white[dense:])


@kernel
def colour(
    sums: Sums, w: Whitening, system: int, white: Array, whole: bool, coefficients: Array
) -> None:
    """c = H L'^-1 (z + r). Unless it is to be `whole`, the inactive coefficients are left at 0."""
    sd, order, active, lower = w.sd[system], w.order[system], w.active[system], w.lower[system]
    dense, right = len(order), w.work
    for j in range(active):
        right[j] = lower[active, j] + white[order[j]]
    for j in range(active - 1, -1, -1):
        value, row = right[j] / lower[j, j], lower[j]
        coefficients[order[j]] = sd[order[j]] * value
        for k in range(np.uintp(j)):
            right[k] -= row[k] * value
    for j in order[active:]:
        coefficients[j] = sd[j] * white[j] if whole else 0.0
    if len(white) > dense:
        fill_residual(sums, w.factor[0], coefficients, coefficients[dense:])
        colour_levels(w.levels, coefficients[dense:], white[dense:], coefficients[dense:])


@kernel
def pull_back(sums: Sums, w: Whitening, system: int, gradient: Array) -> None:
    """Turn a gradient g in c into L^-1 H g in z, in place. That of the inactive is not used."""
    sd, order, active, lower = w.sd[system], w.order[system], w.active[system], w.lower[system]
    dense, by_z = len(order), w.work
    levels, by_level = w.levels, gradient[dense:]
    if len(by_level):  # their means follow the dense coefficients, which so take a share of g
        eliminate(levels.pattern, levels.upper, by_level)
        for level in range(len(by_level)):
            levels.work[level] = levels.variance[level] * w.factor[0] * by_level[level]
            by_level[level] *= math.sqrt(levels.variance[level])
        substitute(levels, levels.work)
    for level in range(len(by_level)):
        share, cross = levels.work[level], sums.gram[dense + level]
        for j in range(dense):
            gradient[j] -= share * cross[j]
    for j in range(active):
        by_z[j] = (sd[order[j]] * gradient[order[j]] - dot(lower[j, :j], by_z)) / lower[j, j]
        gradient[order[j]] = by_z[j]


@kernel
def prior_energy(prior: PriorTable, w: Whitening, system: int, coefficients: Array) -> float:
    """Half the sum of squares of the standardised coefficients, which are left in `w.work`."""
    standardise(prior, w.levels.weights, w.sd[system], coefficients, w.work)
    return dot(w.work[: len(coefficients)], w.work) / 2


@kernel
def held_energy(prior: PriorTable, w: Whitening, system: int, coefficients: Array) -> float:
    """The prior's energy plus |r|^2 / 2. With the loss, that is the error plus |z|^2 / 2."""
    r = w.lower[system, w.active[system], : w.active[system]]
    return prior_energy(prior, w, system, coefficients) + dot(r, r) / 2


@kernel
def left_out(w: Whitening, system: int, coefficients: Array) -> float:
    """The part of c'Gc/2 - m'c that involves an inactive coefficient."""
    order, inactive, total = w.order[system], w.work, 0.0
    for j in range(len(order)):
        inactive[order[j]] = coefficients[order[j]] if j >= w.active[system] else 0.0
    for j in range(len(order)):
        row = dot(w.gram[j, :j], coefficients if inactive[j] else inactive)
        total += coefficients[j] * row + inactive[j] * (
            w.gram[j, j] * inactive[j] / 2 - w.moment[j]
        )
    return total
