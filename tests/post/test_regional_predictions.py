"""Predictions that use estimated effects, and their intervals."""

import numpy as np
import pandas as pd
import pytest
from layers_for_tests import dense_knn, probit_layer
from scipy import special

import geochoice as gc
from geochoice.report.effect_plot import effect_grid


@pytest.mark.parametrize("rho", [0.7, -0.6])
def test_scattered_groups_spread_their_uncertainty_as_dense_algebra_does(rho):
    """A Tobit with no censoring is Gaussian, so the effects' covariance has a closed form."""
    n, rng, (layer, _) = 300, np.random.default_rng(0), probit_layer(300)
    w, layer["g"] = dense_knn(layer.get_coordinates().to_numpy(), 5), np.arange(n) % 60
    index = layer.x + rng.normal(size=60)[layer.g] + rng.normal(size=n)
    layer["y"] = np.linalg.solve(np.eye(n) - rho * w, index)
    fit = gc.tobit("y ~ x", layer, left=None, lag="knn:5", random="g")
    spread, sigma = np.linalg.inv(np.eye(n) - fit.params["rho"] * w), fit.params["sigma"]
    variance = 1 / (5 / sigma**2 + 1 / fit.params["sd_g"] ** 2)
    expected = sigma**2 * (spread**2).sum(axis=1) + variance * ((spread @ np.eye(60)[layer.g]) ** 2).sum(
        axis=1
    )
    np.testing.assert_allclose(fit._fitted.surface("regional").link.sd ** 2, expected, rtol=1e-6)


def test_intervals_cover_the_probabilities_of_small_and_unseen_groups():
    rng = np.random.default_rng(0)
    layer = pd.DataFrame({"x": rng.normal(size=3000)})
    layer["g"] = np.r_[np.arange(2400) // 4, 600 + np.arange(600)]
    index = 0.5 * layer.x + rng.normal(size=1200)[layer.g]
    layer["y"], truth = index + rng.normal(size=3000) > 0, special.ndtr(index)
    fit = gc.probit("y ~ x", layer.iloc[:2400], random="g")
    unseen = fit.predict_interval(layer.iloc[2400:], kind="regional", new=True)
    for table in (fit.predict_interval(kind="regional"), unseen):
        assert 0.92 < truth[table.index].between(table.low, table.high).mean() < 0.98
        assert table.prob.between(table.low, table.high).all()


def test_a_skewed_regressor_is_drawn_evenly_on_its_log_scale():
    layer = pd.DataFrame({"area": np.random.default_rng(0).lognormal(0, 1.5, 3000)})
    steps = np.diff(np.log(effect_grid(layer, "area")[1]))
    assert steps.max() < steps.sum() / 15


def test_an_interval_survives_a_probability_that_rounds_to_one():
    rng = np.random.default_rng(0)
    layer = pd.DataFrame({"x": rng.normal(size=30)}).assign(y=lambda d: d.x + rng.normal(size=30) > 0)
    fit, far = gc.probit("y ~ x", layer), np.array([1, 1000])
    low = special.ndtr(far @ fit.params - special.ndtri(1 - 5e-7) * np.sqrt(far @ fit.cov_params() @ far))
    table = fit.predict_interval(pd.DataFrame({"x": [1000]}), alpha=1e-6)
    assert table.prob[0] == 1
    assert table.low[0] == pytest.approx(low)
    assert low < 0.5


def test_the_report_draws_smooth_terms(tmp_path):
    layer = pd.DataFrame(probit_layer(200)[0][["y", "x", "z"]])
    page = gc.probit("y ~ s(x) + z", layer).report(tmp_path / "report.html").read_text("utf-8")
    assert page.partition('<section id="smooth_terms">')[2].partition("</section>")[0].count("<img") == 1
