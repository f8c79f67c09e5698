"""Clocks, memory gauges and tables."""

import multiprocessing
import os
import resource
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy.linalg import lapack
from threadpoolctl import threadpool_limits

T = TypeVar("T")
QUICK = bool(os.environ.get("SPATIALDP_QUICK"))
_EVERYONE = resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN


def sized(full: T, quick: T) -> T:
    """A setting of the full form of a benchmark, or of its quick one."""
    return quick if QUICK else full


DRAWS = sized(1000, 200)
"""Those of a default fit."""


def cholesky_seconds(size: int) -> float:
    """The median time of one single-threaded LAPACK factorisation, without any copying."""
    points = np.random.default_rng(0).random(size)
    matrix = np.asfortranarray(np.exp(-np.abs(points[:, None] - points)) + np.eye(size))
    times = []
    with threadpool_limits(1):
        for _ in range(2000):
            work, began = matrix.copy(order="F"), time.perf_counter()
            lapack.dpotrf(work, lower=1, clean=0, overwrite_a=1)
            times.append(time.perf_counter() - began)
    return float(np.median(times))


def cpu_seconds() -> float:
    """CPU time of this process and its finished children."""
    return sum(use.ru_utime + use.ru_stime for use in map(resource.getrusage, _EVERYONE))


def peak_megabytes() -> float:
    """The largest resident size of this process or any one child."""
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return max(resource.getrusage(who).ru_maxrss for who in _EVERYONE) / unit


def isolated(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function in a new process, so that its peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_as_a_script, function, *arguments).result()


def show(title: str, table: pd.DataFrame) -> None:
    title += sized("", " (quick form: not for the manual)")
    print(f"\n{title}\n{table.to_string(float_format=lambda v: f'{v:.4g}')}", flush=True)


def _as_a_script(function: Callable[..., Any], *arguments: Any) -> Any:
    multiprocessing.set_start_method(None, force=True)
    warnings.simplefilter("ignore")
    return function(*arguments)
