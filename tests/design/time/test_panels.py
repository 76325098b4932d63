"""Periods and units in the latent models."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import geochoice as gc
from benchmarks.panels import simulated_panel
from geochoice.design.choice import choice_design
from geochoice.latent.drift import Drift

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
