"""A `Finding` in plain sentences: whether it varies, where and by how much, and in what way."""

from collections.abc import Sequence

import numpy as np

from spatialdp._advice import Remark, argument, either
from spatialdp.results.finding.value import Finding, Gap
from spatialdp.results.summary import number
from spatialdp.sampling.search.greedy import MOST_REGIONS

_MOST_NAMED, _NAMED_JUMPS, _LOCATED_SLOPES = 4, 2, 2
_SHARES = {0.1: "a tenth", 0.35: "35%"}


def written(found: Finding) -> Remark:
    if (cause := found.withheld) is not None:
        return Remark(
            "No finding is claimed, because a failed check could explain what the fit shows of "
            f"differences between places. {cause.finding}",
            cause.remedy,
        )
    parts = _whether, _regions, _gaps, _slopes, _how, _unsupported, _disagreement, _power
    statement = " ".join(filter(None, (part(found) for part in parts)))
    return Remark(statement, " ".join(_advice(found)))


def _whether(found: Finding) -> str:
    given = bool(found.given) * f" Your {found.given:,} regions were held fixed."
    if found.varies == "yes":
        return f"The relationship varies over the map.{given}"
    size = (
        f"{found.response} by {'less than' if found.varies == 'no' else 'as much as'} "
        f"{number(found.bound)}, where one regression leaves an sd of {number(found.typical)}"
    )
    if found.varies == "no":
        return (
            f"One relationship will do: {_nothing_found(found)}.{given} "
            + (not found.has_drift) * "This model does not allow for gradual change. "
            + bool(found.bound) * f"It is 95% sure that differences between places move {size}."
        ).strip()
    if found.doubt:
        return "The data cannot tell whether there is a border, or any variation at all."
    text = (
        f"The data cannot tell whether the relationship varies over the map.{given} Though "
        f"{_nothing_found(found)}, differences between places may move {size}."
    )
    if found.own_slopes:
        text += (
            f" Either the slope of {_and(found.own_slopes)} differs from site to site, or the "
            "noise is larger where that is extreme."
        )
    if found.likeliest_drift and found.likeliest_drift[1] >= 0.5:
        term, chance = found.likeliest_drift
        text += f" A gradual change in the slope of {term} is {chance:.0%} likely."
    return text


def _nothing_found(found: Finding) -> str:
    parts = []
    if found.given:
        parts.append("no two regions surely differ")
    elif found.constant_share is not None and found.constant_share > 0.5:
        parts.append(f"in {found.constant_share:.0%} of draws no term differs between places")
    elif found.has_clusters:
        regional = found.has_drift and not found.scattered
        parts.append("no border was found" if regional else "no second cluster is supported")
    if found.has_drift:
        parts.append(f"no slope surely drifts{', of those that were free to' * bool(found.held)}")
    return ", and ".join(parts)


def _regions(found: Finding) -> str:
    if found.regions and not found.given:
        named = [f"{region.title} ({region.where})" for region in found.regions]
        return f"{len(named)} clusters are supported: {_and(named)}."
    if found.lesser_region:
        return (
            f"A region is at least 90% sure to differ from those around it ({found.lesser_region}),"
            " though it is too small or too blurred to be a supported cluster."
        )
    return ""


def _gaps(found: Finding) -> str:
    if not found.regions or found.varies != "yes":
        return ""
    slopes = [gap for gap in found.gaps if gap.term is not None]
    texts = [] if slopes else ["No one slope differs surely between them."]
    for rank, gap in enumerate(slopes[:_MOST_NAMED]):
        lead = (
            f"The slope of {gap.term} is"
            if rank
            else f"They differ most in the slope of {gap.term}: for each unit of it, "
            f"{found.response} changes by"
        )
        texts.append(f"{lead} {_means(gap)}{_jump(gap)}.")
    if more := [str(gap.term) for gap in slopes[_MOST_NAMED:]]:
        texts.append(f"They also differ in {_and(more)}.")
    for gap in found.gaps[len(slopes) :]:
        texts.append(f"At the covariates' means, {found.response} is {_means(gap)}{_jump(gap)}.")
    return " ".join(texts)


def _means(gap: Gap) -> str:
    pairs = zip(gap.means, gap.titles, strict=True)
    return ", against ".join(f"{number(mean)} in {title}" for mean, title in pairs)


def _jump(gap: Gap) -> str:
    if gap.jump is None:
        return ""
    mean, lower, upper = map(number, gap.jump)
    return (
        f", on average; at their border it jumps by {mean} (95% interval {lower} to {upper}) into "
        f"{gap.titles[1]}"
    )


def _slopes(found: Finding) -> str:
    texts = []
    for rank, slope in enumerate(found.slopes):
        low, high = (
            f"{number(end)} in the {side} tenth of the map"
            + f" ({where})" * (rank < _LOCATED_SLOPES)
            for end, side, where in zip(slope.ends, ("lowest", "highest"), slope.where, strict=True)
        )
        texts.append(f"The slope of {slope.term} runs from {low} to {high}.")
    return " ".join(texts)


def _how(found: Finding) -> str:
    drifts = bool(found.drifting) * (
        f"the slope{'s' * (len(found.drifting) > 1)} of {_and(found.drifting)} "
        f"drift{'s' * (len(found.drifting) == 1)} over the map"
    )
    doubt = ""
    if found.doubt:
        k, where, odds, error, presence = found.doubt
        doubt = (
            f"round candidate {k} ({where}), which has log odds of {odds:.1f} ± {error:.1f} and is "
            f"in {presence:.0%} of draws."
        )
    if found.how in ("borders", "clusters"):
        texts = [_of_given(found) if found.given else _of_found(found)]
        if found.has_drift:
            texts.append(f"Beside that, {drifts}." if drifts else "No slope surely drifts as well.")
        texts += [f"The data cannot tell whether there is also a border {doubt}"] * bool(doubt)
        return " ".join(filter(None, texts))
    if found.how is None:
        return doubt and f"The likeliest is {doubt}"
    doubt = doubt and f"The data cannot tell whether there is a border. The likeliest is {doubt}"
    if found.how == "gradually":
        which = drifts or "the data cannot tell in which slope"
        return f"Gradual change{_beside_gradual_change(found)}: {which}. {doubt}".strip()
    if found.how == "by site":
        own = f"Each site has a slope of its own in {_and(found.own_slopes)}"
        return f"{own}, though {_nothing_found(found)}. {doubt}".strip()
    if found.given and not found.has_drift:
        return _of_given(found)
    if not found.has_drift:
        return f"The draws agree on no one grouping of the places. {doubt}".strip()
    kind = "clusters" if found.scattered else "a border"
    return f"The data cannot tell whether that is by {kind} or gradually. {doubt}".strip()


def _beside_gradual_change(found: Finding) -> str:
    if not found.has_clusters or found.doubt:
        return ""
    if found.given:
        return ", and no jump between the regions is sure"
    if found.scattered:
        return ", and no second cluster is supported"
    if np.mean(found.shares_with_a_border) >= 0.5:
        return ", and most draws have a border too, though no one border is sure"
    return ", and no border was found"


def _of_found(found: Finding) -> str:
    text = bool(found.sure_pairs) * (
        f"A border is at least 90% sure between {found.sure_pairs:,} pairs of neighbours"
        f"{', though the clusters on either side are not' * (not found.regions)}."
    )
    if not (found.has_drift or found.scattered):
        text += " This model cannot tell borders from gradual change."
    return text.strip()


def _of_given(found: Finding) -> str:
    if not found.has_drift:
        return "This model has no drift, so gradual change would also make them differ."
    if not found.touch:
        return "No two of them touch, so the data cannot tell a jump from gradual change."
    held = [str(gap.term) for gap in found.gaps if gap.term in found.held]
    return bool(held) * (
        f"The slope of {_and(held)} was not free to drift, so gradual change would also make it "
        "differ."
    )


def _unsupported(found: Finding) -> str:
    (places, count), text = found.others, ""
    if count and found.regions:
        text = f"The other {places} are in {count} cluster{'s' * (count > 1)} that "
        text += f"{'is' if count == 1 else 'are'} not supported."
    elif count and not found.any_supported and found.varies != "no":
        text = "No cluster is supported, so read each place's own coefficients."
    if found.overlooked:
        text += f" Another summary of the same draws supports one more group ({found.overlooked})."
    return text.strip()


def _disagreement(found: Finding) -> str:
    if not found.disagreeing:
        return ""
    shares = np.array(found.shares_with_a_border or [0.0])
    if np.ptp(shares) > 0.5:
        return (
            f"The chains disagree: in {np.sum(shares >= 0.5)} of the {len(shares)}, most draws "
            "have a second cluster of some size. A longer run may differ."
        )
    return f"{found.disagreeing} disagree on each place's coefficients, so a longer run may differ."


def _power(found: Finding) -> str:
    if (power := found.power) is None:
        return found.sought * "No search for borders was made, so one may have been missed."
    if not power.complete:
        return (
            f"The search stopped at its limit of {MOST_REGIONS} regions, or for want of time or of "
            "room for clusters, so it may have missed others."
        )
    if not power.jumps:
        return "On this map the search cannot say how large a jump it would have found."
    named = [
        f"{number(size)} in {'level' if term == found.level else f'the slope of {term}'}"
        for term, size in power.jumps.items()
    ][: _NAMED_JUMPS + (found.level in power.jumps)]
    return (
        f"Over {_SHARES[power.share]} of the map, a jump of {', or '.join(named)}"
        f"{', on the scale of the link,' * found.linked} would have been found four times in five."
    )


def _advice(found: Finding) -> list[str]:
    advice = []
    if found.varies == "yes" and not (found.has_drift or found.scattered):
        instead = f" in place of {argument('select', True)}" * (found.constant_share is not None)
        advice.append(f"To tell a border from a gradient, pass {argument('drift', True)}{instead}.")
    if found.scattered and not found.regions and found.how != "gradually" and found.varies != "no":
        advice.append(f"To look for compact regions, pass {argument('clustering', 'regions')}.")
    if found.overlooked:
        advice.append(f"To see that group, pass {argument('partition', 'vi')}.")
    if found.power is not None:
        advice.append(f"A smaller jump can be tested with {either('Known', '--known')}.")
    return advice


def _and(parts: Sequence[str]) -> str:
    shown = [
        *parts[:_MOST_NAMED],
        *[f"{len(parts) - _MOST_NAMED} more"] * (len(parts) > _MOST_NAMED),
    ]
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))
