"""Predictions, impacts, scenarios and write-back, against dense algebra and finite differences."""

import pickle
import warnings
from dataclasses import replace

import esda
import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from layers_for_tests import dense_knn, dense_moments, probit_layer
from scipy import sparse, special

import geochoice as gc
from geochoice.post.fitted.latent import LatentFit

N = 90
FORMULA = "y ~ x + z + zone + flag"


@pytest.fixture(scope="module")
def layer():
    return probit_layer(300, rho=0.5, seed=4)[0]


@pytest.fixture(scope="module")
def fit(layer):
    return gc.probit(FORMULA, layer, lag="knn:5")


def at_params(fit, params):
    """The same result with other estimates."""
    cov = np.diag(np.linspace(0.01, 0.02, len(params))) + 0.003
    solution = replace(
        fit._fitted.solution, estimate=replace(fit._estimate, params=np.array(params), cov=cov, warnings=[])
    )
    return type(fit)(LatentFit(solution, fit._fitted.design, fit._fitted.model))


@pytest.fixture(scope="module", params=["lag", "error", "all"])
def case(request):
    """A result at fixed parameters, its layer, and its probabilities by dense algebra."""
    layer, w = probit_layer(N, rho=0.4, seed=5)
    other = dense_knn(layer.get_coordinates().to_numpy(), 2)
    lags = {"lag": [(0.5, w)], "error": [], "all": [(0.4, w), (0.3, other)]}[request.param]
    error = None if request.param == "lag" else (0.35, w)
    with warnings.catch_warnings(action="ignore", category=gc.EstimationWarning):
        graphs = {"lag": [sparse.csr_array(m) for _, m in lags], "error": error and sparse.csr_array(w)}
        fit = gc.probit(FORMULA, layer, **graphs, durbin=["x", "zone"])
    beta = np.linspace(-0.6, 0.8, 9)
    params = np.r_[beta, [rho for rho, _ in lags], [0.35] * (error is not None)]

    def probabilities(data):
        x = np.c_[np.ones(N), data.x, data.z, data.zone == "b", data.zone == "c", data.flag]
        mean, cov = dense_moments(np.c_[x, w @ x[:, [1, 3, 4]]] @ beta, lags, error)
        return special.ndtr(mean / np.sqrt(cov.diagonal()))

    return at_params(fit, params), params, layer, probabilities


def test_marginal_probabilities_equal_dense_algebra(case):
    fit, _, layer, probabilities = case
    changed = layer.assign(x=layer.x**2, zone="c")
    np.testing.assert_allclose(fit.predict(), probabilities(layer), atol=1e-10)
    np.testing.assert_allclose(fit.predict(changed), probabilities(changed), atol=1e-10)


@pytest.mark.parametrize(("row", "column"), [("x", "x"), ("z", "z"), ("zone[T.c]", "zone"), ("flag", "flag")])
def test_impacts_equal_differences_of_predictions(case, row, column):
    fit, _, layer, probabilities = case
    states = {"zone": ("a", "c", 1), "flag": (0, 1, 1)}
    low, high, width = states.get(column) or (layer[column] - 1e-5, layer[column] + 1e-5, 2e-5)

    def difference(units):
        before, after = (layer.assign(**{column: layer[column].mask(units, state)}) for state in (low, high))
        return (probabilities(after) - probabilities(before)) / width

    direct = np.mean([difference(np.arange(N) == i)[i] for i in range(N)])
    total = difference(np.ones(N, bool)).mean()
    found = fit.impacts().loc[row, ["direct", "indirect", "total"]]
    np.testing.assert_allclose(found, [direct, total - direct, total], atol=1e-8)


def test_the_errors_of_impacts_follow_the_delta_method(case):
    fit, params, _, _ = case
    kinds, table = ["direct", "indirect", "total"], fit.impacts(alpha=0.1)
    steps = 1e-5 * np.eye(len(params))
    slopes = [
        (at_params(fit, params + h).impacts() - at_params(fit, params - h).impacts())[kinds] / 2e-5
        for h in steps
    ]
    errors = np.sqrt(np.einsum("pij,pq,qij->ij", slopes, fit._estimate.cov, slopes))
    np.testing.assert_allclose(table[[f"{kind}_se" for kind in kinds]], errors, rtol=1e-4, atol=1e-9)
    np.testing.assert_allclose(table.total_high - table.total, 1.6448536 * table.total_se, rtol=1e-6)


def test_impacts_by_variable_go_through_the_formula(layer):
    layer = layer.assign(area=np.exp(layer.z + 6))
    fit = gc.probit("y ~ x + I(x**2) + np.log(area) + zone + flag + flag:x", layer, lag="knn:5")
    with pytest.warns(gc.InputWarning, match=r"'flag', 'x'.*by='variable'"):
        fit.impacts()
    total = fit.impacts(by="variable").total

    def mean(**changes):
        return fit.predict(layer.assign(**changes)).mean()

    assert total["x"] == pytest.approx((mean(x=layer.x + 1e-5) - mean(x=layer.x - 1e-5)) / 2e-5, rel=1e-5)
    assert total["area"] == pytest.approx((mean(area=layer["area"] + 1e-3) - mean()) / 1e-3, rel=1e-3)
    assert total["flag"] == pytest.approx(mean(flag=1) - mean(flag=0))
    assert total["zone[T.b]"] == pytest.approx(mean(zone="b") - mean(zone="a"))


def test_a_scenario_splits_own_and_spilled_over_change(case):
    fit, _, layer, probabilities = case
    chosen = layer.x > 0.8
    scenario = fit.scenario({"x": lambda x: x + 1, "zone": "b"}, where=chosen[::-1])

    def change(units):
        changed = layer.assign(x=layer.x + units, zone=layer.zone.mask(units, "b"))
        return probabilities(changed) - probabilities(layer)

    table = scenario.to_geodataframe()
    np.testing.assert_allclose(table.change, change(chosen), atol=1e-10)
    np.testing.assert_allclose(
        table.own, [change(chosen & (np.arange(N) == i))[i] for i in range(N)], atol=1e-10
    )
    np.testing.assert_allclose(table.own + table.spillover, table.change, atol=1e-12)
    assert scenario.summary().loc["all", "change"] == pytest.approx(table.change.sum())
    by_label = fit.scenario({"x": layer.x + 1, "zone": "b"}, where=layer.index[chosen])
    pd.testing.assert_frame_equal(by_label.table, scenario.table)


@pytest.mark.parametrize(
    ("changes", "where", "message"),
    [
        ({"y": 1}, None, "not a regressor"),
        ({"x": 1}, ["nowhere"], "'nowhere'"),
        ({"x": 1}, [True, False], "2 values for 300"),
        ({"zone": "new"}, "p3", "does not know: 'new'"),
        ({"x": np.nan}, "p3", "missing values"),
        ({"x": 1}, [], "none of the fitted"),
    ],
)
def test_a_scenario_that_makes_no_sense(fit, changes, where, message):
    with pytest.raises(gc.InputError, match=message):
        fit.scenario(changes, where=where)


@pytest.mark.parametrize("kind", ["marginal", "conditional"])
def test_new_data_is_matched_by_label(fit, layer, kind):
    some = layer.sample(40, random_state=0).drop(columns="y")
    pd.testing.assert_series_equal(
        fit.predict(some, kind=kind), fit.predict(kind=kind)[some.index], atol=1e-4
    )
    with pytest.raises(gc.InputError, match="new=True"):
        fit.predict(some.reset_index(), kind=kind)


def test_a_term_that_forgets_the_fitted_data_is_pointed_out(layer):
    shifted = layer.assign(x=layer.x + 1)
    with pytest.warns(gc.InputWarning, match=r"x.rank\(\)\)' depend on other rows"):
        gc.probit("y ~ I(x.rank()) + z", layer, lag="knn:5").predict(shifted)
    remembering, plain = (gc.probit(f"y ~ {x} + bs(z, df=4)", layer, lag="knn:5") for x in ("scale(x)", "x"))
    np.testing.assert_allclose(remembering.predict(shifted), plain.predict(shifted), atol=1e-6)


def test_a_conditional_probability_ignores_the_units_own_outcome(fit):
    without = fit.predict(fit._layer.iloc[[17]].assign(y=np.nan), kind="conditional").iloc[0]
    assert without == pytest.approx(fit.predict(kind="conditional").iloc[17], abs=0.01)


def test_write_back_survives_a_shapefile(fit, layer, tmp_path):
    frame = fit.to_geodataframe()
    assert list(frame.columns) == [*layer.columns, "prob", "prob_cond", "pred", "resid"]
    assert frame.index.equals(layer.index)
    np.testing.assert_allclose(frame.resid, layer.y - frame.prob)
    np.testing.assert_array_equal(frame.pred, frame.prob > 0.5)
    frame.to_file(tmp_path / "fit.shp")
    np.testing.assert_allclose(gpd.read_file(tmp_path / "fit.shp").prob_cond, frame.prob_cond, atol=1e-12)


def test_a_taken_name_is_never_overwritten(layer, fit):
    own = layer.assign(prob="mine", PROB_COND=1, prob_1=2)
    with pytest.warns(gc.InputWarning, match="prob as prob_2, prob_cond as prob_con_1"):
        frame = gc.probit(FORMULA, own, lag="knn:5").to_geodataframe()
    pd.testing.assert_frame_equal(frame[own.columns], own)
    np.testing.assert_allclose(frame.prob_2, fit.predict())


def test_a_result_pickles_and_outlives_changes_to_its_data(layer):
    data, scale = layer.copy(), 2.0
    fit = gc.probit("y ~ np.tanh(x / scale) + center(z)", data, lag="knn:5", error="knn:3")
    expected, data["x"] = fit.predict(layer.assign(z=0)), scale
    again = pickle.loads(pickle.dumps(fit))
    pd.testing.assert_series_equal(again.predict(layer.assign(z=0)), expected)
    assert again.summary() == fit.summary()
    pd.testing.assert_series_equal(again.to_geodataframe().x, layer.x)


def test_the_summary_tells_the_whole_story(fit, layer):
    for part in ("rho W y*", "expectation propagation", "0 islands", "LR test", "leave-one-out", "zone[T.b]"):
        assert part in fit.summary()
    assert f"{fit.params['rho']:.4f}" in fit._repr_html_()
    assert list(fit.tidy().index) == list(fit.params.index)
    html = gc.probit("y ~ `<b>x</b>`", layer.rename(columns={"x": "<b>x</b>"}))._repr_html_()
    assert "<b>" not in html


def test_morans_i_and_local_clusters(fit, layer):
    graph, resid = gc.weights.knn(layer, 5), fit.to_geodataframe().resid
    assert pytest.approx(esda.Moran(resid, graph, permutations=0).I) == fit.moran().I
    table, z = fit.local_clusters(), (resid - resid.mean()).to_numpy()
    lag = graph.transform("r").lag(z)
    assert ((z > 0) & (lag > 0))[table.lisa == "High-High"].all()
    assert ((z > 0) & (lag < 0))[table.lisa == "High-Low"].all()


def test_compare_keeps_unlike_objectives_apart(fit, layer):
    pseudo = gc.probit(FORMULA, layer, lag="knn:5", method="marginal")
    table = gc.compare(gc.probit(FORMULA, layer), fit, pseudo, names=["plain", "ml", "marginal"])
    assert table.loc["rho", "ml"] == fit.params["rho"]
    assert table.loc["rho (se)", "marginal"] == pseudo.bse["rho"]
    assert table.loc[["Log-likelihood", "AIC"]].notna().to_numpy().tolist() == [[True, True, False]] * 2
    assert gc.compare(fit, fit).columns.is_unique
    with pytest.warns(gc.InputWarning, match="cannot be compared"):
        gc.compare(fit, gc.probit(FORMULA, layer[:200]))


def test_maps_show_results_and_own_columns(fit):
    page = fit.explore("prob").get_root().render()
    assert all(
        title in page for title in ("Probability", "Observed minus predicted", "Observed: ", "Clusters")
    )
    assert fit.plot("zone").collections
    assert fit.scenario({"x": 2}, where="p1").plot().collections
    with pytest.raises(gc.InputError, match="Cannot map 'probability'"):
        fit.explore("probability")


def test_the_accessor_is_the_function(fit, layer):
    pd.testing.assert_series_equal(layer.geochoice.probit(FORMULA, lag="knn:5").params, fit.params)
    pd.testing.assert_series_equal(layer.geochoice.probit(formula=FORMULA, lag="knn:5").params, fit.params)
    graph = layer.geochoice.knn(3)
    assert graph == gc.weights.knn(layer, 3)
    assert layer.geochoice.drop_shared_plans(graph, "zone").n_edges < graph.n_edges
