"""The model as PyMC states it. Every update of the sampler is tested against this."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from spatialdp._types import Array
from spatialdp.covariance.interface import Parameters
from spatialdp.description import Description
from spatialdp.models.effect import declare_effect
from spatialdp.models.marginal import declare_marginal
from spatialdp.priors.selection import CLUSTERED
from spatialdp.sampling.target import Target


def declare(description: Description, target: Target) -> pm.Model:
    """Each part declares its own variables. Those called `_scaled` are on the working scale."""
    with pm.Model(coords=_coords(description)) as model:
        # The user's function comes first, so that it can depend on none of our variables.
        extension = description.choices.extension
        term = None if extension is None else extension.declared().declare()
        mean = _declare_regression(description, target)
        if term is not None:
            mean += term / description.scaling.y_scale
        if description.drift is not None:
            mean += description.drift.declare()
        parameters = target.hyperparameters.declare()
        target.family.declare(_Statement(description, mean, parameters))
    return model


@dataclass(frozen=True)
class _Statement:
    """Each row's working `mean` and the covariance's `parameters`, as PyMC variables."""

    description: Description
    mean: Any
    parameters: Parameters

    def marginal(self, name: str, row_weights: Any, observed: Array | None = None) -> Any:
        parts = self.description, self.mean, self.parameters
        return declare_marginal(*parts, name, row_weights, observed)

    def predictor(self) -> Any:
        description, working = self.description, self.mean
        if description.choices.kernel is not None:
            effect = declare_effect(description.covariance, self.parameters)
            working += effect[pt.constant(description.unit_of_row)]
        return description.scaling.y_shift + working


def _coords(description: Description) -> dict[str, Any]:
    data, clustered = description.data, description.clustered
    terms = np.array(data.design.terms)
    coords = {
        "row": range(len(data.index)),
        "site": range(len(data.site_names)),
        "term": terms.tolist(),
    }
    if description.components:
        coords["component"] = range(description.components)
        coords["clustered_term"] = terms[clustered].tolist()
        if not clustered.all():
            coords["shared_term"] = terms[~clustered].tolist()
    if (drift := description.drift) is not None:
        coords["drift_term"] = terms[drift.columns].tolist()
        coords |= {"knot": drift.knots.sites.tolist(), "mode": range(len(drift.knots) - 1)}
    if description.choices.kind == "varying":
        coords["other_term"] = terms.tolist()
    return coords


def _declare_regression(description: Description, target: Target) -> Any:
    """Add the labels and coefficients, and return the working mean of each row."""
    scaling, clustered, prior = description.scaling, description.clustered, target.partition
    x = scaling.covariates(description.data.design.x)
    if not description.components:
        shared = target.base.declare()[1]
        pm.Deterministic("beta", scaling.coefficients(shared), dims="term")
        return pt.dot(x, shared)

    if prior is None:
        labels = pt.constant(description.known)
    else:
        weights = pm.Deterministic("weights", pt.exp(prior.declare()), dims="component")
        labels = prior.declare_labels(weights)
    (beta, shared), places = target.base.declare(), np.eye(len(clustered))
    count = pt.eq(labels[:, None], np.arange(description.components)).any(axis=0).sum()
    if description.choices.select and prior is not None:  # No clustered term: one cluster.
        count = pt.where(pt.eq(pm.modelcontext(None)["term_state"], CLUSTERED).any(), count, 1)
    pm.Deterministic("n_clusters", count)
    every = pt.dot(beta, places[clustered])
    if shared is not None:
        every += pt.dot(shared, places[~clustered])
    pm.Deterministic("beta", scaling.coefficients(every), dims=("component", "term"))
    return (x * every[labels[pt.constant(description.data.site_of_row)]]).sum(axis=1)
