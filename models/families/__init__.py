"""The families by name, and the switch from a family's code to its kernels.

The switch is on a number because numba cannot cache a function that takes functions.
"""

import numpy as np

from cosreg.models.arrays import Array, kernel
from cosreg.models.families import quantile
from cosreg.models.families.base import Family

FAMILIES: dict[str, type[Family]] = {family.name: family for family in (quantile.Quantile,)}
_QUANTILE = quantile.Quantile.code


@kernel
def draw_latents(
    rng: np.random.Generator,
    code: int,
    parameter: float,
    y: Array,
    eta: Array,
    weight: Array,
    scale: float,
    latent: Array,
    spare: Array,
) -> None:
    """Fill `latent` from its conditional. `spare` is scratch space of the same length."""
    if code == _QUANTILE:
        quantile.draw_latent_scales(rng, y, eta, weight, scale, parameter, latent, spare)


@kernel
def working_rows(
    code: int,
    parameter: float,
    y: Array,
    weight: Array,
    latent: Array,
    precision: Array,
    target: Array,
) -> None:
    """Fill in the regression that the latents imply: target ~ N(eta, scale / precision)."""
    if code == _QUANTILE:
        quantile.working_rows(y, weight, parameter, latent, precision, target)


@kernel
def total_loss(code: int, parameter: float, y: Array, eta: Array, weight: Array) -> float:
    """L in a likelihood scale^-n exp(-L / scale), for families with `scale_from_loss`."""
    return quantile.total_check_loss(y, eta, weight, parameter) if code == _QUANTILE else 0.0
