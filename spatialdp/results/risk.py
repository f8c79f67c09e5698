"""Each row's fitted rate or chance, relative to a reference."""

import numpy as np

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
    posterior: Posterior, threshold: float, prob: float, reference: float | None
) -> Array:
    """Rows × (mean, sd, lower, upper, the probability that it exceeds the threshold).

    An offset is part of a row's exposure, and so no part of its risk.
    """
    family, data = link_family(posterior, "The relative risk"), posterior.data
    check_positive("threshold", threshold)
    if reference is None:
        reference = float(family.rate(np.array(family.level(data))))
    check_positive("reference", reference)
    result = np.empty((len(data.index), 5))
    for rows in posterior.blocks(len(result)):
        risk = family.rate(posterior.trend(rows) + posterior.effect(rows)).T / reference
        result[rows] = np.column_stack([describe(risk, prob), np.mean(risk > threshold, axis=1)])
    return result
