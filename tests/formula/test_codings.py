"""What a formula learned goes to strict JSON and back, and then gives the same columns on any rows."""

import datetime
import json
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from terms_for_tests import TERMS, table

import geochoice as gc
from geochoice.design.choice import choice_design
from geochoice.formula.evaluate import evaluate_formula
from geochoice.formula.regressors import Regressors
from geochoice.formula.response import Response
from geochoice.values.plain_data import from_plain, to_plain

pytestmark = pytest.mark.filterwarnings("error")

CONSTANTS = {
    "bins": [-np.inf, 3, np.inf],
    "scores": {"a": 1, "b": 2.5, "c": 7},
    "lookup": pd.Series([1.0, 2, 4], list("abc")),
    "contrast": np.array([[1.0, 0], [0, 2], [-1, -1]]),
    "columns": 4,
    "numpy": np,
}
MORE_TERMS = [
    "center(x) + standardize(z) + scale(np.log(age))",
    "bs(x, df=5) + cr(z, df=4, constraints='center') + cc(age, df=4)",
    "poly(x, 3):zone",
    "C(zone, Sum) * C(code, Helmert)",
    "0 + C(age // 40, Poly) + C(zone, contr.diff):x",
    "C(zone, contrast) + bs(x, df=columns)",
    "C(zone, levels=['c', 'a', 'b']) + 2:x",
    "pd.qcut(x, 3) + C(pd.cut(z, 3, labels=False)) + pd.cut(x, bins)",
    "np.digitize(x, x.quantile([0.2, 0.8])) + I(age > age.median())",
    "I(zone.map(scores)) + I(zone.map(lookup)) + numpy.sqrt(x) + abs(z) + I(flag.astype(int))",
    "s(x) + s(z, k=columns) + s(x, z) + zone",
    "I((sold - sold.min()).dt.days) + pd.qcut(sold, 2) + C(sold.dt.year)",
    "C(local) + C(day) + C(quarter)",
    "C(wide) + C(share) + `lot m²`:`class`",
    "I(gaps.fillna(gaps.mean())) + I(gaps.isna())",
    "1",
]


def rich_table(seed=0):
    data = table(seed)
    sold = pd.Timestamp("2001-01-01") + pd.to_timedelta(10 * data.age, "D")
    day = pd.Timestamp("2020-03-28") + pd.to_timedelta(data.age % 3, "D")
    more = {
        "sold": sold,
        "local": day.dt.tz_localize("Europe/Paris"),
        "day": day.dt.date,
        "quarter": (day + pd.to_timedelta(data.age % 2 * 90, "D")).dt.to_period("Q"),
        "wide": 2**60 + data.age % 3,
        "share": data.age % 3 / 3,
        "lot m²": data.x**2,
        "class": data.zone,
        "gaps": data.x.mask(data.flag),
    }
    return data.assign(**more)


def through_json(data):
    return json.loads(json.dumps(data, allow_nan=False, sort_keys=True))


@pytest.mark.parametrize("right", [*TERMS, *MORE_TERMS])
def test_restored_regressors_give_the_fitted_columns(right):
    data = rich_table()
    model = evaluate_formula(f"y ~ {right}", data, context=CONSTANTS)
    record = through_json(model.regressors.to_dict())
    restored = Regressors.from_dict(record)
    assert restored.to_dict() == record
    assert repr(restored.terms) == repr(model.regressors.terms)  # which shows the types of the levels
    for rows in ([5], [90, 3, 41, 3], list(range(len(data)))):
        x = restored.matrix(data.iloc[rows])
        assert_array_equal(x, model.regressors.matrix(data.iloc[rows]))
        assert_allclose(x, model.x[rows], rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize(
    "value",
    [
        [
            None,
            True,
            2**70,
            0.1 + 0.2,
            -0.0,
            np.nan,
            "NaN",
            (1, "1", 1.0),
            {1: {2}},
            range(3),
            Decimal("0.10"),
        ],
        [np.float32(0.1), np.uint64(2**63 + 1), np.bool_(True), np.str_("a"), np.datetime64("NaT", "s")],
        [np.array(1.5), np.array([[np.inf], [1]]), np.array(["a", None], object), np.array([3], "m8[D]")],
        [
            pd.NA,
            pd.NaT,
            pd.Timedelta(5, "ns"),
            pd.Timestamp("2020-10-25 02:30+01:00"),
            datetime.date(1, 2, 3),
        ],
        [pd.Interval(0, 1, "left"), pd.Interval(0.5, np.inf), pd.Period("2020Q1")],
        [rich_table()[name][:3] for name in ("code", "band", "local", "day", "quarter", "gaps", "zone")],
    ],
)
def test_values_keep_their_types(value):
    assert repr(from_plain(through_json(to_plain(value)))) == repr(value)


def test_own_functions_are_passed_in_again_and_checked():
    def scale(values):
        return values / 1000

    data = table()
    model = evaluate_formula("y ~ scale(x)", data)
    record = through_json(model.regressors.to_dict())
    assert_array_equal(Regressors.from_dict(record, {"scale": scale}).matrix(data), model.x)
    with pytest.raises(gc.InputError, match="'scale' was recorded by its name alone"):
        Regressors.from_dict(record).matrix(data)
    with pytest.raises(gc.InputError, match="no longer gives"):
        Regressors.from_dict(record, {"scale": np.sqrt}).matrix(data)


def test_a_transform_whose_state_is_lost_does_not_learn_afresh():
    record = evaluate_formula("y ~ scale(x)", table()).regressors.to_dict()
    record["side"]["factors"][0]["state"] = to_plain({})
    with pytest.raises(gc.InputError, match="not on record"):
        Regressors.from_dict(record).matrix(table())


@pytest.mark.parametrize(
    "right",
    [
        "I(x.rank())",
        "lag(x).fillna(0)",
        "scale(x.cumsum())",
        "I(x / len(x))",
        "x.groupby(zone).transform('mean')",
        "pd.qcut(x.rank(), 2)",
    ],
)
def test_dependence_on_other_rows_is_recorded(right):
    record = through_json(evaluate_formula(f"y ~ I({right})", table()).regressors.to_dict())
    with pytest.warns(gc.InputWarning, match="depend on other rows"):
        Regressors.from_dict(record).matrix(table(1))


@pytest.mark.parametrize(
    "left", ["zone", "C(code)", "I(z > z.median())", "pd.qcut(x, 3)", "I(z.rank() > 60)"]
)
def test_a_restored_response_reads_the_fitted_outcomes(left):
    data = table().assign(z=lambda d: d.z.mask(d.index == 7))
    model = evaluate_formula(f"{left} ~ age", data)
    restored = Response.from_dict(through_json(model.response.to_dict()))
    pd.testing.assert_series_equal(restored.outcome(data[3:20]), model.outcome[3:20])


def test_a_design_takes_learned_codings():
    data = table()
    formula = "I(z > z.median()) ~ scale(x) + zone + s(age)"
    design = choice_design(formula, data)
    codings = through_json(design.codings)
    rows = data[(data.zone != "a") & (data.z > 0.5)].copy()
    rows.iloc[0, rows.columns.get_loc("x")] = np.nan
    with pytest.warns(gc.InputWarning, match="1 of .* rows are left out"):
        other = choice_design(formula, rows, codings=codings)
    assert other.names == design.names
    assert_allclose(other.x, design.x[rows.index[1:]], atol=1e-12)
    assert other.outcome.all()
    assert other.codings == codings
    with pytest.raises(gc.InputError, match="learned for the formula"):
        choice_design("y ~ x", data, codings=codings)


def test_the_fitted_rows_get_the_same_design_even_if_terms_depend_on_each_other():
    def root(values):
        return values**0.5

    formula = "I(y.shift(fill_value=0)) ~ I(x.rank()) + root(age)"
    design = choice_design(formula, table())
    for context in (None, design.context):
        again = choice_design(formula, table(), codings=through_json(design.codings), context=context)
        assert_array_equal(again.x, design.x)
        pd.testing.assert_series_equal(again.outcome, design.outcome)
