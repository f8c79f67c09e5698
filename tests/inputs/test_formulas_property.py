"""Random names, types and formulas: refused clearly, or NumPy's design that outlives a save."""

import numpy as np
import pytest

import spatialdp as sdp
from cases import make_grid, prepare, quick
from inputs.column_types import FACTORS, INDEXES, NUMBERS

NAMES = [
    *("a", "a b", "a_b", "a.b", "a-b", "a:b", "log(a)", "poor (%)", "poor (#)", "it's", 'a "b"'),
    *("class", "None", "m²", "µ", "人口", "1", "0", ".", "~", "{a}", "a\\b", "a|b", "x^2", "_0_"),
    *("Intercept", "C", "I", "log", "np", "np.pi", "scale", "_quoted_0", "v0", 2010, 2.5),
    *("__geometry__", "__index_level_0__", "index", "fitted"),
]
SPELLINGS = {
    "{}": lambda v: v,
    "log({})": np.log,
    "np.sqrt({})": np.sqrt,
    "I({}^2)": np.square,
    "I({}**3 / 1000)": lambda v: v**3 / 1000,
    "I({} > 50)": lambda v: v > 50,
    "center({})": lambda v: v - v.mean(),
    "scale({})": lambda v: (v - v.mean()) / v.std(ddof=1),
    "scale(log({}))": lambda v: (np.log(v) - np.log(v).mean()) / np.log(v).std(ddof=1),
    # These look like arithmetic, so they must be that or be refused.
    "{}^2": np.square,
    "{}/10": lambda v: v / 10,
}
ROWS = 25


def make_case(seed):
    """A formula, its data, and the response and covariates that it stands for."""
    rng = np.random.default_rng(seed)

    def choose(options):
        return list(options)[rng.integers(len(options))]

    labels = [NAMES[i] for i in rng.choice(len(NAMES), 4, replace=False)]
    data, whole = make_grid(5)[["geometry"]], rng.integers(1, 100, (3, ROWS))
    for label, values in zip(labels, whole, strict=False):
        data[label] = NUMBERS[choose(NUMBERS)](values)
    codes = rng.permutation(np.arange(ROWS) % 3)
    kind = choose(FACTORS)
    data[labels[3]] = FACTORS[kind](codes)
    data.index = INDEXES[choose(INDEXES)](ROWS)

    forms = [choose(list(SPELLINGS)[:3]), choose(SPELLINGS), choose(SPELLINGS)]
    response, a, b = (form.format(f"`{n}`") for form, n in zip(forms, labels, strict=False))
    y, u, v = (1.0 * SPELLINGS[form](1.0 * w) for form, w in zip(forms, whole, strict=True))
    bare = [] if kind == "long integers" else ["`{}`"]
    g = choose([*bare, "C(`{}`)", "factor(`{}`)"]).format(labels[3])
    one, groups = np.ones(ROWS), [1.0 * (codes == code) for code in range(3)]
    # The factor comes with all its levels, so that their order is of no account.
    formulas = {
        f"{a} + {b}": [one, u, v],
        f"({a} + {b})^2 - 1": [u, v, u * v],
        f"0 + {g} + {a}:{b}": [*groups, u * v],
        f"{b} + {g}:{a}": [one, v, *(group * u for group in groups)],
    }
    terms = choose(formulas)
    return f"{response} ~ {terms}", data, y, np.column_stack(formulas[terms])


def accepted(seed):
    """The case's design, checked against NumPy's, or None if it is refused."""
    formula, data, y, x = make_case(seed)
    try:
        design = prepare(formula, data).design
    except sdp.InputError:
        return None
    np.testing.assert_allclose(design.y, y, err_msg=formula)
    order = [np.abs(design.x - column[:, None]).sum(axis=0).argmin() for column in x.T]
    assert sorted(order) == list(range(len(set(design.terms)))), formula
    np.testing.assert_allclose(design.x[:, order], x, atol=1e-12, err_msg=formula)
    np.testing.assert_allclose(design.encode(data[:2]), design.x[:2], atol=1e-12, err_msg=formula)
    return design


def test_each_case_is_refused_or_gives_the_design_that_numpy_gives():
    share = np.mean([accepted(seed) is not None for seed in range(200)])
    assert 0.5 < share < 0.9


@pytest.mark.parametrize("first", range(0, 200, 20))
def test_an_accepted_case_saves_loads_predicts_and_exports(first, tmp_path):
    seed = next(seed for seed in range(first, first + 20) if accepted(seed))
    formula, data, y, _ = make_case(seed)
    fit = quick(sdp.LinearRegression(formula, data), draws=10, tune=10, chains=1)
    fit.save(tmp_path / "fit.nc")
    opened = sdp.load(tmp_path / "fit.nc")
    assert opened.coefficients().equals(fit.coefficients())
    fitted = y - opened.residuals().to_numpy().ravel()
    np.testing.assert_allclose(opened.predict(data[:3])["mean"], fitted[:3], atol=1e-8)
    layer, before = opened.to_geodataframe(), fit.to_geodataframe()
    assert list(layer) == list(before)
    assert list(map(str, layer.index)) == list(map(str, data.index))
    assert list(layer.geometry) == list(data.geometry)
