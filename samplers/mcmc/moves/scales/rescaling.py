"""The conditionals of a scale, which may multiply the terms' tau2 too."""

import math

import numpy as np

from cosreg.models.basics.arrays import Array
from cosreg.models.compiled import inline_kernel, kernel
from cosreg.samplers.target.problem import Likelihood, PriorTable, State


@kernel
def _prior_conditional(prior: PriorTable, state: State) -> tuple[float, float]:
    """The scale's shape and rate, given beta alone."""
    shape, rate = prior.scale_shape, prior.scale_rate
    if prior.beta_scaled:
        for j in range(prior.bounds[0]):
            shape, rate = shape + 0.5, rate + (state.coefficients[j] - prior.mean[j]) ** 2 / 2
    return shape, rate


@kernel
def draw_variance(
    rng: np.random.Generator,
    likelihood: Likelihood,
    prior: PriorTable,
    squares: float,
    white: Array,
    state: State,
) -> None:
    """sigma2 ~ InvGamma(a + m / 2, b + S / 2), from the m normal variables that it scales.

    These are the residuals, whose weighted `squares` are given, and whichever coefficients have
    it in their prior. Those are given as `white`, standardised.
    """
    shape, rate = _prior_conditional(prior, state)
    if likelihood.scaled:
        shape, rate = shape + likelihood.total_weight / 2, rate + squares / 2
    for term in range(len(prior.scaled)):
        if prior.scaled[term]:
            for j in range(prior.bounds[term], prior.bounds[term + 1]):
                shape += 0.5
                rate += state.scale[0] * white[j] ** 2 / 2
    state.scale[0] = rate / rng.standard_gamma(shape)


@kernel
def rescale(prior: PriorTable, s: float, state: State) -> None:
    """Multiply the scale by e^s and divide each tau2 that it multiplies, so theta's prior stays."""
    state.scale[0] *= math.exp(s)
    for term in range(len(prior.scaled)):
        if prior.scaled[term]:
            state.hyper[term, 0] -= s


@kernel
def prior_rescaling(prior: PriorTable, state: State) -> tuple[float, float, float]:
    """The priors' share of `log_rescaling`: sum A - shape, rate / scale, and sum B / tau2."""
    shape, rate = _prior_conditional(prior, state)
    slope, rising = -shape, 0.0
    for term in range(len(prior.scaled)):
        if prior.scaled[term]:
            slope += prior.constants[term, 0, 0]
            rising += prior.constants[term, 0, 1] * math.exp(-state.hyper[term, 0])
    return slope, rate / state.scale[0], rising


@inline_kernel
def log_rescaling(terms: tuple[float, float, float], s: float) -> float:
    """The log density of s in `rescale`: slope s - falling e^-s - rising e^s."""
    return terms[0] * s - terms[1] * math.exp(-s) - terms[2] * math.exp(s)


@kernel
def rescale_variance(
    rng: np.random.Generator,
    likelihood: Likelihood,
    prior: PriorTable,
    squares: float,
    reflect: bool,
    state: State,
) -> None:
    """`rescale` by slice sampling (Neal 2003), or by the mirror image of 0 in the mode of s."""
    slope, falling, rising = prior_rescaling(prior, state)
    curvature = prior.scale_shape + prior.bounds[0] * prior.beta_scaled / 2
    curvature += slope + curvature  # sum A
    if likelihood.scaled:
        slope -= likelihood.total_weight / 2
        curvature += likelihood.total_weight / 2
        falling += squares / (2 * state.scale[0])
    terms = slope, falling, rising
    height = log_rescaling(terms, 0.0) - rng.standard_exponential()
    if reflect:
        root = math.sqrt(slope * slope + 4 * falling * rising)
        mode = 2 * falling / (root - slope) if slope < 0 else (root + slope) / (2 * rising)
        if log_rescaling(terms, 2 * math.log(mode)) > height:
            rescale(prior, 2 * math.log(mode), state)
        return
    width = 8 / math.sqrt(curvature)
    low = -width * rng.random()
    high = low + width
    s = low + width * rng.random()
    while log_rescaling(terms, s) < height:
        low, high = (s, high) if s < 0 else (low, s)
        s = low + (high - low) * rng.random()
    rescale(prior, s, state)
