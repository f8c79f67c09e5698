"""The posterior that the updates sample."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from spatialdp._types import Array, Generator, Point
from spatialdp.covariance.interface import (
    Covariance,
    Factor,
    Given,
    MarginalFactor,
    Parameters,
    ScaledFactor,
    kept_factors,
)
from spatialdp.extension import DeclaredExtension
from spatialdp.families.interface import Family, WorkingRows
from spatialdp.families.normal import Normal
from spatialdp.priors.base_measure import BaseMeasure
from spatialdp.priors.drift import SITE_NORMALS, Drift, without_own_slopes
from spatialdp.priors.hyperparameters import Hyperparameters
from spatialdp.priors.partition import PartitionPrior, PartitionState
from spatialdp.priors.regions import RegionVoting
from spatialdp.priors.scalars import ScalarPrior
from spatialdp.sampling.founders import Founders
from spatialdp.sampling.likelihood import Likelihood, Residual
from spatialdp.sampling.own_slopes import OwnSlopesLikelihood
from spatialdp.sampling.state import State
from spatialdp.sampling.templates import Templates

_HEED = 0.15
"""The share of the anchor that each tuning draw replaces."""


class WorkingDesign(NamedTuple):
    x: Array
    """Rows × terms, the clustered ones first."""
    clustered: int
    site_of_row: Array


@dataclass
class Target:
    """The parts of a model that the hand-written updates need. Tests hold them to its `logp`."""

    whole: WorkingDesign
    family: Family
    covariance: Covariance
    hyperparameters: Hyperparameters
    base: BaseMeasure
    partition: PartitionPrior | None
    extension: DeclaredExtension | None = None
    drift: Drift | None = None
    offset: Any = field(default=0.0, init=False)
    """Rows: the extension and the drift that `take_offset` last saw. `rows` have them taken off."""
    design: WorkingDesign = field(init=False)
    """The columns of the `whole` that are in use, in the selection that `use` last saw."""
    likelihood: Likelihood = field(init=False)
    """The normal model given the latent variables that `condition_on` last saw."""
    anchor: Array | None = field(default=None, init=False)
    """The sites' usual residuals, about which an approximation of their density is expanded."""
    founders: Founders | None = field(default=None, init=False)
    """Where to try patches, under a prior that has them."""
    templates: Templates | None = field(default=None, init=False)
    """Regions to exchange for a drift, if there is one beside those."""
    rescaled: list[Any] | None = field(default=None, init=False)
    """The `theta` that `inflate` last gave, one whose `S` it has a multiple of, and that multiple.
    They fix the last bits of its factor, so a chain that is taken up elsewhere gets the same."""
    remembered: ClassVar[tuple[str, ...]] = ("anchor", "founders", "templates", "rescaled")
    _own_variances: Array = field(default_factory=lambda: np.empty(0), init=False)
    """Those of the sites' own slopes over `noise`, while the slopes are integrated out."""
    _rows: WorkingRows | None = field(default=None, init=False)
    _factors: dict[bytes, Factor] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        self.design, self._states = self.whole, b""
        if isinstance(prior := self.partition, RegionVoting):
            self.founders = Founders(prior.territory, prior.fixed_votes)
            if self.drift is not None:
                self.templates = Templates(prior.sites, len(self.drift.columns))

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_factors": {}}

    @property
    def rows(self) -> WorkingRows:
        """Those of the `likelihood`."""
        assert self._rows is not None
        return self._rows

    def condition_on(self, latent: Point) -> None:
        """Make `likelihood` that of the family's latent variables. New weights need new factors."""
        old, new = self._rows, self._working_rows(latent)
        if self.extension or self.drift:
            new = new._replace(response=new.response - self.offset)
        if old is new:
            return
        same = old is not None and np.array_equal(old.row_weights, new.row_weights)
        same = same and np.array_equal(self.likelihood.variances, self._own_variances)
        if not same:
            self._factors.clear()
        elif old is not None and np.array_equal(old.response, new.response):
            return
        self._rows = new
        self._group()

    def use(self, selection: Any) -> None:
        """Make `design` and `likelihood` those of a selection of terms; with None, of them all."""
        states = b"" if selection is None else selection.states.tobytes()
        if states != self._states:
            self.design, self._states = self.whole, states
            if selection is not None:
                clustered, shared = self.base.columns(selection)
                x = self.whole.x.take(np.append(clustered, shared), axis=1)
                self.design = WorkingDesign(x, len(clustered), self.whole.site_of_row)
            self._group()

    def every_coefficient(self, state: State) -> Array:
        """Components × the columns of the `whole`, with 0 for those not in use."""
        clustered, shared = self.base.columns(state.selection)
        every = np.zeros((len(state.beta), self.whole.x.shape[1]))
        every[:, clustered], every[:, shared] = state.beta, state.shared
        return every

    def _group(self) -> None:
        (x, clustered, site_of_row), (response, row_weights) = self.design, self.rows
        like = getattr(self, "likelihood", None)
        if like is None or self.drift is None or not len(self._own_variances):
            self.likelihood = Likelihood(x, response, site_of_row, row_weights, clustered, like)
        else:
            own = self.drift.z, self._own_variances
            self.likelihood = OwnSlopesLikelihood(like, x, response, row_weights, *own)

    def _working_rows(self, latent: Point) -> WorkingRows:
        return self.family.working_rows(latent)

    def learn(self, state: State) -> None:
        """Take note of a tuning draw."""
        if self.founders is not None:
            self.founders.learn(state.labels, state.beta)
        self.learn_templates(state)
        if self.covariance.latent and (self.founders or self.drift):
            left = self.residual(state).sites
            if self.integrates_own_slopes:
                self.take_drift(replace(state, drift=without_own_slopes(state.drift)))
                left = self.residual(state).sites
                self.take_drift(state)
            self.anchor = (
                left if self.anchor is None else self.anchor + _HEED * (left - self.anchor)
            )

    def learn_templates(self, state: State) -> None:
        if self.templates is not None and self.drift is not None:
            x, p, _ = self.design
            self.templates.learn(state.labels, state.beta @ (x[:, :p].T @ self.drift.z) / len(x))

    def reset(self) -> None:
        """Forget what an earlier chain has taught."""
        self.anchor = self.rescaled = None
        if self.founders is not None:
            self.founders.reset()
        if self.templates is not None:
            self.templates.reset()

    def theta_posterior(self, state: State, rng: Generator) -> "ThetaPosterior":
        return ThetaPosterior(self, state, self.factor(state.theta).draw_probe(rng))

    def factor(self, theta: Array) -> Factor:
        """The covariance at `theta`. The latest few are kept, so that steps share their work."""
        key = theta.tobytes()
        factor = self._factors.pop(key, None)
        if factor is None:
            while len(self._factors) >= kept_factors(self.covariance.size):
                del self._factors[next(iter(self._factors))]
            origin, multiple = self._origin(theta)
            parameters = self.hyperparameters.parameters(origin)
            factor = self.covariance.factor(self.likelihood.at_sites(parameters))
            factor = factor if origin is theta else self._multiplied(factor, multiple)
        self._factors[key] = factor
        return factor

    def _origin(self, theta: Array) -> tuple[Array, float]:
        if self.rescaled is None or self.rescaled[0].tobytes() != theta.tobytes():
            return theta, 1.0
        return self.rescaled[1], self.rescaled[2]

    def _multiplied(self, factor: Factor, multiple: float) -> Factor:
        assert isinstance(factor, MarginalFactor)
        return ScaledFactor(factor, multiple, self.covariance.size)

    @property
    def inflated_priors(self) -> list[ScalarPrior]:
        """Those of the leading entries of `theta` that a multiple of `Q⁻¹` moves.

        They are the noise's sd, and `sigma_w` if the spatial effect is integrated out.
        """
        if self.family.scale is None:
            return []
        names = [self.family.scale] + ["sigma_w"] * (not self.covariance.latent)
        return [self.hyperparameters.priors[name] for name in names]

    def inflate(self, theta: Array, inflation: float) -> Array:
        """The `theta` at which `Q⁻¹` is `inflation` times as large, with its factor kept."""
        if inflation == 1:
            return theta
        factor, (origin, multiple) = self._factors.pop(theta.tobytes(), None), self._origin(theta)
        theta = theta.copy()
        for i, prior in enumerate(self.inflated_priors):
            theta[i] = prior.value(prior.quantity(theta[i])[0] * math.sqrt(inflation))
        if isinstance(factor, MarginalFactor) and not self.covariance.latent:
            self.rescaled = [theta.copy(), origin.copy(), multiple * inflation]
            self._factors[theta.tobytes()] = self._multiplied(factor, inflation)
        return theta

    def forget(self) -> None:
        """Free the kept factors."""
        self._factors.clear()
        self.covariance.forget()

    def residual(self, state: State) -> Residual:
        return self.likelihood.residual(state.labels, state.beta, state.shared)

    def trend(self, state: State) -> Array:
        """Each row's predictor, without the spatial effect and the `offset`."""
        x, clustered, site_of_row = self.design
        local = state.beta.take(state.labels.take(site_of_row), axis=0)
        return np.einsum("ij,ij->i", x[:, :clustered], local) + x[:, clustered:] @ state.shared

    def draw_effect(self, state: State, rng: Generator) -> Array:
        """A joint draw of the spatial effect at the sites, given all else."""
        parameters = self.likelihood.at_sites(self.hyperparameters.parameters(state.theta))
        given = Given(parameters, self.residual(state).sites)
        return self.covariance.draw_posterior(given, self.factor(state.theta), rng)

    def read(self, point: Point) -> State:
        """The state that a PyMC point holds. Updating it leaves the point as it was."""
        latent = {key: point[key] for key in self.family.keys}
        added = {key: point[key] for key in self.extension.keys} if self.extension else {}
        drift = {key: point[key] for key in self.drift.keys} if self.drift else {}
        self.take_offset(added | drift, latent)
        if self.partition is None:
            labels = np.zeros(self.covariance.size, dtype=np.int64)
            partition = PartitionState(np.zeros(1), {})
        else:
            labels, partition = np.array(point["labels"]), self.partition.read(point)
        beta, shared, base, selection = self.base.read(point)
        self.use(selection)
        theta = self.hyperparameters.read(point)
        return State(
            labels,
            beta,
            shared,
            base,
            partition,
            theta,
            latent,
            selection=selection,
            extension=added,
            drift=drift,
        )

    def offset_of(self, point: Point) -> Any:
        """The terms of the extension and the drift, on the working scale."""
        added = self.extension.term(point) / self.family.scaling.y_scale if self.extension else 0.0
        return added + self.drift.whole_term(point) if self.drift else added

    def take_offset(self, point: Point, latent: Point) -> None:
        """Condition on the extension and the drift of a point, and on latent variables."""
        self.offset, self._own_variances = self.offset_of(point), np.empty(0)
        self.condition_on(latent)

    @property
    def integrates_own_slopes(self) -> bool:
        return self.drift is not None and isinstance(self.family, Normal)

    def take_drift(self, state: State, same_offset: bool = False) -> None:
        """Condition on a state's drift. If it lacks the sites' own slopes, integrate those out."""
        assert self.drift is not None
        if not same_offset:
            self.offset = self.offset_of(state.extension | state.drift)
        self._own_variances = np.empty(0)
        if SITE_NORMALS not in state.drift:
            noise = self.hyperparameters.noise(state.theta)
            self._own_variances = np.exp(2 * state.drift[self.drift.nugget_key]) / noise
        self.condition_on(state.latent)

    def write_covariance(self, state: State) -> Point:
        """The part of a point that a move of `theta` changes."""
        return self.hyperparameters.write(state.theta)

    def write(self, state: State) -> Point:
        """The inverse of `read`."""
        point = self.write_covariance(state) | self.base.write(state.coefficients) | state.latent
        point |= state.extension | state.drift
        if self.partition is not None:
            point |= {"labels": state.labels} | self.partition.write(state.partition)
        return point


class ThetaPosterior:
    """The posterior of `theta` given all else, up to a constant.

    The spatial effect is integrated out, or under a latent covariance its probe is drawn and held.
    """

    def __init__(self, target: Target, state: State, probe: Array | None) -> None:
        self._target, self._residual, self._probe = target, target.residual(state), probe
        self.start = state.theta
        """The state's own position."""

    def move(self, state: State, theta: Array) -> None:
        """Put a new `theta` into the state."""
        state.theta = theta

    def log_density(self, theta: Array) -> float:
        """Minus infinity wherever the arithmetic fails."""
        try:
            density = self._target.hyperparameters.log_prior(theta)[0] + self._log_likelihood(theta)
        except (np.linalg.LinAlgError, ArithmeticError):
            return -np.inf
        return density if np.isfinite(density) else -np.inf

    def gradient(self, theta: Array) -> Array:
        """The gradient of `log_density`, where that is finite."""
        return self._by_theta(theta, self._target.likelihood.gradient(*self._arguments(theta)))

    def _by_theta(self, theta: Array, natural: Parameters) -> Array:
        hyperparameters = self._target.hyperparameters
        return hyperparameters.log_prior(theta)[1] + hyperparameters.pullback(theta, natural)

    def _log_likelihood(self, theta: Array) -> float:
        arguments = self._arguments(theta)  # First, as it may give the target a new likelihood.
        return self._target.likelihood.log_density(*arguments)

    def _arguments(self, theta: Array) -> tuple[Residual, Factor, float, Array | None]:
        noise = self._target.hyperparameters.noise(theta)
        return self._residual, self._target.factor(theta), noise, self._probe
