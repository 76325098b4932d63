"""Smooth terms against a dense mixed model and a known curve."""

import numpy as np
import pytest
from layers_for_tests import probit_layer
from scipy import optimize, special, stats

import geochoice as gc
from geochoice.inference.likelihood import search as _search


@pytest.fixture(scope="module")
def layer():
    """Simulated: a lag of 0.4, a sine in x and a line in z."""
    (layer, w), rng = probit_layer(800, seed=1), np.random.default_rng(1)
    layer["curve"] = np.sin(2 * layer.x)
    layer["amount"] = np.linalg.solve(np.eye(800) - 0.4 * w, layer.curve - layer.z + rng.normal(size=800))
    layer["y"] = (layer.amount > 0).astype(int)
    return layer


@pytest.fixture(scope="module")
def fit(layer):
    return gc.probit("y ~ s(x) + s(z)", layer, lag="knn:5")


def test_a_gaussian_fit_is_the_mixed_model(layer):
    fit = gc.tobit("amount ~ s(x) + z", layer, left=None)
    x, (wiggly,) = fit._fitted.design.x, fit._fitted.solution.problem.smooths
    lines, y = np.delete(x, wiggly, axis=1), layer.amount.to_numpy()
    sizes, axes = np.linalg.eigh(x[:, wiggly] @ x[:, wiggly].T)

    def profile(log_sds):
        scale = np.sqrt(np.exp(2 * log_sds[0]) + np.exp(2 * log_sds[1]) * sizes.clip(0))
        a, b = (axes.T @ lines) / scale[:, None], axes.T @ y / scale
        return -(stats.norm.logpdf(b - a @ np.linalg.lstsq(a, b)[0]) - np.log(scale)).sum()

    best = optimize.minimize(profile, [0, 0])
    assert fit.llf == pytest.approx(-best.fun, abs=0.1)
    assert fit.params["sigma"] == pytest.approx(np.exp(best.x[0]), rel=0.01)


def test_a_curve_is_followed_and_a_line_stays_one(fit, layer):
    curved, straight = fit._fitted.solution.smooth_df
    assert curved > 3 > 1.5 > straight
    index = fit._fitted.design.x @ fit.params[:-1]
    assert np.std(index - layer.curve + layer.z) < 0.25
    assert abs(fit.params["rho"] - 0.4) < 3 * fit.bse["rho"]
    assert "s(x)[1]" not in fit.summary()
    assert fit.aic == pytest.approx(2 * 6 - 2 * fit.llf)


def test_the_fall_back_finds_the_same_fit(fit, layer, monkeypatch):
    monkeypatch.setattr(_search, "_JOINT_SWEEPS", 1)
    safe = gc.probit("y ~ s(x) + s(z)", layer, lag="knn:5")
    assert safe.converged
    np.testing.assert_allclose(safe.predict(), fit.predict(), atol=2e-3)


def test_the_plot_shows_the_mean_prediction_within_its_band(fit, layer):
    ax = fit.plot_effect("x")
    grid, mean = ax.lines[0].get_data()
    assert mean[5] == pytest.approx(fit.predict(layer.assign(x=grid[5])).mean())
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert 0 < band.min() < mean.min() < mean.max() < band.max() < 1
    with pytest.raises(gc.InputError, match="not a regressor"):
        fit.plot_effect("zone")


def test_an_ordinary_interval_is_that_of_the_index(layer):
    fit = gc.probit("y ~ s(x) + z", layer)
    x, table = fit._fitted.design.x, fit.predict_interval(alpha=0.1)
    margin = 1.6448536 * np.sqrt(np.einsum("ij,jk,ik->i", x, fit.cov_params(), x))
    np.testing.assert_allclose(table.high, special.ndtr(x @ fit.params + margin), atol=1e-7)


def test_methods_without_a_likelihood_refuse_smooths(layer):
    for call in (gc.logit, gc.mlogit):
        with pytest.raises(gc.InputError, match=r"s\(x\)"):
            call("y ~ s(x)", layer, lag="knn:5")
