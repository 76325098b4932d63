"""Public calls against the stored results of statsmodels, spreg, mgcv, lme4 and a simulated likelihood.

Each file in ``results/`` names its package, version and calls, and a script in ``scripts/`` makes it again.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from peers import stored
from scipy import optimize, sparse

import geochoice as gc

pytestmark = pytest.mark.filterwarnings("ignore::geochoice.EstimationWarning")  # the checks of misfit
POINTS = stored.points()
SHOWN = slice(None, None, 15)  # the rows whose predictions mgcv.json keeps


def assert_named(found, expected, rtol):
    assert_allclose(found[list(expected)], list(expected.values()), rtol=rtol)


def assert_within_errors(found, expected, errors, share):
    gaps = np.abs(np.asarray(found) - expected) / errors
    assert np.max(gaps) < share


def assert_same_fit(fit, peer, rtol=1e-6):
    assert_named(fit.params, peer["params"], rtol)
    assert_named(fit.bse, peer["bse"], 10 * rtol)
    assert (fit.llf, fit.aic, fit.bic) == pytest.approx((peer["llf"], peer["aic"], peer["bic"]), abs=1e-6)
    assert_allclose(fit.predict()[:5], peer["first_rows"], rtol=10 * rtol)


@pytest.mark.parametrize("link", ["probit", "logit"])
@pytest.mark.parametrize("data", ["simulated", "baltimore"])
def test_binary_models_equal_statsmodels(link, data):
    peer = stored.results("statsmodels")[f"{link} {data}"]
    layer = POINTS if data == "simulated" else gc.datasets.baltimore()
    formula = "is_plain ~ C(zone) + x + z" if data == "simulated" else "AC ~ PRICE + AGE"
    model = getattr(gc, link)
    fit = model(formula, layer)
    assert_same_fit(fit, peer)
    assert_named(fit.impacts()["total"], peer["slopes"], 1e-6)
    assert_named(fit.impacts()["total_se"], peer["slopes_se"], 1e-5)
    assert_allclose(fit.predict_interval()[["low", "high"]][:5], peer["first_intervals"], rtol=1e-5)
    assert_named(model(formula, layer, cov="robust").bse, peer["robust_bse"], 1e-5)


def test_the_ordered_probit_equals_statsmodels():
    assert_same_fit(
        gc.ordered_probit("grade ~ x + z", POINTS), stored.results("statsmodels")["ordered"], 1e-5
    )


def test_the_multinomial_logit_equals_statsmodels():
    assert_same_fit(gc.mlogit("use ~ x + z", POINTS, base="farm"), stored.results("statsmodels")["mlogit"])


@pytest.mark.parametrize("data", ["simulated", "columbus"])
def test_diagnostics_equal_spreg(data):
    if data == "simulated":
        formula, layer, graph = "is_lagged ~ x + z", POINTS, "knn:5"
    else:
        formula, layer, graph = "I(CRIME > 40) ~ INC + HOVAL", gc.datasets.columbus(), "queen"
    table = gc.probit(formula, layer).diagnostics(graph)
    assert_named(table["statistic"], stored.results("spreg")[f"diagnostics {data}"]["statistic"], 1e-5)
    pd.testing.assert_frame_equal(table, gc.probit(formula, layer, lag=graph).diagnostics())


@pytest.mark.parametrize("kind", ["lag", "error"])
@pytest.mark.parametrize("data", ["simulated", "columbus"])
def test_the_linear_model_equals_spreg(kind, data):
    peer = stored.results("spreg")[f"{kind} {data}"]
    if data == "simulated":
        outcome = "lagged" if kind == "lag" else "correlated"
        fit = gc.linear(f"{outcome} ~ x + z", POINTS, **{kind: "knn:5"})
    else:
        fit = gc.linear("CRIME ~ INC + HOVAL", gc.datasets.columbus(), **{kind: "queen"})
    names = list(peer["params"])
    assert_within_errors(fit.params[names], list(peer["params"].values()), fit.bse[names], 1e-3)
    assert fit.llf == pytest.approx(peer["llf"], abs=1e-3)
    if kind == "lag":
        assert_allclose(fit.predict()[:5], peer["first_rows"], rtol=1e-3)
    if data == "simulated":
        # spreg's information is the expected one, and ours the observed. They differ by about 1/√n.
        assert_named(fit.bse, peer["bse"], len(POINTS) ** -0.5)


@pytest.mark.parametrize(("kind", "outcome"), [("lag", "is_lagged"), ("error", "is_correlated")])
def test_the_full_likelihood_is_near_the_simulated_one(kind, outcome):
    peer = stored.results("ghk")[kind]
    fit = gc.probit(f"{outcome} ~ x + z", POINTS.nsmallest(peer["rows"], "east"), **{kind: "knn:5"})
    assert_within_errors(fit.params, peer["params"], peer["bse"], 0.05)
    assert_allclose(fit.bse, peer["bse"], rtol=0.02)
    assert fit.llf == pytest.approx(peer["llf"], abs=0.05)


def smooth_fit(model):
    if model == "tobit":
        return gc.tobit("curved ~ x + s(z)", POINTS, left=None)
    return getattr(gc, model)("is_curved ~ x + s(z)", POINTS)


@pytest.mark.parametrize("model", ["probit", "logit", "tobit"])
def test_a_curve_is_near_that_of_mgcv(model):
    """The two have different bases and penalties, so they agree only to within the curve's own uncertainty."""
    peer = stored.results("mgcv")[model]
    fit = smooth_fit(model)
    assert_within_errors(fit.params["x"], peer["x"], peer["x_se"], 0.1)
    assert fit.bse["x"] == pytest.approx(
        peer["x_se"], rel=len(POINTS) ** -0.5
    )  # expected against observed information
    gaps = (fit.predict()[SHOWN] - peer["fitted"]) / peer["fitted_se"]
    assert np.sqrt(np.mean(gaps**2)) < 0.5
    slope = fit.impacts(by="variable").loc["z"]
    assert_within_errors(slope["total"], peer["mean_slope"], slope["total_se"], 1)


@pytest.mark.parametrize("link", ["probit", "logit"])
def test_on_the_same_basis_a_curve_is_close_to_that_of_mgcv(link):
    """mgcv's REML score follows the working weights as the penalty changes, and ours takes them as given."""
    peer = stored.results("mgcv")[f"{link} same basis"]
    fit = smooth_fit(link)
    assert_within_errors(fit.params[1:], peer["params"][1:], peer["bse"][1:], 0.05)
    assert_allclose(fit.bse[1:], peer["bse"][1:], rtol=0.02)
    assert_allclose(fit.predict()[SHOWN], peer["fitted"], atol=0.005)


def test_with_the_same_basis_and_weights_a_curve_equals_that_of_mgcv():
    peer = stored.results("mgcv")["logit fixed weights"]
    fit = smooth_fit("logit")
    assert_within_errors(fit.params[1:], peer["params"][1:], peer["bse"][1:], 1e-3)
    assert_allclose(fit.bse[1:], peer["bse"][1:], rtol=1e-3)
    assert_allclose(fit.predict()[SHOWN], peer["fitted"], atol=1e-4)


def group_effects(fit):
    return fit.to_geodataframe().groupby("group")[["effect", "effect_se"]].first()


def test_groups_in_a_probit_are_near_the_quadrature_of_lme4():
    peer = stored.results("lme4")["probit"]
    fit = gc.probit("is_grouped ~ x + z", POINTS, random="group")
    assert_within_errors(fit.params, [*peer["params"], peer["sd_group"]], fit.bse, 0.02)
    assert_allclose(fit.bse[:3], peer["bse"], rtol=0.005)
    assert fit.llf == pytest.approx(peer["llf"], abs=0.05)
    # lme4 gives each effect's mode, and we its mean.
    assert_within_errors(group_effects(fit)["effect"], peer["effects"], peer["effects_sd"], 0.15)


def test_groups_in_an_uncensored_tobit_equal_lme4():
    peer = stored.results("lme4")["linear"]
    fit = gc.tobit("grouped ~ x + z", POINTS, left=None, random="group")
    assert_within_errors(fit.params, [*peer["params"], peer["sd_group"], peer["sigma"]], fit.bse, 1e-3)
    assert_allclose(fit.bse[:3], peer["bse"], rtol=0.002)  # lme4 takes the variances as known
    assert fit.llf == pytest.approx(peer["llf"], abs=1e-4)
    assert_allclose(group_effects(fit)["effect"], peer["effects"], atol=1e-4)

    # lme4's errors of the effects take the parameters as known. Ours add theirs, by the delta method.
    def effects(params):
        intercept, x, z, sd_group, sigma = params
        residuals = (POINTS["grouped"] - intercept - x * POINTS["x"] - z * POINTS["z"]).groupby(
            POINTS["group"]
        )
        return (residuals.sum() / (residuals.size() + (sigma / sd_group) ** 2)).to_numpy()

    jacobian = optimize.approx_fprime(fit.params.to_numpy(), effects)
    added = np.diag(jacobian @ fit.cov_params().to_numpy() @ jacobian.T)
    assert_allclose(
        group_effects(fit)["effect_se"], np.sqrt(np.square(peer["effects_sd"]) + added), rtol=1e-3
    )


def test_the_graph_is_the_one_that_the_peers_were_given():
    given = sparse.csr_array(stored.nearest(POINTS))
    assert abs(gc.weights.knn(POINTS, 5).sparse / 5 - given).max() < 1e-12
