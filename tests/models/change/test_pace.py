"""Uncertainty widens a projection's interval, and leaves its expected total."""

import copy
import dataclasses

import numpy as np
import pytest

import geochoice as gc
from geochoice.models.change._pace import Pace


def built_in(layer, counts, seed=1):
    """A year built: 200 old units, then so many in each decade from 1980, sooner where x is high."""
    rng = np.random.default_rng(seed)
    order = np.argsort(-layer["x"].to_numpy() - 2 * rng.normal(size=len(layer)))
    years = np.repeat(1980 + 10 * np.arange(len(counts) + 1), [200, *counts])
    year = np.full(len(layer), np.nan)
    year[rng.permutation(order[: len(years)])] = years
    return layer.assign(year=year)


def fitted(layer, counts):
    dates = 1980 + 10 * np.arange(len(counts) + 1)
    return gc.transitions("x", built_in(layer, counts), dates=dates, year_built="year", field=False)


def gain(future):
    totals = future.totals.loc["built"]
    return (totals[["units_low", "units", "units_high"]] - totals["units_start"]).to_numpy()


@pytest.mark.parametrize("seed", range(20))
def test_the_factors_expect_as_many_changes_as_the_steady_pace(seed):
    rng = np.random.default_rng(seed)
    periods = rng.integers(1, 6)
    at_risk = rng.integers(50, 5000, periods)
    changes = np.ceil(at_risk * rng.random(periods) ** 3)
    expected = at_risk * changes.sum() / at_risk.sum()
    pace = Pace(at_risk, changes, expected, np.ones(periods), rng.uniform(1, 9), rng.random())
    steps = rng.choice([0.3, 1, 4])
    factors = pace.factors(rng, rng.normal(size=rng.integers(2, 200)), steps)
    staying = 1 - changes.sum() / at_risk.sum()
    assert np.mean(staying ** (steps * factors)) == pytest.approx(staying**steps)
    assert factors.min() < 1 < factors.max()


def test_a_slump_lowers_the_projection_and_widens_its_interval(grid):
    layer = grid(50)
    steady, slump, rare = (
        gain(fitted(layer, counts).project(2010)) for counts in ([120, 120], [120, 3], [17, 1])
    )
    assert slump[1] / steady[1] == pytest.approx(123 / 240, rel=0.15)
    assert slump[0] < 10 < 120 < slump[2]
    assert steady[0] > 60
    assert gain(fitted(layer, [120, 3]).project(2010, draws=8))[0] >= 0  # nothing is torn down
    assert rare[1] == pytest.approx(9, rel=0.05)  # a constant rate
    assert rare[0] <= 1 < 17 < rare[2]


@pytest.fixture(scope="module")
def regional(grid):
    layer = grid(40)
    layer["hidden"] = np.sin(layer["row"] / 3)
    params = {("forest", "built"): {"Intercept": -1.9, "x": 0.3, "hidden": 0.6}}
    layer = layer.join(gc.simulate.history("x + hidden", layer, params, start="start", dates=[0, 1], seed=1))
    return gc.transitions("x", layer, dates={0: "use0", 1: "use1"}, field=400, distances=[], carry=0)


@pytest.mark.parametrize("year", [1.5, 2, 4])
@pytest.mark.parametrize("source", ["coefficients", "field", "period"])
def test_added_uncertainty_keeps_the_total(regional, source, year):
    doubtful = copy.deepcopy(regional)
    (transition,) = doubtful._transitions.values()
    if source == "coefficients":
        transition.solution.estimate.cov *= 9
    elif source == "field":
        transition._patterns = [dataclasses.replace(each, sd=1.5 * each.sd) for each in transition._patterns]
    else:
        transition.pace = dataclasses.replace(transition.pace, least_variance=0.4)
    usual, wider = (gain(fit.project(year, draws=40)) for fit in (regional, doubtful))
    assert wider[1] == pytest.approx(usual[1], rel=0.05)
    if source == "period":
        assert np.ptp(wider) > 1.5 * np.ptp(usual)


@pytest.mark.parametrize(("period_sd", "periods"), [(0, 2), (0.4, 5)])
def test_the_pace_covers_a_coming_period(period_sd, periods):
    rng = np.random.default_rng(0)
    at_risk = np.full(periods, 5000)
    covered = []
    for _ in range(200):
        hazards = 0.05 * np.exp(period_sd * rng.normal(size=periods + 1))
        *changes, coming = rng.binomial(5000, -np.expm1(-hazards))
        pace = Pace(at_risk, np.array(changes), np.full(periods, np.mean(changes)), np.ones(periods))
        shares = [
            pace.changes_at(factor) / at_risk.sum() for factor in pace.factors(rng, rng.normal(size=100), 1)
        ]
        low, high = np.quantile(rng.binomial(5000, shares), [0.025, 0.975], method="weibull")
        covered.append(low <= coming <= high)
    assert np.mean(covered) > 0.9


def test_a_boom_is_shared_and_chance_is_not():
    rng = np.random.default_rng(0)
    booms = rng.normal(size=400)
    swinging = Pace(np.full(3, 5000), np.array([100, 500, 300]), np.full(3, 300.0), np.ones(3))
    single = Pace(np.array([5000]), np.array([300]), np.array([300.0]), np.ones(1))
    shared, apart = (
        np.corrcoef(np.log([pace.factors(rng, booms, 1) for _ in range(2)]))[0, 1]
        for pace in (swinging, single)
    )
    assert shared > 0.95
    assert abs(apart) < 0.15


def test_two_dates_say_that_they_cannot_show_a_slump(grid, fit, future):
    for text in (fit.summary(), repr(future)):
        assert "do not allow for a boom or a slump" in " ".join(text.split())
    assert "allow for booms and slumps" in " ".join(fitted(grid(30), [60, 30]).summary().split())


def test_memory_is_checked_before_it_is_taken(cells, fit):
    with pytest.raises(gc.MemoryLimitError, match="fewer draws"):
        fit.project(2012, draws=10**11)
    layer = built_in(cells, [100, 100])
    for dates in (range(1980, 10**11), np.linspace(1980, 2000, 3000)):
        with pytest.raises(gc.MemoryLimitError, match="fewer dates"):
            gc.transitions("x", layer, dates=dates, year_built="year", field=False)
