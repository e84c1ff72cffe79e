"""The terms' priors as one table of numbers, which kernels can read."""

from collections.abc import Mapping

import numpy as np

from cosreg.models.basics.arrays import Array
from cosreg.models.priors.prior import Power, Prior
from cosreg.samplers.target.pattern import pattern_of
from cosreg.samplers.target.problem import PriorTable

MOST_HYPER = 16
"""Hyperparameters in one term."""
STANDARD = -1.0
"""In place of a variance, for a coefficient that is standard normal whatever its term's tau2."""


def prior_table(
    mean: Array,
    priors: Mapping[str, Prior],
    levels: int,
    beta_scaled: bool = False,
    scale: tuple[float, float] | None = None,
) -> PriorTable:
    """For b with this `mean`, then the terms by their coefficients' names. `levels` are sparse."""
    bounds = np.cumsum([len(mean), *(prior.size for prior in priors.values())])
    free = np.array([len(prior.hyperparameters) for prior in priors.values()], np.intp)
    if (width := free.max(initial=2)) > MOST_HYPER:
        raise TypeError(f"A term may have at most {MOST_HYPER} hyperparameters.")
    constants, order = np.ones((len(priors), width, 4)), np.zeros((width - 1, bounds[-1]))
    variance, links = [_power(Power(1.0), len(mean), None)], [np.zeros((6, 0))]
    starts = dict(zip(priors, bounds - (bounds[-1] - levels), strict=False))
    for index, (name, prior) in enumerate(priors.items()):
        constants[index, 0, :2] = prior.tau2[1:]
        for place, gamma in enumerate(prior.gammas):
            constants[index, 1 + place, 0] = gamma.rate
            order[place, bounds[index] : bounds[index + 1]] = gamma.orders
        for place, phi in enumerate(prior.phis, 1 + len(prior.gammas)):
            constants[index, place] = phi[1:]
        variance.append(_power(prior.variance, prior.size, prior))
        for children, parents, weight, variable in prior.links:
            ends = starts[name] + children, starts[variable or name] + parents
            links.append(np.vstack([*ends, _power(weight, len(children), prior)]))
    table, variances = np.hstack(links), np.hstack(variance)
    table = table.take(np.lexsort(table[1::-1]), axis=1)
    if (table[1] < 0).any() or (table[1] >= table[0]).any():
        raise TypeError("A link to another term needs one with the same groups, just before it.")
    return PriorTable(
        np.concatenate([mean, np.zeros(bounds[-1] - len(mean))]),
        bounds,
        free,
        np.array([len(prior.gammas) for prior in priors.values()], np.intp),
        constants,
        order,
        np.sign(variances[0]) * np.sqrt(np.abs(variances[0])),
        variances,
        table[2:],
        pattern_of(levels, *table[:2]),
        np.array([prior.scaled for prior in priors.values()], bool),
        beta_scaled,
        *map(float, scale or (0, 0)),
    )


def _power(power: Power, count: int, prior: Prior | None) -> Array:
    place = 1 + len(prior.gammas) + prior.phis.index(power.phi) if prior and power.phi else 0
    table = np.empty((4, count))
    table[0], table[1], table[2], table[3] = power.constant, power.factor, place, power.exponent
    return table
