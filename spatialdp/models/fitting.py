"""Run a model's chains, here or on an executor."""

import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pymc.exceptions import SamplingError
from pymc.sampling.parallel import ParallelSamplingError
from rich.progress import track

from spatialdp import thresholds
from spatialdp._memory import check_memory
from spatialdp._types import Array, Generator, Point
from spatialdp.covariance.choice import working_bytes
from spatialdp.errors import InputError, check_count
from spatialdp.models.chains import Sampler, Tuning
from spatialdp.models.inference_data import arrange
from spatialdp.sampling import run
from spatialdp.sampling.processes import ONE_FIT_AT_A_TIME, submitted


@dataclass(frozen=True)
class Settings:
    """The arguments of `fit`, with their defaults filled in."""

    draws: int
    tune: int
    chains: int
    cores: int
    entropy: int
    progressbar: bool
    conjugate: bool
    target_accept: float | None

    def __post_init__(self) -> None:
        for name in "draws", "chains", "cores", "tune":
            check_count(name, getattr(self, name), int(name != "tune"))
        if self.target_accept is not None and not 0 < self.target_accept < 1:
            raise InputError(f"target_accept must lie between 0 and 1, not {self.target_accept!r}.")


def default_length(rows: int, conjugate: bool) -> tuple[int, int]:
    """Draws and tuning draws. On a very large map, time and storage call for fewer."""
    draws, tune = (1000, 200) if rows <= thresholds.SHORT_CHAINS_ROWS else (250, 100)
    return draws, tune if conjugate else 1000


def entropy_of(random_seed: int | Generator | None) -> int:
    if random_seed is None or isinstance(random_seed, np.random.Generator):
        return int(np.random.default_rng(random_seed).integers(2**63))
    check_count("random_seed", random_seed, 0)
    return int(random_seed)


def sample_posterior(sampler: Sampler, settings: Settings, executor: Any) -> Any:
    """The posterior as ArviZ data."""
    began = time.perf_counter()
    _check_memory(sampler, settings)
    try:
        starts = sampler.starts(np.random.SeedSequence([settings.entropy, 0]), settings.chains)
        if executor is None:
            result = _run(sampler, settings, starts, 0)
        else:
            result = _run_on(executor, sampler, settings, starts)
    except (SamplingError, ParallelSamplingError, np.linalg.LinAlgError, ArithmeticError) as error:
        cause = " ".join(str(error).split("\n")[0].split()).rstrip(".:")
        raise SamplingError(
            f"The sampler failed ({cause}). That happens when the priors are far from the scale of "
            "the data, or when the terms fit some rows exactly. Use the default priors, and look "
            "for extreme or repeated values."
        ) from error
    finally:
        sampler.target.forget()
    attributes = {
        "tuning_steps": settings.tune,
        "sampling_time": time.perf_counter() - began,
        "random_seed": str(settings.entropy),
        "joint_effect": int(sampler.target.covariance.latent),
        "interrupted": int(not result.complete),
    }
    coords = {name: np.array(values) for name, values in sampler.pymc_model().coords.items()}
    return arrange(
        result.rectangle(), sampler.reporter.dims, coords, sampler.description.data, attributes
    )


def _check_memory(sampler: Sampler, settings: Settings) -> None:
    stored = sampler.reporter.bytes_per_draw * settings.draws * settings.chains
    working, running = (
        working_bytes(sampler.target.covariance),
        min(settings.cores, settings.chains),
    )
    task = f"Sampling {settings.chains} chain(s) of {settings.draws:,} draws"
    remedy = "Lower draws=, chains= or cores=" + ", or max_clusters=" * bool(
        sampler.target.partition
    )
    check_memory(1.3 * stored + working * running, task, remedy + ".", 1.3 * stored + working)


def _run(sampler: Sampler, settings: Settings, starts: list[Point], first_chain: int) -> run.Draws:
    sampler.target.covariance.threads = max(1, settings.cores // len(starts))
    tuning = Tuning(settings.conjugate, settings.tune, settings.target_accept)
    step = sampler.step(starts[0], tuning, reporting=True)
    return run.sample(
        sampler.pymc_model(),
        step,
        starts,
        run.Length(settings.draws, settings.tune),
        cores=settings.cores,
        # PyMC spawns a stream for each chain. A lone chain counts from its own number.
        seed=np.random.SeedSequence([settings.entropy, 1], n_children_spawned=first_chain),
        progressbar=settings.progressbar,
    )


def _run_chain(task: tuple[Sampler, Settings, Point, int]) -> dict[str, Array]:
    sampler, settings, start, chain = task
    with ONE_FIT_AT_A_TIME:
        result = _run(sampler, settings, [start], chain)
    if not result.complete:
        raise KeyboardInterrupt
    return result.arrays


def _run_on(executor: Any, sampler: Sampler, settings: Settings, starts: list[Point]) -> run.Draws:
    """Ctrl-C keeps the chains that have arrived."""
    sampler.check_unchanged()
    alone, sink = (
        replace(settings, cores=1, progressbar=False),
        run.Draws(len(starts), settings.draws),
    )
    tasks = [(sampler, alone, start, chain) for chain, start in enumerate(starts)]
    try:
        with submitted(executor, _run_chain, tasks) as futures:
            for chain in track(range(len(tasks)), "Chains", disable=not settings.progressbar):
                arrays = futures[0].result()
                del futures[0]  # It holds a second copy of the draws.
                for draw in range(settings.draws):
                    sink.add(chain, {name: values[0, draw] for name, values in arrays.items()})
    except KeyboardInterrupt:
        if not sink.filled:
            raise
    return sink
