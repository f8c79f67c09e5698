"""Files as offices publish them: read rightly, or the doubt is named."""

import gzip
import tarfile
import warnings
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyogrio
import pyreadstat
import pytest

import spatialdp as sdp
from cases import prepare
from inputs.test_files import read
from inputs.test_formats import CSV, zipped
from spatialdp import _memory
from spatialdp.inputs.files import limits, numbers
from spatialdp.inputs.table import as_covariate

pytestmark = pytest.mark.filterwarnings("error::spatialdp.InputWarning")
SAVED = Path(__file__).with_name("saved")
ROWS = "A,10,500\nB,20,600\nC,30,700\nD,36,800\n"


@pytest.mark.parametrize("label", ["Total", "North total", "Subtotal", "Insgesamt", "All counties"])
def test_a_subtotal_between_the_rows_is_named(tmp_path, label):
    content = "county,deaths,people\n" + ROWS.replace("C,", f"{label},30,1100\nC,")
    with pytest.warns(sdp.InputWarning, match=f"Lines 4 look like totals.*{label}"):
        assert len(read(tmp_path, content)) == 5


def test_subtotals_without_the_word_are_named_by_their_sums(tmp_path):
    with pytest.warns(sdp.InputWarning, match="Lines 4, 7 look like totals"):
        read(tmp_path, "place,n\na,12\nb,50\nNorth,62\nc,4\nd,30\nSouth,34\n")
    read(tmp_path, "place,n\nAll Saints,12\nb,50\nc,62\nd,4\n")


@pytest.mark.parametrize(
    "content",
    ["Notes,County,Deaths\n,A,1987\n,B,20\n,C,300\n,D,4", "k,n\nUK: a,1\nUK: b,\nUK:c,\nd,"],
)
def test_rows_of_data_that_look_like_a_header_or_notes_stay(tmp_path, content):
    assert len(read(tmp_path, content)) == 4


@pytest.mark.parametrize(
    "odd", ["7", "", "NA", "007", "-", "1e3", "0x1F", "nan", "1" * 17, "+2", "x"]
)
@pytest.mark.parametrize("usual", ["3", "0.25", "1.204", "Ana", "true"])
def test_the_fast_paths_agree_with_the_rules(tmp_path, monkeypatch, recwarn, usual, odd):
    warnings.simplefilter("always")
    content = "k,v\n" + "".join(f'"a,{i}",{v}\n' for i, v in enumerate([usual] * 60 + [odd]))
    fast, said = read(tmp_path, content), [str(warning.message) for warning in recwarn]
    monkeypatch.setattr(numbers, "_at_a_glance", lambda *given: None)
    pd.testing.assert_frame_equal(fast, read(tmp_path, content + "\n\n"))
    assert [str(warning.message) for warning in recwarn] == 2 * said


def test_a_workbooks_dates_and_long_integers_keep_their_types(tmp_path):
    table = pd.DataFrame({"day": pd.date_range("2020", periods=3), "n": [10**15, 2, 3]})
    table.to_excel(tmp_path / "a.xlsx", startcol=1)
    found = sdp.read(tmp_path / "a.xlsx")
    assert found.to_dict("list") == {"column_2": [0, 1, 2]} | table.to_dict("list")


def test_statas_long_strings(tmp_path):
    table = pd.DataFrame({"text": ["Łódź", "Köln"], "town": ["Köln", "b"]})
    table.to_stata(tmp_path / "a.dta", version=118, convert_strl=["text"], write_index=False)
    assert sdp.read(tmp_path / "a.dta").to_dict() == table.to_dict()


def test_a_second_header_of_years_is_left_out_or_named(tmp_path):
    with pytest.warns(sdp.InputWarning, match="Left out.*2: 2019"):
        assert read(tmp_path, f"county,deaths,people\n,2019,2019\n{ROWS}")["deaths"].sum() == 96
    with pytest.warns(sdp.InputWarning, match="Line 2 may be a second header"):
        read(tmp_path, f"county,deaths,people\nYear,2019,2020\n{ROWS}")
    assert len(read(tmp_path, "county,built,n\nA,1990,2001\nB,1985,2004\nC,1970,2010\n")) == 3


def test_a_dash_among_counts_is_named_unless_it_is_declared(tmp_path):
    with pytest.warns(sdp.InputWarning, match="'-' in column 'n', line 3.*dash for 0"):
        assert read(tmp_path, "k,n\na,4\nb,-\n")["n"].isna().tolist() == [False, True]
    assert read(tmp_path, "k,n\na,4\nb,-\n", missing_values=["-"])["n"].sum() == 4


@pytest.mark.parametrize("separator", "\t,|")
def test_a_point_that_may_group_thousands_is_named(tmp_path, separator):
    content = "k;n\na;1.204\nb;845\n".replace(";", separator)
    with pytest.warns(sdp.InputWarning, match="'1.204'.*decimal or thousands"):
        read(tmp_path, content)
    assert read(tmp_path, content, decimal=",")["n"].tolist() == [1204, 845]


@pytest.mark.parametrize("notes", [3, 300])
def test_an_export_of_cdc_wonder(tmp_path, notes):
    lines = ['"Notes"\t"County"\t"Code"\tDeaths', *(f'\t"C{i}"\t"0100{i}"\t{i}' for i in range(4))]
    lines += ['"Total"\t\t\t6', '"---"', '"Dataset: Deaths, 1999-2020"', '"Caveats:"']
    with pytest.warns(sdp.InputWarning, match="Left out.*6: Total"):
        found = read(tmp_path, "\r\n".join([*lines, *['"1. Rates"', '"apply."'] * notes]), "a.txt")
    assert found["Deaths"].tolist() == [0, 1, 2, 3]


def test_a_last_line_that_is_cut_short_is_no_note(tmp_path):
    for last in "Doña Ana,12", "Autauga":
        with pytest.raises(sdp.InputError, match="Line 6 has"):
            read(tmp_path, f"county,deaths,people\n{ROWS}{last}")


def test_no_other_table_is_read_than_was_meant(tmp_path, grid):
    with pytest.raises(sdp.InputError, match="holds no '2019.csv', but '2020.csv'"):
        sdp.read(zipped(tmp_path / "a.zip", {"2020.csv": CSV}), layer="2019.csv")
    with pytest.raises(sdp.InputError, match="'2019'"):
        sdp.read(tmp_path / "a.zip", layer="2019")
    with pytest.warns(sdp.InputWarning, match="no layer '2019'"):
        read(tmp_path, CSV, layer="2019")
    with pytest.warns(sdp.InputWarning, match="Read 'a.csv', and not 'b.txt'"):
        sdp.read(zipped(tmp_path / "a.zip", {"a.csv": CSV, "b.txt": CSV, "README.txt": "About"}))
    grid.to_file(tmp_path / "a.gpkg", layer="shapes")
    pyogrio.write_dataframe(grid[["y"]], tmp_path / "a.gpkg", layer="rates")
    with pytest.warns(sdp.InputWarning, match="Read 'shapes', and not 'rates'"):
        sdp.read(tmp_path / "a.gpkg")


@pytest.mark.parametrize("form", ["dta", "sav"])
def test_a_file_that_is_cut_short_is_refused(tmp_path, form):
    table, path = pd.DataFrame({"v": np.arange(500) / 7}), tmp_path / f"a.{form}"
    getattr(pyreadstat, f"write_{form}")(table, path)
    with pytest.raises(sdp.InputError, match="cut short|is whole"):
        read(tmp_path, path.read_bytes()[:-1600], path.name)


@pytest.fixture
def survey(tmp_path):
    table = pd.DataFrame({"zone": [1, 2, -2, 2, 1], "age": [30, -2, 41, 8, 9], "y": np.arange(5.0)})
    labels = {"zone": {1: "urban", 2: "rural", -2: "No answer"}, "age": {-2: "No answer"}}
    pyreadstat.write_dta(table, tmp_path / "a.dta", variable_value_labels=labels)
    return tmp_path / "a.dta"


@pytest.mark.parametrize("code", [-2, "No answer"])
def test_a_labels_code_can_be_missing_or_a_key(survey, grid, code):
    found = sdp.read(survey, missing_values=[code])
    assert list(found["zone"].cat.categories) == ["urban", "rural"]
    assert found["age"].isna().tolist() == [False, True, False, False, False]
    for keys in [1, 2], ["urban", "rural"]:
        options = {"shapes": grid[:2].assign(zone=keys)[["zone", "geometry"]], "key": "zone"}
        with pytest.warns(sdp.InputWarning, match="1 of 5 rows match no shape"):
            joined = sdp.read(survey, missing_values=[code], missing="drop", **options)
        assert joined.geometry[3] == grid.geometry[1]


def test_a_value_that_a_factor_never_has_is_named(survey):
    data = sdp.read(survey, missing_values=[-2]).dropna(subset="zone")
    with pytest.raises(sdp.InputError, match="'zone' is never 2.*'urban', 'rural'"):
        prepare("y ~ I(zone == 2)", data, False)
    with pytest.warns(sdp.InputWarning, match="'zone' is never 'Rural'"):
        prepare("y ~ I((zone == 'urban') | (zone == 'Rural'))", data, False)


def test_a_workspace_gives_the_values_that_r_shows():
    found = sdp.read(SAVED / "workspace.RData").astype(object).fillna("NA")
    assert found[["fips", "whole", "kind", "town"]].T.to_numpy().tolist() == [
        ["1001", "NA", "1e+05"],
        ["7", "8", "NA"],
        ["b", "NA", "a"],
        ["Köln €", "Łódź", "NA"],
    ]


def test_frames_in_a_list_are_found_and_their_text_is_decoded():
    with pytest.raises(sdp.InputError, match=r"'years\$first', 'years\$later\$1'.*layer="):
        sdp.read(SAVED / "list.RData")
    assert sdp.read(SAVED / "list.RData", layer="years$later$1")["v"].tolist() == [2]
    with pytest.warns(sdp.InputWarning, match="Windows-1252.*Gdañsk.*cp1250"):
        sdp.read(SAVED / "list.RData", layer="years$later$2")
    found = sdp.read(SAVED / "list.RData", layer="years$later$2", encoding="cp1250")
    assert found["town"].tolist() == ["Łódź", "Gdańsk"]


@pytest.mark.parametrize("version", [114, 117, 118])
@pytest.mark.parametrize("page", ["utf-8", "latin-1", "cp1250"])
def test_statas_text_is_read_in_any_encoding(tmp_path, version, page):
    word = ("Gdańsk" if page == "cp1250" else "Köln").encode(page)
    table = pd.DataFrame({"town": ["#" * len(word)], "kind": pd.Categorical(["#" * len(word)])})
    table.to_stata(tmp_path / "a.dta", version=version, write_index=False)
    content = (tmp_path / "a.dta").read_bytes().replace(b"#" * len(word), word)
    found = read(tmp_path, content, "a.dta", encoding=None if page == "utf-8" else page)
    assert found.iloc[0].tolist() == [word.decode(page)] * 2


def test_dates_are_dates_and_an_impossible_one_is_named(tmp_path):
    table = pd.DataFrame({"day": pd.date_range("2020-01-30", periods=4), "y": [1.0, 3, 2, 5]})
    table.to_stata(tmp_path / "a.dta", convert_dates={"day": "td"}, write_index=False)
    found = sdp.read(tmp_path / "a.dta")
    assert found["day"].tolist() == table["day"].tolist()
    for data in found, table.assign(day=table["day"].dt.date):
        with pytest.raises(sdp.InputError, match="holds dates"):
            prepare("y ~ day", data, False)
    seconds = pd.DataFrame({"day": [86400.0 * 160_000, 1e18]})
    pyreadstat.write_sav(seconds, tmp_path / "a.sav", variable_format={"day": "DATE11"})
    with pytest.warns(sdp.InputWarning, match="impossible dates in rows 1"):
        assert sdp.read(tmp_path / "a.sav")["day"][0] == pd.Timestamp("2020-11-06")


def test_keys_match_as_they_are_spelt(tmp_path, grid):
    shapes = grid[:4].assign(tract=["1.1", "1.10", "101.10", "7"])[["tract", "geometry"]]
    with pytest.warns(sdp.InputWarning, match="'1.10'.* and '1.1' were read as one number"):
        found = read(tmp_path, "tract,y\n1.10,1\n101.10,2\n1.1,3\n7,4", shapes=shapes, key="tract")
    assert found["tract"].tolist() == ["1.10", "101.10", "1.1", "7"]
    assert found.geometry.tolist() == grid.geometry[[1, 2, 0, 3]].tolist()
    with pytest.raises(sdp.InputError, match="match no shape: keys '1.10'"):
        read(tmp_path, "tract,y\n1.10,1\n7,2", shapes=shapes.drop(1), key="tract")
    pd.DataFrame({"tract": [101.1, 7], "y": 1}).to_excel(tmp_path / "a.xlsx", index=False)
    assert len(sdp.read(tmp_path / "a.xlsx", shapes=shapes[2:], key="tract")) == 2
    shapes = grid[:2].assign(k=["01", "1"])[["k", "geometry"]]
    assert read(tmp_path, "k,y\n1,1\n01,2", shapes=shapes, key="k").geometry[0] == grid.geometry[1]


@pytest.mark.parametrize("name", ["a.tab", "a.mif", "a.kml", "a.gml", "a.sqlite", "a.geojsonl"])
def test_any_map_that_gdal_knows_zipped_or_not(grid, tmp_path, name):
    (folder := tmp_path / "map").mkdir()
    grid[["y", "geometry"]].to_crs(4326).to_file(
        folder / name, {"a.kml": "KML", "a.sqlite": "SQLite"}.get(name)
    )
    members = {path.name: path.read_bytes() for path in folder.iterdir()}
    for found in sdp.read(folder / name), sdp.read(zipped(tmp_path / "a.zip", members)):
        assert found.to_crs(grid.crs).distance(grid).max() < 1


def test_topojson(tmp_path):
    point = '{"type":"Point","coordinates":[1,2],"properties":{"v":3}}'
    objects = f'{{"a":{{"type":"GeometryCollection","geometries":[{point}]}}}}'
    found = read(tmp_path, f'{{"type":"Topology","objects":{objects},"arcs":[]}}', "a.topojson")
    assert (found["v"][0], found.geometry[0].wkt) == (3, "POINT (1 2)")


def test_far_formatted_cells_cost_a_workbook_nothing(tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    for row in ["a", "b"], [1, 2.5], [3, 4.5]:
        book.active.append(row)
    book.active["XFD1"].number_format = book.active["A20000"].number_format = "0.0"
    book.save(tmp_path / "a.xlsx")
    monkeypatch.setattr(limits, "MOST_CELLS", 20_000)
    assert sdp.read(tmp_path / "a.xlsx").to_numpy().tolist() == [[1, 2.5], [3, 4.5]]


@pytest.mark.parametrize(
    "name", ["csv", "csv.gz", "csv.zip", "csv.tar", "xlsx", "parquet", "dta", "gpkg"]
)
def test_input_past_a_limit_is_refused(tmp_path, grid, monkeypatch, name):
    path, table = tmp_path / f"a.{name}", pd.DataFrame(grid[["y", "x"]])
    writers = {"xlsx": table.to_excel, "parquet": table.to_parquet, "dta": table.to_stata}
    (writers | {"gpkg": grid.to_file}).get(name, table.to_csv)(path)
    assert len(sdp.read(path)) == 36
    with monkeypatch.context() as patch:
        patch.setattr(limits, "MOST_CELLS", 50)
        with pytest.raises(sdp.InputError, match="over the limit of 50 cells"):
            sdp.read(path)
    monkeypatch.setattr(_memory, "_process_room", lambda: 1000)
    with pytest.raises(sdp.InputError, match="GB of memory.*Save only the rows"):
        sdp.read(path)


def test_an_archive_past_the_limit_is_not_unpacked(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MOST_BYTES", 10)
    monkeypatch.delattr(zipfile.ZipFile, "extract")
    monkeypatch.delattr(tarfile, "is_tarfile")
    (tmp_path / "a.rds").write_bytes(gzip.compress(CSV))
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(CSV))
    for name in "a.rds", "a.csv.gz", zipped(tmp_path / "a.zip", {"a.csv": CSV}).name:
        with pytest.raises(sdp.InputError, match="Unpacked, it is over the limit"):
            sdp.read(tmp_path / name)


def test_dates_as_text_do_not_become_a_factor_unasked():
    days = pd.Series(["2020-01-31 12:00:00", "2/29/2020", None], name="day")
    with pytest.warns(UserWarning, match=r"dates as text.*write C\(day\)"):
        as_covariate(days, declared_factor=False)
    with warnings.catch_warnings(action="error"):
        assert len(as_covariate(days, declared_factor=True).cat.categories) == 2
