"""The methods by name."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import Any

from cosreg.models.compiled.ahead import compiling_ahead
from cosreg.models.errors import InputError, check_choice
from cosreg.models.memory import require_memory
from cosreg.models.regression import Regression
from cosreg.models.terms.nesting import nested_terms
from cosreg.samplers import exact
from cosreg.samplers.mcmc.blocks.partition import partition
from cosreg.samplers.mcmc.method import sample_gibbs, sample_gibbs_on
from cosreg.samplers.runtime.executors import Executor
from cosreg.samplers.runtime.progress import progress_bar
from cosreg.samplers.sample import Run, Sample
from cosreg.samplers.sandwich.draws import with_sandwich
from cosreg.samplers.sandwich.smoothness import hold_smooths

# Modules are named, not imported, so that a method pays only for the libraries that it uses.
METHODS = {
    "gibbs": ("mcmc.method", "sample_gibbs"),
    "latent": ("mcmc.method", "sample_gibbs"),
    "steps": ("pymc.methods", "sample_steps"),
    "textbook": ("pymc.methods", "sample_textbook"),
    "nuts": ("pymc.methods", "sample_nuts"),
    "vb": ("variational.ascent", "sample_vb"),
    "meanfield": ("variational.ascent", "sample_meanfield"),
    "exact": ("exact", "sample_exact"),
}
_COMPILED = "gibbs", "latent"


def choose_method(regression: Regression, method: str) -> str:
    """The method that will run. One that cannot serve this regression is refused."""
    check_choice("method", method, ["auto", *METHODS])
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
    if regression.dependence and method in ("exact", "meanfield"):
        return f"it cannot allow for {regression.dependence.options}"
    if method == "exact":
        return exact.obstacle(regression)
    if method == "nuts":
        return None
    if any(term.sparse for term in regression.terms) and method not in (*_COMPILED, "steps"):
        return "it has no update for the local scales, which switch an adaptive smooth's parts on"
    if method == "textbook" and any(term.phi_names for term in regression.terms):
        return "it has no step for the correlation of group effects"
    in_blocks = method == "gibbs" and not regression.term_obstacle()
    if method != "steps" and not in_blocks and (obstacle := regression.correlation_obstacle()):
        return obstacle
    if method == "gibbs" and regression.linear_or_shaped:
        return None
    latents = regression.latent_obstacle() if method in ("textbook", "latent") else None
    return regression.term_obstacle() or latents


def require_room(regression: Regression, method: str, run: Run) -> None:
    """Refuse a run whose draws or matrices cannot fit in memory."""
    nested = nested_terms(regression.terms, regression.covariates.inputs)
    size = len(regression.labels) + sum(len(term.orders) for term in regression.terms)
    dense = size - sum(len(term.orders) for term in nested)
    stored = run.chains * (3 * run.draws * (size + 20) + 3 * run.tune * (size + 20))
    request = f"{run.chains} chains of {run.tune:,} + {run.draws:,} draws of {size:,} coefficients"
    require_memory(stored, request, "Ask for fewer draws or chains.")
    if METHODS[method][0] == "pymc.methods":
        request = f"The PyMC graph's {len(regression.y):,} by {dense:,} basis"
        require_memory(
            4 * len(regression.y) * dense, request, 'method="gibbs" and method="vb" store none.'
        )
    if method != "nuts" and not (method == "gibbs" and dense > 1000 and partition(regression)):
        request = f"{run.chains} chains on {dense:,} coupled coefficients"
        require_memory(
            7 * run.chains * size * dense, request, "Use a smaller basis or fewer levels."
        )


def _run_one(regression: Regression, method: str, run: Run) -> Sample:
    run = run.for_level_of(regression)
    module, function = METHODS[method]
    sample: Sample = getattr(import_module(f"cosreg.samplers.{module}"), function)(regression, run)
    return sample


def run_all(
    regressions: Iterable[Regression], method: str, run: Run, executor: Any = None
) -> list[Sample]:
    """An executor takes Gibbs chain by chain and other methods fit by fit; it changes no draw.

    `regressions` may calibrate as it is read, which the progress bar then covers.
    """
    spare_core = run.usable_cores > 1 and executor is None
    with progress_bar(run.progressbar, "Calibrating") as bar, compiling_ahead(spare_core):
        regressions = list(map(hold_smooths, regressions))
        if executor is not None:
            bar.say("Fitting")
            samples = _run_on(Executor(executor), regressions, method, run)
        elif method in _COMPILED:
            samples = sample_gibbs(regressions, run, bar, method == "latent")
        else:
            samples = []
            for count, regression in enumerate(regressions, 1):
                bar.say(f"Fitting {count} of {len(regressions)}" if regressions[1:] else "Fitting")
                samples.append(_run_one(regression, method, run))
        pairs = zip(regressions, samples, strict=True)
        return [with_sandwich(each, sample.require_finite(), run) for each, sample in pairs]


def _run_on(
    executor: Executor, regressions: list[Regression], method: str, run: Run
) -> list[Sample]:
    if method in _COMPILED:
        samples = sample_gibbs_on(executor, regressions, run, method == "latent")
    else:
        alone = replace(run, cores=1, progressbar=False)
        samples = executor.map(partial(_run_one, method=method, run=alone), regressions)
    executor.warn_of_losses()
    return samples
