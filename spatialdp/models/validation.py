"""Fit several models to the same folds, and score each on the rows that it has not seen."""

import math
import time
import warnings
from collections.abc import Iterator, Mapping
from concurrent.futures import as_completed
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from spatialdp._progress import Bar, showing_progress
from spatialdp._types import Array, Generator
from spatialdp.description import Choices, Description
from spatialdp.errors import FitWarning, InputError, check_probability, listing, warn
from spatialdp.extension import DeclaredExtension
from spatialdp.inputs.dataset import Arguments, Dataset
from spatialdp.inputs.folds import Folds, deal_folds, last_periods
from spatialdp.inputs.locations import has_geometry
from spatialdp.inputs.new_rows import prepare_new
from spatialdp.inputs.placement import first_rows
from spatialdp.models.assembly import read_data
from spatialdp.models.base import Regression
from spatialdp.models.chains import Sampler
from spatialdp.models.loading import model_of
from spatialdp.models.settings import entropy_of
from spatialdp.results.comparison import check_comparable
from spatialdp.results.export import distinct
from spatialdp.results.fit import held_out_scores, problems_of, was_interrupted
from spatialdp.sampling.runtime import processes
from spatialdp.summaries.scores import score_table

_SAMPLING = "draws", "tune", "chains", "cores", "conjugate", "target_accept", "until", "max_seconds"


@dataclass(frozen=True)
class _Task:
    """One model without one fold, and the rows of that fold."""

    choices: Choices
    data: Dataset
    new: pd.DataFrame
    y: Array
    places: dict[str, Any]
    """The `crs` and `distance` of `predict`."""
    prob: float
    sampling: dict[str, Any]


@dataclass(frozen=True)
class _Outcome:
    scores: pd.DataFrame
    r_hat: float
    seconds: float
    problems: list[str]


def cross_validate(
    models: Mapping[str, Regression],
    folds: int = 5,
    blocks: bool | int | str | None = None,
    executor: Any = None,
    *,
    prob: float = 0.95,
    random_seed: int | Generator | None = None,
    progressbar: bool = True,
    return_rows: bool = False,
    last: int | None = None,
    **sampling: Any,
) -> Any:
    """One row of held-out scores for each named model, best first.

    Parameters
    ----------
    models
        Models of the same rows and response. Each is fitted afresh without each fold.
    folds
        How many. A site's rows are always in the same one.
    blocks
        By default, sites are dealt to the folds at random. `True` makes each fold one compact
        block of the map. A number cuts it into that many blocks, and a column's name takes its
        values as the blocks; those are then dealt to the folds.
    executor
        A `concurrent.futures.Executor` or Dask client, which gets each fit as one task.
    prob
        That of the intervals whose `coverage` is counted.
    return_rows
        Whether to return a second table too, with the fold and the scores of each (model, row).
    last
        In place of folds, hold out the rows at this many of a panel's latest times, and forecast
        them from the rest. The times are those of the first model that has `time=`.
    **sampling
        Arguments of `fit`, such as `draws=` and `until=`.

    Returns
    -------
    `rmse` and `crps`, where lower is better; `log_score`, the mean log density, where higher is;
    `coverage`; each score's `_diff` from the first row's, and the `_diff_se` of that; the worst
    `r_hat` of any fold; and the `seconds` of all folds.
    """
    _check(models, sampling)
    check_probability(prob)
    rng, first = np.random.default_rng(entropy_of(random_seed)), next(iter(models.values()))
    datasets = [model.description.data for model in models.values()]
    if last is not None and blocks:
        raise InputError("last= holds out times, and blocks= places. Pass one of them.")
    if last is None:
        dealt = deal_folds(datasets, first.data, folds, blocks, rng)
    else:
        dealt, folds = last_periods(datasets, last), 1
    sampling |= {"progressbar": False} | ({} if executor is None else {"cores": 1})
    tasks = {}
    for fold, seed in enumerate(rng.integers(2**63, size=folds).tolist()):
        for name, model in models.items():
            try:
                settings = sampling | {"random_seed": seed}
                tasks[name, fold] = _task(model.description, dealt.of_row == fold, prob, settings)
            except InputError as error:
                if last is not None or model.description.on_graph:
                    failure = f"Without the held-out rows, the model {name!r} fails."
                    raise InputError(f"{failure} {error}") from None
                raise InputError(
                    f"Without fold {fold + 1}, the model {name!r} fails. {error} Or use more "
                    "folds=, or smaller blocks=."
                ) from None
    outcomes, began = {}, time.monotonic()
    with showing_progress(progressbar), closing(Bar()) as bar:
        bar.show(f"0 of {len(tasks)} fits", 0, math.inf)
        for key, outcome in _outcomes(tasks, executor):
            outcomes[key] = outcome
            share = len(outcomes) / len(tasks)
            left = (time.monotonic() - began) * (1 / share - 1)
            bar.show(f"{len(outcomes)} of {len(tasks)} fits", share, left)
    by_model = {name: [outcomes[name, fold] for fold in range(folds)] for name in models}
    table, rows = _gather(by_model, dealt, datasets[0].index)
    return (table, rows) if return_rows else table


def _check(models: Any, sampling: dict[str, Any]) -> None:
    named = isinstance(models, Mapping) and len(models) > 0
    if not named or not all(isinstance(model, Regression) for model in models.values()):
        raise InputError(
            "Pass models by name, and not their fits, as cross_validate({'a': first, 'b': second})."
        )
    if unknown := sorted(sampling.keys() - set(_SAMPLING)):
        raise InputError(
            f"cross_validate takes no {unknown[0]}=. Of fit's, it takes {listing(_SAMPLING)}."
        )
    check_comparable({name: model.description for name, model in models.items()}, "scores")
    for model in models.values():
        if (extension := model.description.choices.extension) is not None:
            extension.declared().alone()  # Refuses a function that has since changed.


def _task(description: Description, held: Array, prob: float, sampling: dict[str, Any]) -> _Task:
    """Read the other rows as if they were all the data, so that nothing leaks from those held."""
    whole, choices = description.data, description.choices
    extension = None if choices.extension is None else choices.extension.declared()
    table, crs = whole.frame if extension is None else extension.table, None
    if whole.geometry is not None:
        crs = "planar" if whole.geometry.crs is None else None
        name = distinct([*map(str, table.columns), "geometry"])[-1]
        name = table.geometry.name if has_geometry(table) and whole.coords is None else name
        table = pd.DataFrame(table).assign(**{name: whole.geometry.array})
        table = gpd.GeoDataFrame(table, geometry=name)
    among = across = None
    if whole.located is not None and whole.located.matrix is not None:
        matrix, sites = whole.located.matrix * whole.located.extent, whole.site_of_row
        kept = sites[~held][first_rows(pd.factorize(sites[~held])[0])]
        items = sites[~held] if whole.site is None else kept
        among, across = matrix[np.ix_(items, items)], matrix[np.ix_(sites[held], kept)]
    noise = None if whole.noise is None else whole.noise.formula.text
    sizes: dict[str, Any] = {whole.sizes.argument: whole.sizes.column} if whole.sizes else {}
    sizes["time"] = whole.times and whole.times.column
    if whole.graph is not None:
        kept = whole.site_of_row[~held][first_rows(pd.factorize(whole.site_of_row[~held])[0])]
        if description.on_graph and len(kept) < whole.graph.size:
            raise InputError(
                "It knows only the places of its graph, so it cannot predict held-out ones. Use "
                "compare(), or last= in a panel, or coordinates and another kernel=."
            )
        renumbered = pd.Index(kept).get_indexer(np.arange(whole.graph.size))
        sizes["adjacency"] = whole.graph.merged(renumbered, len(kept))
    arguments = Arguments(
        None, crs, among, whole.site, "raise", whole.weights_column, noise, **sizes
    )
    data = read_data(whole.design.formula.text, table[~held], arguments, choices)
    if not np.allclose(data.design.y, whole.design.y[~held], rtol=1e-9, atol=0):
        raise InputError("Its response depends on the other rows. Compute it as a column first.")
    if extension is not None:
        again = DeclaredExtension(extension.function, table[~held], len(data.site_names))
        again.widened(table[held])
        choices = replace(choices, extension=again)
    prepare_new(data, table[held], crs, across, description.needs_places, description.on_graph)
    places = {"crs": crs, "distance": across}
    return _Task(choices, data, table[held], whole.design.y[held], places, prob, sampling)


def _outcomes(tasks: dict[Any, _Task], executor: Any) -> Iterator[tuple[Any, _Outcome]]:
    """In the order in which they finish."""
    if executor is None:
        yield from ((key, _run(task)) for key, task in tasks.items())
        return
    with processes.submitted(executor, _run, tasks.values()) as futures:
        keys = dict(zip(futures, tasks, strict=True))
        yield from ((keys[future], future.result()) for future in as_completed(futures))


def _run(task: _Task) -> _Outcome:
    with processes.ONE_FIT_AT_A_TIME, showing_progress(False), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Its problems go back with its scores.
        began = time.perf_counter()
        fit = model_of(Sampler(task.choices, task.data, None)).fit(**task.sampling)
        if was_interrupted(fit):
            raise KeyboardInterrupt("Stopped before every fold was fitted, so there are no scores.")
        rng = np.random.default_rng(task.sampling["random_seed"])
        scores = held_out_scores(fit, task.new, task.y, task.prob, rng, **task.places)
        r_hat = fit.diagnostics()["r_hat"].max()
        return _Outcome(scores, r_hat, time.perf_counter() - began, problems_of(fit))


def _gather(
    by_model: dict[str, list[_Outcome]], folds: Folds, index: pd.Index
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The table of models, and that of rows. Warns of each model's first problem."""
    held = folds.of_row >= 0
    index, units = index[held], np.unique(folds.unit_of_row[held], return_inverse=True)[1]
    folds = Folds(folds.of_row[held], units)
    back, rows = np.argsort(np.argsort(folds.of_row, kind="stable")), {}
    for name, outcomes in by_model.items():
        rows[name] = pd.concat([each.scores for each in outcomes]).iloc[back].set_axis(index)
        rows[name].insert(0, "fold", folds.of_row + 1)
        if troubled := [each.problems[0] for each in outcomes if each.problems]:
            warn(
                f"{len(troubled)} of the {len(outcomes)} fits of {name!r} gave a warning, so its "
                f"scores may mislead. The first: {troubled[0]}",
                FitWarning,
            )
    table = score_table(rows, folds.unit_of_row)
    table["r_hat"] = [max(each.r_hat for each in by_model[name]) for name in table.index]
    table["seconds"] = [sum(each.seconds for each in by_model[name]) for name in table.index]
    stacked = pd.concat(rows.values(), keys=range(len(rows)), names=["model"])
    names = pd.Index(list(rows), tupleize_cols=False)  # A tuple is a name like any other.
    return table, stacked.set_axis(stacked.index.set_levels([names], level=[0]))
