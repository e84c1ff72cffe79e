"""`inspect_predictor`: a fit's tables and plots, for a predictor in a PyMC model of one's own."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cosreg.fit import Fit
from cosreg.models.basics.errors import InputError
from cosreg.models.families.gaussian import Gaussian
from cosreg.models.priors.given import StandardisedBeta
from cosreg.models.regression import Regression
from cosreg.samplers.posterior import Posterior
from cosreg.samplers.runtime.sample import Sample, flatten
from cosreg.samplers.specification import Specification

_ROWS, _DRAWS = 2000, 500


@dataclass(frozen=True)
class _Unobserved(Gaussian):
    """Stands for the unknown likelihood, of which only a rough precision is needed."""

    def describe(self) -> str:
        return "predictor"


class InspectedPredictor:
    """Has `terms`, `effect` and `plot`, as a `Fit` has them."""

    def __init__(self, fit: Fit) -> None:
        self.terms, self.effect, self.plot = fit.terms, fit.effect, fit.plot

    def __repr__(self) -> str:
        return repr(self.terms(linear=True))


def inspect_predictor(name: str, idata: Any, model: Any = None) -> InspectedPredictor:
    """The `additive_predictor` or `cosine_smooth` of this name, with the draws in `idata`.

    `model` is by default that of the enclosing `with`. The likelihood is not known here, so the
    plot has no points, and `edf` takes all rows to be equally precise.
    """
    import pymc as pm

    from cosreg.models.graphs.reading import find_predictor

    graph = pm.Model.get_context(error_if_none=False) if model is None else model
    if not isinstance(graph, pm.Model):
        raise InputError("inspect_predictor needs the pm.Model, unless it is inside `with model:`.")
    if not hasattr(idata, "posterior"):
        raise InputError("idata has no posterior. Pass what pm.sample returns.")
    source, draws = find_predictor(graph, name, idata.posterior)
    (predictor,) = source.predictors
    size, count = len(predictor.labels), len(source.fitted)
    prior = StandardisedBeta(np.zeros(size), np.eye(size), np.zeros(size))
    given = source.fitted, (replace(predictor, parameter="eta"),), prior, None, np.ones(count)
    regression = Regression(_Unobserved(), name, np.zeros(count), np.ones(count), *given)

    # A direction that the prior leaves free has the variance of one row.
    rows = slice(None, None, 1 + count // _ROWS)
    some, flat = source.fitted.take(rows), flatten(draws)
    few = {key: values[:: 1 + len(values) // _DRAWS] for key, values in flat.items()}
    columns = some.linear if size else predictor.terms[0].basis(some.inputs)[:, :1]
    directions = np.linalg.qr(columns)[0]
    covariance = np.atleast_2d(np.cov(directions.T @ predictor.evaluate(some, few)))
    variance = np.median(np.linalg.eigvalsh(covariance)[: max(size - 1, 1)]) * count / len(some)
    mean = {key: values.mean(axis=0, keepdims=True) for key, values in flat.items()}
    y = predictor.evaluate(source.fitted, mean)[:, 0]
    regression = replace(regression, y=y, row_scale=np.full(count, max(variance, 1e-300)))
    assert source.frame is not None
    specification = Specification(
        source.design, source.frame, {"unobserved": True}, "estimated", {}, regression
    )
    return InspectedPredictor(Fit(None, Posterior(specification, "own", Sample(draws, 0.0))))
