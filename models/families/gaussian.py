"""Normal noise: y ~ N(eta, sigma2). There are no latents."""

from typing import Any

import numpy as np

from cosreg.models.basics.arrays import Array
from cosreg.models.likelihood.family import Scale
from cosreg.models.likelihood.functions import LOG_ROOT_TWO_PI, log, log_ndtr, sqrt
from cosreg.models.likelihood.mixture import Expectation, Moments, NormalMixture


class Gaussian(NormalMixture):
    name = "gaussian"
    # The rate is tiny because the noise may be a small part of the response's spread.
    scale = Scale("sigma2", (0.5, 1e-5), "Noise sd", power=2, spread=2, of_theta=True)
    if_misshapen = (
        "The noise is not normal, so centiles and chances are off, though the mean may stand. Try "
        'family="shash" (for outliers, "student"), a transform of the response, or fit_quantiles.'
    )
    latent_name = None
    fixed_precisions = proportional = True

    def logp(self, y: Any, p: Any) -> Any:
        return -((y - p.eta) ** 2 / p.scale + log(p.scale)) / 2 - LOG_ROOT_TWO_PI

    def log_tails(self, y: Any, p: Any) -> tuple[Any, Any]:
        z = (y - p.eta) / sqrt(p.scale)
        return log_ndtr(z), log_ndtr(-z)

    def scipy(self, stats: Any, p: Any) -> Any:
        return stats.norm(p.eta, sqrt(p.scale))

    def pymc(self, pm: Any, p: Any) -> Any:
        return pm.Normal, {"mu": p.eta, "sigma": p.scale**0.5}

    def expect(
        self, y: Array, mean: Array, variance: Array, weight: Array, count: float, scale: Moments
    ) -> Expectation:
        squares = float(weight @ ((y - mean) ** 2 + variance))
        bound = -(count * (np.log(2 * np.pi) + scale.mean_log) + scale.precision * squares) / 2
        return Expectation(weight, weight * y, weight, bound, count / 2, squares / 2)
