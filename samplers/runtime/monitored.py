"""The quantities that a user sees, on which thinning and convergence are judged."""

import numpy as np

from cosreg.models.basics.arrays import Draws
from cosreg.models.identification import among_classes
from cosreg.models.predictor import Predictor
from cosreg.models.regression import Regression
from cosreg.samplers.runtime.sample import flatten


def scalars(regression: Regression, draws: Draws) -> Draws:
    """beta by label, or what its family reports instead; the smoothness; and the scale."""
    draws = among_classes(regression, draws)
    shown, labels = regression.reported(draws["beta"]), enumerate(regression.labels)
    found = dict(shown.get(label, (label, draws["beta"][..., index])) for index, label in labels)
    for name, dimensions in regression.variables.items():
        if not dimensions:
            found[f"{name} (parameter)" if name in found else name] = draws[name]
    return found


def curve_points(regression: Regression, predictor: Predictor, draws: Draws) -> Draws:
    """The predictor at the rows where each term's input has its nine deciles."""
    inputs = regression.covariates.inputs
    rows: dict[str, int] = {}
    for term in predictor.terms:
        x, applies = inputs[term.input], term.multiplier(inputs) != 0
        ordered = np.sort(x[applies])
        for k in range(1, 10):
            place = k * (len(ordered) - 1) // 10
            tied = np.flatnonzero((x == ordered[place]) & applies)
            rows[f"{term.label} at {k}0%"] = tied[place - np.searchsorted(ordered, ordered[place])]
    covariates = regression.covariates.take(list(rows.values()))
    eta = predictor.evaluate(covariates, flatten(draws))
    return dict(zip(rows, eta.reshape(len(rows), *draws["beta"].shape[:2]), strict=True))


def monitored(regression: Regression, draws: Draws) -> Draws:
    """What convergence is judged on."""
    found, draws = scalars(regression, draws), among_classes(regression, draws)
    for predictor in regression.predictors:
        found |= curve_points(regression, predictor, draws)
    return found
