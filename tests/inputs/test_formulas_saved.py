"""Any table that fits is saved and read back, and formulas of dialect 1 keep their meaning."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import spatialdp as sdp
from cases import make_grid, prepare, quick
from inputs.column_types import FACTORS, INDEXES, NUMBERS
from spatialdp.inputs import table
from spatialdp.inputs.design import restore_design
from spatialdp.storage import table as stored_table

CODES = np.resize([0, 1, 2], 30)
NOISE = np.random.default_rng(0).normal(size=(2, 30))


def reopened(data):
    frame, design = stored_table.unpack(stored_table.pack(data)), data.design
    return frame, restore_design(design.formula.text, 2, frame, design.y, design.x, design.terms)


@pytest.mark.parametrize("kind", FACTORS | NUMBERS)
def test_a_column_of_any_type_comes_back_as_covariate_site_and_index(kind):
    values = (FACTORS | NUMBERS)[kind](CODES)
    given = pd.DataFrame({"y": NOISE[0], "v": values, 7: values})
    if kind != "sparse":
        given.index = pd.Index(values, tupleize_cols=False, name="v")
    formula = "y ~ C(v)" if kind in FACTORS else "y ~ v"
    data = prepare(formula, given, site=7, needs_locations=False)
    frame, design = reopened(data)
    if kind in ("sparse", "enumeration"):
        assert frame.map(str).to_numpy().tolist() == given.map(str).to_numpy().tolist()
    else:
        pd.testing.assert_frame_equal(frame, given)
    np.testing.assert_array_equal(design.encode(given), data.design.x)


@pytest.mark.parametrize("kind", INDEXES)
def test_an_index_of_any_type_comes_back(kind):
    given = pd.DataFrame({"y": NOISE[0], "__index_level_0__": NOISE[1]}, INDEXES[kind](30))
    frame, _ = reopened(prepare("y ~ __index_level_0__", given, needs_locations=False))
    pd.testing.assert_frame_equal(frame, given, check_freq=False)


@pytest.mark.parametrize(("label", "kind"), [(7, "mixed"), ("__geometry__", "tuples")])
def test_a_fit_with_an_odd_site_column_saves_and_predicts(label, kind, tmp_path):
    data = make_grid(5)
    data[label] = INDEXES[kind](25)
    fit = quick(sdp.SpatialRegression("y ~ x", data, site=label), draws=10, tune=10, chains=1)
    fit.save(tmp_path / "fit.nc")
    opened, new = sdp.load(tmp_path / "fit.nc"), pd.DataFrame(data[["x", label]][:3])
    np.testing.assert_allclose(opened.predict(new)["mean"], fit.predict(new)["mean"])
    assert list(opened.to_geodataframe()[str(label)]) == list(data[label])


def test_a_factor_stays_one_when_dropped_rows_were_all_that_made_it_text():
    given = pd.DataFrame({"y": NOISE[0], "v": pd.Series(CODES, dtype=object), "x": NOISE[1]})
    given.loc[0, ["v", "x"]] = "other", np.nan
    data = prepare("y ~ C(v) + x", given, missing="drop", needs_locations=False)
    assert list(reopened(data)[1].levels["v"]) == ["0", "1", "2"]


@pytest.mark.parametrize(
    "kind",
    ["bins", "dated bins", "period categories", "ordered", "arrow dictionary", "zoned times"],
)
def test_format_1_reads_columns_that_arrow_alone_cannot(kind):
    values = FACTORS[kind](CODES)
    given = pd.DataFrame({"v": values, "x": NOISE[0]}).set_index(pd.Index(values, name="i"))
    written, sink = pa.Table.from_pandas(given), pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, written.schema) as writer:
        writer.write_table(written)
    frame, shapes = stored_table.unpack_format_1(np.frombuffer(sink.getvalue(), dtype=np.uint8))
    assert shapes is None
    assert list(frame["v"]) == list(frame.index) == list(values)


OLD = pd.DataFrame({"y": NOISE[0], "x": NOISE[1], "age": np.arange(30), "age_group": CODES % 2})
OLD["a (%)"], OLD["a (#)"], OLD["Intercept"] = OLD["x"] + 10, OLD["age"] ** 2, OLD["x"] ** 2


def restored(terms, columns, frame=OLD):
    x = np.column_stack([np.broadcast_to(c, 30) for c in columns.values()]).astype(float)
    return restore_design(f"y ~ {terms}", 1, frame, NOISE[0], x, tuple(columns))


@pytest.mark.parametrize(
    ("terms", "columns"),
    [
        ("0 + 2:x", {"x": 2 * OLD.x}),
        ("0 + x/age - y", {"x": OLD.x, "x:age": OLD.x * OLD.age}),
        ("0 + exp10(x)", {"exp10(x)": OLD.x**10}),
        ("0 + I((x > 0) + (age > 9))", {"either": (OLD.x > 0) | (OLD.age > 9)}),
        ("Intercept + x", {"Intercept": OLD.Intercept, "x": OLD.x}),
        ("C(age_group) + I(age**15)", {"Intercept": 1, "C": CODES % 2, "I": OLD.age**15}),
    ],
)
def test_dialect_1_encodes_new_rows_as_it_did_the_fitted_ones(terms, columns):
    design = restored(terms, columns)
    np.testing.assert_allclose(design.encode(OLD[25:]), design.x[25:])


@pytest.mark.parametrize("first", ["a (%)", "a (#)"])
def test_dialect_1_finds_whose_state_was_shared(first):
    mean, sd = OLD[first].mean(), OLD[first].std()
    columns = {name: (OLD[name] - mean) / sd for name in ("a (%)", "a (#)")}
    design = restored("0 + scale(`a (%)`) + scale(`a (#)`)", columns)
    np.testing.assert_allclose(design.encode(OLD[:2]), design.x[:2])


def test_fitted_levels_are_not_checked_again(monkeypatch):
    frame = OLD.assign(mark=np.where(CODES, "1.5", ":"), code=np.where(CODES == 1, -666666666, 3))
    columns = {"Intercept": 1, "mark[T.:]": CODES == 0, "C(code)[T.3]": CODES != 1}
    with monkeypatch.context() as patch:
        for check in "as_covariate", "as_numbers", "gaps":
            patch.delattr(table, check)
        design = restored("mark + C(code)", columns, frame)
    np.testing.assert_array_equal(design.encode(frame[:3]), [[1, 1, 1], [1, 0, 0], [1, 0, 1]])


def test_an_old_fit_whose_column_was_overwritten_opens_but_does_not_predict():
    design = restored("__geometry__", {"Intercept": 1, "__geometry__": OLD.x})
    assert design.columns_of("1").tolist() == [True, False]
    with pytest.raises(sdp.InputError, match="Fit the model again"):
        design.encode(OLD)


@pytest.mark.parametrize("dialect", [1, 2])
@pytest.mark.parametrize("call", ["x.to_csv({!r})", "np.save({!r}, x)", "I(x + open({!r}, 'w'))"])
def test_a_stored_formula_cannot_run_code(tmp_path, dialect, call):
    formula = "y ~ " + call.format(str(tmp_path / "ran"))
    with pytest.raises(sdp.InputError, match="not allowed"):
        restore_design(formula, dialect, OLD, NOISE[0], NOISE.T, ("Intercept", "x"))
    assert not list(tmp_path.iterdir())
