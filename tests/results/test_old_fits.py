"""Fits that a release saved open, and answer as they did, whatever a new fit would make of them."""

import json
import warnings

import numpy as np
import pytest

import spatialdp as sdp
from results.saved.awkward import FOLDER, answers, cases, prior_density

pytestmark = pytest.mark.system
CASES = cases()
CORRECTED = {"vecchia": {"spatial_effect", "residuals", "criteria", "density"}}


@pytest.mark.parametrize("name", CASES)
def test_an_awkward_fit_of_format_1_gives_its_old_answers_and_saves_again(name, tmp_path):
    old = json.loads((FOLDER / f"{name}.json").read_text())
    fit = sdp.load(FOLDER / f"{name}.nc")
    fit.save(tmp_path / "again.nc")
    for opened in fit, sdp.load(tmp_path / "again.nc"):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            found = answers(opened, CASES[name][-1])
            if opened is not fit:  # Its priors are those that the first has written.
                found["density"] = prior_density(opened)
        assert found.pop("terms") == old["terms"]
        for quantity in found.keys() - CORRECTED.get(name, set()):
            np.testing.assert_allclose(found[quantity], old[quantity], 1e-6, 1e-6, err_msg=quantity)
        assert opened.model.formula == CASES[name][1]
    assert len(fit.to_geodataframe()) == 25
    assert "Coefficients" in str(fit.summary())


def test_the_effect_of_an_old_vecchia_fit_is_drawn_again():
    fit = sdp.load(FOLDER / "vecchia.nc")
    stored = fit.idata["sample_stats"]["w_marginal"].to_numpy()[0]
    again = fit.spatial_effect_draws(random_seed=0).to_numpy()
    np.testing.assert_allclose(fit.spatial_effect()["mean"], again.mean(axis=0), atol=1e-5)
    assert not np.allclose(stored, again, atol=0.1)
    assert fit.lpml() == pytest.approx(
        json.loads((FOLDER / "vecchia.json").read_text())["criteria"][0]
    )


def test_an_old_fit_warns_that_pymcs_tools_cannot_use_it():
    fit = sdp.load(FOLDER / "kelvin.nc")
    with pytest.warns(sdp.FitWarning, match="would draw them from the prior"):
        assert "y" in fit.model.pymc_model.named_vars
