"""Each method by its name."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import Any

from cosreg.models.basics.errors import InputError
from cosreg.models.basics.memory import require_memory
from cosreg.models.compiled.ahead import compiling_ahead
from cosreg.models.regression import Regression
from cosreg.samplers.methods.compiled import sample_on_executor, sample_on_threads
from cosreg.samplers.methods.exact import sample_exact
from cosreg.samplers.partitioned.method import METHOD, sample_partitioned
from cosreg.samplers.planning.obstacles import choose_method
from cosreg.samplers.planning.plan import Plan, plan
from cosreg.samplers.planning.work import Work
from cosreg.samplers.posterior import Posterior
from cosreg.samplers.runtime.executors import Executor
from cosreg.samplers.runtime.progress import progress_bar
from cosreg.samplers.runtime.sample import Run, Sample
from cosreg.samplers.sandwich.draws import with_sandwich
from cosreg.samplers.sandwich.smoothness import hold_smooths
from cosreg.samplers.specification import Specification
from cosreg.samplers.target.selection import as_beta, as_terms
from cosreg.samplers.variational.method import sample_variational

_COMPILED, _ON_GRAPH = ("gibbs", "latent"), ("steps", "textbook", "nuts")


def sample_posteriors(
    specifications: Sequence[Specification], method: str | Plan, run: Run, executor: Any = None
) -> list[Posterior]:
    """For specifications that differ only in their level or their rows."""
    wanted, first = method if isinstance(method, Plan) else Plan(method), specifications[0]
    if first.table_rows:
        _require_room(first.assembled, Plan("pilot", blocks=()), run)
        found = sample_partitioned(specifications, wanted.method, run, executor)
        return [Posterior(each, METHOD, sample) for each, sample in found]
    wanted = replace(wanted, method=(name := choose_method(first.assembled, wanted.method)))
    if run.target_accept is not None and name != "nuts":
        raise InputError(
            f'target_accept has no use with method="{name}". Leave it out, or use method="nuts".'
        )
    _require_room(first.assembled, wanted, run)
    regressions = (as_terms(each.regression) for each in specifications)
    samples = zip(specifications, _run_all(regressions, wanted, run, executor), strict=True)
    return [Posterior(each, name, as_beta(each.regression, own)) for each, own in samples]


def _require_room(regression: Regression, wanted: Plan, run: Run) -> None:
    """Refuse a run whose draws or matrices cannot fit in memory."""
    work, method = Work.of(regression), wanted.method
    size, dense = work.dense + work.levels, work.dense
    request = f"{run.chains} chains of {run.tune:,} + {run.draws:,} draws of {size:,} coefficients"
    stored = 3 * run.chains * (run.draws + run.tune) * (size + 20)
    require_memory(stored, request, "Ask for fewer draws or chains.")
    if method in _ON_GRAPH:
        request = f"The PyMC graph's {len(regression.y):,} by {dense:,} basis"
        require_memory(
            4 * len(regression.y) * dense, request, 'method="gibbs" and method="vb" store none.'
        )
    if method != "nuts" and not (dense > 1000 and plan(regression, wanted).blocks):
        request = f"{run.chains} chains on {dense:,} coupled coefficients"
        require_memory(
            7 * run.chains * size * dense, request, "Use a smaller basis or fewer levels."
        )


def _run_all(
    regressions: Iterable[Regression], wanted: Plan, run: Run, executor: Any
) -> list[Sample]:
    """An executor takes Gibbs chain by chain and other methods fit by fit; it changes no draw.

    `regressions` may calibrate as it is read, which the progress bar then covers.
    """
    spare_core = run.usable_cores > 1 and executor is None
    ahead = compiling_ahead(spare_core, "cosreg.samplers.methods.rehearsal:rehearse")
    with progress_bar(run.progressbar, "Calibrating") as bar, ahead:
        regressions = list(map(hold_smooths, regressions))
        if executor is not None:
            bar.say("Fitting")
            samples = _run_on(Executor(executor), regressions, wanted, run)
        elif wanted.method in _COMPILED:
            samples = sample_on_threads(regressions, wanted, run, bar)
        else:
            samples = []
            for count, regression in enumerate(regressions, 1):
                bar.say(f"Fitting {count} of {len(regressions)}" if regressions[1:] else "Fitting")
                samples.append(_run_one(regression, wanted, run))
        pairs = zip(regressions, samples, strict=True)
        return [with_sandwich(each, sample.require_finite(), run) for each, sample in pairs]


def _run_on(
    executor: Executor, regressions: list[Regression], wanted: Plan, run: Run
) -> list[Sample]:
    if wanted.method in _COMPILED:
        samples = sample_on_executor(regressions, wanted, run, executor)
    else:
        alone = replace(run, cores=1, progressbar=False)
        samples = executor.map(partial(_run_one, wanted=wanted, run=alone), regressions)
    executor.warn_of_losses()
    return samples


def _run_one(regression: Regression, wanted: Plan, run: Run) -> Sample:
    run = run.for_level_of(regression)
    if wanted.method in _ON_GRAPH:  # PyMC takes seconds to import
        on_graph = getattr(import_module("cosreg.samplers.pymc.methods"), f"sample_{wanted.method}")
        sample: Sample = on_graph(regression, run)
        return sample
    if wanted.method == "exact":
        return sample_exact(regression, run)
    return sample_variational(regression, plan(regression, wanted), run)
