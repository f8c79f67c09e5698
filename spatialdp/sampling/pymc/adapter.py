"""All that reaches into PyMC's steps. It is private to PyMC, whose major version is capped.

A *snapshot* is what steps have learned, as plain data that can be sent to a worker or saved. PyMC's
steps list their changing attributes in `_state_class`, and our objects in `remembered`. A snapshot
is put back into objects that were built afresh, so it names no class and holds no code.
"""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import fields
from types import SimpleNamespace
from typing import Any

import numpy as np
import pymc as pm
from pymc.blocking import RaveledVars
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiag

from spatialdp._types import Array, Generator

SAVED_AS = {
    "rng": "generator",
    "tune": "adapts",
    "iter_count": "iterations",
    "step_adapt": "dual_averaging",
    "_count": "updates",
    "_hbar": "mean_error",
    "_log_step": "log_step",
    "_log_bar": "mean_log_step",
    "potential": "mass_matrix",
    "_var": "variances",
    "_stds": "sds",
    "_inv_stds": "inverse_sds",
    "_n_samples": "seen",
    "adaptation_window": "window",
    "_foreground_var": "this_window",
    "_background_var": "next_window",
    "n_samples": "size",
    "mean": "centre",
    "raw_var": "squares",
    "scaling": "stride",
    "steps_until_tune": "countdown",
    "accepted_sum": "moves_taken",
    "enum_dims": "turns",
    "order": "binary_turns",
    "dimcats": "categorical_turns",
    "w": "slice_width",
    "n_tunes": "slices",
}
"""Our names for the attributes of PyMC's steps. No later draw depends on what the others were."""


class OwnStep(BlockedStep):
    """A step whose snapshot has its generator, and whatever is in its `remembered`."""

    _state_class = StepMethodState

    def set_rng(self, rng: Generator) -> None:
        self.setup_chain(rng, 0, 0)


class NumPyNUTS(pm.NUTS):
    """PyMC's NUTS from the origin of `size` round coordinates. It compiles no graph."""

    def __init__(self, vars: list[Any], size: int, depth: int, **options: Any) -> None:
        self._density: Any = None
        plain = {"_raveled_inputs": True, "_extra_vars_shared": {}, "dtype": "float64"}
        options["logp_dlogp_func"] = SimpleNamespace(_pytensor_function=self._evaluate, **plain)
        options |= {"max_treedepth": depth, "early_max_treedepth": depth, "step_scale": 0.5}
        super().__init__(vars, potential=QuadPotentialDiag(np.ones(size)), **options)
        self._origin = RaveledVars(np.zeros(size), (("move", (size,), size, np.dtype(float)),))

    def trajectory(
        self, density: Callable[[Array], tuple[float, Array]]
    ) -> tuple[Array, list[Any]]:
        """One transition under a log `density` with its gradient: where it ends, and statistics."""
        self._density = density
        with np.errstate(all="ignore"):
            end, stats = self.astep(self._origin)
        self._density = None
        return end.data, stats

    def adapt_afresh(self) -> None:
        self.step_adapt.reset()

    def _evaluate(self, position: Array) -> tuple[float, Array]:
        return self._density(position)


def snapshot(value: Any) -> Any:
    """Dictionaries, lists, arrays and numbers that share no memory with the value."""
    if (names := _changing(value)) is not None:
        return {saved: snapshot(getattr(value, name)) for saved, name in names.items()}
    if isinstance(value, Generator):
        return value.bit_generator.state
    if isinstance(value, dict):
        return {key: snapshot(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [snapshot(item) for item in value]
    return value.item() if isinstance(value, np.generic) else deepcopy(value)


def restore(value: Any, saved: Any) -> Any:
    """Put a snapshot into a value if it can hold one. Returns what is to stand in its place."""
    if (names := _changing(value)) is not None:
        for key in saved.keys() & names:  # Another version of PyMC may list other attributes.
            setattr(value, names[key], restore(getattr(value, names[key]), saved[key]))
        return value
    if isinstance(value, Generator):
        value.bit_generator.state = saved
        return value
    if isinstance(value, list) and value and _changing(value[0]) is not None:
        return [restore(*pair) for pair in zip(value, saved, strict=True)]
    return deepcopy(saved)


def _changing(value: Any) -> dict[str, str] | None:
    """Its changing attributes by their saved names. Another library's step keeps its own."""
    state, own = getattr(value, "_state_class", None), getattr(value, "remembered", None)
    if state is None and own is None:
        return None
    names = [f.name for f in fields(state) if not f.metadata.get("frozen")] if state else []
    names = [name for name in names if name in SAVED_AS or not state.__module__.startswith("pymc.")]
    return {SAVED_AS.get(n, n): n for n in [*names, *(own or ())] if hasattr(value, n)}
