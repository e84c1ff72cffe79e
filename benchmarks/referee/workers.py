"""Cases run in other processes, so that a hang or a segfault is a finding like any other."""

import multiprocessing
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from multiprocessing.connection import wait

import psutil

from referee.verdicts import Finding, Verdict

_IDLE = 120  # seconds by the clock without any work, as in a deadlock


def _serve(pipe, judge: Callable) -> None:
    pipe.send(None)
    while True:
        pipe.send(judge(pipe.recv()))


class _Worker:
    def __init__(self, judge: Callable) -> None:
        context = multiprocessing.get_context("spawn")
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(theirs, judge))
        self.process.start()
        theirs.close()
        self.pipe.recv()  # its imports count against no case

    def _used(self) -> float:
        return sum(psutil.Process(self.process.pid).cpu_times()[:4])

    def begin(self, name) -> None:
        self.name, self.began, self.seconds, self.moved = name, self._used(), 0.0, time.monotonic()
        self.pipe.send(name)

    def verdict(self, limit: float) -> Verdict | None:
        """None while the case is still running, within its limit."""
        if (seconds := self._used() - self.began) > self.seconds + 0.5 or self.pipe.poll():
            self.seconds, self.moved = seconds, time.monotonic()
        if self.pipe.poll():
            try:
                return self.pipe.recv()
            except (EOFError, ConnectionError):
                self.process.join()
                found = Finding("crash", "process", f"it died with code {self.process.exitcode}")
        elif seconds > limit or time.monotonic() > self.moved + _IDLE:
            found = Finding("hang", "process", f"no answer after {seconds:.0f} processor seconds")
        else:
            return None
        self.stop()
        return Verdict(self.name, findings=[found])

    def stop(self) -> None:
        self.process.kill()
        self.process.join()


def run(judge: Callable, names: Iterable, jobs: int, limit: float) -> Iterator[Verdict]:
    """The verdicts as they come. `limit` is in processor seconds, so others' load is harmless."""
    waiting, busy = deque(names), []
    try:
        while waiting or busy:
            while waiting and len(busy) < jobs:
                busy.append(_Worker(judge))
                busy[-1].begin(waiting.popleft())
            wait([worker.pipe for worker in busy], timeout=0.5)
            for worker in list(busy):
                if verdict := worker.verdict(limit):
                    verdict.seconds = worker.seconds
                    if waiting and worker.process.is_alive():
                        worker.begin(waiting.popleft())
                    else:
                        worker.stop()
                        busy.remove(worker)
                    yield verdict
    finally:
        for worker in busy:
            worker.stop()
