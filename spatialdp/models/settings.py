"""The arguments of `fit` and `resume`, checked and with their defaults filled in."""

import os
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from spatialdp import thresholds
from spatialdp._types import Generator
from spatialdp.errors import InputError, check_choice, check_count, check_positive
from spatialdp.sampling.runtime.processes import processors

_FIRST_ROUND = 0.15
"""Under `until`, the share of the default draws that is made before the first test."""
_TUNE_UNTIL = 100, 60
"""Under `until`, tuning can be short: chains that have not settled fail the test, and go on."""


@dataclass(frozen=True)
class Settings:
    """Those that have no bearing on any draw."""

    cores: int
    progressbar: bool
    executor: Any
    max_seconds: float | None
    checkpoint: Path | None
    began: float
    """When the call was made, by `time.perf_counter`."""


def settings_of(
    cores: int | None, progressbar: bool, executor: Any, max_seconds: float | None, checkpoint: Any
) -> Settings:
    cores = processors() if cores is None else cores
    check_count("cores", cores, 1)
    if max_seconds is not None:
        check_positive("max_seconds", max_seconds)
    if not isinstance(checkpoint, str | os.PathLike | None):
        raise InputError(f"checkpoint must be the path of a file, not {checkpoint!r:.40}.")
    path = None if checkpoint is None else Path(checkpoint).expanduser()
    return Settings(cores, progressbar, executor, max_seconds, path, time.perf_counter())


def length_of(
    rows: int, draws: int | None, tune: int | None, conjugate: bool, until: str | None
) -> tuple[int, int]:
    """Draws and tuning draws. On a very large map, time and storage call for fewer by default."""
    usual = (1000, 200) if rows <= thresholds.SHORT_CHAINS_ROWS else (250, 100)
    if draws is None:
        draws = usual[0] if until is None else round(_FIRST_ROUND * usual[0])
    if tune is None:
        brief = _TUNE_UNTIL[rows > thresholds.SHORT_TUNING_ROWS]
        tune = 1000 if not conjugate else usual[1] if until is None else brief
    check_count("draws", draws, 1)
    check_count("tune", tune, 0)
    return int(draws), int(tune)


def check_until(until: str | None, chains: int) -> None:
    if until is not None:
        check_choice("until", until, ("converged",))
        if chains < 2:
            raise InputError(
                "One chain cannot show convergence. Raise chains=, or leave until= out."
            )


def check_target_accept(target_accept: float | None) -> None:
    if target_accept is not None and not 0 < target_accept < 1:
        raise InputError(f"target_accept must lie between 0 and 1, not {target_accept!r}.")


def entropy_of(random_seed: int | Generator | None) -> int:
    if random_seed is None or isinstance(random_seed, np.random.Generator):
        return int(np.random.default_rng(random_seed).integers(2**63))
    check_count("random_seed", random_seed, 0)
    return int(random_seed)
