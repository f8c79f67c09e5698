"""What all the models share: `fit`, the PyMC model and its compound step."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, cast

import pandas as pd
import pymc as pm
from pymc.step_methods.compound import CompoundStep

from spatialdp import thresholds
from spatialdp._jit import before_compiling
from spatialdp._progress import announce, showing_progress
from spatialdp._types import Generator
from spatialdp.description import Choices, Description
from spatialdp.errors import FitWarning, check_count, warn
from spatialdp.extension import DeclaredExtension
from spatialdp.inputs.counts import refuse_small_counts
from spatialdp.inputs.dataset import Arguments
from spatialdp.inputs.table import as_frame
from spatialdp.models.assembly import read_data, with_graph
from spatialdp.models.chains import Sampler, StepOptions
from spatialdp.models.checkpoints import Checkpoint
from spatialdp.models.fitting import Fitting, begin, check_room
from spatialdp.models.settings import (
    Settings,
    check_target_accept,
    check_until,
    entropy_of,
    length_of,
    settings_of,
)
from spatialdp.results.cautions import cautions
from spatialdp.results.clustered import fit_of
from spatialdp.results.fit import Fit, note_interruption, problems_of
from spatialdp.results.resumable import Resumption, StillTuning
from spatialdp.sampling.runtime.run import Plan, Position


class Regression:
    """A regression on a map. Each subclass says which, by the choices that it passes on."""

    _saved_without_variables = False
    _table: pd.DataFrame | None = None

    def _declare(
        self,
        formula: str,
        data: Any,
        arguments: Arguments,
        choices: Choices,
        extend: Any,
        family_named: bool,
    ) -> None:
        table = as_frame(data)
        choices, arguments = with_graph(choices, arguments, table)
        dataset = read_data(formula, table, arguments, choices)
        if not family_named:
            refuse_small_counts(dataset.design, choices.family)
        self._table = table[dataset.kept].copy()
        if extend is not None:
            extension = DeclaredExtension(extend, self._table, len(dataset.site_names))
            choices = replace(choices, extension=extension)
        self._adopt(Sampler(choices, dataset, None))
        for caution in cautions(self.description):
            warn(caution)

    @property
    def data(self) -> pd.DataFrame:
        """The rows in use. The model of a loaded fit has only the columns that it read."""
        return (self.description.data.frame if self._table is None else self._table).copy()

    def _adopt(self, sampler: Sampler) -> None:
        self._sampler, choices = sampler, sampler.description.choices
        self.formula = sampler.description.data.design.formula.text
        self.kernel, self.priors, self.family = choices.kernel, choices.priors, choices.family

    def __repr__(self) -> str:
        rows = len(self.description.data.index)
        return f"<{type(self).__name__} {self.formula!r} on {rows:,} rows>"

    @property
    def description(self) -> Description:
        """The model's parts, as its results read them. Its fields may change between releases."""
        return self._sampler.description

    @property
    def pymc_model(self) -> pm.Model:
        """The model as PyMC states it. Its `_scaled` variables are on the working scale."""
        if self._saved_without_variables:
            warn(
                "This model's fit was saved without the PyMC model's own variables, so "
                "pm.sample_posterior_predictive would draw them from the prior. "
                "Use fit.sample_predictive(), or fit the model again.",
                FitWarning,
            )
        return self._sampler.pymc_model()

    def step(self, *, conjugate: bool = True, tune: int = 1000) -> CompoundStep:
        """The compound step, for your own call of `pm.sample(model=model.pymc_model, step=...)`.

        Pass the same `tune` to both: the step times its adaptation by it.
        """
        return self._sampler.step_for_pymc(StepOptions(conjugate, tune))

    def fit(
        self,
        draws: int | None = None,
        tune: int | None = None,
        chains: int = 4,
        cores: int | None = None,
        random_seed: int | Generator | None = None,
        progressbar: bool = True,
        conjugate: bool = True,
        *,
        target_accept: float | None = None,
        executor: Any = None,
        until: str | None = None,
        max_seconds: float | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> Fit:
        """Sample the posterior.

        Without `draws`, several chains run until they converge or `max_seconds` are up: by default
        10 minutes, or an hour above 20,000 rows.

        Parameters
        ----------
        draws, tune
            A fixed number of draws to keep from each chain, and those to discard before them (200).
            One chain makes 1,000 by default. Above 20,000 rows those are 100 and 250.
        chains
            Chains, each from a different start.
        cores
            How many run at once; by default as many as there are processors. The draws do not
            depend on it.
        random_seed
            Makes the draws reproducible.
        progressbar
            Whether to show progress.
        conjugate
            If False, NUTS takes every continuous parameter. That samples the same posterior far
            more slowly, and serves as a check.
        target_accept
            The acceptance rate that NUTS tunes for. Raise it if there are divergences.
        executor
            A `concurrent.futures.Executor` or Dask client on which to run the chains, in place
            of `cores`. The draws are the same.
        until
            `"converged"` samples in rounds until R-hat is at most 1.01 and the ESS at least 400.
            `draws` is then the length of the first round, and `tune` is 100 by default, or 60
            above 5,000 rows.
        max_seconds
            Stop after about this long, with a warning if the chains have not converged.
        checkpoint
            A file in which the fit so far is saved, every half minute or so. If it exists, the fit
            goes on from it, to the draws of an unbroken one.
        """
        sampler, rows = self._sampler, len(self.description.data.index)
        left_out = {
            name for name, value in [("tune", tune), ("random_seed", random_seed)] if value is None
        }
        if draws is None and chains != 1:
            until = "converged" if until is None else until
            patience = thresholds.PATIENCE_SECONDS[rows > thresholds.SHORT_CHAINS_ROWS]
            max_seconds = patience if max_seconds is None else max_seconds
        draws, tune = length_of(rows, draws, tune, conjugate, until)
        check_count("chains", chains, 1)
        check_until(until, chains)
        check_target_accept(target_accept)
        settings = settings_of(cores, progressbar, executor, max_seconds, checkpoint)
        plan = Plan(entropy_of(random_seed), tune, bool(conjugate), target_accept, draws, until)
        check_room(sampler, chains, draws, settings.cores)
        file = self._checkpoint_of(settings)
        if file is None or not file.path.is_file():
            with _telling(settings):
                return self._finish(None, begin(sampler, plan, chains), settings, file)
        earlier, position = file.take_up(plan, chains, left_out)
        if not (until and position.plan.until):  # Else it is part of the way through its rounds.
            position = position.aiming_for(max(draws, position.kept), until)
        return self._finish(earlier, position, settings, file)

    def _carry_on(
        self, earlier: Any, position: Position, draws: int | None, until: str | None, rest: Any
    ) -> Fit:
        """What `Fit.resume` does. `rest` has the arguments of `settings_of`."""
        settings, chains = settings_of(*rest), len(position.bookmarks)
        self._sampler.check_unchanged()
        check_until(until, chains)
        if draws is not None:
            check_count("draws", draws, 1)
            position = position.aiming_for(position.kept + int(draws), until)
        elif until is not None and position.plan.until is None:
            position = position.aiming_for(position.kept or position.plan.draws, until)
        file = self._checkpoint_of(settings)
        if file is not None and file.path.is_file():
            saved, further = file.take_up(position.plan, chains, set())
            if further.done > position.done:  # An earlier call like this one got so far.
                draws, until = max(position.plan.draws, further.kept), position.plan.until
                earlier, position = saved, further.aiming_for(draws, until)
        check_room(self._sampler, chains, position.plan.draws, settings.cores)
        return self._finish(earlier, position, settings, file)

    def _checkpoint_of(self, settings: Settings) -> Checkpoint | None:
        path = settings.checkpoint
        return None if path is None else Checkpoint(path, self.description)

    def _finish(
        self, earlier: Any, position: Position, settings: Settings, file: Checkpoint | None
    ) -> Fit:
        with _telling(settings):
            idata, position = Fitting(self._sampler, position, earlier, settings, file).finish()
            resumption = Resumption(position, self._carry_on)
            if position.kept:
                fit = fit_of(self, idata, resumption)
                try:
                    problems = problems_of(fit)
                except KeyboardInterrupt:
                    note_interruption(fit)
                    problems = ["The diagnostics were interrupted. summary() will work them out."]
            else:
                fit = cast(Fit, StillTuning(self, idata, resumption))
                problems = [StillTuning.OUT_OF_TIME]
        for problem in problems:
            warn(problem, FitWarning)
        return fit


@contextmanager
def _telling(settings: Settings) -> Iterator[None]:
    """Show progress within, if that is asked for, and say why a first fit is slow to start."""
    text = "Compiling the sampler for this kind of model. Later fits will find it on disk."
    with showing_progress(settings.progressbar), before_compiling(lambda: announce(text)):
        yield
