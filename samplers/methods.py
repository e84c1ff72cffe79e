"""The methods by name."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import Any

from cosreg.models.errors import InputError, check_choice
from cosreg.models.memory import require_memory
from cosreg.models.regression import Regression
from cosreg.models.terms.nesting import nested_terms
from cosreg.models.terms.shaped import Shaped
from cosreg.samplers import exact
from cosreg.samplers.executors import Executor
from cosreg.samplers.gibbs.method import sample_gibbs, sample_gibbs_on
from cosreg.samplers.progress import progress_bar
from cosreg.samplers.sample import Run, Sample

# Modules are named, not imported, so that a method pays only for the libraries that it uses.
METHODS = {
    "gibbs": ("gibbs.method", "sample_gibbs"),
    "steps": ("through_pymc", "sample_steps"),
    "textbook": ("through_pymc", "sample_textbook"),
    "nuts": ("through_pymc", "sample_nuts"),
    "vb": ("variational.ascent", "sample_vb"),
    "meanfield": ("variational.ascent", "sample_meanfield"),
    "exact": ("exact", "sample_exact"),
}


def choose_method(regression: Regression, method: str) -> str:
    """The method that will run. One that cannot serve this regression is refused."""
    check_choice("method", method, ["auto", *METHODS])
    if regression.dependence and (obstacle := regression.term_obstacle()):
        raise InputError(
            f"cluster and serial cannot be used here: {obstacle}. Leave the shape out."
        )
    if regression.dependence and any(term.phi_names for term in regression.terms):
        raise InputError("cluster and serial cannot be used with correlated slopes. Use ||.")
    if method == "auto":
        return "nuts" if _obstacle(regression, "gibbs") else "gibbs"
    if obstacle := _obstacle(regression, method):
        other = choose_method(regression, "auto")
        raise InputError(
            f'method="{method}" cannot fit this model: {obstacle}. Use method="{other}".'
        )
    return method


def can_fit(regression: Regression, method: str) -> bool:
    return not _obstacle(regression, method)


def _obstacle(regression: Regression, method: str) -> str | None:
    if regression.dependence and method not in ("gibbs", "vb"):
        return "it cannot allow for cluster or serial"
    if method == "exact":
        return exact.obstacle(regression)
    if method == "nuts":
        return None
    if method == "textbook" and any(term.phi_names for term in regression.terms):
        return "it has no step for the correlation of group effects"
    if method != "steps" and (obstacle := regression.correlation_obstacle()):
        return obstacle
    if method == "gibbs" and all(t.conjugate or isinstance(t, Shaped) for t in regression.terms):
        return None
    latents = regression.latent_obstacle() if method == "textbook" else None
    return regression.term_obstacle() or latents


def require_room(regression: Regression, method: str, run: Run) -> None:
    """Refuse a run whose draws or matrices cannot fit in memory."""
    nested = nested_terms(regression.terms, regression.covariates.inputs)
    size = len(regression.labels) + sum(len(term.orders) for term in regression.terms)
    dense = size - sum(len(term.orders) for term in nested)
    stored = run.chains * (3 * run.draws * (size + 20) + 3 * run.tune * (size + 20))
    request = f"{run.chains} chains of {run.tune:,} + {run.draws:,} draws of {size:,} coefficients"
    require_memory(stored, request, "Ask for fewer draws or chains.")
    if METHODS[method][0] == "through_pymc":
        request = f"The PyMC graph's {len(regression.y):,} by {dense:,} basis"
        require_memory(
            4 * len(regression.y) * dense, request, 'method="gibbs" and method="vb" store none.'
        )
    if method != "nuts":
        request = f"{run.chains} chains on {dense:,} coupled coefficients"
        require_memory(
            7 * run.chains * size * dense, request, "Use a smaller basis or fewer levels."
        )


def run_method(regression: Regression, method: str, run: Run) -> Sample:
    if regression.dependence:
        from cosreg.samplers.dependent.method import sample_dependent

        return sample_dependent(regression, method, run).require_finite()
    if method == "gibbs":
        return run_all([regression], method, run)[0]
    module, function = METHODS[method]
    sample: Sample = getattr(import_module(f"cosreg.samplers.{module}"), function)(regression, run)
    return sample.require_finite()


def run_all(
    regressions: Iterable[Regression], method: str, run: Run, executor: Any = None
) -> list[Sample]:
    """An executor takes Gibbs chain by chain and other methods fit by fit; it changes no draw.

    `regressions` may calibrate as it is read, which the progress bar then covers.
    """
    with progress_bar(run.progressbar) as bar:
        bar.say("Calibrating")
        regressions = list(regressions)
        by_chain = method == "gibbs" and not regressions[0].dependence
        if by_chain and executor is None:
            return [sample.require_finite() for sample in sample_gibbs(regressions, run, bar)]
    if executor is None:
        return [run_method(regression, method, run) for regression in regressions]
    executor, alone = Executor(executor), replace(run, cores=1, progressbar=False)
    if by_chain:
        samples = sample_gibbs_on(executor, regressions, run)
    else:
        samples = executor.map(partial(run_method, method=method, run=alone), regressions)
    executor.warn_of_losses()
    return [sample.require_finite() for sample in samples]
