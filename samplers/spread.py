"""Running several fits on an executor, with the draws that they would have without one."""

import copy
import time
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Future
from typing import Any, TypeVar

from cosreg.models.errors import InputError, warn
from cosreg.models.regression import Regression
from cosreg.samplers.chain import Chain, side_by_side, sweeps_per_draw
from cosreg.samplers.layout import State, lay_out
from cosreg.samplers.methods import run_method
from cosreg.samplers.sample import Run, Sample

_Result = TypeVar("_Result")


def run_spread(
    regressions: Sequence[Regression], method: str, run: Run, executor: Any
) -> list[Sample]:
    """Gibbs is spread chain by chain; the other methods fit by fit."""
    if hasattr(executor, "get_executor"):  # a Dask client
        executor = executor.get_executor(pure=False)
    if not hasattr(executor, "submit"):
        raise InputError(
            "executor must be a concurrent.futures executor or a Dask client, "
            f"not {type(executor).__name__}."
        )
    if method != "gibbs":
        alone = Run(run.draws, run.tune, run.chains, cores=1, seed=run.seed)
        return _map(
            executor, run_method, [(regression, method, alone) for regression in regressions]
        )

    layouts = [lay_out(regression) for regression in regressions]
    starts = [(Chain(layout, rng), run.tune) for layout in layouts for rng in run.generators()]
    tuned = _map(executor, _tune, starts)
    spans = [slice(index * run.chains, (index + 1) * run.chains) for index in range(len(layouts))]
    sweeps = [
        sweeps_per_draw(side_by_side([chain.history() for chain, _ in tuned[span]]))
        for span in spans
    ]
    tasks = [
        (chain, run.draws, sweeps[index // run.chains]) for index, (chain, _) in enumerate(tuned)
    ]
    drawn = _map(executor, _draw, tasks)
    return [
        Sample(
            layout.name(side_by_side([trace for trace, _ in drawn[span]])),
            sum(seconds for _, seconds in [*tuned[span], *drawn[span]]),
            notes={"sweeps_per_draw": count},
        )
        for layout, span, count in zip(layouts, spans, sweeps, strict=True)
    ]


# Each task works on a copy, so that running it a second time gives the same result.
def _tune(chain: Chain, count: int) -> tuple[Chain, float]:
    chain, began = copy.deepcopy(chain), time.thread_time()
    chain.tune(count)
    return chain, time.thread_time() - began


def _draw(chain: Chain, count: int, sweeps: int) -> tuple[State, float]:
    chain, began = copy.deepcopy(chain), time.thread_time()
    return chain.draw(count, sweeps), time.thread_time() - began


def _map(
    executor: Any, task: Callable[..., _Result], arguments: Sequence[tuple[Any, ...]]
) -> list[_Result]:
    """The tasks' results in order. One that the executor loses for good is run here instead."""
    futures: list[Future[_Result]] = []
    results, lost = [], 0
    try:
        for each in arguments:
            try:
                futures.append(executor.submit(task, *each))
            except BrokenExecutor as error:
                futures.append(Future())
                futures[-1].set_exception(error)
        for future, each in zip(futures, arguments, strict=True):
            try:
                results.append(future.result())
            except Exception as error:
                gone = isinstance(error, BrokenExecutor | CancelledError)
                if not gone and type(error).__name__ != "KilledWorker":  # Dask's name for it
                    raise
                results.append(task(*each))
                lost += 1
    finally:
        for future in futures:
            future.cancel()
    if lost:
        warn(f"The executor lost {lost} of {len(futures)} tasks, so they were run in this process.")
    return results
