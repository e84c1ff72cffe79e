"""A posterior: a regression, its design and its draws. All that follows a fit starts from here."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cosreg.models.basics.arrays import Array, Draws
from cosreg.models.basics.errors import InputError
from cosreg.models.data.design import Design
from cosreg.models.identification import identified
from cosreg.models.likelihood.supports import Successes
from cosreg.models.new_rows import NewRows, new_rows
from cosreg.models.regression import Regression
from cosreg.samplers.runtime.sample import Sample, flatten
from cosreg.samplers.specification import Specification


@dataclass(frozen=True, eq=False)
class Posterior:
    specification: Specification
    method: str
    sample: Sample

    @property
    def regression(self) -> Regression:
        return self.specification.regression

    @property
    def design(self) -> Design:
        return self.specification.design

    @cached_property
    def draws(self) -> Draws:
        """With chain and draw merged into one axis."""
        return identified(self.specification.regression, flatten(self.sample.draws))

    @property
    def size(self) -> int:
        return len(self.draws["beta"])

    @property
    def row_size(self) -> int:
        """How many values a row's predictors have."""
        return self.size * len(self.regression.varying)

    def rows(self, data: Any = None, extrapolate: str = "allow") -> NewRows:
        """A new table's rows, or else the fitted ones."""
        frame = self.specification.frame if data is None else data
        return new_rows(self.design, self.regression, frame, extrapolate)

    @property
    def is_binary(self) -> bool:
        regression = self.regression
        return isinstance(regression.family.support, Successes) and regression.row_scale.min() == 1

    def mean_parameters(self, rows: NewRows) -> dict[str, Array]:
        """The posterior mean of each predictor; NaN for incomplete rows."""
        draws, predictors = self.draws, self.regression.predictors
        if all(term.conjugate for term in self.regression.terms):  # then it is linear in the draws
            draws = {name: values.mean(axis=0, keepdims=True) for name, values in draws.items()}
        means = {own.parameter: np.full(len(rows.index), np.nan) for own in predictors}
        for positions, covariates in rows.chunks(max(len(draws["beta"]), 100)):
            for own in predictors:
                means[own.parameter][positions] = own.evaluate(covariates, draws).mean(axis=1)
        return means

    def mean_eta(self, rows: NewRows) -> Array:
        return self.mean_parameters(rows)["eta"]

    def estimate(self, rows: NewRows) -> Array:
        """The posterior mean of what `predict` gives."""
        regression, mean = self.regression, np.full(len(rows.index), np.nan)
        for positions, covariates in rows.chunks(self.row_size):
            at = regression.parameters(covariates, self.draws)
            mean[positions] = regression.family.estimate(at).mean(axis=1)
        return mean

    def log_predictive(
        self, rows: NewRows, y: Array, row_scale: Array, marks: dict[str, Array]
    ) -> Array:
        """The log of the posterior mean of each row's density."""
        from scipy.special import logsumexp

        regression, found = self.regression, np.full(len(rows.index), np.nan)
        for positions, covariates in rows.chunks(self.row_size):
            at = regression.parameters(covariates, self.draws, row_scale[positions])
            at = {**at, **{name: own[positions, None] for name, own in marks.items()}}
            found[positions] = logsumexp(
                regression.family.log_density(y[positions, None], at), axis=1
            )
        return np.asarray(found - np.log(self.size))


def posterior_of(fit: Any, refusal: str = "This needs a cosreg.Fit.") -> Posterior:
    """What a `cosreg.Fit` stands for. The lower layers take one, and may not import its class."""
    if not hasattr(fit, "__posterior__"):
        raise InputError(refusal)
    posterior: Posterior = fit.__posterior__()
    return posterior
