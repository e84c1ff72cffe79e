"""Running chains on threads, with a progress bar and an ear for Ctrl-C."""

import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np

from cosreg.models.compiled.linking import compile_until
from cosreg.samplers.mcmc.chain import Trace
from cosreg.samplers.mcmc.driver import Result, Task, perform
from cosreg.samplers.runtime.progress import Bar

_FIRST_ROWS = 200_000  # rows times sweeps in a first piece, whose time is not yet known
_PAUSE = 0.1  # seconds between returns to Python


class Threads:
    def __init__(self, workers: int, bar: Bar) -> None:
        self._workers, self._bar = workers, bar

    def __call__(self, tasks: Sequence[Task]) -> list[Result]:
        sweeps = sum(task.draws * task.thinning for task in tasks)
        self._bar.begin("Tuning" if tasks[0].tuning else "Sampling", sweeps)
        for task in tasks:
            task.chain.compile()  # here, where Ctrl-C is heard
        stopped = threading.Event()
        with ThreadPoolExecutor(self._workers, "", compile_until, (stopped,)) as pool:
            try:
                futures = [pool.submit(self._in_pieces, task, stopped) for task in tasks]
                while wait(futures, _PAUSE).not_done:
                    pass
            finally:
                stopped.set()
        return [future.result() for future in futures]

    def _in_pieces(self, task: Task, stopped: threading.Event) -> Result:
        pieces, left = [], task.draws
        size = min(1 + int(_FIRST_ROWS / (task.thinning * len(task.chain.layout.rows.y))), left)
        while left and not stopped.is_set():
            pieces.append(perform(task._replace(draws=size)))
            self._bar.advance(size * task.thinning)
            left -= size
            fitting = size * _PAUSE / (pieces[-1].seconds + 1e-6)
            size = min(int(np.clip(fitting, 1, 50 * size)), left)
        trace = Trace.join([piece.trace for piece in pieces])
        return Result(task.chain, trace, sum(piece.seconds for piece in pieces))
