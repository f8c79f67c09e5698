"""Slice sampling of one number (Neal 2003), which needs no tuning."""

from collections.abc import Callable

from spatialdp._types import Generator


def draw_by_slice(
    log_density: Callable[[float], float], value: float, width: float, rng: Generator
) -> float:
    """A move that leaves a density invariant. A bracket of `width` shrinks towards `value`."""
    level = log_density(value) - rng.standard_exponential()
    low = value - width * rng.random()
    high = low + width
    while high - low > 1e-12:
        proposed = rng.uniform(low, high)
        if log_density(proposed) > level:
            return proposed
        low, high = (proposed, high) if proposed < value else (low, proposed)
    return value
