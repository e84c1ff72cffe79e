"""Coordinates z in which the posterior under a quadratic loss, c'Gc/2 - m'c, is standard normal.

With H the prior's sds, U'U = G + H^-2 and r as in `factor_system`, z = U c - r. U and r
make a *system*, and each value of the hyperparameters has its own. A cosine that the prior has
switched off is *inactive*: it is left out of the system, so its z is c over its prior sd and it
costs nothing. The levels are standardised given the dense coefficients.
"""

import math
from typing import NamedTuple

import numpy as np

from cosreg.models.basics.arrays import Array, Indices
from cosreg.models.compiled import inline_kernel, kernel
from cosreg.models.compiled.primitives import assign, dot, update
from cosreg.samplers.gaussian.cholesky import (
    SPARE,
    factor_system,
    reuse_rows,
    solve_backwards,
    solve_forwards,
)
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
    """The sums of the dense coefficients, with both triangles and the levels integrated out."""
    factor: Array
    """One element: what multiplies them, or NaN if they are out of date."""
    taken: Array
    """The diagonal and the moment of the sums that they were taken from, which tell those apart."""
    diagonal: Array
    """That of `gram`, which is slow to read."""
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
    upper: Array
    """U, with r in the column after its last."""
    evidence: Array
    """|r|^2 / 2 - log det UH."""


def new_whitening(prior: PriorTable, pattern: Pattern, systems: int = SYSTEMS) -> Whitening:
    size, levels = len(prior.mean), len(pattern.starts) - 1
    dense = size - levels
    return Whitening(
        gram=np.zeros((dense, dense + SPARE)),
        moment=np.zeros(dense),
        factor=np.full(1, np.nan),
        taken=np.zeros(dense + size),
        diagonal=np.zeros(dense),
        least_share=np.zeros(1),
        levels=new_level_factor(prior.links, pattern),
        cross=np.zeros((levels if len(pattern.later) else 0, dense)),
        work=np.zeros(size),
        current=np.zeros(1, dtype=np.intp),
        hyper=np.zeros((systems, *prior.constants.shape[:2])),
        sd=np.zeros((systems, size)),
        order=np.zeros((systems, dense), dtype=np.intp),
        active=np.zeros(systems, dtype=np.intp),
        upper=np.zeros((systems, dense + SPARE, dense + SPARE)),
        evidence=np.zeros(systems),
    )


@kernel
def take_quadratic(sums: Sums, sd: Array, w: Whitening) -> None:
    """With the levels integrated out under these sds, and w's factor and weights."""
    dense, gram = len(w.moment), w.gram
    for j in range(dense):
        w.moment[j] = sums.moment[j]
        for k in range(np.uintp(j + 1)):
            gram[j, k] = sums.gram[j, k]
        gram[j, j] *= 1 + ROUNDING  # before the levels' subtraction, which leaves the error
    if len(sd) > dense:
        factor_levels(sums, w.factor[0], sd[dense:], w.levels)
        integrate_levels(sums, w.factor[0], w.levels, w.cross, gram, w.moment)
    for j in range(np.uintp(dense)):
        w.diagonal[j] = gram[j, j]
        for k in range(j):
            gram[k, j] = gram[j, k]


@kernel
def refactor(prior: PriorTable, state: State, w: Whitening, system: int, like: int) -> None:
    """Make this the system of the state's hyperparameters. One that is `like` it spares work."""
    assign_rows(w.hyper[system], state.hyper)
    fill_prior_sd(prior, state, w.sd[system])
    factor_dense(prior, w, system, like)


@kernel
def factor_dense(prior: PriorTable, w: Whitening, system: int, like: int) -> None:
    """The same, for the sds that the system holds."""
    sd, order, upper, factor = w.sd[system], w.order[system], w.upper[system], w.factor[0]
    active, inactive, reused, least = 0, 0, 0, w.least_share[0] / factor
    for j in range(np.uintp(len(order))):
        always = (j < prior.bounds[0]) | (prior.spread[j] == STANDARD)
        if always | (not sd[j] * sd[j] * w.diagonal[j] <= least):
            order[np.uintp(active)], active = j, active + 1
        else:
            order[np.uintp(len(order) - 1 - inactive)], inactive = j, inactive + 1
    w.active[system], chosen = active, order[:active]
    if like != system:
        before = w.order[like, : w.active[like]]
        reused = reuse_rows(w.gram, factor, w.sd[like], before, w.upper[like], sd, chosen, upper)
    w.evidence[system] = factor_system(
        w.gram, w.moment, factor, sd, prior.mean, chosen, upper, reused
    )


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
    stale, sd = math.isnan(w.factor[0]), w.sd[system]
    for j in range(np.uintp(dense)):
        stale |= w.taken[j] != sums.gram[j, j]
        w.taken[j] = sums.gram[j, j]
    fill_prior_sd(prior, state, w.work)
    changed = update(w.taken[dense:], sums.moment) | (factor != w.factor[0])
    w.factor[0] = factor
    if len(sd) > dense:
        stale |= changed | update(sd[dense:], w.work[dense:])
        for term in range(dense_terms(prior, dense), len(prior.free)):
            stale |= update(w.hyper[system, term], state.hyper[term])
    changed |= update(sd, w.work) | (least_share != w.least_share[0])
    w.least_share[0] = least_share
    assign_rows(w.hyper[system], state.hyper)
    if stale:
        if len(w.levels.weights):
            fill_weights(prior, state.hyper, w.levels.weights)
        take_quadratic(sums, sd, w)
    elif len(sd) == dense:
        assign(w.moment, sums.moment)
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
    """z = U c - r."""
    sd, order, active, upper = w.sd[system], w.order[system], w.active[system], w.upper[system]
    dense, c = len(order), w.work
    for j in range(active):
        c[j] = coefficients[order[j]]
    for j in range(active):
        white[order[j]] = dot(c[j:active], upper[j, j:]) - upper[j, active]
    for j in order[active:]:
        white[j] = coefficients[j] / sd[j]
    if len(white) > dense:
        fill_residual(sums, w.factor[0], coefficients, white[dense:])
        whiten_levels(w.levels, white[dense:], coefficients[dense:], white[dense:])


@kernel
def colour(
    sums: Sums, w: Whitening, system: int, white: Array, whole: bool, coefficients: Array
) -> None:
    """c = U^-1 (z + r). Unless it is to be `whole`, the inactive coefficients are left at 0."""
    sd, order, active, upper = w.sd[system], w.order[system], w.active[system], w.upper[system]
    dense, c = len(order), w.work
    for j in range(active):
        c[j] = upper[j, active] + white[order[j]]
    solve_backwards(upper, c[:active])
    for j in range(active):
        coefficients[order[j]] = c[j]
    for j in order[active:]:
        coefficients[j] = sd[j] * white[j] if whole else 0.0
    if len(white) > dense:
        fill_residual(sums, w.factor[0], coefficients, coefficients[dense:])
        colour_levels(w.levels, coefficients[dense:], white[dense:], coefficients[dense:])


@kernel
def pull_back(sums: Sums, w: Whitening, system: int, gradient: Array) -> None:
    """Turn a gradient g in c into U'^-1 g in z, in place. That of the inactive is not used."""
    order = w.order[system, : w.active[system]]
    dense, by_z = len(w.moment), w.work[: len(order)]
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
    for j in range(len(order)):
        by_z[j] = gradient[order[j]]
    solve_forwards(w.upper[system], by_z)
    for j in range(len(order)):
        gradient[order[j]] = by_z[j]


@kernel
def prior_energy(prior: PriorTable, w: Whitening, system: int, coefficients: Array) -> float:
    """Half the sum of squares of the standardised coefficients, which are left in `w.work`."""
    standardise(prior, w.levels.weights, w.sd[system], coefficients, w.work)
    return dot(w.work[: len(coefficients)], w.work) / 2


@kernel
def held_energy(prior: PriorTable, w: Whitening, system: int, coefficients: Array) -> float:
    """The prior's energy plus |r|^2 / 2. With the loss, that is the error plus |z|^2 / 2."""
    total, active = prior_energy(prior, w, system, coefficients), w.active[system]
    for j in range(active):
        total += w.upper[system, j, active] ** 2 / 2
    return float(total)


@kernel
def left_out(w: Whitening, system: int, coefficients: Array) -> float:
    """The part of c'Gc/2 - m'c that involves an inactive coefficient."""
    order, inactive, total = w.order[system], w.work, 0.0
    for j in range(len(order)):
        inactive[order[j]] = coefficients[order[j]] if j >= w.active[system] else 0.0
    for j in range(len(order)):
        row = dot(w.gram[j, :j], coefficients if inactive[j] else inactive)
        total += coefficients[j] * row + inactive[j] * (
            w.diagonal[j] * inactive[j] / 2 - w.moment[j]
        )
    return float(w.factor[0] * total)
