"""The moves of one draw, and how often each is made."""

from typing import NamedTuple, cast

from spatialdp import thresholds
from spatialdp._types import Generator
from spatialdp.families.normal import Normal
from spatialdp.priors.centred import CentredBase
from spatialdp.priors.drift import Drift
from spatialdp.priors.selection import SelectingBase
from spatialdp.sampling.chain import Chain
from spatialdp.sampling.move import Use, make
from spatialdp.sampling.moves.field import drift, effect, levels, nugget, rebalancing, theta
from spatialdp.sampling.moves.partition import patches, split_merge, sweeps, weights
from spatialdp.sampling.moves.regions import toggle
from spatialdp.sampling.moves.regression import coefficients, latent, selection
from spatialdp.sampling.target import Target

_TURNS = 4
"""An odd town may be an enclave, or be put down to the nuggets. So on a small map with borders,
those and the labels take this many times more turns."""


class Phase(NamedTuple):
    """What tuning changes in a schedule."""

    walks: int = 0
    """Under a link, the random steps of `theta`."""
    quiet: bool = False
    """Whether no border has been found beside a drift, so that one is looked for less often."""


class Effort(NamedTuple):
    """How many times a draw makes each kind of move. `Founders.attempts` defines an effort."""

    cycles: int
    jumps: int
    latent_draws: int = 0
    split_merges: float = 0.0
    selections: int = 2
    marginal_batches: int = 0
    marginal_effort: float = 0.0
    sweeps: int = 1
    patch_rounds: int = 0
    patch_effort: float = 0.0
    """These three are for each cycle."""


class Schedule(NamedTuple):
    """The moves are spread evenly over the cycles, from the first. The `last` ones follow."""

    cycles: int
    moves: list[Use]
    last: list[Use]

    def one_draw(self, rng: Generator) -> list[Use]:
        cycles: list[list[Use]] = [[] for _ in range(self.cycles)]
        for use in self.moves:
            times = int(use.times + (rng.random() if use.times % 1 else 0))
            for turn in range(times):
                cycles[turn * self.cycles // times].append(use)
        return [use for uses in (*cycles, self.last) for use in uses if use.times]

    def each_once(self) -> list[Use]:
        return [use for use in self.moves + self.last if use.times]


def advance(chain: Chain, phase: Phase) -> dict[str, float]:
    """Move all that NUTS does not. Returns the acceptance of the moves."""
    return make(chain, schedule_for(chain.target, phase).one_draw(chain.rng))


def schedule_for(target: Target, phase: Phase) -> Schedule:
    """About as much time goes to the labels as to the covariance."""
    drifts = target.drift is not None
    n = _beside_a_drift(target, phase.quiet) if drifts else _effort(target)
    family, linked, clusters = target.family, target.linked, target.partition is not None
    each, outliers = n.cycles * clusters, target.moves_sites and family.has_latent_rows
    by_unit, known = clusters and not target.moves_sites, target.known is not None
    drift_rounds = drifts * (min(n.cycles, 2) if clusters else 1)
    nugget_rounds = n.cycles * drifts if n.patch_rounds else drift_rounds
    collapsing = drift_rounds * target.integrates_own_slopes
    panel = _is_panel(target)
    noise_drifts = isinstance(family, Normal) and family.noise.drift is not None
    batches, patch_rounds = n.marginal_batches, each * bool(n.patch_rounds)
    shares_terms = target.design.clustered < target.design.x.shape[1] and not target.holds_shared
    own_levels = drifts and cast(Drift, target.drift).has_levels
    selections = min(n.selections, n.cycles) * isinstance(target.base, SelectingBase)
    large = target.covariance.size > thresholds.FULL_SCHEDULE_SITES
    # On a small map, patches also found and dissolve regions, and cost far less.
    toggles = 1.0 if large else 0.25
    moves = [
        Use(nugget.integrate_own_slopes, collapsing),
        Use(toggle.toggle_regions, toggles * target.has_search),
        Use(theta.walk_range, collapsing * large * ("phi" in target.hyperparameters.priors)),
        Use(drift.move_drift, drift_rounds, quiet=phase.quiet),
        Use(coefficients.draw_with_held, target.holds_shared),
        Use(nugget.draw_own_slopes, collapsing),
        Use(nugget.move_nuggets, nugget_rounds * (linked or not panel)),
        Use(rebalancing.rebalance_slopes, drift_rounds * panel),
        Use(levels.rebalance_levels, own_levels and linked),
        Use(levels.trade_with_site_effects, target.site_effects is not None and target.has_effect),
        Use(latent.draw_noise_drift, drift_rounds * noise_drifts),
        Use(effect.move_effect, n.latent_draws * (linked and target.has_effect)),
        Use(effect.walk_theta, phase.walks * (linked and target.has_effect)),
        Use(effect.move_family, 2 * (linked and bool(family.keys))),
        Use(coefficients.draw_empty_components, n.latent_draws * outliers),
        Use(latent.sweep_outliers, n.latent_draws * outliers),
        Use(latent.draw_latent, n.latent_draws * bool(family.keys and not (linked or outliers))),
        Use(sweeps.run_sweeps, each * target.moves_sites, rounds=n.sweeps),
        Use(patches.move_link_patches, batches * linked, effort=n.marginal_effort),
        Use(
            patches.move_marginal_patches,
            batches * (by_unit or not linked),
            effort=n.marginal_effort,
        ),
        Use(patches.run_patch_rounds, patch_rounds, rounds=n.patch_rounds, effort=n.patch_effort),
        Use(theta.jump_theta, n.jumps * (not target.integrates_own_slopes)),
        Use(split_merge.split_or_merge, n.split_merges * target.moves_sites),
        Use(
            coefficients.draw_jointly,
            each if each and (shares_terms or selections or by_unit) else 1,
        ),
        Use(coefficients.move_centres, max(each, 1) * isinstance(target.base, CentredBase)),
        Use(coefficients.draw_base_measure, 2 * (known or by_unit)),
        Use(weights.update_partition_prior, each),
        Use(selection.select_terms, selections),
    ]
    base = Use(coefficients.update_base_measure, clusters or known)
    return Schedule(n.cycles, moves, [base, Use(coefficients.draw_empty_components)])


def schedule_without_births(target: Target, even_noise: bool) -> Schedule:
    """For the search: one cycle, whose labels move under the weights that it starts with."""
    usual = schedule_for(target, Phase())
    redraw_weights = sweeps.run_sweeps, patches.run_patch_rounds, weights.update_partition_prior
    others = toggle.toggle_regions, split_merge.split_or_merge, patches.move_marginal_patches
    held = (latent.draw_noise_drift,) * even_noise
    moves = [
        Use(use.function, min(use.times, 1), **use.options)
        for use in usual.moves
        if use.function not in redraw_weights + others + held
    ]
    moves += [
        Use(patches.move_marginal_patches, target.drift is None and not target.linked, effort=30),
        Use(latent.draw_latent, not target.linked),
        Use(coefficients.draw_base_measure),
        Use(weights.update_partition_prior),
    ]
    return Schedule(1, moves, usual.last)


def discrete_schedule(target: Target) -> Schedule:
    """What NUTS cannot move, for when it has every continuous variable."""
    clusters, selects = target.partition is not None, isinstance(target.base, SelectingBase)
    moves = [
        Use(sweeps.sweep_labels, clusters),
        Use(weights.update_discrete_parameters, clusters),
        Use(selection.select_terms, selects),
    ]
    return Schedule(1, moves, [Use(coefficients.draw_empty_components, selects)])


def _is_panel(target: Target) -> bool:
    return target.grouping.spare_rows > thresholds.PANEL_SHARE * target.covariance.size


def _effort(target: Target) -> Effort:
    prior, sites, rows = target.partition, target.covariance.size, len(target.design.x)
    small = sites <= thresholds.FULL_SCHEDULE_SITES
    if prior is None:
        draws = 2 if target.drift else 3 if small else 1
        return Effort(cycles=draws, jumps=1, latent_draws=draws, selections=1, sweeps=0)
    if not prior.scattered and isinstance(target.family, Normal) and target.family.scale:
        if target.site_effects is not None:  # They hold the labels of all other moves in place.
            n = Effort(cycles=1, jumps=1, patch_rounds=3, patch_effort=10)
            return n._replace(marginal_batches=2, marginal_effort=100)
        n = effort_of_regions(sites, rows)
        if prior.leader is not None:  # Given the effect, a unit of many sites can hardly move.
            return n._replace(
                patch_effort=n.patch_effort / 4, marginal_batches=2, marginal_effort=30
            )
        return n
    rounds, splits = prior.rounds // prior.cycles, prior.split_merges
    if small and target.linked:  # The effect is in the state, so it moves in every cycle.
        rounds = prior.rounds * (1 if rows > 2 * sites else 2) // prior.cycles * 3 // 4
        cycles = prior.cycles + 1
        n = Effort(cycles, jumps=cycles, latent_draws=cycles, split_merges=splits, sweeps=rounds)
    elif small:
        n = Effort(prior.cycles, jumps=3, latent_draws=3, split_merges=splits, sweeps=rounds)
    elif sites <= thresholds.SHORT_SCHEDULE_SITES:  # Large clusters seldom dissolve site by site.
        n = Effort(cycles=3, jumps=2, latent_draws=2, split_merges=2, sweeps=7 * prior.rounds // 32)
    else:
        n = Effort(cycles=1, jumps=0, latent_draws=1, split_merges=1, sweeps=2)
    batches = n.cycles * (not prior.scattered)
    return n._replace(marginal_batches=batches, marginal_effort=50 if small else 20)


def effort_of_regions(sites: int, rows: int) -> Effort:
    """Mostly patches, as sweeps move borders slowly. Their rounds draw the latent variables too.

    Every size keeps a sweep. A patch takes an early site's followers along, so where their rows
    forbid that, only a sweep can move the site alone.
    """
    if sites <= thresholds.FEW_SITES:
        n = Effort(cycles=3, jumps=2, selections=3, sweeps=2, patch_rounds=20, patch_effort=100)
    elif sites <= thresholds.FULL_SCHEDULE_SITES:
        n = Effort(cycles=3, jumps=3, selections=3, patch_rounds=40, patch_effort=330)
        n = n._replace(marginal_batches=2, marginal_effort=45)
    elif sites <= thresholds.MARGINAL_PATCHES_SITES:
        n = Effort(cycles=3, jumps=2, patch_rounds=10, patch_effort=120)
        n = n._replace(marginal_batches=2, marginal_effort=30)
    elif sites <= thresholds.ONE_CYCLE_SITES:
        n = Effort(cycles=2, jumps=2, patch_rounds=4, patch_effort=80)
    else:
        n = Effort(cycles=1, jumps=1, patch_rounds=4, patch_effort=40)
    # A round's cost is by the row, and a patch's by the site.
    return n._replace(patch_rounds=max(n.patch_rounds * sites // rows, 3))


def _beside_a_drift(target: Target, quiet: bool) -> Effort:
    """The drift's own patches take the place of most of those that hold it."""
    n = _effort(target)
    if quiet:
        n = n._replace(cycles=1, jumps=1, latent_draws=1, marginal_batches=0, patch_rounds=0)
        return n._replace(split_merges=min(n.split_merges, 1))
    if not n.patch_rounds:
        return n
    n = n._replace(cycles=min(n.cycles, 2), jumps=min(n.cycles, 2))
    n = n._replace(marginal_batches=0, patch_effort=n.patch_effort / 2)
    few, small = thresholds.FEW_SITES, thresholds.FULL_SCHEDULE_SITES
    if few < target.covariance.size <= small and not _is_panel(target):
        n = n._replace(cycles=_TURNS * n.cycles, patch_rounds=n.patch_rounds // _TURNS)
        return n._replace(patch_effort=n.patch_effort / 2)
    return n
