"""The coefficient update: one Gaussian draw of all of them, overrelaxed (Adler 1981)."""

import math

import numpy as np

from cosreg.models.arrays import Array
from cosreg.models.compiled import kernel
from cosreg.models.terms.base import LOWEST_LOG_SD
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
        log_gamma = state.smoothness[term, 1]
        fill_term_sd(log_variance, log_gamma, prior.order[start:stop], sd[start:stop])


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
                for k in range(j + 1):
                    gram[j, k] -= share * cross[k]


@kernel
def diagonal_residuals(sums: Sums, factor: float, coefficients: Array, residual: Array) -> None:
    """m_D - C c: what the dense coefficients leave for each level to explain."""
    dense = sums.gram.shape[1]
    for level in range(len(residual)):
        total = sums.moment[dense + level]
        for j in range(dense):
            total -= sums.gram[dense + level, j] * coefficients[j]
        residual[level] = factor * total


@kernel
def whiten(matrix: Array, sd: Array, coefficients: Array, white: Array) -> None:
    """z = L' H^-1 c - r, which is standard normal whatever the smoothness is."""
    size = len(white)
    for j in range(size):
        white[j] = -matrix[size, j]
    for j in range(size):
        value = coefficients[j] / sd[j]
        for k in range(j + 1):
            white[k] += matrix[j, k] * value


@kernel
def colour(matrix: Array, sd: Array, white: Array, coefficients: Array) -> None:
    """c = H L'^-1 (r + z), the inverse of `whiten`."""
    size = len(white)
    for j in range(size):
        coefficients[j] = matrix[size, j] + white[j]
    for j in range(size - 1, -1, -1):
        value = coefficients[j] / matrix[j, j]
        coefficients[j] = sd[j] * value
        for k in range(j):
            coefficients[k] -= matrix[j, k] * value


@kernel
def draw_coefficients(
    rng: np.random.Generator,
    matrix: Array,
    sd: Array,
    white: Array,
    overrelaxation: float,
    coefficients: Array,
) -> None:
    """c = H L'^-1 (r + z'), where z'_j = -rho_j z_j + sqrt(1 - rho_j^2) N_j. Overwrites z.

    rho_j shrinks with the prior's share of the j-th pivot. Where the prior dominates there is no
    drag to overcome, and overshooting would only slow the mixing of the tails.
    """
    for j in range(len(white)):
        rho = overrelaxation * (1 - 1 / matrix[j, j] ** 2)
        white[j] = math.sqrt(1 - rho * rho) * rng.standard_normal() - rho * white[j]
    colour(matrix, sd, white, coefficients)
