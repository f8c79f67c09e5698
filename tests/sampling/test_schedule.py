"""What moves declare is true, schedules are held to it, and fits report their acceptance."""

import re
from pathlib import Path

import numpy as np
import pymc as pm
import pytest

import spatialdp as sdp
from cases import PLANAR, brief, make_tiny, plain_clusters, with_counts
from spatialdp import thresholds
from spatialdp.sampling.move import DECLARED, EMPTY, NOTHING, STICKS, Use, check, make
from spatialdp.sampling.moves.field import nugget
from spatialdp.sampling.moves.partition import sweeps
from spatialdp.sampling.schedule import Schedule
from spatialdp.sampling.transition import every_move

REGIONS = {"clustering": sdp.Regions(6)}
CASES = {
    "outliers": {"family": "t", "clustering": sdp.FiniteMixture(6), "shared": "z"},
    "regions": REGIONS | {"family": "t", "select": True},
    "drift": REGIONS | {"drift": True, "site": "site"},
    "counts": REGIONS | {"family": "negativebinomial", "drift": "x"},
    "centres": {"priors": sdp.Priors.paper(mu=pm.Cauchy.dist(0, 1))},
}


def model_of(name):
    data, options = make_tiny(12, repeats=3), CASES[name]
    if name == "counts":
        data, own = with_counts(data, options["family"])
        options = options | own
    return plain_clusters("y ~ x + z", data, **options, **PLANAR)


def chain_of(model):
    start = model._sampler.starts(np.random.SeedSequence(0), 4)[3]
    return model._sampler.chain(start, np.random.default_rng(0))


def three_draws(model, spoil):
    """With `spoil`, whatever the declarations say is stale is NaN, until they say it is drawn."""
    chain, stale = chain_of(model), NOTHING
    for use in every_move(chain, True) * 3:
        use.function(chain, **use.options)
        declared, state = DECLARED[use.function], chain.state
        stale = (stale | declared.integrates) - declared.draws
        if spoil and stale >= EMPTY:
            state.beta[np.bincount(state.labels, minlength=len(state.beta)) == 0] = np.nan
        for name in state.partition.parameters.keys() & {"log_rest", "masses"}:
            if spoil and stale >= STICKS:
                state.partition.parameters[name] = np.nan * state.partition.parameters[name]
    return chain.target.write(chain.state)


@pytest.mark.parametrize("name", CASES)
def test_no_move_reads_what_is_stale(name, monkeypatch):
    monkeypatch.setattr(thresholds, "FEW_SITES", 0)
    plain, spoilt = (three_draws(model_of(name), spoil) for spoil in (False, True))
    assert all(np.isfinite(values).all() for values in spoilt.values())
    np.testing.assert_equal(plain, spoilt)


def test_a_move_that_reads_what_is_stale_is_caught(monkeypatch):
    usual = every_move(chain_of(model := model_of("outliers")), True)
    uses = [Use(sweeps.run_sweeps, rounds=1), Use(sweeps.sweep_labels)] * 10 + usual
    monkeypatch.setattr(Schedule, "each_once", lambda self: uses)
    with pytest.raises(AssertionError):
        np.testing.assert_equal(*(three_draws(model, spoil) for spoil in (False, True)))


def test_a_schedule_that_uses_or_leaves_something_stale_is_refused():
    check([Use(nugget.integrate_own_slopes), Use(nugget.draw_own_slopes), Use(nugget.move_nuggets)])
    with pytest.raises(ValueError, match="sweep_labels needs a fresh draw of the coefficients"):
        check([Use(sweeps.run_sweeps), Use(sweeps.sweep_labels)])
    with pytest.raises(ValueError, match="must end with a fresh draw of the sites' own slopes"):
        check([Use(nugget.integrate_own_slopes)])


def test_moves_are_spread_over_the_cycles_as_often_as_asked():
    schedule, rng = (
        Schedule(3, [Use("a", 3), Use("b", 2), Use("c", 0.25)], [Use("d")]),
        np.random.default_rng(0),
    )
    draws = ["".join(use.function for use in schedule.one_draw(rng)) for _ in range(1000)]
    assert set(draws) == {"ababad", "abcabad"}
    assert abs(draws.count("abcabad") - 250) < 4.5 * np.sqrt(1000 * 0.25 * 0.75)


def test_a_fit_has_the_acceptance_of_each_of_its_moves():
    stats = brief(model_of("drift"), tune=22, chains=1).idata["sample_stats"]
    found = {
        name[7:]: float(values.mean()) for name, values in stats.items() if name[:7] == "accept_"
    }
    assert {"sweep", "patches", "drift_patches", "spectra", "rebalancing"} <= found.keys()
    assert all(0 < found[name] < 1 for name in ("patches", "drift_patches", "spectra"))
    assert found["clusters"] == 1
    assert "split_merge" not in found


def test_an_earlier_fit_has_no_acceptance_for_the_draws_before_it_was_resumed():
    fit = sdp.load(Path(__file__).parents[1] / "results/saved/format4-pymc5-regions.nc")
    with pytest.warns(sdp.FitWarning):
        shares = fit.resume(4, cores=1, progressbar=False).idata["sample_stats"]["accept_sweep"]
    assert (shares.isnull() == (shares["draw"] < 20)).all()


def test_the_manuals_move_runs():
    text = (Path(__file__).parents[2] / "docs/architecture.md").read_text("utf-8")
    exec(re.search(r"```python\n(.*?)```", text, re.DOTALL)[1], names := {})
    before = (chain := chain_of(model_of("outliers"))).state.shared
    assert 0 < make(chain, [Use(names["walk_shared"], stride=0.5)] * 30)["shared_walk"] < 1
    assert chain.state.shared != before
