"""A formula means what it seems to, on the fit's data and on any other."""

import pickle
import subprocess
import sys
import threading
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pyogrio
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from terms_for_tests import TERMS, TYPES, dummies, table

import geochoice as gc
from geochoice._errors import withheld
from geochoice.formula.evaluate import evaluate_formula
from geochoice.values.suspect_codes import no_data_note

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("seed", range(12))
def test_new_data_of_any_types_order_and_index_gets_the_fitted_columns(seed):
    rng, data = np.random.default_rng(seed), table(seed)
    terms = list(rng.choice(list(TERMS), 5, replace=False))
    expected = np.column_stack([np.ones(len(data)), *(c for term in terms for c in TERMS[term](data))])
    narrow = data.astype({"age": TYPES["age"][seed % 3]})
    model = evaluate_formula("y ~ " + " + ".join(terms), narrow)
    assert_allclose(model.x, expected, rtol=1e-12)

    rows = rng.permutation(len(data))[: rng.choice([1, 3, 80])]
    labels = [rows[::-1], [f"p{i}" for i in rows], np.zeros(len(rows))][seed % 3]
    new = data.iloc[rows].set_axis(labels)
    new = new.astype({name: kinds[rng.integers(len(kinds))] for name, kinds in TYPES.items()})
    before = new.copy()
    regressors = pickle.loads(pickle.dumps(model.regressors))
    assert_allclose(regressors.matrix(new), expected[rows], rtol=1e-12)
    pd.testing.assert_frame_equal(new, before)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("I(age^2)", r"exclusive or.*\*\*"),
        ("np.log(x^2)", "exclusive or"),
        ("pd.cut(x, [2, 5, 9])", "no level in"),
        ("z:C(zone.map({'a': 'a', 'b': 'b'}))", "no level in"),
        ("C(zone, levels=['a', 'b'])", "does not know: 'c'"),
        ("x | z", "must have the form"),
    ],
)
def test_what_would_mean_something_else_is_refused(right, message):
    with pytest.raises(gc.InputError, match=message):
        evaluate_formula(f"y ~ {right}", table())


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + x**2", r"I\(x\*\*2\)"),
        ("y ~ np.log(x)^3", r"I\(np.log\(x\)\*\*3\)"),
        ("y ~ x*x", r"I\(x\*\*2\)"),
        ("y ~ x:z:x", r"I\(x\*\*2\)"),
        ("y ~ I(x > 3 & flag)", "parentheses"),
        ("y ~ (x + z)/age", r"I\(\(x \+ z\) / age\)"),
        ("y ~ x/z", r"I\(x / z\)"),
        ("y ~ x - z", "removes a term"),
        ("y ~ I(np.log(z) > 0)", "undefined in"),
        ("I(np.sqrt(z) > 1) ~ x", "undefined in"),
        ("y ~ I(pd.cut(x, [2, 5, 9]).cat.codes)", "undefined in"),
    ],
)
def test_what_may_mean_something_else_is_told(formula, message):
    with pytest.warns(gc.InputWarning, match=message):
        assert len(evaluate_formula(formula, table()).notes) == 1


@pytest.mark.parametrize(
    "right",
    [
        "(x + z)**2",
        "zone/x",
        "x*z - z:x",
        "x - 1",
        "np.where(z > 0, np.log(z), 0)",
        "scale + scale(x)",
        "(zone)**2",
        "I(age & 4 > 0)",
        "I(flag ^ True)",
    ],
)
def test_no_false_alarm(right):
    assert evaluate_formula(f"y ~ {right}", table().assign(scale=np.arange(120))).notes == []


def test_a_category_may_be_missing_beside_its_indicator():
    data = table().assign(zone=lambda d: d.zone.mask(d.flag))
    model = evaluate_formula("y ~ zone + I(zone.isna())", data)
    assert_array_equal(model.x[:, 1:].T, [*dummies(data.zone, "bc"), data.flag])
    assert_array_equal(model.regressors.matrix(data), model.x)


@pytest.mark.parametrize("change", [{"code": 7}, {"zone": "d"}, {"x": 12.0}])
def test_unknown_levels_are_refused_whatever_other_threads_do_to_the_filters(change):
    data = table()
    regressors = evaluate_formula("y ~ code + zone + pd.cut(x, [0, 5, 9])", data).regressors
    with warnings.catch_warnings():
        other = threading.Thread(target=warnings.simplefilter, args=["ignore"])
        other.start()
        other.join()
        filters = list(warnings.filters)
        with pytest.raises(gc.InputError, match=r"does not know|no level in"):
            regressors.matrix(data.assign(**change))
        assert warnings.filters == filters


def test_text_is_not_taken_for_a_fitted_number():
    with pytest.raises(gc.InputError, match="'x' held numbers in the fit"):
        evaluate_formula("y ~ x", table()).regressors.matrix(table().assign(x="1,5"))


def test_own_functions_come_before_the_standard_ones():
    def scale(values):
        return values / 1000

    def s(values):
        return -values

    data = table()
    model = evaluate_formula("y ~ 0 + scale(x) + s(z)", data)
    assert_allclose(model.x.T, [scale(data.x), s(data.z)])


def test_a_name_that_gives_no_column_leaves_the_standard_function():
    from math import exp  # noqa: F401

    def log(message):
        pass

    data = table()
    with pytest.warns(gc.InputWarning, match="Your own 'log'"):
        model = evaluate_formula("log(x) ~ 0 + log(x) + exp(z) + I(log(age) * 2)", data)
    assert_allclose(model.outcome, np.log(data.x))
    assert_allclose(model.regressors.matrix(data).T, [np.log(data.x), np.exp(data.z), 2 * np.log(data.age)])


def test_a_function_that_changed_in_one_row_is_refused_and_constants_are_kept():
    data, limit, bins = table(), 100.0, [0, 5, 9]

    def capped(values):
        return values.clip(upper=limit)

    model = evaluate_formula("y ~ capped(x) + pd.cut(x, bins)", data)
    bins[1] = 2
    assert_array_equal(model.regressors.matrix(data), model.x)
    limit = data.x.nlargest(2).mean()
    with pytest.raises(gc.InputError, match=r"capped\(x\) no longer gives"):
        model.regressors.matrix(data[:5])


def test_summaries_and_bins_are_those_of_the_fitted_rows():
    data, new = table(), table(1)[:5].assign(x=[0, 3, 5, 7, 50])
    right = "I((x - x.mean()) / np.std(x)) + pd.qcut(x, 2) + C(pd.cut(x, 2, labels=False))"
    model = evaluate_formula(f"I(z > z.median()) ~ {right} + np.digitize(x, x.quantile([0.2, 0.8]))", data)
    x, low, high = data.x, *data.x.quantile([0.2, 0.8])
    columns = [(new.x - x.mean()) / np.std(x), new.x > x.median(), new.x > (x.min() + x.max()) / 2]
    found = pickle.loads(pickle.dumps(model.regressors)).matrix(new)
    assert_allclose(found[:, 1:].T, np.array([*columns, 1 * (new.x >= low) + (new.x >= high)], float))
    assert_array_equal(model.response.outcome(new), new.z > data.z.median())


def test_other_terms_that_depend_on_other_rows():
    data = table()
    model = evaluate_formula("I(z.rank() > 60) ~ I(x.rank() > 60)", data)
    with pytest.warns(gc.InputWarning, match="depend on other rows"):
        model.regressors.matrix(data[:9])
    high = data[data.z > 0.5]
    assert model.response.outcome(high).all()
    with pytest.warns(gc.InputWarning, match="counts as missing"):
        assert model.response.outcome(high.assign(z=50.0)).isna().all()


def test_a_code_among_other_negative_values_and_one_too_large_to_use():
    data = table().assign(net=lambda d: (1e5 * d.z).mask(d.index < 5, -9999))
    with pytest.warns(gc.InputWarning, match="'net' is -9999 in 5 rows"):
        evaluate_formula("y ~ net", data)
    data.loc[:1, "x"] = np.finfo(float).min
    for formula in ("y ~ x", "x ~ z"):
        with (
            pytest.warns(gc.InputWarning, match="no-data"),
            pytest.raises(gc.InputError, match=r"x is .*too large"),
        ):
            evaluate_formula(formula, data)


@pytest.mark.parametrize("right", ["bs(x, 5000)", "poly(x, many, raw=True)"])
def test_a_basis_is_refused_before_it_is_built(right, options):
    options.memory_limit_gb, many = 0.001, 5000
    with pytest.raises(gc.MemoryLimitError, match=f"The {many:,} columns of"):
        evaluate_formula(f"y ~ {right}", table())


def test_a_product_of_wide_integers():
    data = table().assign(a=lambda d: d.age * 10**10, b=lambda d: d.age * 10**11)
    assert_allclose(evaluate_formula("y ~ 0 + a:b", data).x[:, 0], 1e21 * data.age**2)


def test_the_outcome_of_other_data_is_read_as_in_the_fit():
    data, limit = table(), 4
    response = evaluate_formula("I((x > limit) & ~flag) ~ z", data).response
    new = table(1)
    found = pickle.loads(pickle.dumps(response)).outcome(new.astype({"flag": int}))
    assert_array_equal(found, (new.x > limit) & ~new.flag)


def test_functions_go_with_the_pickle_to_another_process():
    data, root = table(), lambda values: values**0.5
    model = evaluate_formula("y ~ root(x)", data)
    code = "import pickle, sys; r, d = pickle.load(sys.stdin.buffer); print(r.matrix(d)[0, 1])"
    done = subprocess.run(
        [sys.executable, "-c", code],
        input=pickle.dumps((model.regressors, data)),
        capture_output=True,
        check=True,
    )
    assert float(done.stdout) == pytest.approx(root(data.x[0]))


def test_a_function_that_cannot_be_pickled_is_named_when_it_is_needed():
    lock = threading.Lock()

    def scale(values):
        with lock:
            return values / 2

    regressors = pickle.loads(pickle.dumps(evaluate_formula("y ~ scale(x)", table()).regressors))
    with pytest.raises(gc.InputError, match="'scale' could not be kept"):
        regressors.matrix(table())


@pytest.mark.parametrize(
    "code", [-9999, -999, 9999, -32768, -3.4e38, float(np.finfo("f4").min), np.finfo(float).min, 65535]
)
def test_no_data_codes_are_named_in_regressors_outcomes_and_new_data(code):
    data = table()
    coded = data.assign(z=data.z.mask(data.index == 5, code))
    calls = [
        lambda: evaluate_formula("y ~ x + z", coded),
        lambda: evaluate_formula("z ~ x", coded),
        lambda: evaluate_formula("y ~ z", data).regressors.matrix(coded[5:6]),
    ]
    for call in calls[2 * (code < -1e300) :]:  # a fit refuses the lowest double
        with pytest.warns(gc.InputWarning, match=r"'z' is .* in 1 rows \(5\).*read_layer\(na="):
            call()


def test_values_that_only_resemble_codes_pass():
    data = table().assign(price=np.linspace(100, 9999, 120), net=np.linspace(-999, 999, 120))
    data["kind"] = data.age.where(data.flag, -9999) // 60 * 60
    data["gap"] = data.x.where(data.flag, -9999)
    model = evaluate_formula("y ~ price + net + C(kind) + I(gap == -9999) + I(gap.clip(0))", data)
    with withheld() as said:
        model.regressors.matrix(data)
    assert said == model.notes == []


@pytest.mark.parametrize(
    "right", ["many", "C(number)", "C(a):C(b)", "bs(x, df=900)", "C(number // 2)", "a*b*x"]
)
def test_memory_is_checked_before_the_matrix_is_built(right, monkeypatch):
    number = np.arange(4000)
    data = pd.DataFrame({"number": number, "x": number / 7, "y": number % 2})
    data = data.assign(
        many=pd.Categorical(number), a=pd.Categorical(number % 40), b=pd.Categorical(number // 100)
    )
    monkeypatch.setattr(gc.options, "memory_limit_gb", 0.02)
    tracemalloc.start()
    with pytest.raises(gc.MemoryLimitError):
        evaluate_formula(f"y ~ {right}", data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e7


@pytest.mark.parametrize("path", ["cambridge/parcels_fy2014.gpkg", "lucas/house.gpkg", "ncovr/NAT.shp"])
def test_real_layers_hold_no_codes(real_data, path):
    layer = pyogrio.read_dataframe(real_data / path, read_geometry=False)
    assert [note for name in layer for note in no_data_note(name, layer[name])] == []
