"""Whether the chains can be believed, judged by quantities that do not depend on labels."""

from itertools import chain

import numpy as np
import pandas as pd

from spatialdp._advice import Remark, argument, either
from spatialdp._types import Array
from spatialdp.priors.regions import RegionVoting
from spatialdp.results.posterior import Posterior
from spatialdp.sampling.runtime.run import LEAST_TUNING
from spatialdp.summaries.convergence import convergence
from spatialdp.summaries.draws import evenly
from spatialdp.thresholds import DIAGNOSED_SITES

GOOD_R_HAT, GOOD_ESS = 1.01, 400
BAD_R_HAT, BAD_ESS = 1.05, 100
_NEVER_MET = 100
"""An R-hat beyond this says only that some chains never move."""
WORST_LOCAL = "worst local coefficient"


def diagnose(posterior: Posterior) -> pd.DataFrame:
    """R-hat and bulk ESS of each scalar, and the worst of each among the local coefficients."""
    reported = posterior.scalars()
    names, shape = list(reported), (-1, posterior.chains, posterior.length)
    scalars = np.reshape(list(reported.values()), (len(names), *shape[1:]))
    r_hat, ess = convergence(scalars) if names else ((), ())
    table = pd.DataFrame(
        {"r_hat": r_hat, "ess_bulk": ess}, index=pd.Index(names, name="quantity"), dtype=float
    )
    sites = _telling_sites(posterior)
    parts = (posterior.local(sites[block]) for block in posterior.blocks(len(sites), 500_000))
    by_draw = (part.reshape(posterior.draws, -1) for part in chain([posterior.common], parts))
    local = np.hstack([convergence(part.T.reshape(shape)) for part in by_draw if part.size])
    table.loc[WORST_LOCAL] = local[0].max(), local[1].min()
    if indicators := posterior.indicators():
        r_hat, ess = convergence(np.hstack(list(indicators.values())).T.reshape(shape))
        table.loc["worst indicator of a term"] = r_hat.max(), ess.min()
    for name, values in posterior.added_vectors().items():
        r_hat, ess = convergence(values.T[evenly(values.shape[1], DIAGNOSED_SITES)].reshape(shape))
        table.loc[f"worst element of {name}"] = r_hat.max(), ess.min()
    table.loc[table["r_hat"] > _NEVER_MET, "r_hat"] = np.inf
    return table


def r_hat_text(r_hat: float) -> str:
    return f"over {_NEVER_MET}" if r_hat > _NEVER_MET else f"{r_hat:.{3 if r_hat < 2 else 1}f}"


def converged(table: pd.DataFrame) -> bool:
    """The test that the summary reports, and that `until="converged"` waits for."""
    return bool(table["r_hat"].max() <= GOOD_R_HAT and table["ess_bulk"].min() >= GOOD_ESS)


def problems(posterior: Posterior, table: pd.DataFrame) -> list[str]:
    """What the user must be warned of, each with its remedy."""
    found = posterior.description.family.problems(posterior.arrays) + _endings(posterior, table)
    r_hat, ess = table["r_hat"], table["ess_bulk"]
    more = f"Raise {argument('draws')}."
    if ess.isna().any():
        found.append(Remark("There are too few draws to judge convergence.", more))
    elif r_hat.max() > BAD_R_HAT:
        statement = (
            f"{disagreeing(posterior)} disagree (R-hat {r_hat_text(r_hat.max())} for "
            f"{r_hat.idxmax()}), so they may sit in different modes and the results may change "
            "with the seed."
        )
        found.append(Remark(statement, f"Raise {argument('tune')} and {argument('draws')}."))
    elif ess.min() < BAD_ESS:
        found.append(Remark(f"Only {ess.min():.0f} effective draws for {ess.idxmin()}.", more))
    diverging = posterior.array("sample_stats", "diverging").mean()
    if diverging > 0.02:
        statement = f"{diverging:.0%} of NUTS trajectories diverged."
        found.append(Remark(statement, f"Raise {argument('target_accept')}."))
    if "weights" in posterior:
        cap = posterior["weights"].shape[1]
        at_cap = np.mean(posterior["n_clusters"] == cap)
        if at_cap > 0.01 and cap < len(posterior.data.site_names):
            statement = (
                f"The limit of {cap} clusters binds: {at_cap:.0%} of draws use every component, "
                "so there may be more."
            )
            found.append(Remark(statement, f"Raise {argument('max_clusters')}."))
    return found


def disagreeing(posterior: Posterior) -> str:
    """What R-hat compares."""
    return "The chains" if posterior.chains > 1 else "The two halves of the chain"


def _endings(posterior: Posterior, table: pd.DataFrame) -> list[str]:
    """Why sampling stopped short of what was asked."""
    attributes, found = posterior.attributes, list[str]()
    kept = f"The fit keeps {posterior.length:,} draws from each of {posterior.chains} chain(s)."
    again = "With --checkpoint, the same command and --overwrite go on from there."
    if attributes.get("interrupted"):
        advice = either("resume() makes the rest.", again)
        found.append(Remark(f"Sampling was interrupted. {kept}", advice))
    if attributes.get("ran_out_of") == "time" and not converged(table):
        advice = f"{argument('max_seconds')} sets the time. {either('resume() goes on.', again)}"
        found.append(Remark(f"The time ran out before the chains converged. {kept}", advice))
    if attributes.get("ran_out_of") == "room":
        statement = f"The chains had not converged when there was no room for more draws. {kept}"
        found.append(
            Remark(statement, f"A simpler model, with {argument('shared')}, may converge.")
        )
    if (tuned := attributes.get("tuning_steps", 0)) < attributes.get("planned_tuning_steps", 0):
        statement = (
            f"Time was short, so tuning stopped after {tuned:,} of its "
            f"{attributes['planned_tuning_steps']:,} draws."
        )
        advice = f"Fit afresh with more time, or with {argument('checkpoint')}."
        found.append(Remark(statement, advice))
    elif _searches(posterior) and tuned < LEAST_TUNING:
        statement = (
            f"The search for borders needs {LEAST_TUNING} tuning draws. This fit had {tuned} and "
            "made none, so it may have missed some."
        )
        found.append(Remark(statement, f"Raise {argument('tune')}."))
    return found


def _searches(posterior: Posterior) -> bool:
    return "drift" in posterior and isinstance(posterior.description.partition, RegionVoting)


def _telling_sites(posterior: Posterior) -> Array:
    """All sites of a small map. Of a large one, a spread and those where chains differ most."""
    count = len(posterior.data.site_names)
    if not posterior.varies:
        return np.arange(0)
    if count <= DIAGNOSED_SITES:
        return np.arange(count)
    gaps = []
    for block in posterior.blocks(count):
        local = posterior.local(block)
        means = local.reshape(posterior.chains, posterior.length, *local.shape[1:]).mean(axis=1)
        gaps.append((means.var(axis=0) / (local.var(axis=0) + 1e-300)).max(axis=1))
    worst = np.argsort(np.concatenate(gaps))[-DIAGNOSED_SITES // 2 :]
    return np.union1d(worst, evenly(count, DIAGNOSED_SITES // 2))
