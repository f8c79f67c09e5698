"""What is kept of each draw, in the user's units, made while its factorisation is at hand."""

import re
from typing import Any

import numpy as np

from spatialdp import thresholds
from spatialdp._types import Array, Point
from spatialdp.covariance.interface import MarginalFactor
from spatialdp.covariance.varying import Varying
from spatialdp.description import Description
from spatialdp.extension import TERM
from spatialdp.models.partitions import component_bytes
from spatialdp.priors.drift import LEVEL_NORMALS, SITE_NORMALS
from spatialdp.priors.scalars import ScalarPrior
from spatialdp.sampling.chain import Chain
from spatialdp.sampling.predictive.densities import log_densities_given_others
from spatialdp.sampling.target import EFFECT, Target


class Reporter:
    """Called with a chain and its PyMC point, it gives that draw's arrays by name."""

    def __init__(self, description: Description, target: Target) -> None:
        self._description, self._target = description, target
        priors = description.working_priors
        scalars = {name: p for name, p in vars(priors).items() if isinstance(p, ScalarPrior)}
        scalars |= target.hyperparameters.priors
        self._bounded = {prior.key(name): prior for name, prior in scalars.items()}
        many = len(description.data.index) >= thresholds.SINGLE_PRECISION_ROWS
        ordinary = 1e-25 < description.scaling.y_scale < 1e25  # Single precision has less range.
        self._effect_float = np.dtype(np.float32 if ordinary else np.float64)
        self._stored_float = self._effect_float if many else np.dtype(np.float64)

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        """The dimensions of each array."""
        varying = self._description.choices.kind == "varying"
        own = {"w_marginal": ("row" if varying else "site",), "log_likelihood": ("row",)}
        declared = dict(self._description.pymc_model().named_vars_to_dims)
        return declared | own | {"beta_local": ("site", "term"), "labels": ("site",)}

    @property
    def bytes_per_draw(self) -> int:
        """Numbers for each row, an effect and a label for each site, and coefficients."""
        description, (rows, terms) = self._description, self._target.design.x.shape
        latent = sum(v.size for v in description.family.start(np.random.default_rng(0)).values())
        latent += description.linked * description.covariance.size
        if (extension := self._target.extension) is not None:
            latent += rows + 2 * extension.size
        size = self._stored_float.itemsize * (rows + latent) + 5 * description.covariance.size
        if (drift := description.drift) is not None:
            size += len(drift.nugget_priors) * (
                16 * len(drift.knots) + self._stored_float.itemsize * description.covariance.size
            )
        size += component_bytes(description.components, terms)
        return size + 8 * rows * terms * (description.choices.kind == "varying")

    def __call__(self, chain: Chain, point: Point) -> dict[str, Any]:
        state = chain.state
        report = self._target.hyperparameters.report(state.theta)
        report |= self._variables({k: v for k, v in point.items() if k not in state.extension})
        if (extension := self._target.extension) is not None:
            report |= extension.report(point)
            report[TERM] = report[TERM].astype(self._stored_float)
        if (drift := self._target.drift) is not None:
            report |= drift.report(state.spectra, state.fields, state.log_nuggets)
        report |= self._target.family.report(state.latent)
        report |= {} if state.serial is None else {"rho": chain.rho}
        report["w_marginal"] = self._effect(chain).astype(self._effect_float)
        report["log_likelihood"] = log_densities_given_others(chain).astype(self._stored_float)
        return report | self._coefficients(chain)

    def _variables(self, point: Point) -> Point:
        """The PyMC model's free variables, from their unconstrained values."""
        found = {}
        for key, value in point.items():
            if key.endswith("_interval__"):
                quantities = [self._bounded[key].quantity(v)[0] for v in value.flat]
                value = np.reshape(quantities, value.shape)
            elif key.endswith("_log__"):
                value = np.exp(value)
            elif key.endswith("_logodds__"):
                value = 1 / (1 + np.exp(-value))
            by_row = (
                key in self._target.family.keys and value.shape == self._target.design.x.shape[:1]
            )
            if by_row or key in (EFFECT, SITE_NORMALS, LEVEL_NORMALS):
                value = value.astype(self._stored_float)
            found[re.sub("_(interval|log|logodds)__$", "", key)] = value
        return found

    def _effect(self, chain: Chain) -> Array:
        """Right site by site and, if the covariance `draws_effect`, jointly."""
        if self._target.linked:
            return chain.state.effect
        description, factor, residual = self._description, chain.factor, chain.residual().sites
        if isinstance(factor, MarginalFactor):
            mean, variance = factor.effect(residual, chain.parameters.noise)
            effect = mean + np.sqrt(variance) * chain.rng.standard_normal(len(mean))
        else:
            effect = factor.condition_on_effect(residual, chain.rng).values
        return description.scaling.y_scale * effect * (description.choices.kernel is not None)

    def _coefficients(self, chain: Chain) -> dict[str, Any]:
        target, state = self._target, chain.state
        scaling, clustered = self._description.scaling, self._description.clustered
        every = np.empty((len(state.beta), len(clustered)))
        every[:, np.argsort(~clustered, kind="stable")] = target.every_coefficient(state)
        if components := self._description.components:
            labels, report = state.labels, {}
            if (prior := target.partition) is not None:
                report = prior.report(state.partition)
                report["weights"] = np.exp(state.partition.log_weights)
                # If no term is clustered the labels mean nothing, and all are reported as one.
                labels = labels if state.beta.size else np.full_like(labels, labels[0])
            return report | {
                "n_clusters": np.count_nonzero(np.bincount(labels)),
                "labels": labels.astype(np.min_scalar_type(-components - 1)),
                "beta": scaling.coefficients(every),
            }
        report = {"beta": scaling.coefficients(every[0])}
        if isinstance(form := chain.covariance, Varying):
            given = chain.parameters, chain.factor, chain.residual().sites
            surface = form.draw_surface(*given, chain.rng)
            report["beta_local"] = scaling.coefficients(state.shared + surface)
            if state.serial is not None:  # `_effect` has that of the differenced rows.
                effect = scaling.y_scale * (target.design.x * surface[form.site_of_row]).sum(axis=1)
                report["w_marginal"] = effect.astype(self._effect_float)
        return report
