"""The conditionals of sigma2."""

import math

import numpy as np

from cosreg.models.arrays import Array
from cosreg.models.compiled import kernel
from cosreg.samplers.kernels.levels import level_square
from cosreg.samplers.kernels.problem import Hyperparameters, Likelihood, State
from cosreg.samplers.kernels.sums import Sums


@kernel
def sum_squares(sums: Sums, coefficients: Array) -> float:
    """(z - Xc)'W(z - Xc) = z'Wz - 2 c'X'Wz + c'X'WXc, at a cost that is free of n."""
    dense, total = sums.gram.shape[1], sums.square[0]
    total += level_square(sums, coefficients[dense:])
    for j in range(len(coefficients)):
        row = sums.gram[j, j] * coefficients[j] / 2 if j < dense else 0.0
        for k in range(min(j, dense)):
            row += sums.gram[j, k] * coefficients[k]
        total += 2 * coefficients[j] * (row - sums.moment[j])
    return float(max(total, 0.0))


@kernel
def scale_conditional(
    likelihood: Likelihood, prior: Hyperparameters, squares: float, state: State
) -> tuple[float, float]:
    """The shape and rate of `draw_variance`, without the terms' share."""
    shape, rate = prior.scale_shape, prior.scale_rate
    if likelihood.scaled:
        shape, rate = shape + likelihood.total_weight / 2, rate + squares / 2
    for j in range(prior.bounds[0] if prior.beta_scaled else 0):
        shape, rate = shape + 0.5, rate + (state.coefficients[j] - prior.mean[j]) ** 2 / 2
    return shape, rate


@kernel
def draw_variance(
    rng: np.random.Generator,
    likelihood: Likelihood,
    prior: Hyperparameters,
    squares: float,
    sd: Array,
    state: State,
) -> None:
    """sigma2 ~ InvGamma(a + m / 2, b + S / 2), from the m normal variables that it scales.

    These are the residuals, whose weighted `squares` are given, and whichever coefficients have
    it in their prior.
    """
    shape, rate = scale_conditional(likelihood, prior, squares, state)
    for term in range(len(prior.scaled)):
        if prior.scaled[term]:
            for j in range(prior.bounds[term], prior.bounds[term + 1]):
                shape += 0.5
                rate += state.scale[0] * (state.coefficients[j] / sd[j]) ** 2 / 2
    state.scale[0] = rate / rng.standard_gamma(shape)


@kernel
def rescale_variance(
    rng: np.random.Generator,
    likelihood: Likelihood,
    prior: Hyperparameters,
    squares: float,
    reflect: bool,
    state: State,
) -> None:
    """Multiply sigma2 by e^s and divide each tau2 by it, which leaves theta's prior as it is.

    s has the log density (sum A - shape) s - (rate / sigma2) e^-s - (sum B / tau2) e^s. It is
    drawn by slice sampling (Neal 2003), or proposed as the mirror image of 0 in the mode.
    """
    shape, rate = scale_conditional(likelihood, prior, squares, state)
    slope, falling, rising, curvature = -shape, rate / state.scale[0], 0.0, shape
    for term in range(len(prior.scaled)):
        if prior.scaled[term]:
            slope += prior.smoothness[term, 0]
            curvature += prior.smoothness[term, 0]
            rising += prior.smoothness[term, 1] * math.exp(-state.smoothness[term, 0])
    height = -falling - rising - rng.standard_exponential()
    if reflect:
        root = math.sqrt(slope * slope + 4 * falling * rising)
        mode = 2 * falling / (root - slope) if slope < 0 else (root + slope) / (2 * rising)
        s = 2 * math.log(mode)
        if not slope * s - falling * math.exp(-s) - rising * math.exp(s) > height:
            return
    else:
        width = 8 / math.sqrt(curvature)
        low = -width * rng.random()
        high = low + width
        while True:
            s = low + (high - low) * rng.random()
            if not slope * s - falling * math.exp(-s) - rising * math.exp(s) < height:
                break
            low, high = (s, high) if s < 0 else (low, s)
    state.scale[0] *= math.exp(s)
    for term in range(len(prior.scaled)):
        if prior.scaled[term]:
            state.smoothness[term, 0] -= s
