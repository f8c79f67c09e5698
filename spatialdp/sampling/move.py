"""What a move declares, and how a list of moves is checked and made.

A collapsed move is exact only if what it integrates out is drawn again before another move
conditions on it (van Dyk and Park 2008). The parts below may stay stale from one move to the next.
Whatever else a move integrates out, it draws before it returns.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

from spatialdp.sampling.chain import Chain

F = TypeVar("F", bound=Callable[..., Any])
Parts = frozenset[str]
NOTHING = Parts()
EMPTY = Parts({"the coefficients of the empty components"})
STICKS = Parts({"the variables from which the prior on partitions makes its weights"})
OWN_SLOPES = Parts({"the sites' own slopes"})


class Declaration(NamedTuple):
    reports: tuple[str, ...]
    given: Parts
    integrates: Parts
    draws: Parts


DECLARED: dict[Callable[..., Any], Declaration] = {}


def move(
    *reports: str, given: Parts = OWN_SLOPES, integrates: Parts = NOTHING, draws: Parts = NOTHING
) -> Callable[[F], F]:
    """Declare the parts that a move is `given`, those that it leaves stale, and those it `draws`.

    For each name that it `reports`, it returns the share of those proposals that were accepted, or
    NaN if it made none. A move that only draws from full conditionals reports nothing.
    """

    def declare(function: F) -> F:
        DECLARED[function] = Declaration(reports, given, integrates, draws)
        return function

    return declare


class Use:
    """A move with its options, and how many `times` a draw makes it, on average."""

    def __init__(self, function: Callable[..., Any], times: float = 1, **options: Any) -> None:
        self.function, self.times, self.options = function, times, options


def reports_of(uses: Sequence[Use]) -> list[str]:
    return sorted({name for use in uses for name in DECLARED[use.function].reports})


def check(uses: Sequence[Use]) -> None:
    """Raise an error if a move conditions on something stale, or if the last leaves any."""
    stale = NOTHING
    for use in uses:
        _, given, integrates, draws = DECLARED[use.function]
        if missing := stale & given:
            raise ValueError(f"{use.function.__name__} needs a fresh draw of {min(missing)}.")
        stale = (stale | integrates) - draws
    if stale:
        raise ValueError(f"The schedule must end with a fresh draw of {min(stale)}.")


def make(chain: Chain, uses: Sequence[Use]) -> dict[str, float]:
    """Make each move once, in turn. Returns the mean acceptance of all that made proposals."""
    check(uses)
    found: dict[str, list[float]] = {}
    for use in uses:
        names, shares = DECLARED[use.function].reports, use.function(chain, **use.options)
        for name, share in zip(names, shares if len(names) > 1 else [shares], strict=False):
            if not math.isnan(share):
                found.setdefault(name, []).append(share)
    return {name: sum(shares) / len(shares) for name, shares in found.items()}
