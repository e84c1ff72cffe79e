"""From regressions to their samples, on threads or on an executor."""

import copy
from collections.abc import Sequence

from rich.console import Console
from rich.progress import Progress

from cosreg.models.regression import Regression
from cosreg.samplers.executors import Executor
from cosreg.samplers.gibbs.chain import Chain
from cosreg.samplers.gibbs.driver import Driver, Ensemble, Result, Runner, Task, perform
from cosreg.samplers.gibbs.threads import Threads
from cosreg.samplers.layout import lay_out
from cosreg.samplers.sample import Run, Sample


def sample_gibbs(regression: Regression, run: Run) -> Sample:
    console = Console(stderr=True)
    shown = run.progressbar and (console.is_terminal or console.is_jupyter)
    with Progress(console=console, transient=True, disable=not shown) as progress:
        threads = Threads(run.workers, progress, run.chains * (run.tune + run.draws))
        return _drive([regression], run, threads)[0]


def sample_gibbs_on(
    executor: Executor, regressions: Sequence[Regression], run: Run
) -> list[Sample]:
    return _drive(regressions, run, lambda tasks: executor.map(_perform_on_copy, tasks))


def _perform_on_copy(task: Task) -> Result:
    """So that a task which is run a second time gives the same result."""
    return perform(copy.deepcopy(task))


def _drive(regressions: Sequence[Regression], run: Run, runner: Runner) -> list[Sample]:
    layouts = map(lay_out, regressions)
    ensembles = [Ensemble([Chain(layout, rng) for rng in run.generators()]) for layout in layouts]
    driver = Driver(ensembles, runner)
    driver.tune(run.tune)
    return list(map(Ensemble.sample, ensembles, driver.draw(run.draws)))
