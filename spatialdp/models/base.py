"""What all the models share: inputs, the PyMC model's common part, and `fit`."""

import warnings
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.step_methods.compound import CompoundStep
from threadpoolctl import threadpool_limits

from spatialdp._types import Array, Generator, Point
from spatialdp.covariance.choice import APPROXIMATIONS, choose_covariance
from spatialdp.covariance.diagonal import Diagonal
from spatialdp.covariance.interface import Covariance, MarginalFactor
from spatialdp.covariance.kernels import KERNEL_NAMES, KERNELS
from spatialdp.covariance.vecchia import Vecchia
from spatialdp.errors import (
    FitWarning,
    InputError,
    InputWarning,
    check_choice,
    check_count,
    listing,
)
from spatialdp.inputs.dataset import Dataset
from spatialdp.inputs.sites import Sites
from spatialdp.models.density import declare_response
from spatialdp.models.fitting import Settings, default_length, entropy_of, sample_posterior
from spatialdp.priors.calibration import Calibration, calibrate
from spatialdp.priors.hyperparameters import Hyperparameters
from spatialdp.priors.partition import PartitionLaw
from spatialdp.priors.specification import Priors
from spatialdp.sampling.geometry import Geometry
from spatialdp.sampling.likelihood import Likelihood
from spatialdp.sampling.processes import processors
from spatialdp.sampling.steps import Report, compound_step
from spatialdp.sampling.target import State, Target
from spatialdp.sampling.transition import advance, default_schedule, starting_state

if TYPE_CHECKING:
    from spatialdp.results.fit import Fit


class Regression:
    """A regression with a spatial effect, all of whose terms are shared unless a subclass says.

    Attributes with a leading underscore are for the package's own results code.
    """

    _title: ClassVar[str]
    _has_kernel: ClassVar[bool] = True
    _saved_without_variables = False

    @classmethod
    def _restore(
        cls, data: Dataset, priors: Priors, calibration: Calibration, options: dict[str, Any]
    ) -> Self:
        """The model of a saved fit. `options` are those that `_options` gave, less `site`."""
        model = cls.__new__(cls)
        model._set_up(data, priors, calibration=calibration, **options)
        return model

    def _set_up(
        self,
        dataset: Dataset,
        priors: Priors | None,
        kernel: str | None = None,
        approximation: str = "exact",
        neighbors: int | None = None,
        calibration: Calibration | None = None,
    ) -> None:
        check_choice("approximation", approximation, APPROXIMATIONS)
        if neighbors is not None:
            check_count("neighbors", neighbors, 1)
        self._form = approximation, neighbors
        if self._has_kernel:
            check_choice("kernel", kernel, KERNEL_NAMES)
        if priors is not None and not isinstance(priors, Priors):
            raise InputError(f"priors must be Priors(...) or Priors.paper(), not {priors!r:.60}.")
        design = dataset.design
        self.formula, self.kernel, self.priors = design.formula.text, kernel, priors or Priors()
        self._data = dataset
        varying = self._varying_terms()
        self._chosen = self.priors._only(self._prior_names())
        unused = self.priors._overrides().keys() - self._chosen._overrides().keys()
        if unused and calibration is None:
            message = f"This model has no {listing(sorted(unused))}, so that prior is not used."
            warnings.warn(message, InputWarning, stacklevel=3)
        scaling, self._priors = calibration or calibrate(self._chosen, dataset, varying)
        self._scaling = scaling
        self._x, self._y = scaling.covariates(design.x), scaling.response(design.y)
        self._sites = None if dataset.located is None else scaling.sites(dataset.located)
        self._clustered = self._clustered_terms(varying)
        x = np.column_stack([self._x[:, self._clustered], self._x[:, ~self._clustered]])
        likelihood = Likelihood(x, self._y, self._unit_of_row(), int(self._clustered.sum()))
        parts = self._covariance(), self._hyperparameters(), self._priors, self._partition()
        self._target = Target(likelihood, *parts, np.argsort(~self._clustered, kind="stable"))

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.formula!r} on {len(self._y):,} rows>"

    def __getstate__(self) -> dict[str, Any]:
        """A worker declares the PyMC model for itself."""
        return {k: v for k, v in self.__dict__.items() if k not in ("_pymc_model", "_declared")}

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
        return self._pymc_model

    @cached_property
    def _pymc_model(self) -> pm.Model:
        with pm.Model(coords=self._coords()) as model:
            mean = self._declare_mean()
            parameters = self._target.hyperparameters.declare()
            declare_response(self._target, self._scaling, mean, parameters, self._data.design.y)
        self._declared = model.basic_RVs + model.potentials
        return model

    def step(self, *, conjugate: bool = True, tune: int = 1000) -> CompoundStep:
        """The compound step, for your own call of `pm.sample(model=model.pymc_model, step=...)`.

        Pass the same `tune` to both: the step times its adaptation by it.
        """
        point = self._starts(np.random.SeedSequence(0), 1)[0]
        return self._step(point, conjugate, tune, None, None)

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
    ) -> "Fit":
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
        # The one call from a model into the stage after it.
        from spatialdp.results import fit_of

        length = default_length(len(self._y), conjugate)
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
        fit = fit_of(self, sample_posterior(self, settings, executor))
        for problem in fit._problems:
            warnings.warn(problem, FitWarning, stacklevel=2)
        return fit

    # What a subclass may change.

    def _options(self) -> dict[str, Any]:
        """The arguments, other than data and priors, that would build this model again."""
        if self.kernel is None:
            return {}
        options = {"kernel": self.kernel, "site": self._data.site, "approximation": "exact"}
        if isinstance(covariance := self._target.covariance, Vecchia):
            return options | {"approximation": "vecchia", "neighbors": covariance.neighbors}
        return options

    def _prior_names(self) -> list[str]:
        """The arguments of `Priors` that bear on this model."""
        spatial = ["sigma_w"] * (self.kernel is not None) + ["phi"] * (self.kernel in KERNELS)
        return ["sigma_y", "mu", *spatial]

    def _bytes_per_draw(self) -> int:
        """A log likelihood for each row, and an effect and a label for each site."""
        return self._stored_float.itemsize * len(self._y) + 5 * self._target.covariance.size

    def _needs_places(self) -> bool:
        """Whether a prediction depends on where it is made."""
        return self.kernel in KERNELS

    def _varying_terms(self) -> Array:
        """A mask of the terms whose coefficients differ between sites."""
        return np.zeros(len(self._data.design.terms), dtype=bool)

    def _clustered_terms(self, varying: Array) -> Array:
        return varying

    def _unit_of_row(self) -> Array:
        """Which row of the covariance each row of the data belongs to."""
        return self._data.site_of_row

    def _covariance(self) -> Covariance:
        if self.kernel not in KERNELS:
            return Diagonal(len(self._data.site_names))
        return choose_covariance(self._located, KERNELS[self.kernel], *self._form)

    def _hyperparameters(self) -> Hyperparameters:
        units = {"sigma_y": self._scaling.y_scale}
        if self.kernel is not None:
            units["sigma_w"] = self._scaling.y_scale
        if self.kernel in KERNELS:
            units["phi"] = self._located.extent
        return Hyperparameters({name: getattr(self._priors, name) for name in units}, units)

    def _partition(self) -> PartitionLaw | None:
        return None

    def _coords(self) -> dict[str, Any]:
        return {
            "row": np.arange(len(self._y)),
            "site": np.arange(len(self._data.site_names)),
            "term": list(self._data.design.terms),
        }

    def _dims(self) -> dict[str, tuple[str, ...]]:
        """The dimensions of each reported array."""
        return dict(self._pymc_model.named_vars_to_dims) | {"w_marginal": ("site",)}

    def _declare_mean(self) -> Any:
        """Add the coefficients to the open PyMC model, and return the working mean of each row."""
        shared = self._declare_shared("term")
        pm.Deterministic("beta", self._scaling.coefficients(shared), dims="term")
        return pt.dot(self._x, shared)

    def _starting_labels(self, chain: int, rng: Generator) -> Array:
        return np.zeros(self._target.covariance.size, dtype=np.int64)

    def _report_coefficients(self, state: State, rng: Generator) -> dict[str, Any]:
        return {"beta": self._scaling.coefficients(state.shared)}

    def _leave_one_out(self, state: State, rng: Generator) -> Array:
        target = self._target
        factor, noise = target.factor(state.values), target.noise(state.values)
        if target.covariance.latent:
            effect = factor.condition_on_effect(target.residual(state).sites, rng)
            return target.likelihood.leave_one_out_given(effect, noise, *target.common_prior)
        return target.likelihood.leave_one_out(factor, noise, *target.common_prior)

    # The rest is the same for all.

    @property
    def _located(self) -> Sites:
        return self._sites or self._data.sites

    @property
    def _stored_float(self) -> np.dtype[Any]:
        return np.dtype(np.float64 if len(self._y) < 2000 else np.float32)

    def _check_unchanged(self) -> None:
        model = self._pymc_model
        if model.basic_RVs + model.potentials != self._declared:
            raise InputError(
                "Variables were added to pymc_model, and the compound step would ignore them. "
                "Change priors with priors=, or sample the changed model with PyMC's own steps."
            )

    def _declare_shared(self, dim: str) -> Any:
        mean, sd = (part[self._target.likelihood.clustered :] for part in self._target.common_prior)
        return pm.Normal("shared_scaled", mean, sd, dims=dim)

    def _report(self, state: State, rng: Generator) -> dict[str, Any]:
        """All that is kept of a draw, in the user's units, made while its factor is at hand."""
        target, scale = self._target, self._scaling.y_scale
        factor, residual = target.factor(state.values), target.residual(state).sites
        if isinstance(factor, MarginalFactor):
            mean, variance = factor.effect(
                residual, target.noise(state.values) / target.likelihood.sizes
            )
            effect = mean + np.sqrt(variance) * rng.standard_normal(len(mean))
        else:
            effect = factor.condition_on_effect(residual, rng).values
        report = target.hyperparameters.report(state.values)
        report["w_marginal"] = (scale * effect * (self.kernel is not None)).astype(np.float32)
        pointwise = self._leave_one_out(state, rng) - np.log(scale)
        report["log_likelihood"] = pointwise.astype(self._stored_float)
        return report | target.variables(state) | self._report_coefficients(state, rng)

    def _starts(self, seed: np.random.SeedSequence, chains: int) -> list[Point]:
        points = []
        with threadpool_limits(1):
            for chain, child in enumerate(seed.spawn(chains)):
                rng = np.random.default_rng(child)
                state = starting_state(self._target, self._starting_labels(chain, rng), rng)
                points.append(self._target.write(state))
        return points

    def _step(
        self,
        point: Point,
        conjugate: bool,
        tune: int,
        target_accept: float | None,
        report: Report | None,
    ) -> CompoundStep:
        self._check_unchanged()
        reach = 1.0 if self._sites is None else 1.5 * self._sites.spacing
        smoothness = 1.0 if self.kernel == "exponential" else 2.0
        geometry = Geometry(self._target, reach, smoothness, tune)
        # One throwaway draw compiles the kernels here, rather than once in each worker.
        state, rng = self._target.read(point), np.random.default_rng(0)
        advance(geometry, state, default_schedule(self._target)._replace(rounds=1), rng)
        self._report(state, rng)
        self._target.forget()  # Its factors may have been made on several threads.
        accept = target_accept or (0.8 if conjugate else 0.9)
        return compound_step(
            self._pymc_model,
            geometry,
            point,
            conjugate=conjugate,
            target_accept=accept,
            report=report,
        )
