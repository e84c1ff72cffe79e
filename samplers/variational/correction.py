"""Correcting the mean-field spread by the curvature of the likelihood without latents.

Treating the latents as independent of the coefficients overstates each row's information, so the
bands are too narrow and the smoothing too strong. Here each row instead contributes its
log-likelihood's slope and curvature, averaged over the current normal for its eta. The fixed point
is the best Gaussian for the model without latents (Opper and Archambeau 2009).
"""

import numpy as np

from cosreg.models.arrays import Array
from cosreg.samplers.target.quadratic import fit_rows
from cosreg.samplers.variational.approximation import Approximation

_MOST_STEPS = 100
_TOLERANCE = 0.01  # of a posterior sd, a step


def smoothed_derivatives(q: Approximation, eta: Array, variance: Array) -> tuple[Array, Array]:
    """The log-likelihood's slope and curvature in each row, in the units of its precision."""
    fit = fit_rows(q.layout, eta[None], variance[:, None, None], 1 / q.factor)
    return -fit.slope[0] / q.factor, fit.curvature[0, 0] / q.factor


def correct(q: Approximation, tolerance: float = _TOLERANCE) -> bool:
    """Change `q` in place, and say whether it settled."""
    if not q.layout.regression.latent_name:
        return True
    q.split()
    step, previous = 0.6, np.inf
    precision, weighted = q.expectation.precision, q.expectation.weighted
    for _ in range(_MOST_STEPS):
        eta, sd = q.eta, np.sqrt(q.variance) + 1e-300
        slope, curvature = smoothed_derivatives(q, eta, q.variance)
        precision = precision + step * (curvature - precision)
        weighted = weighted + step * (curvature * eta + slope - weighted)
        q.sum_rows(precision, weighted)
        q.update_coefficients(accelerate=True)
        q.update_smoothness()
        moved = np.hypot(q.eta - eta, np.sqrt(q.variance) - sd) / sd
        change = np.sqrt(np.average(moved**2, weights=q.layout.weights))
        if change < tolerance * step:
            return True
        step, previous = max(0.7 * step, 0.1) if change > previous else step, change
    return False
