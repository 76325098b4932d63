"""The full likelihood against peers, an independent integral, and its own finite differences."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from layers_for_tests import dense_knn, dense_moments, probit_layer
from scipy import sparse, special, stats

import geochoice as gc
from geochoice.design.observations import Observations
from geochoice.families.binary import Binary, signs
from geochoice.families.likelihood import Likelihood
from geochoice.inference import ordinary
from geochoice.inference.likelihood import search as _search
from geochoice.inference.likelihood.propagation import converge
from geochoice.latent.autoregressive import Process
from geochoice.latent.log_determinant import LogDeterminant
from geochoice.latent.system import System


@pytest.fixture(scope="module")
def katrina(real_data):
    folder = real_data / "katrina"
    links, reference = (
        pd.read_csv(folder / "katrina_knn11.csv"),
        json.loads((folder / "reference.json").read_text()),
    )
    w = sparse.csr_array((links.weight, (links.focal, links.neighbor)))
    return "y1 ~ " + " + ".join(reference["names"][1:-1]), pd.read_csv(folder / "katrina.csv"), w, reference


@pytest.mark.parametrize("kind", ["lag", "error"])
def test_katrina_full_likelihood(katrina, kind):
    formula, data, w, reference = katrina
    fit, expected = gc.probit(formula, data, **{kind: w}), reference[f"full_likelihood_{kind}"]
    assert fit.converged
    assert (np.abs(fit.params - expected["params"]) / fit.bse).max() < 0.02
    assert fit.llf == pytest.approx(expected["llf"], abs=0.02)
    assert fit.llf == pytest.approx(expected["llf_by_simulation"], abs=0.05)


def test_katrina_is_near_the_posterior_of_spatialprobit(katrina):
    formula, data, w, reference = katrina
    fit, posterior = gc.probit(formula, data, lag=w), reference["spatialprobit_lag_posterior"]
    assert (np.abs(fit.params - posterior["params"]) / posterior["bse"]).max() < 0.5
    np.testing.assert_allclose(fit.bse, posterior["bse"], rtol=0.15)


def test_katrina_diagnostics_equal_spreg(katrina):
    formula, data, w, reference = katrina
    table = gc.probit(formula, data).diagnostics(w)
    for name, statistic in reference["spreg_tests_statistic"].items():
        assert table.loc[name, "statistic"] == pytest.approx(statistic, abs=1e-4)
    pd.testing.assert_frame_equal(table, gc.probit(formula, data, lag=w).diagnostics())


def test_without_a_graph_it_is_the_ordinary_probit():
    layer, _ = probit_layer()
    formula = "y ~ x + z + C(zone) + flag"
    fit, peer = gc.probit(formula, layer), smf.probit(formula, pd.DataFrame(layer)).fit(disp=0, tol=1e-12)
    np.testing.assert_allclose(fit.params, peer.params[fit.params.index], rtol=1e-8)
    np.testing.assert_allclose(fit.bse, peer.bse[fit.params.index], rtol=1e-7)
    np.testing.assert_allclose(fit.conf_int(0.1), peer.conf_int(0.1).loc[fit.params.index], rtol=1e-6)
    np.testing.assert_allclose(fit.predict(), peer.predict(), rtol=1e-7)
    assert (fit.llf, fit.aic, fit.bic) == pytest.approx((peer.llf, peer.aic, peer.bic))
    assert f"{peer.prsquared:.4f}" in fit.summary()
    margins = peer.get_margeff().summary_frame().loc[["x", "z"]]
    np.testing.assert_allclose(
        fit.impacts().loc[["x", "z"], ["total", "total_se"]], margins.iloc[:, :2], rtol=1e-6
    )


def orthant(mean, cov, q):
    """log P(signs q), by Genz's integration in SciPy. Units with q = 0 are integrated out."""
    seen = q != 0
    signed = (cov * np.outer(q, q))[np.ix_(seen, seen)]
    normal = stats.multivariate_normal(cov=signed, seed=0, abseps=1e-12, releps=1e-3, maxpts=100_000)
    return np.log(normal.cdf((q * mean)[seen]))


@pytest.mark.parametrize(
    ("rhos", "lam"),
    [([0.5], None), ([-0.6], None), ([], 0.6), ([0.4], 0.3), ([0.3, 0.3], None), ([0.3, 0.2], 0.2)],
)
def test_small_cases_agree_with_an_independent_integral(rhos, lam):
    layer, w = probit_layer(12, rho=0.3, k=3, seed=1)
    other = dense_knn(np.random.default_rng(0).uniform(size=(12, 2)), 2)
    lags, error = (
        list(zip(rhos, [w, other], strict=False)),
        None if lam is None else (lam, w.T / w.sum(0).max()),
    )
    process = Process(12, [sparse.csr_array(m) for _, m in lags], error and sparse.csr_array(error[1]))
    theta, index, q = (
        np.array(rhos + [lam] * (lam is not None)),
        layer.x.to_numpy(),
        signs(layer.y.to_numpy(float)),
    )
    q[4] = 0
    posterior, moments = (
        converge(
            System(process).at(theta), index, Likelihood(Binary(), Observations(np.where(q, q > 0, np.nan)))
        ),
        dense_moments(index, lags, error),
    )
    whole = orthant(*moments, q)
    assert posterior.log_likelihood(LogDeterminant(process).value(theta)) == pytest.approx(whole, abs=0.02)
    given_the_rest = np.exp(whole - orthant(*moments, q * (np.arange(12) != 7)))
    assert special.ndtr(q[7] * posterior.cavity_mean[7] / posterior.cavity_sd[7]) == pytest.approx(
        given_the_rest, abs=0.01
    )


@pytest.mark.parametrize(
    ("truth", "terms"),
    [
        ({"rho": 0.5}, "lag"),
        ({"rho": 0.9}, "lag"),
        ({"lam": 0.8}, "error"),
        ({"rho": 0.4, "lam": 0.4}, "lag error"),
    ],
)
def test_the_estimate_is_the_maximum_and_its_errors_are_the_curvature(truth, terms):
    layer, w = probit_layer(450, **truth, seed=2)
    layer["y"] = layer.y.mask(np.arange(450) % 9 == 0)
    fit = gc.probit("y ~ x + z", layer, **dict.fromkeys(terms.split(), sparse.csr_array(w)))
    process, x, observed = (
        fit._fitted.process,
        fit._fitted.design.x,
        Likelihood(Binary(), Observations(fit._fitted.y)),
    )
    log_det = LogDeterminant(process)

    def llf(params):
        posterior = converge(System(process).at(params[3:]), x @ params[:3], observed)
        return posterior.log_likelihood(log_det.value(params[3:]))

    # Along the columns of this root, the information is the identity if the covariance is right.
    best, root, h = fit.params.to_numpy(), np.linalg.cholesky(fit.cov_params()), 0.05
    for direction in [*root.T, root.sum(axis=1) / np.sqrt(len(root))]:
        up, down = llf(best + h * direction), llf(best - h * direction)
        assert abs(up - down) / (2 * h) < 2e-3
        assert (2 * fit.llf - up - down) / h**2 == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("theta", [-0.9, 0.0, 0.37, 0.98])
def test_the_slope_of_the_log_determinant(theta):
    w = probit_layer(200)[1]
    log_det = LogDeterminant(Process(200, [sparse.csr_array(w)]))
    exact = -np.trace(np.linalg.solve(np.eye(200) - theta * w, w))
    assert log_det.gradient(np.array([theta]))[0] == pytest.approx(exact, abs=1e-3)


def test_the_curvature_of_the_log_determinant_at_the_edge_of_a_cubic():
    w = probit_layer(200)[1]
    log_det = LogDeterminant(Process(200, [sparse.csr_array(w)]))
    edge = np.tanh([9 / 16]) - 1e-6
    change = log_det.gradient(edge + 5e-6, around=edge) - log_det.gradient(edge)
    spread = np.linalg.solve(np.eye(200) - edge * w, w)
    assert change[0] / 5e-6 == pytest.approx(-np.trace(spread @ spread), rel=2e-3)


def test_the_fall_back_finds_the_same_maximum(monkeypatch):
    layer, _ = probit_layer(rho=0.5, lam=0.4, seed=3)
    quick = gc.probit("y ~ x + z", layer, lag="knn:5", error="knn:5")
    monkeypatch.setattr(_search, "_JOINT_SWEEPS", 2)
    safe = gc.probit("y ~ x + z", layer, lag="knn:5", error="knn:5")
    assert safe.converged
    assert (np.abs(safe.params - quick.params) / quick.bse).max() < 2e-3
    newton = ordinary.newton
    monkeypatch.setattr(
        ordinary, "newton", lambda *args, **given: newton(*args, **given, steps=1 if given["noise"] else 100)
    )
    with pytest.warns(gc.EstimationWarning) as caught:
        stopped = gc.probit("y ~ x + z", layer, lag="knn:5", error="knn:5")
    assert not stopped.converged
    assert "did not converge" in str(caught[0].message)
    assert "did not converge" in stopped.summary()


def test_two_lags_and_durbin_terms_recover_simulated_truth():
    layer = probit_layer(1500)[0]
    lags, truth = (
        ["knn:2", "knn:9"],
        {"Intercept": 0.1, "x": 1, "z": -1, "W(x)": -0.5, "rho": 0.3, "rho2": 0.4},
    )
    layer["y"] = gc.simulate.probit("x + z", layer, truth, lag=lags, durbin="x", seed=0)
    fit = gc.probit("y ~ x + z", layer, lag=lags, durbin="x")
    assert list(fit.params.index) == list(truth)
    assert (np.abs(fit.params - pd.Series(truth)) / fit.bse).max() < 3
    ratio = fit.tests["LR test against ordinary probit"]
    layer["wx"] = fit._fitted.design.x[:, -1]
    assert (ratio.statistic, ratio.df) == pytest.approx(
        (2 * (fit.llf - gc.probit("y ~ x + z + wx", layer).llf), 2)
    )


def test_a_parameter_at_its_bound_is_not_called_converged():
    layer, w = probit_layer(300, lam=-1.7, k=8)  # invertible, but outside the stable range
    with pytest.warns(gc.EstimationWarning, match="lambda = -0.999 is at the bound"):
        fit = gc.probit("y ~ x + z", layer, error=sparse.csr_array(w))
    assert not fit.converged
    assert "at the bound" in fit.summary()


def test_weights_as_given_only_rescale_the_parameter():
    layer, _ = probit_layer(rho=0.5)
    graph = gc.weights.knn(layer, 5)
    scaled, raw = (gc.probit("y ~ x + z", layer, lag=graph, standardize=s) for s in (True, False))
    np.testing.assert_allclose(raw.params * [1, 1, 1, 5], scaled.params, rtol=1e-5)
    np.testing.assert_allclose(raw.predict(), scaled.predict(), atol=1e-6)


def test_the_stable_range_of_raw_weights_is_their_spectral_radius():
    w = probit_layer(200)[1]
    mutual = 1.0 * (w + w.T > 0)
    bound = Process(200, [sparse.csr_array(mutual)]).bounds[0]
    assert 0.999 < bound * np.linalg.eigvalsh(mutual)[-1] <= 1 + 1e-12


def test_impacts_are_the_same_where_memory_holds_one_factor_at_a_time(monkeypatch):
    layer, w = probit_layer(300, rho=0.6, lam=0.3)
    w = sparse.csr_array(w)
    usual = gc.probit("y ~ x + z", layer, lag=w, error=w).impacts()
    monkeypatch.setattr("geochoice.latent.autoregressive._ONE_FACTOR_FROM", 0)
    np.testing.assert_allclose(gc.probit("y ~ x + z", layer, lag=w, error=w).impacts(), usual, rtol=1e-4)
