"""A progress bar that appears only when the work is long."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

QUIET_SECONDS = 1.0  # A bar that flashes for less is only noise.
REDRAW_SECONDS = 0.1  # Drawing takes about a millisecond, so this keeps it near 1% of the time.


class ProgressBar:
    """Shows what is running and the evaluations so far; their total is not known in advance.

    It redraws only when told of progress. A drawing thread would make it unsafe to fork workers.
    """

    def __init__(self, enabled: bool) -> None:
        self._enabled = enabled
        self.heading = ""  # Shown first, where one call solves several problems.
        self._text = ""
        self._n_points = 0
        self._started = time.monotonic()
        self._next_draw = self._started + QUIET_SECONDS
        self._display: Progress | None = None

    def describe(self, text: str) -> None:
        """Say what is running now."""
        self._text = f"{self.heading}: {text}" if self.heading else text
        self.advance(0)

    def advance(self, n_points: int) -> None:
        """Count newly evaluated points."""
        self._n_points += n_points
        if not self._enabled or time.monotonic() < self._next_draw:
            return
        self._next_draw = time.monotonic() + REDRAW_SECONDS
        if self._display is None:
            console = Console(stderr=True)
            # A log file has no use for an animation, and a notebook shows one only in a widget.
            self._enabled = (
                bool(find_spec("ipywidgets")) if console.is_jupyter else console.is_interactive
            )
            if not self._enabled:
                return
            self._display = self._open(console)
        (task,) = self._display.task_ids
        self._display.update(task, description=self._text, completed=self._n_points, refresh=True)

    def close(self) -> None:
        """Erase the bar."""
        if self._display is not None:
            self._display.stop()

    def _open(self, console: Console) -> Progress:
        display = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TextColumn("{task.completed:,} evaluations"),
            TimeElapsedColumn(),
            console=console,
            auto_refresh=False,
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
            get_time=time.monotonic,
        )
        display.add_task(self._text, total=None)
        display.tasks[0].start_time = self._started
        display.start()
        return display


@contextmanager
def progress_bar(enabled: bool) -> Iterator[ProgressBar]:
    """Yield a bar that shows after a second, in a terminal or a notebook, and is then erased."""
    bar = ProgressBar(enabled)
    try:
        yield bar
    finally:
        bar.close()
