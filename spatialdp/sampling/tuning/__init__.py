"""What a chain learns while it tunes. It bears on how fast it mixes, never on what it samples."""

from functools import cached_property
from typing import cast

from spatialdp._types import Array
from spatialdp.priors.regions import RegionVoting
from spatialdp.sampling.target import Target
from spatialdp.sampling.tuning.founders import Founders
from spatialdp.sampling.tuning.geometry import Geometry
from spatialdp.sampling.tuning.surrogate import Surrogate
from spatialdp.sampling.tuning.survey import Survey


class Tuning:
    def __init__(self, target: Target, draws: int) -> None:
        """`draws` is how many there are to be while tuning."""
        self.geometry, self.surrogate = Geometry(target, draws), Surrogate()
        self.anchor: Array | None = None
        """The sites' usual residuals, about which an approximation of their density is expanded."""
        self._prior = cast(RegionVoting, target.partition)
        self.moves_patches = isinstance(target.partition, RegionVoting)
        """Whether it has `founders`."""
        self.survey: Survey | None = None
        """What the search for regions has found. All chains have the same, and none saves it."""
        self.remembered = ["geometry", "anchor"] + ["surrogate"] * target.linked
        self.remembered += ["founders"] * self.moves_patches

    @cached_property
    def founders(self) -> Founders:
        return Founders(self._prior.territory, self._prior.fixed_votes, self._prior.leader)
