"""The move of whole regions, along a candidate that no search would give."""

import numpy as np

from spatialdp.sampling.moves.field import nugget
from spatialdp.sampling.moves.regions import toggle
from spatialdp.sampling.tuning.survey import Candidate, Outline, Shift, Survey


def arbitrary_survey(chain, size=0.25):
    """Its shift moves every variance by about `size`, and its two candidates lean opposite ways."""
    rng, state, prior = np.random.default_rng(5), chain.state, chain.partition
    leader = np.arange(len(state.labels)) if prior.leader is None else prior.leader
    inside, outside = np.unique(leader)[[-1, 0]]
    chances = rng.uniform(0.1, 0.7, len(leader))
    chances[[inside, outside]] = 1.0, 0.0
    terms = 0 if state.spectra is None else len(state.spectra)
    shift = Shift(
        size * rng.normal(size=chain.tuning.geometry.size),
        size * rng.normal(size=len(chain.target.family.log_factors(state.latent))),
        np.tril(np.eye(3) + size * rng.random((terms, 3, 3))),
        size * rng.normal(size=(terms, 3)),
    )
    outline = Outline(chances[leader], int(inside), int(outside))
    other = Outline(1 - chances[leader], int(outside), int(inside))
    pair = Candidate(outline, shift, 3.7, 0.0, None), Candidate(other, shift, -3.4, 0.0, None)
    return Survey([*pair] * 3, None, True)


def toggle_twice(chain):
    chain.tuning.survey = arbitrary_survey(chain)
    if chain.target.integrates_own_slopes:
        nugget.integrate_own_slopes(chain)
    toggle.toggle_regions(chain)
    toggle.toggle_regions(chain)
    if chain.target.integrates_own_slopes:
        nugget.draw_own_slopes(chain)
    chain.tuning.survey = None
