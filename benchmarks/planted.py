"""The search for borders, on real maps: what it finds, what it invents, and whether it mixes.

Usage: python -m benchmarks.planted [PART ...]. Results gather in `output/planted/`. Unless it says
otherwise, a fit is one short chain, whose search is that of a default fit.
"""

import sys
import time
from collections.abc import Callable
from functools import cache, partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

import spatialdp as sdp
from benchmarks import planting, studies
from benchmarks.cases import available
from benchmarks.measure import show, sized
from benchmarks.planting import MAPS, covariate, planted, unplanted
from spatialdp.results.clustered import ClusteredFit
from spatialdp.sampling.runtime.legs import Runner
from spatialdp.sampling.search.atlas import overlap
from spatialdp.sampling.search.odds import Scales
from spatialdp.sampling.search.outlines import Polisher
from spatialdp.sampling.search.trials import Trials
from spatialdp.sampling.tuning.survey import Outline
from spatialdp.summaries.convergence import convergence

SHORT = studies.SHORT | {"draws": 20, "tune": 30}
LONGER = sized(150, 20)
SHARES, KINDS = (0.02, 0.1, 0.35), ("level", "slope")
OUTLINES = {"blob": planting.blob, "states": planting.states}
CLOSE = [*product(("south_counties", "mortality"), KINDS), ("switzerland", "slope")]
MOST_BLOBS = 10
FOUND = 0.7
"""Jaccard's index of a planted region and a supported cluster."""


def term_of(name: str, kind: str) -> str:
    return "Intercept" if kind == "level" else MAPS[name].term


def supported(fit: ClusteredFit) -> list[np.ndarray]:
    """Masks of the supported clusters, the largest first."""
    partition, clusters = fit.partition().to_numpy(), fit.clusters()
    return [partition == k for k in clusters.index[clusters["supported"]]]


def best_overlap(region: np.ndarray, others: list[np.ndarray]) -> float:
    return max((overlap(region, other) for other in others), default=0.0)


def as_it_is(name: str) -> dict[str, Any]:
    """A longer chain on the unplanted map, which is left in the folder."""
    fit = unplanted(name).fit(random_seed=0, **SHORT | {"draws": LONGER})
    fit.save(studies.folder_of("planted") / f"{name}.nc")
    best = fit.candidates().head(3)
    return {column: best[column].round(2).to_numpy() for column in ("size", "log_odds", "presence")}


@cache
def unplanted_fit(name: str) -> ClusteredFit:
    return sdp.load(studies.folder_of("planted") / f"{name}.nc")


def log_odds_of(fit: ClusteredFit, region: np.ndarray) -> float:
    """Those of a region that the fit lacks, as if its search had been told of it."""
    position = fit._resumption.position
    runner = Runner(fit.model.step(tune=0), entropy=0)
    side = runner.side_chain(position.bookmarks[0], position.tuned)
    state = side.chain.state
    trials = list(Trials(side, Polisher(side.chain), state).of_seeds([region]))
    if not trials or overlap(trials[0].outline.members, region) < 0.5:
        return -np.inf
    found = Scales(side, state).weigh(trials[0].outline, trials[0].shift)
    return -np.inf if found is None else found.log_odds


def others_of(name: str, fit: ClusteredFit, regions: list[np.ndarray]) -> list[int]:
    """The sizes of its other supported clusters.

    Those are not planted, and on the unplanted map are neither near misses nor in 10% of draws.
    """
    weighed, draws = unplanted_fit(name)._weighed, unplanted_fit(name)._posterior["labels"]
    known = [*regions, ~np.any(regions, axis=0)]
    known += [weighed.members[k - 1] for k in weighed.near_misses.index]
    new = [own for own in supported(fit)[1:] if best_overlap(own, known) < 0.3]
    new = [own for own in new if weighed.present(draws, outline_of(name, own)).mean() < 0.1]
    return [int(own.sum()) for own in new]


def outline_of(name: str, region: np.ndarray) -> Outline:
    """Its site outside is the one farthest from its middle."""
    points = unplanted(name).description.sites.coordinates
    distances = np.linalg.norm(points - points[region].mean(axis=0), axis=1)
    return Outline(1.0 * region, int(region.argmax()), int(np.argmax(distances * ~region)))


def judged(name: str, regions: list[np.ndarray], added: np.ndarray, seed: int) -> dict[str, Any]:
    """A short chain supports whatever it holds. So one that holds another region goes on."""
    began = time.perf_counter()
    fit = planted(name, added).fit(random_seed=seed, **SHORT)
    seconds, odds = time.perf_counter() - began, []
    if others_of(name, fit, regions):
        fit = fit.resume(LONGER, cores=1, progressbar=False)
    for region in regions:
        matches = [overlap(region, members) > 0.5 for members in fit._weighed.members]
        listed = fit.candidates()["log_odds"][matches]
        odds.append(listed.max() if len(listed) else log_odds_of(fit, region))
    overlaps = [best_overlap(region, supported(fit)) for region in regions]
    others = others_of(name, fit, regions)
    return {"overlaps": overlaps, "log odds": odds, "others": others, "seconds": seconds}


def planted_jump(name: str, kind: str, share: float, outline: str) -> dict[str, Any]:
    """It moves the rows by 3 to 5 times the map's roughness, either way.

    The outline `"two"` is a blob, and a second blob apart from it that jumps in the other kind.
    """
    rng = np.random.default_rng(list(f"{name} {kind} {share} {outline}".encode()))
    regions = [OUTLINES.get(outline, planting.blob)(name, share, rng)]
    while outline == "two" and len(regions) < 2:
        second = planting.blob(name, 0.1, rng)
        regions += [] if (second & regions[0]).any() else [second]
    added = np.zeros(len(regions[0]))
    for region, own in zip(regions, sorted(KINDS, key=kind.__ne__), strict=False):
        z = covariate(name, term_of(name, own))
        size = rng.choice([-1, 1]) * rng.uniform(3, 5) * planting.roughness(name)
        added += region * size * z / np.sqrt(np.mean(z**2))
    return judged(name, regions, added, seed=1)


def detectable_jump(name: str, kind: str, share: float) -> dict[str, Any]:
    """It is the size that the unplanted fit calls detectable, in a blob."""
    rng = np.random.default_rng(list(f"{name} {kind} {share}".encode()))
    region, term = planting.blob(name, share, rng), term_of(name, kind)
    size = rng.choice([-1, 1]) * unplanted_fit(name).detectable().loc[term, share]
    fit = planted(name, region * size * covariate(name, term)).fit(random_seed=1, **SHORT)
    return {"overlap": best_overlap(region, supported(fit))}


@cache
def responses_without_a_border(name: str) -> np.ndarray:
    """Replicates × rows, from a fit with a drift. They keep its spatial effect and its drift."""
    model = unplanted(name)
    plain = sdp.SpatialRegression(
        model.formula, model.data, family="t", drift=True, **MAPS[name].options
    )
    fit = plain.fit(random_seed=0, **SHORT | {"draws": 40, "tune": 60})
    fit.sample_predictive(random_seed=0)
    return fit.idata["posterior_predictive"]["y"].to_numpy()[0, ::2]


def null(name: str, number: int) -> dict[str, Any]:
    """As in `judged`, a chain that holds a second cluster goes on."""
    fit = planting.with_response(name, responses_without_a_border(name)[number])
    fit = fit.fit(random_seed=number, **SHORT)
    if len(supported(fit)) > 1:
        fit = fit.resume(LONGER, cores=1, progressbar=False)
    others, real = supported(fit)[1:], unplanted_fit(name)._weighed.members
    return {
        "a second cluster": bool(others),
        "best": fit.candidates()["log_odds"].max(),
        "sizes": [own.sum() for own in others],
        "overlaps with the real map's candidates": [best_overlap(own, real) for own in others],
    }


def close_fit(name: str, kind: str) -> tuple[ClusteredFit, pd.DataFrame]:
    """Bisect a jump's size until the search puts its log odds within ±3, or take another blob.

    Returns the fit, and the row of its candidates.
    """
    rng, term = np.random.default_rng(list(f"{name} {kind}".encode())), term_of(name, kind)
    for _ in range(MOST_BLOBS):
        region = planting.blob(name, 0.1, rng)
        low, high = np.array([0.3, 1.2]) * unplanted_fit(name).detectable().loc[term, 0.1]
        for _ in range(5):
            size = (low + high) / 2
            model = planted(name, region * size * covariate(name, term))
            fit = model.fit(random_seed=1, **SHORT | {"chains": 4, "draws": 4})
            matches = [overlap(region, members) > 0.5 for members in fit._weighed.members]
            best = fit.candidates()[matches].head(1)
            if (best["log_odds"].abs() <= 3).any():
                return fit, best
            low, high = (low, size) if (best["log_odds"] > 0).any() else (size, high)
    raise RuntimeError(f"No jump in {MOST_BLOBS} blobs on {name} had close odds.")


def close_border(name: str, kind: str) -> dict[str, Any]:
    """Two of the four chains go on from each side."""
    fit, best = close_fit(name, kind)
    fit = fit.resume(sized(400, 40), cores=1, progressbar=False)
    outline = fit._resumption.position.survey.candidates[best.index[0] - 1].outline
    labels = fit.idata["posterior"]["labels"].to_numpy()
    present = np.array([fit._weighed.present(chain, outline) for chain in labels])
    r_hat, ess = convergence(1.0 * present[None])
    found = best.iloc[0][["log_odds", "error"]].to_dict()
    found["by chain"] = present.mean(axis=1).round(2)
    found["switches"] = np.count_nonzero(np.diff(present, axis=1))
    return found | {"R-hat": r_hat[0], "ESS": ess[0]}


def language_border(units: str | None, seed: int) -> dict[str, Any]:
    """The candidate that is most like French-speaking Switzerland."""
    model, clustering = unplanted("switzerland"), sdp.Regions(units=units)
    options = MAPS["switzerland"].options | {"clustering": clustering}
    fit = sdp.RegionalRegression(model.formula, model.data, **options).fit(
        random_seed=seed, **SHORT
    )
    french = (model.data["language"] == "fr").to_numpy()
    overlaps = [overlap(french, members) for members in fit._weighed.members]
    best = fit.candidates().iloc[np.argmax(overlaps)]
    fit.plot_borders().figure.savefig(studies.folder_of("planted") / f"swiss-{units}-{seed}.png")
    return {"overlap": max(overlaps), **best[["log_odds", "error", "jump_Intercept"]]}


study = partial(studies.study, "planted")


def of_unplanted() -> pd.DataFrame:
    """The other parts need its fits."""
    return study(as_it_is, zip(available(*sized(MAPS, ["switzerland"]))))


def of_plantings() -> pd.DataFrame:
    cells = [(share, outline) for share in SHARES for outline in OUTLINES] + [(0.1, "two")]
    names = available(*sized(MAPS, ["switzerland"]))
    table = study(planted_jump, ((n, k, *c) for n, k, c in product(names, KINDS, cells)))
    borders = table.explode(["overlaps", "log odds"]).astype({"overlaps": float, "log odds": float})
    weighed = np.isfinite(borders["log odds"])
    strong = borders[~weighed | (borders["log odds"] > 10)]  # A miss may defy weighing.
    columns = {
        "borders": borders.groupby(level=0).size(),
        "with log odds over 10, or none": strong.groupby(level=0).size(),
        "found of those": (strong["overlaps"] >= FOUND).groupby(level=0).sum(),
        "maps": table.groupby(level=0).size(),
        "with another region": table["others"].map(bool).groupby(level=0).sum(),
        "seconds": table["seconds"].groupby(level=0).median(),
    }
    return pd.DataFrame(columns)


def of_detectable() -> pd.DataFrame:
    names = available(*sized(MAPS, ["switzerland"]))
    overlaps = study(detectable_jump, product(names, KINDS, SHARES))["overlap"]
    groups = ((overlaps >= FOUND).groupby(level=level).agg(["sum", "size"]) for level in range(3))
    return pd.concat(groups)


def of_nulls() -> pd.DataFrame:
    names = available("poland", "south_counties", "switzerland")
    table = study(null, product(names, range(sized(20, 2))))
    return table.groupby(level=0).agg({"a second cluster": ["sum", "size"], "best": "max"})


PARTS: dict[str, Callable[[], pd.DataFrame]] = {
    "plantings": of_plantings,
    "detectable": of_detectable,
    "nulls": of_nulls,
    "language": lambda: study(
        language_border, product((None, "district") * len(available("switzerland")), range(3))
    ),
    "close": lambda: study(close_border, (k for k in sized(CLOSE, CLOSE[-1:]) if available(k[0]))),
}

if __name__ == "__main__":
    show("unplanted", of_unplanted())
    for part in sys.argv[1:] or PARTS:
        show(part, PARTS[part]())
