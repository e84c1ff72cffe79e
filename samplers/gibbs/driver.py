"""The driver of chains: tune, choose the thinning, draw.

Only the runner differs between threads, an executor and a PyMC step method.
"""

import time
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from cosreg.samplers.gibbs.chain import Chain, Trace
from cosreg.samplers.gibbs.thinning import choose_thinning
from cosreg.samplers.kernels.problem import State
from cosreg.samplers.sample import Sample

_FIRST_REVIEW = 60  # tuning draws before the moves first adapt; again each time they double


class Task(NamedTuple):
    chain: Chain
    draws: int
    thinning: int
    tuning: bool


class Result(NamedTuple):
    chain: Chain
    trace: Trace
    seconds: float


Runner: TypeAlias = Callable[[Sequence[Task]], list[Result]]


def perform(task: Task) -> Result:
    began = time.thread_time()
    trace = task.chain.advance(task.draws, task.thinning, task.tuning)
    return Result(task.chain, trace, time.thread_time() - began)


def in_turn(tasks: Sequence[Task]) -> list[Result]:
    return list(map(perform, tasks))


class Ensemble:
    """The chains of one posterior, and what they learn together."""

    def __init__(self, chains: list[Chain]) -> None:
        self.chains, self.seconds, self.thinning = chains, 0.0, 0
        self._history: list[State] = []

    def remember(self, draws: State) -> None:
        dense = draws.coefficients[..., : self.chains[0].layout.cells.dense]
        self._history.append(draws._replace(coefficients=dense.copy()))

    def history(self) -> State:
        """The tuning draws by chain, with the dense coefficients only."""
        pieces = self._history or [self.chains[0].layout.new_state(len(self.chains), 0)]
        return State(*(np.concatenate(field, axis=1) for field in zip(*pieces, strict=True)))

    def review(self) -> None:
        history = self.history()
        count = history.scale.shape[1]
        recent = slice(count // 2, None, count // _FIRST_REVIEW)
        for index, chain in enumerate(self.chains):
            chain.adapt(State(*(field[index, recent] for field in history)))

    def settle(self) -> None:
        self.thinning = self.thinning or choose_thinning(self.history())

    def sample(self, trace: Trace) -> Sample:
        draws, notes = self.chains[0].layout.name(trace.states), {"sweeps_per_draw": self.thinning}
        return Sample(draws, self.seconds, trace.statistics, notes)


class Driver:
    """Advances several ensembles in step. Neither the runner nor split calls change a draw."""

    def __init__(self, ensembles: list[Ensemble], runner: Runner = in_turn) -> None:
        self.ensembles, self._runner = ensembles, runner
        self._tuned, self._next_review = 0, _FIRST_REVIEW

    def tune(self, count: int) -> None:
        while count:
            piece = min(count, self._next_review - self._tuned)
            count, self._tuned = count - piece, self._tuned + piece
            for ensemble, trace in zip(self.ensembles, self._advance(piece, True), strict=True):
                ensemble.remember(trace.states)
            if self._tuned == self._next_review:
                self._next_review *= 2
                for ensemble in self.ensembles:
                    ensemble.review()

    def draw(self, count: int) -> list[Trace]:
        """For each ensemble, by chain and draw."""
        for ensemble in self.ensembles:
            ensemble.settle()
        return self._advance(count, False)

    def _advance(self, count: int, tuning: bool) -> list[Trace]:
        tasks = [
            Task(chain, count, 1 if tuning else ensemble.thinning, tuning)
            for ensemble in self.ensembles
            for chain in ensemble.chains
        ]
        results, traces = iter(self._runner(tasks)), []
        for ensemble in self.ensembles:
            own = [next(results) for _ in ensemble.chains]
            ensemble.chains = [result.chain for result in own]
            ensemble.seconds += sum(result.seconds for result in own)
            traces.append(Trace.join([result.trace for result in own], np.stack))
        return traces
