"""One progress bar for a whole fit, from calibration to the last check."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from importlib.util import find_spec
from typing import Any

from numba.core import event
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn, TimeRemainingColumn


class Bar:
    """It pulses until the work can be counted, and then shows the time left."""

    def __init__(self, progress: Progress) -> None:
        self.progress, self._task = progress, progress.add_task("", total=None, kernel="")
        self._planned = self._expected = 0.0

    def say(self, stage: str) -> None:
        self.progress.update(self._task, description=stage)

    def restart(self, stage: str) -> None:
        """Pulse again, for work that is not counted."""
        (task,) = self.progress.tasks
        task.total, task.completed, task.finished_time = None, 0, None
        self._planned = self._expected = 0.0
        self.say(stage)

    def expect(self, sweeps: float) -> None:
        self._expected = sweeps

    def begin(self, stage: str, sweeps: float) -> None:
        """The total grows if thinning makes more sweeps than were expected."""
        self._planned += sweeps
        self.progress.update(
            self._task, description=stage, total=max(self._planned, self._expected)
        )

    def advance(self, sweeps: float) -> None:
        self.progress.advance(self._task, sweeps)

    def note_compiling(self, name: str) -> None:
        self.progress.update(self._task, kernel=name and f"compiling {name}")


class _Compiling(event.Listener):  # type: ignore[misc]
    def __init__(self, bar: Bar) -> None:
        self._bar, self._names = bar, [""]

    def on_start(self, compiling: Any) -> None:
        # A block that numba leaves to Python has no name, and NUTS's graphs can hold one.
        self._names.append(getattr(compiling.data["dispatcher"], "__name__", "").lstrip("_"))
        self._bar.note_compiling("".join(self._names[1:2]))

    def on_end(self, _: Any) -> None:
        if len(self._names) > 1:  # another thread may have begun before the bar did
            self._names.pop()
        if len(self._names) == 1:
            self._bar.note_compiling("")


_SHOWN: ContextVar[Bar | None] = ContextVar("bar", default=None)


@contextmanager
def progress_bar(wanted: bool, stage: str) -> Iterator[Bar]:
    """Within another, it is a further stage of the same bar."""
    with ExitStack() as stack:
        bar = _SHOWN.get() if wanted else None
        if bar is None:
            console = Console(stderr=True)
            columns = TextColumn("{task.description:<11}"), BarColumn(24), TimeElapsedColumn()
            rest = TimeRemainingColumn(), TextColumn("{task.fields[kernel]:.28}", markup=False)
            bar = Bar(
                Progress(*columns, *rest, console=console, transient=True, refresh_per_second=4)
            )
            if wanted and (find_spec("ipywidgets") if console.is_jupyter else console.is_terminal):
                stack.callback(_SHOWN.reset, _SHOWN.set(bar))
                stack.enter_context(event.install_listener("numba:compile", _Compiling(bar)))
                bar.say(stage)
                stack.enter_context(bar.progress)
        bar.restart(stage)
        yield bar


@contextmanager
def paused() -> Iterator[None]:
    """No bar and no thread of its own, while others write to the terminal or fork."""
    with ExitStack() as stack:
        if (bar := _SHOWN.get()) and bar.progress.live.is_started:
            bar.progress.stop()
            stack.callback(bar.progress.start)
        yield
