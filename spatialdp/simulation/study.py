"""Run many replicates of many designs, on any executor, resumably."""

import hashlib
import os
from collections.abc import Iterable
from concurrent.futures import Executor, as_completed
from contextlib import ExitStack
from itertools import product
from pathlib import Path
from typing import Any

import geopandas as gpd
from rich.progress import track

from spatialdp._sources import fingerprint
from spatialdp.errors import FitWarning, InputError, check_choice, check_count, warn
from spatialdp.families import FAMILIES
from spatialdp.models.clustered import ClusteredRegression
from spatialdp.priors.partition import Clustering
from spatialdp.priors.specification import Priors, in_words
from spatialdp.sampling.runtime.processes import local_executor, submitted
from spatialdp.simulation.designs import (
    FORMULA,
    PAPER_LAYOUTS,
    PAPER_SIGNALS,
    check_design,
    simulate,
)
from spatialdp.simulation.records import KEY, Study, append, check_same_code, open_study
from spatialdp.simulation.replicate import Replicate, score, scored_terms


def run_study(
    path: str | os.PathLike[str],
    designs: Iterable[tuple[str, ...]] | None = None,
    replicates: int = 100,
    *,
    priors: Priors | None = None,
    clustering: str | Clustering = "dp",
    family: str = "gaussian",
    drift: bool | str = False,
    formula: str = FORMULA,
    sites: gpd.GeoDataFrame | int | None = None,
    draws: int = 1000,
    tune: int = 200,
    chains: int = 1,
    random_seed: int = 0,
    executor: Executor | None = None,
    progressbar: bool = True,
) -> Study:
    """Fit `ClusteredRegression` to simulated data sets, and store each result as it arrives.

    Run it again to resume: finished replicates are kept, and failed ones are tried again. Only
    the code that began a study can add to it. Studies with one `random_seed` fit the same data
    sets, whatever their priors or executor.

    Parameters
    ----------
    path
        The study's file, such as `"study.jsonl"`.
    designs
        Each a layout, a signal and perhaps a defect, as `simulate` takes them. By default, the
        paper's nine.
    formula
        What is fitted. Those of `x1` to `x6` that are among its terms are scored.
    executor
        Any `concurrent.futures.Executor`, such as Dask's `client.get_executor()`. By default,
        one local process for each processor.
    """
    given = list(map(tuple, product(PAPER_LAYOUTS, PAPER_SIGNALS) if designs is None else designs))
    for design in given:
        check_design(*design)
    chosen = dict.fromkeys((*design, "none")[:3] for design in given)
    counts = {"replicates": replicates, "draws": draws, "chains": chains}
    for name, value in (counts | {"tune": tune, "random_seed": random_seed}).items():
        check_count(name, value, int(name in counts))
    model_options: dict[str, Any] = {"priors": priors, "clustering": clustering, "family": family}
    model_options["drift"] = drift
    fit_options = {"draws": draws, "tune": tune, "chains": chains}
    # A mistake in the options is refused once, here, and not by every replicate.
    check_choice("family", family, FAMILIES)
    counts_only = "exposure" in FAMILIES[family].arguments
    model_options |= {"exposure": "expected"} if counts_only else {}
    if counts_only and any(signal != "counts" for _, signal, _ in chosen):
        raise InputError(f"family={family!r} needs designs whose signal is 'counts'. Name them.")
    example = simulate(signal="counts" if counts_only else "strong", sites=sites, random_seed=0)
    model = ClusteredRegression(formula, example, **model_options)
    if not (terms := scored_terms(model)):
        raise InputError(
            f"The formula {formula!r} has none of x1 to x6 as a term to score. Add one."
        )
    settings: dict[str, Any] = {
        "priors": in_words(model.priors),
        "clustering": repr(model.clustering),
        "sites": _describe_sites(sites),
        "random_seed": random_seed,
        **fit_options,
    }
    settings |= {} if family == "gaussian" else {"family": family}
    settings |= {"drift": drift} if drift else {}
    settings |= {} if formula == FORMULA else {"formula": formula, "terms": terms}
    path = Path(path)
    begun = open_study(path, settings)
    done = set(begun.replicates[KEY].itertuples(index=False, name=None))
    # Replicate by replicate, so that a study stopped early has some of every design.
    every = [(a, b, defect, number) for number in range(replicates) for a, b, defect in chosen]
    keys = [key for key in every if key not in done]
    if keys:
        check_same_code(begun, path)
    common = random_seed, sites, model_options, fit_options, fingerprint()
    tasks = [Replicate(a, b, number, *common, defect, formula) for a, b, defect, number in keys]
    with ExitStack() as stack:
        if executor is None:
            executor = stack.enter_context(local_executor())
        futures = dict(
            zip(stack.enter_context(submitted(executor, score, tasks)), keys, strict=True)
        )
        finished = as_completed(futures)
        for future in track(finished, "Replicates", len(futures), disable=not progressbar):
            try:
                result = future.result()
            except Exception as error:
                result = {"error": f"{type(error).__name__}: {error}"}
            append(path, dict(zip(KEY, futures[future], strict=True)) | result)
    study = Study(path)
    if len(study.failures):
        warn(
            f"{len(study.failures)} replicate(s) failed, the first with "
            f"{study.failures['error'].iloc[0]}. See study.failures, and run again to retry them.",
            FitWarning,
        )
    return study


def _describe_sites(sites: gpd.GeoDataFrame | int | None) -> str:
    if isinstance(sites, gpd.GeoDataFrame):
        return hashlib.sha256(b"".join(sites.geometry.to_wkb())).hexdigest()[:16]
    return "Georgia" if sites is None else f"{sites} points"
