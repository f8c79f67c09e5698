"""Where a model's chains start, and the compound step that moves them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import CompoundStep
from threadpoolctl import threadpool_limits

from spatialdp._types import Array, Generator, Point
from spatialdp.description import Choices
from spatialdp.errors import InputError
from spatialdp.inputs.dataset import Dataset
from spatialdp.models.assembly import assemble
from spatialdp.models.report import Reporter
from spatialdp.models.statement import declare
from spatialdp.priors.calibration import Calibration
from spatialdp.sampling.geometry import Geometry
from spatialdp.sampling.schedule import default_schedule
from spatialdp.sampling.steps import compound_step
from spatialdp.sampling.transition import advance, starting_state


@dataclass(frozen=True)
class Tuning:
    conjugate: bool
    tune: int
    target_accept: float | None = None


class Sampler:
    """A model's description, its `Target` and its PyMC model. It can be sent to a worker."""

    def __init__(self, choices: Choices, data: Dataset, calibration: Calibration | None) -> None:
        self.description, self.target = assemble(choices, data, calibration, self.pymc_model)
        self.reporter = Reporter(self.description, self.target)

    def __getstate__(self) -> dict[str, Any]:
        """A worker declares the PyMC model for itself."""
        return {name: value for name, value in self.__dict__.items() if name != "_declared"}

    def pymc_model(self) -> pm.Model:
        return self._declared[0]

    def check_unchanged(self) -> None:
        model, variables = self._declared
        if model.basic_RVs + model.potentials != variables:
            raise InputError(
                "Variables were added to pymc_model, and the compound step would ignore them. "
                "Add them with extend=, or sample the changed model with PyMC's own steps."
            )

    def starts(self, seed: np.random.SeedSequence, chains: int) -> list[Point]:
        self.check_unchanged()
        points = []
        with threadpool_limits(1):
            for chain, child in enumerate(seed.spawn(chains)):
                rng = np.random.default_rng(child)
                state = starting_state(self.target, self.starting_labels(chain, rng), rng)
                points.append(self.target.write(state))
        return points

    def starting_labels(self, chain: int, rng: Generator) -> Array:
        """Chains start in turn from 10 spatial blocks, one cluster, 30 clusters and 5."""
        sites, prior = self.description.sites, self.target.partition
        if prior is None or sites is None:
            return np.zeros(self.target.covariance.size, dtype=np.int64)
        clusters = min((10, 1, 30, 5)[chain % 4], prior.size, len(sites))
        if chain % 4 and prior.scattered:
            return rng.integers(clusters, size=len(sites))
        centres = rng.choice(len(sites), clusters, replace=False)
        return sites.between(np.arange(len(sites))[:, None], centres).argmin(axis=1)

    def step(self, point: Point, tuning: Tuning, reporting: bool) -> CompoundStep:
        """`point` is any point of the model."""
        self.check_unchanged()
        sites, target = self.description.sites, self.target
        reach = 1.0 if sites is None else 1.5 * sites.spacing
        smoothness = 1.0 if self.description.choices.kernel == "exponential" else 2.0
        geometry = Geometry(target, reach, smoothness, tuning.tune)
        # One throwaway draw compiles the kernels here, rather than once in each worker.
        state, rng = target.read(point), np.random.default_rng(0)
        advance(geometry, state, default_schedule(target).briefly(), rng)
        self.reporter(state, rng)
        target.forget()  # Its factors may have been made on several threads.
        return compound_step(
            self.pymc_model(),
            geometry,
            point,
            conjugate=tuning.conjugate,
            target_accept=tuning.target_accept or (0.8 if tuning.conjugate else 0.9),
            report=self.reporter if reporting else None,
        )

    @cached_property
    def _declared(self) -> tuple[pm.Model, list[Any]]:
        model = declare(self.description, self.target)
        return model, model.basic_RVs + model.potentials
