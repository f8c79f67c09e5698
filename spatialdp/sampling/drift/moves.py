"""One round of the drift's updates: its spectra, all coefficients, and then patches."""

import math
from dataclasses import replace

import numpy as np
from scipy import linalg

from spatialdp._types import Array, Generator
from spatialdp.families.slices import shrinking_angles
from spatialdp.priors.votes import tally_for
from spatialdp.sampling.drift.correction import Correction
from spatialdp.sampling.drift.equations import Equations, Solution
from spatialdp.sampling.drift.exchange import exchange
from spatialdp.sampling.drift.patches import REGROUP, Collapsed, try_patches
from spatialdp.sampling.drift.spectra import move_spectra
from spatialdp.sampling.following import patch_for
from spatialdp.sampling.linked.corrected import copy
from spatialdp.sampling.memory import mix
from spatialdp.sampling.regroup import Proposals
from spatialdp.sampling.schedule import Drifting
from spatialdp.sampling.state import State
from spatialdp.sampling.target import Target

_SLICES, _BATCHES = 2, 3
"""Where a `Correction` is needed: the slices, and the batches of tries that it judges apart."""


def move_drift(target: Target, state: State, plan: Drifting, rng: Generator) -> None:
    """The coefficients of the empty components are left stale."""
    chain = _Chain(target, state, Correction(target, state, plan.power == 1), rng)
    for _ in range(plan.exchanges if target.templates else 0):
        if found := exchange(target, chain.solution.equations, state, chain.solution.spectra, rng):
            chain.consider(Solution(*found))
    equations, spectra = chain.solution.equations, chain.solution.spectra
    if not plan.holds_spectra:
        chain.consider(Solution(equations, move_spectra(equations, spectra, rng)))
    chain.draw_unknowns()
    if target.founders is not None and plan.effort and rng.random() < plan.chance_of_patches:
        tries = target.founders.tries(plan.effort, rng)
        regroupings = np.full((plan.regroupings, 2), REGROUP)
        chain.move_patches(rng.permutation(np.vstack([tries, regroupings])), plan.power)
    vars(state).update(vars(chain.state))
    target.take_drift(state)


class _Chain:
    """A state, with the solution for its labels and spectra, and the `Correction` that it has."""

    def __init__(
        self, target: Target, state: State, correction: Correction, rng: Generator
    ) -> None:
        self._target, self._rng, self._correction = target, rng, correction
        equations = Equations(target, state, self._correction.precision, self._correction.pull)
        self.solution = Solution(equations, equations.drift.read(state.drift)[0])
        self.state, self._omitted = self._correction(state)

    def consider(self, solution: Solution) -> None:
        """Judge other labels or spectra, with the whitened fields held."""
        fields = self.solution.whiten(self.state)[: solution.equations.size]
        normals = np.append(fields, self._rng.standard_normal(len(solution.lower) - len(fields)))
        if self._accepts(solution.colour(self.state, normals), self._level()):
            self.solution = solution

    def draw_unknowns(self) -> None:
        """Exactly if nothing is omitted, and else by elliptical slices (Murray and others 2010)."""
        rng, solution = self._rng, self.solution
        if not self._correction.needed:
            self.state = solution.colour(self.state, rng.standard_normal(len(solution.lower)))
            return
        for _ in range(_SLICES):
            here, level = solution.whiten(self.state), self._level()
            other = rng.standard_normal(len(here))
            for angle in shrinking_angles(rng):
                turned = math.cos(angle) * here + math.sin(angle) * other
                if self._accepts(solution.colour(self.state, turned), level):
                    break

    def move_patches(self, tries: Array, power: float) -> None:
        """A batch of independent tries is reversible. They leave the solution out of date."""
        model = collapse(self.solution, self.state)
        batches, regrouping = [tries], tries[:, 0] == REGROUP
        if self._correction.needed:  # The more sites that move, the more is omitted.
            batches = [*np.array_split(tries[~regrouping], _BATCHES), tries[regrouping]]
        for batch in batches:
            trial = model._replace(pulls=model.pulls.copy(), products=model.products.copy())
            proposal = _patched(self._target, trial, self.state, batch, power, self._rng)
            if self._accepts(proposal, self._level()):
                model = trial

    def _level(self) -> float:
        return self._omitted - self._rng.standard_exponential()

    def _accepts(self, proposal: State, level: float) -> bool:
        proposal, omitted = self._correction(proposal)
        if omitted > level:
            self.state, self._omitted = proposal, omitted
        return omitted > level


def _patched(
    target: Target, model: Collapsed, state: State, tries: Array, power: float, rng: Generator
) -> State:
    """A copy of the state after the tries. The fields follow their mean given the coefficients."""
    assert target.partition is not None
    assert target.drift is not None
    state = copy(state)
    votes, tally = target.partition.votes(state.partition), tally_for(state.partition.log_weights)

    def pull() -> Array:
        return (state.beta - state.base.mu).ravel() @ model.pulls[:-1]

    before, (spectra, fields) = pull(), target.drift.read(state.drift)
    proposals = Proposals(votes, tally, patch_for(state.labels, votes))
    try_patches(model, mix(state)[0], proposals, tries, power, rng)
    change = target.drift.knots.projection @ (before - pull()).reshape(-1, len(fields))
    return replace(state, drift=state.drift | target.drift.write(spectra, fields + change.T))


def collapse(solution: Solution, state: State) -> Collapsed:
    """Integrate the fields out of the equations, given the state's shared coefficients."""
    equations = solution.equations
    size, (components, p) = equations.size, state.beta.shape
    on_modes, at_places = solution.of_fields()
    # This takes the shared terms off the response.
    net = linalg.block_diag(np.eye(len(equations.occupied) * p), np.append(-state.shared, 1.0))
    across = equations.system[:size, size:] @ net.T
    pulls = on_modes @ across
    model = Collapsed(
        equations.units,
        equations.weighted,
        equations.scores @ np.append(-state.shared, 1.0),
        state.base,
        at_places,
        np.zeros((components * p + 1, len(at_places))),
        np.zeros((components * p + 1, components * p + 1)),
    )
    lines = np.append(p * equations.occupied[:, None] + np.arange(p), components * p)
    model.pulls[lines] = equations.to_knots(pulls).T
    model.products[np.ix_(lines, lines)] = net @ equations.products @ net.T - across.T @ pulls
    return model
