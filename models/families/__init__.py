"""The families by name, and the switch from a family's code to its kernels.

The switch is on a number because numba cannot cache a function that takes functions.
"""

import numpy as np

from cosreg.models.arrays import Array
from cosreg.models.compiled import kernel
from cosreg.models.families import gaussian, probit, quantile, student
from cosreg.models.families.base import Family

FAMILIES: dict[str, type[Family]] = {
    family.name: family
    for family in (quantile.Quantile, gaussian.Gaussian, student.Student, probit.Probit)
}
_QUANTILE, _STUDENT, _PROBIT = quantile.Quantile.code, student.Student.code, probit.Probit.code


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
    elif code == _STUDENT:
        student.draw_latent_precisions(rng, y, eta, weight, scale, parameter, latent)
    elif code == _PROBIT:
        probit.draw_truncated_normals(rng, y, eta, latent)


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
    elif code == _STUDENT:
        student.working_rows(y, weight, latent, precision, target)
    else:
        gaussian.working_rows(latent[: len(y)] if code == _PROBIT else y, weight, precision, target)


@kernel
def total_loss(
    code: int, parameter: float, y: Array, eta: Array, weight: Array, scale: float
) -> float:
    """Minus the log-likelihood without latents, less the terms that are free of eta."""
    if code == _QUANTILE:
        return quantile.total_check_loss(y, eta, weight, parameter) / scale
    if code == _STUDENT:
        return student.total_loss(y, eta, weight, scale, parameter)
    return probit.total_loss(y, eta, weight) if code == _PROBIT else 0.0
