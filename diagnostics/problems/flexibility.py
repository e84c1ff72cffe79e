"""How closely a fit can follow its rows, and the approximations that fail when it is too close."""

import numpy as np

from cosreg.diagnostics.observed.observations import at_draws
from cosreg.models.basics.arrays import Array, Indices
from cosreg.samplers.posterior import Posterior

_DRAWS = 50
_MOST_USED = 0.3  # effective parameters for each observation; beyond it, the noise is understated


def eta_moments(posterior: Posterior) -> Array:
    """Each fitted row's posterior mean and sd, roughly."""
    found = np.empty((2, len(posterior.regression.y)))
    for rows, at in at_draws(posterior, posterior.regression, _thinned(posterior)):
        found[:, rows] = at["eta"].mean(axis=1), at["eta"].std(axis=1)
    return found


def effective_parameters(posterior: Posterior) -> float:
    """Twice the log-likelihood that the draws lose to their mean (Spiegelhalter et al. 2002)."""
    regression, total = posterior.regression, 0.0
    for rows, at in at_draws(posterior, posterior.regression, _thinned(posterior)):
        centred = {**at, "eta": at["eta"].mean(axis=1, keepdims=True)}
        y, density = regression.y[rows, None], regression.family.log_density
        total += regression.weights[rows] @ (density(y, centred) - density(y, at)).mean(axis=1)
    return 2 * float(total)


def width_problem(posterior: Posterior) -> str | None:
    """Variational Bayes, which also calibrates a quantile's scale, can take noise for signal."""
    regression, count = posterior.regression, posterior.regression.weights.sum()
    smooths = [term for term in regression.terms if term.gamma_rate]
    size = len(regression.labels) + sum(len(term.orders) for term in smooths)
    if count < 30 or size < count:
        return None
    cause = f"With {size:,} coefficients for {count:,g} rows"
    noise = posterior.specification.learnt.get("noise")
    if smooths and noise and noise.parameters > _MOST_USED * count:
        return (
            f"{cause}, the residuals cannot calibrate the scale, so the fit may follow the noise "
            'and its bands be too narrow. Use fewer smooths, a smaller basis, or scale="estimated".'
        )
    approximate = smooths and "elbo" in posterior.sample.notes
    if approximate and effective_parameters(posterior) > _MOST_USED * count:
        return (
            f"{cause}, variational Bayes may follow the noise, with bands that are too narrow. "
            'Use method="gibbs", or fewer smooths.'
        )
    return None


def _thinned(posterior: Posterior) -> Indices:
    return np.arange(0, posterior.size, -(-posterior.size // _DRAWS))
