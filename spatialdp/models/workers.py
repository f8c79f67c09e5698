"""Where the legs of a fit's chains run: here, in processes of our own, or on an executor."""

import multiprocessing
import uuid
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

import cloudpickle

from spatialdp.models.chains import Sampler, StepOptions
from spatialdp.sampling.runtime import processes
from spatialdp.sampling.runtime.legs import Runner
from spatialdp.sampling.runtime.run import Position, Workers

_NEAR_LEG, _FAR_LEG = 0.5, 4.0
"""Seconds. On an executor, each leg takes a copy of the model with it."""
_KEPT_JOBS = 2
_jobs: dict[str, "_Job"] = {}
"""In a worker: the latest fits that it has worked on."""


class _Job:
    """A fit's runner, which each process builds for itself."""

    def __init__(self, sampler: Sampler, position: Position) -> None:
        self._sampler, self._plan = sampler, position.plan
        self._point = position.bookmarks[0].point

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "runner"}

    @cached_property
    def runner(self) -> Runner:
        plan = self._plan
        options = StepOptions(plan.conjugate, plan.tune, plan.target_accept)
        return Runner(self._sampler.step(self._point, options, reporting=True), plan.entropy)


@contextmanager
def workers_for(
    sampler: Sampler, position: Position, cores: int, executor: Any
) -> Iterator[Workers]:
    job, token, chains = _Job(sampler, position), uuid.uuid4().hex, len(position.bookmarks)
    sampler.check_unchanged()
    sampler.target.covariance.threads = max(1, cores // chains) if executor is None else 1
    if executor is not None:
        far, parcel = processes.as_executor(executor), cloudpickle.dumps(job)
        yield Workers(lambda *task: far.submit(_run_far, token, parcel, *task), _FAR_LEG)
        return
    # Building the runner here compiles the kernels once, rather than in each worker.
    runner, count = job.runner, processes.most_workers(min(cores, chains))
    if count == 1 or multiprocessing.current_process().daemon:  # A daemon may have no children.
        yield Workers(partial(_run_here, runner), _NEAR_LEG)
        return
    with processes.chain_pool(count, _keep_job, token, job) as pool:
        yield Workers(lambda *task: pool.submit(_run_near, token, *task), _NEAR_LEG)


def _run_here(runner: Runner, method: str, *arguments: Any) -> "Future[Any]":
    future: Future[Any] = Future()
    future.set_result(getattr(runner, method)(*arguments))
    return future


def _keep_job(token: str, job: _Job) -> None:
    _jobs[token] = job
    while len(_jobs) > _KEPT_JOBS:
        del _jobs[next(iter(_jobs))]


def _run_near(token: str, method: str, *arguments: Any) -> Any:
    return getattr(_jobs[token].runner, method)(*arguments)


def _run_far(token: str, parcel: bytes, method: str, *arguments: Any) -> Any:
    """It depends on its arguments alone, so a cluster that loses a worker can run it again."""
    with processes.ONE_FIT_AT_A_TIME:
        if token not in _jobs:
            _keep_job(token, cloudpickle.loads(parcel))
        return _run_near(token, method, *arguments)
