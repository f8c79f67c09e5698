"""Nothing that is saved or sent on holds a column that the model did not use, but for places'."""

import pytest

import spatialdp as sdp
from cases import PLANAR, brief, make_panel, plain_clusters
from spatialdp.cli import main
from spatialdp.inputs.names import is_headed_as_a_place

PRIVATE = "email", "owner_name", "patient_id", "salary", "remarks", "wave"


def with_private_columns():
    data = (
        make_panel(10, 3).drop(columns=["year", "t"]).assign(wave=lambda d: 7654321 + d.index // 10)
    )
    number = data["province"].str[1:].astype(int)
    text = {name: "secret" + number.astype(str) for name in ("email", "owner_name", "remarks")}
    codes = {"patient_id": 7654000 + number, "salary": 7654100 + number}
    return data.assign(**text, **codes, FIPS=13000 + number)


def leaks(content):
    return b"secret" in content or b"76540" in content or b"76541" in content or b"76543" in content


@pytest.mark.parametrize(
    "heading", ["county", "NAME_1", "STATEFP", "GEOID20", "AreaKey", "LAD21CD", "state name", "id"]
)
def test_headings_of_places(heading):
    assert is_headed_as_a_place(heading)


@pytest.mark.parametrize("heading", [*PRIVATE, "username", "first_name", "phone", "2010", ""])
def test_other_headings(heading):
    assert not is_headed_as_a_place(heading)


def test_a_saved_fit_a_report_and_a_layer(tmp_path):
    fit = brief(plain_clusters("y ~ x", with_private_columns(), **PLANAR), chains=1)
    fit.save(tmp_path / "fit.nc")
    loaded = sdp.load(tmp_path / "fit.nc")
    assert set(loaded.model.data) == {"y", "x", "province", "FIPS"}
    assert not set(fit.to_geodataframe()) & set(PRIVATE)
    assert not leaks((tmp_path / "fit.nc").read_bytes())
    assert b"secret" not in fit.report(tmp_path / "report.html").read_bytes()
    assert b"secret" in fit.report(tmp_path / "report.html", names="owner_name").read_bytes()
    assert loaded.checks().equals(fit.checks())


@pytest.mark.system
def test_the_command_fits_regions_keeps_columns_back_and_advises_flags(tmp_path, capsys):
    with_private_columns().to_csv(table := tmp_path / "table.csv", index=False)
    places, out = ["--coords", "u", "v", "--crs", "planar"], tmp_path / "out"
    short = ["--draws", "8", "--tune", "8", "--chains", "1", "--seed", "0"]
    assert main(["fit", str(table), "y ~ x", "--out", str(out), *places, *short]) == 0
    assert main(["predict", str(out), str(table), "--out", str(out / "new.csv")]) == 0
    printed = "".join(capsys.readouterr())
    assert "Regional regression" in printed
    assert "--chains 4" in printed
    for text in printed, (out / "summary.txt").read_text():
        assert not [word for word in ("()", "tune=", "draws=", "chains=") if word in text]
    for name in "rows.csv", "results.gpkg", "new.csv":
        assert not set(found := sdp.read(out / name)) & set(PRIVATE)
        assert {"x", "province", "row"} <= set(found)
    assert not [path.name for path in out.iterdir() if b"secret" in path.read_bytes()]
