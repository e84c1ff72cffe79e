"""The smoothness update: Metropolis on (log tau2, log gamma), with the coefficients integrated out.

Given theta, gamma can hardly move, because the prior-dominated cosines pin it. Without them it
moves freely. The proposals adapt during tuning (Haario, Saksman and Tamminen 2001).
"""

import math

import numpy as np

from cosreg.models.arrays import Array
from cosreg.models.compiled import kernel
from cosreg.samplers.kernels.cholesky import eliminate, factor_system, new_matrix
from cosreg.samplers.kernels.coefficients import fill_term_sd
from cosreg.samplers.kernels.problem import Hyperparameters, State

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
    rng: np.random.Generator, proposal: Array, t: float, g: float, afresh: bool
) -> tuple[float, float, float]:
    """A draw from the fitted t, or a random-walk step; and the log ratio of proposal densities."""
    root_t = math.sqrt(proposal[_VAR_T])
    slope = proposal[_COV] / root_t
    root_g = math.sqrt(max(proposal[_VAR_G] - slope * slope, 1e-8))
    first, second = rng.standard_normal(), rng.standard_normal()
    width, correction = _WALK_WIDTH, 0.0
    if afresh:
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
def isolate_term(
    gram: Array, moment: Array, sd: Array, mean: Array, start: int, stop: int, matrix: Array
) -> tuple[Array, Array]:
    """One term's system with all the other coefficients integrated out: a Schur complement."""
    size, own = len(moment), stop - start
    lead = size - own
    source, scaling = np.empty(size, dtype=np.uintp), np.ones(size)
    for j in range(size):
        source[j] = j if j < start else j + own if j < lead else j - lead + start
        if j < lead:
            scaling[j] = sd[source[j]]
    for j in range(size):
        a = source[j]
        for k in range(j + 1):
            b = source[k]
            matrix[j, k] = scaling[j] * scaling[k] * gram[max(a, b), min(a, b)]
        matrix[j, j] += j < lead
        matrix[size, j] = scaling[j] * moment[a] + mean[a] / scaling[j]
        matrix[size + 1, j] = matrix[size + 2, j] = matrix[size + 3, j] = 0.0
    eliminate(matrix, size, lead)
    own_gram, own_moment = np.empty((own, own)), np.empty(own)
    for j in range(own):
        own_moment[j] = matrix[size, lead + j]
        for k in range(j + 1):
            own_gram[j, k] = matrix[lead + j, lead + k]
    return own_gram, own_moment


@kernel
def update_smoothness(
    rng: np.random.Generator,
    gram: Array,
    moment: Array,
    prior: Hyperparameters,
    term: int,
    proposal: Array,
    state: State,
) -> float:
    """A draw from a fitted t, then a random-walk step, on one term's isolated system.

    A `gram` of one column is a diagonal. Gives the share accepted.
    """
    start, stop = prior.bounds[term], prior.bounds[term + 1]
    log_scale = math.log(state.scale[0]) if prior.scaled[term] else 0.0
    sd, matrix = np.empty(stop - start), new_matrix(gram.shape[1])
    t, g = state.smoothness[term, 0], state.smoothness[term, 1]
    current, accepted = -math.inf, 0.0
    for move in range(3):  # the first "move" only evaluates the current point
        new_t, new_g, correction = t, g, 0.0
        if move > 0:
            new_t, new_g, correction = propose_smoothness(rng, proposal, t, g, move == 1)
        fill_term_sd(new_t + log_scale, new_g, prior.order[start:stop], sd)
        value = log_smoothness_prior(prior, term, new_t, new_g)
        if gram.shape[1] == 1:
            for j in range(len(sd)):
                pivot = 1 + sd[j] ** 2 * max(gram[j, 0], 0.0)
                value += ((sd[j] * moment[j]) ** 2 / pivot - math.log(pivot)) / 2
        else:
            value += factor_system(gram, moment, sd, prior.mean[start:stop], matrix)
        accept = move == 0 or math.log(rng.random()) < value - current + correction
        if accept and abs(value) < math.inf:
            t, g, current = new_t, new_g, value
            accepted += 0.5 * (move > 0)
    state.smoothness[term, 0], state.smoothness[term, 1] = t, g
    return accepted
