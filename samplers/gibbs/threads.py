"""Running chains on threads, with a progress bar and an ear for Ctrl-C."""

import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np
from rich.progress import Progress

from cosreg.samplers.gibbs.chain import Trace
from cosreg.samplers.gibbs.driver import Result, Task, perform

_PAUSE = 0.1  # seconds between returns to Python


class Threads:
    def __init__(self, workers: int, progress: Progress, total: int) -> None:
        self._workers, self._progress = workers, progress
        self._bar = progress.add_task("Tuning", total=total)

    def __call__(self, tasks: Sequence[Task]) -> list[Result]:
        self._progress.update(self._bar, description="Tuning" if tasks[0].tuning else "Sampling")
        for task in tasks:
            task.chain.advance(0)  # compiles here, where Ctrl-C is heard
        stopped = threading.Event()
        with ThreadPoolExecutor(self._workers) as pool:
            try:
                futures = [pool.submit(self._in_pieces, task, stopped) for task in tasks]
                while wait(futures, _PAUSE).not_done:
                    pass
            finally:
                stopped.set()
        return [future.result() for future in futures]

    def _in_pieces(self, task: Task, stopped: threading.Event) -> Result:
        pieces, left, size = [], task.draws, 1
        while left and not stopped.is_set():
            pieces.append(perform(task._replace(draws=size)))
            self._progress.advance(self._bar, size)
            left -= size
            fitting = size * _PAUSE / (pieces[-1].seconds + 1e-6)
            size = min(int(np.clip(fitting, 1, 200 * size)), left)
        trace = Trace.join([piece.trace for piece in pieces])
        return Result(task.chain, trace, sum(piece.seconds for piece in pieces))
