"""A predictor: linear columns, terms and offsets that add up to one parameter of a family."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cosreg.models.basics.arrays import Array, Draws
from cosreg.models.data.covariates import Covariates
from cosreg.models.terms.base import Term


@dataclass(frozen=True)
class Predictor:
    labels: tuple[str, ...]
    terms: tuple[Term, ...]
    parameter: str = "eta"
    first: int = 0
    """Where its linear columns start in beta, which a regression's predictors share."""
    offsets: tuple[str, ...] = ()
    """The inputs that are added as they are."""
    title: str | None = None
    """The name of its class, where each class has one."""

    @property
    def prefix(self) -> str:
        """What its coefficients' and panels' names start with."""
        if self.title is not None:
            return f"{self.title}: "
        return "" if self.parameter == "eta" else f"{self.parameter}: "

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + len(self.labels))

    @property
    def positions(self) -> dict[str, int]:
        """Each label's place in beta."""
        return {label: self.first + index for index, label in enumerate(self.labels)}

    def offset(self, covariates: Covariates) -> Array:
        return sum((covariates.inputs[name] for name in self.offsets), np.zeros(len(covariates)))

    def evaluate(self, covariates: Covariates, draws: Draws) -> Array:
        """Rows by draws, for draws with one leading axis."""
        # With many draws, one product for all the plain bases saves passes over the result.
        many = len(draws["beta"]) > 1
        plain = [term for term in self.terms if many and type(term).evaluate is Term.evaluate]
        columns = [covariates.linear[:, self.span], *(t.basis(covariates.inputs) for t in plain)]
        coefficients = [draws["beta"][:, self.span], *(draws[t.coefficient_name] for t in plain)]
        values: Array = np.hstack(columns) @ np.hstack(coefficients).T
        for term in self.terms:
            if term not in plain:
                values += term.evaluate(covariates.inputs, draws)
        if self.offsets:
            values += self.offset(covariates)[:, None]
        return values


def beta_labels(predictors: Sequence[Predictor]) -> tuple[str, ...]:
    """The first predictor's labels have no prefix, unless it is one of several classes."""
    plain = predictors[0].title is None
    first, others = predictors[0].labels * plain, predictors[plain:]
    return (*first, *(own.prefix + label for own in others for label in own.labels))
