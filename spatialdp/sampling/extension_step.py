"""PyMC's own steps for the variables of `extend=`, as one part of the compound step."""

from contextvars import ContextVar
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.sampling.mcmc import assign_step_methods
from pymc.step_methods.compound import BlockedStep, CompoundStep, StepMethodState

from spatialdp._compat import begin_chain
from spatialdp._density import Density, quiet_compilation
from spatialdp._types import Generator, Point
from spatialdp.extension import TERM
from spatialdp.sampling.shear import Shear
from spatialdp.sampling.snapshots import restore, snapshot
from spatialdp.sampling.target import Target

_SHEAR: ContextVar[Shear] = ContextVar("shear")
"""That of the step in hand. It is no attribute of the operation, which Numba would pickle."""


class _TermDensity(Density):
    """The input is the term on the working scale."""

    def evaluate(self, inputs: list[Any]) -> list[Any]:
        shear = _SHEAR.get(None)  # Some steps try the density as they are built.
        return [0.0, 0 * inputs[0]] if shear is None else list(shear.log_density(inputs[0]))


class ExtensionStep(BlockedStep):
    """Its `methods` are those that PyMC assigns, and see the rest of the model as one density.

    So they compile a small graph, and a gradient costs no factorisation.
    """

    name, remembered = "extension", ("methods",)
    _state_class = StepMethodState
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"diverging": (bool, [])}

    def __init__(
        self, vars: list[Any], target: Target, point: Point, target_accept: float, **options: Any
    ) -> None:
        assert target.extension is not None
        self.vars, self.target, self.rng = vars, target, np.random.default_rng()
        with target.extension.alone() as model:
            term = model[TERM] / target.family.scaling.y_scale
            pm.Potential("rest_scaled", _TermDensity()(term)[0])
        own = {"model": model, "initial_point": {key: point[key] for key in target.extension.keys}}
        self.methods: list[Any] = []
        for kind, variables in assign_step_methods(model)[1].items():
            extra = {"target_accept": target_accept} if kind is pm.NUTS else {}
            with quiet_compilation():
                step = kind(variables, **own, **extra)
            self.methods += step.methods if isinstance(step, CompoundStep) else [step]
        self._untuned = snapshot(self.methods)

    def set_rng(self, rng: Generator) -> None:
        self.setup_chain(rng, 0, 0)

    def setup_chain(self, rng: Generator, tune: int, draws: int) -> None:
        self.rng = rng
        begin_chain(CompoundStep(restore(self.methods, self._untuned)), rng, tune)

    def stop_tuning(self) -> None:
        CompoundStep(self.methods).stop_tuning()

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        target, state = self.target, self.target.read(point)
        shear, diverging = Shear(target, state, self.rng), False
        token = _SHEAR.set(shear)
        try:
            with np.errstate(all="ignore"):
                for method in self.methods:
                    state.extension, stats = method.step(state.extension)
                    diverging |= any(each.get("diverging", False) for each in stats)
        finally:
            _SHEAR.reset(token)
        shear.move(target.offset_of(state.extension | state.drift))
        moved = target.base.write(state.coefficients) | state.extension
        return point | moved, [{"diverging": diverging}]
