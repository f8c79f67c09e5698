"""What a fit with clusters or a drift has found. Every account of it is written from this."""

from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

from spatialdp.results.candidates import Doubt, Power

How: TypeAlias = Literal["borders", "clusters", "gradually", "by site", "cannot tell"]
"""Clusters are scattered, or differ where no jump can be told from gradual change."""


class Failure(NamedTuple):
    check: str
    finding: str
    remedy: str


class Region(NamedTuple):
    title: str
    where: str


class Jump(NamedTuple):
    """From one region into the next, with its 95% interval."""

    mean: float
    lower: float
    upper: float

    @property
    def sure(self) -> bool:
        return self.lower > 0 or self.upper < 0


class Gap(NamedTuple):
    """Two regions that surely differ in a term, on average or at their border."""

    term: str | None
    """None is the level at the covariates' means."""
    titles: tuple[str, str]
    means: tuple[float, float]
    jump: Jump | None
    """Only regions that touch have one, and only in a term that can also change gradually."""


class Slope(NamedTuple):
    """One that varies over the map."""

    term: str
    sd: float
    """Of its gradual change."""
    ends: tuple[float, float]
    where: tuple[str, str]
    """Its means in the lowest and the highest tenth of the sites, and where those lie."""


@dataclass(frozen=True)
class Finding:
    varies: Literal["yes", "no", "cannot tell"]
    how: How | None
    withheld: Failure | None
    """A failed check that could explain what varies, or hide it. Then nothing else is claimed."""

    response: str
    bound: float
    typical: float
    """What varies moves the `response` by less than `bound`, and one regression leaves this."""
    linked: bool = False
    slopes: tuple[Slope, ...] = ()
    drifting: tuple[str, ...] = ()
    own_slopes: tuple[str, ...] = ()
    """The terms that surely change gradually, and from site to site."""
    likeliest_drift: tuple[str, float] | None = None
    held: tuple[str, ...] = ()
    """The terms that the model does not let change gradually."""
    has_drift: bool = False
    panel: bool = False

    has_clusters: bool = False
    scattered: bool = False
    given: int = 0
    """How many regions were held fixed."""
    regions: tuple[Region, ...] = ()
    """The supported or given ones, if there are several."""
    any_supported: bool = False
    others: tuple[str, int] = ("", 0)
    """The places in clusters that are not supported, and the number of those."""
    gaps: tuple[Gap, ...] = ()
    touch: bool = False
    sure_pairs: int = 0
    lesser_region: str = ""
    """Where one lies that is sure, though it is not supported."""
    overlooked: str = ""
    """Where one lies that another summary of the draws supports."""
    doubt: Doubt | None = None
    shares_with_a_border: tuple[float, ...] = ()
    """Of each chain's draws."""
    constant_share: float | None = None
    """Under `select`, the share of draws in which no term differs between clusters."""
    sought: bool = False
    power: Power | None = None
    """Whether the prior calls for a search, and what one would have found."""
    level: str | None = None
    """The intercept's name."""
    disagreeing: str = ""
    """What disagrees on the local coefficients: the chains, their halves or nothing."""

    @property
    def names_clusters(self) -> bool:
        return bool(self.regions) and not (self.given or self.withheld)
