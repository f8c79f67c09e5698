"""Everything that a model takes from the user's table, checked and aligned row by row."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, TypeAlias

import geopandas as gpd
import numpy as np
import pandas as pd

from spatialdp._types import Array
from spatialdp.errors import InputError, check_choice
from spatialdp.inputs import table
from spatialdp.inputs.adjacency import check_graph, contiguity, given_graph
from spatialdp.inputs.counts import Sizes, code_event, keep_high_codes
from spatialdp.inputs.design import Design, build_design, check_rank, check_sizes
from spatialdp.inputs.files.declared import REMEMBERED
from spatialdp.inputs.formulas.columns import (
    column_labels,
    formula_columns,
    is_factor,
    stored_column,
)
from spatialdp.inputs.formulas.formula import ParsedFormula, parse_formula
from spatialdp.inputs.graph import Graph
from spatialdp.inputs.groups import Groups, groups_of
from spatialdp.inputs.names import KINDS_OF_PLACE, identifying_columns
from spatialdp.inputs.noise import parse_noise
from spatialdp.inputs.placement import Placement, first_rows
from spatialdp.inputs.sites import Sites
from spatialdp.inputs.times import Times, check_times, guess_times, read_times
from spatialdp.inputs.weights import check_range, read_amounts
from spatialdp.thresholds import PANEL_SHARE

Response: TypeAlias = Literal["real", "count", "binary"]


class Observations(NamedTuple):
    """What a family needs to know of some rows, in the user's units. New rows' `y` is NaN."""

    y: Array
    weights: Array
    noise_x: Array
    """Rows × the terms of `noise=`, if any."""
    size: Array
    """The exposure or the number of trials, which is 1 if no column was named."""
    offset: Array
    gap: Array | None = None
    """Under `time=`, the steps since the site's row before, which are infinite if there is none."""
    noise_modes: Array | None = None
    """Rows × the modes that the noise's scale follows over the map, if it does."""

    def take(self, rows: Any) -> "Observations":
        return Observations._make(column if column is None else column[rows] for column in self)


@dataclass(frozen=True)
class Dataset:
    """The rows in use, in the user's order and units."""

    frame: pd.DataFrame
    """The columns that the model reads and those that name its sites, on the user's index."""
    design: Design
    geometry: gpd.GeoSeries | None
    coords: tuple[str, str] | None
    site: str | None
    site_of_row: Array
    site_names: pd.Index
    located: Sites | None
    notes: tuple[str, ...]
    """What was dropped or assumed, for the summary to say."""
    weights: Array
    weights_column: str | None
    """Each row's known precision, which is 1 if no column was named."""
    noise: Design | None
    """The terms of `noise=`, after an intercept."""
    sizes: Sizes | None = None
    kept: Array | None = None
    """A mask of the user's rows. A saved fit has none."""
    missing_values: tuple[str, ...] = ()
    """Those with which the table was read, and which hold for new rows too."""
    times: Times | None = None
    graph: Graph | None = None
    groups: Groups | None = None
    guessed_times: Times | None = None
    """Without `time=`, those of a column that could serve for it, and is not in the `frame`."""
    noise_modes: Array | None = None
    """As in `Observations`. They come with the model's drift."""

    @property
    def observations(self) -> Observations:
        noise_x = self.design.x[:, :0] if self.noise is None else self.noise.x[:, 1:]
        size = np.ones(len(self.weights)) if self.sizes is None else self.sizes.values
        gap = None if self.times is None else self.times.gaps
        rest = size, self.design.offset, gap, self.noise_modes
        return Observations(self.design.y, self.weights, noise_x, *rest)

    @property
    def is_panel(self) -> bool:
        """Whether any site has several rows."""
        return len(self.site_names) < len(self.frame)

    @property
    def often_repeats(self) -> bool:
        """Whether so many do that a site's own effect can be told from its rows' noise."""
        return len(self.frame) > (1 + PANEL_SHARE) * len(self.site_names)

    @property
    def site_labels(self) -> pd.Index:
        """Each site's name under `site=`, or else the label of its first row."""
        return self.index[first_rows(self.site_of_row)] if self.site is None else self.site_names

    @property
    def units(self) -> Groups | None:
        """Those of `Regions(units=)`."""
        return None if self.groups is None or self.groups.known else self.groups

    @property
    def place_of_row(self) -> Array:
        """A *place* is what has one cluster: a site, or a unit of several."""
        return self.site_of_row if self.units is None else self.units.of_site[self.site_of_row]

    @property
    def has_places(self) -> bool:
        """Whether some place has several rows, so that results count places."""
        return self.is_panel or self.units is not None

    def count_places(self, rows: Any = slice(None)) -> str:
        """Such as "42 provinces": the places of some rows, by their column's name if it fits."""
        count = len(np.unique(self.place_of_row[rows]))
        noun = str(self.site if self.units is None else self.units.column).lower()
        noun = noun if noun in KINDS_OF_PLACE else "unit" if self.units else "place"
        return f"{count:,} {noun if count == 1 else re.sub('y$', 'ie', noun) + 's'}"

    @cached_property
    def seeming_times(self) -> Times | None:
        """Those of `time=`, or else of a column that could serve for that."""
        return self.times or self.guessed_times or guess_times(self.frame, self.site_of_row)

    @property
    def designs(self) -> list[Design]:
        """That of the mean, and that of the noise if it has one."""
        return [self.design] if self.noise is None else [self.design, self.noise]

    @property
    def number_columns(self) -> list[str]:
        """Those that arguments name, and that new rows need."""
        names = self.weights_column, self.sizes and self.sizes.column
        return [name for name in names if name is not None]

    @property
    def index(self) -> pd.Index:
        return self.frame.index

    @property
    def sites(self) -> Sites:
        if self.located is None:
            raise InputError("This needs locations. Fit a GeoDataFrame, or pass coords= and crs=.")
        return self.located


class Arguments(NamedTuple):
    """A model's arguments that say how to read its table."""

    coords: tuple[str, str] | None = None
    crs: Any = None
    distance: Any = None
    site: str | None = None
    missing: str = "raise"
    weights: str | None = None
    noise: str | None = None
    exposure: str | None = None
    trials: str | None = None
    time: str | None = None
    adjacency: Any = None
    groups: tuple[Any, bool] | None = None
    """A column of groups of sites, and whether those are known to be the regions."""


def prepare(
    formula: str,
    data: pd.DataFrame,
    arguments: Arguments,
    needs_locations: bool = True,
    response: Response = "real",
) -> Dataset:
    """Check a user's inputs, and gather them into a `Dataset`."""
    coords, crs, distance, site, missing, weights_column, noise_terms, *_ = arguments
    check_choice("missing", missing, ("raise", "drop"))
    mean = parse_formula(formula)
    if mean.offsets and response == "real":
        raise InputError(
            f"The formula {formula!r} has an offset, which is for counts and yes-or-no outcomes. "
            "Pass their family=, or subtract it from the response, as in 'I(y - z) ~ x'."
        )
    formulas = [mean] if noise_terms is None else [mean, parse_noise(mean, noise_terms)]
    # One formula that reads every column of both.
    parsed = replace(mean, terms=tuple(term for each in formulas for term in each.terms))
    data = table.as_frame(data)
    if len(data) == 0:
        raise InputError("The data have no rows. Check the filter or join that made them.")
    columns = formula_columns(parsed, data, response == "binary")
    notes = [code_event(mean.response, columns)] if response == "binary" else []
    gaps: dict[str, Array] = {}
    for name, column in columns.items():
        gaps |= table.gaps(column, codes=name not in parsed.factor_columns)
    group_column, known = arguments.groups or (None, False)
    for name in (name for name in (site, group_column) if name is not None):
        if not pd.api.types.is_hashable(name):
            raise InputError(f"Name a column, and do not pass a {type(name).__name__} of values.")
        table.require_columns(data, [name])
        if not all(map(pd.api.types.is_hashable, data[name])):
            raise InputError(f"Column {name!r} holds lists or the like. Give each site one name.")
        gaps |= table.gaps(data[name], codes=False)
    if (time := arguments.time) is not None:
        instants, unit, untimed = read_times(data, time)
        gaps |= untimed
    placement = Placement(data, coords, crs, distance, needs_locations)
    weights, unweighted = read_amounts(data, "weights", weights_column)
    size_argument = "trials" if arguments.exposure is None else "exposure"
    size_column = getattr(arguments, size_argument)
    size, unsized = read_amounts(data, size_argument, size_column)
    gaps |= placement.gaps | unweighted | unsized
    if response == "count":
        trials = [] if arguments.trials is None else [arguments.trials]
        notes += keep_high_codes(gaps, [*mean.response_columns, *trials], data.index)

    designs, rows = _designs(formulas, columns, gaps, data.index)
    if gaps:
        found = table.describe_gaps(gaps, data.index)
        if missing == "raise":
            raise InputError(
                f"{found}. Correct them, or pass missing='drop' to leave them out."
                + table.code_remedy(gaps)
            )
        notes.append(f"Dropped {(~rows).sum():,} of {len(data):,} rows: {found}.")
    for column in columns.values():
        notes += table.marks_among_levels(column[rows])
    for design in designs:
        check_sizes(design)
        check_rank(design)
    check_range(weights[rows], weights_column)

    if site is not None:
        site_of_row, site_names = pd.factorize(data.loc[rows, site])
    else:
        site_of_row = placement.coinciding(rows)
        site_names = pd.RangeIndex(site_of_row.max() + 1)
        if len(site_names) < len(site_of_row):
            notes.append(
                f"The {len(site_of_row):,} rows lie at {len(site_names):,} locations, and the rows "
                "at each are one site."
            )
        elif time is not None:
            raise InputError("time= needs site=, the column that says which rows are of one place.")
    times = None
    if time is not None:
        check_times(times := Times(time, unit, instants[rows], site_of_row), data.index[rows])
    guess = None if times else guess_times(data[rows], site_of_row)
    others = site, time, group_column, weights_column, size_column
    frame = _frame(
        parsed, data, columns, (*others, *identifying_columns(data[rows], site_of_row)), rows
    )
    sites, assumed = placement.sites(rows, site, site_of_row)
    geometry = None if placement.locations is None else placement.locations.geometry[rows]
    graph = arguments.adjacency
    if isinstance(graph, str):
        graph = contiguity(graph, geometry, site_of_row)
    elif graph is not None and not isinstance(graph, Graph):
        keys = [] if site is None else [pd.Index(data[site])]
        graph = given_graph(graph, [*keys, data.index], rows, site_of_row)
    if graph is not None:
        check_graph(graph, sites)
        sites = sites or graph.layout()
    return Dataset(
        frame,
        designs[0],
        geometry=geometry,
        coords=None if coords is None else (coords[0], coords[1]),
        site=site,
        site_of_row=site_of_row,
        site_names=pd.Index(np.asarray(site_names)),
        located=sites,
        notes=(*notes, *assumed),
        weights=weights[rows],
        weights_column=weights_column,
        noise=None if noise_terms is None else designs[1],
        sizes=None if size_column is None else Sizes(size_argument, size_column, size[rows]),
        kept=rows,
        missing_values=tuple(data.attrs.get(REMEMBERED, ())),
        times=times,
        guessed_times=None if guess is None or guess.column in frame else guess,
        graph=graph,
        groups=arguments.groups and groups_of(data.loc[rows, group_column], site_of_row, known),
    )


def restore(
    design: Design,
    frame: pd.DataFrame,
    site: Any,
    site_of_row: Array,
    **rest: Any,
) -> Dataset:
    """The data set of a saved fit. It was checked by the rules of its day, and is not again."""
    if site is None:
        names = pd.RangeIndex(site_of_row.max() + 1)
    else:
        # JSON gives a tuple back as a list, and format 1 kept each label as text.
        site = tuple(site) if isinstance(site, list) else site
        frame = frame if site in frame else frame.rename(columns={str(site): site})
        names = pd.Index(np.asarray(frame[site].iloc[first_rows(site_of_row)]))
    return Dataset(frame, design, site=site, site_of_row=site_of_row, site_names=names, **rest)


def _designs(
    formulas: list[ParsedFormula],
    columns: dict[str, pd.Series],
    gaps: dict[str, Array],
    index: pd.Index,
) -> tuple[list[Design], Array]:
    """Each formula on the complete rows, and their mask. Adds to `gaps` what transforms spoil."""

    def evaluate(rows: Array) -> tuple[list[Design], dict[str, Array]]:
        designs = [build_design(formula, columns, rows) for formula in formulas]
        return designs, {cause: mask for each in designs for cause, mask in each.gaps().items()}

    complete = _complete_rows(gaps, index)
    designs, undefined = evaluate(complete)
    if not undefined:
        return designs, complete
    for cause, mask in undefined.items():
        gaps[cause] = np.zeros(len(index), dtype=bool)
        gaps[cause][complete] = mask
    rows = _complete_rows(gaps, index)
    designs, remaining = evaluate(rows)
    if remaining:
        raise InputError(
            f"{table.describe_gaps(undefined, index[complete])}. Leaving those rows out "
            f"moves a centre or scale, and then {next(iter(remaining))} in others. "
            "Change the transform, or compute it as a column first."
        )
    return designs, rows


def _frame(
    formula: ParsedFormula,
    data: pd.DataFrame,
    columns: dict[str, pd.Series],
    others: tuple[str | None, ...],
    rows: Array,
) -> pd.DataFrame:
    """The user's columns as given, unless a saved fit would then read one as the wrong kind."""
    labels = column_labels(data, formula.columns)
    used = dict.fromkeys([*labels.values(), *(name for name in others if name is not None)])
    frame = pd.DataFrame(data.loc[rows, list(used)])
    for name in formula.term_columns:
        read = columns[name][rows]
        if is_factor(stored_column(formula, name, frame[labels[name]])) != is_factor(read):
            frame[labels[name]] = read.array
    return frame


def _complete_rows(gaps: dict[str, Array], index: pd.Index) -> Array:
    rows = ~np.any([np.zeros(len(index), dtype=bool), *gaps.values()], axis=0)
    if not rows.any():
        raise InputError(f"No row is complete: {table.describe_gaps(gaps, index)}. Correct them.")
    return rows
