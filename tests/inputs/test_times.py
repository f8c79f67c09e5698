"""Every way of writing a time gives the same gaps, and a wrong one is named."""

import numpy as np
import pandas as pd
import pytest

import spatialdp as sdp
from cases import PLANAR, make_panel, prepare

DATA = make_panel(4, 7).query("year != 2002 and not (province == 'p1' and year == 2005)")
STEPS = DATA["year"] - 2000
QUARTERS = pd.Series(pd.period_range("1999Q3", periods=7, freq="Q")[STEPS], DATA.index)
MONTHS = pd.Series(pd.period_range("1999-11", periods=7, freq="M")[STEPS], DATA.index)
WEEKS = pd.Timestamp("2021-03-06") + pd.to_timedelta(7 * STEPS, "D")
FORMS = {
    "tenths": STEPS / 10,
    "text": DATA["year"].astype(str),
    "categorical": DATA["year"].astype("category"),
    "nullable": DATA["year"].astype("Int64"),
    "quarters": QUARTERS,
    "quarters as text": QUARTERS.astype(str),
    "Stata's months": MONTHS.map(lambda month: f"{month.year}m{month.month}"),
    "months as text": MONTHS.astype(str),
    "months as digits": MONTHS.dt.strftime("%Y%m").astype(int),
    "months' ends": MONTHS.dt.end_time.dt.normalize(),
    "weeks": WEEKS,
    "dates": WEEKS.dt.date,
    "zoned": WEEKS.dt.tz_localize("Asia/Tokyo"),
    "dates as digits": WEEKS.dt.strftime("%Y%m%d").astype(int),
    "durations": WEEKS - WEEKS.min(),
}


def times_of(column, **options):
    data = DATA.assign(when=column)
    return prepare("y ~ x", data, site="province", time="when", **PLANAR | options).times


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_gaps_of_the_years(form):
    expected = DATA.sort_values("year").groupby("province")["year"].diff().fillna(np.inf)
    np.testing.assert_array_equal(times_of(FORMS[form]).gaps, expected[DATA.index])


def test_wrong_times_name_their_rows():
    first, second = DATA.index[DATA["province"] == "p2"][:2]
    with pytest.raises(sdp.InputError, match="more than once") as error:
        times_of(DATA["year"].mask(DATA.index == first, DATA["year"][second]))
    assert all(str(row) in str(error.value) for row in (first, second))
    for column in STEPS, WEEKS, QUARTERS, MONTHS.astype(str):
        with pytest.raises(sdp.InputError, match=f"'when' is missing in rows {first}"):
            times_of(column.mask(DATA.index == first))
    assert len(times_of(STEPS.mask(DATA.index == first), missing="drop").gaps) == len(DATA) - 1
    with pytest.raises(sdp.InputError, match="Write dates as 2001-12-31"):
        times_of(WEEKS.dt.strftime("%d/%m/%Y"))


def test_time_needs_sites_with_several_rows_and_a_continuous_family():
    with pytest.raises(sdp.InputError, match="needs site="):
        sdp.SpatialRegression("y ~ x", DATA.drop_duplicates("u"), time="year", **PLANAR)
    with pytest.raises(sdp.InputError, match="No site has more than one row"):
        sdp.SpatialRegression("y ~ x", DATA, site="x", time="year", **PLANAR)
    with pytest.raises(sdp.InputError, match="not for 'poisson'"):
        sdp.SpatialRegression("year ~ x", DATA, site="u", time="t", family="poisson", **PLANAR)


def test_the_row_before_a_new_time_is_the_sites_latest_earlier_one():
    times = times_of(DATA["year"])
    site = times.site_of_row[(DATA["province"] == "p1").to_numpy()][0]
    rows, gaps = times.latest_before(
        np.array([site] * 4 + [-1]), np.r_[2000, 2001, 2006, 2009, 2009]
    )
    assert gaps.tolist() == [np.inf, 1, 2, 3, np.inf]
    assert DATA.iloc[rows[1:4]][["province", "year"]].to_numpy().tolist() == [
        ["p1", year] for year in (2000, 2004, 2006)
    ]
