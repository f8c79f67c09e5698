"""Run `pm.sample`, and keep what the last step reports of each draw."""

import multiprocessing
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pymc.backends.ndarray import NDArray
from pymc.step_methods.compound import CompoundStep
from threadpoolctl import threadpool_limits

from spatialdp._types import Array, Point
from spatialdp.sampling.processes import hidden_main, most_workers, start_method
from spatialdp.sampling.steps import REPORT

_STATS = ("diverging", "energy", "step_size_bar", "tree_size", "mean_tree_accept")


@dataclass
class Draws:
    """Arrays of chains × draws × ..., filled in as the draws arrive."""

    chains: int
    draws: int
    arrays: dict[str, Array] = field(default_factory=dict)
    filled: dict[int, int] = field(default_factory=dict)

    def add(self, chain: int, values: dict[str, Any]) -> None:
        draw = self.filled.get(chain, 0)
        for name, value in values.items():
            if name not in self.arrays:
                like = np.asarray(value)
                self.arrays[name] = np.empty((self.chains, self.draws, *like.shape), like.dtype)
            self.arrays[name][chain, draw] = value
        self.filled[chain] = draw + 1

    @property
    def complete(self) -> bool:
        return sum(self.filled.values()) == self.chains * self.draws

    def rectangle(self) -> dict[str, Array]:
        """The largest block of chains of equal length."""
        if self.complete:
            return self.arrays
        lengths = self.filled.values()
        length = max(lengths, key=lambda n: n * sum(other >= n for other in lengths))
        chains = sorted(chain for chain, n in self.filled.items() if n >= length)
        return {name: array[chains, :length] for name, array in self.arrays.items()}


class _Trace(NDArray):
    """Passes reports on to a `Draws`, and keeps one blank variable for PyMC's own bookkeeping.

    A stock trace would compile a function for each fit, and hold every tuning draw of the labels.
    """

    sink: Draws
    sequential: bool

    def record(self, point: Point, sampler_stats: Any = None, **options: Any) -> None:
        earlier = self.sink.filled.get(self.chain - 1, 0)
        if self.sequential and self.chain > 0 and earlier < self.sink.draws:
            raise KeyboardInterrupt  # After Ctrl-C, PyMC would go on to the next chain.
        report = sampler_stats[-1].pop(REPORT, None)
        if report is not None:
            stats = {name: sampler_stats[0].get(name, np.nan) for name in _STATS}
            stats["diverging"] = any(step.get("diverging", False) for step in sampler_stats)
            self.sink.add(self.chain, report | stats)
        super().record(point, sampler_stats, **options)


def _blank(shape: tuple[int, ...], *values: Array) -> list[Array]:
    return [np.zeros(shape)]


class Length(NamedTuple):
    draws: int
    tune: int


def sample(
    model: pm.Model,
    step: CompoundStep,
    starts: Sequence[Point],
    length: Length,
    *,
    cores: int,
    seed: np.random.SeedSequence,
    progressbar: bool,
) -> Draws:
    """One chain from each start. After Ctrl-C, the result holds the draws made so far."""
    sink = Draws(len(starts), length.draws)
    name = "mu_scaled" if "mu_scaled" in starts[0] else "shared_scaled"  # Every model has one.
    shape = starts[0][name].shape
    shapes = {"var_shapes": {name: shape}, "var_dtypes": {name: np.dtype(float)}}
    variable = model.rvs_to_values[model[name]]
    trace = _Trace(model=model, vars=[variable], fn=partial(_blank, shape), **shapes)
    cores = most_workers(cores)
    if multiprocessing.current_process().daemon:
        cores = 1  # A pool's worker may not start processes of its own.
    trace.sink, trace.sequential = sink, min(cores, len(starts)) == 1
    # Small factorisations are fastest on one thread, and give the same bits whatever `cores` is.
    with threadpool_limits(1), hidden_main(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "More chains .* than draws")
        try:
            pm.sample(
                draws=length.draws,
                tune=length.tune,
                chains=len(starts),
                cores=cores,
                step=step,
                initvals=list(starts),
                random_seed=np.random.default_rng(seed),
                progressbar=progressbar,
                quiet=not progressbar,
                trace=trace,
                blas_cores=None if trace.sequential else min(cores, len(starts)),
                compute_convergence_checks=False,
                model=model,
                mp_ctx=start_method(),
            )
        except ValueError as error:
            if sink.filled or "Not enough samples" not in str(error):
                raise
    if not sink.filled:
        raise KeyboardInterrupt("Stopped during tuning, so there are no draws to keep.")
    return sink
