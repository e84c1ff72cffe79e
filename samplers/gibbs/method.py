"""From regressions to their samples, on threads or on an executor."""

import copy
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

from threadpoolctl import threadpool_limits

from cosreg.models.regression import Regression
from cosreg.samplers.executors import Executor
from cosreg.samplers.gibbs.driver import Driver, Result, Runner, Task, perform
from cosreg.samplers.gibbs.ensemble import Ensemble
from cosreg.samplers.gibbs.threads import Threads
from cosreg.samplers.layout import Layout, lay_out
from cosreg.samplers.progress import Bar
from cosreg.samplers.sample import Run, Sample
from cosreg.samplers.shaped.ensemble import ShapedEnsemble
from cosreg.samplers.shaped.layout import ShapedLayout, lay_out_shapes


def sample_gibbs(regressions: Sequence[Regression], run: Run, bar: Bar) -> list[Sample]:
    """As many regressions at a time as keep the cores busy, since each holds its own rows."""
    bar.expect(len(regressions) * run.chains * (run.tune + run.draws))
    threads, together = Threads(run.usable_cores, bar), -(-run.usable_cores // run.chains)
    samples, layouts = [], _layouts(regressions)
    for _ in range(0, len(regressions), together):
        bar.say("Starting")
        samples += _drive(islice(layouts, together), run, threads)
    return samples


def sample_gibbs_on(
    executor: Executor, regressions: Sequence[Regression], run: Run
) -> list[Sample]:
    return _drive(_layouts(regressions), run, lambda tasks: executor.map(_perform_on_copy, tasks))


def _perform_on_copy(task: Task) -> Result:
    """So that a task which is run a second time gives the same result."""
    return perform(copy.deepcopy(task))


def _layouts(regressions: Sequence[Regression]) -> Iterator[Layout]:
    """The levels of one model share their cells."""
    last = None
    for regression in regressions:
        same = last and last.regression.covariates is regression.covariates
        if regression.term_obstacle():
            yield lay_out_shapes(regression)
            continue
        last = lay_out(regression, cells=last.cells if last and same else None)
        yield last


def _start(layout: Layout, run: Run) -> Ensemble:
    kind = ShapedEnsemble if isinstance(layout, ShapedLayout) else Ensemble
    return kind.start(layout, run.generators())


def _drive(layouts: Iterable[Layout], run: Run, runner: Runner) -> list[Sample]:
    with threadpool_limits(1, user_api="blas"):
        driver = Driver([_start(layout, run) for layout in layouts], runner)
        driver.tune(run.tune)
        return driver.sample(run.draws)
