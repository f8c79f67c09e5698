"""Each row's fitted rate or chance, relative to a reference."""

import numpy as np
from scipy.sparse import csr_array

from spatialdp._types import Array
from spatialdp.errors import InputError, check_positive
from spatialdp.families.link import LinkFamily
from spatialdp.results.posterior import Posterior
from spatialdp.summaries.intervals import describe


def link_family(posterior: Posterior, what: str) -> LinkFamily:
    """The fit's family, or a refusal of `what` if it has no link."""
    if not isinstance(family := posterior.description.family, LinkFamily):
        raise InputError(
            f"{what} is for counts and yes-or-no outcomes, and this fit has {family.name}. "
            "Fit it with their family=."
        )
    return family


def relative_risk(
    posterior: Posterior,
    threshold: float,
    prob: float,
    reference: float | None,
    group: Array | None = None,
) -> Array:
    """Rows × (mean, sd, lower, upper, the probability that it exceeds the threshold).

    An offset is part of a row's exposure, and so no part of its risk. If each row has a
    `group`, the result is by group, with its rows weighted by their exposures.
    """
    family, data = link_family(posterior, "The relative risk"), posterior.data
    if not posterior.description.has_risk:
        raise InputError(
            f"{data.design.response!r} has no denominator, so its map would show each place's size "
            "and not its risk. Fit it with exposure=: the expected cases, people or time."
        )
    check_positive("threshold", threshold)
    if reference is None:
        reference = float(family.rate(np.array(family.level(data))))
    check_positive("reference", reference)
    observed, group = data.observations, np.arange(len(data.index)) if group is None else group
    # A place with no exposure at all still has a risk.
    weights = observed.size * np.exp(
        (observed.offset - observed.offset.max()) * (not family.bounded)
    )
    weights = np.where(np.bincount(group, weights)[group] > 0, weights, 1.0)
    shares = csr_array(
        (weights / np.bincount(group, weights)[group], (group, np.arange(len(group))))
    )
    result = np.empty((shares.shape[0], 5))
    for part in posterior.blocks(len(result), 4_000_000 * len(result) // len(group)):
        rows = np.unique((own := shares[part]).indices)
        risk = (
            own[:, rows] @ family.rate(posterior.trend(rows) + posterior.effect(rows)).T / reference
        )
        result[part] = np.column_stack([describe(risk, prob), np.mean(risk > threshold, axis=1)])
    return result
