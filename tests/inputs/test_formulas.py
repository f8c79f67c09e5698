"""A formula means what it seems to, or is refused with the right spelling."""

import pickle
import re
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix

import spatialdp as sdp
from cases import prepare


@pytest.fixture
def data():
    rng, n = np.random.default_rng(0), 90
    numbers = {name: rng.normal(size=n) for name in "yzw"} | {"x": rng.uniform(1, 3, n)}
    whole = {"age": (20, 70), "age_group": (1, 3), "year": (2008, 2012), "big": (10**9, 10**10)}
    frame = pd.DataFrame(numbers | {name: rng.integers(*ends, n) for name, ends in whole.items()})
    return frame.assign(g=np.resize(list("abc"), n), h=np.resize(list("uv"), n), flag=frame.w > 0)


def design(formula, data, **options):
    return prepare(formula, data, needs_locations=False, **options).design


def standard(values):
    return (values - values.mean()) / values.std(ddof=1)


@pytest.mark.parametrize(
    ("formula", "remedy"),
    [
        ("y ~ x + x^2", "I(x ** 2)"),
        ("y ~ x**2", "I(x ** 2)"),
        ("y ~ log(x)^2", "I(log(x) ** 2)"),
        ("y ~ x^0.5", "I(x ** 0.5)"),
        ("y ~ 2^x", "I(2 ** x)"),
        ("y ~ x + x:x", "I(x * x)"),
        ("y ~ x*z*x", "I(x * z * x)"),
        ("y ~ (x + z)*(x + z)", "(a + b + c)^2"),
        ("y ~ 2*x", "I(2 * x)"),
        ("y ~ 2:x", "I(2 * x)"),
        ("y ~ x/1000", "I(x / 1000)"),
        ("y ~ 1/x", "I(1 / x)"),
        ("y ~ (x + z)/w", "I((x + z) / w)"),
        ("y ~ x + 5", "I(x + 5)"),
        ("y ~ x - z", "'- z' removes no term"),
        ("y ~ x + z - (z + w)", "'- w' removes no term"),
        ("y ~ -x", "'- x' removes no term"),
        ("y ~ z + (x - 1)", "outside any brackets"),
        ("y ~ (0 + x)", "outside any brackets"),
        ("y ~ x > 2", "comparisons in I(...)"),
        ("y - z ~ x", "I(y - z) ~"),
        ("y/z ~ x", "I(y / z) ~"),
        ("y^2 ~ x", "I(y ** 2) ~"),
        ("y:z ~ x", "I(y * z) ~"),
        ("1 ~ x", "exactly one response"),
        ("C(age) ~ x", "one column of numbers"),
        ("y ~ 'x'", "backticks"),
        ("y ~ log('x')", "backticks"),
        ("y ~ I(x > 2 & z > 0)", "Bracket each comparison"),
        ("y ~ I(x > 2 and z > 0)", "Join conditions with &"),
        ("y ~ I(age & 1)", "take conditions"),
        ("y ~ I(age == '30')", "numbers with text"),
        ("y ~ log(x, 10)", "log10(x)"),
        ("y ~ z + log(x, z)", "takes one value"),
        ("y ~ np.maximum(x, z, w)", "takes two values"),
        ("y ~ poly(x, z)", "a transform of its own"),
        ("y ~ C(log(-x))", "No row is complete"),
        ("y ~ log(g)", "'g' is a factor"),
        ("y ~ x + C(x > 100)", "False in every row"),
        ("y ~ C(g, levels=['a', 'b'])", "leaves out the levels 'c'"),
        ("y ~ C(g, Treatment('d'))", "Its levels are 'a', 'b', 'c'"),
        ("y ~ poly(year, 4)", "4 distinct values"),
        ("y ~ .", "' + '.join(names)"),
        ("y ~ . - z", "List the covariates"),
        ("y ~ x + (1|g)", "C(g) for a fixed effect"),
        ("y ~ (x || g)", "site='g'"),
        ("y ~ ns(x, 4)", "cr(x, df=5)"),
        ("y ~ s(x)", "spline of fixed size"),
        ("y ~ x + offset(z)", "I(y - z)"),
        ("y ~ I(g %in% c('a', 'b'))", "(g == 'a') | (g == 'b')"),
        ("y ~ bs(x, knots=c(1.5, 2))", "square brackets"),
        ("y ~ relevel(g, 'b')", "Treatment('b')"),
        ("y ~ I(x - mean(x))", "center(x)"),
        ("cbind(y, z) ~ x", "one response"),
    ],
)
def test_what_would_mislead_is_refused_with_its_remedy(data, formula, remedy):
    with pytest.raises(sdp.InputError, match=re.escape(remedy)):
        design(formula, data)


MEANINGS = {
    "I(x^2)": lambda d: d.x**2,
    "I(2*x^2 + 1)": lambda d: 2 * d.x**2 + 1,
    "C(age_group) + I(age^2)": lambda d: d.age**2,
    "C(big % 2) + I(big**2)": lambda d: d.big.astype(float) ** 2,
    "C(year) + I(x * year**7)": lambda d: d.x * d.year.astype(float) ** 7,
    "C(year) + I(x * year**-1)": lambda d: d.x / d.year,
    "I((x > 2) + (z > 0))": lambda d: 1 * (d.x > 2) + (d.z > 0),
    "I(-(x > 2))": lambda d: -1 * (d.x > 2),
    "I((x > 2) ^ (z > 0))": lambda d: (d.x > 2) != (d.z > 0),
    "I(~flag & (g != 'a'))": lambda d: ~d.flag & (d.g != "a"),
    "I(1.5 < x <= 2)": lambda d: (d.x > 1.5) & (d.x <= 2),
    "exp10(x)": lambda d: 10**d.x,
    "sqrt(x)": lambda d: d.x**0.5,
    "pmax(z, 0)": lambda d: d.z.clip(lower=0),
    "ifelse(z > 0, log(z), 0)": lambda d: np.log(d.z.where(d.z > 0, 1)),
    "as.factor(year)": lambda d: d.year == 2011,
    "factor(g)": lambda d: d.g == "c",
    "poly(x, 2, raw=TRUE)": lambda d: d.x**2,
    "I(scale(x) * scale(x))": lambda d: standard(d.x) ** 2,
}


@pytest.mark.parametrize("terms", MEANINGS)
def test_the_last_column_is_what_was_meant_in_the_fit_and_in_new_rows(data, terms):
    found = pickle.loads(pickle.dumps(design(f"y ~ {terms}", data)))
    expected = MEANINGS[terms](data).to_numpy(dtype=float)
    np.testing.assert_allclose(found.x[:, -1], expected)
    np.testing.assert_allclose(found.encode(data[:3])[:, -1], expected[:3])


@pytest.mark.parametrize(
    "terms",
    [
        *("x - 1", "0 + g + h", "g:h", "g*h*x", "g/x", "x %in% g", "(x + z + g)^2", "x*z - z"),
        *("(1 + x):g", "z:x + x", "x:g:h + g", "{x + 1}", "log(`x`)", "Q('x')", "C(year // 2)"),
        *("C(year)", "C(x > 2)", "C(g, contr.sum)*x", "0 + C(g, Treatment('b'))", "C(g, Poly)"),
        *("C(g, levels=['c', 'a', 'b'])", "C(np.where(x > 2, 'hi', 'lo'))", "poly(x, 3)*h"),
        *("bs(x, df=5, include_intercept=True)", "0 + cr(x, df=4)", "scale(poly(x, 2))"),
    ],
)
def test_sound_formulas_have_the_names_and_values_that_formulaic_gives(data, terms):
    found = design(f"y ~ {terms}", data)
    expected = model_matrix(terms, data, context={}, na_action="ignore")
    assert found.terms == tuple(expected.columns)
    np.testing.assert_allclose(found.x, expected.to_numpy(dtype=float), atol=1e-12)


def test_levels_that_are_numbers_keep_their_established_names(data):
    assert design("y ~ C(flag)", data).terms[1] == "C(flag)[T.1.0]"
    assert design("y ~ C(`year`)", data).terms[1] == "C(`year`)[T.2009.0]"


def test_no_level_is_merged_or_lost(data):
    data["id"], data["kind"] = 2**60 + data["year"], np.resize(["A", "__b", "c (1"], 90)
    assert len(design("y ~ C(`id`)", data).terms) == 4
    assert design("y ~ kind", data).terms[1:] == ("kind[T.__b]", "kind[T.c (1]")
    assert design("y ~ C(kind, Treatment('c (1'))", data).x[:3, 1].tolist() == [1, 0, 0]


@pytest.mark.parametrize("spline", ["cr", "cc"])
def test_a_cubic_spline_beside_an_intercept_spans_what_it_does_alone(data, spline):
    beside, alone = (design(f"y ~ {one} + {spline}(x, df=4)", data).x for one in (1, 0))
    assert beside.shape == alone.shape
    np.testing.assert_allclose(beside @ np.linalg.lstsq(beside, alone)[0], alone, atol=1e-10)


@pytest.mark.parametrize(
    "name", ["class", "yield", "m²", "µg", "pop.dens", "C", "log", "np", "_0_"]
)
def test_awkward_names_work_with_and_without_backticks(data, name):
    data[name] = data["age"]
    for written in name, f"`{name}`":
        found = design(f"y ~ log({written}) + np.sqrt({written}) + C(g)", data)
        assert found.terms[1] == f"log({written})"
        np.testing.assert_allclose(found.x[:, 1], np.log(data["age"]))
    data[name] = data["g"]
    assert design(f"y ~ C(`{name}`)", data).terms[1] == f"C(`{name}`)[T.b]"


@pytest.mark.parametrize(
    ("name", "beside"), [("log(x)", "log(x)"), ("x:z", "x:z"), ("Intercept", "1"), ("g[T.b]", "g")]
)
def test_a_column_is_never_taken_for_the_term_that_it_looks_like(data, name, beside):
    data[name] = data["age"]
    with pytest.raises(sdp.InputError, match="Two coefficients.*Rename"):
        design(f"y ~ `{name}` + {beside}", data)
    found = design(f"y ~ `{name}`:w + {beside}", data)
    np.testing.assert_allclose(found.x[:, found.terms.index(f"{name}:w")], data.age * data.w)


def test_a_column_named_1_is_not_the_intercept(data):
    data[1] = data["age"]
    found = design("y ~ `1`", data)
    np.testing.assert_array_equal(found.x, np.column_stack([np.ones(90), data["age"]]))
    assert found.columns_of("`1`").tolist() == [False, True]
    assert design("y ~ 0 + `1`", data).intercept is None


def test_shared_terms_match_however_they_are_spelt(data):
    found = design("y ~ x*h + I(z^2)", data)
    shared = np.array(found.terms)[found.columns_of("h:`x` + I(z ** 2)")]
    assert shared.tolist() == ["I(z ** 2)", "x:h[T.v]"]
    with pytest.raises(sdp.InputError, match=re.escape("I(x ** 2)")):
        found.columns_of("x^2")


def test_each_column_has_its_own_state(data):
    data["poor (%)"], data["poor (#)"] = data["age"], data["big"]
    found = design("y ~ scale(`poor (%)`) + scale(`poor (#)`)", data)
    expected = standard(data[["age", "big"]]).to_numpy()
    np.testing.assert_allclose(found.x[:, 1:], expected)
    np.testing.assert_allclose(found.encode(data[:2])[:, 1:], expected[:2])


@pytest.mark.parametrize(
    "formula",
    [
        *("y ~ scale(log(x))", "y ~ center(1/x):g", "y ~ poly(log(x), 2)", "y ~ bs(log(x), df=4)"),
        *("y ~ cr(scale(log(x)), df=3)", "scale(log(x)) ~ z", "y ~ C(floor(log(x)))"),
        *("y ~ I(log(x - 0.5) > 0)", "y ~ ifelse(sqrt(x - 0.5) > 1, z, 0)"),
    ],
)
def test_an_undefined_row_is_named_or_dropped_alone(data, formula):
    data.loc[5, "x"] = 0
    with pytest.raises(sdp.InputError, match=r"undefined in rows 5\. "):
        design(formula, data)
    found, expected = design(formula, data, missing="drop"), design(formula, data.drop(5))
    assert found.terms == expected.terms
    np.testing.assert_array_equal(np.c_[found.y, found.x], np.c_[expected.y, expected.x])


def test_rows_are_not_dropped_round_after_round(data):
    with pytest.raises(sdp.InputError, match="moves a centre"):
        design("y ~ log(center(x))", data, missing="drop")


def test_new_rows_that_cannot_be_encoded_are_named(data):
    found, new = design("y ~ g + C(year) + poly(log(x), 2)", data), data[:1].set_axis(["r"])
    for change, match in [
        ({"g": "d"}, "'d' in rows 'r', which the fit never saw"),
        ({"year": 1999}, "1999 in rows 'r', which the fit never saw"),
        ({"g": None}, "'g' is missing in rows 'r'"),
        ({"x": -1}, "undefined in rows 'r'"),
    ]:
        with pytest.raises(sdp.InputError, match=match):
            found.encode(new.assign(**change))


@pytest.mark.parametrize(
    ("terms", "match"),
    [
        ("x + id", "'id' alone makes 49,999 columns"),
        ("x + C(x)", "50,000 rows cannot determine"),
        ("C(a):C(b):C(c)", "rows cannot determine"),
        ("C(a):C(b)", "GB of memory"),
        ("poly(x, 10**6)", "Ask for fewer"),
        ("poly(x, 10**4, raw=True)", "highest degree"),
        ("bs(x, df=40000)", "GB of memory"),
        ("cr(x, 10**9)", "Ask for fewer"),
        ("(" + "+".join(f"I(x + {i})" for i in range(40)) + ")^20", "too many terms"),
        (":".join(f"C(x > {i / 20})" for i in range(1, 15)), "more than 8 factors"),
    ],
    ids=lambda value: value[:20],
)
def test_a_huge_design_is_refused_before_it_is_made(terms, match):
    rng, n = np.random.default_rng(0), 50_000
    data = pd.DataFrame({"y": rng.random(n), "x": rng.random(n), "id": [f"p{i}" for i in range(n)]})
    data[["a", "b", "c"]] = rng.integers(220, size=(n, 3))
    tracemalloc.start()
    try:
        with pytest.raises(sdp.InputError, match=match):
            design(f"y ~ {terms}", data)
        assert tracemalloc.get_traced_memory()[1] < 1e8
    finally:
        tracemalloc.stop()
