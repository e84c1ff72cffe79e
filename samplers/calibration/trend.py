"""Whether, and how, a value of each row moves with the predictors."""

import numpy as np

from cosreg.models.basics.arrays import Array
from cosreg.models.regression import Regression


def trend(regression: Regression, values: Array, weights: Array) -> Array:
    """The least-squares fit about the mean, or zeros unless a chi-square test at 1% finds one.

    The columns are the linear ones and each smooth's leading terms.
    """
    from scipy.special import chdtrc

    covariates, root = regression.covariates, np.sqrt(weights)
    centred = (values - np.average(values, weights=weights)) * root
    smooths = [term.for_pilot(1.0) for term in regression.terms if term.gamma_rate]
    linear = covariates.linear @ regression.beta_prior.root
    columns = [np.ones(len(weights)), linear / np.linalg.norm(linear, axis=0)]
    columns += [term.basis(covariates.inputs)[:, :4] for term in smooths]
    design = np.column_stack(columns)
    solution, _, rank, _ = np.linalg.lstsq(design * root[:, None], centred, rcond=1e-9)
    fitted = design @ solution
    statistic = regression.weights.sum() * (weights @ fitted**2) / (centred @ centred + 1e-300)
    return np.asarray(fitted if chdtrc(rank - 1, statistic) <= 0.01 else np.zeros_like(fitted))
