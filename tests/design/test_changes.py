"""The rows of impacts by variable, against algebra by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline

import geochoice as gc
from geochoice.design.changes import Changes, telling_rows
from geochoice.formula.evaluate import evaluate_formula

pytestmark = pytest.mark.filterwarnings("error")


def table(seed=0, n=150):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.uniform(0.5, 9, n), "z": rng.normal(size=n), "k": rng.integers(0, 8, n)})
    data = data.assign(g=rng.choice(list("abc"), n), w=data.x * rng.integers(2, size=n))
    return data.assign(band=pd.cut(data.x, [0, 4, 9]))


def changes_of(right, data, by="variable"):
    model = evaluate_formula(f"1 + {right}", data, outcome=False)
    changes = Changes(model.regressors, model.x, data, by)
    return {c.name: c.after - (0 if c.before is None else c.before) for c in changes}, changes.discrete


# For each row: the change of each column, and whether it is discrete.
CASES = {
    "I(k > 3)": lambda d: {"k": ([1], True)},
    "C(x >= 5)": lambda d: {"x": ([1], True)},
    "np.where(x < 5, 2, 0)": lambda d: {"x": ([-2], True)},
    "I(k.isin([1, 5]))": lambda d: {"k": ([1], True)},
    "I(x > x.median())": lambda d: {"x": ([1], True)},
    "I((x - x.mean()) / x.std())": lambda d: {"x": ([1 / d.x.std()], False)},
    "pd.qcut(x, 3, labels=[*'lmh'])": lambda d: {"x[T.m]": ([1, 0], True), "x[T.h]": ([0, 1], True)},
    "z:I(x > 3)": lambda d: {"z": ([d.x > 3], False), "x": ([d.z], True)},
    "I((x > 3) & (z > 0))": lambda d: {"x": ([d.z > 0], True), "z": ([d.x > 3], True)},
    "k + I(k >= 4)": lambda d: {"k": ([1, 0], False), "k[at 4]": ([0, 1], True)},
    "I(x * (x > 5))": lambda d: {"x": ([d.x > 5], False), "x[at 5]": ([5], True)},
    "np.log1p(w) + I(w > 0)": lambda d: {"w": ([1 / (1 + d.w), 0], False), "w[at 0]": ([0, 1], True)},
    "np.sqrt(k)": lambda d: {"k": ([np.sqrt(d.k + 1) - np.sqrt(d.k)], True)},
    "np.sqrt(x) + I(1 / x)": lambda d: {"x": ([0.5 / np.sqrt(d.x), -1 / d.x**2], False)},
    "I(k**2)": lambda d: {"k": ([2 * d.k], False)},
    "np.maximum(k - 3, 0)": lambda d: {"k": ([np.sign(d.k - 3) / 2 + 0.5], False)},
    "band": lambda d: {"band[T.(4, 9]]": ([1], True)},
    "pd.cut(x, [0, 3, 6, 9])": lambda d: {"x[T.(3, 6]]": ([1, 0], True), "x[T.(6, 9]]": ([0, 1], True)},
    "C(pd.cut(x, [0, 3, 6, 9], labels=['l', 'm', 'h']), Treatment('m'))": lambda d: {
        "x[T.l]": ([1, 0], True),
        "x[T.h]": ([0, 1], True),
    },
    "C(g, contr.treatment(base='b'))": lambda d: {"g[T.a]": ([1, 0], True), "g[T.c]": ([0, 1], True)},
    "C(g, levels=['c', 'a', 'b'])": lambda d: {"g[T.a]": ([1, 0], True), "g[T.b]": ([0, 1], True)},
}


@pytest.mark.parametrize(("seed", "right"), list(enumerate(CASES)))
def test_rows_by_variable(seed, right):
    data = table(seed)
    given = data.astype({"k": ["int8", "UInt8", float][seed % 3]}).set_axis(data.index[::-1] // 2)
    found, discrete = changes_of(right, given)
    expected = CASES[right](data)
    assert list(found) == list(expected)
    for name, (columns, is_discrete) in expected.items():
        columns = [np.broadcast_to(np.asarray(column, float), len(data)) for column in columns]
        assert_allclose(found[name].T, columns, rtol=1e-5, atol=1e-5)
        assert (name in discrete) == is_discrete


def test_a_spline_has_its_slope_at_its_limits_too():
    data = table()
    knots = np.repeat([data.k.min(), data.k.max()], 4)
    slopes = BSpline(knots, np.eye(4), 3).derivative()(data.k)[:, 1:]
    assert_allclose(changes_of("bs(k, df=3)", data)[0]["k"], slopes, atol=1e-5)


def test_a_steep_smooth_has_a_derivative():
    assert changes_of("s(x, k=200)", table(n=700))[1] == {}


def test_without_a_derivative_a_step_is_taken_and_told():
    data = table()
    with pytest.warns(gc.InputWarning, match="no average derivative by 'w'"):
        found, discrete = changes_of("np.sqrt(w)", data)
    assert_allclose(found["w"][:, 0], np.sqrt(data.w + 1) - np.sqrt(data.w))
    assert discrete == {"w": "1 more"}
    with pytest.warns(gc.InputWarning, match="no average derivative"):
        found, _ = changes_of("I(x > 4 * z)", data)
    assert_allclose(found["x"][:, 0], 1.0 * (data.x + 1 > 4 * data.z) - (data.x > 4 * data.z))


def test_discrete_rows_say_what_they_compare():
    assert changes_of("I(k > 3) + x", table())[1] == {"k": "4 to 7 against 0 to 3"}
    assert changes_of("I(k > 3) + x + C(g, Treatment('c'))", table(), "term")[1] == {
        "I(k > 3)": "1 against 0",
        "C(g, Treatment('c'))[T.a]": "a against c",
        "C(g, Treatment('c'))[T.b]": "b against c",
    }


def test_a_few_telling_rows_give_the_same_table():
    data = table()
    model = evaluate_formula("g + np.sqrt(k) + pd.cut(x, [0, 3, 6, 9]) + z + I(z > 0)", data, outcome=False)
    rows = telling_rows(model.regressors, model.x, data)
    whole, few = (
        Changes(model.regressors, model.x[r], data.iloc[r], "variable") for r in (slice(None), rows)
    )
    assert len(rows) < 40 and few.discrete == whole.discrete
    assert [change.name for change in few] == [change.name for change in whole]
