"""The update of a family's scale."""

import numpy as np

from cosreg.models.arrays import kernel
from cosreg.samplers.latents import sum_loss
from cosreg.samplers.layout import Likelihood, Prior, Rows
from cosreg.samplers.sums import Sums


@kernel
def draw_scale_from_loss(
    rng: np.random.Generator, likelihood: Likelihood, rows: Rows, prior: Prior, sums: Sums
) -> float:
    """sigma ~ InvGamma(a + n, b + total loss), with the latents integrated out."""
    shape = prior.scale_shape + likelihood.total_weight
    return (prior.scale_rate + sum_loss(likelihood, rows, sums)) / rng.standard_gamma(shape)
