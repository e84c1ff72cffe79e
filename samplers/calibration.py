"""The calibrated scale of the quantile family.

The asymmetric Laplace is a working likelihood. Its posterior has the spread of the quantile's
estimator only if sigma_i = p (1 - p) / f_i, with f_i the density of the noise at the quantile.
The density comes from a location-scale model: a median fit, a fit to the size of its residuals,
and a difference of the standardised residuals' quantiles.
"""

from dataclasses import replace
from statistics import NormalDist

import numpy as np

from cosreg.models import robust
from cosreg.models.arrays import Array
from cosreg.models.families.quantile import Quantile
from cosreg.models.regression import Regression
from cosreg.samplers.gibbs import sample_gibbs
from cosreg.samplers.sample import Run


def _median_fit(regression: Regression) -> Array:
    draws = sample_gibbs(replace(regression, family=Quantile(0.5)), Run(200, 99, 1, seed=0)).draws
    mean = {name: values.mean(axis=1) for name, values in draws.items()}
    return regression.linear_predictor(regression.predictors, mean)[:, 0]


def calibrate(regression: Regression) -> Regression:
    weights, level = regression.weights, regression.family.parameter
    unit = robust.spread(regression.y, weights)
    residual = regression.y - _median_fit(regression)
    size = np.log(np.abs(residual) + 0.1 * robust.spread(residual, weights))
    centre = robust.median(regression.y, weights)
    spread = np.exp((_median_fit(replace(regression, y=centre + unit * size)) - centre) / unit)
    normal = NormalDist()
    z = normal.inv_cdf(level)
    width = (4.5 * normal.pdf(z) ** 4 / (2 * z**2 + 1) ** 2 / weights.sum()) ** 0.2
    levels = max(level - width, 0), min(level + width, 1)
    low, high = robust.quantiles(residual / spread, weights, levels)
    sparsity = (high - low) / (levels[1] - levels[0])
    return replace(regression, scale_prior=None, row_scale=level * (1 - level) * sparsity * spread)
