"""Starting worker processes."""

import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any

import joblib
import psutil
from joblib.externals import loky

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


def _pool(workers: int, **options: Any) -> Executor:
    """Forked where that is safe, since those start at once.

    Python's own spawned workers would run the user's script again. Those of loky do not.
    """
    forks = sys.platform == "linux" and multiprocessing.get_start_method() == "fork"
    return (ProcessPoolExecutor if forks else loky.ProcessPoolExecutor)(workers, **options)


def local_executor() -> Executor:
    """A process for each processor."""
    return _pool(processors())


@contextmanager
def chain_pool(workers: int, prepare: Callable[..., None], *arguments: Any) -> Iterator[Executor]:
    """Processes that each call `prepare` first. After an error or Ctrl-C, none is waited for."""
    pool = _pool(workers, initializer=_begin_work, initargs=(os.getpid(), prepare, arguments))
    try:
        yield pool
    except BaseException:
        pool.shutdown(wait=False)  # `Run` has cancelled the legs that had not begun.
        raise
    pool.shutdown()


def _begin_work(parent: int, prepare: Callable[..., None], arguments: tuple[Any, ...]) -> None:
    """Ctrl-C is the parent's to handle. If the parent is killed, its workers must not linger."""

    def end_with_parent() -> None:
        with suppress(psutil.Error):
            while psutil.Process(parent).status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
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
