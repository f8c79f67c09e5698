"""Starting worker processes."""

import multiprocessing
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
    """How PyMC is to start workers. PyMC 5 would fork on Apple silicon, where that can crash."""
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
def submitted(
    executor: Any, function: Callable[[Any], Any], tasks: Iterable[Any]
) -> Iterator[list[Future[Any]]]:
    """Submit every task, and cancel those that are left if the caller stops early."""
    if hasattr(executor, "get_executor"):  # A Dask client.
        executor = executor.get_executor()
    if not isinstance(executor, Executor):
        raise InputError(
            f"executor must be a concurrent.futures.Executor or Dask client, not {executor!r:.60}."
        )
    futures = [executor.submit(function, task) for task in tasks]
    try:
        yield futures
    finally:
        for future in futures:
            future.cancel()
