"""The rules by which a fit's draws and checks come to its `Finding`."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from spatialdp.inputs.dataset import Dataset
from spatialdp.priors.regions import RegionVoting
from spatialdp.results.borders import Borders
from spatialdp.results.candidates import Weighed
from spatialdp.results.causes import explaining, hiding
from spatialdp.results.clusters import METHODS, Clusters, Partitions
from spatialdp.results.diagnostics import BAD_R_HAT, WORST_LOCAL, disagreeing
from spatialdp.results.finding.gaps import sure_gaps, titles_of
from spatialdp.results.finding.value import Failure, Finding, How, Region, Slope
from spatialdp.results.places import Places
from spatialdp.results.posterior import Posterior
from spatialdp.results.scatter import lie_scattered
from spatialdp.results.spread import Spread, spread
from spatialdp.results.variation import sizes_of_drift
from spatialdp.summaries.draws import evenly

_SURE_DRIFT, _LIKELY_DRIFT = 0.95, 0.8
_SURE_BORDER, _LEAST_BORDER = 0.9, 8
"""The last is in pairs of neighbours. Fewer might enclose just one odd place."""
_LEAST_SITES = 3
"""Of a region that is named though it is not supported."""
_NEARLY_ALL, _SIZEABLE = 0.9, 100
"""A draw has a border if its largest cluster leaves out a tenth of the sites, or so many."""
_LARGE = 1 / 3
"""Variation is large from this share of what one regression leaves: a ninth of the variance."""
_FEW_SITES = 20
"""Regions of fewer sites in all could be only odd rows."""
_MOST_NAMED, _EXTREME = 4, 0.1


class Partitioned(NamedTuple):
    """What a fit with clusters adds to the evidence."""

    clusters: Clusters
    partitions: Partitions
    borders: Borders
    weighed: Weighed | None


def find(
    posterior: Posterior,
    places: Places,
    tables: tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame, pd.DataFrame],
    partitioned: Partitioned | None = None,
) -> Finding:
    """The `tables` are those of variation, local coefficients, failed checks and diagnostics."""
    (variation, local, failed, diagnostics), description = tables, posterior.description
    design, whole = posterior.data.design, spread(posterior)
    found = Finding(
        "cannot tell",
        None,
        None,
        description.predictor_in_words,
        whole.bound,
        description.typical,
        linked=description.linked,
        level=None if design.intercept is None else design.terms[design.intercept],
        disagreeing=disagreeing(posterior) * bool(diagnostics["r_hat"][WORST_LOCAL] > BAD_R_HAT),
    )
    found = _of_the_drift(found, posterior, variation)
    if partitioned is not None:
        found = _of_the_clusters(found, posterior, places, partitioned)
    found = _decided(found, whole)
    if found.varies == "yes":
        found = replace(found, slopes=_slopes(found, posterior, places, variation, local))
    if found.varies == "no":
        causes = hiding(failed)
    else:
        shown = found.varies == "yes" or found.doubt is not None
        of_odd_rows = partitioned is not None and _may_be_odd_rows(
            found, posterior.data, partitioned.clusters
        )
        causes = explaining(failed, of_odd_rows) if shown else failed[:0]
    if causes.empty:
        return found
    cause = Failure(causes.index[0], *causes.iloc[0][["finding", "remedy"]])
    return replace(found, varies="cannot tell", how=None, withheld=cause)


def _decided(found: Finding, whole: Spread) -> Finding:
    if how := _how(found, whole):
        return replace(found, varies="yes", how=how)
    signs = found.likeliest_drift is not None and found.likeliest_drift[1] >= _LIKELY_DRIFT
    open_question = signs or found.doubt or found.own_slopes
    ruled_out = found.bound < _LARGE * found.typical and not open_question
    return replace(found, varies="no") if ruled_out else found


def _how(found: Finding, whole: Spread) -> How | None:
    """The way in which the relationship varies, if it surely does."""
    if found.given:
        if any(gap.jump and gap.jump.sure for gap in found.gaps):
            return "borders"
        if not all(gap.jump for gap in found.gaps):
            return "clusters"
    elif found.regions or found.sure_pairs or found.lesser_region:
        return "borders" if found.has_drift and not found.scattered else "clusters"
    no_border = np.mean(found.shares_with_a_border or 0) < 0.5 and not found.doubt
    if found.drifting or (whole.gradual and no_border):
        return "gradually"
    if whole.sure or found.gaps:
        return "cannot tell"
    return "by site" if found.own_slopes and found.panel else None


def _of_the_drift(found: Finding, posterior: Posterior, variation: pd.DataFrame) -> Finding:
    drift, design = posterior.description.drift, posterior.data.design
    if drift is None:
        return found
    is_slope = np.ptp(design.x, axis=0) > 0
    chances = variation["p_drift"].iloc[drift.columns][is_slope[drift.columns]]
    chances = chances.sort_values(ascending=False, kind="stable")
    by_site = np.mean(sizes_of_drift(posterior)[1] > drift.least_that_matters, axis=0)
    own = drift.columns[(by_site >= _SURE_DRIFT) & is_slope[drift.columns]]
    return replace(
        found,
        has_drift=True,
        panel=posterior.data.often_repeats,
        drifting=tuple(chances.index[chances >= _SURE_DRIFT]),
        own_slopes=tuple(variation.index[own]),
        likeliest_drift=next(iter(chances.items()), None),
        held=tuple(term for term in variation.index[is_slope] if term not in chances.index),
    )


def _of_the_clusters(
    found: Finding, posterior: Posterior, places: Places, partitioned: Partitioned
) -> Finding:
    (clusters, _, borders, weighed), description = partitioned, posterior.description
    supported, titles = np.flatnonzero(clusters.supported), titles_of(clusters)
    found = replace(found, has_clusters=True, scattered=description.scattered)
    if len(supported) > 1:
        touching = clusters.touching(borders.pairs)
        regions = (
            Region(titles[k], places.describe(clusters.by_row == k) if i < _MOST_NAMED else "")
            for i, k in enumerate(supported)
        )
        gaps = sure_gaps(posterior, clusters, touching)
        found = replace(found, regions=tuple(regions), gaps=gaps, touch=bool(touching.any()))
    if clusters.regions is not None:
        return replace(found, given=len(titles))
    if not description.scattered:
        sure = int((borders.chances >= _SURE_BORDER).sum())
        found = replace(found, sure_pairs=sure * (sure >= _LEAST_BORDER))
        if not (found.regions or found.sure_pairs):
            found = replace(found, lesser_region=_lesser_region(clusters, places, weighed))
    if indicators := posterior.indicators():
        found = replace(found, constant_share=1 - indicators["varies"].any(axis=1).mean())
    any_sure = bool(found.regions or found.sure_pairs or found.lesser_region)
    left = len(set(posterior.data.place_of_row[clusters.shown == 0]))
    return replace(
        found,
        any_supported=len(supported) > 0,
        others=(f"{left:,} of {posterior.data.count_places()}", len(titles) - len(supported)),
        overlooked=_overlooked(partitioned, places),
        doubt=weighed.doubt(places, any_sure) if weighed else None,
        shares_with_a_border=_shares_with_a_border(posterior),
        sought=isinstance(description.partition, RegionVoting),
        power=weighed.power() if weighed else None,
    )


def _lesser_region(clusters: Clusters, places: Places, weighed: Weighed | None) -> str:
    """Where a candidate or a lesser cluster lies that nearly all draws have; or nothing."""
    if weighed is not None and len(sure := weighed.sure):
        return places.describe(weighed.rows[sure[0] - 1])
    sizes = np.bincount(clusters.by_site)
    able = (clusters.matching.presence >= _SURE_BORDER) & (sizes >= _LEAST_SITES)
    able[sizes.argmax()] = False
    return places.describe(clusters.by_row == able.argmax()) if able.any() else ""


def _overlooked(partitioned: Partitioned, places: Places) -> str:
    """Where a group lies that Dahl's partition splits up, but that of least VI supports."""
    dahl = partitioned.clusters
    left = ~dahl.supported[dahl.by_row]
    if dahl.name != METHODS["dahl"] or left.sum() < _LEAST_BORDER:
        return ""
    whole = partitioned.partitions.find("vi")
    missed = np.bincount(whole.by_row, left) > np.bincount(whole.by_row) / 2
    if not (missed := missed & whole.supported).any() or whole.supported.sum() < 2:
        return ""
    return places.describe(whole.by_row == missed.argmax())


def _shares_with_a_border(posterior: Posterior) -> tuple[float, ...]:
    labels = posterior["labels"].reshape(posterior.chains, posterior.length, -1)
    labels, sites = labels[:, evenly(posterior.length, 400)], labels.shape[2]
    largest = np.array([[np.bincount(own).max() for own in chain] for chain in labels])
    return tuple(np.mean(largest < max(_NEARLY_ALL * sites, sites - _SIZEABLE), axis=1))


def _slopes(
    found: Finding,
    posterior: Posterior,
    places: Places,
    variation: pd.DataFrame,
    local: pd.DataFrame,
) -> tuple[Slope, ...]:
    """Those that surely drift; or else the one that does most, unless regions tell of it."""
    design = posterior.data.design
    sizes = (local.std() * design.x.std(axis=0)).sort_values(ascending=False, kind="stable")
    terms = [term for term in sizes.index if term in (found.drifting or found.own_slopes)]
    if not (terms or found.gaps or found.lesser_region):
        terms = [term for term in sizes.index[:1] if sizes[term] > 0]
    slopes = []
    for term in terms[:_MOST_NAMED]:
        values = local[term].to_numpy()
        low, high = np.quantile(values, [_EXTREME, 1 - _EXTREME])
        lowest, highest = values <= low, values >= high
        ends = values[lowest].mean(), values[highest].mean()
        where = places.describe(lowest), places.describe(highest)
        slopes.append(Slope(term, variation["by_drift"][term], ends, where))
    return tuple(slopes)


def _may_be_odd_rows(found: Finding, data: Dataset, clusters: Clusters) -> bool:
    """Scattered clusters can take up any fault in the noise. Compact ones can only if small."""
    if found.given or found.how in ("gradually", "by site"):
        return False
    if found.how in (None, "cannot tell"):
        return found.scattered
    labels = clusters.by_site
    if len(labels) - np.bincount(labels).max() < min(_FEW_SITES, len(labels) / 5):
        return True
    return found.scattered and lie_scattered(data, clusters)
