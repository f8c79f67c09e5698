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
from spatialdp.sampling.chain import Chain
from spatialdp.sampling.pymc.steps import compound_step
from spatialdp.sampling.runtime.legs import Bookmark, Runner
from spatialdp.sampling.runtime.run import SEARCH_DRAW, plans_search
from spatialdp.sampling.start import starting_state
from spatialdp.sampling.transition import rehearse
from spatialdp.sampling.tuning import Tuning


@dataclass(frozen=True)
class StepOptions:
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
        """Chains start in turn from 10 spatial blocks, one cluster, 30 clusters and 5.

        Beside a drift a false region can last, so there the search alone brings the regions.
        """
        sites, prior = self.description.sites, self.target.partition
        if prior is None or sites is None or (self.target.has_search and self.target.drift):
            return self.target.given_labels
        clusters = min((10, 1, 30, 5)[chain % 4], prior.size, len(sites))
        if chain % 4 and prior.scattered:
            return rng.integers(clusters, size=len(sites))
        centres = rng.choice(len(sites), clusters, replace=False)
        leader = np.arange(len(sites)) if prior.leader is None else prior.leader
        return sites.between(leader[:, None], centres).argmin(axis=1)

    def chain(self, point: Point, rng: Generator, tune: int = 0) -> Chain:
        """One that has learned nothing yet, and is to tune for so many draws."""
        return Chain(self.target, Tuning(self.target, tune), self.target.read(point), rng)

    def step(self, point: Point, options: StepOptions, reporting: bool) -> CompoundStep:
        """`point` is any point of the model."""
        self.check_unchanged()
        if self.description.data.units is not None and not options.conjugate:
            raise InputError("conjugate=False moves one site at a time, so it cannot move units=.")
        self.target.covariance.forget()  # What it keeps may have been made on several threads.
        # One throwaway draw compiles the kernels here, rather than once in each worker.
        chain = self.chain(point, np.random.default_rng(0), options.tune)
        with threadpool_limits(1):
            rehearse(chain, options.conjugate)
            self.reporter(chain, self.target.write(chain.state))
        chain = Chain(self.target, chain.tuning, self.target.read(point), chain.rng)
        target_accept = options.target_accept or (0.8 if options.conjugate else 0.9)
        report = self.reporter if reporting else None
        return compound_step(chain, options.conjugate, target_accept, report)

    def step_for_pymc(self, options: StepOptions) -> CompoundStep:
        """PyMC's chains never meet, so a short chain of its own searches for regions first."""
        start = Bookmark(0, 0, self.starts(np.random.SeedSequence(0), 1)[0])
        step = self.step(start.point, options, reporting=False)
        if plans_search(self.target.has_search, options.conjugate, options.tune):
            runner = Runner(self.step(start.point, options, reporting=False), entropy=0)
            end = runner.run(start, SEARCH_DRAW, options.tune, None).end
            step.methods[-1].tuning.survey = runner.search([end], options.tune).survey
        return step

    @cached_property
    def _declared(self) -> tuple[pm.Model, list[Any]]:
        model = declare(self.description, self.target)
        return model, model.basic_RVs + model.potentials
