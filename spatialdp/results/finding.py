"""What a fit with clusters or a drift has found, in a few plain sentences."""

import numpy as np
import pandas as pd

from spatialdp._types import Array
from spatialdp.inputs.sites import Sites
from spatialdp.results.borders import Borders
from spatialdp.results.clusters import Clusters
from spatialdp.results.diagnostics import disagreeing
from spatialdp.results.posterior import Posterior
from spatialdp.results.summary import number
from spatialdp.results.variation import sizes_of_drift
from spatialdp.summaries.draws import evenly

_NEARLY_ALL, _SURE_SIGN, _MOST_NAMED = 0.9, 0.99, 4
_SURE_DRIFT, _SURE_BORDER, _LEAST_BORDER = 0.95, 0.9, 8
"""The last is in pairs of neighbours. Fewer might enclose just one odd place."""
_DOUBTFUL, _LIKELY_DRIFT = 0.5, 0.8
_COMPASS = "east north-east north north-west west south-west south south-east"


def finding(
    posterior: Posterior,
    clusters: Clusters,
    chains_disagree: bool,
    borders: Borders | None,
    variation: pd.DataFrame | None,
) -> str:
    """One relationship, gradual change or these borders; or that the data cannot tell.

    `chains_disagree` is of the local coefficients. Scattered clusters have no `borders`, and a fit
    without a drift has no `variation`.
    """
    if clusters.regions is not None:
        return _of_known(posterior, clusters, variation)
    sure = 0 if borders is None else int((borders.chances >= _SURE_BORDER).sum())
    several, bordered = int(clusters.supported.sum()) > 1, sure >= _LEAST_BORDER
    border = bordered * (
        f"A border is at least {_SURE_BORDER:.0%} sure between {sure:,} pairs of neighbours"
        + ("" if several else ", though the clusters on either side are not")
        + ": see plot_borders(). "
    )
    if variation is None:
        return (not several) * border + _of_clusters(posterior, clusters, chains_disagree)
    doubt = chains_disagree * f" {disagreeing(posterior)} disagree, so a longer run may differ."
    drifts = _drifts(posterior, variation)
    if several or bordered:
        found = border + (_of_clusters(posterior, clusters, chains_disagree) + " ") * several
        found += f"Beside that, {drifts}." if drifts else "No slope surely drifts as well."
        return found + doubt * (not several)
    labels = posterior["labels"][evenly(posterior.draws, 400)]
    split = np.mean([np.bincount(own).max() < _NEARLY_ALL * len(own) for own in labels])
    if split < _DOUBTFUL:
        aside = f" {split:.0%} of draws have a border, but no one border is sure."
        return (
            without_border(posterior, variation) + aside * bool(split >= 1 - _SURE_BORDER) + doubt
        )
    return (
        f"No border is sure, though {split:.0%} of draws have more than one cluster of some size. "
        + (f"Either way, {drifts}." if drifts else "Nor does any slope surely drift.")
        + f" Read local_coefficients(), and not the clusters.{doubt}"
    )


def _of_known(posterior: Posterior, clusters: Clusters, variation: pd.DataFrame | None) -> str:
    every = np.arange(len(clusters.numbers))
    found = (
        f"Your {len(every):,} regions were held fixed. {_differences(posterior, clusters, every)}"
    )
    if variation is None:
        return f"{found} Without drift=, gradual change would also make them differ."
    drifts = _drifts(posterior, variation)
    found += " Any difference is a jump at their border, beyond gradual change: "
    return found + (f"{drifts}." if drifts else "no slope surely drifts.")


def without_border(posterior: Posterior, variation: pd.DataFrame) -> str:
    """The finding for a model with a drift, which has no clusters or needs none."""
    drift, clustered = posterior.description.drift, "labels" in posterior
    assert drift is not None
    if drifts := _drifts(posterior, variation):
        return f"Gradual change{' with no border' * clustered}: {drifts}."
    terms, slopes = variation.iloc[drift.columns], drift.columns != posterior.data.design.intercept
    by_site = (
        np.mean(sizes_of_drift(posterior)[1] > drift.least_that_matters, axis=0) >= _SURE_DRIFT
    )
    if odd := terms.index[slopes & by_site].tolist()[:_MOST_NAMED]:
        return (
            f"No {'border or ' * clustered}gradual change is sure, but each site has a slope of "
            f"its own in {_and(odd)}."
        )
    found = f"One relationship will do: {'no border is sure, and ' * clustered}"
    found += "no slope that was free to drift surely does."
    if likely := terms.index[slopes & (terms["p_drift"] >= _LIKELY_DRIFT)].tolist()[:_MOST_NAMED]:
        found += f" There are signs of a drift in {_and(likely)}: see variation()."
    return found


def _drifts(posterior: Posterior, variation: pd.DataFrame) -> str:
    """A clause on the slopes that surely drift, the surest first; or nothing."""
    slopes = variation if posterior.data.design.intercept is None else variation[1:]
    sure = slopes[slopes["p_drift"] >= _SURE_DRIFT].sort_values(
        "p_drift", ascending=False, kind="stable"
    )
    named = [f"{term} (sd {number(size)})" for term, size in sure["by_drift"][:_MOST_NAMED].items()]
    named += [f"{len(sure) - _MOST_NAMED} more"] * (len(sure) > _MOST_NAMED)
    subject, verb = ("slopes", "drift") if len(named) > 1 else ("slope", "drifts")
    return f"the {subject} of {_and(named)} {verb} over the map" if named else ""


def _of_clusters(posterior: Posterior, clusters: Clusters, chains_disagree: bool) -> str:
    """How many clusters are supported, where they lie and how they differ."""
    supported, sizes = np.flatnonzero(clusters.supported), np.bincount(clusters.by_row)
    rows, held, data = sizes.sum(), sizes[supported].sum(), posterior.data
    if len(supported) < 2 and not posterior.clustered.any():
        constant = 1 - posterior.indicators()["varies"].any(axis=1).mean()
        if constant > 0.5:
            return (
                "One relationship will do: no term is likely to differ between places. In "
                f"{constant:.0%} of draws none does, and the partition then means nothing."
            )
        return (
            f"No one term is likely to differ between places, though in {1 - constant:.0%} of "
            "draws some term does. In the others the partition means nothing."
        )
    if len(supported) == 0:
        advice = (
            "The relationship may still vary, so read local_coefficients() and not the clusters."
        )
        if chains_disagree:
            advice = f"{disagreeing(posterior)} also disagree on local_coefficients(), so do not "
            advice += "rely on those."
        if posterior.description.scattered:
            advice += " To look for compact regions, pass clustering='regions'."
        return (
            f"No cluster is supported: the draws agree on no one grouping of the places. {advice}"
        )
    others = len(sizes) - len(supported)
    left = f"{rows - held:,} of {rows:,} rows"
    if data.has_places:
        left = f"{len(set(data.place_of_row[~clusters.supported[clusters.by_row]])):,} of "
        left += data.count_places()
    rest = (others > 0) * (
        f" The other {left} are in {others} cluster{'s' * (others > 1)} "
        f"that {'these draws' if chains_disagree else 'the data'} do not bear out."
    )
    if chains_disagree:
        rest += f" {disagreeing(posterior)} disagree, so a longer run or another seed may support "
        rest += "other clusters."
    if len(supported) == 1:
        # A partition may gather what the draws keep apart.
        draws = evenly(posterior.draws, 200)
        own = posterior["labels"][draws] == clusters.matching.component[draws][:, supported]
        if min(held / rows, np.median(own.mean(axis=1))) >= _NEARLY_ALL:
            return f"One relationship will do: no second cluster is supported.{rest}"
        return f"Only one cluster is supported, though one relationship may not do for all.{rest}"
    counts = [f"{size:,} rows" for size in sizes]
    if data.has_places:
        counts = [data.count_places(clusters.by_row == k) for k in range(len(sizes))]
    named = [
        f"cluster {k + 1} ({counts[k]}{_whereabouts(data.sites, clusters.by_site == k)})"
        for k in supported[:_MOST_NAMED]
    ]
    named += [f"{len(supported) - _MOST_NAMED} more"] * (len(supported) > _MOST_NAMED)
    return (
        f"{len(supported)} clusters are supported: {_and(named)}. "
        f"{_differences(posterior, clusters, supported)}{rest}"
    )


def _differences(posterior: Posterior, clusters: Clusters, supported: Array) -> str:
    """The slopes that differ most surely. An intercept's difference depends on the origin."""
    design, beta, found = posterior.data.design, clusters.coefficients[:, supported], []
    names = {k: t.lower() if clusters.regions is None else t for k, t in clusters.titles.items()}
    for term, name in enumerate(design.terms):
        if term == design.intercept or not posterior.description.clustered[term]:
            continue
        mean, covariance = beta[:, :, term].mean(axis=0), np.cov(beta[:, :, term].T, bias=True)
        variance = covariance.diagonal() + covariance.diagonal()[:, None] - 2 * covariance
        z = (mean - mean[:, None]) / np.sqrt(np.maximum(variance, 1e-300))
        low, high = np.unravel_index(z.argmax(), z.shape)
        if np.mean(beta[:, high, term] > beta[:, low, term]) >= _SURE_SIGN:
            ends = (f"{number(mean[k])} in {names[supported[k] + 1]}" for k in sorted((low, high)))
            found.append((-z.max(), f"{name} ({' against '.join(ends)})"))
    if not found:
        return "No one slope differs surely between them."
    return f"They differ most in the slope of {_and([text for _, text in sorted(found)[:2]])}."


def _whereabouts(sites: Sites, members: Array) -> str:
    """A point of the compass, if a cluster lies well to one side of the map or at its centre."""
    if sites.points is None or sites.origin is None:
        return ""
    points = sites.points
    if sites.spherical:
        east = np.cross([0, 0, 1], sites.origin)
        axes = np.array([east, np.cross(sites.origin, east)])
        points = points @ axes.T / np.maximum(np.linalg.norm(axes, axis=1), 1e-300)
    centre, radius = points[members].mean(axis=0), np.sqrt(points.var(axis=0).sum())
    own_radius = np.sqrt(points[members].var(axis=0).sum())
    if np.linalg.norm(centre) < max(0.35 * radius, 0.6 * own_radius):
        return ", near the centre" if own_radius < 0.5 * radius else ""
    return f", in the {_COMPASS.split()[round(np.arctan2(centre[1], centre[0]) / (np.pi / 4)) % 8]}"


def _and(parts: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
