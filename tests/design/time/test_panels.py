"""Periods and units in the latent models."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import geochoice as gc
from benchmarks.panels import simulated_panel
from geochoice.design.choice import choice_design
from geochoice.design.time.panel import Panel
from geochoice.latent.drift import Drift
from geochoice.post.checks import plan_test
from geochoice.weights._spec import GraphSpec

pytestmark = pytest.mark.filterwarnings("ignore::geochoice.EstimationWarning")
PERIODS = {"time": "year", "unit": "parcel"}


@pytest.fixture(scope="module")
def long():
    return simulated_panel(120, 3).long


@pytest.fixture(scope="module")
def fit(long):
    return gc.probit("y ~ x1 + x2", long, lag="knn:4", **PERIODS)


def same_estimates(one, other):
    assert np.allclose(one.params, other.params, atol=0.01 * one.bse)


def test_a_linear_panel_maximizes_the_dense_likelihood(long):
    data = long.drop(long.index[::7]).reset_index(drop=True)
    truth = {"Intercept": 1, "x1": 1, "year[T.2001]": 0.5, "rho": 0.4, "sigma": 1, "sd_parcel": 0.8}
    data["z"] = gc.simulate.linear("x1", data, truth, lag="knn:4", seed=0, **PERIODS)
    fit = gc.linear("z ~ x1", data, lag="knn:4", **PERIODS)

    w = np.zeros((len(data), len(data)))
    for _, rows in data.groupby("year"):
        w[np.ix_(rows.index, rows.index)] = gc.weights.knn(rows, 4).sparse.toarray() / 4
    x = np.column_stack([np.ones(len(data)), data["x1"], data["year"] == 2001, data["year"] == 2002])
    same_unit = np.equal.outer(data["parcel"].to_numpy(), data["parcel"].to_numpy())

    def loglik(beta, rho, sd, sigma):
        s = np.eye(len(data)) - rho * w
        root = np.linalg.cholesky(sigma**2 * np.eye(len(data)) + sd**2 * same_unit)
        whitened = np.linalg.solve(root, s @ data["z"].to_numpy() - x @ beta)
        return stats.norm.logpdf(whitened).sum() - np.log(root.diagonal()).sum() + np.linalg.slogdet(s)[1]

    assert list(fit.params.index[4:]) == ["rho", "sd_parcel", "sigma"]
    beta = fit.params.to_numpy()[:4]
    best = optimize.minimize(lambda rest: -loglik(beta, *rest), [0.1, 1.5, 0.5], method="L-BFGS-B")
    assert np.allclose(best.x, fit.params[4:], atol=0.3 * fit.bse[4:])


def test_the_drift_is_an_autoregression_over_uneven_gaps(long):
    data = long.assign(year=long["year"].replace(2002, 2004))
    drift = Drift(choice_design("y ~ x1", data, timing=PERIODS), 1.0)
    weights, _ = drift.penalty_weights(np.array([0.3, -0.2, 0.8]))
    precision = sum(weight * penalty for weight, penalty in zip(weights, drift.penalties, strict=True))
    knots = precision.shape[0] // 3
    covariance = np.linalg.inv(precision.toarray())
    correlation = 1 / (1 + np.exp(-0.8)) ** np.abs(np.subtract.outer([0, 1, 4], [0, 1, 4]))
    assert np.allclose(covariance, np.kron(correlation, covariance[:knots, :knots]), rtol=1e-5)


def test_row_order_and_labels_change_nothing(long, fit):
    shuffled = long.sample(frac=1, random_state=0).set_axis([f"r{i}" for i in range(len(long))])
    shuffled["parcel"] = shuffled["parcel"].map("{:04}".format)
    same_estimates(fit, gc.probit("y ~ x1 + x2", shuffled, lag="knn:4", **PERIODS))


@pytest.mark.parametrize(
    "labels",
    [
        ["wave 9", "wave 10", "wave 11"],
        ["Q4 2019", "Q1 2020", "Q2 2020"],
        ["before", "during", "after"],
        ["November 2019", "December 2019", "January 2020"],
        pd.to_datetime(["2019-06-01", "2020-06-01", "2021-06-01"]),
    ],
    ids=lambda labels: str(labels[0]),
)
def test_periods_are_taken_in_the_order_of_time(long, fit, labels):
    data = long.assign(year=long["year"].map(dict(enumerate(labels, 2000)))).iloc[::-1]
    same_estimates(fit, gc.probit("y ~ x1 + x2", data, lag="knn:4", **PERIODS))


def test_a_graph_of_the_units_serves_every_period(long, fit):
    graph = gc.weights.knn(long[long["year"] == 2000].set_index("parcel").iloc[::-1], 4)
    same_estimates(fit, gc.probit("y ~ x1 + x2", long, lag=graph, **PERIODS))


def test_bad_panels_name_their_rows(long):
    with pytest.raises(gc.InputError, match=r"\(360\) repeat the unit and period.*5 in 2000"):
        gc.probit("y ~ x1", pd.concat([long, long.iloc[[5]]], ignore_index=True), **PERIODS)
    moved = long.copy()
    moved.loc[130, "geometry"] = long.geometry[0]
    with pytest.raises(gc.InputError, match=r"units 10 of 'parcel' move.*\(130\)"):
        gc.probit("y ~ x1", moved, **PERIODS)
    with pytest.raises(gc.InputError, match="order in time"):
        gc.probit("y ~ x1", long.assign(year=long["year"].map({2000: "b", 2001: "a", 2002: "c"})), **PERIODS)
    with pytest.raises(gc.InputError, match="period_effects=False"):
        gc.probit("y ~ x1 + year", long, **PERIODS)


def test_once_is_a_probit_of_the_rows_at_risk_with_their_neighbors_past(long):
    first = long[long["year"] == 2000]
    w = gc.weights.knn(first, 4).sparse.toarray() / 4
    happened = np.maximum.accumulate(long["y"].to_numpy().reshape(3, -1))
    before = np.vstack([np.zeros(len(first)), happened[:-1]])
    by_hand = long.assign(share=(before @ w.T).ravel())[before.ravel() == 0]
    expected = gc.probit("y ~ x1 + share + C(year)", by_hand.drop(columns="geometry")).params
    fit = gc.probit("y ~ x1", long, once=True, neighbors_before="knn:4", **PERIODS)
    assert fit.nobs == len(by_hand)
    assert np.allclose(fit.params[["x1", "neighbors_before"]], expected[["x1", "share"]], atol=1e-5)


def test_event_panel_ends_each_unit_at_its_event():
    lots = pd.DataFrame({"built": [2003, None, 1990, 2020]}, list("abcd"))
    rows = lots.geochoice.event_panel("built", start=2000, end=2005, step=2)
    assert rows.groupby("unit")["event"].agg(list).to_dict() == {"a": [0, 1], "b": [0, 0, 0], "d": [0, 0, 0]}


def test_intervals_widen_with_the_horizon(long, fit):
    last = long[long["year"] == 2002]
    widths = [
        np.ptp(fit.predict_interval(last.assign(year=year)), axis=1).mean() for year in (2002, 2003, 2010)
    ]
    assert widths == sorted(set(widths))


def test_the_check_finds_regional_change_and_passes_a_lasting_pattern():
    def p_value(drift):
        data = simulated_panel(1200, 2, drift=drift).long
        return (
            gc.probit("y ~ x1 + x2", data, lag="knn:6", **PERIODS).check().loc["regional_change", "p_value"]
        )

    assert p_value(0) > 0.01 > p_value(1.5)


@pytest.mark.parametrize(
    "labels",
    [
        [201911, 201912, 202001, 202004],
        [20193, 20194, 20201, 20204],
        [20191130, 20191231, 20200131, 20200430],
        ["2019Q3", "2019Q4", "2020Q1", "2020Q4"],
        ["30 Nov 2019", "31 Dec 2019", "31 Jan 2020", "30 Apr 2020"],
        pd.Categorical([2001, 2002, 2003, 2006], ordered=True),
    ],
    ids=lambda labels: str(labels[0]),
)
def test_gaps_are_those_of_time_however_it_is_written(labels):
    assert Panel.read(pd.DataFrame({"t": labels}), "t", None).gaps.tolist() == [1, 1, 3]


@pytest.mark.parametrize("labels", [[98, 99, 0], ["FY98", "FY99", "FY00"], [-9999, 2001, 2002]])
def test_a_leap_in_the_periods_is_warned_of(long, labels):
    data = long.assign(year=long["year"].map(dict(enumerate(labels, 2000))))
    with pytest.warns(gc.GeochoiceWarning, match="with a leap from"):
        choice_design("y ~ x1", data, timing=PERIODS)


def test_terms_have_plain_names(long):
    data = long.assign(year=long["year"] * 1.0, neighbors_before_km=long["x2"])
    timing = {**PERIODS, "neighbors_before": "knn:4"}
    names = choice_design("y ~ neighbors_before_km", data, timing=timing).names
    assert names[1:] == ["neighbors_before_km", "neighbors_before", "year[T.2002]"]


def test_a_rule_by_a_column_links_units_that_came_later(long):
    data = long.drop(long.index[:120:2])
    one, other = (
        choice_design("y ~ x1", data, lag=GraphSpec("band", 60, by=by), timing=PERIODS).weights.first
        for by in (None, "year")
    )
    assert abs(one - other).max() < 1e-12


def test_rows_to_predict_must_say_their_period(long, fit):
    first = long[long["year"] == 2000]
    with pytest.raises(gc.InputError, match="no column 'year'"):
        fit.predict(first.drop(columns="year"))
    with pytest.raises(gc.InputError, match="cannot be placed in time"):
        fit.predict(first.assign(year=pd.Timestamp("2003-01-01")))


def test_later_rows_with_an_unknown_past_are_warned_of(long):
    first = long[long["year"] == 2000].drop(columns="y")
    fit = gc.probit("y ~ x1", long, neighbors_before="knn:4", **PERIODS)
    with pytest.warns(gc.GeochoiceWarning, match="120 rows .* get no prediction"):
        fit.predict(pd.concat([first.assign(year=2003), first.assign(year=2004)], ignore_index=True))
    fit = gc.probit("y ~ x1", long[long["parcel"] > 2], once=True, **PERIODS)
    with pytest.warns(gc.GeochoiceWarning, match="3 rows .* units that the fit lacks"):
        fit.predict(first.assign(year=2003))


def test_event_panel_warns_of_a_short_last_period():
    with pytest.warns(gc.GeochoiceWarning, match="only 1 of its 10 years.*end at 2019"):
        gc.event_panel(pd.DataFrame({"built": [2003, 2020]}), "built", start=2000, end=2020, step=10)


def test_units_without_periods_stay_together_in_folds(long):
    fit = gc.probit("y ~ x1", pd.DataFrame(long.drop(columns="geometry")), unit="parcel")
    assert fit.cross_validate(folds=2).folds.groupby(long["parcel"]).nunique().max() == 1
    with pytest.raises(gc.InputError, match="has a random effect already"):
        gc.probit("y ~ x1", long, random="parcel", **PERIODS)


def test_a_panel_keeps_its_plans(long):
    units = long[long["year"] == 2000].set_index("parcel")
    west = units.geometry.x < units.geometry.x.quantile(0.3)
    graph = gc.weights.drop_shared_plans(
        gc.weights.knn(units, 4), units.assign(plan=west.map({True: 1})), "plan"
    )
    data = long.assign(y=long["y"].mask(long["parcel"].map(west), 1)).iloc[::-1]
    with pytest.warns(gc.GeochoiceWarning, match="tied to having a plan"):
        fit = gc.probit("y ~ x1", data, lag=graph, **PERIODS)
    assert fit.plan_test(2).null.nunique() == 2

    def moved(rows, timing, move):
        with pytest.warns(gc.GeochoiceWarning, match="tied to having a plan"):
            design = choice_design("y ~ x1", rows, lag=graph, timing=timing)
        return next(move(design, plan_test._cuts(design), 1, 0))

    last = (data["year"] == 2002).to_numpy()
    panel = moved(data, PERIODS, plan_test._moved_panels)
    alone = moved(data[last].set_index("parcel"), None, plan_test._moved_designs)
    assert panel.outcome[last].tolist() == alone.outcome.tolist()
    assert abs(panel.weights.first[last][:, last] - alone.weights.first).max() == 0


def test_simulated_events_give_their_parameters_back():
    data = simulated_panel(1500, 4).long
    truth = pd.Series({"Intercept": -1.2, "x1": 0.7, "neighbors_before": 1.5, "year[T.2002]": -0.4})
    options = {"once": True, "neighbors_before": "knn:4", **PERIODS}
    data["y"] = gc.simulate.probit("x1", data, truth, seed=0, **options)
    assert (data.groupby("parcel")["y"].diff().dropna() >= 0).all()
    fit = gc.probit("y ~ x1", data, **options)
    assert ((fit.params - truth) / fit.bse).abs().max() < 3


def test_a_simulation_keeps_its_units_effects_and_looks_back_one_period(long):
    truth = {"Intercept": 0, "neighbors_before": 0.5, "sd_parcel": 1, "sigma": 1e-9}
    z = gc.simulate.linear("1", long.iloc[::-1], truth, neighbors_before="knn:4", seed=0, **PERIODS)
    z = z.sort_index().to_numpy().reshape(3, -1)
    w = gc.weights.knn(long[long["year"] == 2000], 4).sparse.toarray() / 4
    assert z[0].std() > 0.5
    assert np.allclose(z[1:], z[0] + 0.5 * z[:-1] @ w.T, atol=1e-6)
