"""What a user's `clustering=` comes to on given data, if there is room for it."""

import numpy as np
from scipy import linalg, sparse

from spatialdp._memory import check_memory
from spatialdp._types import Array
from spatialdp.errors import InputError, listing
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


def refuse_absorbed_jumps(data: Dataset, clustered: Array) -> None:
    """Refuse terms that, with one coefficient everywhere, can make a jump between given regions.

    The columns `D` have a clustered term in each region. The design spans their sum. If it spans
    another combination of them too, only the prior tells that jump from those terms.
    """
    assert data.groups is not None
    design, region = data.design, data.groups.of_site[data.site_of_row]
    x = design.x / np.linalg.norm(design.x, axis=0)
    basis, root = linalg.qr(x, mode="economic")
    for term in np.flatnonzero(clustered):
        by_region = sparse.csr_array((x[:, term], (region, np.arange(len(x)))))
        sizes = np.sqrt(np.bincount(region, x[:, term] ** 2))
        spanned = (by_region @ basis)[sizes > 0] / sizes[sizes > 0, None]
        _, cosines, directions = np.linalg.svd(spanned, full_matrices=False)
        if len(absorbed := directions[cosines > 1 - 1e-9]) < 2:
            continue
        used = np.abs(linalg.solve_triangular(root, absorbed.T)).max(axis=1) > 1e-6
        used &= np.ptp(x, axis=0) > 0
        used[term] = used.sum() == 1 and used[term]
        names = np.array(design.terms)
        jump = "level" if term == design.intercept else f"the slope of {names[term]}"
        shared = np.where(names == "Intercept", "1", names)[
            clustered & used | (names == names[term])
        ]
        raise InputError(
            f"The terms {listing(names[used], 3)} can stand for a jump in {jump} between the "
            f"regions of {data.groups.column!r}, so the data cannot tell that jump. Drop them; or, "
            f"to compare the regions in other ways only, add {' + '.join(shared)} to shared=."
        )


def component_bytes(components: int, terms: int) -> int:
    """Of one draw: coefficients and weights, in the user's units and as the model's variables."""
    return 16 * components * (terms + 1)
