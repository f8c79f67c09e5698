"""Files as portals and other programs hand them out."""

import bz2
import gzip
import lzma
import shutil
import struct
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyreadstat
import pytest
import rdata
import shapely

import spatialdp as sdp
from cases import PLANAR, make_tiny, quick

CSV = b"id,v\n01,1.5\n02,2.5\n"


def zipped(path, members):
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


@pytest.mark.filterwarnings("ignore:Read 1 cells")
def test_a_census_download(grid, tmp_path):
    data = (
        '"GEO_ID","NAME","B1E","B2E",\n"Geography","Geographic Area Name","Estimate!!A","B",\n'
        '"0500000US01001","Autauga, AL","62660","2,500-",\n"0500000US01003","Baldwin","(X)","9",\n'
    )
    members = {"A-Data.csv": data, "A-Column-Metadata.csv": CSV, "A-Table-Notes.txt": "Notes"}
    shapes = grid[:2].assign(GEOID=["01003", "01001"])
    with pytest.warns(sdp.InputWarning) as caught:
        found = sdp.read(
            zipped(tmp_path / "a.zip", members), shapes=shapes, key=("GEO_ID", "GEOID")
        )
    assert "2: Geography" in str(caught[1].message)
    np.testing.assert_equal(found["B1E"].to_numpy(), [62660, np.nan])
    assert found["B2E"][0] == "2,500-"
    assert found.geometry[0] == grid.geometry[1]


def test_a_row_of_units_is_left_out_but_a_row_of_marks_is_not(tmp_path):
    for second, rows, said in (
        ("name,km,kg,", 3, "2: name"),
        ("z,geheim,geheim,", 4, "kept as text"),
    ):
        (tmp_path / "a.csv").write_text(f"n,a,b,c\n{second}\np,1,2,0\nq,3,4,0\nr,5,6,0\n")
        with pytest.warns(sdp.InputWarning, match=said):
            assert len(sdp.read(tmp_path / "a.csv")) == rows


@pytest.mark.parametrize("form", ["gz", "bz2", "xz", "zip", "gztar", "bztar", "tar"])
def test_a_table_in_an_archive(tmp_path, form):
    if module := {"gz": gzip, "bz2": bz2, "xz": lzma}.get(form):
        (path := tmp_path / f"a.csv.{form}").write_bytes(module.compress(CSV))
    else:
        (tmp_path / "in").mkdir()
        (tmp_path / "in/a.csv").write_bytes(CSV)
        (tmp_path / "in/README.txt").write_text("About")
        path = shutil.make_archive(tmp_path / "a", form, tmp_path, "in")
    assert sdp.read(path).values.tolist() == [["01", 1.5], ["02", 2.5]]


def test_archives_that_need_a_choice_or_another_program(tmp_path):
    path = zipped(tmp_path / "a.zip", {"../a.csv": CSV, "b.csv": CSV.replace(b"1.5", b"7")})
    with pytest.raises(sdp.InputError, match="'a.csv', 'b.csv'. Pick one with layer="):
        sdp.read(path)
    assert [sdp.read(path, layer=name)["v"][0] for name in ("a.csv", "b")] == [1.5, 7]
    for other in shutil.copy(path, tmp_path / "a.7z"), zipped(path, {"a.pdf": "%PDF"}):
        with pytest.raises(sdp.InputError, match="Unpack it with an archive program"):
            sdp.read(other)


@pytest.mark.parametrize("name", ["a.shp", "a.gdb", "a.gpkg"])
@pytest.mark.parametrize("folder", ["new!", "a;b [1] #?%20"])
def test_a_map_in_an_oddly_named_folder_zipped_or_not(grid, tmp_path, name, folder):
    (tmp_path / "plain").mkdir()
    driver = "OpenFileGDB" if name == "a.gdb" else None
    grid.to_file(tmp_path / "plain" / name, driver=driver)
    home = (tmp_path / "plain").rename(tmp_path / folder)
    members = {str(f.relative_to(tmp_path)): f.read_bytes() for f in home.rglob("*") if f.is_file()}
    archive = zipped(tmp_path / "b!.zip", members | {f"__MACOSX/{folder}/._{name}": "litter"})
    for found in sdp.read(home / name), sdp.read(archive), sdp.read(archive, layer="a"):
        assert found.crs == grid.crs
        assert found["y"].tolist() == pytest.approx(grid["y"].tolist())


def test_shapes_with_several_layers_say_how_to_pick_one(grid, tmp_path):
    (tmp_path / "a.csv").write_bytes(CSV)
    for layer in "ab":
        grid.to_file(tmp_path / "a.gpkg", layer=layer)
    with pytest.raises(sdp.InputError, match=r"shapes=read\(path, layer=...\)"):
        sdp.read(tmp_path / "a.csv", shapes=tmp_path / "a.gpkg", key="id")


def test_a_hidden_sheet_is_read_only_by_name(tmp_path):
    book = openpyxl.Workbook()
    for value, sheet in enumerate([book.active, book.create_sheet("shown")]):
        sheet.append(["a", "b"])
        sheet.append([value, 2])
    book["Sheet"].sheet_state, book.active = "hidden", 1
    book.save(tmp_path / "a.xlsx")
    assert [sdp.read(tmp_path / "a.xlsx", layer=name)["a"][0] for name in (None, "Sheet")] == [1, 0]


@pytest.mark.parametrize(
    ("name", "page"),
    [(name, "cp1250") for name in ("Łódź", "Gdańsk", "Wrocław", "Budějovice", "Győr", "Čakovec")]
    + [("İzmir", "cp1254")],
)
def test_another_code_page_is_not_taken_for_the_western_one(tmp_path, name, page):
    (tmp_path / "a.csv").write_bytes(f"town,v\n{name},1\nKraków,2\n".encode(page))
    with pytest.warns(sdp.InputWarning, match=f"Windows-1252.*{page}"):
        sdp.read(tmp_path / "a.csv")
    assert sdp.read(tmp_path / "a.csv", encoding=page)["town"][0] == name


def test_western_words_are_still_read(tmp_path):
    words = ["São Paulo", "Tromsø", "Genève", "Forlì", "Cœur", "A Coruña", "Camões", "m³", "£bn"]
    (tmp_path / "a.csv").write_bytes("\n".join(f"{w},v" for w in ["a", *words]).encode("cp1252"))
    with pytest.warns(sdp.InputWarning, match="Windows-1252"):
        assert sdp.read(tmp_path / "a.csv")["a"].tolist() == words


@pytest.mark.parametrize("form", ["dta", "sav"])
def test_value_labels_and_declared_missing_values(tmp_path, form):
    absent = "a" if form == "dta" else 9.0
    table = pd.DataFrame({"g": [2.0, 1.0, absent], "age": [30.0, 98, 41], "id": ["01", "", "03"]})
    declared = {"missing_user_values" if form == "dta" else "missing_ranges": {"g": [absent]}}
    labels = {"g": {1: "urban", 2: "rural"}, "age": {98: "Refused"}}
    path = tmp_path / f"a.{form}"
    getattr(pyreadstat, f"write_{form}")(table, path, variable_value_labels=labels, **declared)
    with pytest.warns(sdp.InputWarning, match="'age' keeps its values.*= Refused"):
        found = sdp.read(path)
    assert list(found["g"].cat.categories) == ["urban", "rural"]
    assert found["g"].cat.codes.tolist() == [1, 0, -1]
    assert found["age"].tolist() == [30, 98, 41]
    assert found["id"].dropna().tolist() == ["01", "03"]
    assert sdp.read(path, missing_values=[98])["age"].isna().tolist() == [False, True, False]


NA = -(2**31)


def r(values, **attributes):
    """A vector in R's serialisation. Bytes among the values make it a list."""

    def text(value):
        if value is None:
            return struct.pack(">ii", 9, -1)
        return struct.pack(">ii", 9 | 8 << 12, len(value.encode())) + value.encode()

    kind, pack = {
        int: (13, struct.Struct(">i").pack),
        float: (14, struct.Struct(">d").pack),
        str: (16, text),
        bytes: (19, bytes),
    }[type(values[0])]
    flags = kind | ("class_" in attributes) << 8 | bool(attributes) << 9
    content = struct.pack(">ii", flags, len(values)) + b"".join(map(pack, values))
    for name, value in attributes.items():
        name = {"class_": "class", "row_names": "row.names"}.get(name, name)
        value = value if isinstance(value, bytes) else r(value)
        content += struct.pack(">ii", 2 | 1 << 10, 1) + text(name) + value
    return content + struct.pack(">i", 254) * bool(attributes)


def test_an_sf_tibble_from_r(tmp_path):
    ring = r([0.0, 2.0, 2.0, 0.0, 0.0, 0.0, 1.0, 0.0], dim=[4, 2])
    shapes = [
        r([r([ring])], class_=["XY", "MULTIPOLYGON", "sfg"]),
        r([5.0, 6.0, 7.0], class_=["XYZ", "POINT", "sfg"]),
    ]
    crs = r([r(["x"]), r(["EPSG:32631"])], names=["input", "wkt"], class_=["crs"])
    columns = {
        "n": r([3, NA]),
        "name": r(["Łódź", None]),
        "g": r([2, NA], levels=["b", "a"], class_=["ordered", "factor"]),
        "day": r([1.0, np.nan], class_=["Date"]),
        "q": r(
            [1.0, 9.0], labels=r([1.0], names=["yes"]), na_values=[9.0], class_=["haven_labelled"]
        ),
        "geom": r(shapes, crs=crs, class_=["sfc_GEOMETRY", "sfc"]),
    }
    kinds = ["sf", "tbl_df", "tbl", "data.frame"]
    frame = r(
        [*columns.values()], names=[*columns], row_names=[NA, -2], sf_column=["geom"], class_=kinds
    )
    header = b"X\n" + struct.pack(">iii", 2, 0x40000, 0x20300)
    (tmp_path / "a.rds").write_bytes(gzip.compress(header + frame))
    found = sdp.read(tmp_path / "a.rds")
    assert found.iloc[0, :5].tolist() == [3, "Łódź", "a", pd.Timestamp("1970-01-02"), "yes"]
    assert found.iloc[1, :5].isna().all()
    assert found.crs == "EPSG:32631"
    assert (found.area[0], found.geometry[1]) == (1, shapely.Point(5, 6))


def test_an_r_workspace_with_two_tables(tmp_path):
    one = pd.DataFrame([[1.5], [2.5]], columns=pd.Index(["v"], dtype=object))
    rdata.write_rda(tmp_path / "a.RData", {"one": one, "two": 2 * one, "n": 3})
    with pytest.raises(sdp.InputError, match="'one', 'two'. Pick one with layer="):
        sdp.read(tmp_path / "a.RData")
    assert sdp.read(tmp_path / "a.RData", layer="two")["v"].tolist() == [3, 5]


def test_a_polars_frame_fits_and_predicts_as_pandas_does():
    table = make_tiny(12).assign(g=["a", "b"] * 6)
    frame = pl.from_pandas(table).cast({"g": pl.Categorical, "site": pl.Int128})
    found, expected = (
        quick(sdp.SpatialRegression("y ~ x + g", data, **PLANAR), draws=5, tune=5).predict(data)
        for data in (frame.lazy(), table)
    )
    pd.testing.assert_frame_equal(found, expected)
