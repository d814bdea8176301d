"""A progress bar that appears only when the work is long."""

import math
import time
from contextlib import closing
from importlib.util import find_spec

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

QUIET_SECONDS = 1.0  # A bar that flashes for less is only noise.
REDRAW_SECONDS = 0.1  # Drawing takes about a millisecond, so this keeps it near 1% of the time.


class ProgressBar:
    """Shows what is running, with the evaluations and the estimate so far.

    It redraws only when told of progress. A drawing thread would make it unsafe to fork workers.
    """

    def __init__(self, enabled: bool) -> None:
        console = Console(stderr=True)
        # A log file has no use for an animation, and a notebook shows one only in a widget.
        can_show = bool(find_spec("ipywidgets")) if console.is_jupyter else console.is_interactive
        self._next_draw = time.monotonic() + (QUIET_SECONDS if enabled and can_show else math.inf)
        self._display = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TextColumn("{task.completed:,} evaluations"),
            TextColumn("{task.fields[estimate]}"),
            TimeElapsedColumn(),
            console=console,
            auto_refresh=False,
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        self._display.add_task("", total=None, estimate="")
        (self._task,) = self._display.tasks

    def describe(self, text: str) -> None:
        """Say what is running now."""
        self._task.description = text
        self.advance(0)

    def report(self, log_evidence: float, mcse: float) -> None:
        """Show the estimate so far."""
        self._task.fields["estimate"] = f"{log_evidence:.3f} ± {mcse:.3f}"
        self.advance(0)

    def advance(self, n_points: int) -> None:
        """Count newly evaluated points."""
        self._task.completed += n_points
        if time.monotonic() >= self._next_draw:
            self._next_draw = time.monotonic() + REDRAW_SECONDS
            self._display.live.start()
            self._display.refresh()

    def close(self) -> None:
        """Erase the bar."""
        self._display.live.stop()


def progress_bar(enabled: bool) -> closing[ProgressBar]:
    """Yield a bar that shows after a second, in a terminal or a notebook, and is then erased."""
    return closing(ProgressBar(enabled))
