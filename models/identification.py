"""Draws as users read them, where the likelihood leaves a direction to the priors alone."""

import numpy as np

from cosreg.models.basics.arrays import Draws
from cosreg.models.likelihood.supports import Times
from cosreg.models.new_rows import NewRows
from cosreg.models.regression import Regression
from cosreg.models.terms.base import Term
from cosreg.models.terms.random_effects import RandomEffects


def among_classes(regression: Regression, draws: Draws) -> Draws:
    """Each class's coefficients, less their mean over the classes."""
    if len(classes := regression.classes) < 2:
        return draws
    beta = draws["beta"].reshape(*draws["beta"].shape[:-1], len(classes), len(classes[0].labels))
    found = {"beta": (beta - beta.mean(axis=-2, keepdims=True)).reshape(draws["beta"].shape)}
    for terms in zip(*(own.terms for own in classes), strict=True):
        mean = np.mean([draws[term.coefficient_name] for term in terms], axis=0)
        found |= {term.coefficient_name: draws[term.coefficient_name] - mean for term in terms}
    return draws | found


def identified(regression: Regression, draws: Draws) -> Draws:
    """The same; and a log hazard less its mean over the fitted rows, which the baseline takes."""
    if not isinstance(regression.family.support, Times):
        return among_classes(regression, draws)
    first, rows, beta = regression.predictors[0], regression.covariates, draws["beta"].copy()
    shares = regression.weights / regression.weights.sum()
    mean = beta[:, first.span] @ (shares @ rows.linear[:, first.span]) + shares @ regression.offset
    for term in (term for term in first.terms if not isinstance(term, RandomEffects)):
        plain = type(term).evaluate is Term.evaluate
        for positions, some in NewRows.of(rows).chunks(term.prior.size if plain else len(beta)):
            if plain:
                mean += draws[term.coefficient_name] @ (shares[positions] @ term.basis(some.inputs))
            else:
                mean += shares[positions] @ term.evaluate(some.inputs, draws)
    beta[:, first.positions["Intercept"]] -= mean
    level = regression.likelihood_scale(draws) * np.exp(mean)
    return draws | {"beta": beta, regression.family.scale.name: level}
