"""What a fit predicts, added up over a block of rows."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from cosreg.models.basics.arrays import Array, Indices
from cosreg.models.basics.errors import InputError, check_probability, listing
from cosreg.models.likelihood.family import Family
from cosreg.models.likelihood.supports import IDENTITY
from cosreg.models.new_rows import NewRows, kept_groups, new_rows
from cosreg.models.terms.base import Term
from cosreg.results.centiles import Centiles
from cosreg.results.predictions import distinct_rows, reached
from cosreg.samplers.posterior import Posterior

Measure: TypeAlias = Callable[["Averager", "Block"], Array]
"""Gives a block's weighted totals, by cell and draw."""


class Block(NamedTuple):
    table: pd.DataFrame
    weights: Array
    cell: Indices
    fitted: slice | None  # its place, if it is among the fitted rows


class Averager:
    count = 1
    """Of its answers for each cell."""
    additive = True
    """Whether the totals of blocks add up to that of the whole."""

    def __init__(self, posterior: Posterior, quantile: float | None = None) -> None:
        self.posterior, family = posterior, posterior.regression.family
        self.level = None if quantile is None else check_probability("quantile", quantile)
        self.centiles = None if quantile is None else Centiles(posterior, "quantile=")
        self.of_trials = quantile is None
        plain = getattr(type(family), "estimate", None) is Family.estimate
        self._linear = plain and family.support.link is IDENTITY and quantile is None

    @property
    def subject(self) -> str:
        regression = self.posterior.regression
        if self.centiles:
            return f"{self.level:g} quantile of {self.centiles.ranked_name}"
        described = regression.family.describe()
        return described + f" of {regression.response}" * (regression.response not in described)

    def read(self, table: pd.DataFrame, extrapolate: str, change: dict[str, Any]) -> NewRows:
        """`change` is empty, or has a column and what it is set to."""
        posterior, changed = self.posterior, table.assign(**change) if change else table
        model = posterior.design, posterior.regression
        if change and (kept := kept_groups(*model, next(iter(change)), table)):
            found = new_rows(*model, changed, extrapolate, kept)
        else:
            found = posterior.rows(changed, extrapolate)
        if len(found.complete) < len(table):
            first = np.setdiff1d(np.arange(len(table)), found.complete)[:1]
            raise InputError(
                f"Row {listing(table.index[first])} has a predictor that is missing, or a function "
                "of one that is not finite, so it has no prediction to average. Leave it out."
            )
        return found

    def row_scale(self, data: Any) -> Array | None:
        return self.posterior.specification.row_scale(data) if self.centiles else None

    def rows_of(
        self, block: Block, extrapolate: str, change: dict[str, Any]
    ) -> tuple[NewRows, Array | None]:
        """With their scales, if the answer depends on the noise."""
        scale = self.row_scale(None if block.fitted else block.table.assign(**change))
        scale = scale[block.fitted] if block.fitted and scale is not None else scale
        return self.read(block.table, extrapolate, change), scale

    def total(self, block: Block, extrapolate: str, change: dict[str, Any]) -> Array:
        """Of the weighted predictions, by cell and draw."""
        from scipy import sparse

        rows, row_scale = self.rows_of(block, extrapolate, change)
        distinct, copy_of = distinct_rows(rows, row_scale)
        weights = sparse.csc_array((block.weights, (block.cell, copy_of)))
        return self.summed(distinct, weights, row_scale)

    def summed(self, distinct: NewRows, weights: Any, row_scale: Array | None = None) -> Array:
        """`weights` is sparse, by cell and row."""
        posterior, regression = self.posterior, self.posterior.regression
        covariates, draws, first = distinct.covariates, posterior.draws, regression.predictors[0]
        others = [term for term in first.terms if type(term).evaluate is not Term.evaluate]
        total, done = np.zeros((weights.shape[0], self.count * posterior.size)), 0
        if self._linear:  # the columns can be averaged before they meet the draws
            total += (weights @ covariates.linear[:, first.span]) @ draws["beta"][:, first.span].T
            for term in (term for term in first.terms if term not in others):
                total += (weights @ term.basis(covariates.inputs)) @ draws[term.coefficient_name].T
            total += (weights @ first.offset(covariates))[:, None]
            if not others:
                return total
        for positions, some in distinct.chunks(posterior.row_size):
            if self._linear:
                values = sum(term.evaluate(some.inputs, draws) for term in others)
            else:
                scale = None if row_scale is None else row_scale[positions]
                values = self._predict(regression.parameters(some, draws, scale))
            part, done = weights[:, done : done + len(some)].tocsr(), done + len(some)
            met = np.flatnonzero(np.diff(part.indptr))
            total[met] += part[met] @ values
        return total

    def _predict(self, at: Any) -> Array:
        family, centiles = self.posterior.regression.family, self.centiles
        if not (centiles and self.level):
            return family.estimate(at)
        return centiles.in_own_units(reached(family, centiles.quantile(self.level, at)))


class ByClass(Averager):
    """Its totals have a second axis, for the classes."""

    def __init__(self, posterior: Posterior) -> None:
        super().__init__(posterior)
        self.count = len(posterior.regression.classes)

    def _predict(self, at: Any) -> Array:
        return np.hstack(self.posterior.regression.family.chances(at))
