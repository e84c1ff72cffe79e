"""Finding a predictor in a model of one's own, and its draws in a posterior."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors

from cosreg.models.assembly import covariates_for
from cosreg.models.basics.arrays import Array, Draws, Tensor
from cosreg.models.basics.errors import InputError, listing
from cosreg.models.data.design import Design
from cosreg.models.formula.parsing import parse_formula
from cosreg.models.graphs.containers import Source, fillings
from cosreg.models.graphs.parts import BareSmooth
from cosreg.models.predictor import Predictor
from cosreg.models.terms import BUILDERS


def find_predictor(graph: pm.Model, name: str, posterior: Any) -> tuple[Source, Draws]:
    """The draws have the names that a `Model` would give them."""
    additive = {
        filling.prefix + filling.source.predictors[0].parameter: filling
        for filling in fillings(graph).values()
        if filling.source.frame is not None
    }
    bare = {
        rv.name.removesuffix(term.coefficient_name) + term.name: rv
        for rv, transform in graph.rvs_to_transforms.items()
        if isinstance(term := getattr(transform, "term", None), BareSmooth)
    }
    name = name if name in additive | bare else graph.name_for(name)
    draws = {"beta": np.zeros((posterior.sizes["chain"], posterior.sizes["draw"], 0))}
    if name in bare:
        term = graph.rvs_to_transforms[bare[name]].term
        return _bare_source(term), draws | _bare_draws(graph, bare[name], term, posterior)
    if name not in additive:
        have = f"It has {listing(additive | bare)}." if additive or bare else "It has none."
        raise InputError(f"The model has no additive_predictor or cosine_smooth {name!r}. {have}")
    source, prefix = additive[name].source, additive[name].prefix
    (predictor,) = source.predictors
    names = {key: key for term in predictor.terms for key in term.variables}
    names |= {"beta": f"beta_{predictor.parameter}"} if predictor.labels else {}
    return source, draws | {key: _stored(posterior, prefix + own) for key, own in names.items()}


def _stored(posterior: Any, name: str) -> Array:
    if name not in posterior:
        raise InputError(f"idata has no draws of {name!r}. Keep all of the predictor's variables.")
    return np.asarray(posterior[name].transpose("chain", "draw", ...))


def _bare_source(term: BareSmooth) -> Source:
    column = term.input.replace("`", "'")
    frame = pd.DataFrame({column: term.x})
    design = Design(parse_formula(f"0 + s(`{column}`)", [column], BUILDERS, response=False), frame)
    predictors = (Predictor((), (replace(term, input=design.expressions[0], scaled=False),)),)
    return Source(design, predictors, covariates_for(design, frame, predictors), None, frame)


def _bare_draws(graph: pm.Model, theta: Tensor, term: BareSmooth, posterior: Any) -> Draws:
    """tau2 and gamma may be anything of the user's, so they are read from theta's prior sd."""
    sd = theta.owner.inputs[-1]
    parents = set(ancestors([sd], blockers=graph.free_RVs)) & set(graph.free_RVs)
    given = {rv: pt.as_tensor(_stored(posterior, rv.name)) for rv in parents}
    draws = _stored(posterior, theta.name)
    logs = 2 * np.log(vectorize_graph(sd, given).eval(mode="FAST_COMPILE")) + 0 * draws
    gamma = logs[..., 0] - logs[..., min(1, term.size - 1)]
    return {
        term.coefficient_name: draws,
        term.tau2_name: np.exp(logs[..., 0] + gamma),
        term.prior.gammas[0].name: gamma,
    }
