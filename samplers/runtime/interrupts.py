"""Ctrl-C, around libraries that would swallow it."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


class _Stopped(BaseException):
    """No KeyboardInterrupt, so that PyMC and nutpie let it through."""


@contextmanager
def interruptible(*, at_once: bool = True) -> Iterator[None]:
    """Ends in KeyboardInterrupt after Ctrl-C, even if that came in a finaliser, which drops errors.

    Without `at_once` the block first runs to its end, for code that cannot be left halfway.
    """
    previous = signal.getsignal(signal.SIGINT)
    main = threading.current_thread() is threading.main_thread()
    if not main or previous is not signal.default_int_handler:
        yield
        return
    pressed = False

    def stop(*_: object) -> None:
        nonlocal pressed
        pressed = True
        if at_once:
            raise _Stopped

    try:
        signal.signal(signal.SIGINT, stop)
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
        if pressed:
            raise KeyboardInterrupt from None
