"""Projections and their validation."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import mannwhitneyu

import geochoice as gc
from geochoice.models.change._projection import _prediction_interval


def test_probabilities_totals_and_map_agree(cells, future):
    prob, totals = future.probabilities, future.totals
    np.testing.assert_allclose(prob.sum(axis=1), 1)
    np.testing.assert_allclose(totals["area"], 1e4 * prob.sum())
    flows = pd.crosstab(cells["use2006"], future.most_likely)
    np.testing.assert_allclose(flows, prob.groupby(cells["use2006"]).sum(), atol=1.01)
    assert prob["built"].nunique() > 500  # no count of 40 draws
    assert totals.eval("units_low < units < units_high").all()
    free = cells["use2006"] != "built"
    gains, expected = (cells["use2014"] == "built")[free], prob["built"][free]
    for half in (expected > expected.median(), expected <= expected.median()):
        assert gains[half].mean() == pytest.approx(expected[half].mean(), abs=0.06)


def test_row_order_changes_nothing_and_the_seed_does(cells, fit, future):
    shuffled = cells.sample(frac=1, random_state=0)
    other = gc.transitions("x", shuffled.reset_index(), dates={2006: "use2006", 2000: "use2000"}, field=False)
    again = other.project(2014, draws=40)
    np.testing.assert_allclose(again.probabilities, future.probabilities.loc[shuffled.index], atol=1e-9)
    np.testing.assert_allclose(again.totals, future.totals)
    assert not fit.project(2014, draws=40, seed=1).totals.equals(future.totals)


def test_new_building_draws_more(grid):
    layer = grid(40)
    layer.loc[np.random.default_rng(0).random(len(layer)) < 0.03, "start"] = "built"
    params = {("forest", "built"): {"Intercept": -2.2, "neighbors": 5}}
    layer = layer.join(gc.simulate.history("1", layer, params, start="start", dates=[0, 2], seed=0))
    fit = gc.transitions("1", layer, dates={0: "use0", 2: "use2"}, field=False)
    free = layer["use2"] == "forest"
    one, three = (fit.project(year, draws=10).probabilities["forest"][free] for year in (4, 8))
    assert three.mean() < (one**3).mean() - 0.1


@pytest.mark.parametrize(
    "demand", [{"built": 600}, {"built": 520, "farm": 300}, {"built": 450, "farm": 196, "forest": 650}]
)
def test_demand_is_met(cells, fit, demand):
    frozen = cells["row"] < 5
    future = fit.project(2020, demand={k: 1e4 * v for k, v in demand.items()}, frozen=frozen, draws=6)
    for label, units in demand.items():
        assert future.probabilities[label].sum() == pytest.approx(units)
        assert abs((future.most_likely == label).sum() - units) <= 1
        assert np.abs(future.totals.loc[label, ["units_low", "units_high"]] - units).max() <= 2
    assert (future.most_likely[frozen] == cells["use2006"][frozen]).all()
    assert (future.most_likely[cells["use2006"] == "built"] == "built").all()


def test_demand_is_in_area_not_in_units():
    town = gc.datasets.town()
    fit = gc.transitions(
        "slope", town, dates=[1980, 2000], year_built="year_built", graph="knn:6", field=False
    )
    wanted = town.geometry.area[town["year_built"] <= 2000].sum() + 2e5
    future = fit.project(2010, demand={"built": wanted}, draws=4)
    area = town.geometry.area
    assert abs(area[future.most_likely == "built"].sum() - wanted) <= area.max() / 2
    built = pd.Series(np.where(town["year_built"] <= 2010, "built", "unbuilt"))
    for observed in (built, town["year_built"].rename("newer roll")[::-1]):
        assert future.validate("year_built").table.equals(future.validate(observed).table)
    with pytest.raises(gc.InputError, match="booleans"):
        future.validate(built == "built")


@pytest.mark.parametrize("draws", [2, 10, 38, 39, 100])
def test_intervals_cover_with_any_number_of_draws(draws):
    totals = np.random.default_rng(0).normal(100, 1, (draws + 1, 4000, 2))
    low, high = _prediction_interval(totals[1:], 0.05)
    assert ((low < totals[0]) & (totals[0] < high)).mean() == pytest.approx(0.95, abs=0.01)
    assert np.isnan(_prediction_interval(totals[:1], 0.05)).all()


def test_frozen_by_mask_or_labels_and_changed_regressors(cells, fit, future):
    mask = cells["col"] < 10
    by_mask, by_label = (fit.project(2014, frozen=v, draws=4) for v in (mask[::-1], cells.index[mask]))
    assert by_mask.probabilities.equals(by_label.probabilities)
    assert by_mask.probabilities[mask].max(axis=1).eq(1).all()
    same, raised = (fit.project(2014, changes={"x": cells["x"] + d}, where=mask, draws=40) for d in (0, 1))
    np.testing.assert_allclose(same.probabilities, future.probabilities, atol=1e-12)
    gain = (raised.probabilities - future.probabilities)["built"]
    assert gain[mask].mean() > 0.05 > 10 * abs(gain[cells["col"] > 20].mean())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"year": 2006}, "after the last date"),
        ({"demand": {"built": 500}}, "square meters"),
        ({"demand": {"built": 2e7}}, "can only give"),
        ({"demand": {"built": 8e6, "farm": 7e6}}, "cannot be met together"),
        ({"demand": {"built": 5e6, "farm": 3e6, "forest": 3e6}}, "Leave out a class"),
        ({"demand": {"urban": 5e6}}, "the classes are"),
        ({"demand": {"built": np.nan}}, "whole area"),
        ({"frozen": ["nowhere"]}, "frozen= names labels"),
        ({"changes": {"row": 1}}, "not a regressor"),
        ({"draws": 0}, "draws"),
    ],
)
def test_bad_requests(fit, options, message):
    with pytest.raises(gc.InputError, match=message):
        fit.project(**{"year": 2014} | options)


def test_validation_equals_direct_counts(cells, future):
    start, truth, guess = cells["use2006"], cells["use2014"], future.most_likely.astype(str)
    result, changed = future.validate(truth[::-1]), start != truth
    hits, either = (changed & (guess == truth)).sum(), (changed | (guess != start)).sum()
    assert result.table.loc["hit", "units"] == (result.verdicts == "hit").sum() == hits
    model, persistence, random = (row for _, row in result.scores.iterrows())
    assert model["figure_of_merit"] == pytest.approx(hits / either) and persistence["figure_of_merit"] == 0
    assert model["quantity"] == pytest.approx(
        (guess.value_counts() - truth.value_counts()).abs().sum() / 2 / len(cells)
    )
    assert model["quantity"] + model["allocation"] == pytest.approx((guess != truth).mean())
    rng = np.random.default_rng(0)
    shuffles = [guess.groupby(start).transform(lambda v: rng.permutation(v.to_numpy())) for _ in range(20)]
    wrong = np.mean([(each != truth).mean() for each in shuffles])
    assert random["quantity"] + random["allocation"] == pytest.approx(wrong, rel=0.03)

    gain = future.validate("use2014", to="built").scores
    p, y = future.probabilities["built"][start != "built"], (truth == "built")[start != "built"]
    assert gain.loc["model", "auc"] == pytest.approx(
        mannwhitneyu(p[y], p[~y]).statistic / y.sum() / (~y).sum()
    )
    assert gain.loc["model", "log_loss"] == pytest.approx(-np.log(p.where(y, 1 - p)).mean())
    assert gain.loc["random", "auc"] == 0.5


def test_validation_refuses_other_classes_and_warns_of_a_fitted_date(cells, future):
    with pytest.raises(gc.InputError, match="'Built'"):
        future.validate(cells["use2014"].str.title())
    with pytest.warns(gc.InputWarning, match="which the fit used"):
        future.validate("use2006")


def test_the_map_switches_between_dates(future):
    page = future.explore().get_root().render()
    assert all(
        title in page for title in ("Observed in 2000", "Projected class in 2012", "Projected change by 2014")
    )
    assert {"pred", "change", "p_built", "use2012"} <= set(future.to_geodataframe())
