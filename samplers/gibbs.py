"""method="gibbs": the tuned sweep in compiled code, with the chains on threads."""

import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

import numpy as np
from rich.console import Console
from rich.progress import Progress

from cosreg.models.regression import Regression
from cosreg.samplers.chain import Chain, end_to_end, side_by_side, sweeps_per_draw
from cosreg.samplers.layout import lay_out
from cosreg.samplers.sample import Run, Sample

_PAUSE = 0.1  # seconds between returns to Python, which shows progress and hears Ctrl-C
_Piece = TypeVar("_Piece")


def sample_gibbs(regression: Regression, run: Run) -> Sample:
    layout = lay_out(regression)
    chains = [Chain(layout, rng) for rng in run.generators()]
    chains[0].draw(0)  # compiles here, where Ctrl-C is heard
    console = Console(stderr=True)
    shown = run.progressbar and (console.is_terminal or console.is_jupyter)
    with Progress(console=console, transient=True, disable=not shown) as progress:
        threads = _Threads(chains, run.workers, progress)
        threads.run("Tuning", run.tune, Chain.tune)
        sweeps = sweeps_per_draw(side_by_side([chain.history() for chain in chains]))
        pieces = threads.run("Sampling", run.draws, lambda chain, count: chain.draw(count, sweeps))
    trace = side_by_side([end_to_end(own) for own in pieces])
    return Sample(layout.name(trace), sum(threads.seconds), notes={"sweeps_per_draw": sweeps})


class _Threads:
    def __init__(self, chains: list[Chain], workers: int, progress: Progress) -> None:
        self.chains, self.workers, self.progress = chains, workers, progress
        self.seconds: list[float] = []

    def run(
        self, label: str, count: int, advance: Callable[[Chain, int], _Piece]
    ) -> list[list[_Piece]]:
        """Advance each chain by `count`, in pieces whose sizes do not affect the draws."""
        task = self.progress.add_task(label, total=count * len(self.chains))
        stopped = threading.Event()

        def pieces(chain: Chain) -> Iterator[_Piece]:
            began, left, size = time.thread_time(), count, 1
            while left and not stopped.is_set():
                before = time.perf_counter()
                yield advance(chain, size)
                self.progress.advance(task, size)
                left -= size
                fitting = size * _PAUSE / (time.perf_counter() - before + 1e-6)
                size = min(int(np.clip(fitting, 1, 50 * size)), left)
            self.seconds.append(time.thread_time() - began)

        with ThreadPoolExecutor(self.workers) as pool:
            try:
                futures = [pool.submit(lambda own: [*pieces(own)], chain) for chain in self.chains]
                while wait(futures, _PAUSE).not_done:
                    pass
            finally:
                stopped.set()
        return [future.result() for future in futures]
