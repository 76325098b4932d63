"""The basis of smooth terms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import geochoice as gc
from geochoice.design.changes import Changes
from geochoice.formula.evaluate import evaluate_formula

pytestmark = pytest.mark.filterwarnings("error")

SIZE = 6
SHAPES = {
    "even": lambda rng, n: rng.uniform(0, 1, n),
    "skewed": lambda rng, n: rng.lognormal(6, 1.5, n),
    "heaped": lambda rng, n: np.where(rng.random(n) < 0.5, 1900, rng.integers(1750, 2020, n)),
    "mostly zero": lambda rng, n: rng.exponential(size=n) * (rng.random(n) < 0.1),
    "few": lambda rng, n: rng.integers(1, 5, n),
    "outlier": lambda rng, n: np.r_[1e6, rng.normal(size=n - 1)],
}


def sample(shape, n=600, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame({"x": SHAPES[shape](rng, n), "z": rng.normal(size=n), "g": rng.choice(["a", "b"], n)})


def evaluated(right, data):
    model = evaluate_formula(right, data, outcome=False)
    return model.x, model.regressors


def ridge(x, regressors, y):
    penalty = 1e-3 * np.isin(np.arange(x.shape[1]), regressors.penalized)
    return np.linalg.lstsq(np.vstack([x, np.diag(penalty**0.5)]), np.r_[y, 0 * penalty], rcond=None)[0]


@pytest.mark.parametrize("shape", SHAPES)
def test_the_basis_is_centered_scaled_and_free_of_order_origin_and_units(shape):
    data, right = sample(shape), "x + s(x) + s(z) + s(x, z)"
    x, regressors = evaluated(right, data)
    free = [name for j, name in enumerate(regressors.names) if j not in regressors.penalized]
    assert free == ["Intercept", "x", "s(z)[linear]"]
    assert np.linalg.matrix_rank(x / np.linalg.norm(x, axis=0), 1e-8) == x.shape[1] <= 55
    for term in regressors.terms[2:]:
        assert_allclose(x[:, term.penalized].mean(axis=0), 0, atol=1e-8)
        assert_allclose((x[:, term.penalized] ** 2).mean(axis=0).sum(), 1, rtol=1e-7)
    assert_allclose(regressors.matrix(data[7:8]), x[7:8], atol=1e-10)

    rows = np.random.default_rng(1).permutation(len(data))
    other = evaluated(right, data.assign(x=10.76 * data.x - 500, z=data.z / 1000 + 3).iloc[rows])[0]
    assert_allclose(other[:, regressors.penalized], x[np.ix_(rows, regressors.penalized)], atol=1e-6)


def test_a_square_grid_has_the_same_prior_in_any_order():
    data = pd.DataFrame(np.indices((15, 15)).reshape(2, -1).T, columns=["x", "z"])
    for k in (3, 6, 7):
        (a, regressors), (b, _) = (evaluated(f"s(x, z, k={k})", d) for d in (data, data[::-1]))
        a, b = a[:, regressors.penalized], b[::-1, regressors.penalized]
        assert_allclose(a @ a.T, b @ b.T, atol=1e-8)


@pytest.mark.parametrize("shape", ["even", "skewed", "outlier"])
def test_a_curve_is_recovered_where_the_data_are(shape):
    data = sample(shape)
    y = np.sin(5 * data.x.rank(pct=True))
    x, regressors = evaluated("s(x)", data)
    assert np.std(x @ ridge(x, regressors, y) - y) < 0.05


def test_a_surface_its_average_slopes_and_its_straight_continuation():
    data = sample("even", 2000)
    y = np.sin(3 * data.x) * data.z + data.x**2
    x, regressors = evaluated("x + s(x) + s(z) + s(x, z)", data)
    beta = ridge(x, regressors, y)
    assert np.std(x @ beta - y) < 0.05 * np.std(y)
    slopes = {"x": (3 * np.cos(3 * data.x) * data.z + 2 * data.x).mean(), "z": np.sin(3 * data.x).mean()}
    for by in ("term", "variable"):
        found = {c.name: c.after.mean(axis=0) @ beta[c.columns] for c in Changes(regressors, x, data, by)}
        assert found == pytest.approx(slopes, abs=0.03)
    far = regressors.matrix(pd.DataFrame({"x": [2.0, 3.0, 4.0], "z": 0.0})) @ beta
    assert far[2] - far[1] == pytest.approx(far[1] - far[0]) and abs(far[1] - far[0]) < 2


def test_by_term_the_slope_is_per_unit_of_the_argument():
    data = sample("skewed")
    x, regressors = evaluated("s(np.log(x), k=SIZE) + g", data)
    assert len(regressors.penalized) == SIZE
    beta = ridge(x, regressors, 2 * np.log(data.x))
    _, change = Changes(regressors, x, data, "term")
    assert change.name == "np.log(x)"
    assert change.after.mean(axis=0) @ beta[change.columns] == pytest.approx(2)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("s(x):C(g)", "term by itself"),
        ("I(2 * s(x))", "term by itself"),
        ("s(g)", "must be a number"),
        ("s(z > 0)", "too few different values"),
        ("s(0 * x)", "only one value"),
        ("s(x, z, x * z)", "Cannot read"),
        ("s(x, df=4)", "Cannot read"),
        ("s(x, k=0)", "whole number"),
        ("s(np.log(z))", "undefined in"),
    ],
)
def test_refusals(right, message):
    with pytest.raises(gc.InputError, match=message):
        evaluated(right, sample("even"))


def test_a_model_that_cannot_penalize_refuses():
    with pytest.raises(gc.InputError, match=r"cannot estimate how smooth s\(x\) is"):
        evaluate_formula("z ~ s(x)", sample("even"), smooth=False)
