"""Whether the chains can be believed, judged by quantities that do not depend on labels."""

from itertools import chain

import numpy as np
import pandas as pd

from spatialdp._types import Array
from spatialdp.priors.regions import RegionVoting
from spatialdp.results.posterior import Posterior
from spatialdp.sampling.runtime.run import LEAST_TUNING
from spatialdp.summaries.convergence import convergence
from spatialdp.summaries.draws import evenly
from spatialdp.thresholds import DIAGNOSED_SITES

GOOD_R_HAT, GOOD_ESS = 1.01, 400
BAD_R_HAT, BAD_ESS = 1.05, 100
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
    return table


def converged(table: pd.DataFrame) -> bool:
    """The test that the summary reports, and that `until="converged"` waits for."""
    return bool(table["r_hat"].max() <= GOOD_R_HAT and table["ess_bulk"].min() >= GOOD_ESS)


def problems(posterior: Posterior, table: pd.DataFrame) -> list[str]:
    """What the user must be warned of, each with its remedy."""
    found = posterior.description.family.problems(posterior.arrays) + _endings(posterior, table)
    r_hat, ess = table["r_hat"], table["ess_bulk"]
    if ess.isna().any():
        found.append("There are too few draws to judge convergence. Raise draws=.")
    elif r_hat.max() > BAD_R_HAT:
        found.append(
            f"{disagreeing(posterior)} disagree (R-hat {r_hat.max():.2f} for {r_hat.idxmax()}), so "
            "they may sit in different modes and the results may change with the seed. Raise tune= "
            "and draws=."
        )
    elif ess.min() < BAD_ESS:
        found.append(f"Only {ess.min():.0f} effective draws for {ess.idxmin()}. Raise draws=.")
    diverging = posterior.array("sample_stats", "diverging").mean()
    if diverging > 0.02:
        found.append(f"{diverging:.0%} of NUTS trajectories diverged. Raise target_accept=.")
    if "weights" in posterior:
        cap = posterior["weights"].shape[1]
        at_cap = np.mean(posterior["n_clusters"] == cap)
        if at_cap > 0.01 and cap < len(posterior.data.site_names):
            found.append(
                f"max_clusters={cap} binds: {at_cap:.0%} of draws use every component, so there "
                "may be more clusters. Raise max_clusters."
            )
    return found


def disagreeing(posterior: Posterior) -> str:
    """What R-hat compares."""
    return "The chains" if posterior.chains > 1 else "The two halves of the chain"


def _endings(posterior: Posterior, table: pd.DataFrame) -> list[str]:
    """Why sampling stopped short of what was asked."""
    attributes, found = posterior.attributes, []
    kept = f"The fit keeps {posterior.length:,} draws from each of {posterior.chains} chain(s)"
    if attributes.get("interrupted"):
        found.append(f"Sampling was interrupted. {kept}; resume() makes the rest.")
    if attributes.get("ran_out_of") == "time" and not converged(table):
        found.append(
            f"The time ran out (max_seconds=) before the chains converged. {kept}; "
            "resume() goes on."
        )
    if attributes.get("ran_out_of") == "room":
        found.append(
            f"The chains had not converged when there was no room for more draws. {kept}. A "
            "simpler model, with shared= or select=True, may converge."
        )
    if (tuned := attributes.get("tuning_steps", 0)) < attributes.get("planned_tuning_steps", 0):
        found.append(
            f"Time was short, so tuning stopped after {tuned:,} of its "
            f"{attributes['planned_tuning_steps']:,} draws. Fit afresh with more time, or "
            "with checkpoint=."
        )
    elif _searches(posterior) and tuned < LEAST_TUNING:
        found.append(
            f"The search for borders needs {LEAST_TUNING} tuning draws. This fit had {tuned} and "
            "made none, so it may have missed some. Raise tune=."
        )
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
