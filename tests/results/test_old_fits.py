"""Fits that a release saved open, and answer as they did, whatever a new fit would make of them."""

import json
import warnings

import numpy as np
import pytest

import spatialdp as sdp
from results.saved.awkward import FOLDER, answers, cases, prior_density

CASES = cases()


@pytest.mark.parametrize("name", CASES)
def test_an_awkward_fit_of_format_1_gives_its_old_answers_and_saves_again(name, tmp_path):
    old = json.loads((FOLDER / f"{name}.json").read_text())
    fit = sdp.load(FOLDER / f"{name}.nc")
    fit.save(tmp_path / "again.nc")
    for opened in fit, sdp.load(tmp_path / "again.nc"):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            found = answers(opened, CASES[name][-1]) | {"density": prior_density(opened)}
        assert found.pop("terms") == old["terms"]
        for quantity, values in found.items():
            np.testing.assert_allclose(values, old[quantity], 1e-6, 1e-6, err_msg=quantity)
        assert opened.model.formula == CASES[name][1]
        assert len(opened.to_geodataframe()) == 25
        assert "Coefficients" in str(opened.summary())
