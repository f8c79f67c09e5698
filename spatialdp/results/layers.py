"""A fit's results as the layers of an interactive map, with one shape for each place."""

from typing import Any

import numpy as np
import pandas as pd
import shapely
from matplotlib.colors import to_hex

from spatialdp._types import Array
from spatialdp.errors import InputError, check_probability
from spatialdp.inputs.placement import first_rows, place_of_row
from spatialdp.inputs.table import require_columns
from spatialdp.plots import style
from spatialdp.plots.interactive import Chart, Layer
from spatialdp.plots.shapes import drawable
from spatialdp.results.borders import Borders
from spatialdp.results.clusters import Clusters
from spatialdp.results.summary import number

_ENDS = "mean", "lower", "upper"


class _Places:
    """The rows, gathered by place."""

    def __init__(self, site_of_row: Array, shapes: Array) -> None:
        self.of_row = place_of_row(shapes, site_of_row)
        self.first, self.rows = first_rows(self.of_row), np.bincount(self.of_row)
        self.hidden = len(self.first) - len(set(shapely.to_wkb(shapes[self.first])))
        """How many lie exactly under another."""

    def layer(
        self, title: str, label: str, caption: str, table: Array, ratios: bool = False
    ) -> Layer:
        """From rows × (value, and perhaps its interval). Rows that differ give their mean alone."""
        own = table[self.first]
        means = np.bincount(self.of_row, table[:, 0]) / self.rows
        differ = np.bincount(self.of_row, (table != own[self.of_row]).any(axis=1)) > 0
        texts = [
            f"{number(mean)} (mean of {rows} rows)" if mixed else _with_interval(*values)
            for mean, rows, mixed, values in zip(
                means, self.rows, differ, own.tolist(), strict=True
            )
        ]
        return Layer(title, label, caption, texts, means, ratios=ratios)


def chart_of(
    fit: Any,
    names: Any,
    prob: float,
    factors: dict[str, list[str]],
    clusters: Clusters | None = None,
    borders: Borders | None = None,
) -> Chart:
    """`fit` is any `Fit`. The columns of its `factors` get no layers."""
    check_probability(prob)
    description, data = fit.model.description, fit.model.description.data
    places = _Places(data.site_of_row, np.asarray(drawable(data.geometry).array))
    named = _names(fit.model.data, data.site if names is None else names)
    layers = [] if clusters is None else [_cluster_layer(clusters, places.first)]
    if description.linked:
        caption = "Each place's fitted rate or chance, over that of all places together."
        risk = fit.relative_risk(prob=prob)[list(_ENDS)].to_numpy()
        layers.append(places.layer("Relative risk", "Relative risk", caption, risk, ratios=True))
    local = np.stack([fit.local_coefficients(stat, prob) for stat in _ENDS], axis=2)
    coefficients, wide = [], {name for own in factors.values() for name in own}
    for j, term in enumerate(data.design.terms):
        if term in wide:
            continue
        varies = np.ptp(local[:, j, 0]) > 0
        caption = "Its posterior mean at each place." if varies else "It is the same everywhere."
        coefficients.append(
            (not varies, places.layer(f"Coefficient of {term}", term, caption, local[:, j]))
        )
    layers += [layer for constant, layer in coefficients if not constant]
    if borders is not None:
        likeliest = np.zeros(len(data.site_names))
        np.maximum.at(likeliest, borders.pairs, borders.chances[:, None])
        caption = "The probability of each place's likeliest border with a neighbour."
        layers.append(places.layer("Borders", "Border", caption, likeliest[data.site_of_row, None]))
    if description.choices.kernel is not None:
        caption = (
            "What nearby places share beyond the regression. Read its differences, not its level."
        )
        effect = fit.spatial_effect(prob)[list(_ENDS)].to_numpy()
        layers.append(places.layer("Spatial effect", "Spatial effect", caption, effect))
    left = "Deviance residuals" if description.linked else "The response less its fitted value"
    caption = f"{left}. A pattern here is one that the model missed."
    layers.append(
        places.layer("Residuals", "Residual", caption, fit.residuals().to_numpy()[:, None])
    )
    layers += [layer for constant, layer in coefficients if constant]
    note = f"Hover over a place for its values, with {100 * prob:g}% intervals."
    note += " Drag to move, and scroll to zoom."
    if places.hidden:
        note += f" {places.hidden:,} places lie exactly under others, which hide them."
    return Chart(
        data.geometry.iloc[places.first], [named[row] for row in places.first], layers, note
    )


def _cluster_layer(clusters: Clusters, rows: Array) -> Layer:
    cluster, certainty = clusters.by_row[rows], clusters.certainty[rows]
    shown = (cluster + 1) * clusters.supported[cluster]
    texts = [
        f"{k + 1} ({sure:.0%} sure)" if clusters.supported[k] else f"{k + 1} (not supported)"
        for k, sure in zip(cluster, certainty, strict=True)
    ]
    key = [
        (clusters.titles[k], to_hex(tuple(style.colour(k))))
        for k in sorted(np.unique(shown), key=lambda k: k == 0)
    ]
    caption = "The data bear out no cluster."
    if shown.any():
        caption = "Places are paler if under 90% sure of their cluster, and palest under 60%."
    colours = style.cluster_colours(shown, certainty)
    return Layer("Clusters", "Cluster", caption, texts, colours, key)


def _with_interval(value: float, *ends: float) -> str:
    return number(value) + (f" ({number(ends[0])} to {number(ends[1])})" if ends else "")


def _names(table: pd.DataFrame, names: Any) -> list[str]:
    """A name for each row. One that has none goes by its label in the index."""
    prefix = "Row " if pd.api.types.is_integer_dtype(table.index) else ""
    labels = [f"{prefix}{label}" for label in table.index]
    if names is None:
        return labels
    if isinstance(names, pd.Series):
        if not names.index.equals(table.index):
            if not names.index.is_unique or not table.index.isin(names.index).all():
                raise InputError("names= lacks some fitted rows. Give it the data's index.")
            names = names.loc[table.index]
    elif pd.api.types.is_hashable(names):
        try:
            require_columns(table, [names])
        except InputError as error:
            hint = "A loaded fit has only those that it read, so there pass names=data[column]."
            raise InputError(f"{error} {hint}") from None
        names = table[names]
    else:
        raise InputError("names must be the name of a column, or a Series on the data's index.")
    triples = zip(names, names.isna(), labels, strict=True)
    return [label if missing else str(name) for name, missing, label in triples]
