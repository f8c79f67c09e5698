"""Marks and codes of missing values are named and can be dropped. Real values and levels stay."""

import numpy as np
import pandas as pd
import pytest

import spatialdp as sdp
from cases import prepare
from spatialdp.inputs.table import as_covariate, gaps

MARKS = [":", ": c", "..", "Suppressed", "(X)", "N/A", "*", "*****", "#DIV/0!", "x", "[c]", "N"]
MARKS += ["Unreliable", "(D)", "n.d.", "—", " ", ".a", "Not Available"]


@pytest.mark.filterwarnings("ignore::spatialdp.errors.InputWarning")
@pytest.mark.parametrize("mark", MARKS)
@pytest.mark.parametrize("count", [1, 20, 32])
def test_a_mark_in_any_share_is_named_or_dropped(grid, tmp_path, mark, count):
    table = pd.DataFrame({"y": grid["y"], "x": [mark] * count + list(map(str, grid["x"][count:]))})
    table.to_csv(tmp_path / "a.csv", index=False)
    for data in table, sdp.read(tmp_path / "a.csv"):
        with pytest.raises(sdp.InputError, match="'x' is missing.* in rows 0"):
            prepare("y ~ x", data, needs_locations=False)
        kept = prepare("y ~ x", data, missing="drop", needs_locations=False)
        np.testing.assert_allclose(kept.design.x[:, 1], grid["x"][count:])
        assert f"Dropped {count} of 36 rows" in kept.notes[0]


def test_marks_are_quoted_in_a_response_a_count_and_a_categorical(grid):
    with pytest.raises(sdp.InputError, match=r"'y' is missing \(marked ':'\) in rows 0\."):
        prepare("y ~ x", grid.assign(y=[":", *grid["y"][1:]]))
    for column in (
        pd.Series(["x"] * 9 + ["1", "2"]),
        pd.Series([*"x" * 9, *"12345"], dtype="category"),
    ):
        assert as_covariate(column, False).tolist()[9:11] == [1, 2]


def test_an_unknown_mark_makes_no_factor(grid):
    with pytest.raises(sdp.InputError, match="'geheim' in rows 0, 1.*missing_values="):
        prepare("y ~ x", grid.assign(x=["geheim"] * 20 + list(grid["x"][20:])))


@pytest.mark.parametrize(
    "levels",
    [["NA", "ZA", "BW"], [*"NSEW"], [*"NS"], ["+", "-"], ["none", "none", "1"], [*"CDFA1"]],
)
def test_levels_stay_levels(levels):
    column = as_covariate(pd.Series(levels * 4), False)
    assert (set(column.cat.categories), gaps(column)) == (set(levels), {})


@pytest.mark.parametrize("code", [-9999, -999, -32768, -3.4e38, 9.97e36, -999.9, 65535, -99, 1e20])
@pytest.mark.parametrize("count", [1, 30])
def test_a_raster_code_is_named(code, count):
    heights = np.r_[[code] * count, np.linspace(-5, 4000, 36 - count)].astype(np.float32)
    ((cause, mask),) = gaps(pd.Series(heights, name="h")).items()
    assert "a code for a missing value" in cause
    assert np.flatnonzero(mask).tolist() == list(range(count))


@pytest.mark.parametrize(
    "values",
    [
        [-9999, -12000, -8000, 300],
        [-999, -950, 0, 800],
        [-999, -998, -997],
        [9999, *range(0, 9000, 900)],
    ],
)
def test_a_value_like_its_neighbours_is_no_code(values):
    assert gaps(pd.Series(values)) == {}


def test_a_file_says_which_marks_it_had(tmp_path):
    (tmp_path / "a.csv").write_text("a;b\n1,5;x\n:;2,5\n")
    with pytest.warns(sdp.InputWarning, match="2 cells of ':', 'x'.*column 'a', line 3"):
        np.testing.assert_equal(sdp.read(tmp_path / "a.csv").values, [[1.5, np.nan], [np.nan, 2.5]])


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_users_list_their_own(tmp_path, form):
    table = pd.DataFrame({"a": ["geheim", "2", "3"], "b": [1, -1.0, 3], "c": ["u", "v", "geheim"]})
    getattr(table, f"to_{form}")(tmp_path / f"a.{form}", index=False)
    found = sdp.read(tmp_path / f"a.{form}", missing_values=["geheim", -1])
    assert found.isna().to_numpy().tolist() == np.eye(3, dtype=bool).tolist()
    assert found["a"].sum() == 5


def test_a_code_beside_two_values_is_named_with_a_way_out(grid):
    with pytest.raises(sdp.InputError, match="'x' is 999.*If such a value is real"):
        prepare("y ~ x", grid.assign(x=[999, *[0, 1] * 17, 1]))


def test_a_level_that_looks_like_a_mark_is_noted(grid):
    (note,) = prepare("y ~ g", grid.assign(g=["a", "b", "Suppressed"] * 12)).notes
    assert "keeps 'Suppressed' among its levels" in note
