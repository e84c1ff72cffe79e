"""Pointing a graph at a new table."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.compile import SharedVariable

from cosreg.models.assembly import covariates_for
from cosreg.models.basics.errors import InputError, check_choice
from cosreg.models.columns.frames import as_frame
from cosreg.models.graphs.containers import NewTable, Source, fillings
from cosreg.models.graphs.new_groups import set_new_groups
from cosreg.models.graphs.record import record_of
from cosreg.models.new_rows import check_reach
from cosreg.models.rows import complete_rows
from cosreg.models.terms.random_effects import RandomEffects


def set_data(data: Any, model: pm.Model | None = None, *, extrapolate: str = "warn") -> None:
    """Point every `additive_predictor` of a model, or the graph of `to_pymc()`, at a new table.

    `pm.sample_posterior_predictive(idata, predictions=True)` then predicts its rows, which may be
    any number and need no response. The rows' dimension takes the table's index. Bases, knots and
    levels stay as they were fitted, and each new group gets an effect from the population, in a
    variable such as `alpha_site_new`. `extrapolate` is as in `Fit.predict`.

    A likelihood of one's own follows if it has the predictor's `dims`, or `shape=mu.shape`.
    One's own `pm.Data` is left to `pm.set_data`.
    """
    check_choice("extrapolate", extrapolate, ("warn", "raise", "allow"))
    graph = pm.Model.get_context(error_if_none=False) if model is None else model
    if not isinstance(graph, pm.Model):
        raise InputError("set_data takes the table, then a pm.Model unless inside `with model:`.")
    if not (containers := fillings(graph)):
        raise InputError(
            "set_data needs a model that uses additive_predictor, or one from "
            "to_pymc(latent=False), which can take the draws of the graph with latents too. "
            "For a cosine_smooth of pm.Data, use pm.set_data."
        )
    table = as_frame(data)
    sources = dict.fromkeys(filling.source for filling in containers.values())
    rows = {source: _read(source, table, extrapolate) for source in sources}
    values = {data: filling.read(rows[filling.source]) for data, filling in containers.items()}

    # Nothing is changed until all of the table has been read.
    record_of(graph).regression = None
    index = range(len(table)) if isinstance(table.index, pd.MultiIndex) else table.index
    for dimension in {source.dimension for source in sources}:
        # A dimension that the user's pm.Data defined takes its length from that.
        if isinstance(graph.dim_lengths.get(dimension), SharedVariable):
            graph.set_dim(dimension, len(table), list(index))
    for container, filling in containers.items():
        missing = np.nan if container.dtype.startswith("float") else -1
        container.set_value(np.nan_to_num(values[container], nan=missing).astype(container.dtype))
        if isinstance(filling.term, RandomEffects) and container.dtype.startswith("int"):
            set_new_groups(graph.root, filling, container, rows[filling.source])


def _read(source: Source, table: pd.DataFrame, extrapolate: str) -> NewTable:
    design = source.design
    frame = complete_rows(table := design.with_lags(table), design.formula, design.columns)
    covariates = covariates_for(design, frame, source.predictors)
    terms = [term for predictor in source.predictors for term in predictor.terms]
    check_reach(design, terms, frame, covariates.inputs, source.fitted.inputs, extrapolate)
    return NewTable(table, covariates)
