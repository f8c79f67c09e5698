"""The search for regions: its parts against plain formulas, and what it finds."""

from dataclasses import replace
from itertools import product

import numpy as np
import pymc as pm
import pytest
from scipy import sparse, special, stats
from scipy.spatial import KDTree

import spatialdp as sdp
from cases import PLANAR, brief, make_grid, make_squares, make_tiny, plain_clusters
from spatialdp.sampling.moves.regions.annealing import Annealing
from spatialdp.sampling.moves.regions.toggle import collapsed, lacks
from spatialdp.sampling.runtime.legs import Bookmark, Runner
from spatialdp.sampling.scores.jumps import jumps_at
from spatialdp.sampling.search.atlas import overlap
from spatialdp.sampling.search.flows import Graph
from spatialdp.sampling.search.greedy import Search
from spatialdp.sampling.search.odds import Scales, log_odds_from
from spatialdp.sampling.search.outlines import log_prior
from spatialdp.sampling.search.pieces import FAIR_TOLL, Pieces
from spatialdp.sampling.tuning.survey import Outline


def tiny_chain(**options):
    """Nine sites, of which two have more rows than there are clustered terms."""
    data = make_tiny(9, repeats=5).assign(state=lambda d: d["site"] % 6)
    model = sdp.RegionalRegression("y ~ x + z", data, site="site", shared="z", **PLANAR, **options)
    start = model._sampler.starts(np.random.SeedSequence(0), 1)[0]
    return collapsed(model._sampler.chain(start, np.random.default_rng(0)))


def test_a_minimum_cut_is_the_best_of_all_regions():
    rng, every = np.random.default_rng(0), np.array(list(product([False, True], repeat=9)))
    first, second = np.triu_indices(9, 1)
    for _ in range(5):
        gains, costs = rng.normal(size=9).round(1), (rng.random(36) < 0.3) * 0.4
        worth = every @ gains - (every[:, first] != every[:, second]) @ costs
        cut = Graph(9, first, second).minimum_cut(gains, costs)
        assert worth[(every == cut).all(axis=1)] == pytest.approx(worth.max())


@pytest.mark.parametrize("cost", [10, 60, 200])
def test_a_minimum_cut_of_a_map_costs_what_scipys_maximum_flow_carries(cost):
    rng, places = np.random.default_rng(cost), np.arange(3000)
    points = rng.random((3000, 2))
    first, second = KDTree(points).query_pairs(0.028, output_type="ndarray").T
    gains = (100 * rng.normal(np.sin(9 * points[:, 0]) / 2)).astype(np.int32)
    costs = rng.integers(cost, size=len(first), dtype=np.int32)
    cut = Graph(3000, first, second).minimum_cut(1.0 * gains, 1.0 * costs)
    tails = np.r_[first, second, np.where(gains > 0, 3000, places)].astype(np.int32)
    heads = np.r_[second, first, np.where(gains > 0, places, 3001)].astype(np.int32)
    network = sparse.csr_array((np.r_[costs, costs, abs(gains)], (tails, heads)), (3002, 3002))
    lost = costs @ (cut[first] != cut[second]) + abs(gains) @ (cut != (gains > 0))
    assert lost == sparse.csgraph.maximum_flow(network, 3000, 3001).flow_value


def test_a_jumps_evidence_is_that_of_the_plain_covariance_of_the_rows():
    chain, labels, region = tiny_chain(), np.arange(9) // 6, np.arange(9) % 4 == 0
    (x, p, site), state, drift = chain.design, chain.state, chain.drift
    noise, amplitude, phi = chain.target.hyperparameters.parameters(state.theta)
    covariance = amplitude * chain.covariance.correlation(phi)[np.ix_(site, site)]
    covariance += np.diag(noise / chain.rows.row_weights) + x / state.base.common_precision @ x.T
    own = x[:, :p] / np.sqrt(state.base.precision)
    covariance += own @ own.T * (labels[site] == labels[site, None])
    slopes = drift.own_z * np.exp(state.log_nuggets)
    covariance += slopes @ slopes.T * (site == site[:, None])
    field = drift.z * (drift.knots.to_sites @ drift.knots.modes * drift.sds(state.spectra))[site]
    covariance += field @ field.T
    y, own = chain.rows.response + chain.offset, own * region[site, None]
    without, with_it = covariance, covariance + 2 * own @ own.T
    plain = [stats.multivariate_normal(x @ state.base.common_mean, c) for c in (without, with_it)]

    jumps = jumps_at(chain, labels)
    assert jumps.jump(region).log_evidence == pytest.approx(plain[1].logpdf(y) - plain[0].logpdf(y))
    lines = jumps.lines_of(region)
    products = [lines @ jumps.times(line) for line in lines.toarray()]
    np.testing.assert_allclose(products, jumps.gram(lines))


def test_a_piece_grows_until_no_neighbour_improves_its_plain_score():
    jumps, ends = jumps_at(tiny_chain(), np.zeros(9, int)), np.c_[:8, 1:9]
    a, of_site = jumps.x[:, 0], np.arange(9)
    jumps.pull = jumps.times(9 * a * (jumps.site < 4))

    def plain(z):
        line, length = a * z[jumps.site], np.count_nonzero(np.diff(z))
        return (line @ jumps.pull) ** 2 / (2 * line @ jumps.times(line)) - FAIR_TOLL * length

    pieces = Pieces(jumps, a, of_site, ends)
    np.testing.assert_allclose(pieces.scores, [plain(z) for z in np.eye(9)], atol=1e-3)
    assert np.flatnonzero(pieces.grown(2)).tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("units", [None, "state"])
def test_annealing_either_way_estimates_the_sum_over_all_borders(units):
    chain = tiny_chain(clustering=sdp.Regions(units=units))
    prior, place = chain.partition, np.arange(9) % (6 if units else 9)
    jumps, places = jumps_at(chain, np.zeros(9, int)), place.max() + 1
    chances = np.append(chain.rng.uniform(0.2, 0.6, places - 2), [1, 0])
    outline = Outline(chances[place], places - 2, places - 1)
    regions = np.array([[*z, 1, 0] for z in product([0, 1], repeat=places - 2)], bool)[:, place]
    logs = np.array([jumps.jump(z).log_evidence + log_prior(prior, z) for z in regions])
    law = special.softmax(logs)

    forwards, backwards = [], []
    for start in chain.rng.choice(len(law), 300, p=law):
        annealing = Annealing(jumps, prior, outline, chain.rng)
        log_chance = annealing.forwards(8)
        forwards.append(law[(regions == annealing.region).all(axis=1)][0] / np.exp(log_chance))
        log_chance = Annealing(jumps, prior, outline, chain.rng, regions[start]).backwards(8)
        backwards.append(np.exp(log_chance) / law[start])
    for ratios in forwards, backwards:
        assert abs(np.mean(ratios) - 1) < 4.5 * stats.sem(ratios) < 0.4


@pytest.mark.parametrize("spread", [0.5, 3.0, 8.0])
def test_log_odds_lie_within_their_error_of_the_truth(spread):
    """Normal log ratios fall short of the truth by half their variance (Crooks 1999)."""
    shortfalls = np.random.default_rng(0).normal(spread**2 / 2, spread, (200, 2, 4))
    odds, errors = np.array([log_odds_from(7 - up, -7 - down) for up, down in shortfalls]).T
    assert np.mean(np.abs(odds - 7) < 2 * errors) > 0.9
    assert abs(odds.mean() - 7) < 4.5 * stats.sem(odds)


def rough_map(side=20, jump=5.0, rows=1):
    """A rough effect, which could pass for a step, and a jump in level over a disc."""
    data, rng = make_squares(side, side), np.random.default_rng(2)
    distance = np.hypot(*(data[c].to_numpy() - data[c].to_numpy()[:, None] for c in "uv"))
    effect = 2 * np.linalg.cholesky(np.exp(-distance / 10)) @ rng.normal(size=len(data))
    data["disc"] = np.hypot(data["u"] // 2 - side / 5, data["v"] // 2 - side / 4) < side / 8
    data = data.assign(level=effect + jump * data["disc"]).reset_index(names="site")
    data = data.loc[data.index.repeat(rows)].reset_index(drop=True)
    data = data.assign(x=rng.normal(size=len(data)), year=data.index % rows, n=200.0)
    data["cases"] = rng.poisson(data["n"] * np.exp((data["level"] + data["x"]) / 8))
    return data.assign(y=data["level"] + data["x"] + 0.5 * rng.normal(size=len(data)))


KINDS = {
    "default": {},
    "no drift": {"drift": False, "family": "gaussian"},
    "counts": {"family": "poisson", "exposure": "n"},
    "panel": {"site": "site", "time": "year"},
    "units": {"clustering": sdp.Regions(units="state")},
    "graph": {"kernel": "car"},
}


@pytest.mark.long
@pytest.mark.parametrize("kind", KINDS)
def test_a_jump_in_level_is_found_beside_a_rough_effect(kind):
    data = rough_map(rows=3 if kind == "panel" else 1)
    formula = "cases ~ x" if kind == "counts" else "y ~ x"
    fit = brief(sdp.RegionalRegression(formula, data, **KINDS[kind]), tune=30, chains=1)
    best = fit.candidates().iloc[0]
    assert overlap(data.index.isin(best["rows"]), data["disc"].to_numpy()) > 0.9
    assert best["log_odds"] > 10
    assert best["presence"] == 1
    assert best["jump_Intercept"] == pytest.approx(5 / (8 if kind == "counts" else 1), rel=0.25)


@pytest.mark.long
def test_none_is_found_without_a_jump_and_one_within_another_is():
    data = rough_map(24, jump=0)
    fit = brief(sdp.RegionalRegression("y ~ x", data), tune=30, chains=1)
    assert (fit.candidates()["log_odds"] < 3).all()
    outer, inner = (data["u"] < 14).to_numpy(), (data["disc"] & (data["u"] < 12)).to_numpy()
    data["y"] += 5 * outer + 4 * inner * data["x"]
    fit = brief(sdp.RegionalRegression("y ~ x", data), tune=30, chains=1)
    assert sdp.rand_index(fit.partition(), 1 * outer + inner) > 0.97


@pytest.mark.parametrize(("odds", "sides"), [(0.5, {False, True}), (20, {False})])
def test_chains_go_on_from_both_sides_of_a_border_unless_it_is_sure(odds, sides, monkeypatch):
    found, search, data = [], Runner.search, make_squares(7, 7)
    monkeypatch.setattr(Runner, "search", lambda *given: found.append(search(*given)) or found[0])
    weigh = Scales.weigh
    monkeypatch.setattr(
        Scales,
        "weigh",
        lambda *given: (
            (c := weigh(*given)) and replace(c, log_odds=min(c.log_odds, odds), error=1.0)
        ),
    )
    data["y"] += 8 * (data["side"] == "east")
    model = sdp.RegionalRegression("y ~ x", data)
    brief(model, tune=30, draws=4, chains=2)
    states = [model._sampler.target.read(mark.point) for mark in found[0].bookmarks]
    best = found[0].survey.candidates[0]
    assert best.is_close == (len(sides) == 2)
    assert {lacks(state, best.outline) for state in states} == sides


def test_a_candidate_beside_a_border_is_not_given_that_borders_odds():
    fit = brief(plain_clusters("y ~ x", make_grid(), clustering="regions"), tune=40)
    assert fit.candidates().query("log_odds > 10")["size"].tolist() == [18]


def test_where_three_regions_meet_a_candidate_has_the_rows_of_one():
    data = make_squares(10, 10)
    data["part"] = (data["side"] == "east") * (1 + (data["v"] > data["v"].median()))
    data["y"] += 10 * data["part"]
    found = brief(sdp.RegionalRegression("y ~ x", data), tune=30, chains=1).candidates()
    assert [data["part"][rows].nunique() for rows in found["rows"][:2]] == [1, 1]


@pytest.mark.parametrize("even_noise", [True, False])
def test_a_jump_so_large_that_it_passes_for_outliers_or_for_noise_is_found(even_noise):
    data = make_squares(12, 12)
    corner = (data[["u", "v"]].rank(method="dense") <= 3).all(axis=1).to_numpy()
    model = sdp.RegionalRegression("y ~ x", data.assign(y=data["y"] + 20 * corner))
    model._sampler.starting_labels = lambda *given: np.zeros(144, int)
    start = Bookmark(0, 0, model._sampler.starts(np.random.SeedSequence(0), 1)[0])
    side = Runner(model.step(tune=0), 0).side_chain(start, 0)
    side.chain.state = side.draw(side.chain.state, 20, even_noise)
    if even_noise:
        assert side.chain.family.log_factors(side.chain.state.latent)[corner].max() < -2
    else:
        assert side.unevenness(side.chain.state) > 0.5
    best = Search(side).run([]).candidates[0]
    assert overlap(best.outline.members, corner) > 0.8
    assert best.log_odds > 3


def test_a_speck_in_the_last_component_makes_way_and_a_full_map_is_not_called_complete():
    model = sdp.RegionalRegression("y ~ x", rough_map(10, jump=8), clustering=sdp.Regions(2))
    sampler = model._sampler
    sampler.starting_labels = lambda *given: 1 * (np.arange(100) == 99)
    start = Bookmark(0, 0, sampler.starts(np.random.SeedSequence(0), 1)[0])
    survey = Runner(model.step(tune=0), 0).search([start], 0).survey
    assert overlap(survey.candidates[0].outline.members, model.data["disc"].to_numpy()) > 0.9
    assert not survey.complete


def test_a_search_that_is_out_of_time_keeps_its_first_region_and_says_that_it_stopped():
    model = sdp.RegionalRegression("y ~ x", rough_map(10, jump=8))
    model._sampler.starting_labels = lambda *given: np.zeros(100, int)
    start = Bookmark(0, 0, model._sampler.starts(np.random.SeedSequence(0), 1)[0])
    runner = Runner(model.step(tune=0), 0)
    hurried, whole = (runner.search([start], 0, seconds).survey for seconds in (0, np.inf))
    assert (hurried.complete, whole.complete) == (False, True)
    assert overlap(hurried.candidates[0].outline.members, model.data["disc"].to_numpy()) > 0.9


def test_calls_with_no_time_reach_the_search_and_pass_it_to_the_draws_of_an_unbroken_fit(tmp_path):
    model, options = sdp.RegionalRegression("y ~ x", make_squares(4, 3)), {"tune": 30, "chains": 1}
    for _ in range(9):
        part = brief(model, **options, max_seconds=1e-6, checkpoint=tmp_path / "fit.nc")
    assert part._resumption.position.survey is not None
    rest, whole = brief(model, **options, checkpoint=tmp_path / "fit.nc"), brief(model, **options)
    assert rest.local_coefficients().equals(whole.local_coefficients())


@pytest.mark.system
def test_the_step_for_pymc_has_searched_and_brings_the_border():
    data = rough_map(14, jump=8)
    model = sdp.RegionalRegression("y ~ x", data)
    step = model.step(tune=30)
    best = step.methods[-1].tuning.survey.candidates[0]
    assert overlap(best.outline.members, data["disc"].to_numpy()) > 0.9
    options = {"chains": 1, "random_seed": 0, "progressbar": False}
    idata = pm.sample(
        10, tune=30, model=model.pymc_model, step=step, compute_convergence_checks=False, **options
    )
    assert sdp.rand_index(idata["posterior"]["labels"][0, -1].to_numpy(), data["disc"]) > 0.9
