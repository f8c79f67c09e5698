"""Sample a model for as long as was asked, with progress and checkpoints."""

import math
import time
from collections.abc import Iterator
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing, contextmanager, suppress
from typing import Any

import numpy as np
from pymc.exceptions import SamplingError

from spatialdp._files import uninterrupted
from spatialdp._memory import check_memory
from spatialdp._progress import Bar, showing_progress
from spatialdp.covariance.choice import working_bytes
from spatialdp.errors import FitWarning, InputError, warn
from spatialdp.models.chains import Sampler
from spatialdp.models.checkpoints import Checkpoint
from spatialdp.models.inference_data import arrange, arrays_of
from spatialdp.models.settings import Settings
from spatialdp.models.workers import workers_for
from spatialdp.results import diagnostics
from spatialdp.results.posterior import Posterior
from spatialdp.sampling.runtime.legs import Bookmark
from spatialdp.sampling.runtime.run import Clock, Plan, Position, Run, Workers

CHECKPOINT_SECONDS = 30.0
_WRITING_SHARE, _LONGEST_GAP = 0.03, 180.0
"""A large checkpoint is written less often, to take this share of the time, but only so much."""
_MOST_DRAWS = 100_000
"""Where `until` gives up, if neither time nor memory has run out."""
_LEAST_GROWTH, _MOST_GROWTH, _MARGIN = 1.15, 2.0, 1.05


def begin(sampler: Sampler, plan: Plan, chains: int) -> Position:
    """Chains that have made no draw."""
    with _explained(sampler):
        starts = sampler.starts(np.random.SeedSequence([plan.entropy, 0]), chains)
    return Position(plan, plan.tune, [Bookmark(i, 0, point) for i, point in enumerate(starts)])


class Fitting:
    """One call of `fit` or `resume`. `earlier` has the draws up to the position, as ArviZ data."""

    def __init__(
        self,
        sampler: Sampler,
        position: Position,
        earlier: Any,
        settings: Settings,
        file: Checkpoint | None,
    ) -> None:
        self._sampler, self._settings, self._file = sampler, settings, file
        arrays, self._earlier_seconds = arrays_of(earlier, position, sampler.reporter.dims)
        clock = Clock(settings.began, settings.max_seconds or math.inf, settings.checkpoint is None)
        self._run = Run(position, arrays, clock, sampler.target.has_search)
        self._next_checkpoint, self._latest_test = CHECKPOINT_SECONDS, ""

    def finish(self) -> tuple[Any, Position]:
        """The posterior as ArviZ data, and where its chains stand. Ctrl-C keeps what there is."""
        run, settings = self._run, self._settings
        if (file := self._file) is not None and not file.path.is_file():
            file.write(self._idata("interrupted"), run.position)  # A bad path fails at once.
        try:
            with (
                _explained(self._sampler),
                workers_for(self._sampler, run.position, settings.cores, settings.executor) as pool,
                closing(Bar()) as shown,
            ):
                ending = self._sample(pool, shown)
        except KeyboardInterrupt:
            ending = "interrupted"
        except Exception:
            self._checkpoint("interrupted")
            raise
        with suppress(KeyboardInterrupt), uninterrupted():  # It has stopped already.
            run.trim()
            self._checkpoint(ending)
        if not run.position.kept and ending == "interrupted":
            stop = KeyboardInterrupt("Stopped during tuning, so there are no draws to keep.")
            if file is not None:
                stop.add_note(f"The tuning so far is kept in {file.path}, to go on from.")
            raise stop
        idata = self._idata(ending)
        return idata if file is None else file.with_additions(idata), run.position

    def _sample(self, workers: Workers, shown: Bar) -> str:
        """Returns why it stopped short, if it did."""
        run = self._run
        while True:
            self._show(shown)
            with closing(run.advance(workers)) as positions:
                for _ in positions:
                    self._show(shown)
                    if run.elapsed > self._next_checkpoint:
                        self._checkpoint("interrupted")
            if run.position.done < run.position.goal:
                return "time"
            if run.position.plan.until is None or not (draws := self._draws_to_converge()):
                return ""
            try:
                check_room(self._sampler, len(run.position.bookmarks), draws, 0)
            except InputError:
                return "room"
            if run.position.kept >= _MOST_DRAWS:
                return "room"
            run.position = run.position.aiming_for(draws, run.position.plan.until)

    def _draws_to_converge(self) -> int:
        """How many each chain should have at the next test; 0 if they pass this one.

        ESS grows with the draws, and `R-hat² - 1` falls with them. The worst of many R-hats is
        partly chance, so it asks for much less than that would.
        """
        with showing_progress(False):  # The fit's own bar is in use.
            table = diagnostics.diagnose(Posterior(self._sampler.description, self._idata("")))
        if diagnostics.converged(table):
            return 0
        r_hat, ess = table["r_hat"].max(), table["ess_bulk"].min()
        self._latest_test = f", R-hat {r_hat:.3f}"
        excess = (r_hat**2 - 1) / (diagnostics.GOOD_R_HAT**2 - 1)
        needed = max(diagnostics.GOOD_ESS / ess, max(excess, 0) ** 0.25)
        growth = np.clip(np.nan_to_num(_MARGIN * needed, nan=np.inf), _LEAST_GROWTH, _MOST_GROWTH)
        return min(math.ceil(growth * self._run.position.kept), _MOST_DRAWS)

    def _show(self, shown: Bar) -> None:
        position = self._run.position
        text = f"{len(position.bookmarks)} chain(s): "
        if self._run.is_searching:
            text += "searching for borders"
        elif position.done < position.tuned:
            text += f"tuning, {position.done:,} of {position.tuned:,}"
        else:
            text += f"{position.kept:,} of {position.plan.draws:,} draws{self._latest_test}"
        shown.show(text, min(position.done / position.goal, 1), self._run.seconds_left())

    def _checkpoint(self, ending: str) -> None:
        if self._file is None:
            return
        began = time.perf_counter()
        try:
            self._file.write(self._idata(ending), self._run.position)
        except (OSError, InputError) as error:
            message = f"The checkpoint could not be written, and the fit goes on without: {error}"
            warn(message, FitWarning)
        gap = min((time.perf_counter() - began) / _WRITING_SHARE, _LONGEST_GAP)
        self._next_checkpoint = self._run.elapsed + max(gap, CHECKPOINT_SECONDS)

    def _idata(self, ending: str) -> Any:
        sampler, position = self._sampler, self._run.position
        attributes = {
            "tuning_steps": position.tuned,
            "sampling_time": self._earlier_seconds + self._run.elapsed,
            "random_seed": str(position.plan.entropy),
            "joint_effect": int(sampler.target.covariance.draws_effect),
            "interrupted": int(ending == "interrupted"),
            "ran_out_of": ending * (ending != "interrupted"),
            "planned_tuning_steps": position.plan.tune,
        }
        coords = sampler.pymc_model().coords
        arrays = self._run.arrays() if position.kept else {}
        return arrange(arrays, sampler.reporter.dims, coords, sampler.description.data, attributes)


def check_room(sampler: Sampler, chains: int, draws: int, cores: int) -> None:
    """Refuse draws that would not fit in memory, beside the working memory of so many `cores`."""
    stored = 1.3 * sampler.reporter.bytes_per_draw * draws * chains
    working = working_bytes(sampler.target.covariance)
    task = f"Sampling {chains} chain(s) of {draws:,} draws"
    remedy = "Lower draws=, chains= or cores=" + ", or max_clusters=" * bool(
        sampler.target.partition
    )
    check_memory(stored + working * min(cores, chains), task, remedy + ".", stored + working)


@contextmanager
def _explained(sampler: Sampler) -> Iterator[None]:
    """Say what to do about a failure of the sampler, and free its factorisations."""
    try:
        yield
    except BrokenProcessPool as error:
        raise SamplingError(
            "A worker process died, perhaps for lack of memory. Lower cores=, and pass checkpoint= "
            "so that a long fit can be resumed."
        ) from error
    except (SamplingError, np.linalg.LinAlgError, ArithmeticError) as error:
        cause = " ".join(str(error).split("\n")[0].split()).rstrip(".:")
        raise SamplingError(
            f"The sampler failed ({cause}). That happens when the priors are far from the scale of "
            "the data, or when the terms fit some rows exactly. Use the default priors, and look "
            "for extreme or repeated values."
        ) from error
    finally:
        sampler.target.covariance.forget()
