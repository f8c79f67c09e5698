"""One read-only account of a model, for everything that comes after sampling."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from spatialdp._types import Array
from spatialdp.covariance.interface import Covariance
from spatialdp.covariance.kernels import KERNELS
from spatialdp.extension import Extension
from spatialdp.families.interface import Family
from spatialdp.families.link import LinkFamily
from spatialdp.families.serial import Autoregression
from spatialdp.inputs.dataset import Dataset
from spatialdp.inputs.scaling import Scaling
from spatialdp.inputs.sites import Sites
from spatialdp.priors.calibration import WorkingPriors
from spatialdp.priors.drift import Drift
from spatialdp.priors.hyperparameters import Hyperparameters
from spatialdp.priors.partition import Clustering, PartitionPrior
from spatialdp.priors.specification import Priors

TITLES = {
    "clustered": "Clustered regression",
    "regional": "Regional regression",
    "spatial": "Spatial regression",
    "varying": "Varying-coefficient regression",
    "linear": "Linear regression",
}


@dataclass(frozen=True)
class Choices:
    """What the user asked for, beside the data."""

    kind: str
    """A key of `TITLES`."""
    priors: Priors
    kernel: str | None = None
    clustering: Clustering | None = None
    shared: str | None = None
    approximation: str = "exact"
    neighbors: int | None = None
    family: str = "gaussian"
    select: bool = False
    keep: str | None = None
    extension: Extension | None = None
    drift: bool | str = False
    knots: int | None = None
    """How many the drift has. A saved fit keeps its own."""


@dataclass(frozen=True)
class Description:
    """What was asked, and what that comes to on the data."""

    choices: Choices
    """With `approximation`, `neighbors` and `knots` as they were resolved."""
    data: Dataset
    priors_in_use: Priors
    """Without the overrides of parameters that this model lacks."""
    scaling: Scaling
    working_priors: WorkingPriors
    typical: float
    """About how much the predictor differs between places beyond its terms, in the user's units."""
    sites: Sites | None
    """On the working scale."""
    clustered: Array
    """A mask of the design's terms."""
    unit_of_row: Array
    """The row of the covariance that each row of the data has: its site, or else itself."""
    needs_places: bool
    """Whether a prediction depends on where it is made."""
    family: Family
    covariance: Covariance
    hyperparameters: Hyperparameters
    partition: PartitionPrior | None
    drift: Drift | None
    autoregression: Autoregression | None
    pymc_model: Callable[[], Any]
    """Declares it on first use."""

    @property
    def linked(self) -> bool:
        """Whether its family is one of counts or of yes-or-no outcomes."""
        return isinstance(self.family, LinkFamily)

    @property
    def has_risk(self) -> bool:
        """Whether it fits a rate or a chance. A count without a denominator is neither."""
        if not isinstance(self.family, LinkFamily):
            return False
        return self.family.bounded or bool(self.data.sizes or self.data.design.formula.offsets)

    @property
    def predictor_in_words(self) -> str:
        if not isinstance(self.family, LinkFamily):
            return self.data.design.response
        scale = "odds" if self.family.bounded else "rate" if self.has_risk else "count"
        return f"the log {scale} of {self.data.design.response}"

    @property
    def known(self) -> Array | None:
        """Each site's region, if those are given."""
        groups = self.data.groups
        return groups.of_site if groups is not None and groups.known else None

    @property
    def components(self) -> int:
        """How many sets of coefficients a draw has, or 0 without clusters."""
        if self.known is not None:
            return int(self.known.max()) + 1
        return 0 if self.partition is None else self.partition.size

    @property
    def on_graph(self) -> bool:
        """Whether it can say nothing of a place outside its graph."""
        return self.choices.kernel == "car" or (self.needs_places and self.data.sites.from_graph)

    @property
    def has_range(self) -> bool:
        """Whether `phi` is a distance."""
        return self.choices.kernel in KERNELS

    @property
    def scattered(self) -> bool:
        """Whether it has clusters that need not be regions."""
        return self.partition is not None and self.partition.scattered
