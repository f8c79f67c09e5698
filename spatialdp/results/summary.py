"""A report that prints as text and displays as HTML."""

import textwrap
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from spatialdp._advice import Remark, argument, either
from spatialdp.errors import listing
from spatialdp.families.link import LinkFamily
from spatialdp.priors.regions import RegionVoting
from spatialdp.priors.specification import in_words
from spatialdp.results import diagnostics
from spatialdp.results.posterior import Posterior
from spatialdp.results.terms import wide_factors
from spatialdp.summaries.intervals import STATISTICS, describe

Sections = dict[str, pd.DataFrame | list[str]]
NOT_CONVERGED = "Not converged"


@dataclass(frozen=True, repr=False)
class Summary:
    """A title, then headed sections, each a table or some paragraphs."""

    title: str
    sections: Sections
    finding: Any = None
    """The `Finding` from which the section of that name is written, if there is one."""

    def __repr__(self) -> str:
        parts = [f"{self.title}\n{'=' * min(len(self.title), 96)}"]
        for heading, body in self.sections.items():
            if isinstance(body, pd.DataFrame):
                text = body.to_string(float_format=number, na_rep="")
            else:
                text = "\n".join(textwrap.fill(paragraph, 96) for paragraph in body)
            parts.append(f"{heading}\n{'-' * len(heading)}\n{text}")
        return "\n\n".join(parts)

    def _repr_html_(self) -> str:
        parts = [f"<h3>{escape(self.title)}</h3>"]
        for heading, body in self.sections.items():
            parts.append(f"<h4>{escape(heading)}</h4>")
            if isinstance(body, pd.DataFrame):
                parts.append(body.to_html(float_format=number, na_rep="", border=0))
            else:
                parts += [f"<p>{escape(paragraph)}</p>" for paragraph in body]
        # The classes stop Jupyter from typesetting whatever lies between two dollar signs.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def number(value: float) -> str:
    """Three significant figures, or all the figures before the point."""
    return f"{value:,.0f}" if 99.95 <= abs(value) < 1e9 else f"{value:#.3g}"


def failed_checks(failed: pd.DataFrame) -> Sections:
    """The likeliest cause comes first, and alone has its remedy, since that may mend the rest."""
    texts: list[str] = failed["finding"].tolist()
    if texts:
        rest = " Try that first, as it may mend the others." * (len(texts) > 1)
        texts[0] = Remark(texts[0], failed["remedy"].iloc[0] + rest)
    return {"Failed checks": texts}


def all_coefficients() -> str:
    return f"{either('coefficients()', 'coefficients.csv')} has them all."


def with_ratios(posterior: Posterior, table: pd.DataFrame) -> pd.DataFrame:
    """A table of coefficients, with the exponential of each slope's mean if there is a link."""
    if not posterior.description.linked:
        return table
    slopes = table["mean"].where(table.index.get_level_values("term") != "Intercept")
    return table.assign(ratio=np.exp(slopes.clip(upper=700)))


def briefly(heading: str, table: pd.DataFrame, factors: dict[str, list[str]]) -> Sections:
    """A table by term, and a line in place of the rows of each of the `factors`."""
    lines: list[str] = [
        Remark(
            f"{name} has {len(own):,} coefficients, from {number(table['mean'][own].min())} to "
            f"{number(table['mean'][own].max())}.",
            all_coefficients(),
        )
        for name, own in factors.items()
    ]
    rest = table.drop(index=[name for own in factors.values() for name in own])
    return {heading: rest, "Effects with many levels": lines}


def describe_model(posterior: Posterior, details: list[str]) -> list[str]:
    """What was fitted to what."""
    description, data = posterior.description, posterior.data
    facts = [f"{len(data.index):,} rows" + f" of {data.count_places()}" * data.has_places, *details]
    facts.append(description.family.name)
    if (kernel := description.choices.kernel) is not None:
        facts.append(f"{kernel} kernel ({description.covariance.name})")
    if description.drift is not None:
        facts.append(f"a drift on {len(description.drift.knots)} knots")
    facts.append(in_words(description.priors_in_use))
    lines = ["; ".join(facts) + "."]
    if "phi" in posterior:
        phi = number(np.median(posterior["phi"]))
        lines[0] += (
            f" The spatial effect's median range, phi, is {phi} {_distance_unit(posterior)}."
            if description.has_range
            else f" The spatial effect's median dependence, phi, is {phi} on a scale from 0 to 1."
        )
    if data.times is not None:
        lines[0] += (
            f" A site's errors are correlated in time: by rho at a step of "
            f"{data.times.step_in_words()}, and by its powers at others."
        )
    if data.weights_column is not None:
        lines[0] += (
            f" Rows are weighted by {data.weights_column!r}, and sigma_y is for a weight of 1."
        )
    if data.noise is not None:
        lines[0] += (
            f" The log of the noise's scale follows {data.noise.formula.text}, with the slopes "
            "noise_beta, and sigma_y is at the mean of those terms."
        )
    if data.noise_modes is not None:
        lines[0] += " The log of the noise's scale varies over the map with the sd noise_drift_sd."
    if (extension := description.choices.extension) is not None:
        lines[0] += f" The predictor has a term of extend=, from {listing(extension.variables)}."
    if isinstance(family := description.family, LinkFamily):
        sizes = (
            ""
            if data.sizes is None
            else f", with {data.sizes.column!r} as the {data.sizes.argument}"
        )
        lines[0] += (
            f" Coefficients are on the {family.link}{sizes}; the column `ratio` has each slope's "
            f"{family.ratio}."
        )
    return [*lines, *_describe_graph(posterior), *data.notes]


def _describe_graph(posterior: Posterior) -> list[str]:
    """Where it came from, and how its islands and separate parts were treated."""
    data, description = posterior.data, posterior.description
    if (graph := data.graph) is None:
        return []
    text = f"The {len(graph.pairs):,} pairs of neighbours are those of {graph.source}."
    text += " There are no coordinates." * data.sites.from_graph
    if (parts := graph.parts.max() + 1) == 1:
        return [text]
    islands = data.site_labels[graph.islands]
    text += f" It has {parts:,} separate parts"
    text += f", of which {len(islands):,} are single places ({listing(islands, 5)})" * bool(
        len(islands)
    )
    text += ", and no border lies between those."
    if isinstance(description.partition, RegionVoting):
        text += (
            " Each part draws its first cluster afresh."
            if data.sites.from_graph
            else " Each part leans to the cluster across its narrowest gap, the more if small."
        )
    if data.sites.from_graph and description.drift is not None:
        text += " The drift takes the smaller parts to lie near the largest one's first row."
    if description.choices.kernel == "car":
        text += " Their spatial effects are independent"
        text += ", and a single place's has the sd sigma_w." if len(islands) else "."
    return [text]


def of_drift(posterior: Posterior, variation: pd.DataFrame) -> Sections:
    """The table of variation, and what the coefficients mean beside a drift."""
    meaning = "Each coefficient above is its mean over the sites."
    if "labels" in posterior:
        meaning = (
            "A cluster's coefficient is the mean over its places, gradual change included. The "
            "jump at a border is another figure."
        )
    else:
        variation = variation.drop(columns="across_borders")
    wide = [name for own in wide_factors(posterior).values() for name in own]
    variation = variation.drop(index=wide)
    heading = f"Variation over the map, as sds (distance in {_distance_unit(posterior)})"
    advice = f"{either('local_coefficients()', 'rows.csv')} has each place's own coefficients."
    return {heading: variation, "Drift": [Remark(meaning, advice)]}


def parameter_table(posterior: Posterior, table: pd.DataFrame, prob: float) -> pd.DataFrame:
    """The scalars' statistics beside their diagnostics."""
    reported = posterior.scalars()
    values = describe(np.reshape(list(reported.values()), (-1, posterior.draws)), prob)
    joined = pd.DataFrame(values, list(reported), list(STATISTICS)).reindex(table.index)
    joined["r_hat"] = table["r_hat"].map(diagnostics.r_hat_text)
    joined["ess_bulk"] = table["ess_bulk"].map("{:,.0f}".format)
    if posterior.description.has_range:
        joined["unit"] = np.where(joined.index == "phi", _distance_unit(posterior), "")
    # A drift's parameters count towards convergence, but `variation` describes it better.
    return joined[~joined.index.str.match(r"drift_\w+\[")].rename_axis(None)


def unsettled(posterior: Posterior, table: pd.DataFrame) -> list[str]:
    """What must be said before all else, unless the chains have converged."""
    if diagnostics.converged(table) and posterior.chains > 1:
        return []
    r_hat, ess = table["r_hat"].max(), table["ess_bulk"].min()
    cause, upshot = "This run has not converged", "A longer run may change the details below."
    go_on = either('resume(until="converged") goes on', "give --until converged more --max-seconds")
    step = f"Mend any failed check first; then {go_on}."
    if posterior.chains == 1:
        cause, step = (
            "One chain cannot show convergence",
            f"Fit several, with {argument('chains', 4)}.",
        )
    if not (r_hat <= diagnostics.BAD_R_HAT and ess >= diagnostics.BAD_ESS):
        upshot = "Do not rely on what follows: another run may find otherwise."
    statement = (
        f"{cause}. Its R-hat is {diagnostics.r_hat_text(r_hat)} and it has {ess:,.0f} effective "
        f"draws, where 1.01 or less and 400 or more are wanted. {upshot}"
    )
    return [Remark(statement, step)]


def describe_sampling(posterior: Posterior, table: pd.DataFrame) -> list[str]:
    """How long the chains ran, and whether they converged."""
    r_hat, ess = table["r_hat"].max(), table["ess_bulk"].min()
    good = diagnostics.converged(table)
    verdict = "Converged" if good else "Short of R-hat 1.01 and 400 effective draws"
    if posterior.chains == 1:
        verdict = "One chain cannot show convergence"
    return [
        f"{posterior.chains} chain{'s' * (posterior.chains > 1)} of {posterior.length:,} draws in "
        f"{posterior.attributes['sampling_time']:.0f} s. "
        f"{verdict}: worst R-hat {diagnostics.r_hat_text(r_hat)}, least ESS {ess:,.0f}."
    ]


def _distance_unit(posterior: Posterior) -> str:
    sites, geometry = posterior.data.sites, posterior.data.geometry
    if sites.matrix is not None:
        return "units of the matrix"
    if sites.from_graph:
        return "steps along the graph"
    if geometry is None or geometry.crs is None:
        return "map units"
    unit = "km" if sites.spherical else geometry.crs.axis_info[0].unit_name
    return {"metre": "m"}.get(unit, unit)
