"""Put a model together from its family, covariance, base measure and prior on partitions."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from spatialdp._memory import check_memory
from spatialdp._types import Array
from spatialdp.covariance.car import Leroux
from spatialdp.covariance.choice import APPROXIMATIONS, choose_covariance, dense_bytes
from spatialdp.covariance.diagonal import Diagonal
from spatialdp.covariance.explicit import ExplicitDiagonal
from spatialdp.covariance.interface import Covariance
from spatialdp.covariance.kernels import KERNEL_NAMES, KERNELS, UNITY
from spatialdp.covariance.varying import Varying
from spatialdp.covariance.vecchia import Vecchia
from spatialdp.description import Choices, Description
from spatialdp.errors import InputError, check_choice, check_count, listing, warn
from spatialdp.extension import DeclaredExtension
from spatialdp.families import FAMILIES
from spatialdp.families.interface import Family
from spatialdp.families.link import LinkFamily
from spatialdp.families.serial import Autoregression
from spatialdp.inputs.dataset import Arguments, Dataset, prepare
from spatialdp.inputs.locations import has_geometry, with_geometry
from spatialdp.inputs.sites import Sites
from spatialdp.models.drifting import (
    drift_of,
    drift_prior_names,
    drifting_of,
    typical_of,
    with_noise_modes,
)
from spatialdp.models.partitions import partition_of, refuse_absorbed_jumps
from spatialdp.priors.calibration import Calibration, with_dependence
from spatialdp.priors.catalogue import groups_asked
from spatialdp.priors.centred import CentredBase
from spatialdp.priors.coregional import Coregional
from spatialdp.priors.drift import with_drift
from spatialdp.priors.finite import FiniteMixture
from spatialdp.priors.hyperparameters import Hyperparameters
from spatialdp.priors.known import Known
from spatialdp.priors.normal_base import NormalBase
from spatialdp.priors.selection import SelectingBase, term_by_term, terms_of
from spatialdp.priors.specification import Priors, overrides, restricted
from spatialdp.priors.tabulated import TabulatedPrior
from spatialdp.priors.voting import Voting
from spatialdp.sampling.target import Target, WorkingDesign
from spatialdp.thresholds import MOST_VARYING_ROWS


def read_data(formula: str, data: Any, arguments: Arguments, choices: Choices) -> Dataset:
    """The user's table, read as the chosen family needs it."""
    check_choice("family", choices.family, FAMILIES)
    family = FAMILIES[choices.family]
    if arguments.time is not None and "time" not in family.arguments:
        raise InputError(
            f"time= is for the families 'gaussian' and 't', and not for {choices.family!r}. Leave "
            "it out, and see whether checks() finds serial correlation. If the counts are large, "
            "the log of their rate can be a continuous response, with the counts as weights=."
        )
    for argument in "weights", "noise", "exposure", "trials":
        if getattr(arguments, argument) is not None and argument not in family.arguments:
            takers = [name for name, other in FAMILIES.items() if argument in other.arguments]
            instead = "".join(f" It takes {name}=." for name in family.arguments[:1])
            raise InputError(
                f"{argument}= is for the families {listing(takers)}, and not for "
                f"{choices.family!r}.{instead} Change family=, or leave {argument}= out."
            )
    if choices.kind == "varying" and issubclass(family, LinkFamily):
        raise InputError(
            f"VaryingRegression takes a continuous response, and not family={choices.family!r}. "
            "Use ClusteredRegression, whose local_coefficients() also vary, or SpatialRegression."
        )
    arguments = arguments._replace(groups=groups_asked(choices.clustering))
    needs_locations = choices.kind != "linear" and (
        arguments.adjacency is None or choices.kernel in KERNELS
    )
    dataset = prepare(formula, data, arguments, needs_locations, family.response)
    if choices.kind == "varying" and len(dataset.index) > MOST_VARYING_ROWS:
        raise InputError(
            f"VaryingRegression takes at most {MOST_VARYING_ROWS:,} rows, and these data have "
            f"{len(dataset.index):,}. Fit a sample of them, or use ClusteredRegression or "
            "SpatialRegression, which take large maps."
        )
    return dataset


def with_graph(choices: Choices, arguments: Arguments, data: Any) -> tuple[Choices, Arguments]:
    """`kernel="car"` needs a graph, and a graph without locations needs that kernel."""
    if choices.kernel == "car" and choices.kind == "varying":
        raise InputError("VaryingRegression has no kernel='car'. Use SpatialRegression's drift=.")
    if choices.kernel == "car" and choices.approximation == "vecchia":
        raise InputError("kernel='car' is sparse and exact at any size. Leave approximation= out.")
    if choices.kernel == "car" and arguments.adjacency is None:
        return choices, arguments._replace(adjacency="queen")
    located = arguments.coords is not None or arguments.distance is not None
    by_default = arguments.adjacency is not None and choices.kernel == "exponential"
    if by_default and not (located or has_geometry(with_geometry(data))):
        return replace(choices, kernel="car"), arguments
    return choices, arguments


def assemble(
    choices: Choices, data: Dataset, calibration: Calibration | None, pymc_model: Callable[[], Any]
) -> tuple[Description, Target]:
    """A saved fit brings its own `calibration`; otherwise it is worked out from the data."""
    _check(choices)
    varying, drifting = varying_terms(choices, data), drifting_of(choices, data.design)
    of_drift = drift_prior_names(choices, data) if len(drifting.columns) else []
    in_use = restricted(choices.priors, _prior_names(choices) + of_drift)
    if calibration is None:
        if unused := sorted(overrides(choices.priors).keys() - overrides(in_use).keys()):
            warn(f"This model has no {listing(unused)}, so that prior is not used.")
        calibration = FAMILIES[choices.family].calibrate(in_use, data, varying)
        if choices.kernel == "car":
            calibration = with_dependence(calibration, in_use)
        if choices.select:
            calibration = term_by_term(calibration, in_use, data.design)
        if of_drift:
            typical = typical_of(FAMILIES[choices.family], data, calibration.scaling)
            # Between given regions, no small jumps can stand in for a drift.
            names = of_drift + ["sigma_beta"] * (not isinstance(choices.clustering, Known))
            priors = with_drift(calibration.priors, in_use, typical, names)
            calibration = calibration._replace(priors=priors)
        if isinstance(choices.clustering, Known):
            refuse_absorbed_jumps(data, varying)
    scaling, priors = calibration
    x = scaling.covariates(data.design.x)
    sites = None if data.located is None else scaling.sites(data.located)
    clustered = varying & (choices.clustering is not None)
    # Rows of one site have different covariates, and so different varying coefficients' effects.
    unit_of_row = np.arange(len(x)) if choices.kind == "varying" else data.site_of_row

    typical = typical_of(FAMILIES[choices.family], data, scaling)
    drift = drift_of(drifting, choices, data, calibration, sites, typical)
    if drift is not None and priors.noise_drift_sd is not None:
        data = with_noise_modes(data, drift.knots)
    choices = replace(choices, knots=None if drift is None else len(drift.knots))
    family = FAMILIES[choices.family](data, calibration)
    explicit = isinstance(family, LinkFamily)
    covariance = _covariance(choices, data, sites, x, explicit, drift is not None)
    hyperparameters = _hyperparameters(choices, calibration, family, sites)
    partition = partition_of(choices.clustering, priors, data, sites, clustered)
    needs_places = choices.kernel in KERNELS or drift is not None or isinstance(partition, Voting)
    if isinstance(covariance, Vecchia):
        choices = replace(choices, approximation="vecchia", neighbors=covariance.neighbors)
    else:
        choices = replace(choices, approximation="exact", neighbors=None)

    design = WorkingDesign(
        x.take(np.argsort(~clustered, kind="stable"), 1), int(clustered.sum()), unit_of_row
    )
    known = data.groups.of_site if data.groups is not None and data.groups.known else None
    size = partition.size if partition else 1 if known is None else int(known.max()) + 1
    parts = priors, clustered, size
    base = NormalBase(*parts)
    if choices.select:
        base = SelectingBase(*parts, terms_of(data.design, clustered, choices.keep))
    elif isinstance(in_use.mu, TabulatedPrior):
        base = CentredBase(calibration, *parts[1:], in_use.mu)
    description = Description(
        choices=choices,
        data=data,
        priors_in_use=in_use,
        scaling=scaling,
        working_priors=priors,
        typical=typical * scaling.y_scale,
        sites=sites,
        clustered=clustered,
        unit_of_row=unit_of_row,
        needs_places=needs_places,
        family=family,
        covariance=covariance,
        hyperparameters=hyperparameters,
        partition=partition,
        drift=drift,
        autoregression=None if data.times is None else Autoregression(data.times),
        pymc_model=pymc_model,
    )
    declared = choices.extension if isinstance(choices.extension, DeclaredExtension) else None
    reach = 1.5 * sites.spacing if sites is not None and description.has_range else 0.0
    smoothness = 1.0 if choices.kernel == "exponential" else 2.0
    rest = (
        covariance,
        hyperparameters,
        base,
        partition,
        known,
        declared,
        drift,
        description.autoregression,
    )
    return description, Target(design, family, *rest, reach, smoothness, pymc_model)


def varying_terms(choices: Choices, data: Dataset) -> Array:
    """A mask of the terms whose coefficients differ between sites."""
    if choices.clustering is None:
        return np.full(len(data.design.terms), choices.kind == "varying")
    varying = ~data.design.columns_of(choices.shared or "0")
    if not varying.any():
        raise InputError(
            "shared= names every term, which leaves nothing to cluster. "
            "Share fewer terms, or use SpatialRegression."
        )
    return varying


def _check(choices: Choices) -> None:
    check_choice("family", choices.family, FAMILIES)
    check_choice("approximation", choices.approximation, APPROXIMATIONS)
    if not isinstance(choices.select, bool):
        raise InputError(
            f"select must be True or False, not {choices.select!r:.40}. It weighs every term; name "
            "any that must stay with keep=."
        )
    if choices.keep is not None and not choices.select:
        raise InputError("keep= names terms that select=True may not leave out. Pass that too.")
    if choices.neighbors is not None:
        check_count("neighbors", choices.neighbors, 1)
    if choices.kind != "linear":
        check_choice("kernel", choices.kernel, KERNEL_NAMES)
    if not isinstance(choices.priors, Priors):
        raise InputError(
            f"priors must be Priors(...) or Priors.paper(), not {choices.priors!r:.60}."
        )


def _prior_names(choices: Choices) -> list[str]:
    """The arguments of `Priors` that bear on a model."""
    clustering = choices.clustering
    bears = {
        "mu": True,
        **dict.fromkeys(FAMILIES[choices.family].prior_names, True),
        "sigma_w": choices.kernel is not None,
        "phi": choices.kernel not in (None, "unity"),
        "sigma_beta": clustering is not None,
        "alpha": clustering is not None and not isinstance(clustering, FiniteMixture | Known),
    }
    return [name for name, used in bears.items() if used]


def _covariance(
    choices: Choices, data: Dataset, sites: Sites | None, x: Array, explicit: bool, drifts: bool
) -> Covariance:
    kernel, count = KERNELS.get(choices.kernel or ""), len(data.site_names)
    if choices.kind == "varying":
        check_memory(
            dense_bytes(len(x)), f"The covariance of {len(x):,} rows", "Fit a sample of them."
        )
        if kernel is None:
            return Varying(Sites(1.0, matrix=1 - np.eye(count)), UNITY, x, data.site_of_row)
        return Varying(sites or data.sites, kernel, x, data.site_of_row)
    if data.graph is not None and choices.kernel == "car":
        return Leroux(data.graph)
    if kernel is None:
        return (ExplicitDiagonal if explicit else Diagonal)(count)
    return choose_covariance(
        sites or data.sites, kernel, choices.approximation, choices.neighbors, explicit, drifts
    )


def _hyperparameters(
    choices: Choices, calibration: Calibration, family: Family, sites: Sites | None
) -> Hyperparameters:
    scaling, priors = calibration
    units = {} if family.scale is None else {family.scale: scaling.noise_unit}
    if choices.kernel is not None and choices.kind != "varying":
        units["sigma_w"] = scaling.y_scale
    if choices.kernel in KERNELS and sites is not None:
        units["phi"] = sites.extent
    if choices.kernel == "car":
        units["phi"] = 1.0
    scalars = {name: getattr(priors, name) for name in units}, units, family.scale
    if choices.kind == "varying":
        return Coregional(*scalars, priors.sigma_w, scaling.y_scale * scaling.basis)
    return Hyperparameters(*scalars)
