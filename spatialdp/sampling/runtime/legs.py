"""Run a chain for a *leg* of some draws, from one bookmark to the next.

A bookmark holds all that later draws depend on. So the draws are the same wherever a chain is
broken, and in whichever process each leg runs.
"""

import math
import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pymc.step_methods.compound import CompoundStep
from threadpoolctl import ThreadpoolController

from spatialdp._compat import begin_chain
from spatialdp._types import Array, Point
from spatialdp.sampling.chain import Chain
from spatialdp.sampling.pymc.adapter import restore, snapshot
from spatialdp.sampling.pymc.steps import ACCEPT, REPORT
from spatialdp.sampling.search.greedy import Search
from spatialdp.sampling.search.side_chain import SideChain
from spatialdp.sampling.tuning.survey import Survey

_STATS = ("diverging", "energy", "step_size_bar", "tree_size", "mean_tree_accept")
ACCEPTANCE = "acceptance/"
"""Among a leg's reports, the prefix of each move's. No PyMC variable can have it."""


@dataclass(frozen=True)
class Bookmark:
    chain: int
    done: int
    """How many draws it has made, those of tuning included."""
    point: Point
    steps: list[Any] | None = None
    """A snapshot of each step, once the chain has begun."""


@dataclass(frozen=True)
class Leg:
    end: Bookmark
    reports: dict[str, Array]
    """Draws × ..., for the draws after tuning."""
    seconds: float


@dataclass(frozen=True)
class Searched:
    survey: Survey
    bookmarks: list[Bookmark]


class Runner:
    """One compound step, which runs legs of any chain of a fit."""

    def __init__(self, step: CompoundStep, entropy: int) -> None:
        self._step, self._entropy, self._chain = step, entropy, step.methods[-1].chain
        self._unused, self._threads = snapshot(step.methods), ThreadpoolController()

    def run(self, start: Bookmark, stop: int, tune: int, survey: Survey | None) -> Leg:
        """Go on until the chain has made `stop` draws, of which the first `tune` are tuning."""
        began, step, kept = time.perf_counter(), self._step, []
        point = self._take_up(start, tune, survey)
        # Small factorisations are fastest on one thread, and their bits depend on the threads.
        with self._threads.limit(limits=1):
            for draw in range(start.done, stop):
                if draw == tune:
                    step.stop_tuning()
                point, stats = step.step(point)
                if draw >= tune:
                    own = {name: stats[0].get(name, np.nan) for name in _STATS}
                    own["diverging"] = any(each.get("diverging", False) for each in stats)
                    kept.append(stats[-1].pop(REPORT) | own)
                    kept[-1] |= {k.replace(ACCEPT, ACCEPTANCE, 1): v for k, v in stats[-1].items()}
        reports = {name: np.array([each[name] for each in kept]) for name in (kept or [{}])[0]}
        end = Bookmark(start.chain, stop, point, snapshot(step.methods))
        return Leg(end, reports, time.perf_counter() - began)

    def search(self, marks: list[Bookmark], tune: int, seconds: float = math.inf) -> Searched:
        """Look for regions from where the chains stand, with the first one's steps."""
        target = self._chain.target
        states = [target.read(mark.point) for mark in marks]
        with self._threads.limit(limits=1):
            search = Search(self.side_chain(marks[0], tune))
            survey = search.run([state.labels for state in states[1:]], seconds)
            if target.drift is None:  # Its chains have started far apart, and stay as they are.
                return Searched(survey, marks)
            starts = [search.start_of(number, own, survey) for number, own in enumerate(states)]
        moved = zip(marks, starts, strict=True)
        return Searched(survey, [replace(m, point=m.point | target.write(s)) for m, s in moved])

    def side_chain(self, start: Bookmark, tune: int) -> SideChain:
        """One that goes on from a chain's state and tuning, and leaves its bookmark as it was."""
        target, rng = self._chain.target, np.random.default_rng([self._entropy, 2])
        state = target.read(self._take_up(start, tune, None))
        return SideChain(Chain(target, self._chain.tuning, state, rng), self._step.methods[0].move)

    def _take_up(self, start: Bookmark, tune: int, survey: Survey | None) -> Point:
        """Put the steps where a chain left them. Returns its point."""
        step = self._step
        restore(step.methods, self._unused)  # An earlier format may not have saved it all.
        if start.steps is not None:
            restore(step.methods, start.steps)
        else:
            begin_chain(step, np.random.default_rng([self._entropy, 1, start.chain]), tune)
        self._chain.tuning.survey = survey
        self._chain.tuning.geometry.widen()
        # A step of PyMC's that has every variable reads them in the order of the point.
        return {variable.name: start.point[variable.name] for variable in step.vars} | start.point
