"""Predictors in a PyMC graph, for a whole regression and for a model of one's own alike."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray

from cosreg.models.arrays import Array, Tensor
from cosreg.models.data.design import Covariates
from cosreg.models.graphs.containers import Containers, Rows
from cosreg.models.predictor import Predictor
from cosreg.models.priors import StandardisedBeta
from cosreg.models.terms.base import Surroundings, Term
from cosreg.models.transforms import Standardised


def add_predictors(
    predictors: Sequence[Predictor],
    covariates: Covariates,
    prior: StandardisedBeta,
    around: Surroundings,
    containers: Containers,
    suffix: str = "",
) -> dict[str, Tensor]:
    """Add beta and the terms to the current model, and return the value of each parameter."""
    graph, labels = pm.modelcontext(None), [label for own in predictors for label in own.labels]
    if labels:
        dimension = graph.name_for(f"term{suffix}")
        graph.add_coord(dimension, labels)
        beta = _add_beta(f"beta{suffix}", dimension, prior, covariates.linear, around)
    values = {}
    for own in predictors:
        addends = []
        if own.labels:
            name, linear = f"linear_{own.parameter}", covariates.linear[:, own.span]
            linear = containers.add(name, linear, partial(_linear, own))
            addends.append(pt.dot(linear, beta if len(predictors) == 1 else beta[own.span]))
        if own.offsets:
            name, offset = f"offset_{own.parameter}", own.offset(covariates)
            addends.append(containers.add(name, offset, partial(_offset, own)))
        for term in own.terms:
            data = {
                key: containers.add(f"{key}_{term.name}", array, partial(_data, term, key), term)
                for key, array in term.graph_data(covariates.inputs).items()
            }
            addends.append(term.add_to_graph(data, around))
        values[own.parameter] = sum(addends[1:], pt.as_tensor(addends[0]))
    return values


def _linear(predictor: Predictor, rows: Rows) -> Array:
    return rows.covariates.linear[:, predictor.span]


def _offset(predictor: Predictor, rows: Rows) -> Array:
    return predictor.offset(rows.covariates)


def _data(term: Term, key: str, rows: Rows) -> NDArray[Any]:
    return term.graph_data(rows.covariates.inputs)[key]


def _add_beta(
    name: str, dimension: str, prior: StandardisedBeta, linear: Array, around: Surroundings
) -> Tensor:
    """beta's normal prior, written with its root.

    pm.MvNormal would form the covariance and factor it again, which fails for columns that are
    far from zero.
    """
    size, inverse_root = len(prior.mean), prior.inverse_root()
    log_determinant = np.linalg.slogdet(prior.root)[1]

    def simulate(sd: Tensor, _: Tensor) -> Tensor:
        return prior.shift + pt.dot(prior.root, pm.Normal.dist(prior.mean, sd, shape=size))

    def log_density(beta: Tensor, sd: Tensor) -> Tensor:
        b = pt.dot(beta - prior.shift, inverse_root.T)
        return pm.logp(pm.Normal.dist(prior.mean, sd), b).sum(axis=-1) - log_determinant

    stretch = np.sqrt(1 + around.precision @ (linear @ prior.root) ** 2)
    return pm.CustomDist(
        name,
        pt.sqrt(around.scale) if prior.scaled else np.float64(1),
        dist=simulate,
        logp=log_density,
        support_point=lambda *_: pt.as_tensor(prior.shift),
        signature="()->(k)",
        class_name="MvNormal",
        dims=dimension,
        default_transform=Standardised(prior, stretch),
    )
