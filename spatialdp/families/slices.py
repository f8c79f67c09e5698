"""Slice sampling of one number (Neal 2003), which needs no tuning."""

import math
from collections.abc import Callable, Iterator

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


def shrinking_angles(rng: Generator) -> Iterator[float]:
    """Those that an elliptical slice tries, until it takes one (Murray, Adams and MacKay 2010)."""
    angle = rng.uniform(0, 2 * math.pi)
    low, high = angle - 2 * math.pi, angle
    while high - low > 1e-12:
        yield angle
        low, high = (angle, high) if angle < 0 else (low, angle)
        angle = rng.uniform(low, high)
