"""A user's executor, made to lose no task."""

import asyncio
import contextlib
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Future
from typing import Any, TypeVar

from cosreg.models.basics.errors import InputError, warn
from cosreg.samplers.runtime.progress import paused

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")
_LOSSES_IN_DASK = {"KilledWorker", "CommClosedError", "ClosedClientError"}


class Executor:
    def __init__(self, given: Any) -> None:
        self._client = given if hasattr(given, "get_executor") else None  # Dask's
        if self._client is not None:
            given = given.get_executor(pure=False)
        if not hasattr(given, "submit"):
            raise InputError(
                "executor must be a concurrent.futures executor or a Dask client, "
                f"not {type(given).__name__}."
            )
        self._executor, self._submitted, self._lost = given, 0, 0

    def map(self, function: Callable[[_Task], _Result], tasks: Sequence[_Task]) -> list[_Result]:
        """The results in order. A task that the executor loses for good is run here instead."""
        futures: list[Future[_Result]] = []
        self._submitted += len(tasks)
        try:
            with paused():
                futures.extend(self._submit(function, task) for task in tasks)
            return [
                function(task) if self._is_lost(future) else future.result()
                for future, task in zip(futures, tasks, strict=True)
            ]
        finally:
            for future in futures:
                future.cancel()

    def warn_of_losses(self) -> None:
        if self._lost:
            warn(
                f"The executor lost {self._lost} of {self._submitted} tasks, so they were run in "
                "this process."
            )

    def _submit(self, function: Callable[[_Task], _Result], task: _Task) -> Future[_Result]:
        future: Future[_Result] = Future()
        try:
            future = self._executor.submit(function, task)
        except Exception as error:
            if not _is_loss(error):
                raise
            future.set_exception(error)
        return future

    def _is_lost(self, future: Future[Any]) -> bool:
        try:
            lost = self._is_abandoned(future) or _is_loss(future.exception())
        except (CancelledError, asyncio.CancelledError):
            lost = True
        self._lost += lost
        return lost

    def _is_abandoned(self, future: Future[Any]) -> bool:
        """Waits for a Dask client's future, which may never be settled once the client closes."""
        while self._client is not None and not future.done():
            if getattr(self._client, "status", None) == "closed":
                return True
            with contextlib.suppress(TimeoutError):
                future.exception(timeout=1)
        return False


def _is_loss(error: BaseException | None) -> bool:
    """Whether this is the executor's failure, and not the task's."""
    return (
        isinstance(error, BrokenExecutor | CancelledError | asyncio.CancelledError)
        or type(error).__name__ in _LOSSES_IN_DASK
        or (isinstance(error, RuntimeError) and "cannot schedule new futures" in str(error))
    )
