"""The estimates of the Poisson and binomial models, and the choice of their dispersion."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import geochoice as gc

pytestmark = pytest.mark.filterwarnings("ignore::geochoice.EstimationWarning")


def poisson(layer, **options):
    return gc.poisson("y ~ x", layer, exposure="lots", **options)


def binomial(layer, **options):
    return gc.binomial("k ~ x", layer, trials="lots", **options)


def maximum(log_likelihood, start):
    """The maximum, and the standard errors from differences."""
    found = optimize.minimize(lambda p: -log_likelihood(p), start, method="Nelder-Mead", tol=1e-7)
    moves = 1e-4 * np.eye(len(start))

    def second_difference(a, b):
        return sum(i * j * log_likelihood(found.x + i * a + j * b) for i in (1, -1) for j in (1, -1)) / 4e-8

    hessian = np.array([[second_difference(a, b) for a in moves] for b in moves])
    return found.x, np.sqrt(np.linalg.inv(-hessian).diagonal()), -found.fun


def assert_equals_maximum(fit, log_likelihood, start):
    params, errors, llf = maximum(log_likelihood, start)
    np.testing.assert_allclose(fit.params, params, atol=2e-4)
    np.testing.assert_allclose(fit.bse, errors, rtol=2e-3)
    assert fit.llf == pytest.approx(llf, abs=5e-3)


def test_the_beta_binomial_equals_a_direct_maximum(counts):
    layer = counts(mixing=0.3)
    k, lots, x = layer[["k", "lots", "x"]].to_numpy().T

    def log_likelihood(params):
        chance = special.expit(params[0] + params[1] * x)
        precision = 1 / params[2] - 1
        return stats.betabinom.logpmf(k, lots, chance * precision, (1 - chance) * precision).sum()

    assert_equals_maximum(binomial(layer, dispersion="beta"), log_likelihood, [-0.1, 0.1, 0.5])


@pytest.mark.parametrize("dispersion", ["none", "gamma"])
def test_a_lag_with_no_noise_equals_a_direct_maximum(counts, dispersion):
    layer = counts(120, rho=0.5, mixing=0.3 if dispersion == "gamma" else 0, size=30)
    y, lots, x = layer[["y", "lots", "x"]].to_numpy().T
    w = (gc.weights.knn(layer, 5).sparse.toarray() > 0) / 5

    def log_likelihood(params):
        mean = lots * np.exp(np.linalg.solve(np.eye(120) - params[2] * w, params[0] + params[1] * x))
        if dispersion == "none":
            return stats.poisson.logpmf(y, mean).sum()
        return stats.nbinom.logpmf(y, 1 / params[3], 1 / (1 + params[3] * mean)).sum()

    fit = poisson(layer, lag="knn:5", dispersion=dispersion)
    assert_equals_maximum(fit, log_likelihood, [-0.1, 0.1, 0.1, 0.5][: len(fit.params)])


@pytest.mark.parametrize("term", ["lag", "error"])
def test_counts_in_the_millions_equal_the_linear_model_of_their_logarithm(counts, term):
    layer = counts(rho=0.4, sigma=0.4, size=5e6)
    fit = poisson(layer, dispersion="normal", **{term: "knn:5"})
    linear = gc.linear("np.log(y / lots) ~ x", layer, **{term: "knn:5"})
    assert fit.converged
    np.testing.assert_allclose(fit.params, linear.params, atol=1e-3)
    np.testing.assert_allclose(fit.bse, linear.bse, rtol=5e-3)
    np.testing.assert_allclose(fit.rates()["rate"], layer["y"] / layer["lots"], rtol=1e-4)


@pytest.mark.parametrize("model", [poisson, binomial])
@pytest.mark.parametrize("terms", [{}, {"error": "knn:5"}, {"lag": "knn:5", "field": True}], ids=str)
def test_no_dispersion_is_an_ordinary_answer(counts, model, terms):
    """Each count is its rounded mean, so that it has less dispersion than chance gives."""
    layer = counts(size=30)
    layer["y"] = np.round(layer["lots"] * np.exp(0.4 * layer["x"] - 0.5))
    layer["k"] = np.round(layer["lots"] * special.expit(0.4 * layer["x"] - 0.5))
    for dispersion in ("auto", "gamma" if model is poisson else "beta"):
        fit = model(layer, dispersion=dispersion, **terms)
        assert fit.converged and fit.dispersion == "none"
        assert np.isfinite(fit.bse).all() and "lambda" not in fit.params
        assert fit.params["x"] == pytest.approx(0.4, abs=0.01)
    assert "estimated as zero" in " ".join(fit.summary().split())
    further = counts(6, seed=1).set_axis(range(6))
    rates = fit.predict(further, new=True) / further["lots"]
    inverse_link = np.exp if model is poisson else special.expit
    np.testing.assert_allclose(rates, inverse_link(0.4 * further["x"] - 0.5), rtol=0.05)


@pytest.mark.parametrize(("model", "mixing"), [(poisson, "gamma"), (binomial, "beta")])
@pytest.mark.parametrize("truth", [{}, {"sigma": 0.9}, {"mixing": 0.8}], ids=str)
def test_auto_has_the_best_criterion(counts, model, mixing, truth):
    layer = counts(size=40, **truth)
    fits = [model(layer, dispersion=kind, lag="knn:5") for kind in ("none", "normal", mixing)]
    best = min(fits, key=lambda fit: fit.aic)
    pd.testing.assert_series_equal(model(layer, lag="knn:5").params, best.params)


def test_an_error_can_go_with_gamma_dispersion(counts):
    fit = poisson(counts(600, lam=0.85, sigma=0.3, mixing=0.3, size=40), error="knn:5", dispersion="gamma")
    truth = pd.Series({"Intercept": -0.5, "x": 0.4, "lambda": 0.85, "sigma": 0.3, "alpha": 0.3})
    assert fit.converged and ((fit.params - truth).abs() < 3 * fit.bse).all()


def with_islands(layer, count=4):
    links = gc.weights.knn(layer, 5).sparse.tolil()
    links[:count] = 0
    links[:, :count] = 0
    return links.tocsr()


@pytest.mark.filterwarnings("ignore::geochoice.InputWarning")
@pytest.mark.parametrize("term", ["lag", "error"])
def test_row_order_and_the_exposures_units_change_nothing_even_with_islands(counts, term):
    layer = counts(rho=0.4, sigma=0.4)
    links = with_islands(layer)
    fit = poisson(layer, **{term: links})
    order = np.random.default_rng(1).permutation(len(layer))
    other = poisson(layer.assign(lots=layer["lots"] * 1e5).iloc[order], **{term: links[order][:, order]})
    np.testing.assert_allclose(other.params[1:], fit.params[1:], atol=1e-4)
    np.testing.assert_allclose(other.predict()[layer.index], fit.predict(), rtol=1e-3)
    np.testing.assert_allclose(other.rates().loc[layer.index] * 1e5, fit.rates(), rtol=1e-3)


@pytest.mark.filterwarnings("ignore::geochoice.InputWarning")
def test_scotland_has_the_published_estimates_despite_its_islands(real_data):
    """BYM2 by INLA, in Morris, "Spatial Models in Stan": -0.222 (0.127) and 0.371 (0.132)."""
    districts = gpd.read_file(real_data / "scotland_lip" / "scotland.gpkg")
    fit = gc.poisson("observed ~ I(aff / 10)", districts, exposure="expected_bugs", error="queen")
    assert fit.params.iloc[0] == pytest.approx(-0.222, abs=0.127 / 2)
    assert fit.params.iloc[1] == pytest.approx(0.371, abs=0.132 / 2)
    assert "3 islands linked" in " ".join(fit.summary().split())


def test_ohio_fits_as_a_panel_of_counts(real_data):
    counties = gpd.read_file(real_data / "ohio_lung" / "ohio.gpkg")
    long = gc.wide_to_long(
        counties[["FIPSNO", "LM68", "LM78", "LM88", "POPM68", "POPM78", "POPM88", "geometry"]], ["LM", "POPM"]
    )
    fit = gc.poisson("LM ~ 1", long, exposure="POPM", time="period", unit="FIPSNO", error="queen", field=True)
    layer = fit.to_geodataframe()
    totals = layer.assign(smoothed=layer["rate"] * layer["POPM"]).groupby("period")[["LM", "smoothed"]].sum()
    assert fit.converged
    np.testing.assert_allclose(totals["smoothed"], totals["LM"], rtol=5e-3)


def test_auto_leaves_out_an_error_that_runs_to_its_lower_bound(counts):
    layer = counts(150, lam=-1.6, sigma=0.15, size=60)
    assert poisson(layer, error="knn:5", dispersion="normal").params["lambda"] < -0.99
    fit = poisson(layer, error="knn:5")
    assert fit.converged
    pd.testing.assert_series_equal(fit.params, poisson(layer).params)
