"""One progress bar for a whole fit, from calibration to the last draw."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn


class Bar:
    """It pulses until the work can be counted, and then shows the time left."""

    def __init__(self, progress: Progress) -> None:
        self._progress, self._task = progress, progress.add_task("", total=None)
        self._planned = self._expected = 0.0

    def say(self, stage: str) -> None:
        self._progress.update(self._task, description=stage)

    def expect(self, sweeps: float) -> None:
        self._expected = sweeps

    def begin(self, stage: str, sweeps: float) -> None:
        """The total grows if thinning makes more sweeps than were expected."""
        self._planned += sweeps
        self._progress.update(
            self._task, description=stage, total=max(self._planned, self._expected)
        )

    def advance(self, sweeps: float) -> None:
        self._progress.advance(self._task, sweeps)


@contextmanager
def progress_bar(wanted: bool) -> Iterator[Bar]:
    console = Console(stderr=True)
    shown = wanted and bool(find_spec("ipywidgets") if console.is_jupyter else console.is_terminal)
    columns = TextColumn("{task.description:<11}"), BarColumn(), TimeRemainingColumn()
    with Progress(
        *columns, console=console, transient=True, disable=not shown, refresh_per_second=4
    ) as progress:
        yield Bar(progress)
