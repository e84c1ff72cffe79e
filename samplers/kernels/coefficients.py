"""The coefficients' prior, and the block of group levels that is integrated out."""

import math

import numpy as np

from cosreg.models.arrays import Array
from cosreg.models.compiled import inline_kernel, kernel
from cosreg.models.compiled.elementary import exp
from cosreg.models.compiled.primitives import plus
from cosreg.models.terms.base import LOWEST_LOG_SD
from cosreg.samplers.kernels.loss import dot
from cosreg.samplers.kernels.problem import Hyperparameters, State
from cosreg.samplers.kernels.sums import Sums


@kernel
def fill_term_sd(log_variance: float, log_gamma: float, order: Array, sd: Array) -> None:
    """sd_j^2 = variance exp(-order_j gamma)."""
    gamma, lowest = math.exp(log_gamma), math.exp(LOWEST_LOG_SD)
    decay, value = math.exp(-gamma / 2), 0.0
    for j in range(len(sd)):
        if j > 0 and order[j] == order[j - 1] + 1:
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
        fill_term_sd(log_variance, state.smoothness[term, 1], order, own)
        for place in range(2, prior.free[term]):
            gamma = math.exp(state.smoothness[term, place])
            for j in range(start, stop):
                decay = exp(max(-prior.order[place - 1, j] * gamma / 2, LOWEST_LOG_SD))
                sd[j] = max(sd[j] * decay, math.exp(LOWEST_LOG_SD))


@kernel
def integrate_diagonal(sums: Sums, factor: float, sd: Array, gram: Array, moment: Array) -> None:
    """The system for the dense coefficients alone: G - C'D^-1 C and m - C'D^-1 m_D.

    D is the diagonal block plus its prior precision, and all sums are multiplied by `factor`.
    """
    dense = len(moment)
    for j in range(dense):
        moment[j] = factor * sums.moment[j]
        for k in range(j + 1):
            gram[j, k] = factor * sums.gram[j, k]
    for level in range(dense, len(sd)):
        cross = sums.gram[level]
        weight = factor * factor / (factor * sums.diagonal[level - dense] + 1 / sd[level] ** 2)
        for j in range(dense):
            share = weight * cross[j]
            if share != 0:
                moment[j] -= share * sums.moment[level]
                for k in range(np.uintp(j + 1)):
                    gram[j, k] -= share * cross[k]


@inline_kernel
def level_residual(sums: Sums, level: int, coefficients: Array) -> float:
    """m_D - C c: what the dense coefficients leave for one level to explain."""
    row = sums.gram.shape[1] + level
    return float(sums.moment[row] - dot(sums.gram[row], coefficients))


@kernel
def prior_energy(prior: Hyperparameters, sd: Array, coefficients: Array) -> float:
    """|H^-1 (c - mean)|^2 / 2."""
    total = 0.0
    for j in range(len(sd)):
        total = plus(total, ((coefficients[j] - prior.mean[j]) / sd[j]) ** 2)
    return total / 2
