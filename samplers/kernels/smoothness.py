"""The smoothness update: Metropolis on (log tau2, log gamma), with the coefficients integrated out.

Given theta, gamma can hardly move, because the prior-dominated cosines pin it. Without them it
moves freely. The proposals adapt during tuning (Haario, Saksman and Tamminen 2001).
"""

import math

import numpy as np

from cosreg.models.arrays import Array
from cosreg.models.compiled import kernel
from cosreg.samplers.kernels.problem import Hyperparameters, State
from cosreg.samplers.kernels.whitening import SLOTS, Whitening, factor_slot

_AFRESH = 0.85  # the share of proposals that are independent of the current point
_T_DF = 5.0
_T_WIDTH = 1.1
_WALK_WIDTH = 1.5
# A proposal's fields: the mean and covariance of (log tau2, log gamma), and the draws behind them.
_MEAN_T, _MEAN_G, _VAR_T, _COV, _VAR_G, _COUNT = range(6)


def new_proposals(state: State) -> Array:
    proposals = np.zeros((len(state.smoothness), 6))
    proposals[:, [_MEAN_T, _MEAN_G]] = state.smoothness
    proposals[:, [_VAR_T, _VAR_G]] = 1.0, 0.25
    return proposals


@kernel
def adapt_proposals(smoothness: Array, proposals: Array) -> None:
    """Running moments that weigh the t-th draw by about t^3, and so forget the start."""
    for term in range(len(proposals)):
        proposal = proposals[term]
        proposal[_COUNT] += 1
        step = 4 / (proposal[_COUNT] + 40)
        t, g = smoothness[term, 0] - proposal[_MEAN_T], smoothness[term, 1] - proposal[_MEAN_G]
        proposal[_MEAN_T] += step * t
        proposal[_MEAN_G] += step * g
        proposal[_VAR_T] += step * (t * t + 1e-8 - proposal[_VAR_T])
        proposal[_COV] += step * (t * g - proposal[_COV])
        proposal[_VAR_G] += step * (g * g + 1e-8 - proposal[_VAR_G])


@kernel
def propose_smoothness(
    rng: np.random.Generator, proposal: Array, t: float, g: float
) -> tuple[float, float, float]:
    """A draw from the fitted t, or a random-walk step; and the log ratio of proposal densities."""
    root_t = math.sqrt(proposal[_VAR_T])
    slope = proposal[_COV] / root_t
    root_g = math.sqrt(max(proposal[_VAR_G] - slope * slope, 1e-8))
    first, second = rng.standard_normal(), rng.standard_normal()
    width, correction = _WALK_WIDTH, 0.0
    if rng.random() < _AFRESH:
        width = _T_WIDTH * math.sqrt(_T_DF / (2 * rng.standard_gamma(_T_DF / 2)))
        old_first = (t - proposal[_MEAN_T]) / root_t
        old_second = (g - proposal[_MEAN_G] - slope * old_first) / root_g
        old, new = old_first**2 + old_second**2, width**2 * (first**2 + second**2)
        base = _T_DF * _T_WIDTH**2
        correction = (_T_DF + 2) / 2 * math.log((base + new) / (base + old))
        t, g = proposal[_MEAN_T], proposal[_MEAN_G]
    return t + width * root_t * first, g + width * (slope * first + root_g * second), correction


@kernel
def log_smoothness_prior(prior: Hyperparameters, term: int, t: float, g: float) -> float:
    """-A t - B e^-t + g - w0 e^g, for t = log tau2 and g = log gamma."""
    constants = prior.smoothness[term]
    return float(g - constants[2] * math.exp(g) - constants[0] * t - constants[1] * math.exp(-t))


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
    slot that was reached and the number of steps accepted. The caller must then `settle`.
    """
    terms, here = dense_terms(prior, len(w.moment)), w.current[0]
    there, accepted, backwards = here, 0, rng.random() < 0.5
    for step in range(count):
        term = (first + (count - 1 - step if backwards else step)) % terms
        trial = (here + 1) % SLOTS if there == here else SLOTS - here - there
        t, g = state.smoothness[term, 0], state.smoothness[term, 1]
        new_t, new_g, ratio = propose_smoothness(rng, proposals[term], t, g)
        state.smoothness[term, 0], state.smoothness[term, 1] = new_t, new_g
        factor_slot(prior, state, w, trial)
        ratio += log_smoothness_prior(prior, term, new_t, new_g) + w.evidence[trial]
        ratio -= log_smoothness_prior(prior, term, t, g) + w.evidence[there]
        if math.log(rng.random()) < ratio < math.inf:
            there, accepted = trial, accepted + 1
        else:
            state.smoothness[term, 0], state.smoothness[term, 1] = t, g
    return there, accepted


@kernel
def dense_terms(prior: Hyperparameters, dense: int) -> int:
    """The number of terms before the block of levels."""
    return len(prior.scaled) - int(prior.bounds[-1] > dense)


@kernel
def walk_level_variance(
    rng: np.random.Generator,
    prior: Hyperparameters,
    proposal: Array,
    precision: Array,
    residual: Array,
    state: State,
) -> None:
    """Two Metropolis steps for the last term's tau2, with its levels integrated out.

    Level l has the loss precision_l c^2 / 2 - residual_l c.
    """
    term = len(prior.scaled) - 1
    t, g, current = state.smoothness[term, 0], state.smoothness[term, 1], -math.inf
    for move in range(3):  # the first "move" only evaluates the current point
        new_t, new_g, correction = t, g, 0.0
        if move > 0:
            new_t, new_g, correction = propose_smoothness(rng, proposal, t, g)
        variance = math.exp(new_t) * (state.scale[0] if prior.scaled[term] else 1.0)
        value, product = log_smoothness_prior(prior, term, new_t, new_g), 1.0
        for level in range(len(residual)):
            pivot = 1 + variance * precision[level]
            value, product = value + variance * residual[level] ** 2 / (2 * pivot), product * pivot
            if product > 1e150:
                value, product = value - math.log(product) / 2, 1.0
        value -= math.log(product) / 2
        accept = move == 0 or math.log(rng.random()) < value - current + correction
        if accept and abs(value) < math.inf:
            t, g, current = new_t, new_g, value
    state.smoothness[term, 0], state.smoothness[term, 1] = t, g
