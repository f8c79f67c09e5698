"""What all the models share: `fit`, the PyMC model and its compound step."""

import warnings
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import CompoundStep

from spatialdp._types import Generator
from spatialdp.description import Description
from spatialdp.errors import FitWarning
from spatialdp.models.chains import Sampler, Tuning
from spatialdp.models.fitting import Settings, default_length, entropy_of, sample_posterior
from spatialdp.results.clustered import fit_of
from spatialdp.results.fit import Fit, problems_of
from spatialdp.sampling.processes import processors


class Regression:
    """A regression on a map. Each subclass says which, by the choices that it passes on."""

    _saved_without_variables = False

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
            warnings.warn(
                "This model's fit was saved without the PyMC model's own variables, so "
                "pm.sample_posterior_predictive would draw them from the prior. "
                "Use fit.sample_predictive(), or fit the model again.",
                FitWarning,
                stacklevel=2,
            )
        return self._sampler.pymc_model()

    def step(self, *, conjugate: bool = True, tune: int = 1000) -> CompoundStep:
        """The compound step, for your own call of `pm.sample(model=model.pymc_model, step=...)`.

        Pass the same `tune` to both: the step times its adaptation by it.
        """
        point = self._sampler.starts(np.random.SeedSequence(0), 1)[0]
        return self._sampler.step(point, Tuning(conjugate, tune), reporting=False)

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
    ) -> Fit:
        """Sample the posterior.

        Parameters
        ----------
        draws, tune
            Draws to keep from each chain (default 1,000), and to discard before them (200).
            Above 20,000 rows the defaults are 250 and 100.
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
        """
        length = default_length(len(self.description.data.index), conjugate)
        settings = Settings(
            length[0] if draws is None else draws,
            length[1] if tune is None else tune,
            chains,
            processors() if cores is None else cores,
            entropy_of(random_seed),
            progressbar,
            conjugate,
            target_accept,
        )
        fit = fit_of(self, sample_posterior(self._sampler, settings, executor))
        for problem in problems_of(fit):
            warnings.warn(problem, FitWarning, stacklevel=2)
        return fit
