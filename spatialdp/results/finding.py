"""What a fit with clusters or a drift has found, in a few plain sentences."""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd

from spatialdp._types import Array
from spatialdp.priors.regions import RegionVoting
from spatialdp.results.borders import Borders
from spatialdp.results.candidates import Weighed
from spatialdp.results.clusters import Clusters, Partitions
from spatialdp.results.diagnostics import disagreeing
from spatialdp.results.places import Places
from spatialdp.results.posterior import Posterior
from spatialdp.results.summary import number
from spatialdp.results.variation import sizes_of_drift
from spatialdp.summaries.draws import evenly

_NEARLY_ALL, _SURE_SIGN, _MOST_NAMED = 0.9, 0.99, 4
_SURE_DRIFT, _SURE_BORDER, _LEAST_BORDER = 0.95, 0.9, 8
"""The last is in pairs of neighbours. Fewer might enclose just one odd place."""
_LEAST_SITES = 3
"""Of a region that is named though it is not supported."""
_DOUBTFUL, _LIKELY_DRIFT = 0.5, 0.8
_SIZEABLE = 100
"""So many sites make a region, however small a share of the map they are."""


def finding(
    posterior: Posterior,
    clusters: Clusters,
    places: Places,
    chains_disagree: bool,
    borders: Borders | None,
    variation: pd.DataFrame | None,
    weighed: Weighed | None,
) -> str:
    """One relationship, gradual change or these borders; or that the data cannot tell.

    `chains_disagree` is of the local coefficients. Scattered clusters have no `borders`, a fit
    without a drift has no `variation`, and one without a search has `weighed` nothing.
    """
    if clusters.regions is not None:
        return _of_known(posterior, clusters, variation)
    sure = 0 if borders is None else int((borders.chances >= _SURE_BORDER).sum())
    several, bordered = int(clusters.supported.sum()) > 1, sure >= _LEAST_BORDER
    unsupported = ""
    if borders is not None and not (several or bordered):
        unsupported = _sure_region(clusters, places, weighed)
    any_sure = several or bordered or bool(unsupported)
    doubtful = "" if weighed is None else weighed.doubt(places, any_sure)
    disagreement = chains_disagree * (
        f" {disagreeing(posterior)} disagree, so a longer run may differ."
    )
    of_clusters = partial(_of_clusters, posterior, clusters, places, chains_disagree, any_sure)

    found = bordered * (
        f"A border is at least {_SURE_BORDER:.0%} sure between {sure:,} pairs of neighbours"
        + ("" if several else ", though the clusters on either side are not")
        + ". "
    )
    if unsupported:
        found = (
            f"A region is at least {_SURE_BORDER:.0%} sure to differ from those around it "
            f"({unsupported}), though it is too small or too blurred to be a supported cluster. "
        )
    if variation is not None and any_sure:
        found += f"{of_clusters()} " if several else ""
        drifts = _drifts(posterior, variation)
        found += f"Beside that, {drifts}." if drifts else "No slope surely drifts as well."
        found += disagreement * (not several)
    elif doubtful and not any_sure:
        found = (
            f"The data cannot tell whether there is a border. The likeliest is round {doubtful}."
        )
        found += _either_way(posterior, variation) + disagreement
    elif variation is None:
        found = (not several) * found + of_clusters()
    else:
        found = _without_a_sure_border(posterior, variation, chains_disagree, disagreement)

    if doubtful and any_sure:
        found += f" The data cannot tell whether there is also a border round {doubtful}."
    if weighed is not None:
        return f"{found} {weighed.power()}"
    sought = isinstance(posterior.description.partition, RegionVoting)
    return found + sought * " No search for borders was made, so one may have been missed."


def _sure_region(clusters: Clusters, places: Places, weighed: Weighed | None) -> str:
    """Where a candidate or a lesser cluster lies that nearly all draws have; or nothing."""
    if weighed is not None and len(sure := weighed.sure):
        return places.describe(weighed.rows[sure[0] - 1])
    sizes = np.bincount(clusters.by_site)
    able = (clusters.matching.presence >= _SURE_BORDER) & (sizes >= _LEAST_SITES)
    able[sizes.argmax()] = False
    return places.describe(clusters.by_row == able.argmax()) if able.any() else ""


def _either_way(posterior: Posterior, variation: pd.DataFrame | None) -> str:
    if variation is None:
        return ""
    drifts = _drifts(posterior, variation)
    return f" Either way, {drifts}." if drifts else " No slope surely drifts."


def _without_a_sure_border(
    posterior: Posterior, variation: pd.DataFrame, chains_disagree: bool, disagreement: str
) -> str:
    """Beside a drift."""
    by_chain = _shares_with_a_border(posterior)
    split, keeping = by_chain.mean(), int((by_chain >= _DOUBTFUL).sum())
    if chains_disagree and np.ptp(by_chain) > _DOUBTFUL:
        disagreement = (
            f" The chains disagree: in {keeping} of the {len(by_chain)}, most draws have a border. "
            "So the share of draws is not its probability, and a longer run may differ."
        )
    if split < _DOUBTFUL:
        aside = f" {split:.0%} of draws have a border, but no one border is sure."
        aside *= bool(split >= 1 - _SURE_BORDER)
        return without_border(posterior, variation) + aside + disagreement
    return (
        f"No border is sure, though {split:.0%} of draws have more than one cluster of some size."
        f"{_either_way(posterior, variation)} Read each place's own coefficients, and not the "
        f"clusters.{disagreement}"
    )


def _shares_with_a_border(posterior: Posterior) -> Array:
    """Of each chain's draws, those that leave a sizeable part out of the largest cluster."""
    labels = posterior["labels"].reshape(posterior.chains, posterior.length, -1)
    labels, sites = labels[:, evenly(posterior.length, 400)], labels.shape[2]
    largest = np.array([[np.bincount(own).max() for own in chain] for chain in labels])
    return np.mean(largest < max(_NEARLY_ALL * sites, sites - _SIZEABLE), axis=1)


def _of_known(posterior: Posterior, clusters: Clusters, variation: pd.DataFrame | None) -> str:
    every = np.arange(len(clusters.numbers))
    found = (
        f"Your {len(every):,} regions were held fixed. {_differences(posterior, clusters, every)}"
    )
    if variation is None:
        return f"{found} Without drift=, gradual change would also make them differ."
    drifts = _drifts(posterior, variation)
    found += " Gradual change was allowed for, so any difference is a jump at their border. "
    return found + (f"Beside that, {drifts}." if drifts else "No slope surely drifts.")


def without_border(posterior: Posterior, variation: pd.DataFrame) -> str:
    """The finding for a model with a drift, which has no clusters or needs none."""
    drift, clustered = posterior.description.drift, "labels" in posterior
    assert drift is not None
    if drifts := _drifts(posterior, variation):
        return f"Gradual change{', and no border was found' * clustered}: {drifts}."
    terms, slopes = variation.iloc[drift.columns], drift.columns != posterior.data.design.intercept
    by_site = (
        np.mean(sizes_of_drift(posterior)[1] > drift.least_that_matters, axis=0) >= _SURE_DRIFT
    )
    if odd := terms.index[slopes & by_site].tolist()[:_MOST_NAMED]:
        return (
            f"No {'border or ' * clustered}gradual change is sure, but each site has a slope of "
            f"its own in {_and(odd)}."
        )
    found = f"One relationship will do: {'no border was found, and ' * clustered}"
    some = bool(slopes.sum() < len(variation) - (posterior.data.design.intercept is not None))
    found += f"no slope surely drifts{', of those that were free to' * some}."
    if likely := terms.index[slopes & (terms["p_drift"] >= _LIKELY_DRIFT)].tolist()[:_MOST_NAMED]:
        return f"{found} There are signs of a drift in {_and(likely)}."
    if (chances := terms["p_drift"][slopes]).max() >= _DOUBTFUL:
        found += (
            f" A drift in {chances.idxmax()} is not ruled out: it is {chances.max():.0%} likely."
        )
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


def _of_clusters(
    posterior: Posterior, clusters: Clusters, places: Places, chains_disagree: bool, bordered: bool
) -> str:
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
            f"{disagreeing(posterior)} also disagree on each place's coefficients, so do not rely "
            "on those."
            if chains_disagree
            else "The relationship may still vary, so read each place's own coefficients, and not "
            "the clusters."
        )
        if posterior.description.scattered:
            advice += " To look for compact regions, pass clustering='regions'."
        return (
            f"No cluster is supported: the draws agree on no one grouping of the places. {advice}"
        )
    others = len(sizes) - len(supported)
    left = f"{len(set(data.place_of_row[clusters.shown == 0])):,} of {data.count_places()}"
    rest = (others > 0) * (
        f" The other {left} are in {others} cluster{'s' * (others > 1)} "
        f"that {'is' if others == 1 else 'are'} not supported."
    )
    if chains_disagree:
        rest += f" {disagreeing(posterior)} disagree, so a longer run or another seed may support "
        rest += "other clusters."
    if len(supported) == 1:
        # A partition may gather what the draws keep apart.
        draws = evenly(posterior.draws, 200)
        own = posterior["labels"][draws] == clusters.matching.component[draws][:, supported]
        if not bordered and min(held / rows, np.median(own.mean(axis=1))) >= _NEARLY_ALL:
            return f"One relationship will do: no second cluster is supported.{rest}"
        return f"Only one cluster is supported, though one relationship may not do for all.{rest}"
    named = [
        f"cluster {k + 1} ({places.describe(clusters.by_row == k)})"
        for k in supported[:_MOST_NAMED]
    ]
    named += [f"{len(supported) - _MOST_NAMED} more"] * (len(supported) > _MOST_NAMED)
    steps = " This model cannot tell borders from gradual change."
    steps += " To tell a border from a gradient, pass drift=True."
    steps *= posterior.description.drift is None and not posterior.description.scattered
    return (
        f"{len(supported)} clusters are supported: {_and(named)}. "
        f"{_differences(posterior, clusters, supported)}{steps}{rest}"
    )


def overlooked(posterior: Posterior, dahl: Clusters, partitions: Partitions, places: Places) -> str:
    """A sentence on any group that Dahl's partition splits up, but that of least VI supports."""
    left = ~dahl.supported[dahl.by_row]
    if left.sum() < _LEAST_BORDER:
        return ""
    whole = partitions.find("vi")
    missed = np.bincount(whole.by_row, left) > np.bincount(whole.by_row) / 2
    if not (missed := missed & whole.supported).any() or whole.supported.sum() < 2:
        return ""
    k, design = int(missed.argmax()), posterior.data.design
    rows, beta = whole.by_row == k, whole.coefficients.mean(axis=0)
    text = f" Another summary of the same draws supports one more group ({places.describe(rows)})"
    gaps = np.abs(beta[k] - beta[whole.by_row[~rows]].mean(axis=0)) * design.x.std(axis=0)
    if gaps.max() > 0:
        term = int(gaps.argmax())
        text += f", where the slope of {design.terms[term]} is {number(beta[k, term])} against "
        text += f"{number(beta[whole.by_row[~rows], term].mean())} elsewhere"
    return f"{text}. To see it, pass partition='vi'."


def _differences(posterior: Posterior, clusters: Clusters, supported: Array) -> str:
    """The largest of the sure gaps in a slope, for a change of one sd in its covariate.

    An intercept's difference depends on the origin, so levels are taken at the covariates' means.
    """
    design, beta, found = posterior.data.design, clusters.coefficients[:, supported], []
    response = "the log rate or log odds of " * posterior.description.linked + design.response
    for term in np.flatnonzero(posterior.description.clustered & (np.ptp(design.x, axis=0) > 0)):
        if gap := _sure_gap(beta[:, :, term], clusters, supported):
            found.append((-gap[0] * design.x[:, term].std(), design.terms[term], gap[1]))
    if not found:
        text = "No one slope differs surely between them."
        if gap := _sure_gap(beta @ design.x.mean(axis=0), clusters, supported):
            text += f" Their levels do: at the covariates' means, {response} is {gap[1]}."
        return text
    (_, name, values), *others = sorted(found)
    text = f"They differ most in the slope of {name}: "
    text += f"for each unit of it, {response} changes by {values}."
    return text + "".join(f" Next comes {name} ({values})." for _, name, values in others[:1])


def _sure_gap(values: Array, clusters: Clusters, supported: Array) -> tuple[float, str] | None:
    """The largest in draws × supported clusters, and its two ends in words.

    Draws that merge the two clusters do not count.
    """
    names = {k: t.lower() if clusters.regions is None else t for k, t in clusters.titles.items()}
    holder, order = clusters.matching.holder[:, supported], np.argsort(mean := values.mean(axis=0))
    pairs = product(order[:_MOST_NAMED], order[-_MOST_NAMED:])
    for low, high in sorted(pairs, key=lambda pair: mean[pair[0]] - mean[pair[1]]):
        apart = (holder[:, low] != holder[:, high]) | (holder[:, low] < 0)
        if np.sum(apart & (values[:, high] > values[:, low])) > _SURE_SIGN * apart.sum():
            ends = (f"{number(mean[k])} in {names[supported[k] + 1]}" for k in sorted((low, high)))
            return mean[high] - mean[low], ", against ".join(ends)
    return None


def _and(parts: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
