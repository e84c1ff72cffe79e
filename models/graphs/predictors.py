"""Predictors in a PyMC graph, for a whole regression and for a model of one's own alike."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray

from cosreg.models.basics.arrays import Array, Tensor
from cosreg.models.data.covariates import Covariates
from cosreg.models.graphs.containers import Containers, NewTable
from cosreg.models.predictor import Predictor, beta_labels
from cosreg.models.priors.centring import Decorrelated
from cosreg.models.priors.given import SELECTED_TAU2, StandardisedBeta
from cosreg.models.priors.linked import Whitened
from cosreg.models.priors.marks import Measured
from cosreg.models.priors.transforms import Standardised
from cosreg.models.terms.base import Surroundings, Term


def add_predictors(
    predictors: Sequence[Predictor],
    covariates: Covariates,
    prior: StandardisedBeta,
    around: Surroundings,
    containers: Containers,
    suffix: str = "",
) -> dict[str, Tensor]:
    """Add beta and the terms to the current model, and return the value of each parameter."""
    linear, addends, arounds = covariates.linear @ prior.root, [], []
    for predictor in predictors:
        # A row tells about as much of a log spread or a skew, whatever the units of y.
        precision = around.precision if predictor is predictors[0] else np.ones(len(linear))
        mask = np.isin(np.arange(linear.shape[1]), list(predictor.positions.values()))
        arounds.append(replace(around, precision=precision, linear=linear * mask))
        addends.append([_add_term(term, arounds[-1], containers) for term in predictor.terms])
        if predictor.offsets:
            name, offset = f"offset_{predictor.parameter}", predictor.offset(covariates)
            addends[-1].append(containers.add(name, offset, partial(_offset, predictor)))
    if len(prior.mean):
        beta = _add_beta(suffix, predictors, prior, arounds)
    for predictor, parts in zip(predictors, addends, strict=True):
        if predictor.labels:
            name, columns = f"linear_{predictor.parameter}", covariates.linear[:, predictor.span]
            data = containers.add(name, columns, partial(_linear, predictor))
            parts.insert(0, pt.dot(data, beta if len(predictors) == 1 else beta[predictor.span]))
    return {
        predictor.parameter: sum(parts[1:], pt.as_tensor(parts[0]))
        for predictor, parts in zip(predictors, addends, strict=True)
    }


def _add_term(term: Term, around: Surroundings, containers: Containers) -> Tensor:
    data = {
        key: containers.add(f"{key}_{term.name}", array, partial(_data, term, key), term)
        for key, array in term.graph_data(around.inputs).items()
    }
    return term.add_to_graph(data, around)


def _linear(predictor: Predictor, rows: NewTable) -> Array:
    return rows.covariates.linear[:, predictor.span]


def _offset(predictor: Predictor, rows: NewTable) -> Array:
    return predictor.offset(rows.covariates)


def _data(term: Term, key: str, rows: NewTable) -> NDArray[Any]:
    return term.graph_data(rows.covariates.inputs)[key]


def _add_beta(
    suffix: str,
    predictors: Sequence[Predictor],
    prior: StandardisedBeta,
    arounds: list[Surroundings],
) -> Tensor:
    """beta's normal prior, written with its root.

    pm.MvNormal would form the covariance and factor it again, which fails for columns that are
    far from zero. The first parameter serves only the transform, and is no part of the prior.
    """
    labels, precision = beta_labels(predictors), np.eye(len(prior.mean))
    graph, overlap = pm.modelcontext(None), pt.zeros(len(labels), dtype="float64")
    for predictor, around in zip(predictors, arounds, strict=True):
        precision += around.linear_precision - np.eye(len(labels))
        for term in predictor.terms:
            coefficients = graph[term.coefficient_name]
            if isinstance(graph.rvs_to_transforms[coefficients], Decorrelated | Whitened):
                overlap += pt.dot(around.overlap(term.basis(around.inputs)), coefficients)
    dimension = graph.name_for(f"term{suffix}")
    graph.add_coord(dimension, labels)
    size, inverse_root = len(prior.mean), prior.inverse_root()
    log_determinant = np.linalg.slogdet(prior.root)[1]

    def simulate(_overlap: Tensor, sd: Tensor, _size: Tensor) -> Tensor:
        return prior.shift + pt.dot(prior.root, pm.Normal.dist(prior.mean, sd, shape=size))

    def log_density(beta: Tensor, _overlap: Tensor, sd: Tensor) -> Tensor:
        b = pt.dot(beta - prior.shift, inverse_root.T)
        return pm.logp(pm.Normal.dist(prior.mean, sd), b).sum(axis=-1) - log_determinant

    sd = pt.sqrt(around.scale) if prior.scaled else np.float64(1)
    for selected in prior.selected:
        tau2 = pm.InverseGamma(selected.tau2_name + suffix, *map(np.float64, SELECTED_TAU2))
        sd = pt.where(np.isin(np.arange(size), selected.columns), pt.sqrt(tau2), sd)
    return pm.CustomDist(
        f"beta{suffix}",
        Measured()(overlap).shape[0],
        sd,
        dist=simulate,
        logp=log_density,
        support_point=lambda *_: pt.as_tensor(prior.shift),
        signature="(),(k)->(k)" if prior.selected else "(),()->(k)",
        class_name="MvNormal",
        dims=dimension,
        default_transform=Standardised(prior, precision),
    )
