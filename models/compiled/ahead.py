"""A second process that compiles the kernels which a first fit is likely to reach next.

It only fills the cache. The fit never waits for it, and compiles whatever it finds missing.
"""

import io
import os
import pickle
import pkgutil
import sys
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from subprocess import DEVNULL, PIPE, Popen
from typing import Any

from cosreg.models.compiled.linking import Callee, compile_for

_START = """
import gc, os, sys
gc.set_threshold(2_000_000)
sys.path[:] = sys.argv[1:]
if hasattr(os, "nice"):
    os.nice({niceness})
from cosreg.models.compiled.ahead import serve
serve({first!r})
"""


class _Process:
    """It starts when a kernel has had to be compiled, so a later fit never has one."""

    def __init__(self, first: str, niceness: int) -> None:
        flags = "-PB" if sys.dont_write_bytecode else "-P"
        self._command = [sys.executable, flags, "-c", _START.format(first=first, niceness=niceness)]
        self._owner, self._ended = os.getpid(), False
        self._child: Any = None
        self._message = io.BytesIO()
        self._pickler = pickle.Pickler(self._message)  # which spells out each type only once

    def suggest(self, callees: list[Callee], fresh: bool) -> None:
        if self._ended or self._owner != os.getpid() or not (fresh or self._child):
            return
        with suppress(OSError, ValueError, AttributeError, pickle.PicklingError):
            if not self._child:
                command = [*self._command, *map(str, sys.path)]
                self._child = Popen(command, bufsize=0, stdin=PIPE, stdout=DEVNULL, stderr=DEVNULL)
                os.set_blocking(self._child.stdin.fileno(), False)
            self._message.seek(0)
            self._message.truncate()
            self._pickler.dump(callees)
            message = self._message.getvalue()
            if self._child.poll() is None and self._child.stdin.write(message) == len(message):
                return
        self.end()

    def end(self) -> None:
        self._ended = True
        if self._child and self._owner == os.getpid():
            self._child.kill()
            self._child.stdin.close()
            threading.Thread(target=self._child.wait, daemon=True).start()


_PROCESSES: list[_Process] = []
_WANTED: deque[Callee] | None = None  # in the second process, with the most urgent last


@contextmanager
def compiling_ahead(wanted: bool, first: str = "", niceness: int = 19) -> Iterator[None]:
    """The process takes only a core that is idle, and ends with the block.

    It `first` calls the function of this name. Python that is built into another program gets none.
    """
    is_python = Path(sys.executable or "").name.lower().startswith("python")
    if not (wanted and is_python) or hasattr(sys, "frozen"):
        yield
        return
    _PROCESSES.append(process := _Process(first, niceness))
    try:
        yield
    finally:
        _PROCESSES.remove(process)
        process.end()


def suggest(callees: list[Callee], *, fresh: bool) -> None:
    """These are called by a kernel that has just been loaded, or, if `fresh`, compiled and kept."""
    callees = [callee for callee in callees if callee.module.startswith("cosreg.")]
    if _WANTED is not None:
        _WANTED.extendleft(reversed(callees) if fresh else ())
    for process in _PROCESSES[:1]:
        process.suggest(callees, fresh)


def serve(first: str) -> None:
    """The fit takes a kernel's callees from the first, so this takes them from the last."""
    global _WANTED
    _WANTED = wanted = deque[Callee]()

    def listen() -> None:
        messages = pickle.Unpickler(sys.stdin.buffer)
        try:
            while True:
                callees = messages.load()
                wanted.extend(callees[1:])
                wanted.extendleft(callees[:1])  # the fit is probably at work on that one
        finally:
            os._exit(0)  # the pipe closes however the fit's process ends

    threading.Thread(target=listen, daemon=True).start()
    with suppress(Exception):
        pkgutil.resolve_name(first)()
    while True:
        if not wanted:
            time.sleep(0.01)
            continue
        callee = wanted.pop()
        with suppress(Exception):  # the fit will meet it too, if it matters
            compile_for(callee.dispatcher(), callee.types)
