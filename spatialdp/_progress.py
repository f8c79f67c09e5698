"""Bars that show how far some work has come, and the time that is left."""

import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from contextvars import ContextVar
from datetime import timedelta
from typing import Any, TypeVar

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

T = TypeVar("T")
_PATIENCE, _REDRAW = 2.0, 0.2
"""The seconds before a summary shows its bar, and between redrawings."""
_LOG_EVERY = 60.0
"""A log file cannot be redrawn, so it gets a line after this many seconds."""
_SHOWN = ContextVar("shown", default=True)


class Bar:
    """It appears at the first `show`. It starts no thread, so processes can be forked under it.

    A `transient` one is wiped when it is closed, and is never written to a log.
    """

    def __init__(self, transient: bool = False) -> None:
        self._console, self._transient = Console(stderr=True), transient
        self._live = self._console.is_terminal or self._console.is_jupyter
        self._progress: Progress | None = None
        self._cell: Any = None
        """In a notebook, the output that holds it. Rich's own would need widgets."""
        self._drawn = self._logged = self._began = time.monotonic()

    def show(self, text: str, share: float, seconds_left: float) -> None:
        if not _SHOWN.get() or (self._transient and not self._live):
            return
        progress, now = self._progress or self._start(), time.monotonic()
        left = f"{timedelta(seconds=round(seconds_left))} left" if seconds_left < 1e7 else ""
        progress.update(progress.task_ids[0], description=text, completed=share, left=left)
        if self._live and now - self._drawn > _REDRAW:
            self._drawn = now
            self._redraw(progress)
        if not self._live and now - self._logged > _LOG_EVERY:
            self._logged = now
            self._console.print(f"{text}: {share:.0%}, {left}", highlight=False, markup=False)

    def close(self) -> None:
        if self._progress is None:
            return
        if self._cell is None:
            self._progress.stop()
        elif self._transient:
            self._cell.update({"text/plain": ""}, raw=True)
        else:
            self._redraw(self._progress)

    def _redraw(self, progress: Progress) -> None:
        if self._cell is None:
            progress.refresh()
        else:
            self._cell.update(progress.make_tasks_table(progress.tasks))

    def _start(self) -> Progress:
        self._progress = progress = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TaskProgressColumn(),
            TimeElapsedColumn(),
            TextColumn("{task.fields[left]}"),
            console=self._console,
            auto_refresh=False,
            transient=self._transient,
            redirect_stdout=False,
            redirect_stderr=False,
            get_time=time.monotonic,
        )
        progress.add_task("", total=1.0, left="")
        progress.tasks[0].start_time = self._began
        if self._console.is_jupyter:
            from IPython.display import display

            self._cell = display({"text/plain": ""}, raw=True, display_id=True)
        else:
            progress.start()
        return progress


@contextmanager
def showing_progress(shown: bool) -> Iterator[None]:
    """Say whether bars are to be shown within."""
    token = _SHOWN.set(bool(shown))
    try:
        yield
    finally:
        _SHOWN.reset(token)


def announce(text: str) -> None:
    """Say something where a bar would be shown, unless bars are off."""
    if _SHOWN.get():
        Console(stderr=True).print(text, highlight=False, markup=False, soft_wrap=True)


def tracked(parts: Sequence[T], text: str) -> Iterator[T]:
    """The parts of a summary. If it takes long, a terminal or a notebook shows a bar meanwhile."""
    began = time.monotonic()
    with closing(Bar(transient=True)) as bar:
        for done, part in enumerate(parts):
            if (elapsed := time.monotonic() - began) > _PATIENCE and done:
                bar.show(text, done / len(parts), elapsed * (len(parts) / done - 1))
            yield part
