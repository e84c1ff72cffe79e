"""The coefficients' prior at given hyperparameters: its sds, its links' weights and its energy."""

import math

import numpy as np

from cosreg.models.basics.arrays import Array
from cosreg.models.compiled import inline_kernel, kernel
from cosreg.models.compiled.elementary import exp
from cosreg.models.compiled.primitives import scratch
from cosreg.models.priors.prior import LOWEST_LOG_SD
from cosreg.samplers.target.pattern import add_parents
from cosreg.samplers.target.priors import MOST_HYPER, STANDARD
from cosreg.samplers.target.problem import PriorTable, State

_LOWEST_SD = math.exp(LOWEST_LOG_SD)


@inline_kernel
def has_phis(prior: PriorTable, term: int) -> bool:
    return bool(prior.free[term] > 1 + prior.gammas[term])


@kernel
def _fill_powers(
    prior: PriorTable, term: int, hyper: Array, table: Array, first: int, out: Array
) -> None:
    """constant + factor phi^exponent, for the `table`'s columns from the `first` on."""
    phis = scratch(MOST_HYPER)
    phis[0] = 0.0
    for place in range(1 + prior.gammas[term], prior.free[term]):
        low = prior.constants[term, place, 2]
        high = prior.constants[term, place, 3]
        free = hyper[place]
        phis[place] = free if high == math.inf else low + (high - low) / (1 + math.exp(-free))
    constant = table[0, first:]
    factor = table[1, first:]
    places = table[2, first:]
    exponent = table[3, first:]
    source, power, value = 0.0, 1.0, 0.0
    for j in range(len(out)):
        if places[j] != source or exponent[j] != power:  # neighbours mostly share theirs
            source, power = places[j], exponent[j]
            value = phis[np.uintp(source)] ** power
        out[j] = constant[j] + factor[j] * value


@kernel
def fill_prior_sd(prior: PriorTable, state: State, sd: Array) -> None:
    """sd_j^2 = tau2 variance_j exp(-sum_g order_gj gamma_g), times the scale if that enters."""
    scale = state.scale[0]
    for j in range(prior.bounds[0]):
        sd[j] = math.sqrt(scale) if prior.beta_scaled else 1.0
    for term in range(len(prior.free)):
        start, stop, hyper = prior.bounds[term], prior.bounds[term + 1], state.hyper[term]
        size = math.exp(hyper[0] / 2) * (math.sqrt(scale) if prior.scaled[term] else 1.0)
        own, spread = sd[start:stop], prior.spread[start:stop]
        for j in range(len(own)):
            own[j] = 1.0 if spread[j] == STANDARD else max(size * spread[j], _LOWEST_SD)
        if prior.variance[2, start]:
            _fill_powers(prior, term, hyper, prior.variance, start, own)
            for j in range(len(own)):
                own[j] = max(size * math.sqrt(own[j]), _LOWEST_SD)
        for place in range(prior.gammas[term]):
            gamma, order = math.exp(hyper[1 + place]), prior.order[place, start:stop]
            for j in range(len(own)):
                own[j] = max(own[j] * exp(max(-order[j] * gamma / 2, LOWEST_LOG_SD)), _LOWEST_SD)


@kernel
def fill_weights(prior: PriorTable, hyper: Array, weights: Array) -> None:
    """Those of the links."""
    starts = prior.links.starts
    dense = prior.bounds[-1] - (len(starts) - 1)
    for term in range(len(prior.free)):
        if prior.bounds[term] >= dense:
            first, stop = starts[prior.bounds[term] - dense], starts[prior.bounds[term + 1] - dense]
            _fill_powers(prior, term, hyper[term], prior.weight, first, weights[first:stop])


@kernel
def standardise(prior: PriorTable, weights: Array, sd: Array, c: Array, white: Array) -> None:
    """V^(-1/2) R (c - mean), which is standard normal under the prior."""
    dense = len(sd) - (len(prior.links.starts) - 1)
    for j in range(len(sd)):
        white[j] = c[j] - prior.mean[j]
    if len(prior.links.later):
        add_parents(prior.links, -1.0, weights, c[dense:], white[dense:])
    for j in range(len(sd)):
        white[j] /= sd[j]


@kernel
def add_pull(prior: PriorTable, weights: Array, sd: Array, white: Array, gradient: Array) -> None:
    """gradient += R'V^(-1/2) white. For the standardised c, that is the prior energy's."""
    starts, later, earlier = prior.links
    dense = len(sd) - (len(starts) - 1)
    for j in range(len(sd)):
        gradient[j] += white[j] / sd[j]
    for link in range(len(later)):
        child = dense + later[link]
        gradient[dense + earlier[link]] -= weights[link] * white[child] / sd[child]


def prior_sd(prior: PriorTable, state: State) -> Array:
    sd = np.empty(len(prior.mean))
    fill_prior_sd(prior, state, sd)
    return sd


def link_weights(prior: PriorTable, hyper: Array) -> Array:
    weights = np.empty(len(prior.links.later))
    if len(weights):
        fill_weights(prior, hyper, weights)
    return weights
