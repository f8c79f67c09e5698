"""The priors that heed places, and the mixture of finite mixtures, against enumeration."""

import copy

import geopandas as gpd
import numpy as np
import pytest
import shapely
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.special import gammaln

import spatialdp as sdp
from cases import PLANAR, brief, make_tiny, plain_clusters, quick
from enumeration import (
    assert_cpo_matches,
    assert_partitions_match,
    exact_posterior,
    over_partitions,
)
from spatialdp.priors import spatial
from spatialdp.sampling import schedule
from spatialdp.sampling.move import Use
from spatialdp.sampling.moves.partition.weights import update_partition_prior
from spatialdp.sampling.moves.regions import toggle
from spatialdp.sampling.moves.regression import coefficients
from spatialdp.sampling.search.greedy import Search
from spatialdp.simulation import FORMULA, simulate
from toggles import arbitrary_survey

DATA, SIZE = make_tiny(), 4


def tiny_model(clustering):
    options = {"priors": sdp.Priors.paper(), "clustering": clustering, **PLANAR}
    return plain_clusters("y ~ 0 + x + z", DATA, **options)


def spatial_probability(law, labels, weights, scatter, cohesion):
    """The prior's definition, site by site. The parameters may be vectors of draws.

    Under the prior of regions, `scatter` is a list with each site's chance of a fresh draw.
    """
    total = 1.0
    for rank, site in enumerate(law._order):
        theirs, say = labels[law._neighbors[site, :rank]], law._influence[site, :rank]
        votes = np.array([np.expm1(cohesion * say[theirs == k].sum()) for k in range(SIZE)])
        fresh = scatter[site] if isinstance(scatter, list) else scatter / (scatter + rank)
        copied = votes[labels[site]] / votes.sum(axis=0) if rank else 0
        total = total * (fresh * weights[labels[site]] + (1 - fresh) * copied)
    return total


def chances_of_founding(law, seeds):
    """By the definition of a territory, from all distances."""
    distance, fresh = cdist(law.sites.points, law.sites.points), [1.0] * len(law._order)
    for rank, site in list(enumerate(law._order))[1:]:
        territory = max((distance[site] < distance[law._order[:rank]].min(axis=0)).sum(), 1)
        fresh[site] = 1 / (1 + (len(fresh) / (seeds * territory)) ** 3)
    return fresh


def spatial_law(law, seeds=None):
    cube = stats.qmc.Sobol(SIZE + 2, seed=0).random_base2(13).T
    rest = cube[3:] ** (1 / stats.expon.ppf(cube[0]))
    weights = -np.diff(np.cumprod(rest, axis=0), axis=0, prepend=1, append=0)
    scatter = np.exp(stats.norm.ppf(cube[1], np.log(5), 0.6 * np.log(5)))
    cohesion = np.exp(stats.norm.ppf(cube[2], np.log(6), 0.4))
    if seeds is not None:
        scatter, cohesion = chances_of_founding(law, seeds), 7.0
    return over_partitions(
        5, SIZE, lambda z: spatial_probability(law, z, weights, scatter, cohesion).mean()
    )


def finite_law(rate):
    numbers = np.arange(1, SIZE + 1)
    prior = stats.poisson.pmf(numbers - 1, rate) / stats.poisson.cdf(SIZE - 1, rate)

    def probability(z):
        dirichlet = np.exp(
            gammaln(numbers) - gammaln(numbers + 5) + gammaln(np.bincount(z) + 1).sum()
        )
        return (prior * dirichlet)[z.max() :].sum()

    return over_partitions(5, SIZE, probability)


@pytest.mark.parametrize(
    ("name", "conjugate"), [("spatial", True), ("mfm", True), ("regions", True), ("regions", False)]
)
@pytest.mark.long
def test_partitions_and_lpml_match_enumeration(name, conjugate, monkeypatch):
    monkeypatch.setattr(spatial, "_SCATTER_SHIFT", 0)  # Otherwise five sites would seldom vote.
    choices = sdp.SpatialClusters(SIZE), sdp.FiniteMixture(SIZE, 1.5), sdp.Regions(SIZE, seeds=4)
    model = tiny_model(choices[["spatial", "mfm", "regions"].index(name)])
    voting, seeds = model._sampler.target.partition, 4 if name == "regions" else None
    prior = finite_law(1.5) if name == "mfm" else spatial_law(voting, seeds)
    assert sum(prior.values()) == pytest.approx(1)
    law, log_cpo = exact_posterior(DATA, prior, ["x", "z"])
    fit = quick(model, draws=1200, tune=300, conjugate=conjugate)
    assert_partitions_match(fit, law)
    assert_cpo_matches(fit, log_cpo)


@pytest.mark.long
def test_toggles_alone_give_a_doubtful_border_the_odds_of_enumeration(monkeypatch):
    model = tiny_model(sdp.Regions(SIZE, seeds=4))
    moves = [Use(toggle.toggle_regions, 2), Use(coefficients.draw_jointly)]
    moves += [Use(coefficients.draw_base_measure), Use(update_partition_prior)]
    alone = schedule.Schedule(1, moves, [Use(coefficients.draw_empty_components)])
    monkeypatch.setattr(schedule, "schedule_for", lambda *given: alone)
    monkeypatch.setattr(toggle, "STEPS", 3)
    monkeypatch.setattr(Search, "run", lambda self, *given: arbitrary_survey(self._side.chain))
    monkeypatch.setattr(model._sampler, "starting_labels", lambda *given: np.zeros(5, int))
    fit = quick(model, draws=1000, tune=60)

    law = exact_posterior(DATA, spatial_law(model._sampler.target.partition, 4), ["x", "z"])[0]
    law = {p: mass for p, mass in law.items() if max(p) == 0 or (max(p) == 1 and p[0] != p[-1])}
    law = {p: mass / sum(law.values()) for p, mass in law.items()}
    assert 0.05 < law[0, 0, 0, 0, 0] < 0.95
    assert_partitions_match(fit, law)
    doubled = {p: mass * (1 + max(p)) / (2 - law[0, 0, 0, 0, 0]) for p, mass in law.items()}
    with pytest.raises(AssertionError):
        assert_partitions_match(fit, doubled)


def test_the_pymc_model_states_the_spatial_prior():
    model = tiny_model(sdp.SpatialClusters(SIZE))
    law, logp = (
        model._sampler.target.partition,
        model.pymc_model.compile_logp(model.pymc_model["labels"], mode="FAST_COMPILE"),
    )
    for point in model._sampler.starts(np.random.SeedSequence(0), 4):
        mixing = law.read(point)
        scalars = mixing.parameters["scatter"], mixing.parameters["cohesion"]
        expected = spatial_probability(law, point["labels"], np.exp(mixing.log_weights), *scalars)
        assert logp(point) == pytest.approx(np.log(expected))


@pytest.mark.parametrize("by_matrix", [False, True])
def test_the_pymc_model_states_the_prior_of_regions(by_matrix):
    data = make_tiny(40, repeats=3)
    where = {"distance": cdist(*[data[["u", "v"]]] * 2)} if by_matrix else PLANAR
    model, placed = (
        plain_clusters("y ~ x", data, clustering=sdp.Regions(SIZE, 3), **options)
        for options in (where, PLANAR)
    )
    law = copy.copy(model._sampler.target.partition)
    law.sites = placed.description.sites
    logp = model.pymc_model.compile_logp(model.pymc_model["labels"], mode="FAST_COMPILE")
    for point in model._sampler.starts(np.random.SeedSequence(0), 4):
        weights, fresh = np.exp(law.read(point).log_weights), chances_of_founding(law, 3)
        expected = spatial_probability(law, point["labels"], weights, fresh, 7.0)
        assert logp(point) == pytest.approx(np.log(expected))


def test_a_lone_site_cannot_cheaply_be_a_region_however_remote():
    data = make_tiny(200)
    data.loc[0, ["u", "v"]] = 4.0
    model = plain_clusters("y ~ x", data, clustering="regions", **PLANAR)
    votes = model.description.partition.votes(None)
    assert (votes.rank[0], votes.fresh[0]) == (1, pytest.approx(1 / (1 + 40**3)))
    with pytest.raises(sdp.InputError, match="seeds must be a positive number"):
        sdp.Regions(seeds=0)


def test_the_forecast_is_the_priors_step_for_a_site_that_comes_last():
    law, rng = (
        tiny_model(sdp.SpatialClusters(SIZE))._sampler.target.partition,
        np.random.default_rng(0),
    )
    points, place = law.sites.points, np.array([[0.05, -0.02]])
    draw = {"labels": np.array([0, 2, 2, 1, 0]), "weights": rng.dirichlet(np.ones(SIZE))}
    draw |= {"scatter": 0.2, "cohesion": 4.0}
    distance = cdist(place, points)[0]
    reach = 3 * distance.max()
    among = np.exp(-cdist(points, points) / reach) + 1e-3 * np.eye(5)
    say = np.sqrt(np.maximum(np.linalg.solve(among, np.exp(-distance / reach)), 1e-3))
    votes = np.expm1(4 * np.bincount(draw["labels"], say / say.sum(), SIZE))
    assert distance.min() < 0.25
    expected = 0.2 * draw["weights"] + 0.8 * votes / votes.sum()
    np.testing.assert_allclose(law.forecast(place)(draw)[0], expected)
    np.testing.assert_allclose(law.forecast(place + 10)(draw)[0], draw["weights"])


def test_a_place_far_outside_the_map_is_named_and_unsure_of_its_cluster(grid):
    fit = quick(plain_clusters("y ~ x", grid, clustering="spatial"))
    near = grid[-1:].assign(x=3.0)
    with pytest.warns(sdp.FitWarning, match="Rows 35 lie farther"):
        far = fit.predict(near.set_geometry(near.translate(5_000_000)))
    assert far["lower"].item() < -4 < 4 < fit.predict(near, 0.5)["lower"].item()


@pytest.mark.long
def test_regions_are_found_from_every_start_and_new_sites_take_their_region():
    data = simulate("regional", "moderate", sites=259, random_seed=0)
    fit = quick(plain_clusters(FORMULA, data[:159], clustering="spatial"), chains=4, draws=150)
    assert fit.diagnostics()["r_hat"].max() < 1.05
    for chain in fit.idata["posterior"]["labels"].to_numpy():
        assert sdp.rand_index(sdp.dahl(chain), data["cluster"][:159]) > 0.93
    blind = quick(plain_clusters(FORMULA, data[:159]))
    errors = [
        (f.predict(data[159:])["mean"] - data["y"][159:]).abs().median() for f in (fit, blind)
    ]
    assert errors[0] < 0.6 * errors[1]


@pytest.mark.parametrize("clustering", ["dp", "spatial", "mfm", "regions"])
def test_an_island_gets_finite_results(clustering):
    squares = [shapely.box(i, j, i + 1, j + 1) for i in range(3) for j in range(3)]
    data = gpd.GeoDataFrame(make_tiny(10), geometry=[*squares, shapely.box(90, 90, 91, 91)])
    fit = brief(plain_clusters("y ~ x", data, crs="planar", clustering=clustering))
    assert np.isfinite(fit.to_geodataframe().drop(columns="geometry")).all(axis=None)
    assert np.isfinite(fit.predict(data)).all(axis=None)
