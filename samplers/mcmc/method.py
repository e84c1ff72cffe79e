"""From regressions to their samples, on threads or on an executor."""

import copy
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import islice

from threadpoolctl import threadpool_limits

from cosreg.models.regression import Regression
from cosreg.samplers.mcmc.blocks.ensemble import BlockedEnsemble
from cosreg.samplers.mcmc.blocks.layout import lay_out_blocks
from cosreg.samplers.mcmc.blocks.partition import partition
from cosreg.samplers.mcmc.driver import Driver, Result, Runner, Task, perform
from cosreg.samplers.mcmc.ensemble import Ensemble
from cosreg.samplers.mcmc.threads import Threads
from cosreg.samplers.mcmc.weighed import start_chains
from cosreg.samplers.runtime.executors import Executor
from cosreg.samplers.runtime.progress import Bar
from cosreg.samplers.sample import Run, Sample
from cosreg.samplers.target.layout import lay_out
from cosreg.samplers.target.shapes.layout import lay_out_shapes


def sample_gibbs(
    regressions: Sequence[Regression], run: Run, bar: Bar, latent: bool
) -> list[Sample]:
    """As many regressions at a time as keep the cores busy, since each holds its own rows.

    With `latent`, by the Gibbs sweep alone.
    """
    bar.expect(len(regressions) * run.chains * (run.tune + run.draws))
    threads, together = Threads(run.usable_cores, bar), -(-run.usable_cores // run.chains)
    samples, ensembles = [], _ensembles(regressions, run, latent)
    for _ in range(0, len(regressions), together):
        bar.say("Starting")
        samples += _drive(islice(ensembles, together), run, threads)
    return samples


def sample_gibbs_on(
    executor: Executor, regressions: Sequence[Regression], run: Run, latent: bool
) -> list[Sample]:
    runner = partial(executor.map, _perform_on_copy)
    return _drive(_ensembles(regressions, run, latent), run, runner)


def _perform_on_copy(task: Task) -> Result:
    """So that a task which is run a second time gives the same result."""
    return perform(copy.deepcopy(task))


def _ensembles(regressions: Sequence[Regression], run: Run, latent: bool) -> Iterator[Ensemble]:
    """The levels of one model share their cells."""
    last = None
    for regression in regressions:
        rngs = run.for_level_of(regression).generators()
        if regression.term_obstacle():
            yield Ensemble.start(lay_out_shapes(regression), rngs)
            continue
        if not latent and (found := partition(regression)):
            yield BlockedEnsemble(lay_out_blocks(regression, found.blocks), rngs, found.rowless)
            continue
        cells = last.cells if last and last.regression.covariates is regression.covariates else None
        last = lay_out(regression, regression.latent_rows() if latent else None, cells)
        yield (Ensemble.by_latents if latent else start_chains)(last, rngs)


def _drive(ensembles: Iterable[Ensemble], run: Run, runner: Runner) -> list[Sample]:
    with threadpool_limits(1, user_api="blas"):
        driver = Driver(list(ensembles), runner)
        driver.tune(run.tune)
        samples = driver.sample(run.draws)
        for index, ensemble in enumerate(driver.ensembles):
            if successor := ensemble.successor():
                (samples[index],) = _drive([successor], run, runner)
        return samples
