"""A user's executor, made to lose no task."""

from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Future
from typing import Any, TypeVar

from cosreg.models.errors import InputError, warn

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")


class Executor:
    def __init__(self, given: Any) -> None:
        if hasattr(given, "get_executor"):  # a Dask client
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
        except BrokenExecutor as error:
            future.set_exception(error)
        return future

    def _is_lost(self, future: Future[Any]) -> bool:
        error = CancelledError() if future.cancelled() else future.exception()
        killed = type(error).__name__ == "KilledWorker"  # Dask's name for it
        lost = killed or isinstance(error, BrokenExecutor | CancelledError)
        self._lost += lost
        return lost
