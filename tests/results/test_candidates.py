"""What the search weighed, what it could have missed, and what the finding says of both."""

from copy import deepcopy
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

import spatialdp as sdp
from cases import PLANAR, brief, make_panel, make_squares, quick
from spatialdp.sampling.tuning.survey import Outline


def table(jump):
    """The covariate is far from 0, and the jump is in its slope about its mean."""
    data, rng = make_squares(10, 10), np.random.default_rng(1)
    east, centred = data["side"] == "east", data["x"] - data["x"].mean()
    data["y"] = (1 + jump * east) * centred + 0.3 * rng.normal(size=100)
    return data.assign(x=50 + centred, z=rng.normal(size=100))


@cache
def fit_of(jump):
    model = sdp.RegionalRegression("y ~ x + z", table(jump), shared="z")
    return quick(model, draws=30, tune=30, chains=1)


def finding(fit):
    return fit.summary().sections["Finding"][0]


def with_candidates(fit, change):
    position = fit._resumption.position
    survey = replace(position.survey, candidates=change(position.survey.candidates))
    resumption = replace(fit._resumption, position=replace(position, survey=survey))
    return sdp.ClusteredFit(fit.model, fit.idata, resumption)


def test_a_candidate_has_its_rows_its_odds_and_its_jumps_in_the_users_units():
    found, data = fit_of(3).candidates(), table(3)
    best, sides = found.loc[1], data.loc[found.loc[1, "rows"], "side"]
    assert found["log_odds"].is_monotonic_decreasing
    assert best["log_odds"] > 5
    assert best["presence"] == 1
    assert best["size"] == len(sides) == pytest.approx(50, abs=4)
    sign = 1 if sides.mode()[0] == "east" else -1
    assert best["jump_x"] == pytest.approx(3 * sign, abs=0.5)
    assert abs(best["jump_Intercept"]) < 0.7
    assert best["jump_z"] == 0


def test_a_region_is_present_if_it_is_divided_or_shares_its_cluster_and_not_if_it_is_crossed():
    u, v = table(0)[["u", "v"]].rank(method="dense").to_numpy().T
    corner, far = (u < 5) & (v < 5), u > 7
    draws = {
        True: [1 * corner, 1 * (corner | far), corner * (1 + (u < 3)) + 3 * far],
        False: [0 * corner, 1 * far, 1 * (u < 3), 1 * (u < 7)],
    }
    outline = Outline(1.0 * corner, corner.argmax(), np.argmax((u == 7) & (v == 7)))
    for truth, labels in draws.items():
        assert (fit_of(0)._weighed.present(np.array(labels), outline) == truth).all()


def test_half_the_map_is_not_present_for_being_most_of_the_largest_cluster():
    u = table(0)["u"].rank(method="dense").to_numpy()
    half = Outline(1.0 * (u <= 5), u.argmin(), np.argmax(u == 9))
    draws = 1 * np.array([u > 5, u > 6, u > 8, u > 10])
    assert fit_of(0)._weighed.present(draws, half).tolist() == [True, True, False, False]


def test_detectable_jumps_follow_the_units_and_are_in_the_finding():
    fit, data = fit_of(0), table(0)
    sizes = fit.detectable()
    assert sizes.columns.tolist() == [0.02, 0.1, 0.35]
    assert sizes.loc["z"].isna().all()
    assert (sizes.loc[["Intercept", "x"], 0.1] > sizes.loc[["Intercept", "x"], 0.35]).all()
    assert f"a jump of {sizes.loc['Intercept', 0.1]:#.3g} in level, or " in finding(fit)
    assert finding(fit).endswith("A smaller jump can be tested with Known.")
    other = data.assign(y=1000 * data["y"], x=10 * (data["x"] - 50))
    again = brief(sdp.RegionalRegression("y ~ x + z", other, shared="z"), tune=30, chains=1)
    np.testing.assert_allclose(again.detectable(), sizes.mul([1000, 100, 1], axis=0), rtol=0.2)


def test_a_close_candidate_is_in_the_finding_and_on_the_map_and_a_hopeless_one_is_not():
    east = fit_of(3)._resumption.position.survey.candidates[0]
    close, hopeless = (
        with_candidates(fit_of(0), lambda _, odds=odds: [replace(east, log_odds=odds, error=0.9)])
        for odds in (-1.2, -30)
    )
    assert finding(close).startswith("The data cannot tell whether there is a border")
    assert "log odds of -1.2 ± 0.9" in finding(close)
    assert finding(hopeless).startswith("One relationship will do: no border was found")
    legends = [
        [text.get_text() for text in ax.get_legend().get_texts()][3:]
        for ax in (close.plot_borders(), close.plot_borders(near_misses=0), hopeless.plot_borders())
    ]
    assert legends == [["Candidate 1, log odds -1"], [], []]


@pytest.mark.parametrize(("odds", "doubted"), [(1.0, True), (20.0, False)])
def test_beside_a_sure_border_only_a_candidate_with_close_odds_is_in_doubt(odds, doubted):
    def corner(candidates):
        outline = replace(candidates[0].outline, chances=1.0 * (np.arange(100) < 4))
        return [replace(candidates[0], outline=outline, log_odds=odds, error=1.0)]

    assert ("also a border round" in finding(with_candidates(fit_of(3), corner))) == doubted


@pytest.mark.parametrize("weighed", [True, False])
def test_a_sure_region_that_is_too_small_to_be_supported_is_in_the_finding(weighed):
    fit, corner = fit_of(0), np.isin(np.arange(100), [0, 1, 10, 11])
    idata = deepcopy(fit.idata)
    idata["posterior"]["labels"].values[:] = corner
    east = fit_of(3)._resumption.position.survey.candidates[0]
    candidates = [replace(east, outline=Outline(1.0 * corner, 0, 33))] * weighed
    fit = sdp.ClusteredFit(fit.model, idata, with_candidates(fit, lambda _: candidates)._resumption)
    assert fit.clusters()["supported"].tolist() == [True, False]
    assert "sure to differ from those around it (4 places" in finding(fit)
    assert "no border" not in finding(fit).lower()


def test_no_jump_is_promised_in_a_region_that_is_too_small_or_that_no_units_make():
    assert fit_of(0).detectable()[0.02].isna().all()
    data = table(0).assign(quarter=np.arange(100) // 25)
    model = sdp.RegionalRegression("y ~ x", data, clustering=sdp.Regions(units="quarter"))
    fit = brief(model, tune=30, chains=1)
    assert fit.detectable().isna().all().tolist() == [True, True, False]
    assert "Over 35% of the map, a jump of " in finding(fit)


def test_no_jump_in_level_is_promised_beside_effects_of_site():
    options = {"site": "province", "shared": "C(province)", **PLANAR}
    model = sdp.RegionalRegression("y ~ x + C(province)", make_panel(30, 4), **options)
    fit = brief(model, tune=30, chains=1)
    assert fit.detectable()[0.35][["Intercept", "x"]].isna().tolist() == [True, False]
    assert "in level" not in finding(fit)


def test_a_search_that_weighed_nothing_gives_an_empty_table():
    fit = with_candidates(fit_of(0), lambda _: [])
    assert fit.candidates().columns.tolist() == fit_of(3).candidates().columns.tolist()
    assert fit.candidates().empty
    assert "no border was found" in finding(fit)


def test_a_saved_fit_keeps_both_tables(tmp_path):
    fit_of(3).save(tmp_path / "fit.nc")
    back = sdp.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(back.candidates(), fit_of(3).candidates(), check_exact=True)
    pd.testing.assert_frame_equal(back.detectable(), fit_of(3).detectable(), check_exact=True)


def test_a_fit_without_a_search_says_so():
    fit = brief(sdp.RegionalRegression("y ~ x", table(0)), chains=1)
    assert finding(fit).endswith("No search for borders was made, so one may have been missed.")
    for method in fit.candidates, fit.detectable:
        with pytest.raises(sdp.InputError, match="made no search for borders.*tune= of 30"):
            method()


def test_without_an_intercept_the_finding_names_no_level():
    fit = brief(sdp.RegionalRegression("y ~ 0 + z", table(0)), tune=30, chains=1)
    assert f"a jump of {fit.detectable().loc['z', 0.1]:#.3g} in the slope of z" in finding(fit)
