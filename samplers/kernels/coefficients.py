"""The coefficients' prior."""

import math

from cosreg.models.arrays import Array
from cosreg.models.compiled import kernel
from cosreg.models.compiled.elementary import exp
from cosreg.models.compiled.primitives import plus
from cosreg.models.terms.base import LOWEST_LOG_SD
from cosreg.samplers.kernels.levels import LevelFactor, innovation
from cosreg.samplers.kernels.problem import Hyperparameters, State

STANDARD = -math.inf
"""In place of an order, for a parameter that is standard normal whatever its term's smoothness."""


@kernel
def fill_term_sd(log_variance: float, log_gamma: float, order: Array, sd: Array) -> None:
    """sd_j^2 = variance exp(-order_j gamma)."""
    gamma, lowest = math.exp(log_gamma), math.exp(LOWEST_LOG_SD)
    decay, value, varies = math.exp(-gamma / 2), 0.0, False
    for j in range(len(sd)):
        varies |= order[j] != 0
    if not varies:  # as in a grouping, whose many levels want a loop that vectorises
        value = math.exp(max(log_variance / 2, LOWEST_LOG_SD))
        for j in range(len(sd)):
            sd[j] = value
        return
    for j in range(len(sd)):
        if order[j] == STANDARD:
            value = 1.0
        elif j > 0 and order[j] == order[j - 1] + 1:
            value = max(value * decay, lowest)
        elif j == 0 or order[j] != order[j - 1]:
            value = math.exp(max((log_variance - order[j] * gamma) / 2, LOWEST_LOG_SD))
        sd[j] = value


@kernel
def fill_prior_sd(prior: Hyperparameters, state: State, sd: Array) -> None:
    """Every coefficient's prior standard deviation."""
    scale = state.scale[0]
    for j in range(prior.bounds[0]):
        sd[j] = math.sqrt(scale) if prior.beta_scaled else 1.0
    for term in range(len(prior.scaled)):
        start, stop = prior.bounds[term], prior.bounds[term + 1]
        log_variance = state.smoothness[term, 0] + (math.log(scale) if prior.scaled[term] else 0.0)
        order, own = prior.order[0, start:stop], sd[start:stop]
        log_gamma = 0.0 if prior.phis[term] else state.smoothness[term, 1]
        fill_term_sd(log_variance, log_gamma, order, own)
        for place in range(2, prior.free[term] - prior.phis[term]):
            gamma = math.exp(state.smoothness[term, place])
            for j in range(start, stop):
                decay = exp(max(-prior.order[place - 1, j] * gamma / 2, LOWEST_LOG_SD))
                sd[j] = max(sd[j] * decay, math.exp(LOWEST_LOG_SD))


@kernel
def prior_energy(prior: Hyperparameters, f: LevelFactor, sd: Array, coefficients: Array) -> float:
    """|H^-1 (c - mean)|^2 / 2."""
    dense, total = len(sd) - len(f.variance), 0.0
    for j in range(dense):
        total = plus(total, ((coefficients[j] - prior.mean[j]) / sd[j]) ** 2)
    values = coefficients[dense:]
    for level in range(len(values)):
        total = plus(total, (innovation(f, level, values) / sd[dense + level]) ** 2)
    return total / 2


@kernel
def add_prior_gradient(
    prior: Hyperparameters, f: LevelFactor, sd: Array, coefficients: Array, gradient: Array
) -> None:
    """That of `prior_energy`."""
    dense = len(sd) - len(f.variance)
    for j in range(dense):
        gradient[j] += (coefficients[j] - prior.mean[j]) / (sd[j] * sd[j])
    values = coefficients[dense:]
    for level in range(len(values)):
        pull = innovation(f, level, values) / sd[dense + level] ** 2
        gradient[dense + level] += pull
        for k in range(f.phi.shape[1]):
            gradient[dense + f.ancestors[level, k]] -= f.phi[level, k] * pull
