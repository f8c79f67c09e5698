"""PyMC's own steps for the variables of `extend=`, as one part of the compound step."""

from contextvars import ContextVar
from typing import Any, ClassVar, cast

import numpy as np
import pymc as pm
from pymc.sampling.mcmc import assign_step_methods
from pymc.step_methods.compound import CompoundStep

from spatialdp._compat import begin_chain
from spatialdp._density import Density, quiet_compilation
from spatialdp._types import Array, Generator, Point
from spatialdp.extension import TERM, DeclaredExtension
from spatialdp.sampling.chain import Chain
from spatialdp.sampling.pymc.adapter import OwnStep, restore, snapshot
from spatialdp.sampling.scores.extension import TermPosterior

_POSTERIOR: ContextVar[TermPosterior] = ContextVar("posterior")
"""That of the step in hand. It is no attribute of the operation, which Numba would pickle."""


class _TermDensity(Density):
    """The input is the term on the working scale."""

    def evaluate(self, inputs: list[Any]) -> list[Any]:
        posterior = _POSTERIOR.get(None)  # Some steps try the density as they are built.
        return [0.0, 0 * inputs[0]] if posterior is None else list(posterior.log_density(inputs[0]))


class ExtensionStep(OwnStep):
    """Its `methods` are those that PyMC assigns, and see the rest of the model as one density.

    So they compile a small graph, and a gradient costs no factorisation.
    """

    name, remembered = "extension", ("methods",)
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"diverging": (bool, [])}

    def __init__(self, vars: list[Any], chain: Chain, target_accept: float, **options: Any) -> None:
        self.vars, self.chain, self.rng = vars, chain, np.random.default_rng()
        self._extension = cast(DeclaredExtension, chain.target.extension)
        with self._extension.alone() as model:
            term = model[TERM] / chain.target.family.scaling.y_scale
            pm.Potential("rest_scaled", _TermDensity()(term)[0])
        self.methods: list[Any] = []
        for kind, variables in assign_step_methods(model)[1].items():
            extra = {"target_accept": target_accept} if kind is pm.NUTS else {}
            with quiet_compilation():
                step = kind(variables, model=model, initial_point=chain.state.extension, **extra)
            self.methods += step.methods if isinstance(step, CompoundStep) else [step]
        self._untuned = snapshot(self.methods)

    def setup_chain(self, rng: Generator, tune: int, draws: int) -> None:
        self.rng = rng
        begin_chain(CompoundStep(restore(self.methods, self._untuned)), rng, tune)

    def stop_tuning(self) -> None:
        CompoundStep(self.methods).stop_tuning()

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        self.chain.enter(point, self.rng)
        own, diverging = self.chain.state.extension, False
        token = _POSTERIOR.set(posterior := TermPosterior(self.chain, self._term(own)))
        try:
            with np.errstate(all="ignore"):
                for method in self.methods:
                    own, stats = method.step(own)
                    diverging |= any(each.get("diverging", False) for each in stats)
        finally:
            _POSTERIOR.reset(token)
        moved = self.chain.target.base.write(posterior.state_at(self._term(own)).coefficients)
        return point | moved | own, [{"diverging": diverging}]

    def _term(self, point: Point) -> Array:
        return self._extension.term(point) / self.chain.target.family.scaling.y_scale
