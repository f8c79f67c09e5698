"""One chain: its target, its tuning, its state, and a cache of what follows from those."""

import math
from collections.abc import Callable
from copy import copy
from operator import attrgetter, is_
from typing import Any, TypeVar, cast

import numpy as np

from spatialdp._types import Array, Generator, Point
from spatialdp.covariance.interface import (
    Covariance,
    ExplicitFactor,
    Factor,
    Given,
    Parameters,
    ScaledFactor,
)
from spatialdp.families.canonical import Counts, total_log_likelihood
from spatialdp.families.interface import Family, WorkingRows
from spatialdp.families.link import LinkFamily
from spatialdp.families.normal import Normal
from spatialdp.families.serial import Autoregression, Differences
from spatialdp.priors.drift import Drift
from spatialdp.priors.partition import PartitionPrior
from spatialdp.sampling.kalman import Filter, filter_rows
from spatialdp.sampling.likelihood import FilteredLikelihood, Likelihood, Residual
from spatialdp.sampling.mixture import Hyperpriors, Mixture, mixture_of
from spatialdp.sampling.state import State
from spatialdp.sampling.target import Target, WorkingDesign
from spatialdp.sampling.tuning import Tuning

T = TypeVar("T")
_OF_STATE: tuple[str, ...] = (
    "theta",
    "latent",
    "extension",
    "selection",
    "fields",
    "log_nuggets",
    "own_slopes",
)
_OF_STATE += "serial", "held"
_PARTS = attrgetter("target", "tuning.surrogate.learned", *(f"state.{n}" for n in _OF_STATE))
"""All that anything derived depends on in the end. While those stand, one look at them will do."""


def _derived(*paths: str) -> Callable[[Callable[["Chain"], T]], T]:
    """A property that is worked out again once any of these attributes has been replaced."""
    sources_of = attrgetter("target", *paths)

    def decorate(make: Callable[["Chain"], T]) -> T:
        name = make.__name__

        def get(chain: "Chain") -> T:
            parts, kept = _PARTS(chain), chain._cache.get(name)
            if kept is not None and all(map(is_, parts, kept[0])):
                return kept[2]
            sources = sources_of(chain)
            same = kept is not None and all(map(is_, sources, kept[1]))
            chain._cache[name] = kept = parts, sources, kept[2] if kept and same else make(chain)
            return kept[2]

        return cast(T, property(get, doc=make.__doc__))

    return decorate


class Chain:
    """Under a link, its normal `rows` are the surrogate's, and `counts` the true likelihood.

    Under `time=`, all that it has by row is differenced: see `families/serial.py`.
    """

    def __init__(self, target: Target, tuning: Tuning, state: State, rng: Generator) -> None:
        self.target, self.tuning, self.state, self.rng = target, tuning, state, rng
        self.partition = cast(PartitionPrior, target.partition)
        """Only the moves of a model that has such a part read it."""
        self.point: Point | None = None
        """One that holds the state, if a step has left it for the next step of the same draw."""
        self._cache: dict[str, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_cache": {}}

    def at(self, state: State) -> "Chain":
        """The chain as it would be at another state."""
        other = copy(self)
        other.state, other._cache = state, self._cache.copy()
        return other

    def without_cache(self) -> "Chain":
        """One that holds no factor in memory."""
        return Chain(self.target, self.tuning, self.state, self.rng)

    def enter(self, point: Point, rng: Generator) -> None:
        """Take the state from a PyMC point, and random numbers from a step."""
        self.state = self.state if point is self.point else self.target.read(point)
        self.rng, self.point = rng, None

    def adopt(self, other: "Chain") -> None:
        self.state, self._cache = other.state, other._cache

    def accepts(self, log_ratio: float) -> bool:
        """Metropolis's test."""
        return bool(-self.rng.standard_exponential() < log_ratio)

    @_derived("state.serial")
    def differences(self) -> Differences:
        return cast(Autoregression, self.target.autoregression).differences(self.rho)

    @property
    def rho(self) -> float:
        return math.tanh(self.state.serial / 2)

    def difference(self, values: Any) -> Any:
        return values if self.state.serial is None else self.differences.of(values)

    @_derived("state.serial")
    def family(self) -> Family:
        family = cast(Normal, self.target.family)
        return family if self.state.serial is None else family.differenced(self.differences)

    @_derived("state.serial")
    def drift(self) -> Drift:
        drift = cast(Drift, self.target.drift)
        return drift if self.state.serial is None else drift.differenced(self.difference)

    @_derived("state.serial")
    def covariance(self) -> Covariance:
        form = self.target.covariance
        return form if self.state.serial is None else form.differenced(self.difference)

    @property
    def holds_shared(self) -> bool:
        return self.state.held is not None

    @_derived("state.selection", "state.serial", "holds_shared")
    def design(self) -> WorkingDesign:
        """The columns that are in use."""
        x, p, site_of_row = self.target.design
        if self.state.selection is not None:
            clustered, shared = self.target.base.columns(self.state.selection)
            x, p = x.take(np.append(clustered, shared), 1), len(clustered)
        x = x[:, :p].copy() if self.holds_shared else x
        return WorkingDesign(self.difference(x), p, site_of_row)

    @_derived("state.extension", "state.held")
    def _plain_offset(self) -> Any:
        """What the extension and any `held` coefficients add, before it is differenced."""
        state, extension, (x, p, _) = self.state, self.target.extension, self.target.design
        offset = x[:, p:] @ state.held if self.holds_shared else 0.0
        if extension is not None:
            offset = offset + extension.term(state.extension) / self.target.family.scaling.y_scale
        return offset

    @_derived("_plain_offset", "state.fields", "state.own_slopes", "state.serial")
    def offset(self) -> Any:
        """What those and the drift add to each row's working predictor."""
        state, offset = self.state, self._plain_offset
        offset = self.difference(offset) if np.ndim(offset) else offset
        if state.fields is not None:
            offset = offset + self.drift.term(state.fields, state.own_slopes)
        return offset

    @_derived("state.latent", "tuning.surrogate.learned", "offset", "family")
    def rows(self) -> WorkingRows:
        """The normal model given the latent variables, with the `offset` taken off."""
        response, row_weights = self.tuning.surrogate.rows(self.family, self.state.latent)
        return WorkingRows(response - self.offset, row_weights)

    @_derived("state.latent", "offset")
    def counts(self) -> Counts:
        counts = cast(LinkFamily, self.target.family).working_counts(self.state.latent)
        return counts._replace(shift=counts.shift + self.offset)

    @_derived("state.theta")
    def noise(self) -> float:
        return self.target.hyperparameters.noise(self.state.theta)

    @_derived("noise", "state.log_nuggets", "state.own_slopes")
    def _own_variances(self) -> Array | None:
        """Those of the sites' own slopes over `noise`, while the slopes are integrated out."""
        if self.state.fields is None or self.state.own_slopes is not None:
            return None
        return np.exp(2 * self.state.log_nuggets) / self.noise

    @_derived("rows", "design", "_own_variances")
    def likelihood(self) -> Likelihood:
        (response, weights), grouping = self.rows, self.target.grouping
        columns = np.column_stack([self.design.x, response])
        if self._own_variances is not None and grouping.spare_rows:
            return FilteredLikelihood(columns, self.own_slopes_filter(), grouping)
        if self._own_variances is not None:
            weights = 1 / (1 / weights + self.drift.squares @ self._own_variances)
        return Likelihood(columns, weights, grouping)

    def own_slopes_filter(self) -> Filter:
        """Its variances are in units of `noise`."""
        grouping, variances = self.target.grouping, cast(Array, self._own_variances)
        rows = self.drift.own_z, 1 / self.rows.row_weights
        return filter_rows(grouping.order, grouping.first, *rows, variances)

    @_derived("state.theta", "likelihood")
    def parameters(self) -> Parameters:
        """Those of the covariance of the sites' means."""
        return self.likelihood.at_sites(self.target.hyperparameters.parameters(self.state.theta))

    @_derived("parameters")
    def factor(self) -> Factor:
        """That covariance, factorised again only if its parameters have other values.

        If sweeps move its scale, it is a multiple of one with an amplitude of 1. The ratio of
        noise to amplitude is cut to 44 bits, so that a change of scale seldom changes it.
        """
        target, parameters, scale = self.target, self.parameters, None
        if target.partition is not None and not target.covariance.draws_effect:
            scale, ratio = parameters.amplitude, self.noise / parameters.amplitude
            ratio = 513 * ratio - (513 * ratio - ratio)
            parameters = self.likelihood.at_sites(Parameters(ratio, 1.0, parameters.phi))
        kept, form = self._cache.get("factorised"), self.covariance
        same = (
            kept and kept[2] is form and all(map(np.array_equal, parameters[::-1], kept[0][::-1]))
        )
        if kept is None or not same:
            kept = self._cache["factorised"] = parameters, form.factor(parameters), form
        factor: Any = kept[1]
        return factor if scale is None else ScaledFactor(factor, scale, target.covariance.size)

    @property
    def explicit_factor(self) -> ExplicitFactor:
        """The `factor` of a covariance that `draws_effect`."""
        return cast(ExplicitFactor, self.factor)

    def residual(self) -> Residual:
        return self.likelihood.residual(self.state.labels, self.state.beta, self.state.shared)

    def predictor(self, effect: Array) -> Array:
        """Each row's, with a spatial `effect` but without the `offset`."""
        (x, p, site_of_row), state = self.design, self.state
        local = state.beta.take(state.labels.take(site_of_row), axis=0)
        common = x[:, p:] @ state.shared + effect.take(site_of_row)
        return np.einsum("ij,ij->i", x[:, :p], local) + common

    def remainder(self, predictor: Array | None = None) -> float:
        """The log likelihood less the surrogate's, up to a constant; by default, at the state."""
        predictor = self.predictor(self.state.effect) if predictor is None else predictor
        misfit = self.rows.row_weights @ (self.rows.response - predictor) ** 2 / 2
        return total_log_likelihood(self.counts, predictor) + misfit

    def draw_effect(self) -> Array:
        """A joint draw of the spatial effect given all else: under a link, the state's own."""
        if self.target.linked:
            return self.state.effect
        given = Given(self.parameters, self.residual().sites)
        return self.covariance.draw_posterior(given, self.factor, self.rng)

    def mixture(self) -> Mixture:
        return mixture_of(self.state, self.partition.votes(self.state.partition))

    def hyperpriors(self) -> Hyperpriors:
        return Hyperpriors(self.target.base.groups, *self.partition.sticks(self.state.partition))
