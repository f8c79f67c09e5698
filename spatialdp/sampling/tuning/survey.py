"""What the search for regions hands to the chains, and to the results."""

from dataclasses import dataclass

import numpy as np

from spatialdp._types import Array

CLOSE, HOPELESS = 3.0, 10.0
"""Log odds, beyond their error, up to which both sides are likely; and from which not."""


def least_region(sites: int) -> int:
    """The fewest sites that count as a region, and not as a speck."""
    return int(np.clip(sites // 50, 3, 8))


@dataclass(frozen=True)
class Shift:
    """How the variances of a map with a region differ from those of the map without it."""

    position: Array
    """Added to a position of `scores/theta.py`, in the straight coordinates of `Geometry`."""
    log_factors: Array
    """Added to the logs of the rows' factors of precision, if the family has those."""
    stretches: Array
    offsets: Array
    """Terms × 3 × 3, and terms × 3: a spectrum `s` becomes `stretch @ s + offset`."""

    def inverse(self) -> "Shift":
        stretches = np.linalg.inv(self.stretches)
        offsets = -np.einsum("jab,jb->ja", stretches, self.offsets)
        return Shift(-self.position, -self.log_factors, stretches, offsets)


@dataclass(frozen=True)
class Outline:
    """A region whose border is uncertain."""

    chances: Array
    """Each site's, of lying in it. They are 0 or 1 except in a *band* along the border."""
    inside: int
    outside: int
    """A site that is surely in it, and one that is surely in the cluster around it."""

    @property
    def members(self) -> Array:
        """A mask of the sites."""
        return self.chances > 0.5


@dataclass(frozen=True)
class Candidate:
    outline: Outline
    shift: Shift
    log_odds: float
    error: float
    """Against the search's map without it."""
    jump: Array
    """Its clustered coefficients less those around it, on the working scale."""

    @property
    def margin(self) -> float:
        """How far the log odds surely lie from even."""
        return max(abs(self.log_odds) - self.error, 0.0)

    @property
    def is_close(self) -> bool:
        return self.margin <= CLOSE

    @property
    def is_possible(self) -> bool:
        return self.log_odds > 0 or self.margin < HOPELESS

    @property
    def lean(self) -> float:
        """How much rarer, on the log scale, a merge is to be tried than a split."""
        return float(np.sign(self.log_odds) * np.clip(self.margin - CLOSE, 0, HOPELESS / 2))


@dataclass(frozen=True)
class Probes:
    """By probe and by share of the sites, as `search/power.py` has them."""

    informations: Array
    """× p × p: `A (A + P)⁻¹ A`."""
    borders: Array
    occams: Array


@dataclass(frozen=True)
class Survey:
    candidates: list[Candidate]
    """Best first."""
    probes: Probes
    complete: bool
    """False if it stopped at its limit on regions or on time, or with no empty component."""

    @property
    def expects_border(self) -> bool:
        return any(each.log_odds > 0 or each.is_close for each in self.candidates)
