"""The sections of a summary that are about clusters."""

import numpy as np
import pandas as pd

from spatialdp._advice import Remark
from spatialdp.errors import listing
from spatialdp.inputs.placement import first_rows
from spatialdp.results.candidates import Weighed
from spatialdp.results.clusters import Clusters
from spatialdp.results.posterior import Posterior
from spatialdp.results.summary import Sections, all_coefficients, briefly, with_ratios
from spatialdp.results.terms import wide_factors

_MOST_SHOWN, _MOST_CANDIDATES = 8, 5


def number_of_clusters(posterior: Posterior, clusters: Clusters, law: pd.Series) -> Sections:
    """Its `law`, and how sure the places are. Known regions have neither."""
    if clusters.regions is not None:
        return {}
    data, likely = posterior.data, law[law >= min(0.01, law.max())]
    certainty = clusters.certainty[first_rows(data.place_of_row)]
    chances = ", ".join(f"P({count}) = {share:.2f}" for count, share in likely.items()) + "."
    sure = (
        f"{np.mean(certainty >= 0.9):.0%} of {'places' if data.has_places else 'rows'} are at "
        f"least 90% sure of their cluster below, and {np.mean(certainty < 0.5):.0%} are less than "
        "50% sure."
    )
    return {"Number of clusters": [chances] + [sure] * (len(clusters.numbers) > 1)}


def supported_first(table: pd.DataFrame) -> pd.DataFrame:
    """The table of clusters, in which several that are not supported share a last line."""
    if "region" in table:
        return table.drop(columns=["certainty", "presence", "supported"])
    kept, rest = table[table["supported"]], table[~table["supported"]]
    if len(rest) > 1 and len(kept):
        line = {**rest.filter(["size", "places"]).sum(), "supported": False}
        rest = pd.DataFrame([line], [f"{len(rest)} others"])
    return pd.concat([kept, rest]).rename_axis("cluster")


def regions_weighed(weighed: Weighed | None) -> Sections:
    """The best few, without their jumps."""
    if weighed is None or weighed.table.empty:
        return {}
    best = weighed.table[["size", "log_odds", "error", "presence"]].iloc[:_MOST_CANDIDATES]
    return {"The best regions that the search weighed": best.round({"log_odds": 1, "error": 1})}


def coefficient_sections(
    posterior: Posterior, clusters: Clusters, table: pd.DataFrame, prob: float
) -> Sections:
    """Those of the supported clusters, and the shared ones once."""
    shown = clusters.numbers[clusters.supported] if clusters.supported.any() else clusters.numbers
    shown, notes, table = shown[:_MOST_SHOWN], [], with_ratios(posterior, table)
    unidentified = clusters.unidentified(posterior.clustered)
    if (starred := shown[unidentified[shown - 1].any(axis=1)]).size:
        table[""] = np.where(unidentified.ravel(), "*", "")
        notes.append(
            f"* Not identified by the cluster's own rows (in cluster {listing(starred)}): in "
            "some draws they are too few, or the term does not vary among them. The estimate "
            "then leans on the prior and on the other clusters."
        )
    if len(shown) < len(clusters.numbers):
        statement = f"This shows {len(shown)} of {len(clusters.numbers)} clusters."
        notes.append(Remark(statement, all_coefficients()))
    heading = f"Coefficients, with {100 * prob:g}% HPD intervals"
    own = np.tile(posterior.varying, len(clusters.numbers))
    shared = table[~own].drop(columns="", errors="ignore").droplevel("cluster")
    shared = briefly(
        "Shared by all clusters", shared[~shared.index.duplicated()], wide_factors(posterior)
    )
    table = table[own].loc[shown]
    if clusters.regions is not None:
        table = table.rename(index=clusters.titles, level="cluster").rename_axis(["region", "term"])
    return {heading: table, **shared, "Notes": notes}
