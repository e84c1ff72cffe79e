"""From regressions to their samples, on threads or on an executor."""

import copy
from collections.abc import Sequence

from threadpoolctl import threadpool_limits

from cosreg.models.regression import Regression
from cosreg.samplers.executors import Executor
from cosreg.samplers.gibbs.driver import Driver, Result, Runner, Task, perform
from cosreg.samplers.gibbs.ensemble import Ensemble
from cosreg.samplers.gibbs.threads import Threads
from cosreg.samplers.layout import lay_out
from cosreg.samplers.progress import Bar
from cosreg.samplers.sample import Run, Sample


def sample_gibbs(regressions: Sequence[Regression], run: Run, bar: Bar) -> list[Sample]:
    """As many regressions at a time as keep the cores busy, since each holds its own rows."""
    bar.expect(len(regressions) * run.chains * (run.tune + run.draws))
    threads, together = Threads(run.usable_cores, bar), -(-run.usable_cores // run.chains)
    samples = []
    for first in range(0, len(regressions), together):
        bar.say("Starting")
        samples += _drive(regressions[first : first + together], run, threads)
    return samples


def sample_gibbs_on(
    executor: Executor, regressions: Sequence[Regression], run: Run
) -> list[Sample]:
    return _drive(regressions, run, lambda tasks: executor.map(_perform_on_copy, tasks))


def _perform_on_copy(task: Task) -> Result:
    """So that a task which is run a second time gives the same result."""
    return perform(copy.deepcopy(task))


def _drive(regressions: Sequence[Regression], run: Run, runner: Runner) -> list[Sample]:
    with threadpool_limits(1, user_api="blas"):
        ensembles = [Ensemble.start(lay_out(each), run.generators()) for each in regressions]
        driver = Driver(ensembles, runner)
        driver.tune(run.tune)
        traces = driver.draw_enough(run.draws)
    return [ensemble.sample(traces[ensemble]) for ensemble in ensembles]
