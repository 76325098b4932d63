import pickle
import sys

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import geochoice as gc
from benchmarks.adoption_accuracy import EFFECT, confounded
from geochoice.adoption import linear_probability

iv = pytest.importorskip("linearmodels.iv")

FORMULA = "adopted ~ earlier + size"
OPTIONS = {"endogenous": "earlier", "instruments": "plots + visits", "cluster": "village"}


@pytest.fixture(scope="module")
def farms():
    return confounded(3000, 0).astype({"adopted": float})


def clustered_ols(formula, farms):
    return smf.ols(formula, farms).fit(cov_type="cluster", cov_kwds={"groups": farms["village"]})


def test_2sls_recovers_the_effect_that_ols_misses():
    farms = confounded(40_000, 1)
    fit, ols = (
        linear_probability(FORMULA, farms, **OPTIONS),
        linear_probability(FORMULA, farms, cluster="village"),
    )
    assert abs(fit.params["earlier"] - EFFECT) < 3 * fit.bse["earlier"] < 0.025
    assert ols.params["earlier"] - EFFECT > max(0.03, 5 * ols.bse["earlier"])
    assert fit.tests["Durbin-Wu-Hausman"].pvalue < 0.001


@pytest.mark.parametrize("cluster", ["village", None])
def test_estimates_and_j_equal_a_plain_call_of_linearmodels(farms, cluster):
    fit = linear_probability(FORMULA, farms, **OPTIONS | {"cluster": cluster})
    formula = "adopted ~ 1 + size + [earlier ~ plots + visits]"
    kind, groups = ("clustered", {"clusters": farms[cluster]}) if cluster else ("robust", {})
    peer = iv.IV2SLS.from_formula(formula, farms).fit(cov_type=kind, debiased=True, **groups)
    np.testing.assert_allclose(fit.params, peer.params[fit.params.index])
    np.testing.assert_allclose(fit.cov_params(), peer.cov.loc[fit.params.index, fit.params.index])
    gmm = iv.IVGMM.from_formula(formula, farms, weight_type=kind, **groups).fit()
    assert fit.tests["Hansen J"] == pytest.approx((gmm.j_stat.stat, 1, gmm.j_stat.pval))


def test_first_stage_and_hausman_equal_statsmodels(farms):
    fit, first = (
        linear_probability(FORMULA, farms, **OPTIONS),
        clustered_ols("earlier ~ size + plots + visits", farms),
    )
    np.testing.assert_allclose(fit.first_stage.loc["earlier"], np.column_stack([first.params, first.bse]))
    assert fit.first_stage_f["earlier"] == pytest.approx(first.f_test("plots = visits = 0").fvalue)
    control = clustered_ols(FORMULA + " + v", farms.assign(v=first.resid))
    assert fit.tests["Durbin-Wu-Hausman"].statistic == pytest.approx(control.tvalues["v"] ** 2)


def test_c_equals_dense_algebra_and_finds_a_bad_instrument(farms):
    farms = farms.assign(bad=farms["adopted"] + np.random.default_rng(0).normal(0, 2, len(farms)))
    fit = linear_probability(
        FORMULA, farms, **OPTIONS | {"instruments": "bad + plots + visits"}, suspect="bad"
    )
    x, z = (
        farms.assign(one=1)[["one", *c]].to_numpy()
        for c in (["earlier", "size"], ["size", "plots", "visits", "bad"])
    )
    y = farms["adopted"].to_numpy()
    sums = (
        pd.DataFrame(z * (y - x @ fit.params.to_numpy())[:, None]).groupby(farms["village"].to_numpy()).sum()
    )

    def j(k):
        weight, a, b = np.linalg.inv((sums.T @ sums).to_numpy()[:k, :k]), z[:, :k].T @ x, z[:, :k].T @ y
        left = b - a @ np.linalg.solve(a.T @ weight @ a, a.T @ weight @ b)
        return left @ weight @ left

    assert fit.tests["Hansen C"].statistic == pytest.approx(j(5) - j(4))
    assert fit.tests["Hansen C"].pvalue < 0.001


def test_weak_instruments_warn_even_when_each_first_stage_looks_strong(farms):
    farms = farms.assign(noise=np.random.default_rng(0).normal(size=len(farms)))
    with pytest.warns(gc.EstimationWarning, match="weak for earlier"):
        assert (
            "weak for earlier"
            in linear_probability(FORMULA, farms, **OPTIONS | {"instruments": "noise"}).summary()
        )
    with pytest.warns(gc.EstimationWarning, match="weak for"):
        twins = farms.assign(twin=farms["earlier"] + farms["noise"])
        fit = linear_probability(FORMULA + " + twin", twins, **OPTIONS | {"endogenous": ["earlier", "twin"]})
    assert (fit.first_stage_f < 10).all()


def test_order_units_and_spelling_do_not_matter(farms):
    other = farms.assign(size=2000 + farms["size"] * 1e-2, plots=farms["plots"] * 1e9).sample(
        frac=1, random_state=0
    )
    other["adopted"] = other["adopted"].map({0: "No", 1: "yes"})
    fit, same = (linear_probability(FORMULA, data, **OPTIONS) for data in (farms, other))
    np.testing.assert_allclose(same.tidy().loc["earlier"], fit.tidy().loc["earlier"], rtol=1e-6)
    np.testing.assert_allclose(list(same.tests.values()), list(fit.tests.values()), rtol=1e-6)


def test_interactions_are_instrumented_and_cluster_dummies_leave_j_defined(farms):
    options = OPTIONS | {"instruments": ["plots", "visits", "plots:size"]}
    fit = linear_probability("adopted ~ earlier * size + C(village)", farms, **options)
    assert fit.first_stage_f.index.tolist() == ["earlier", "earlier:size"]
    assert 0 < fit.tests["Hansen J"].statistic < 15


def test_missing_values_write_back_and_pickle(farms):
    layer = gpd.GeoDataFrame(
        farms.copy(), geometry=gpd.points_from_xy(farms.index, farms["village"], crs=32619)
    )
    layer.loc[layer.index[0], "plots"] = layer.loc[layer.index[1], "adopted"] = np.nan
    with pytest.warns(gc.InputWarning, match="plots: 1"):
        fit = pickle.loads(pickle.dumps(linear_probability(FORMULA, layer, **OPTIONS)))
    np.testing.assert_allclose(fit.params, linear_probability(FORMULA, farms.iloc[2:], **OPTIONS).params)
    written = fit.to_geodataframe()
    assert written[["prob", "resid"]].isna().sum().tolist() == [1, 2]
    np.testing.assert_allclose(written["prob"].iloc[1:], fit.predict(farms[["earlier", "size"]].iloc[1:]))
    assert fit.plot().collections


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"instruments": "size"}, "need as many instruments"),
        ({"instruments": "plots + I(2 * plots)"}, "collinear"),
        ({"instruments": "earlier:size"}, "reads an endogenous column"),
        ({"endogenous": "later"}, "'later', which is not in the formula"),
        ({"endogenous": ()}, "nothing to instrument"),
        ({"suspect": "size"}, "the instruments are 'plots', 'visits'"),
        ({"suspect": ["plots", "visits"]}, "not suspect"),
        ({"cluster": "vilage"}, "Did you mean 'village'"),
        ({"cluster": "year"}, "'year' is missing"),
        ({"cluster": "adopted"}, "has 2 clusters"),
    ],
)
def test_mistakes_are_explained(farms, changes, message):
    with pytest.raises(gc.InputError, match=message):
        linear_probability(FORMULA, farms, **OPTIONS | changes)


def test_few_clusters_warn(farms):
    with pytest.warns(gc.EstimationWarning, match="only 10 clusters"):
        linear_probability(FORMULA, farms.assign(village=farms["village"] % 10), cluster="village")


def test_the_missing_extra_is_named(farms, monkeypatch):
    monkeypatch.setitem(sys.modules, "linearmodels", None)
    with pytest.raises(ImportError, match=r"geochoice\[iv\]"):
        linear_probability(FORMULA, farms, **OPTIONS)
