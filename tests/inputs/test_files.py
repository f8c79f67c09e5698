import csv
import io
import warnings

import geopandas as gpd
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import spatialdp as sdp
from cases import plain_clusters

CLEAN = pd.DataFrame(
    {
        "fips": ["01001", "06037", "35013"],
        "médiane nom": ["Autauga", "NA", "Doña Ana"],
        "cost": [1048.5, -2.25, 1234567.0],
    }
)
PLAIN = "fips,médiane nom,cost\n01001,Autauga,1048.5\n06037,NA,-2.25\n35013,Doña Ana,1234567.0\n"
GERMAN = PLAIN.replace(",", ";").replace(".", ",")


def read(folder, content, name="a.csv", **options):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return sdp.read(folder / name, **options)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.encode("utf-8-sig"),
        PLAIN.replace(",", "\t").encode("utf-16"),
        PLAIN.encode("utf-16-be"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace("\n", ",\r\n,,,\r\n"),
        PLAIN.replace(",", " , ").replace("é", "e\u0301"),
        PLAIN.replace("1048.5", '"1,048.5"'),
        PLAIN.replace("-2.25", "(2.25)").replace("1048.5", "\uff11\uff10\uff14\uff18\uff0e\uff15"),
        PLAIN.replace("-2.25", "2.25-"),
        GERMAN,
        "sep=;\n" + GERMAN.replace("1234567", "1.234.567").replace("1048", "1\u00a0048"),
    ],
    ids=range(12),
)
def test_files_as_people_save_them(tmp_path, content):
    pd.testing.assert_frame_equal(read(tmp_path, content), CLEAN)


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (PLAIN.encode("cp1252"), "Windows-1252.*médiane"),
        ("Housing, by county\n\n" + GERMAN, "1: Housing"),
        ("Housing,,\n" + PLAIN + "\nSource: a survey,,\n", "7: Source"),
        (PLAIN + "Total,,1235613.25\n", "5: Total"),
    ],
)
def test_what_is_assumed_or_left_out_is_said(tmp_path, content, said):
    with pytest.warns(sdp.InputWarning, match=said):
        pd.testing.assert_frame_equal(read(tmp_path, content), CLEAN)


@pytest.mark.parametrize(
    ("content", "match"),
    [
        ("a;b\n1.234;2\n", "'1.234' in column 'a', line 2.*decimal="),
        ('a,b\n"1,234",2\n', "decimal or thousands"),
        ("a;b\n1.5;2,5\n", "mixes decimal points"),
        ("a,b\n1,2\n3,4\n5,6\n7,8\n3,4,5\n", "Line 6 has 3 cells"),
        ('a,b\n1,"2\n3,4\n', "Line 2.*quotes"),
        ("a,a\n1,2\n", "two columns 'a'"),
        ("1,2\n3,4\n", "only numbers"),
        ("", "no rows"),
    ],
)
def test_an_ambiguous_or_broken_file_names_its_fault(tmp_path, content, match):
    with pytest.raises(sdp.InputError, match=match):
        read(tmp_path, content)


def test_a_word_among_numbers_is_pointed_out(tmp_path):
    with pytest.warns(sdp.InputWarning, match="'N' in column 'b', line 3"):
        assert read(tmp_path, "a,b\n1,2\n2,N\n3,4\n")["b"].tolist() == ["2", "N", "4"]


def test_options_settle_ambiguity(tmp_path):
    content = "город;цена\nМосква;1.234\n".encode("cp1251")
    assert read(tmp_path, content, encoding="cp1251", decimal=",").values.tolist() == [
        ["Москва", 1234]
    ]


@pytest.mark.parametrize("name", ["a.xlsx", "a.gpkg", "a.shp", "a.parquet", "a.geojson", "a.doc"])
def test_a_file_that_is_not_what_it_says(tmp_path, name):
    with pytest.raises(sdp.InputError, match=f"Cannot read {name}"):
        read(tmp_path, b"\x01\x02 nothing", name)


@settings(derandomize=True, deadline=None, database=None)
@given(
    rows=st.lists(
        st.tuples(
            st.from_regex(r"0[0-9]{4}", fullmatch=True),
            st.text('abñł;,"\n', max_size=6).map(lambda text: f"<{text}>"),
            st.integers(-(10**9), 10**9).map(lambda n: n / 100),
        ),
        min_size=1,
        max_size=8,
    ),
    style=st.sampled_from(
        [(",", ".", ""), (",", ".", ","), (";", ",", "."), ("\t", ",", " "), (";", ".", "'")]
    ),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_any_table_comes_back_from_any_dialect(tmp_path_factory, rows, style, encoding):
    separator, decimal, group = style
    text, marks = io.StringIO(), str.maketrans({".": decimal, ",": group})
    written = [(key, name, f"{value:,.2f}".translate(marks)) for key, name, value in rows]
    csv.writer(text, delimiter=separator).writerows([("id", "name", "value"), *written])
    found = read(tmp_path_factory.mktemp("dialect"), text.getvalue().encode(encoding))
    assert list(found.itertuples(index=False, name=None)) == rows


def test_a_workbook_with_a_title_padded_ids_and_numbers_as_text(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About this file"])
    sheet = book.create_sheet("data")
    for row in (
        ["Housing"],
        [],
        list(CLEAN),
        [1001, "Autauga", 1048.5],
        ["06037", "NA", "-2.25"],
        [35013, "Doña Ana", 1234567],
    ):
        sheet.append(row)
    sheet["A4"].number_format = "00000"
    book.save(tmp_path / "a.xlsx")
    with pytest.warns(sdp.InputWarning, match="Housing"):
        pd.testing.assert_frame_equal(sdp.read(tmp_path / "a.xlsx"), CLEAN)
    book.copy_worksheet(sheet)["C4"] = "=1+1"
    book.save(tmp_path / "a.xlsx")
    for layer, match in (None, "Pick one with layer="), ("data Copy", "C4 has a formula"):
        with pytest.raises(sdp.InputError, match=match):
            sdp.read(tmp_path / "a.xlsx", layer=layer)


@pytest.mark.parametrize("suffix", ["gpkg", "geojson", "shp", "parquet"])
def test_map_files(grid, tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"
    grid.to_parquet(path) if suffix == "parquet" else grid.to_file(path)
    found = sdp.read(path)
    assert found.crs == grid.crs
    assert found.geom_equals(grid.geometry).all()


def test_a_shapefile_without_its_prj_takes_a_crs(grid, tmp_path):
    grid.to_file(tmp_path / "a.shp")
    (tmp_path / "a.prj").unlink()
    model = plain_clusters("y ~ x", sdp.read(tmp_path / "a.shp"), crs=32631)
    assert model.description.data.geometry.crs == grid.crs


def test_keys_join_whatever_became_of_their_zeros(tmp_path):
    shapes = gpd.GeoDataFrame(
        {"GEOID": ["06037", "01001"]}, geometry=gpd.points_from_xy([1, 2], [0, 0])
    )
    options = {"shapes": shapes, "key": ("fips", "GEOID")}
    joined = read(tmp_path, "fips,y\n1001,1\n6037.0,2\n1001,3\n", **options)
    assert joined["fips"].tolist() == ["01001", "06037", "01001"]
    assert joined.geometry.x.tolist() == [2, 1, 2]
    with pytest.raises(sdp.InputError, match="1 of 2 rows match no shape: keys 99"):
        read(tmp_path, "fips,y\n1001,1\n99,2\n", **options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        kept = read(tmp_path, "fips,y\n1001,1\n99,2\n", missing="drop", **options)
    assert kept.geometry.isna().tolist() == [False, True]
    assert "1 shapes match no row: keys '06037'" in str(caught[1].message)
