"""The smoothness update: Metropolis on (log tau2, log gamma), with the coefficients integrated out.

Given theta, gamma can hardly move, because the prior-dominated cosines pin it. Without them it
moves freely. The proposals adapt during tuning (Haario, Saksman and Tamminen 2001).
"""

import math

import numpy as np

from cosreg.models.arrays import Array
from cosreg.models.compiled import kernel
from cosreg.models.compiled.primitives import scratch
from cosreg.models.terms.base import PHI_SD
from cosreg.samplers.kernels.coefficients import fill_prior_sd
from cosreg.samplers.kernels.levels import factor_levels, fill_phi, level_evidence
from cosreg.samplers.kernels.loss import dot
from cosreg.samplers.kernels.problem import Hyperparameters, State
from cosreg.samplers.kernels.sums import Sums
from cosreg.samplers.kernels.whitening import SYSTEMS, Whitening, refactor

_AFRESH = 0.85  # the share of proposals that are independent of the current point
_T_DF = 5.0
_T_WIDTH = 1.1
_WALK_WIDTH = 1.5
_MOST_LEVEL_STEPS = 6
_SPIKED = 0.3  # with a smaller shape, tau2's posterior has a mode near zero and one far from it
_LEAPS, _REACH = 0.5, 22.0  # the share of leaps among its proposals, and their range in log tau2
MOST_FREE = 16
"""Smoothness numbers in one term."""
_MOST_SQUARED = MOST_FREE**2
# A term's proposal has the lower triangle of a covariance, then rows for the mean and count.
_MEAN, _COUNT = -2, -1


def new_proposals(state: State) -> Array:
    terms, width = state.smoothness.shape
    proposals = np.zeros((terms, width + 2, width))
    proposals[:, :width], proposals[:, _MEAN] = (
        np.diag([1.0] + [0.25] * (width - 1)),
        state.smoothness,
    )
    return proposals


@kernel
def _straightened(prior: Hyperparameters, term: int) -> int:
    """Where the gammas end, if the term has several."""
    return int(prior.free[term]) if prior.free[term] > 2 and not prior.phis[term] else 0


@kernel
def _straighten(prior: Hyperparameters, term: int, value: Array, straight: Array) -> float:
    """A surface's tau2 and gammas lie on a sheet that bends in logs.

    So its proposals move 2 sqrt(gamma) - 2 instead. Gives the log Jacobian.
    """
    jacobian = 0.0
    for j in range(len(value)):
        is_gamma = 0 < j < _straightened(prior, term)
        jacobian += value[j] / 2 if is_gamma else 0.0
        straight[j] = 2 * math.expm1(value[j] / 2) if is_gamma else value[j]
    return jacobian


@kernel
def adapt_proposals(
    prior: Hyperparameters, first: int, stop: int, smoothness: Array, proposals: Array
) -> None:
    """Running moments that weigh the t-th draw by about t^3, and so forget the start."""
    value = scratch(MOST_FREE)[: smoothness.shape[1]]
    for term in range(first, stop):
        own = proposals[term]
        _straighten(prior, term, smoothness[term], value)
        own[_COUNT, 0] += 1
        step = 4 / (own[_COUNT, 0] + 40)
        for j in range(len(value)):
            for k in range(j + 1):
                product = (value[j] - own[_MEAN, j]) * (value[k] - own[_MEAN, k])
                own[j, k] += step * (product - own[j, k])
        for j in range(len(value)):
            own[_MEAN, j] += step * (value[j] - own[_MEAN, j])


@kernel
def log_smoothness_prior(prior: Hyperparameters, term: int, value: Array) -> float:
    """-A t - B e^-t + sum (g - w0 e^g) - sum (phi / sd)^2 / 2; t is log tau2, g log gamma."""
    constants = prior.smoothness[term]
    total = -constants[0] * value[0] - constants[1] * math.exp(-value[0])
    for j in range(1, prior.free[term]):
        if prior.phis[term]:
            total -= (value[j] / PHI_SD) ** 2 / 2
        else:
            total += value[j] - constants[2] * math.exp(value[j])
    return float(total)


@kernel
def _leap(rng: np.random.Generator, prior: Hyperparameters, term: int, value: Array) -> float:
    """A uniform log tau2, and gammas from their prior. A fitted t may know only one mode."""
    shape, rate, old = prior.smoothness[term, 0], prior.smoothness[term, 1], value[0]
    least = math.log(rate) - 1
    value[0] = least + _REACH * rng.random()
    for j in range(1, prior.free[term]):
        value[j] = math.log(rng.standard_exponential() / prior.smoothness[term, 2])
    ratio = shape * (old - value[0]) + rate * (math.exp(-old) - math.exp(-value[0]))
    return float(ratio) if least < old < least + _REACH else -math.inf


@kernel
def propose_smoothness(
    rng: np.random.Generator, prior: Hyperparameters, term: int, proposal: Array, value: Array
) -> float:
    """Change `value` by a draw from the fitted t, a random-walk step or a leap.

    Gives the log ratio of the priors, over that of the proposal's densities.
    """
    if prior.smoothness[term, 0] < _SPIKED and not prior.phis[term] and rng.random() < _LEAPS:
        return _leap(rng, prior, term, value)
    size, ratio = prior.free[term], -log_smoothness_prior(prior, term, value)
    root, old, new = scratch(_MOST_SQUARED), scratch(MOST_FREE), scratch(MOST_FREE)
    ratio += _straighten(prior, term, value, value)
    afresh, width = rng.random() < _AFRESH, _WALK_WIDTH
    if afresh:
        width = _T_WIDTH * math.sqrt(_T_DF / (2 * rng.standard_gamma(_T_DF / 2)))
    for j in range(size):
        row = root[j * size :]
        for k in range(j + 1):
            left = proposal[j, k] - dot(row[:k], root[k * size :])
            row[k] = left / root[k * size + k] if k < j else math.sqrt(max(left, 1e-8))
        old[j] = (value[j] - proposal[_MEAN, j] - dot(row[:j], old)) / row[j]
        new[j] = width * rng.standard_normal()
        value[j] = (proposal[_MEAN, j] if afresh else value[j]) + dot(row[: j + 1], new)
    for j in range(1, _straightened(prior, term)):
        ratio = ratio if value[j] > -2 else -math.inf  # no gamma has this value
        value[j] = 2 * math.log1p(value[j] / 2) if value[j] > -2 else 0.0
        ratio -= value[j] / 2
    if afresh:
        base = _T_DF * _T_WIDTH**2
        ratio += (
            (_T_DF + size)
            / 2
            * math.log((base + dot(new[:size], new)) / (base + dot(old[:size], old)))
        )
    return ratio + log_smoothness_prior(prior, term, value)


@kernel
def nudge_smoothness(
    rng: np.random.Generator, prior: Hyperparameters, term: int, value: Array
) -> float:
    """Change `value` by a short random step, and give the log ratio of the priors."""
    before, width = log_smoothness_prior(prior, term, value), 0.1 ** rng.random()
    for j in range(prior.free[term]):
        value[j] += width * rng.standard_normal()
    return log_smoothness_prior(prior, term, value) - before


@kernel
def walk_smoothness(
    rng: np.random.Generator,
    prior: Hyperparameters,
    proposals: Array,
    first: int,
    count: int,
    state: State,
    w: Whitening,
) -> tuple[int, int]:
    """A Metropolis step for each of `count` dense terms in turn, under the whitening's quadratic.

    They are taken forwards or backwards at random, so that the whole is reversible. Gives the
    system that was reached and the number of steps accepted. The caller must then `settle`.
    """
    terms, here = dense_terms(prior, len(w.moment)), w.current[0]
    there, accepted, backwards = here, 0, rng.random() < 0.5
    for step in range(count):
        term = (first + (count - 1 - step if backwards else step)) % terms
        trial = (here + 1) % SYSTEMS if there == here else SYSTEMS - here - there
        ratio = propose_smoothness(rng, prior, term, proposals[term], state.smoothness[term])
        refactor(prior, state, w, trial, there)
        if math.log(rng.random()) < ratio + w.evidence[trial] - w.evidence[there] < math.inf:
            there, accepted = trial, accepted + 1
        for j in range(prior.free[term]):
            state.smoothness[term, j] = w.smoothness[there, term, j]
    return there, accepted


@kernel
def dense_terms(prior: Hyperparameters, dense: int) -> int:
    """The number of terms before the block of levels."""
    count = len(prior.scaled)
    while count and prior.bounds[count] > dense:
        count -= 1
    return count


@kernel
def refactor_levels(
    prior: Hyperparameters, sums: Sums, factor: float, state: State, w: Whitening
) -> None:
    """For the state's prior, whose sds are left in `w.work`. The caller must `outdate` w."""
    fill_prior_sd(prior, state, w.work)
    fill_phi(prior, state, w.levels)
    factor_levels(sums, factor, w.work[sums.gram.shape[1] :], w.work[:0], w.levels)


@kernel
def walk_level_variance(
    rng: np.random.Generator,
    prior: Hyperparameters,
    proposals: Array,
    sums: Sums,
    factor: float,
    residual: Array,
    state: State,
    w: Whitening,
) -> bool:
    """Two Metropolis steps for the prior of each term in the block, with the levels integrated out.

    Of more than three terms, some in a row take one step each.
    Their loss is factor c'X'WXc / 2 - residual'c. Says whether any step was accepted.
    """
    dense = sums.gram.shape[1]
    first, sd = dense_terms(prior, dense), w.work[dense:]
    steps, old, moved = 2 * (len(prior.scaled) - first), scratch(MOST_FREE), False
    backwards, terms = steps > 2 and rng.random() < 0.5, steps // 2
    start = int(rng.random() * terms) if steps > _MOST_LEVEL_STEPS else 0
    repeats, steps = 2 if steps <= _MOST_LEVEL_STEPS else 1, min(steps, _MOST_LEVEL_STEPS)
    refactor_levels(prior, sums, factor, state, w)
    current = level_evidence(w.levels, sd, residual)
    for step in range(steps):
        term = first + (start + (steps - 1 - step if backwards else step) // repeats) % terms
        own = state.smoothness[term]
        for j in range(prior.free[term]):
            old[j] = own[j]
        ratio = propose_smoothness(rng, prior, term, proposals[term], own)
        refactor_levels(prior, sums, factor, state, w)
        value = level_evidence(w.levels, sd, residual)
        if math.log(rng.random()) < value - current + ratio and abs(value) < math.inf:
            current, moved = value, True
        else:
            for j in range(prior.free[term]):
                own[j] = old[j]
    return moved
