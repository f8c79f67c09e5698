"""Bars that show how far some work has come, and the time that is left."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from typing import TypeVar

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

T = TypeVar("T")
_PATIENCE, _REDRAW = 2.0, 0.2
"""The seconds before a summary shows its bar, and between redrawings."""
_LOG_EVERY = 60.0
"""A log file cannot be redrawn, so it gets a line after this many seconds."""


class Bar:
    """It appears at the first `show`. It starts no thread, so processes can be forked under it."""

    def __init__(self, enabled: bool, transient: bool) -> None:
        self._enabled, self._transient = enabled, transient
        self._progress: Progress | None = None
        self._drawn = self._logged = self._began = time.monotonic()

    def show(self, text: str, share: float, seconds_left: float) -> None:
        if not self._enabled:
            return
        if self._progress is None:
            self._progress = self._start()
        progress, now = self._progress, time.monotonic()
        left = f"{timedelta(seconds=round(seconds_left))} left" if seconds_left < 1e7 else ""
        progress.update(progress.task_ids[0], description=text, completed=share, left=left)
        if now - self._drawn > _REDRAW:
            self._drawn = now
            progress.refresh()
        live = progress.console.is_terminal or progress.console.is_jupyter
        if not live and now - self._logged > _LOG_EVERY:
            self._logged = now
            progress.console.print(f"{text}: {share:.0%}, {left}", highlight=False, markup=False)

    def close(self) -> None:
        if self._progress is not None:
            self._progress.stop()

    def _start(self) -> Progress:
        progress = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TaskProgressColumn(),
            TimeElapsedColumn(),
            TextColumn("{task.fields[left]}"),
            console=Console(stderr=True),
            auto_refresh=False,
            transient=self._transient,
            redirect_stdout=False,
            redirect_stderr=False,
            get_time=time.monotonic,
        )
        progress.add_task("", total=1.0, left="")
        progress.tasks[0].start_time = self._began
        progress.start()
        return progress


@contextmanager
def bar(enabled: bool, transient: bool = False) -> Iterator[Bar]:
    shown = Bar(enabled, transient)
    try:
        yield shown
    finally:
        shown.close()


def tracked(parts: Sequence[T], text: str) -> Iterator[T]:
    """The parts of a summary. If it takes long, a terminal or a notebook shows a bar meanwhile."""
    began, watched = time.monotonic(), None
    with bar(True, transient=True) as shown:
        for done, part in enumerate(parts):
            if (elapsed := time.monotonic() - began) > _PATIENCE and done:
                if watched is None:
                    watched = (console := Console(stderr=True)).is_terminal or console.is_jupyter
                if watched:
                    shown.show(text, done / len(parts), elapsed * (len(parts) / done - 1))
            yield part
