"""What a fit predicts, added up over a block of rows."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from cosreg.models.basics.arrays import Array
from cosreg.models.basics.errors import (
    InputError,
    check_probability,
    holding_warnings,
    listing,
    warn,
)
from cosreg.models.likelihood.family import Family
from cosreg.models.likelihood.supports import IDENTITY
from cosreg.models.new_rows import NewRows, kept_groups, new_rows
from cosreg.models.terms.base import Term
from cosreg.results.centiles import Centiles, are_numbers
from cosreg.results.predictions import distinct_rows
from cosreg.samplers.posterior import Posterior

Change: TypeAlias = tuple[str, Any] | None
"""A column, and what it is set to."""


class Averager:
    def __init__(self, posterior: Posterior, rows: Any, quantile: float | None) -> None:
        self.posterior, self.rows, family = posterior, rows, posterior.regression.family
        self.level = None if quantile is None else check_probability("quantile", quantile)
        self.centiles = None if quantile is None else Centiles(posterior, "quantile=")
        plain = getattr(type(family), "estimate", None) is Family.estimate
        self._linear = plain and family.support.link is IDENTITY and quantile is None

    @property
    def subject(self) -> str:
        regression = self.posterior.regression
        if self.centiles:
            ranked = self.centiles.levels is not None and not are_numbers(self.centiles.levels)
            return f"{self.level:g} quantile of {'the rank of ' * ranked}{self.centiles.name}"
        described = regression.family.describe()
        return (
            described
            if regression.response in described
            else f"{described} of {regression.response}"
        )

    def read(self, table: pd.DataFrame, extrapolate: str, change: Change = None) -> NewRows:
        model, kept = (self.posterior.design, self.posterior.regression), {}
        if change:
            kept, table = kept_groups(*model, change[0], table), table.assign(**dict([change]))
        with holding_warnings() as messages:
            if kept:
                found = new_rows(*model, table, extrapolate, kept)
            else:
                found = self.posterior.rows(table, extrapolate)
        if len(found.complete) < len(table):
            first = np.setdiff1d(np.arange(len(table)), found.complete)[:1]
            raise InputError(
                f"Row {listing(table.index[first])} has a predictor that is missing, or a function "
                "of one that is not finite, so it has no prediction to average. Leave it out."
            )
        for message in messages:
            warn(message)
        return found

    def add(
        self,
        totals: Array,
        block: slice,
        table: pd.DataFrame,
        extrapolate: str,
        change: Change = None,
        times: Any = 1.0,
    ) -> None:
        """Add the shares, `times` something, of the predictions for a block's table."""
        from scipy import sparse

        posterior, regression, row_scale = self.posterior, self.posterior.regression, None
        if self.centiles:
            scale_of = posterior.specification.row_scale
            changed = table.assign(**dict([change])) if change else table
            row_scale = scale_of(None)[block] if self.rows.fitted else scale_of(changed)
        distinct, copy_of = distinct_rows(self.read(table, extrapolate, change), row_scale)
        cells, cell = np.unique(self.rows.cell[block], return_inverse=True)
        shares = sparse.csc_array((self.rows.share[block] * times, (cell, copy_of)))
        covariates, draws, first = distinct.covariates, posterior.draws, regression.predictors[0]
        others: Sequence[Term] = ()
        if self._linear:  # the columns can be averaged before they meet the draws
            others = [term for term in first.terms if type(term).evaluate is not Term.evaluate]
            total = (shares @ covariates.linear[:, first.span]) @ draws["beta"][:, first.span].T
            for term in (term for term in first.terms if term not in others):
                total += (shares @ term.basis(covariates.inputs)) @ draws[term.coefficient_name].T
            totals[cells] += total + (shares @ first.offset(covariates))[:, None]
            if not others:
                return
        done = 0
        for positions, some in distinct.chunks(posterior.size):
            if self._linear:
                values = sum(term.evaluate(some.inputs, draws) for term in others)
            else:
                scale = None if row_scale is None else row_scale[positions]
                values = self._predict(regression.parameters(some, draws, scale))
            part, done = shares[:, done : done + len(some)].tocsr(), done + len(some)
            met = np.flatnonzero(np.diff(part.indptr))
            totals[cells[met]] += part[met] @ values

    def _predict(self, at: Any) -> Array:
        family, centiles = self.posterior.regression.family, self.centiles
        if not (centiles and self.level):
            return family.estimate(at)
        return centiles.in_own_units(
            family.ppf(1 - self.level if centiles.reversed else self.level, at)
        )
