"""The coefficients as a journal prints them, and the lines that they draw through the data."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from spatialdp._types import Array
from spatialdp.errors import InputError, check_choice, check_count
from spatialdp.families.link import LinkFamily
from spatialdp.plots import paths
from spatialdp.results.diagnostics import converged, r_hat_text
from spatialdp.results.posterior import Posterior
from spatialdp.results.terms import wide_factors


class Table(pd.DataFrame):
    """A DataFrame of text, whose `to_latex` escapes it unless told otherwise."""

    @property
    def _constructor(self) -> type["Table"]:
        return Table

    def to_latex(self, *arguments: Any, **options: Any) -> Any:
        return super().to_latex(*arguments, **{"escape": True} | options)


class Column(NamedTuple):
    coefficients: pd.DataFrame
    """By term."""
    rows: Array
    undetermined: Array
    """Masks of its rows, and of the terms that those leave free."""


def paper_table(
    posterior: Posterior,
    columns: dict[str, Column],
    diagnostics: pd.DataFrame,
    digits: int | None,
) -> Table:
    if digits is not None:
        check_count("digits", digits, 0)
    data, factors, cells = posterior.data, wide_factors(posterior), {}
    levels = [name for own in factors.values() for name in own]
    widths = pd.concat([own["upper"] - own["lower"] for own, *_ in columns.values()], axis=1)
    # Two figures of the narrowest interval's half.
    decimals = 1 - np.floor(np.log10(widths.where(widths > 0).min(axis=1).fillna(1) / 2))
    any_starred = any(column.undetermined.any() for column in columns.values())
    for title, (own, rows, undetermined) in columns.items():
        texts, starred = {}, set(own.index[undetermined])
        for term, row in own.drop(index=levels).iterrows():
            places = max(int(decimals[term]), 0) if digits is None else digits
            mean, lower, upper = (f"{row[end]:z,.{places}f}" for end in ("mean", "lower", "upper"))
            texts[term] = (
                f"{mean} [{lower}; {upper}]"
                if "," in lower + upper
                else f"{mean} [{lower}, {upper}]"
            ) + "*" * (term in starred)
        counts = {
            "Number of rows": rows.sum(),
            "Number of places": len(set(data.place_of_row[rows])),
        }
        counts = dict(list(counts.items())[: 1 + data.has_places])
        texts |= dict.fromkeys(factors, "Yes") | {k: f"{v:,}" for k, v in counts.items()}
        if any_starred:
            texts["* Not determined by its own rows"] = "Yes" if starred else "No"
        cells[title] = texts | _convergence_row(posterior, diagnostics)
    return Table(cells)


def _convergence_row(posterior: Posterior, diagnostics: pd.DataFrame) -> dict[str, str]:
    """A table travels without its summary, so it has to say for itself that a run fell short."""
    if posterior.chains == 1:
        return {"Converged": "Unknown (one chain)"}
    r_hat, ess = diagnostics["r_hat"].max(), diagnostics["ess_bulk"].min()
    return (
        {}
        if converged(diagnostics)
        else {"Converged": f"No (R-hat {r_hat_text(r_hat)}, ESS {ess:.0f})"}
    )


def plot_lines(
    posterior: Posterior,
    fitted: tuple[Array, pd.DataFrame],
    shown: Array,
    titles: dict[int, str],
    term: str | None,
    ax: Axes | None,
) -> Axes:
    """`fitted` has each row's predictor and coefficients, and `shown` its cluster or else 0."""
    (predictor, local), design, family = fitted, posterior.data.design, posterior.description.family
    slopes = [name for name, x in zip(design.terms, design.x.T, strict=True) if np.ptp(x) > 0]
    if not slopes:
        raise InputError("The formula has no covariate to draw lines against. Use plot_clusters().")
    term = slopes[0] if term is None else term
    check_choice("term", term, slopes)
    x, observed, label = design.x[:, design.terms.index(term)], design.y, design.response
    if isinstance(family, LinkFamily):
        rows = posterior.data.observations
        observed = observed / np.where(
            rows.size > 0, rows.size * np.exp(rows.offset * (not family.bounded)), np.nan
        )
        label += "" if posterior.data.sizes is None else f" / {posterior.data.sizes.column}"
    elif len(slopes) > 1:
        others = (
            (local * (design.x - design.x.mean(axis=0))).drop(columns=term).sum(axis=1).to_numpy()
        )
        observed, predictor = observed - others, predictor - others
        label += ", with the other terms at their means"
    lines = {}
    for k in np.unique(shown[shown > 0]):
        along = np.linspace(x[own := shown == k].min(), x[own].max(), 50)
        line = predictor[own].mean() + local[term][own].mean() * (along - x[own].mean())
        lines[k] = along, family.rate(line) if isinstance(family, LinkFamily) else line
    return paths.plot_lines((x, observed), shown, lines, titles, (term, label), ax)
