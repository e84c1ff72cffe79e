"""The driver of chains: tune, choose the thinning, draw.

Only the runner differs between threads, an executor and a PyMC step method.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from cosreg.models.compiled.linking import working_time
from cosreg.samplers.mcmc.chain import Chain, Trace
from cosreg.samplers.mcmc.ensemble import Ensemble
from cosreg.samplers.mcmc.thinning import rounded, shortfall
from cosreg.samplers.runtime.sample import Run, Sample
from cosreg.samplers.target.layout import Layout

_FIRST_REVIEW = 60  # tuning draws before the first review; each later one waits four times as long
_ENOUGH = 200  # tuning draws, for chains that mix well by then
_EXTENSIONS = 3


class Task(NamedTuple):
    chain: Chain[Layout]
    draws: int
    thinning: float
    tuning: bool


class Result(NamedTuple):
    chain: Chain[Layout]
    trace: Trace
    seconds: float


Runner: TypeAlias = Callable[[Sequence[Task]], list[Result]]


def perform(task: Task) -> Result:
    began = working_time()
    trace = task.chain.advance(task.draws, task.thinning, task.tuning)
    return Result(task.chain, trace, working_time() - began)


def in_turn(tasks: Sequence[Task]) -> list[Result]:
    return list(map(perform, tasks))


class Driver:
    """Advances several ensembles in step. Neither the runner nor split calls change a draw."""

    def __init__(self, ensembles: list[Ensemble], runner: Runner = in_turn) -> None:
        self.ensembles, self._runner = ensembles, runner
        self._tuned, self._next_review = 0, _FIRST_REVIEW

    def tune(self, count: int) -> None:
        while count:
            piece = min(count, self._next_review - self._tuned)
            count, self._tuned = count - piece, self._tuned + piece
            going = [ensemble for ensemble in self.ensembles if not ensemble.thinning]
            traces = self._advance(dict.fromkeys(going, piece), True)
            for ensemble, trace in traces.items():
                ensemble.remember(trace)
            if self._tuned == self._next_review:
                self._next_review *= 4
                for ensemble in going:
                    ensemble.review()

    def tune_as_needed(self, count: int) -> None:
        """More than the default is what a user asked for, and is never cut short."""
        if _ENOUGH < count <= Run.tune:
            self.tune(_ENOUGH)
            for ensemble in self.ensembles:
                ensemble.settle(early=True)
            count -= _ENOUGH
        self.tune(count)

    def draw(self, count: int) -> dict[Ensemble, Trace]:
        """By chain and draw."""
        for ensemble in self.ensembles:
            ensemble.settle()
        return self._advance(dict.fromkeys(self.ensembles, count), False)

    def sample(self, count: int) -> list[Sample]:
        """Where the draws fall short of convergence, they are thinned further and chains run on."""
        traces = self.draw(count)
        samples = {ensemble: ensemble.sample(trace) for ensemble, trace in traces.items()}
        for _ in range(_EXTENSIONS):
            missing = {}
            for ensemble, sample in samples.items():
                old, factor = ensemble.thinning, shortfall(sample.convergence, *sample.shape)
                ensemble.thinning = rounded(old * factor)
                if ensemble.thinning > old and ensemble.usable:
                    kept = (
                        np.arange(count - 1, 0, -ensemble.thinning / old)[::-1].round().astype(int)
                    )
                    traces[ensemble] = traces[ensemble].at(np.s_[:, kept])
                    missing[ensemble] = count - len(kept)
            for ensemble, more in self._advance(missing, False).items():
                traces[ensemble] = Trace.join(
                    [traces[ensemble], more], partial(np.concatenate, axis=1)
                )
                samples[ensemble] = ensemble.sample(traces[ensemble])
        return list(samples.values())

    def _advance(self, counts: dict[Ensemble, int], tuning: bool) -> dict[Ensemble, Trace]:
        tasks = [
            Task(chain, count, 1 if tuning else ensemble.thinning, tuning)
            for ensemble, count in counts.items()
            for chain in ensemble.chains
        ]
        results, traces = iter(self._runner(tasks) if tasks else []), {}
        for ensemble in counts:
            own = [next(results) for _ in ensemble.chains]
            ensemble.chains = [result.chain for result in own]
            ensemble.seconds += sum(result.seconds for result in own)
            traces[ensemble] = Trace.join([result.trace for result in own], np.stack)
        return traces
