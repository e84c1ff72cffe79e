"""Whether the default prior, which is meant to be vague, decides a linear coefficient."""

import numpy as np

from cosreg.models.basics.errors import listing
from cosreg.models.priors.given import Priors
from cosreg.samplers.posterior import Posterior

_LEAST_DRAWS = 100
_MOST_KEPT = 0.5  # of the prior's variance
_FAR = 3.0  # prior sds
_MOST_PULL = 0.5  # posterior sds


def prior_problem(posterior: Posterior) -> str | None:
    """Looks for a coefficient that keeps its prior's width, or that the prior holds back.

    For b ~ N(0, I), a nearly normal posterior has its mean moved by its covariance times that mean.
    """
    regression, given = posterior.regression, posterior.specification.options.get("priors")
    prior, beta = regression.beta_prior, posterior.draws["beta"]
    if not isinstance(given, Priors) or given.beta_cov is not None or prior.selected:
        return None
    if not regression.labels or posterior.size < _LEAST_DRAWS or regression.weights.sum() < 30:
        return None
    size = np.sqrt(regression.likelihood_scale(posterior.draws).mean()) if prior.scaled else 1.0
    b = ((beta - prior.shift) @ prior.inverse_root().T - prior.mean) / size
    mean, sd, prior_sd = b.mean(axis=0), beta.std(axis=0), size * np.linalg.norm(prior.root, axis=1)
    far = np.where(np.abs(mean) > _FAR, mean, 0)
    pull = (beta - beta.mean(axis=0)).T @ ((b - mean) @ far) / len(b)
    held = (np.abs(pull) > _MOST_PULL * sd) & (np.abs(prior.root @ far) * size > prior_sd)
    free = sd**2 > _MOST_KEPT * prior_sd**2
    # An intercept or a smooth's line trades off against the terms, and only their sum matters.
    shared = {getattr(term, "line", None) for term in regression.terms}
    shared |= {"Intercept"} if regression.terms or not regression.family.support.drawn else set()
    shared |= {own.prefix + str(name) for own in regression.classes for name in shared}
    shared |= {f"{name}: Intercept" for name in regression.family.uniform}
    for flags, finding, remedy in (
        (held, "pulls {} towards zero, as the effect is far beyond the response's spread", "wider"),
        (free, "decides {}, of which the data say little", "believable"),
    ):
        if named := [name for name in np.array(regression.labels)[flags] if name not in shared]:
            advice = f"State a {remedy} one with priors=Priors(beta_cov=...), or change the formula"
            main = regression.labels[: regression.classes[-1].span.stop]
            if named[0] not in main:  # which alone take that prior
                advice = "Simplify that parameter's formula, or try another family"
            return f"The default prior {finding.format(listing(named, 4))}. {advice}."
    return None
