"""The PyMC steps that make up the compound step."""

from collections.abc import Callable, Iterable
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.blocking import RaveledVars
from pymc.step_methods.compound import BlockedStep, CompoundStep, StepMethodState
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiag

from spatialdp._compat import ChainStart, nuts_density
from spatialdp._density import quiet_compilation
from spatialdp._types import Array, Generator, Point
from spatialdp.sampling.extension_step import ExtensionStep
from spatialdp.sampling.geometry import Geometry
from spatialdp.sampling.schedule import default_schedule
from spatialdp.sampling.scouting import begin_tuning_draw, tuned
from spatialdp.sampling.state import State
from spatialdp.sampling.target import Target
from spatialdp.sampling.transition import advance, draw_discrete

Report = Callable[[State, Generator], dict[str, Any]]
REPORT = "report"
"""The key under which the last step hands a draw's report to the runner."""


class CovarianceNUTS(ChainStart, pm.NUTS):
    """PyMC's NUTS on the covariance's parameters, in the coordinates of a `Geometry`.

    The density and gradient come straight from LAPACK, so there is no graph to compile, and the
    factorisations are shared with the Gibbs step.
    """

    name, remembered = "nuts", ("geometry",)

    def __init__(self, vars: list[Any], geometry: Geometry, **options: Any) -> None:
        size = geometry.target.hyperparameters.size
        # Doubling a trajectory in a few round dimensions gains little after the second time.
        depth = 2 if size <= 3 else 5
        if geometry.target.drift is not None:  # Beside its moves, a gradient costs little.
            depth = 3 + (geometry.size > 3)
        super().__init__(
            vars,
            logp_dlogp_func=nuts_density(self._density),
            potential=QuadPotentialDiag(np.ones(geometry.size)),
            step_scale=0.5,
            max_treedepth=depth,
            early_max_treedepth=depth,
            **options,
        )
        self.geometry = geometry

    def start_chain(self) -> None:
        self.geometry.reset()

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        target = self.geometry.target
        state = target.read(point)
        self._posterior = self.geometry.posterior(state, self.rng)
        self._origin, size = self.geometry.straighten(self._posterior.start), self.geometry.size
        layout = (("move", (size,), size, np.dtype(float)),)
        with np.errstate(all="ignore"):
            move, stats = self.astep(RaveledVars(np.zeros(size), layout))
        theta = self._theta(move.data)
        if self.tune and self.geometry.learn(theta, self._posterior):
            self.step_adapt.reset()
        self._posterior.move(state, theta)
        return point | target.write_covariance(state) | state.latent | state.drift, stats

    def _theta(self, move: Array) -> Array:
        # The start is kept to the last bit, so that its factorisation is found again.
        if not move.any():
            return self._posterior.start
        return self.geometry.bend(self._origin + self.geometry.metric @ move)

    def _density(self, move: Array) -> tuple[float, Array]:
        theta = self._theta(move)
        density = self._posterior.log_density(theta)
        if density == -np.inf:
            return density, np.zeros(len(move))
        return density, self.geometry.gradient(theta, self._posterior) @ self.geometry.metric


class Gibbs(BlockedStep):
    """Labels by categorical Gibbs and, given a `Geometry`, exact draws of the conjugate blocks."""

    name, remembered = "gibbs", ("target", "_draws_begun")
    _state_class = StepMethodState
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {}

    def __init__(
        self,
        vars: list[Any],
        target: Target,
        geometry: Geometry | None,
        report: Report | None = None,
        **options: Any,
    ) -> None:
        self.vars, self.target, self.geometry, self.report = vars, target, geometry, report
        self.schedule = default_schedule(target)
        self.rng = np.random.default_rng()
        self._draws_begun = False

    def set_rng(self, rng: Generator) -> None:
        self.rng, self._draws_begun = rng, False
        self.target.reset()

    def setup_chain(self, rng: Generator, tune: int, draws: int) -> None:
        self.set_rng(rng)

    def stop_tuning(self) -> None:
        self._draws_begun = True

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        state = self.target.read(point)
        schedule = tuned(self.target, self.schedule)
        if not self._draws_begun:
            self.target.learn(state)
            if self.geometry is not None:
                schedule = begin_tuning_draw(self.geometry, state, self.schedule, self.rng)
        if self.geometry is not None:
            advance(self.geometry, state, schedule, self.rng)
        else:
            draw_discrete(self.target, state, self.rng)
        stats = {}
        if self.report is not None and self._draws_begun:
            stats[REPORT] = self.report(state, self.rng)
        return {**point, **self.target.write(state)}, [stats]


def compound_step(
    model: pm.Model,
    geometry: Geometry,
    point: Point,
    *,
    conjugate: bool,
    target_accept: float,
    report: Report | None = None,
) -> CompoundStep:
    """NUTS, the steps of any extension, then Gibbs. `point` is any point of the model."""
    target = geometry.target
    variables = {variable.name: variable for variable in model.value_vars}
    options = {"model": model, "initial_point": point, "target_accept": target_accept}

    def take(keys: Iterable[str]) -> list[Any]:
        return [variables.pop(key) for key in list(keys)]

    steps, keys = [], [variable.name for variable in model.continuous_value_vars]
    if conjugate:
        keys = [] if target.partition is None else [*target.partition.nonconjugate_keys]
        if target.hyperparameters.size:
            steps.append(CovarianceNUTS(take(target.hyperparameters.keys), geometry, **options))
    if keys:
        with quiet_compilation():
            steps.append(pm.NUTS(take(keys), **options))
    if target.extension is not None:
        # Without `conjugate`, NUTS has taken its continuous variables too.
        own = [variables.pop(key, None) for key in target.extension.keys]
        if own := [variable for variable in own if variable is not None]:
            steps.append(ExtensionStep(own, target, point, target_accept, model=model))
    # With nothing left to draw, the step is still there to report. PyMC wants it to own something.
    owned = take(variables) or model.value_vars[:1]
    gibbs = Gibbs(owned, target, geometry if conjugate else None, report, model=model)
    return CompoundStep([*steps, gibbs])
