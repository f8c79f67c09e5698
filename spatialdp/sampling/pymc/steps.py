"""The steps that make up the compound step. They share one `Chain`."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import CompoundStep

from spatialdp._density import quiet_compilation
from spatialdp._types import Array, Generator, Point
from spatialdp.sampling.chain import Chain
from spatialdp.sampling.move import reports_of
from spatialdp.sampling.moves.field.nugget import draw_own_slopes
from spatialdp.sampling.pymc.adapter import NumPyNUTS, OwnStep, restore, snapshot
from spatialdp.sampling.pymc.extension import ExtensionStep
from spatialdp.sampling.scores.theta import ThetaPosterior
from spatialdp.sampling.transition import every_move, transition

Report = Callable[[Chain, Point], dict[str, Any]]
REPORT, ACCEPT = "report", "accept_"
"""Among the last step's statistics: a draw's report, and the prefix of each move's acceptance."""


class CovarianceNUTS(NumPyNUTS):
    """NUTS on the covariance's parameters, in the coordinates of the chain's `Geometry`."""

    name = "nuts"

    def __init__(self, vars: list[Any], chain: Chain, **options: Any) -> None:
        size = chain.tuning.geometry.size
        # Doubling a trajectory in a few round dimensions gains little after the second time.
        depth = 2 if size <= 3 else 5
        if chain.target.drift is not None:  # Beside its moves, a gradient costs little.
            depth = 3 + (size > 3)
        super().__init__(vars, size, depth, **options)
        self.chain = chain

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        self.chain.enter(point, self.rng)
        stats = self.move(self.chain)
        self.chain.point = point | self.chain.target.write_variances(self.chain.state)
        return self.chain.point, stats

    def move(self, chain: Chain) -> list[dict[str, Any]]:
        """One transition of any chain with this tuning. Returns its statistics."""
        geometry = chain.tuning.geometry
        posterior = ThetaPosterior(chain)
        origin = geometry.straighten(posterior.start)

        def position(move: Array) -> Array:
            return geometry.bend(origin + geometry.metric @ move) if move.any() else posterior.start

        def density(move: Array) -> tuple[float, Array]:
            if (value := posterior.log_density(at := position(move))) == -np.inf:
                return value, np.zeros(len(move))
            return value, geometry.pull_back(at, posterior.gradient(at)) @ geometry.metric

        move, stats = self.trajectory(density)
        end = position(move)
        if self.tune and geometry.learning and geometry.learn(end, posterior.gradient(end)):
            self.adapt_afresh()
        chain.adopt(posterior.at(end))
        if geometry.nuggets:
            draw_own_slopes(chain)
        return stats


class Gibbs(OwnStep):
    """Labels by categorical Gibbs and, if `conjugate`, all else that NUTS does not move."""

    name, remembered = "gibbs", ("tuning", "tune")

    def __init__(
        self, vars: list[Any], chain: Chain, conjugate: bool, report: Report | None, **options: Any
    ) -> None:
        self.vars, self.chain, self.conjugate, self.report = vars, chain, conjugate, report
        self.tuning, self._untuned = chain.tuning, snapshot(chain.tuning)
        self.rng, self.tune = np.random.default_rng(), True
        self._moves = reports_of(every_move(chain, conjugate))
        self.stats_dtypes_shapes: Any = {ACCEPT + name: (float, []) for name in self._moves}
        self.stats_dtypes = [dict.fromkeys(self.stats_dtypes_shapes, float)]

    def setup_chain(self, rng: Generator, tune: int, draws: int) -> None:
        self.rng, self.tune = rng, True
        restore(self.tuning, self._untuned)

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        self.chain.enter(point, self.rng)
        acceptance = transition(self.chain, self.conjugate, self.tune)
        point = point | self.chain.target.write(self.chain.state)
        stats: Any = {ACCEPT + name: float(acceptance.get(name, math.nan)) for name in self._moves}
        if self.report is not None and not self.tune:
            stats[REPORT] = self.report(self.chain, point)
        return point, [stats]


def compound_step(
    chain: Chain, conjugate: bool, target_accept: float, report: Report | None
) -> CompoundStep:
    """NUTS, the steps of any extension, then Gibbs. The chain may be at any state."""
    target, model = chain.target, chain.target.pymc_model()
    variables, point = {v.name: v for v in model.value_vars}, target.write(chain.state)
    options = {"model": model, "initial_point": point, "target_accept": target_accept}

    def take(keys: Iterable[str]) -> list[Any]:
        return [variables.pop(key) for key in list(keys) if key in variables]

    steps, keys = [], [variable.name for variable in model.continuous_value_vars]
    if conjugate:
        keys = [] if target.partition is None else [*target.partition.nonconjugate_keys]
        if target.hyperparameters.size:
            steps.append(CovarianceNUTS(take(target.hyperparameters.keys), chain, **options))
    if keys:
        with quiet_compilation():
            steps.append(pm.NUTS(take(keys), **options))
    # Without `conjugate`, NUTS has taken the extension's continuous variables too.
    if target.extension is not None and (own := take(target.extension.keys)):
        steps.append(ExtensionStep(own, chain, target_accept, model=model))
    # With nothing left to draw, the step is still there to report. PyMC wants it to own something.
    owned = take(variables) or model.value_vars[:1]
    return CompoundStep([*steps, Gibbs(owned, chain, conjugate, report, model=model)])
