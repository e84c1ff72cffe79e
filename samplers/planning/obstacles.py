"""Which methods can fit a regression."""

from cosreg.models.basics.errors import InputError, check_choice
from cosreg.models.families.gaussian import Gaussian
from cosreg.models.regression import Regression

METHODS = "gibbs", "latent", "steps", "textbook", "nuts", "vb", "meanfield", "exact"


def choose_method(regression: Regression, method: str) -> str:
    """The method that will run. One that cannot serve this regression is refused."""
    check_choice("method", method, ["auto", *METHODS])
    if method == "auto":
        return "nuts" if obstacle(regression, "gibbs") else "gibbs"
    if why := obstacle(regression, method):
        other = choose_method(regression, "auto")
        raise InputError(f'method="{method}" cannot fit this model: {why}. Use method="{other}".')
    return method


def obstacle(regression: Regression, method: str) -> str | None:
    """Why the method cannot fit it, if it cannot."""
    priors = [term.prior for term in regression.terms]
    if regression.dependence and method in ("exact", "meanfield"):
        return f"it cannot allow for {regression.dependence.options}"
    if method == "exact":
        if isinstance(regression.mixture, Gaussian) and regression.beta_prior.scaled and not priors:
            return None
        return 'it needs family="gaussian", priors=NormalGamma(...), linear terms and no censoring'
    if method == "nuts" or (method == "gibbs" and regression.linear_or_shaped):
        return None
    if any(prior.local for prior in priors) and method not in ("gibbs", "latent", "steps"):
        return "it has no update for the local scales, which switch an adaptive smooth's parts on"
    if method == "textbook" and any(prior.links or prior.phis for prior in priors):
        return "it has no step for the correlation of effects"
    if method in ("steps", "textbook") and any(term.shared for term in regression.terms):
        return "it has no step for hyperparameters that the classes share"
    latents = regression.latent_obstacle() if method in ("textbook", "latent") else None
    return regression.term_obstacle() or latents
