"""A fit's results as the layers of an interactive map, with one shape for each place."""

from typing import Any

import numpy as np
import shapely
from matplotlib.colors import to_hex

from spatialdp._types import Array
from spatialdp.errors import check_probability
from spatialdp.inputs.names import place_names
from spatialdp.inputs.placement import first_rows, place_of_row
from spatialdp.plots import style
from spatialdp.plots.interactive import Chart, Layer, shade
from spatialdp.plots.shapes import drawable
from spatialdp.results.borders import Borders
from spatialdp.results.clusters import Clusters
from spatialdp.results.posterior import Posterior
from spatialdp.results.risk import relative_risk
from spatialdp.results.summary import number
from spatialdp.results.terms import wide_factors
from spatialdp.summaries.intervals import STATISTICS


def chart_of(
    fit: Any,
    posterior: Posterior,
    names: Any,
    prob: float,
    clusters: Clusters | None = None,
    borders: Borders | None = None,
) -> Chart:
    """`fit` is any `Fit`. Here a place is the rows of one site that have one shape."""
    check_probability(prob)
    description, data = posterior.description, posterior.data
    shapes = np.asarray(drawable(data.geometry).array)
    first = first_rows(place := place_of_row(shapes, data.site_of_row))
    layers = [] if clusters is None else [_cluster_layer(clusters, first)]
    if description.has_risk:
        layers.append(_risk_layer(relative_risk(posterior, 1.0, prob, None, place)))
    local = np.stack([fit.local_coefficients(stat, prob) for stat in STATISTICS], axis=2)[first]
    wide = {name for own in wide_factors(posterior).values() for name in own}
    constant: list[Layer] = []
    signal = {}
    for j, term in enumerate(data.design.terms):
        if term not in wide:
            layer = _coefficient_layer(term, description.predictor_in_words, local[:, j])
            (layers if np.ptp(local[:, j, 0]) > 0 else constant).append(layer)
            if j != data.design.intercept and np.ptp(local[:, j, 0]) > 0:
                signal[len(layers) - 1] = local[:, j, 0].std() / local[:, j, 1].mean()
    if clusters is None or clusters.supported.sum() < 2:
        # The map opens on the risk, or else on the slope that most clearly varies.
        opening = max(signal, key=signal.__getitem__, default=0)
        opening = int(clusters is not None) if description.has_risk else opening
        layers = layers[opening : opening + 1] + layers[:opening] + layers[opening + 1 :]
    if borders is not None and description.known is None:
        likeliest = np.zeros(len(data.site_names))
        np.maximum.at(likeliest, borders.pairs, borders.chances[:, None])
        chances = likeliest[data.site_of_row[first]]
        colours, key = shade(np.append(chances, [0, 1]))
        caption = "The probability of each place's likeliest border with a neighbour."
        layers.append(Layer("Borders", "Border", caption, {"": chances}, colours[:-2], key))

    def by_place(values: Array) -> Array:
        return np.bincount(place, values) / np.bincount(place)

    if description.choices.kernel is not None:
        caption = "What nearby places share beyond the regression. Read its differences."
        mean, _, lower, upper = map(by_place, fit.spatial_effect(prob).to_numpy().T)
        columns = {"": mean, "lower": lower, "upper": upper}
        layers.append(Layer("Spatial effect", "Spatial effect", caption, columns, *shade(mean)))
    caption = "Deviance residuals" if description.linked else "The response less its fitted value"
    caption += ", averaged over each place's rows" * (len(first) < len(place))
    caption += ". A pattern here is one that the model missed."
    left = by_place(fit.residuals().to_numpy())
    layers.append(Layer("Residuals", "Residual", caption, {"": left}, *shade(left)))
    note = f"In brackets are {100 * prob:g}% intervals."
    if hidden := len(first) - len(set(shapely.to_wkb(shapes[first]))):
        note += f" {hidden:,} places lie exactly under others, so find them in the table."
    named = place_names(fit.model.data, data.site, place, names)
    assert data.geometry is not None  # `drawable` has refused otherwise.
    return Chart(data.geometry.iloc[first], named, layers + constant, note)


def _coefficient_layer(term: str, response: str, table: Array) -> Layer:
    """From places × `STATISTICS`."""
    mean, sd, lower, upper = table.T
    caption = f"How much {response} changes for one more "
    caption += f"unit of {term}." if term != "Intercept" else ""
    caption = "The fitted level where every other term is 0." if term == "Intercept" else caption
    colours, key = shade(mean, float(np.median(sd)))
    if not np.ptp(mean):
        caption, key = f"{caption} It is the same everywhere.", [(number(mean[0]), colours[0])]
    unsure = np.flatnonzero((lower < 0) & (upper > 0)).tolist()
    columns = {"": mean, "lower": lower, "upper": upper}
    return Layer(f"Coefficient of {term}", term, caption, columns, colours, key, unsure)


def _risk_layer(table: Array) -> Layer:
    mean, sd, lower, upper, exceeds = table.T
    caption = "Each place's fitted rate or chance, over that of all places together."
    columns = {"": mean, "lower": lower, "upper": upper, "chance of excess": exceeds}
    look = shade(mean, float(np.median(sd / np.maximum(mean, 1e-300))), ratios=True)
    unsure = np.flatnonzero((lower < 1) & (upper > 1)).tolist()
    return Layer("Relative risk", "Relative risk", caption, columns, *look, unsure)


def _cluster_layer(clusters: Clusters, rows: Array) -> Layer:
    cluster, certainty = clusters.by_row[rows], clusters.certainty[rows]
    shown = (cluster + 1) * clusters.supported[cluster]
    texts = [f"{k + 1}" + " (not supported)" * (not clusters.supported[k]) for k in cluster]
    columns: dict[str, Any] = {"": texts, "certainty": certainty}
    key = [
        (f"{clusters.titles[k]} ({np.sum(shown == k):,})", to_hex(tuple(style.colour(k))))
        for k in sorted(np.unique(shown), key=lambda k: k == 0)
    ]
    caption = "No cluster is supported."
    if clusters.regions is not None:
        caption, columns = "The given regions.", {"": [clusters.titles[k] for k in shown]}
    elif shown.any():
        caption = "Places are paler if under 90% sure of their cluster, and palest under 60%."
    colours = list(map(to_hex, style.cluster_colours(shown, certainty)))
    return Layer("Clusters", "Cluster", caption, columns, colours, key)
