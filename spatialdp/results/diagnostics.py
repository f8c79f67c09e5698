"""Whether the chains can be believed, judged by quantities that do not depend on labels."""

import numpy as np
import pandas as pd

from spatialdp._types import Array
from spatialdp.inputs.ties import find_ties
from spatialdp.results.posterior import Posterior
from spatialdp.summaries.convergence import convergence
from spatialdp.summaries.draws import evenly

GOOD_R_HAT, GOOD_ESS = 1.01, 400
BAD_R_HAT, BAD_ESS = 1.05, 100
_MOST_SITES = 500
_FEW_TIES, _MANY_TIES = 5, 0.15
"""Ties are worth a warning from this number of rows, and this share of them."""


def scalar_names(posterior: Posterior) -> list[str]:
    """The reported quantities that have one number a draw, without the model's working ones."""
    names = (str(name) for name, v in posterior.groups["posterior"].items() if v.ndim == 2)
    return [
        name for name in names if not name.endswith(("_scaled", "_precision", "extra_components"))
    ]


def diagnose(posterior: Posterior) -> pd.DataFrame:
    """R-hat and bulk ESS of each scalar, and the worst of each among the local coefficients."""
    names, shape = scalar_names(posterior), (-1, posterior.chains, posterior.length)
    r_hat, ess = convergence(np.array([posterior[name] for name in names]).reshape(shape))
    table = pd.DataFrame({"r_hat": r_hat, "ess_bulk": ess}, index=pd.Index(names, name="quantity"))
    sites = _telling_sites(posterior)
    local = np.hstack(
        [
            convergence(posterior.local(sites[block]).transpose(1, 2, 0).reshape(shape))
            for block in posterior.blocks(len(sites), budget=500_000)
        ]
    )
    table.loc["worst local coefficient"] = local[0].max(), local[1].min()
    return table


def problems(posterior: Posterior, table: pd.DataFrame) -> list[str]:
    """What the user must be warned of, each with its remedy."""
    found = _tie_problems(posterior)
    if posterior.attributes.get("interrupted"):
        found.append(
            f"Sampling was interrupted. The fit keeps {posterior.length:,} draws from each of "
            f"{posterior.chains} chain(s); run it again for the rest."
        )
    r_hat, ess = table["r_hat"], table["ess_bulk"]
    if ess.isna().any():
        found.append("There are too few draws to judge convergence. Raise draws=.")
    elif r_hat.max() > BAD_R_HAT:
        found.append(
            f"The chains disagree (R-hat {r_hat.max():.2f} for {r_hat.idxmax()}), so they may sit "
            "in different modes and the results may change with the seed. Raise tune= and draws=."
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


def _tie_problems(posterior: Posterior) -> list[str]:
    design, model = posterior.data.design, posterior.model
    ties, floor = find_ties(design), model._priors.sigma_y.bounds[0] * model._scaling.y_scale
    share = ties.rows / len(design.y)
    binds = 0 < floor <= 1.001 * ties.floor and np.median(posterior["sigma_y"]) < 1.25 * floor
    held = f" sigma_y is held up by its floor of {floor:.3g}." if binds else ""
    if ties.rows >= _FEW_TIES and (share >= _MANY_TIES or (binds and share > 0.01)):
        harm = (
            "a cluster may hold just the tied rows"
            if "labels" in posterior
            else "intervals mislead"
        )
        return [
            f"The response has ties: {design.response!r} is {ties.value:.6g} in {ties.rows:,} of "
            f"{len(design.y):,} rows. Normal noise cannot give ties, so {harm}.{held} If that "
            "value is a limit or a code, fit the other rows alone. Counts and yes-or-no outcomes "
            "need a model of their own, or totals over larger places."
        ]
    if binds:
        return [
            f"The model fits rows all but exactly.{held} Look for repeated rows, for a response "
            "that is tied within each site, or for one that was computed from the terms."
        ]
    return []


def _telling_sites(posterior: Posterior) -> Array:
    """All sites of a small map. Of a large one, a spread and those where chains differ most."""
    count = len(posterior.data.site_names)
    if not posterior.varies:
        return np.arange(1)
    if count <= _MOST_SITES:
        return np.arange(count)
    gaps = []
    for block in posterior.blocks(count):
        local = posterior.local(block)
        means = local.reshape(posterior.chains, posterior.length, *local.shape[1:]).mean(axis=1)
        gaps.append((means.var(axis=0) / (local.var(axis=0) + 1e-300)).max(axis=1))
    worst = np.argsort(np.concatenate(gaps))[-_MOST_SITES // 2 :]
    return np.union1d(worst, evenly(count, _MOST_SITES // 2))
