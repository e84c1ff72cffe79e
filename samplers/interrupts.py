"""Ctrl-C, for samplers that would swallow it and hand back part of a run."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


class _Stopped(BaseException):
    """No KeyboardInterrupt, so that PyMC and nutpie let it through."""


def _stop(*_: object) -> None:
    raise _Stopped


@contextmanager
def interruptible() -> Iterator[None]:
    previous = signal.getsignal(signal.SIGINT)
    main = threading.current_thread() is threading.main_thread()
    if not main or previous is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, _stop)
    try:
        yield
    except _Stopped:
        raise KeyboardInterrupt from None
    finally:
        signal.signal(signal.SIGINT, previous)
