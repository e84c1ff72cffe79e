"""The one Metropolis walk for any term's hyperparameters, with its coefficients integrated out.

Given theta, gamma can hardly move, because the prior-dominated cosines pin it. Without them it
moves freely. The proposals adapt during tuning (Haario, Saksman and Tamminen 2001).
"""

import math

import numpy as np

from cosreg.models.basics.arrays import Array
from cosreg.models.compiled import inline_kernel, kernel
from cosreg.models.compiled.primitives import assign, dot, scratch
from cosreg.samplers.gaussian.levels import factor_levels, level_evidence
from cosreg.samplers.gaussian.prior import fill_prior_sd, fill_weights, has_phis
from cosreg.samplers.gaussian.whitening import Whitening, dense_terms, refactor, spare_system
from cosreg.samplers.target.priors import MOST_HYPER
from cosreg.samplers.target.problem import PriorTable, State
from cosreg.samplers.target.sums import Sums

_AFRESH = 0.92  # the share of proposals that are independent of the current point
_T_DF = 5.0
_T_WIDTH = 1.1
_WALK_WIDTH = 1.5
_MOST_LEVEL_STEPS = 6
_SPIKED = 0.3  # with a smaller shape, tau2's posterior has a mode near zero and one far from it
_LEAPS, _REACH = 0.5, 22.0  # the share of leaps among its proposals, and their range in log tau2
_MOST_SQUARED = MOST_HYPER**2
# A term's proposal has the lower triangle of a covariance, then rows for the mean and count.
_MEAN, _COUNT = -2, -1


def new_proposals(hyper: Array) -> Array:
    terms, width = hyper.shape
    proposals = np.zeros((terms, width + 2, width))
    proposals[:, :width], proposals[:, _MEAN] = np.diag([1.0] + [0.25] * (width - 1)), hyper
    return proposals


def pool_proposals(each: list[Array]) -> None:
    """Give several chains the moments of all their draws."""
    pooled, means = np.mean(each, axis=0), np.array(each)[:, :, _MEAN]
    away = means - pooled[:, _MEAN]
    pooled[:, :_MEAN] += np.einsum("ctj,ctk->tjk", away, away) / len(each)
    for own in each:
        own[:] = pooled


@inline_kernel
def _power(prior: PriorTable, term: int) -> float:
    return 0.5 if prior.gammas[term] > 1 else 0.25


@kernel
def _straighten(prior: PriorTable, term: int, value: Array, straight: Array) -> float:
    """tau2 and the gammas lie on a ridge that bends in logs.

    So proposals move (gamma^power - 1) / power instead. Gives the log Jacobian.
    """
    jacobian, power = 0.0, _power(prior, term)
    for j in range(len(value)):
        is_gamma = 0 < j <= prior.gammas[term]
        jacobian += power * value[j] if is_gamma else 0.0
        straight[j] = math.expm1(power * value[j]) / power if is_gamma else value[j]
    return jacobian


@kernel
def adapt_proposals(
    prior: PriorTable, first: int, stop: int, hyper: Array, proposals: Array
) -> None:
    """Running moments that weigh the t-th draw by about t^5, and so forget the start."""
    value = scratch(MOST_HYPER)[: hyper.shape[1]]
    for term in range(first, stop):
        own = proposals[term]
        _straighten(prior, term, hyper[term], value)
        own[_COUNT, 0] += 1
        step = 6 / (own[_COUNT, 0] + 40)
        for j in range(len(value)):
            for k in range(j + 1):
                product = (value[j] - own[_MEAN, j]) * (value[k] - own[_MEAN, k])
                own[j, k] += step * (product - own[j, k])
        for j in range(len(value)):
            own[_MEAN, j] += step * (value[j] - own[_MEAN, j])


@kernel
def _log_prior(prior: PriorTable, term: int, value: Array) -> float:
    """-A t - B e^-t + sum (g - rate e^g) - sum ((phi - mean) / sd)^2 / 2; t, g are logs."""
    constants = prior.constants[term]
    total = -constants[0, 0] * value[0] - constants[0, 1] * math.exp(-value[0])
    for j in range(1, prior.free[term]):
        if j <= prior.gammas[term]:
            total += value[j] - constants[j, 0] * math.exp(value[j])
        else:
            total -= ((value[j] - constants[j, 1]) / constants[j, 0]) ** 2 / 2
    return float(total)


@kernel
def _leap(rng: np.random.Generator, prior: PriorTable, term: int, value: Array) -> float:
    """A uniform log tau2, and gammas from their prior. A fitted t may know only one mode."""
    shape, rate, old = prior.constants[term, 0, 0], prior.constants[term, 0, 1], value[0]
    least = math.log(rate) - 1
    value[0] = least + _REACH * rng.random()
    for j in range(1, prior.free[term]):
        value[j] = math.log(rng.standard_exponential() / prior.constants[term, j, 0])
    ratio = shape * (old - value[0]) + rate * (math.exp(-old) - math.exp(-value[0]))
    return float(ratio) if least < old < least + _REACH else -math.inf


@kernel
def propose(
    rng: np.random.Generator, prior: PriorTable, term: int, proposal: Array, value: Array
) -> float:
    """Change `value` by a draw from the fitted t, a random-walk step or a leap.

    Gives the log ratio of the priors, over that of the proposal's densities.
    """
    spiked = prior.constants[term, 0, 0] < _SPIKED and not has_phis(prior, term)
    if spiked and rng.random() < _LEAPS:
        return _leap(rng, prior, term, value)
    size, ratio = prior.free[term], -_log_prior(prior, term, value)
    root, old, new = scratch(_MOST_SQUARED), scratch(MOST_HYPER), scratch(MOST_HYPER)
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
    for j in range(1, 1 + prior.gammas[term]):
        power = _power(prior, term)
        if not power * value[j] > -1:  # no gamma has this value
            ratio, value[j] = -math.inf, 0.0
        value[j] = math.log1p(power * value[j]) / power
        ratio -= power * value[j]
    if afresh:
        base = _T_DF * _T_WIDTH**2
        ratio += (
            (_T_DF + size)
            / 2
            * math.log((base + dot(new[:size], new)) / (base + dot(old[:size], old)))
        )
    return ratio + _log_prior(prior, term, value)


@kernel
def nudge(rng: np.random.Generator, prior: PriorTable, term: int, value: Array) -> float:
    """Change `value` by a short random step, and give the log ratio of the priors."""
    before, width = _log_prior(prior, term, value), 0.1 ** rng.random()
    for j in range(prior.free[term]):
        value[j] += width * rng.standard_normal()
    return _log_prior(prior, term, value) - before


@kernel
def walk_dense(
    rng: np.random.Generator,
    prior: PriorTable,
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
        trial = spare_system(here, there)
        ratio = propose(rng, prior, term, proposals[term], state.hyper[term])
        refactor(prior, state, w, trial, there)
        if math.log(rng.random()) < ratio + w.evidence[trial] - w.evidence[there] < math.inf:
            there, accepted = trial, accepted + 1
        assign(state.hyper[term], w.hyper[there, term])
    return there, accepted


@kernel
def refactor_levels(
    prior: PriorTable, sums: Sums, factor: float, state: State, w: Whitening
) -> None:
    """For the state's prior, whose sds are left in `w.work`. The caller must `outdate` w."""
    fill_prior_sd(prior, state, w.work)
    if len(w.levels.weights):
        fill_weights(prior, state.hyper, w.levels.weights)
    factor_levels(sums, factor, w.work[sums.gram.shape[1] :], w.levels)


@inline_kernel
def _mimics(prior: PriorTable, term: int) -> bool:
    """Whether it has a correlation, near 1 of which it passes for the grouping before it."""
    correlated = (
        prior.free[term] == 2 and has_phis(prior, term) and prior.constants[term, 1, 3] == 1
    )
    return bool(correlated and prior.free[term - 1] == 1 and not prior.scaled[term - 1])


@kernel
def _transfer(rng: np.random.Generator, prior: PriorTable, term: int, state: State) -> float:
    """Move variance between a term and the one before, keeping their sum and tau2 (1 - phi).

    Gives the log ratio of the priors, with the Jacobian.
    """
    before, own = state.hyper[term - 1], state.hyper[term]
    ratio = -_log_prior(prior, term - 1, before) - _log_prior(prior, term, own)
    sd = math.exp(before[0] / 2)
    variance = math.exp(own[0]) * (state.scale[0] if prior.scaled[term] else 1.0)
    new_sd = abs(sd + 0.1 ** rng.random() * math.sqrt(sd * sd + variance) * rng.standard_normal())
    growth, rest = 1 + (sd * sd - new_sd * new_sd) / variance, 1 / (1 + math.exp(own[1]))
    if not rest < growth:
        return -math.inf
    before[0], own[0], own[1] = (
        2 * math.log(new_sd),
        own[0] + math.log(growth),
        math.log(growth / rest - 1),
    )
    ratio += math.log(sd / new_sd * (1 - rest) / (growth - rest))
    return ratio + _log_prior(prior, term - 1, before) + _log_prior(prior, term, own)


@kernel
def walk_levels(
    rng: np.random.Generator,
    prior: PriorTable,
    proposals: Array,
    sums: Sums,
    factor: float,
    residual: Array,
    state: State,
    w: Whitening,
) -> bool:
    """Two Metropolis steps for the prior of each term in the block, with the levels integrated out.

    Of more than three terms, some in a row take one step each, as all do if the factor `is_dear`.
    Their loss is factor c'X'WXc / 2 - residual'c. Says whether any step was accepted.
    """
    dense = sums.gram.shape[1]
    first, sd = dense_terms(prior, dense), w.work[dense:]
    steps, old, moved = 2 * (len(prior.free) - first), scratch(MOST_HYPER), False
    backwards, terms = steps > 2 and rng.random() < 0.5, steps // 2
    start = int(rng.random() * terms) if steps > _MOST_LEVEL_STEPS else 0
    repeats = 1 if steps > _MOST_LEVEL_STEPS or w.levels.is_dear else 2
    steps = min(repeats * terms, _MOST_LEVEL_STEPS)
    refactor_levels(prior, sums, factor, state, w)
    current = level_evidence(w.levels, sd, residual)
    for step in range(steps):
        term = first + (start + (steps - 1 - step if backwards else step) // repeats) % terms
        own, before = state.hyper[term], state.hyper[max(term - 1, 0)]
        assign(old[: len(own)], own)
        earlier = before[0]
        if term > first and _mimics(prior, term) and rng.random() < 0.5:
            ratio = _transfer(rng, prior, term, state)
        else:
            ratio = propose(rng, prior, term, proposals[term], own)
        refactor_levels(prior, sums, factor, state, w)
        value = level_evidence(w.levels, sd, residual)
        if math.log(rng.random()) < value - current + ratio and abs(value) < math.inf:
            current, moved = value, True
        else:
            before[0] = earlier
            assign(own, old)
    return moved
