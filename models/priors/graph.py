"""A term's `Prior` as PyMC variables."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

from cosreg.models.basics.arrays import Array, Tensor
from cosreg.models.priors.centring import (
    Coefficients,
    Decorrelated,
    PartlyCentred,
    PartlyCentredOnMean,
)
from cosreg.models.priors.linked import transform_for
from cosreg.models.priors.prior import LOWEST_LOG_SD, Gamma, Links, Phi, Prior, Tau2
from cosreg.models.priors.transforms import Stretched


def add_coefficients(
    term: Any, scale: Tensor, given: dict[str, Tensor], information: Array
) -> Tensor:
    """Add the hyperparameters that are not `given`, and the coefficients, to the current model.

    The data has about this much `information` on them, which is a matrix or its diagonal.
    """
    graph, prior, name = pm.modelcontext(None), term.prior, term.coefficient_name
    dimension = graph.name_for(term.dimension)  # nested models share their dimensions
    graph.add_coord(dimension, term.coordinates)
    if term.shared and prior.tau2.name in graph:
        given = given | {h.name: graph[h.name] for h in prior.hyperparameters}
    values = given | {h.name: _add(h) for h in prior.hyperparameters if h.name not in given}
    sd = _sd(prior, values, scale)
    if prior.local:
        return pm.StudentT(name, nu=1, sigma=sd, dims=dimension, default_transform=Stretched())
    if not prior.links:
        transform = (Decorrelated if information.ndim == 2 else PartlyCentred)(term, information)
        return Coefficients(name, sigma=sd, dims=dimension, default_transform=transform)
    mean = pt.zeros(prior.size, dtype="float64")
    for children, parents, weight, variable in prior.links:
        if variable:
            mean = pt.inc_subtensor(mean[children], weight.at(values) * graph[variable][parents])
    if own := [links for links in prior.links if not links.variable]:
        return _add_linked(name, mean, sd, own, values, information, dimension)
    transform = PartlyCentredOnMean(
        term, np.diag(information) if information.ndim == 2 else information
    )
    return Coefficients(name, mean, sd, dims=dimension, default_transform=transform)


def _add(hyperparameter: Tau2 | Gamma | Phi) -> Tensor:
    match hyperparameter:
        case Tau2(name, shape, rate):
            return pm.InverseGamma(name, np.float64(shape), np.float64(rate))
        case Gamma(name, rate, _):
            return pm.Exponential(name, np.float64(rate))
    name, (sd, mean, low, high) = hyperparameter.name, map(np.float64, hyperparameter[1:])
    if high == np.inf:
        return pm.Normal(name, mean, sd)
    return pm.CustomDist(
        name,
        dist=lambda size: low + (high - low) * pm.LogitNormal.dist(mean, sd, size=size),
        default_transform=pm.distributions.transforms.Interval(low, high),
        class_name="LogitNormal",
    )


def _sd(prior: Prior, values: dict[str, Tensor], scale: Tensor) -> Tensor:
    tau2 = values[prior.tau2.name] * prior.variance.at(values)
    log_variance = pt.log(tau2 * scale if prior.scaled else tau2)
    for gamma in prior.gammas:
        log_variance = log_variance - gamma.orders * values[gamma.name]
    return pt.exp(pt.maximum(log_variance / 2, LOWEST_LOG_SD))


def _add_linked(
    name: str,
    mean: Tensor,
    sd: Tensor,
    own: list[Links],
    values: dict[str, Tensor],
    information: Array,
    dimension: str,
) -> Tensor:
    """Coefficients whose parents are among themselves."""
    children, parents = (np.concatenate([links[k] for links in own]) for k in (0, 1))
    weights = pt.concatenate([x.weight.at(values) + pt.zeros(len(x.children)) for x in own])
    count = len(information)

    def log_density(c: Tensor, mean: Tensor, sd: Tensor, weights: Tensor) -> Tensor:
        mean = pt.inc_subtensor((mean + 0 * c)[..., children], weights * c[..., parents])
        return pm.logp(pm.Normal.dist(mean, sd), c).sum(axis=-1)

    def simulate(mean: Array, sd: Array, weights: Array, rng: Any, size: Any) -> Array:
        drawn = rng.normal(mean, sd, (*size, count) if size else None)
        weights = np.broadcast_to(weights, (*drawn.shape[:-1], len(children)))
        for index in np.ndindex(drawn.shape[:-1]):
            links = sparse.csr_array((weights[index], (children, parents)), (count, count))
            drawn[index] = spsolve_triangular(sparse.eye_array(count) - links, drawn[index])
        return np.asarray(drawn)

    return pm.CustomDist(
        name,
        mean,
        sd + 0 * mean,
        weights,
        logp=log_density,
        random=simulate,
        signature="(n),(n),(k)->(n)",
        class_name="Linked",
        dims=dimension,
        default_transform=transform_for(own, information),
    )
