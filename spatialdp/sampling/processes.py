"""Starting worker processes."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from contextlib import contextmanager
from types import ModuleType
from typing import Any

import joblib

from spatialdp.errors import InputError

ONE_FIT_AT_A_TIME = threading.RLock()
"""PyTensor and the limit on BLAS threads are global, so an executor's threads must take turns."""


_MOST_ON_WINDOWS = 61
"""Windows cannot wait on more workers than this."""


def processors() -> int:
    """How many processors this process may use, given its affinity and its container's quota."""
    return most_workers(joblib.cpu_count())


def most_workers(wanted: int) -> int:
    return min(wanted, _MOST_ON_WINDOWS) if sys.platform == "win32" else wanted


def start_method() -> str | None:
    """How to start workers; None for Python's default. On Apple silicon a fork can crash."""
    return "spawn" if sys.platform == "darwin" else None


@contextmanager
def hidden_main() -> Iterator[None]:
    """Keep the workers started within from running the user's script again.

    A spawned process imports its parent's `__main__`, so a script without a guard would hang or
    start workers without end. Ours need nothing from it.
    """
    main = sys.modules["__main__"]
    if sys.platform != "linux" or multiprocessing.get_start_method() != "fork":
        sys.modules["__main__"] = ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main


@contextmanager
def local_executor() -> Iterator[Executor]:
    """A process for each processor."""
    with hidden_main(), ProcessPoolExecutor(processors()) as pool:
        yield pool


@contextmanager
def chain_pool(workers: int, prepare: Callable[..., None], *arguments: Any) -> Iterator[Executor]:
    """Processes that each call `prepare` first. After an error or Ctrl-C, none is waited for."""
    context = multiprocessing.get_context(start_method())
    with hidden_main():
        pool = ProcessPoolExecutor(workers, context, _begin_work, (prepare, arguments))
        try:
            yield pool
        except BaseException:
            pool.shutdown(wait=False, cancel_futures=True)
            raise
        pool.shutdown()


def _begin_work(prepare: Callable[..., None], arguments: tuple[Any, ...]) -> None:
    """Ctrl-C is the parent's to handle. If the parent is killed, its workers must not linger."""

    def end_with_parent() -> None:
        if (parent := multiprocessing.parent_process()) is not None:
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_parent, daemon=True).start()
    prepare(*arguments)


def as_executor(executor: Any) -> Executor:
    if hasattr(executor, "get_executor"):  # A Dask client.
        executor = executor.get_executor()
    if not isinstance(executor, Executor):
        raise InputError(
            f"executor must be a concurrent.futures.Executor or Dask client, not {executor!r:.60}."
        )
    return executor


@contextmanager
def submitted(
    executor: Any, function: Callable[[Any], Any], tasks: Iterable[Any]
) -> Iterator[list[Future[Any]]]:
    """Submit every task, and cancel those that are left if the caller stops early."""
    submit = as_executor(executor).submit
    futures = [submit(function, task) for task in tasks]
    try:
        yield futures
    finally:
        for future in futures:
            future.cancel()
