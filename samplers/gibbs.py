"""method="gibbs": the tuned sweep in compiled code, with the chains on threads."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass

import numpy as np
from rich.console import Console
from rich.progress import Progress
from threadpoolctl import threadpool_limits

from cosreg.models.regression import Regression
from cosreg.samplers.layout import Layout, State, lay_out
from cosreg.samplers.sample import Run, Sample
from cosreg.samplers.smoothness import new_proposals
from cosreg.samplers.sums import new_sums
from cosreg.samplers.sweep import dispersed_start, run_sweeps, sweeps_per_draw

_PAUSE = 0.1  # seconds between returns to Python, which shows progress and hears Ctrl-C


class Chain:
    """One chain's generator, position and adaptation."""

    def __init__(
        self, layout: Layout, rng: np.random.Generator, state: State | None = None
    ) -> None:
        self.layout, self.rng = layout, rng
        self.state = state or dispersed_start(rng, layout)
        self.proposals = new_proposals(self.state)
        self.sums = new_sums(layout.cells)

    def fill(self, trace: State, *, tuning: bool = False, sweeps: int = 1) -> None:
        layout = self.layout
        problem = layout.cells, layout.rows, layout.likelihood, layout.prior
        run_sweeps(self.rng, *problem, self.sums, self.proposals, self.state, tuning, sweeps, trace)


@dataclass
class _Watch:
    advance: Callable[[int], None]
    stopped: threading.Event


def sample_gibbs(regression: Regression, run: Run) -> Sample:
    layout = lay_out(regression)
    chains = [Chain(layout, rng) for rng in run.generators()]
    chains[0].fill(layout.new_state(0))  # compiles here, where Ctrl-C is heard
    console = Console(stderr=True)
    shown = run.progressbar and (console.is_terminal or console.is_jupyter)
    with (
        Progress(console=console, transient=True, disable=not shown) as progress,
        threadpool_limits(1, user_api="blas"),
    ):

        def phase(label: str, count: int, sweeps: int) -> tuple[State, float]:
            task = progress.add_task(label, total=count * run.chains)
            watch = _Watch(lambda done: progress.advance(task, done), threading.Event())
            trace = layout.new_state(run.chains, count)
            with ThreadPoolExecutor(run.workers) as pool:
                try:
                    futures = [
                        pool.submit(_fill, chain, State(*own), label == "Tuning", sweeps, watch)
                        for chain, *own in zip(chains, *trace, strict=True)
                    ]
                    while wait(futures, _PAUSE).not_done:
                        pass
                finally:
                    watch.stopped.set()
            return trace, sum(future.result() for future in futures)

        tuning, tuning_seconds = phase("Tuning", run.tune, 1)
        sweeps = sweeps_per_draw(layout, tuning)
        trace, seconds = phase("Sampling", run.draws, sweeps)
    return Sample(layout.name(trace), tuning_seconds + seconds, notes={"sweeps_per_draw": sweeps})


def _fill(chain: Chain, trace: State, tuning: bool, sweeps: int, watch: _Watch) -> float:
    """Fill the trace in pieces, whose sizes do not affect the draws; return the time taken."""
    began, done, piece = time.thread_time(), 0, 1
    while done < len(trace.scale) and not watch.stopped.is_set():
        part = State(*(field[done : done + piece] for field in trace))
        before = time.perf_counter()
        chain.fill(part, tuning=tuning, sweeps=sweeps)
        done += len(part.scale)
        watch.advance(len(part.scale))
        piece = int(np.clip(piece * _PAUSE / (time.perf_counter() - before + 1e-6), 1, 50 * piece))
    return time.thread_time() - began
