"""What a clustered fit has found, in a few plain sentences."""

import numpy as np

from spatialdp._types import Array
from spatialdp.inputs.sites import Sites
from spatialdp.results.clusters import Clusters
from spatialdp.results.diagnostics import disagreeing
from spatialdp.results.posterior import Posterior
from spatialdp.results.summary import number
from spatialdp.summaries.draws import evenly

_NEARLY_ALL, _SURE_SIGN, _MOST_NAMED = 0.9, 0.99, 4
_COMPASS = "east north-east north north-west west south-west south south-east"


def finding(posterior: Posterior, clusters: Clusters, chains_disagree: bool) -> str:
    """How many clusters are supported, where they lie and how they differ.

    `chains_disagree` is of the local coefficients.
    """
    supported, sizes = np.flatnonzero(clusters.supported), np.bincount(clusters.by_row)
    rows, held = sizes.sum(), sizes[supported].sum()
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
    rest = (others > 0) * (
        f" The other {rows - held:,} of {rows:,} rows are in {others} cluster{'s' * (others > 1)} "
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
    sites = posterior.data.sites
    named = [
        f"cluster {k + 1} ({sizes[k]:,} rows{_whereabouts(sites, clusters.by_site == k)})"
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
    for term, name in enumerate(design.terms):
        if term == design.intercept or not posterior.description.clustered[term]:
            continue
        mean, covariance = beta[:, :, term].mean(axis=0), np.cov(beta[:, :, term].T, bias=True)
        variance = covariance.diagonal() + covariance.diagonal()[:, None] - 2 * covariance
        z = (mean - mean[:, None]) / np.sqrt(np.maximum(variance, 1e-300))
        low, high = np.unravel_index(z.argmax(), z.shape)
        if np.mean(beta[:, high, term] > beta[:, low, term]) >= _SURE_SIGN:
            ends = (f"{number(mean[k])} in cluster {supported[k] + 1}" for k in sorted((low, high)))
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
