"""Marginal likelihoods of PyMC models, and the Bayes factors between them."""

import hashlib
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from cosreg.diagnostics.evidence import bridge
from cosreg.diagnostics.evidence.proposal import fitted_ellipsoid, log_normal
from cosreg.models.basics.arrays import Array
from cosreg.models.basics.errors import (
    ConvergenceWarning,
    InputError,
    check_choice,
    check_count,
    check_positive,
    listing,
    warn,
)

_METHODS = ("bridge", "warp3", "importance", "harmonic", "naive")
_DRAWS_PER_DIMENSION = 8
_LEAST_DRAWS = 100
_IMPORTANCE_DF = 7
_HARMONIC_MASS = 0.8


@dataclass(frozen=True)
class Evidence:
    """log p(y) and its Monte Carlo standard error. Unless `converged`, `problem` says why not."""

    log_evidence: float
    mcse: float
    converged: bool
    method: str = "bridge"
    pareto_k: float = math.nan
    problem: str | None = None
    data_digest: str | None = field(default=None, repr=False)


def log_evidence(
    pymc_model: Any,
    idata: Any,
    method: str = "bridge",
    seed: int | None = None,
    *,
    max_iterations: int = 1000,
) -> Evidence:
    """The log marginal likelihood of a PyMC model whose free variables are continuous.

    `idata` holds posterior draws from any sampler. The first half of each chain fits a proposal
    and the second half enters the estimate. `method` is "bridge"; "warp3", which removes skew at
    twice the cost; or one of the simpler "importance", "harmonic" and "naive".
    """
    from cosreg.diagnostics.evidence.density import ModelDensity
    from cosreg.diagnostics.evidence.normalisation import normalisation_problems

    check_choice("method", method, _METHODS)
    iterations = check_count("max_iterations", max_iterations, 1)
    if not hasattr(pymc_model, "free_RVs"):
        raise InputError("log_evidence takes a pm.Model. For a Fit, call fit.log_evidence().")
    density = ModelDensity(pymc_model)
    for message in normalisation_problems(pymc_model):
        warn(message)
    points, rng = density.posterior_points(idata), np.random.default_rng(seed)
    count, size = points.shape[0] * points.shape[1], points.shape[2]
    needed = max(_DRAWS_PER_DIMENSION * size, _LEAST_DRAWS)
    problem = None
    if count < needed or points.shape[1] < 4:
        value, mcse, pareto_k = math.nan, math.nan, math.nan
        problem = f"{count} draws are too few for {size} dimensions; take at least {needed}"
    else:
        if method == "naive":
            prior_points = density.prior_points(rng, max(count, 20_000))
            terms = bridge.importance_terms(density(prior_points, likelihood_only=True))
        else:
            terms, problem = estimate_from(density, points, method, rng, iterations)
        value, mcse, pareto_k = terms.estimate(), terms.mcse(), terms.pareto_k()
        # The bridge's terms are bounded, so a heavy tail matters only if the error is not small.
        heavy = pareto_k > 0.7 and (method not in ("bridge", "warp3") or mcse > 0.1)
        if not problem and (heavy or not mcse < 0.3):
            problem = (
                f"a few draws dominate the estimate (error {mcse:.2f}, Pareto k {pareto_k:.2f}); "
                "take more draws" + ("" if method == "warp3" else ', or use method="warp3"')
            )
    if problem:
        warn(f"The evidence cannot be trusted: {problem}.", ConvergenceWarning)
    data = digest(density.observed.values())
    return Evidence(value, mcse, not problem, method, pareto_k, problem, data)


def estimate_from(
    density: Callable[[Array], Array],
    points: Array,
    method: str,
    rng: np.random.Generator,
    iterations: int = 1000,
) -> tuple[bridge.Terms, str | None]:
    """The identity's terms, from draws by chain, draw and coordinate; and any problem with them."""
    from scipy.stats import chi2, multivariate_t

    size, half = points.shape[2], points.shape[1] // 2
    at_draws = density(points[:, half:])
    if not (np.isfinite(points).all() and np.isfinite(at_draws).all()):
        raise InputError("The draws are not of this model: it gives some of them zero density.")
    shape, points = fitted_ellipsoid(points[:, :half].reshape(-1, size)), points[:, half:]

    def log_q(z: Array) -> Array:  # in the coordinates where the proposal is standard
        return np.asarray(density(shape.mean + z @ shape.root.T) + shape.log_volume)

    drawn, at_draws = shape.standardise(points), at_draws + shape.log_volume
    fresh = rng.standard_normal((max(at_draws.size, 2000), size))
    # g must have the heavier tails for importance, and the lighter ones for the harmonic mean.
    if method == "importance":
        fresh /= np.sqrt(rng.chisquare(_IMPORTANCE_DF, (len(fresh), 1)) / _IMPORTANCE_DF)
        log_g = multivariate_t.logpdf(fresh, np.zeros(size), df=_IMPORTANCE_DF)
        return bridge.importance_terms(log_q(fresh) - log_g), None
    if method == "harmonic":
        inside, kept = (np.sum(z**2, -1) < chi2.ppf(_HARMONIC_MASS, size) for z in (drawn, fresh))
        log_g = np.where(inside, log_normal(drawn) - math.log(_HARMONIC_MASS), -np.inf)
        # h = 1 / q. Whatever part of g lies outside the posterior's support drops out.
        supported = np.where(log_q(fresh[kept]) > -np.inf, 0.0, -np.inf)
        return bridge.Terms(supported, log_g - at_draws), None

    at_fresh = log_q(fresh)
    if method == "warp3":  # the average of q and its mirror image has its integral, and no skew
        at_draws = np.logaddexp(at_draws, log_q(-drawn)) - math.log(2)
        at_fresh = np.logaddexp(at_fresh, log_q(-fresh)) - math.log(2)
    ratios = at_draws - log_normal(drawn), at_fresh - log_normal(fresh)
    effective = float(np.median(bridge.effective_size(np.moveaxis(points, 2, 0))))
    terms, settled = bridge.bridge_terms(*ratios, effective, iterations)
    if not settled:
        return terms, f"the bridge was still moving at the limit of {iterations} iterations"
    if terms.mcse() < 0.3 and bridge.mismatch(*ratios, terms.estimate()) > 6:
        return terms, (
            "the draws do not follow this model's posterior; they may be of another model, "
            "or from chains that have not converged"
        )
    return terms, None


def digest(observed: Iterable[Array]) -> str | None:
    """Identifies the observed values, in whatever order and however they are split."""
    values = [np.ravel(part).astype(float) + 0.0 for part in observed]
    return hashlib.sha256(np.sort(np.concatenate(values)).tobytes()).hexdigest() if values else None


def compare_evidence(
    models: Mapping[str, Any], *, prior: Mapping[str, float] | None = None, seed: int | None = None
) -> pd.DataFrame:
    """Bayes factors against the best model, and posterior probabilities, best first.

    `models` maps names to `Evidence` or to fits. `prior` gives each name a weight; by default
    they are equal.
    """
    if not isinstance(models, Mapping) or len(models) < 2:
        raise InputError("compare_evidence needs a dict of at least two models, by name.")
    if prior is not None and set(prior) != set(models):
        raise InputError(f"prior needs a weight for each of {listing(models)}.")
    found, by_data = {}, {}
    for name, model in models.items():
        if not isinstance(model, Evidence) and not callable(getattr(model, "log_evidence", None)):
            raise InputError(f"{name!r} must be an Evidence or a Fit, not {type(model).__name__}.")
        evidence = model if isinstance(model, Evidence) else model.log_evidence(seed=seed)
        if not evidence.converged:
            raise InputError(f"The evidence of {name!r} has not converged: {evidence.problem}.")
        found[name] = {"log_evidence": evidence.log_evidence, "mcse": evidence.mcse}
        if evidence.data_digest:
            by_data[evidence.data_digest] = name
    if len(by_data) > 1:
        raise InputError(
            f"{listing(by_data.values())} were fitted to different data, so their evidence "
            "cannot be compared. Check for dropped rows, weights, or different responses."
        )
    table = pd.DataFrame.from_dict(found, "index").sort_values("log_evidence", ascending=False)
    table["log_bayes_factor"] = table["log_evidence"] - table["log_evidence"].iloc[0]
    table["log_bayes_factor_mcse"] = [0.0, *np.hypot(table["mcse"].iloc[1:], table["mcse"].iloc[0])]
    weights = {k: check_positive(f"The prior of {k!r}", v) for k, v in (prior or {}).items()}
    odds = np.exp(table["log_bayes_factor"]) * [weights.get(name, 1) for name in table.index]
    table["probability"] = odds / odds.sum()
    return table
