"""A labelled matrix of distances is aligned by its labels, wherever it is used."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import spatialdp as sdp
from cases import prepare, quick
from spatialdp.inputs.new_rows import prepare_new

RNG = np.random.default_rng(0)
XY = RNG.random((12, 2))
TRUE, ORDER = cdist(XY, XY), RNG.permutation(12)
NAMES = [f"p{i}" for i in range(12)]
TABLE = pd.DataFrame({"y": RNG.normal(size=12), "x": RNG.normal(size=12), "place": NAMES})
NAMED = pd.DataFrame(TRUE, NAMES, NAMES)
SHUFFLED = TABLE.assign(n=range(12)).iloc[ORDER]


def assert_aligned(data, places):
    np.testing.assert_allclose(data.sites.matrix * data.sites.extent, TRUE[np.ix_(places, places)])


@pytest.mark.parametrize(
    ("data", "distance", "site"),
    [
        (SHUFFLED, pd.DataFrame(TRUE), None),
        (SHUFFLED.set_index("place"), NAMED.iloc[::-1], None),
        (SHUFFLED.reset_index(drop=True), NAMED, "place"),
        (pd.concat([SHUFFLED] * 2), NAMED, "place"),
        (SHUFFLED.set_index("place"), NAMED.reset_index(drop=True), None),
        (SHUFFLED, pd.DataFrame(TRUE).rename(columns=str), None),
        (SHUFFLED.set_index("place")[:9], NAMED, None),
    ],
)
@pytest.mark.parametrize("drop", [False, True])
def test_fit_and_prediction_follow_the_labels(data, distance, site, drop):
    data = data.assign(y=data["y"].mask((data["n"] == ORDER[2]) & drop))
    fitted = prepare("y ~ x", data, distance=distance, site=site, missing="drop")
    places = data.dropna()["n"].unique()
    assert_aligned(fitted, places)
    new = data[4::-1].drop(columns="place", errors="ignore")
    new = new.set_axis(data["place"][4::-1]) if site else new
    given = distance.set_axis(NAMES) if distance.index[0] == 0 and "p0" in distance else distance
    found = prepare_new(fitted, new, None, given, True).places
    np.testing.assert_allclose(found * fitted.sites.extent, TRUE[np.ix_(new["n"], places)])


def test_labels_hold_after_saving(tmp_path):
    fit = quick(sdp.SpatialRegression("y ~ x", SHUFFLED, distance=NAMED, site="place"), draws=5)
    fit.save(tmp_path / "fit.nc")
    new = TABLE[["x"]][:3]
    expected = fit.predict(new, distance=TRUE[:3, ORDER])
    given = NAMED[:3].reset_index(drop=True)
    np.testing.assert_allclose(sdp.load(tmp_path / "fit.nc").predict(new, distance=given), expected)
    with pytest.raises(sdp.InputError, match="lacks the sites 'p0'"):
        fit.predict(new, distance=given.rename(columns={"p0": "q"}))


def test_default_labels_count_as_none_when_the_data_have_others():
    for labels in NAMES, range(1, 13):
        assert_aligned(
            prepare("y ~ x", TABLE.set_axis(labels), distance=pd.DataFrame(TRUE)), range(12)
        )


def test_labels_that_cannot_be_matched_are_refused():
    with pytest.raises(sdp.InputError, match="do not match the data.*to_numpy"):
        prepare("y ~ x", TABLE, distance=NAMED)
    with pytest.raises(sdp.InputError, match="shape"):
        prepare("y ~ x", TABLE[:9], distance=pd.DataFrame(TRUE))


def test_labels_that_fit_rows_and_sites_need_a_name():
    data = SHUFFLED.assign(n=ORDER + 1).set_axis(range(1, 13))
    distance = pd.DataFrame(TRUE, range(1, 13), range(1, 13))
    with pytest.raises(sdp.InputError, match=r"rename_axis\(index='n', columns='n'\)"):
        prepare("y ~ x", data, distance=distance, site="n")
    named = distance.rename_axis(index="n", columns="n")
    assert_aligned(prepare("y ~ x", data, distance=named, site="n"), ORDER)


def test_reordering_by_default_labels_is_noted():
    assert "was reordered" in prepare("y ~ x", SHUFFLED, distance=pd.DataFrame(TRUE)).notes[0]
    assert prepare("y ~ x", TABLE, distance=pd.DataFrame(TRUE)).notes == ()
