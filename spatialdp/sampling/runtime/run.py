"""Take all of a fit's chains forward together, leg by leg, and gather their draws."""

import math
import time
from collections.abc import Callable, Generator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spatialdp._types import Array
from spatialdp.errors import InputError
from spatialdp.sampling.runtime.legs import ACCEPTANCE, Bookmark, Leg
from spatialdp.sampling.tuning.survey import Survey

_LEAST_DRAWS = 4
"""A fit that runs out of time still keeps this many, which is the fewest that have an R-hat."""
_MOST_LEAD = 2
LEAST_TUNING, SEARCH_DRAW = 30, 15
"""If they are to tune for the former, the chains meet after the latter to search for regions."""
_SEARCH_SHARE = 0.4
"""Once this much of a fit's time has gone, the search makes do with the regions that it has."""
_WORTHWHILE_DRAWS, _LONGEST_LEG = 10, 30.0
"""A leg starts with a factorisation, so it makes this many draws if that takes at most so long."""


def plans_search(has_search: bool, conjugate: bool, tune: int) -> bool:
    return has_search and conjugate and tune >= LEAST_TUNING


@dataclass(frozen=True)
class Plan:
    """What a fit's draws depend on beside its model, and how many it is to make."""

    entropy: int
    tune: int
    conjugate: bool
    target_accept: float | None
    draws: int
    """From each chain. Under `until`, those that it is to have at the next test."""
    until: str | None


@dataclass(frozen=True)
class Position:
    """All that is needed, beside the draws so far, to carry a fit on."""

    plan: Plan
    tuned: int
    """The tuning draws: those planned, or fewer if time was short."""
    bookmarks: list[Bookmark]
    """One for each chain, all after the same number of draws."""
    survey: Survey | None = None
    """What the search for regions found, once it has been made."""

    @property
    def done(self) -> int:
        return self.bookmarks[0].done

    @property
    def kept(self) -> int:
        return max(self.done - self.tuned, 0)

    @property
    def goal(self) -> int:
        return self.tuned + self.plan.draws

    def aiming_for(self, draws: int, until: str | None) -> "Position":
        return replace(self, plan=replace(self.plan, draws=draws, until=until))


@dataclass(frozen=True)
class Workers:
    launch: Callable[..., "Future[Any]"]
    """Starts a method of a `Runner` somewhere, given its name and its arguments."""
    leg_seconds: float
    """Long enough to hide the cost of that."""


@dataclass(frozen=True)
class Clock:
    began: float
    """By `time.perf_counter`."""
    seconds: float
    must_draw: bool
    """Whether tuning is to be cut short at half of those, so that there are draws to keep."""


class Run:
    """A fit's position, and its draws as arrays of chains × draws × ...

    Every chain stops at the same draws, so that whenever the slowest passes one they make a fit.
    One waits only if it is `_MOST_LEAD` legs ahead.
    """

    def __init__(
        self, position: Position, arrays: dict[str, Array], clock: Clock, has_search: bool
    ) -> None:
        self.position, self._arrays, self._clock = position, arrays, clock
        self._has_search = has_search
        self._pace, self._working, self._waiting = math.inf, 0.0, 0.0
        """The seconds of a recent draw, of all legs together, and on the clock while they ran."""

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._clock.began

    @property
    def is_searching(self) -> bool:
        return self._search_ahead and self.position.done >= SEARCH_DRAW

    @property
    def _search_ahead(self) -> bool:
        """A fit that is short of time still makes it."""
        position, plan = self.position, self.position.plan
        planned = plans_search(self._has_search, plan.conjugate, plan.tune)
        return planned and position.survey is None and not position.kept

    def seconds_left(self) -> float:
        """Until the plan is met or the time is up, by the pace so far."""
        needed = (self.position.goal - self.position.done) * self._seconds_a_draw()
        return max(min(needed, self._clock.seconds - self.elapsed), 0.0)

    def trim(self) -> None:
        """Give up the room for more draws."""
        self._resize(self.position.kept)

    def arrays(self) -> dict[str, Array]:
        """The draws up to the position."""
        return {name: array[:, : self.position.kept] for name, array in self._arrays.items()}

    def advance(self, workers: Workers) -> Generator[None, None, None]:
        """Go on to the plan's draws, or as far as time allows. Yields at each new position."""
        self._resize(max(self.position.plan.draws, self.position.kept))
        yield from self._run_legs(workers)
        idle = self._pace == math.inf  # Every call must make some headway.
        in_time = self._clock.must_draw or self.elapsed < self._clock.seconds
        if self.is_searching and (in_time or idle):
            position, clock = self.position, self._clock
            seconds = clock.seconds * _SEARCH_SHARE - self.elapsed if clock.must_draw else math.inf
            found = workers.launch("search", position.bookmarks, position.tuned, seconds).result()
            self.position = replace(position, bookmarks=found.bookmarks, survey=found.survey)
            yield
            yield from self._run_legs(workers)

    def _run_legs(self, workers: Workers) -> Generator[None, None, None]:
        """As far as the search, if that is still to come."""
        latest, stops = list(self.position.bookmarks), [self.position.done]
        passed: dict[int, list[Bookmark]] = {}
        running: dict[Future[Leg], Bookmark] = {}
        try:
            while True:
                began = time.perf_counter()
                for mark in latest:
                    if all(mark is not other for other in running.values()):
                        if mark.done == stops[-1] and (size := self._leg(stops, latest, workers)):
                            stops.append(stops[-1] + size)
                        if mark.done < stops[-1]:
                            stop = stops[stops.index(mark.done) + 1]
                            given = mark, stop, self.position.tuned, self.position.survey
                            running[workers.launch("run", *given)] = mark
                if not running:
                    return
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    leg = future.result()
                    self._add(running.pop(future), leg)
                    latest[leg.end.chain] = leg.end
                    passed.setdefault(leg.end.done, []).append(leg.end)
                self._waiting += time.perf_counter() - began
                if len(passed[min(passed)]) == len(latest):
                    marks = sorted(passed.pop(min(passed)), key=lambda mark: mark.chain)
                    self.position = replace(self.position, bookmarks=marks)
                    yield
        finally:
            for future in running:
                future.cancel()

    def _leg(self, stops: list[int], latest: list[Bookmark], workers: Workers) -> int:
        """How many draws the next leg is to make; 0 if none, or none yet."""
        last, tuned, done = stops[-1], self.position.tuned, [mark.done for mark in latest]
        end = SEARCH_DRAW if self._search_ahead else tuned if last < tuned else self.position.goal
        if self._pace == math.inf:
            return min(2, max(end - last, 0))
        if min(done) < stops[-_MOST_LEAD - 1 :][0]:
            return 0
        hurried = last < tuned and self._clock.must_draw
        seconds = self._clock.seconds / (2 if hurried else 1) - self.elapsed
        room = seconds / self._seconds_a_draw() - (last - sum(done) / len(done))
        if hurried and self._search_ahead:
            room = max(room, 1)
        if hurried and room < 1:
            self.position = replace(self.position, tuned=last)
            return self._leg(stops, latest, workers)
        if last >= tuned:
            room = max(room, tuned + _LEAST_DRAWS - last)
        longest = max(workers.leg_seconds, min(_WORTHWHILE_DRAWS * self._pace, _LONGEST_LEG))
        return max(int(min(max(longest / self._pace, 1), room, end - last)), 0)

    def _seconds_a_draw(self) -> float:
        """On the clock, for every chain to make one."""
        chains = len(self.position.bookmarks)
        at_once = min(max(self._working / max(self._waiting, 1e-9), 1), chains)
        return self._pace * chains / at_once

    def _add(self, start: Bookmark, leg: Leg) -> None:
        pace = leg.seconds / (leg.end.done - start.done)
        self._pace = pace if self._pace == math.inf else math.sqrt(pace * self._pace)
        self._working += leg.seconds
        stop, shape = leg.end.done - self.position.tuned, len(self.position.bookmarks)
        for name, values in leg.reports.items():
            if name not in self._arrays and self.position.kept and not name.startswith(ACCEPTANCE):
                raise InputError(
                    f"{name!r} has been taken out of this fit's idata, so its chains cannot go on. "
                    "Resume the fit as it was made or saved."
                )
            if name not in self._arrays:
                room = shape, self.position.plan.draws, *values.shape[1:]
                self._arrays[name] = np.empty(room, values.dtype)
                if self.position.kept:  # An earlier release made those draws without this move.
                    self._arrays[name][:] = np.nan
            self._arrays[name][start.chain, stop - len(values) : stop] = values
        for name in self._arrays.keys() - leg.reports.keys() if leg.reports else ():
            del self._arrays[name]  # The user added it to the earlier draws, and it cannot go on.

    def _resize(self, draws: int) -> None:
        """One array at a time, so that the draws are never held twice."""
        kept = self.position.kept
        for name, array in self._arrays.items():
            if array.shape[1] != draws:
                self._arrays[name] = np.empty((len(array), draws, *array.shape[2:]), array.dtype)
                self._arrays[name][:, :kept] = array[:, :kept]
