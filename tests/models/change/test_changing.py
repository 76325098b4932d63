"""Regressors that differ by date."""

import numpy as np
import pandas as pd
import pytest

import geochoice as gc
from geochoice.models.change._fit import fit_transitions
from geochoice.models.change._specification import TransitionSpecification

DATES = {0: "use0", 5: "use5", 10: "use10"}
PRICES = {0: "p0", 5: "p5", 10: "p10"}
PLAIN = {"field": False, "distances": []}


@pytest.fixture(scope="module")
def priced(grid):
    """Prices are drawn afresh at each date, and are higher at the last."""
    layer = grid(40).assign(use0="forest")
    rng = np.random.default_rng(3)
    params = {("forest", "built"): {"Intercept": -1.6, "x": 0.3, "price": 0.7}}
    for year in (0, 5, 10):
        layer[f"p{year}"] = rng.normal(0.6 * (year == 10), size=len(layer))
        priced = layer.assign(price=layer[f"p{year}"])
        options = {"start": f"use{year}", "dates": [year, year + 5], "step": 5, "seed": rng}
        layer[f"use{year + 5}"] = gc.simulate.history("x + price", priced, params, **options).iloc[:, 1]
    return layer


@pytest.fixture(scope="module")
def priced_fit(priced):
    return gc.transitions("x + price", priced, dates=DATES, changing={"price": PRICES}, **PLAIN)


def test_the_fit_is_a_probit_on_the_stacked_periods(priced, priced_fit):
    w = gc.weights.contiguity(priced).sparse
    periods = []
    for year in (0, 5):
        built = (priced[f"use{year}"] == "built").to_numpy(float)
        rows = priced.assign(price=priced[f"p{year}"], near=w @ built / w.sum(axis=1), late=year / 5)
        periods.append(rows.assign(y=priced[f"use{year + 5}"] == "built")[built == 0])
    stacked = pd.concat(periods, ignore_index=True)[["y", "x", "price", "near", "late"]]
    plain = gc.probit("y ~ x + price + near + late", stacked)
    np.testing.assert_allclose(priced_fit.params, plain.params, atol=1e-5)
    assert priced_fit.params["forest->built:price"] == pytest.approx(0.7, abs=0.1)
    assert priced_fit.impacts(by="variable").loc["forest->built:price", "total"] > 0.05


def test_a_projection_starts_from_the_last_dates_values(priced, priced_fit):
    future = priced_fit.project(15)
    low, high = future.totals.loc["built", ["units_low", "units_high"]]
    assert low < (priced["use15"] == "built").sum() < high
    stale = priced_fit.project(15, changes={"price": priced["p5"]}, draws=20)
    assert stale.totals.loc["built", "units"] < low
    auc, stale_auc = (each.validate("use15", to="built").scores["auc"]["model"] for each in (future, stale))
    assert auc > 0.75 > 0.65 > stale_auc


def test_later_years_reach_later_steps_and_not_the_fit(priced, priced_fit):
    layer = priced.assign(crash=priced["p10"] - 4)
    fit = gc.transitions("x + price", layer, dates=DATES, changing={"price": PRICES | {15: "crash"}}, **PLAIN)
    pd.testing.assert_series_equal(fit.params, priced_fit.params)
    one, two = (fit.project(year, draws=20).totals.loc["built", "units"] for year in (15, 20))
    assert one == priced_fit.project(15, draws=20).totals.loc["built", "units"]
    assert two == pytest.approx(one, rel=0.02)


def test_the_same_column_at_all_dates_is_an_ordinary_regressor(priced):
    options = {"dates": DATES, "field": 1000, "distances": [], "carry": 0.5}
    usual = gc.transitions("x + p0", priced, **options)
    shuffled = priced.sample(frac=1, random_state=0)
    same = gc.transitions("x + price", shuffled, changing={"price": dict.fromkeys(DATES, "p0")}, **options)
    np.testing.assert_allclose(same.params, usual.params, atol=1e-6)
    futures = [fit.project(18, draws=4).probabilities.sort_index() for fit in (same, usual)]
    np.testing.assert_allclose(*futures, atol=1e-6)


def test_a_missing_value_costs_only_its_own_period(priced, priced_fit):
    layer = priced.assign(p5=priced["p5"].where(priced["use5"] == "forest"))
    unbuilt = layer.index[layer["use10"] == "forest"]
    layer.loc[unbuilt[0], "p10"] = np.nan
    with pytest.warns(gc.InputWarning, match="price"):
        fit = gc.transitions("x + price", layer, dates=DATES, changing={"price": PRICES}, **PLAIN)
    np.testing.assert_allclose(fit.params, priced_fit.params, atol=1e-8)
    with pytest.warns(gc.InputWarning, match="'p10'"):
        future = fit.project(15, draws=2)
    assert layer.index[future.probabilities["built"].isna()].tolist() == [unbuilt[0]]


def test_categories_may_differ_between_dates_and_the_last_may_be_left_out(priced):
    zones = {
        f"z{year}": pd.cut(priced[f"p{year}"], [-9, 0, 9], labels=["rural", f"town{year}"]) for year in (0, 5)
    }
    zones["z5"] = zones["z5"].cat.add_categories("town0").mask(priced["p5"] > 1, "town0")
    changing = {"zone": {0: "z0", 5: "z5"}}
    fit = gc.transitions("zone", priced.assign(**zones), dates=DATES, changing=changing, **PLAIN)
    assert (fit.params.filter(like="zone[T.town") > 0.5).sum() == 2
    with pytest.warns(gc.InputWarning, match="starts with 'z5'"):
        fit.project(15, draws=2)


def test_the_specification_holds_them(priced, priced_fit):
    specification = TransitionSpecification.from_json(priced_fit._specification.to_json())
    assert specification == priced_fit._specification
    pd.testing.assert_series_equal(fit_transitions(specification, priced).params, priced_fit.params)


@pytest.mark.parametrize(
    ("changing", "message"),
    [
        (["p0", "p5"], "a column for each year"),
        ({"price": {"0": "p0", "5": "p5"}}, "as numbers"),
        ({"price": {0: "p0", 10: "p10"}}, "no column of 'price' for 5"),
        ({"price": PRICES | {3: "p0"}}, "when no period starts"),
        ({"price": PRICES | {10: "p11"}}, "'p11'"),
        ({"price": PRICES | {5: "use10"}}, "which the classes come from"),
        ({"price": PRICES | {5: "start"}}, "one type"),
        ({"price": PRICES, "rent": PRICES}, "'rent', which the formula lacks"),
        ({"price": {0: "low", 5: "high"}}, "the same for all units"),
    ],
)
def test_bad_input(priced, changing, message):
    with pytest.raises(gc.InputError, match=message):
        gc.transitions("x + price", priced.assign(low=1, high=2), dates=DATES, changing=changing, **PLAIN)
