"""Share each term's slopes out afresh between its field and its nugget.

Where the rows fix a site's slope, the two hold each other in place. Given all else, the rows
estimate the sites' slopes as `t ~ N(Φ c, nugget² I + V)`, a regression on the modes `Φ`, in which
`c` and the own slopes are integrated out while the spectrum and the nugget move. Under a link, `t`
is the present slopes and `V` is 0, so that no row changes (Yu and Meng 2011).
"""

import math

import numpy as np

from spatialdp._types import Array
from spatialdp.priors.drift import sds_of
from spatialdp.sampling.algebra import Normal
from spatialdp.sampling.chain import Chain
from spatialdp.sampling.move import move
from spatialdp.sampling.moves.field.spectra import log_evidence, walk

_STRIDES = None, 0.4, None, 1.5
"""Of the nugget's log; None draws it from its prior. A few steps of the spectrum follow each."""
_STEPS = 3


@move("rebalancing")
def rebalance_slopes(chain: Chain) -> float:
    state, drift, site, accepted = chain.state, chain.drift, chain.design.site_of_row, 0.0
    spectra, logs, fields = state.spectra.copy(), state.log_nuggets.copy(), state.fields.copy()
    own, (response, weights) = state.own_slopes.copy(), chain.rows
    slopes = own[:, : len(fields)] + drift.at_sites(fields)
    errors = response - chain.predictor(chain.draw_effect())
    for j, z in enumerate(drift.z.T):
        estimates, variances = slopes[:, j], np.zeros(len(slopes))
        if not chain.target.linked:
            precisions = np.maximum(np.bincount(site, weights * z * z), 1e-100)
            estimates = estimates + np.bincount(site, weights * z * errors) / precisions
            variances = chain.noise / precisions
        spectra[j], logs[j], fields[j], share = _move(chain, j, estimates, variances)
        left = variances / (variances + math.exp(2 * logs[j]))
        drawn = (1 - left) * estimates + left * drift.at_sites(fields[j])
        drawn += np.sqrt(left) * math.exp(logs[j]) * chain.rng.standard_normal(len(drawn))
        errors -= z * (drawn - slopes[:, j])[site]
        slopes[:, j], accepted = drawn, accepted + share
    own[:, : len(fields)] = slopes - drift.at_sites(fields)
    state.spectra, state.log_nuggets, state.fields, state.own_slopes = spectra, logs, fields, own
    return accepted / len(fields)


def _move(
    chain: Chain, term: int, estimates: Array, variances: Array
) -> tuple[Array, float, Array, float]:
    """One term's new spectrum, log nugget and `c`, and the nugget's acceptance."""
    drift, rng, accepted = chain.drift, chain.rng, 0
    spectrum, log = chain.state.spectra[term], chain.state.log_nuggets[term]
    nugget_prior, law = drift.nugget_priors[term], drift.laws[term]

    def regression(log: float) -> tuple[Array, float]:
        """Its system, and the part of the log density that no spectrum changes."""
        precisions = 1 / (variances + math.exp(2 * log))
        system = drift.knots.weighted_products(precisions, estimates)
        return system, (np.log(precisions).sum() - system[-1, -1]) / 2

    system, constant = regression(log)
    for stride in _STRIDES:
        if stride is None:
            offer, gain = math.log(nugget_prior.draw(rng)), 0.0
        else:
            offer = log + stride * rng.standard_normal()
            gain = nugget_prior.log_density_at(offer) - nugget_prior.log_density_at(log)
        other, new = regression(offer)
        gain += new + log_evidence(law, other, spectrum)
        gain -= constant + log_evidence(law, system, spectrum)
        if chain.accepts(gain):
            log, system, constant, accepted = offer, other, new, accepted + 1
        spectrum = walk(law, system, spectrum, _STEPS, rng)[0]
    prior = np.diag(np.append(sds_of(law, spectrum) ** -2, 0))
    return spectrum, log, Normal(system + prior).draw(rng), accepted / len(_STRIDES)
