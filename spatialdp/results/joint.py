"""Joint draws of new observations, so that sums and differences of rows have the right spread."""

from collections.abc import Iterator

import numpy as np
from threadpoolctl import threadpool_limits

from spatialdp._types import Array, Generator
from spatialdp.covariance.continuation import continuation
from spatialdp.covariance.dense import square_root
from spatialdp.covariance.kernels import KERNELS
from spatialdp.families.serial import correlations
from spatialdp.inputs.new_rows import NewRows
from spatialdp.inputs.times import Times
from spatialdp.priors.drift import LEVEL_SD, NUGGET
from spatialdp.priors.voting import Voting
from spatialdp.results.posterior import Posterior
from spatialdp.results.prediction import regressions, with_last_rows


def sample(posterior: Posterior, new: NewRows, draws: Array, rng: Generator) -> Array:
    """Draws × rows."""
    family, count = posterior.description.family, len(new.x)
    result, rows, times = np.empty((len(draws), count)), new.observations, posterior.data.times
    if not count:
        return result
    if times is not None:
        last, gaps, turns = _in_time(times, new)
        rows, observed = rows._replace(gap=gaps), posterior.data.design.y[new.previous]
        new = with_last_rows(posterior, new, draws)
    with threadpool_limits(1):
        for i, predictor in enumerate(_predictors(posterior, new, draws, rng)):
            draw = posterior.at(draws[i])
            result[i] = family.draw(rows, predictor[:count], draw, rng)
            if times is not None:
                errors = np.append(result[i], observed) - predictor
                for turn in turns:
                    errors[turn] += correlations(draw["rho"], gaps[turn]) * errors[last[turn]]
                result[i] = (predictor + errors)[:count]
    return result


def _in_time(times: Times, new: NewRows) -> tuple[Array, Array, list[Array]]:
    """Each row's last one and the gap since; and the sites' first new rows, their second and so on.

    That last one is a new row, or is the fitted one that `with_last_rows` puts after those.
    """
    assert new.observations.gap is not None
    own = np.arange(len(new.x))
    if new.time is None:
        return len(own) + own, new.observations.gap, [own]
    among = Times(times.column, times.unit, new.time, new.twin)
    since = times.in_steps(new.time - new.time[among.previous])
    follows = (among.previous != own) & (since < new.observations.gap)
    last = np.where(follows, among.previous, len(own) + own)
    return last, np.where(follows, since, new.observations.gap), among.turns


def _predictors(
    posterior: Posterior, new: NewRows, draws: Array, rng: Generator
) -> Iterator[Array]:
    description, fresh, drift = posterior.description, new.site < 0, posterior.description.drift
    leaders, new_site = np.unique(new.twin[fresh], return_inverse=True)
    # Those of a few sites nearby share the votes of the fitted ones, and vote for one another.
    lot = new.twin.copy()
    if isinstance(description.partition, Voting) and fresh.any():
        nearest = posterior.data.sites.nearest_to(new.places[fresh], 1)[1][:, 0]
        lot[fresh] = len(lot) + nearest
    effects = _effects(posterior, new, draws, (leaders, new_site), rng)
    for draw, mixture, effect in zip(
        draws, regressions(posterior, new, draws), effects, strict=True
    ):
        predictor = mixture.pick(rng.random(lot.max() + 1)[lot, None]) + effect
        if drift is not None:
            z = new.x[fresh] @ drift.to_coefficients.T * posterior[NUGGET][draw]
            if drift.has_levels:
                z = np.column_stack([z, np.full(len(z), posterior[LEVEL_SD][draw])])
            own = rng.standard_normal((len(leaders), z.shape[1]))
            predictor[fresh] += (z * own[new_site]).sum(axis=1)
        yield predictor


def _effects(
    posterior: Posterior, new: NewRows, draws: Array, sites: tuple[Array, Array], rng: Generator
) -> Iterator[Array]:
    """The spatial effect at each row. `sites` has new sites' first rows, and each row's site."""
    description, fresh, (leaders, new_site) = posterior.description, new.site < 0, sites
    kernel, carry_on = KERNELS.get(description.choices.kernel or ""), None
    if kernel is not None and len(leaders):
        carry_on = continuation(posterior.data.sites, new.places[leaders], kernel)
    for draw in draws:
        at, effect = posterior.at(draw), np.zeros(len(new.x))
        if "beta_local" in at:  # A fitted site's own coefficients are in its regression.
            fitted, root, x = at["beta_local"] - at["beta"], square_root(at["T"]), new.x[fresh]
        elif "sigma_w" in at:
            fitted = description.scaling.y_scale * posterior.draw_effect(draw, rng)[:, None]
            root, x = np.full((1, 1), at["sigma_w"]), np.ones((fresh.sum(), 1))
            effect[~fresh] = fitted[new.site[~fresh], 0]
        else:
            yield effect
            continue
        values = rng.standard_normal((len(leaders), root.shape[1])) @ root.T
        if carry_on is not None:
            values = carry_on(fitted, values, at["phi"] / posterior.data.sites.extent)
        effect[fresh] = (x * values[new_site]).sum(axis=1)
        yield effect
