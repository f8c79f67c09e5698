"""What a user's `clustering=` comes to on given data, if there is room for it."""

from spatialdp._memory import check_memory
from spatialdp._types import Array
from spatialdp.errors import InputError
from spatialdp.inputs.dataset import Dataset
from spatialdp.inputs.sites import Sites
from spatialdp.priors.calibration import WorkingPriors
from spatialdp.priors.catalogue import CLUSTERINGS, name_of
from spatialdp.priors.known import Known
from spatialdp.priors.partition import Clustering, PartitionPrior
from spatialdp.priors.regions import Regions, RegionVoting


def partition_of(
    choice: Clustering | None,
    priors: WorkingPriors,
    data: Dataset,
    sites: Sites | None,
    clustered: Array,
) -> PartitionPrior | None:
    """Known regions have no prior."""
    if choice is None:
        return None
    size, sites = choice.max_clusters, sites or data.sites
    if isinstance(choice, Known):
        if data.groups is not None and len(data.groups.names) > size:
            raise InputError(
                f"Column {choice.column!r} has {len(data.groups.names):,} values, and Known takes "
                f"at most {size}. Merge some, or name them in site= and pass drift=True."
            )
        return None
    needed = 100 * component_bytes(size, len(clustered))
    check_memory(needed, f"A model with {size:,} components", "Lower max_clusters=; 50 is usual.")
    if not isinstance(choice, Regions):
        return CLUSTERINGS[name_of(choice)].prior(choice, priors, sites)
    # Moves of patches keep a block for each pair of components, and half of one a site.
    check_memory(
        8.0 * (size**2 + len(sites) / 2) * clustered.sum() ** 2,
        f"A model with {size:,} components of {clustered.sum()} terms",
        "Lower max_clusters=, or name more terms in shared=.",
    )
    unit = None if data.units is None else data.units.of_site
    return RegionVoting(choice, priors, sites, data.graph, unit)


def component_bytes(components: int, terms: int) -> int:
    """Of one draw: coefficients and weights, in the user's units and as the model's variables."""
    return 16 * components * (terms + 1)
