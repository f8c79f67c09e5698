"""How often each move runs in a draw."""

from dataclasses import dataclass, field, replace
from typing import Any

from spatialdp import thresholds
from spatialdp.families.normal import Normal
from spatialdp.priors.partition import PartitionPrior
from spatialdp.sampling.linked.target import LinkedTarget
from spatialdp.sampling.target import Target


@dataclass(frozen=True)
class Patching:
    """Moves of patches. An effort is about how many times they may move each site."""

    batches: int = 0
    effort: float = 0.0
    """How many cycles have a batch with the spatial effect integrated out, and its effort."""
    rounds: int = 0
    effort_of_rounds: float = 0.0
    """In each cycle: the rounds of `patch_rounds.py`, and the effort that they share."""


@dataclass(frozen=True)
class Drifting:
    rounds: int = 0
    effort: float = 0.0
    """How many cycles begin with the drift's updates, and the effort of their patches."""
    exchanges: int = 0
    """The tries in each of a border for a drift."""
    regroupings: int = 12
    """The tries in each of a split or a merge."""
    chance_of_patches: float = 1.0
    holds_spectra: bool = False
    power: float = 1.0
    """Of the evidence in a split or a merge. Below 1 they are not exact, so only tuning may."""


@dataclass(frozen=True)
class Schedule:
    cycles: int
    """Each cycle has `rounds` Gibbs rounds, then an update of the prior on partitions."""
    rounds: int
    jumps: int
    split_merges: float
    """The mean number of attempts, which is at most one a cycle."""
    latent_draws: int = 1
    """Each is given the spatial effect, and so moves less far than the other updates."""
    selections: int = 2
    patching: Patching = field(default_factory=Patching)
    drifting: Drifting = field(default_factory=Drifting)

    def is_due(self, cycle: int, times: int) -> bool:
        """Spreads a move evenly over the cycles, starting with the first."""
        return cycle * times % self.cycles < times

    def with_drifting(self, **changes: Any) -> "Schedule":
        return replace(self, drifting=replace(self.drifting, **changes))

    def briefly(self) -> "Schedule":
        """One that is sure to run each of its moves, and does little else."""
        patching = replace(
            self.patching, effort=1, effort_of_rounds=1, rounds=min(self.patching.rounds, 1)
        )
        return replace(
            self,
            cycles=1,
            rounds=1,
            split_merges=99 * self.split_merges,
            patching=patching,
        )


def default_schedule(target: Target) -> Schedule:
    """About as much time on the labels as on the covariance."""
    schedule = schedule_without_drift(target)
    if target.drift is None:
        return schedule
    if schedule.cycles == 0:
        return replace(schedule, latent_draws=2, drifting=Drifting(1))
    # Its patches take the place of most of those that hold the drift.
    old, cycles = schedule.patching, min(schedule.cycles, 2)
    patching = Patching(
        old.batches * (not old.rounds), old.effort, old.rounds, old.effort_of_rounds / 2
    )
    if old.rounds:
        schedule = replace(schedule, cycles=cycles, jumps=cycles)
    sites = target.covariance.size
    effort = 30.0 if sites <= thresholds.FULL_SCHEDULE_SITES else 12.0
    effort *= min(thresholds.DRIFT_PATCHES_SITES / sites, 1.0)
    return replace(schedule, patching=patching, drifting=Drifting(cycles, effort, exchanges=3))


def quietened(schedule: Schedule) -> Schedule:
    """For a drift beside which tuning has found no border: it looks for one less often."""
    exchanges = min(schedule.drifting.exchanges, 2)
    schedule = schedule.with_drifting(rounds=1, exchanges=exchanges, chance_of_patches=1 / 3)
    return replace(schedule, cycles=1, jumps=1, latent_draws=1, patching=Patching())


def schedule_without_drift(target: Target) -> Schedule:
    prior, sites = target.partition, target.covariance.size
    if prior is None:
        return Schedule(0, 0, 1, 0, latent_draws=1 + 2 * (sites <= thresholds.FULL_SCHEDULE_SITES))
    if prior.scattered:
        return _by_sweeps(target, prior)
    if isinstance(target.family, Normal) and target.family.scale is not None:
        return schedule_of_regions(sites, len(target.whole.x))
    schedule, small = _by_sweeps(target, prior), sites <= thresholds.FULL_SCHEDULE_SITES
    return replace(schedule, patching=Patching(schedule.cycles, 50 if small else 20))


def _by_sweeps(target: Target, prior: PartitionPrior) -> Schedule:
    sites = target.covariance.size
    if sites <= thresholds.FULL_SCHEDULE_SITES and isinstance(target, LinkedTarget):
        # The effect is in the state, so it moves in every cycle. A round's cost is by the row.
        cycles, crowded = prior.cycles + 1, len(target.design.x) > 2 * sites
        rounds = prior.rounds * (1 if crowded else 2) // prior.cycles * 3 // 4
        return Schedule(cycles, rounds, cycles, prior.split_merges, latent_draws=cycles)
    if sites <= thresholds.FULL_SCHEDULE_SITES:
        rounds = prior.rounds // prior.cycles
        return Schedule(prior.cycles, rounds, 3, prior.split_merges, latent_draws=3)
    # Clusters of many sites seldom dissolve one site at a time.
    if sites <= thresholds.SHORT_SCHEDULE_SITES:
        return Schedule(3, 7 * prior.rounds // 32, jumps=2, split_merges=2, latent_draws=2)
    return Schedule(cycles=1, rounds=2, jumps=0, split_merges=1)


def schedule_of_regions(sites: int, rows: int) -> Schedule:
    """Mostly patches, as sweeps move borders slowly. Their rounds draw the latent variables too.

    Every size keeps a sweep. A patch takes an early site's followers along, so where their rows
    forbid that, only a sweep can move the site alone. A round's cost is by the row, and a patch's
    by the site.
    """

    def rounds(usual: int) -> int:
        return max(usual * sites // rows, 3)

    if sites <= thresholds.FEW_SITES:
        return Schedule(3, 2, 2, 0, 0, selections=3, patching=Patching(0, 0, rounds(20), 100))
    if sites <= thresholds.FULL_SCHEDULE_SITES:
        return Schedule(3, 1, 3, 0, 0, selections=3, patching=Patching(2, 45, rounds(40), 330))
    if sites <= thresholds.MARGINAL_PATCHES_SITES:
        return Schedule(3, 1, 2, 0, 0, patching=Patching(2, 30, rounds(10), 120))
    if sites <= thresholds.ONE_CYCLE_SITES:
        return Schedule(2, 1, 2, 0, 0, patching=Patching(0, 0, rounds(4), 80))
    return Schedule(1, 1, 1, 0, 0, patching=Patching(0, 0, rounds(4), 40))
