"""Each move's share of a draw's time, its acceptance, and what a fit costs without it.

Usage: python -m benchmarks.moves [CASE ...] [without]. The cost is the seconds after tuning over
the least ESS, from two chains in one process. Its Monte Carlo error is a fifth or more.
"""

import sys
import time
from collections import Counter
from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import pandas as pd

import spatialdp as sdp
from benchmarks.cases import CASES, COUNTS, PLAIN, README, RECOMMENDED, available
from benchmarks.measure import isolated, show, sized
from spatialdp.models.report import Reporter
from spatialdp.sampling import move, schedule
from spatialdp.sampling.pymc.steps import ACCEPT, CovarianceNUTS, Gibbs

_DRIFTING = RECOMMENDED | {"drift": True}
FITS: dict[str, tuple[str, dict[str, Any], int]] = {
    "readme": ("readme", _DRIFTING | README, 1000),
    "georgia": ("georgia", RECOMMENDED, 1000),
    "baltimore": ("baltimore", RECOMMENDED, 1000),
    "housing": ("housing", RECOMMENDED, 1000),
    "paper": ("simulated", {"priors": sdp.Priors.paper()}, 1000),
    "counts": ("north_carolina", {"clustering": "regions", **COUNTS["north_carolina"]}, 1000),
    "germany": ("germany", _DRIFTING, 300),
    "berlin": ("berlin", RECOMMENDED, 200),
}
"""The data, the options and the draws of each case."""
_NEEDED = {"draw_empty_components", "update_partition_prior", "update_base_measure", "move_drift"}
"""Without one of these, some variable would never move."""


def profile(name: str, without: str = "", seed: int = 1) -> dict[str, Any]:
    """It alters the sampler, so it needs a process of its own."""
    seconds: Counter[str] = Counter()
    usual, step = schedule.schedule_for, Gibbs.step
    tuning = [True]

    @cache
    def timed(function: Callable[..., Any], label: str) -> Callable[..., Any]:
        @wraps(function)
        def wrapper(*arguments: Any, **options: Any) -> Any:
            began, result = time.process_time(), function(*arguments, **options)
            seconds[label] += (time.process_time() - began) * (not tuning[0])
            return result

        move.DECLARED[wrapper] = move.DECLARED.get(function)
        return wrapper

    def altered(*arguments: Any) -> schedule.Schedule:
        found = usual(*arguments)
        for use in found.moves + found.last:
            use.times *= not (without and use.function.__name__.endswith(without))
            use.function = timed(use.function, use.function.__name__)
        return found

    def noting(self: Gibbs, point: Any) -> Any:
        tuning[0] = self.tune
        return step(self, point)

    schedule.schedule_for, Gibbs.step = altered, timed(noting, "Gibbs")
    CovarianceNUTS.step = timed(CovarianceNUTS.step, "NUTS")
    Reporter.__call__ = timed(Reporter.__call__, "report")
    case, options, draws = FITS[name]
    model, draws = (
        sdp.ClusteredRegression(*CASES[case](), **PLAIN | options),
        sized(draws, draws // 5),
    )
    fit = model.fit(draws, 100, chains=2, cores=1, random_seed=seed, progressbar=False)
    total, ess = seconds.pop("Gibbs") + seconds["NUTS"], fit.diagnostics()["ess_bulk"]
    stats = fit.idata["sample_stats"]
    return {
        "shares": pd.Series({**+seconds, "other": total - seconds.total()}) / total,
        "acceptance": pd.Series(
            {k: float(v.mean()) for k, v in stats.items() if k.startswith(ACCEPT)}
        ),
        "ms a draw": 500 * total / draws,
        "ms an effective draw": 1000 * total / ess.min(),
        "slowest": ess.idxmin(),
    }


def main(arguments: list[str]) -> None:
    for name in [name for name in arguments if name in FITS] or sized([*FITS], ["readme", "paper"]):
        if not available(FITS[name][0]):
            continue
        whole = isolated(profile, name)
        show(f"{name}: shares of the time", whole["shares"].to_frame(""))
        show(f"{name}: acceptance", whole["acceptance"].to_frame(""))
        runs = {"nothing": whole}
        if "without" in arguments:
            moves = set(whole["shares"].index) - _NEEDED - {"NUTS", "report", "other"}
            moves = {"own_slopes" if m.endswith("own_slopes") else m for m in moves}  # A pair.
            runs |= {m: isolated(profile, name, m) for m in sorted(moves)}
        table = pd.DataFrame(runs).T.drop(columns=["shares", "acceptance"]).infer_objects()
        show(f"{name}, without", table)


if __name__ == "__main__":
    main(sys.argv[1:])
