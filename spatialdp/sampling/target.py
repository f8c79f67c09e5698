"""The posterior that the updates sample, and a chain's place in it."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from spatialdp._types import Array, Generator, Point
from spatialdp.covariance.interface import Covariance, Factor, kept_factors
from spatialdp.priors.calibration import WorkingPriors
from spatialdp.priors.hyperparameters import Hyperparameters
from spatialdp.priors.laws import Law
from spatialdp.priors.partition import Mixing, PartitionLaw
from spatialdp.sampling.likelihood import Likelihood, Residual


@dataclass
class State:
    """Every unknown, on the working scale. Without clusters, `beta` has no columns."""

    labels: Array
    beta: Array
    shared: Array
    mu: Array
    tau: float
    """The precision of `beta` about `mu`."""
    mixing: Mixing
    values: Array
    """The covariance's parameters, unconstrained."""

    def relabel(self, new_label: Array) -> None:
        """Give each component a new label."""
        self.labels = new_label[self.labels]
        self.beta[new_label] = self.beta.copy()


@dataclass
class Target:
    """The parts of a model that the hand-written updates need. Tests hold them to its `logp`."""

    likelihood: Likelihood
    covariance: Covariance
    hyperparameters: Hyperparameters
    priors: WorkingPriors
    partition: PartitionLaw | None
    terms: Array
    """The design's terms in the order of `likelihood`: the clustered ones first."""
    _factors: dict[bytes, Factor] = field(default_factory=dict, init=False)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_factors": {}}

    @property
    def spread_key(self) -> str:
        return self.priors.sigma_beta.key("sigma_beta")

    @property
    def spread_is_conjugate(self) -> bool:
        return self.priors.sigma_beta.is_gamma and self.priors.sigma_beta.power == -2

    @property
    def common_prior(self) -> tuple[Array, Array]:
        """The prior means and sds of `mu` and then of the shared coefficients."""
        return self.priors.common_mean[self.terms], self.priors.common_sd[self.terms]

    def factor(self, values: Array) -> Factor:
        """The covariance at `values`. The latest few are kept, so that steps share their work."""
        key = values.tobytes()
        factor = self._factors.pop(key, None)
        if factor is None:
            while len(self._factors) >= kept_factors(self.covariance.size):
                del self._factors[next(iter(self._factors))]
            parameters = self.hyperparameters.parameters(values)
            factor = self.covariance.factor(self.likelihood.at_sites(parameters))
        self._factors[key] = factor
        return factor

    def inflate(self, values: Array, c: float) -> Array:
        """The values at which `Factor.precision` is `c` times smaller, with their factor kept."""
        if c == 1:
            return values
        factor = self.factor(values).inflated(c)
        del self._factors[values.tobytes()]
        values = values.copy()
        for i, law in enumerate(self.inflated_laws):
            values[i] = law.value(law.quantity(values[i])[0] * math.sqrt(c))
        self._factors[values.tobytes()] = factor
        return values

    @property
    def inflated_laws(self) -> list[Law]:
        """The priors of `sigma_y`, and of `sigma_w` if the spatial effect is integrated out."""
        names = ("sigma_y",) if self.covariance.latent else ("sigma_y", "sigma_w")
        return [self.hyperparameters.laws[name] for name in names]

    def forget(self) -> None:
        """Free the kept factors."""
        self._factors.clear()

    def noise(self, values: Array) -> float:
        """`sigma_y²`."""
        return self.hyperparameters.laws["sigma_y"].quantity(values[0])[0] ** 2

    def residual(self, state: State) -> Residual:
        return self.likelihood.residual(state.labels, state.beta, state.shared)

    def probed_residual(self, state: State, rng: Generator) -> Residual:
        """All that a move of the covariance's values conditions on."""
        return self.residual(state)._replace(probe=self.factor(state.values).draw_probe(rng))

    def log_density(self, values: Array, residual: Residual) -> float:
        """The log posterior of the covariance's values given all else, up to a constant."""
        try:
            factor = self.factor(values)
            prior = self.hyperparameters.log_prior(values)[0]
            density = prior + self.likelihood.log_density(residual, factor, self.noise(values))
        except (np.linalg.LinAlgError, ArithmeticError):
            return -np.inf
        return density if np.isfinite(density) else -np.inf

    def gradient(self, values: Array, residual: Residual) -> Array:
        """The gradient of `log_density`, where that is finite."""
        natural = self.likelihood.gradient(residual, self.factor(values), self.noise(values))
        hyper = self.hyperparameters
        return hyper.log_prior(values)[1] + hyper.pullback(values, natural)

    def read(self, point: Point) -> State:
        """The state that a PyMC point holds. Updating it leaves the point as it was."""
        values = self.hyperparameters.read(point)
        shared = np.array(point.get("shared_scaled", ()), dtype=float)
        if self.partition is None:
            labels = np.zeros(self.covariance.size, dtype=np.int64)
            mixing = Mixing(np.zeros(1), {})
            return State(labels, np.empty((1, 0)), shared, np.empty(0), 1.0, mixing, values)
        tau = self.priors.sigma_beta.quantity(float(point[self.spread_key]))[0] ** -2
        labels, beta, mu = (np.array(point[key]) for key in ("labels", "beta_scaled", "mu_scaled"))
        return State(labels, beta, shared, mu, tau, self.partition.read(point), values)

    def write(self, state: State) -> Point:
        """The inverse of `read`."""
        point = self.hyperparameters.write(state.values)
        if self.likelihood.shared:
            point["shared_scaled"] = state.shared
        if self.partition is not None:
            point |= {"labels": state.labels, "beta_scaled": state.beta, "mu_scaled": state.mu}
            point[self.spread_key] = np.array(self.priors.sigma_beta.value(state.tau**-0.5))
            point |= self.partition.write(state.mixing)
        return point

    def variables(self, state: State) -> Point:
        """The PyMC model's free variables, which are the values of `write` transformed back."""
        laws = {name: getattr(self.priors, name) for name in ("alpha", "sigma_beta", "sigma_w")}
        bounded = {law.key(name): law for name, law in (laws | self.hyperparameters.laws).items()}
        found = {}
        for key, value in self.write(state).items():
            if key.endswith("_interval__"):
                value = np.reshape([bounded[key].quantity(v)[0] for v in value.flat], value.shape)
            elif key.endswith("_log__"):
                value = np.exp(value)
            found[key.removesuffix("_interval__").removesuffix("_log__")] = value
        return found
