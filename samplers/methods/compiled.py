"""The compiled sampler: from regressions to their samples, on threads or on an executor."""

import copy
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import islice

from cosreg.models.basics.blas import one_blas_thread
from cosreg.models.regression import Regression
from cosreg.samplers.blocks.ensemble import BlockedEnsemble
from cosreg.samplers.mcmc.driver import Driver, Result, Runner, Task, perform
from cosreg.samplers.mcmc.ensemble import Ensemble
from cosreg.samplers.mcmc.shaped import ShapedEnsemble
from cosreg.samplers.mcmc.threads import Threads
from cosreg.samplers.mcmc.weighed import start_on_surrogate
from cosreg.samplers.planning.plan import Plan, plan
from cosreg.samplers.runtime.executors import Executor
from cosreg.samplers.runtime.progress import Bar
from cosreg.samplers.runtime.sample import Run, Sample
from cosreg.samplers.shapes.layout import lay_out_shapes
from cosreg.samplers.target.layout import lay_out


def sample_on_threads(
    regressions: Sequence[Regression], wanted: Plan, run: Run, bar: Bar
) -> list[Sample]:
    """As many regressions at a time as keep the cores busy, since each holds its own rows."""
    bar.expect(len(regressions) * run.chains * (run.tune + run.draws))
    threads, together = Threads(run.usable_cores, bar), -(-run.usable_cores // run.chains)
    samples, ensembles = [], _ensembles(regressions, wanted, run)
    for _ in range(0, len(regressions), together):
        bar.say("Starting")
        samples += drive(islice(ensembles, together), run, threads)
    return samples


def sample_on_executor(
    regressions: Sequence[Regression], wanted: Plan, run: Run, executor: Executor
) -> list[Sample]:
    return drive(_ensembles(regressions, wanted, run), run, partial(executor.map, _perform_on_copy))


def _perform_on_copy(task: Task) -> Result:
    """So that a task which is run a second time gives the same result."""
    return perform(copy.deepcopy(task))


def _ensembles(regressions: Sequence[Regression], wanted: Plan, run: Run) -> Iterator[Ensemble]:
    """The levels of one model share their cells."""
    last = None
    for regression in regressions:
        route, rngs = plan(regression, wanted), run.for_level_of(regression).generators()
        if regression.term_obstacle():
            yield ShapedEnsemble(lay_out_shapes(regression), route, rngs)
            continue
        cells = last.cells if last and last.regression.covariates is regression.covariates else None
        last = lay_out(
            regression, regression.latent_rows() if route.sweep == "gibbs" else None, cells
        )
        if route.blocks:
            yield BlockedEnsemble(last, route, rngs)
        else:
            yield (start_on_surrogate if route.sweep == "surrogate" else Ensemble.start)(
                last, route, rngs
            )


def drive(ensembles: Iterable[Ensemble], run: Run, runner: Runner) -> list[Sample]:
    with one_blas_thread():
        driver = Driver(every := list(ensembles), runner)
        driver.tune_as_needed(run.tune)
        for ensemble in every:
            ensemble.settle()
        driver.ensembles = [ensemble for ensemble in every if ensemble.usable]
        samples = dict(zip(driver.ensembles, driver.sample(run.draws), strict=True))
        return [samples[e] if e.usable else drive([e.successor()], run, runner)[0] for e in every]
