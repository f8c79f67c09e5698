"""In which terms some clusters surely differ."""

from itertools import product

import numpy as np

from spatialdp._types import Array
from spatialdp.results.clusters import Clusters
from spatialdp.results.contrasts import can_jump
from spatialdp.results.finding.value import Gap, Jump
from spatialdp.results.posterior import Posterior
from spatialdp.summaries.draws import evenly
from spatialdp.summaries.intervals import describe

_SURE_SIGN, _TRIED = 0.99, 4


def titles_of(clusters: Clusters) -> list[str]:
    titles = list(clusters.titles.values())[1:]
    return titles if clusters.regions is not None else [title.lower() for title in titles]


def sure_gaps(posterior: Posterior, clusters: Clusters, touching: Array) -> tuple[Gap, ...]:
    """Each slope's widest, by what it does over one sd of its covariate. Then the level's."""
    description, design, found = posterior.description, posterior.data.design, []
    jumps = can_jump(posterior)
    for term in np.flatnonzero(description.clustered & (np.ptp(design.x, axis=0) > 0)):
        draws = clusters.coefficients[:, :, term], clusters.levels[:, :, term]
        if gap := _widest(clusters, design.terms[term], *draws, touching & jumps[term]):
            width = max(abs(gap.means[1] - gap.means[0]), abs(gap.jump.mean) if gap.jump else 0)
            found.append((width * design.x[:, term].std(), gap))
    gaps = [gap for _, gap in sorted(found, key=lambda entry: -entry[0])]
    if design.intercept is not None and description.clustered[design.intercept]:
        centre, borders = design.x.mean(axis=0), touching & (description.drift is not None)
        levels = clusters.levels @ centre
        if gap := _widest(clusters, None, levels, levels, borders):
            gaps.append(_with_effect(posterior, clusters, gap))
    return tuple(gaps)


def _widest(
    clusters: Clusters, term: str | None, means: Array, levels: Array, borders: Array
) -> Gap | None:
    """`means` and `levels` are draws × clusters, and `borders` says which pairs can have a jump."""
    supported, titles = np.flatnonzero(clusters.supported), titles_of(clusters)
    mean, level = means.mean(axis=0), levels.mean(axis=0)
    order = supported[np.argsort(mean[supported])]
    extremes = {tuple(sorted(pair)) for pair in product(order[:_TRIED], order[-_TRIED:])}
    steps = np.abs(level[:, None] - level) * np.triu(borders)
    steps *= clusters.supported[:, None] & clusters.supported
    steepest = np.transpose(np.unravel_index(np.argsort(-steps, None)[:_TRIED], steps.shape))
    pairs = [(a, b) for a, b in steepest if steps[a, b]]
    pairs += sorted(extremes, key=lambda pair: (-abs(mean[pair[0]] - mean[pair[1]]), pair))
    # A sure jump is told in preference to a difference of the means.
    for values, (first, second) in [
        *((levels, pair) for pair in pairs if borders[pair]),
        *((means, pair) for pair in pairs if pair[0] != pair[1]),
    ]:
        apart = clusters.apart(first, second)
        change = (values[:, second] - values[:, first])[apart]
        if max(np.sum(change > 0), np.sum(change < 0)) > _SURE_SIGN * len(change):
            jump = None
            if borders[first, second]:
                step = np.where(apart, levels[:, second] - levels[:, first], 0.0)
                jump = Jump(*describe(step[None], 0.95)[0, [0, 2, 3]])
            return Gap(term, (titles[first], titles[second]), (mean[first], mean[second]), jump)
    return None


def _with_effect(posterior: Posterior, clusters: Clusters, gap: Gap) -> Gap:
    """A region's level is that of its places, whose spatial effect is part of it."""
    effect = posterior.effect(slice(None), evenly(posterior.draws, 200)).mean(axis=0, dtype=float)
    pair = [titles_of(clusters).index(title) for title in gap.titles]
    centre = posterior.data.design.x.mean(axis=0)
    first, second = (
        clusters.coefficients[:, k].mean(axis=0) @ centre + effect[clusters.by_row == k].mean()
        for k in pair
    )
    return gap._replace(means=(first, second))
