"""Rates, ratios, checks, bad input and draws of the Poisson and binomial models."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import geochoice as gc
from geochoice.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::geochoice.EstimationWarning")


def poisson(layer, **options):
    return gc.poisson("y ~ x", layer, exposure="lots", **options)


def binomial(layer, **options):
    return gc.binomial("k ~ x", layer, trials="lots", **options)


def index_of(fit, layer):
    return (fit.params["Intercept"] + fit.params["x"] * layer["x"]).to_numpy()


def assert_rates_follow(fit, distribution, threshold):
    """On a large layer the estimates are as good as known, so each rate has this distribution."""
    rates = fit.rates()
    np.testing.assert_allclose(rates["rate"], distribution.mean(), rtol=1e-6)
    np.testing.assert_allclose(distribution.cdf(rates["rate_low"]), 0.025, atol=0.006)
    np.testing.assert_allclose(distribution.sf(rates["rate_high"]), 0.025, atol=0.006)
    np.testing.assert_allclose(fit.exceedance(threshold), distribution.sf(threshold), atol=0.02)


def test_mixed_rates_follow_their_conjugate_distributions(counts):
    layer = counts(1500, mixing=0.3)
    fit = poisson(layer, dispersion="gamma")
    shape = 1 / fit.params["alpha"]
    scale = 1 / (shape * np.exp(-index_of(fit, layer)) + layer["lots"])
    assert_rates_follow(fit, stats.gamma(shape + layer["y"], scale=scale), 0.6)

    fit = binomial(layer, dispersion="beta")
    precision = 1 / fit.params["icc"] - 1
    a = precision * special.expit(index_of(fit, layer))
    assert_rates_follow(fit, stats.beta(a + layer["k"], precision - a + layer["lots"] - layer["k"]), 0.4)


def test_lognormal_rates_equal_those_on_a_grid(counts):
    layer = counts(1500, sigma=0.7)
    fit = poisson(layer, dispersion="normal")
    y, lots = layer[["y", "lots"]].to_numpy()[:60].T
    log_rates = np.linspace(-6, 4, 4001)[:, None]
    log_density = stats.norm.logpdf(log_rates, index_of(fit, layer)[:60], fit.params["sigma"])
    masses = special.softmax(log_density + stats.poisson.logpmf(y, lots * np.exp(log_rates)), axis=0)
    rates = fit.rates(alpha=0.1).iloc[:60]
    np.testing.assert_allclose(rates["rate"], np.exp(log_rates[:, 0]) @ masses, rtol=1e-5)
    for column, share in (("rate_low", 0.05), ("rate_high", 0.95)):
        below = (masses * (log_rates < np.log(rates[column].to_numpy()))).sum(axis=0)
        np.testing.assert_allclose(below, share, atol=0.006)
    np.testing.assert_allclose(fit.exceedance(1)[:60], masses[log_rates[:, 0] > 0].sum(axis=0), atol=0.01)


def test_with_no_dispersion_rates_are_the_predictions(counts):
    layer = counts()
    fit = binomial(layer, dispersion="none")
    np.testing.assert_allclose(fit.rates().mul(layer["lots"], axis=0), fit.predict_interval(), rtol=1e-3)
    assert (fit.exceedance(0) == 1).all() and (fit.exceedance(1) == 0).all()
    with pytest.raises(gc.InputError, match="from 0 to 1"):
        fit.exceedance(20)


@pytest.mark.parametrize("dispersion", ["none", "normal", "gamma"])
def test_impacts_equal_differences_of_predictions(counts, dispersion):
    layer = counts(rho=0.4, sigma=0.3)
    fit = poisson(layer, lag="knn:5", dispersion=dispersion)
    slope = (fit.predict(layer.assign(x=layer["x"] + 1e-6)) - fit.predict()).mean() / 1e-6
    impacts = fit.impacts().loc["x"]
    small_change = fit.scenario({"x": lambda x: x + 1e-3}).summary().loc["all"]
    assert impacts["total"] == pytest.approx(slope, rel=1e-4)
    assert impacts["total_se"] == pytest.approx(small_change["change_se"] / 1e-3 / len(layer), rel=1e-2)
    np.testing.assert_allclose(fit.predict(layer.assign(lots=2 * layer["lots"])), 2 * fit.predict())
    with pytest.raises(gc.InputError, match="pass a changed copy of the layer to predict"):
        fit.scenario({"lots": 5})


def test_the_summary_and_layer_have_ratios_and_rates(counts, tmp_path):
    fit = binomial(counts(sigma=0.5), error="knn:5")
    np.testing.assert_allclose(fit.ratios().loc["x"], np.exp([fit.params["x"], *fit.conf_int().loc["x"]]))
    assert f"{np.exp(fit.params['x']):.4f}" in fit.summary().split("Odds ratio, x")[1].split("\n")[0]
    written = gc.read_layer(fit.to_file(tmp_path / "rates.shp"))
    np.testing.assert_allclose(written[["rate", "rate_low", "rate_high"]], fit.rates(), atol=1e-9)
    assert fit.plot().get_legend().get_title().get_text() == "Smoothed rate"


def test_the_command_fits_counts(counts, tmp_path, capsys):
    layer = counts(sigma=0.5)
    path = str(gc.write_layer(layer, tmp_path / "blocks.gpkg"))
    assert (
        main(["fit", path, "y ~ x", "--model", "poisson", "--exposure", "lots", "--dispersion", "gamma"]) == 0
    )
    expected = layer.geochoice.poisson("y ~ x", exposure="lots", dispersion="gamma")
    assert f"{expected.params['alpha']:.4f}" in capsys.readouterr().out
    assert main(["fit", path, "k ~ x", "--model", "binomial", "--trials", "lots"]) == 0
    assert main(["fit", path, "k ~ x", "--model", "binomial"]) == 2
    assert "--trials" in capsys.readouterr().err


@pytest.mark.parametrize("model", [poisson, binomial])
def test_checks_find_dispersion_and_zeros(counts, model):
    rows = ["dispersion", "excess_zeros"]
    layer = counts(sigma=0.8, size=40)
    assert model(layer).check().loc[rows, "passed"].all()
    with pytest.warns(gc.EstimationWarning, match="times the variance.*dispersion='auto'"):
        assert not model(layer, dispersion="none").check().loc["dispersion", "passed"]
    layer.loc[layer.index[::6], ["y", "k"]] = 0
    assert not model(layer, dispersion="normal").check().loc["excess_zeros", "passed"]


@pytest.mark.parametrize("model", [poisson, binomial])
def test_rows_with_no_size_are_predicted_and_not_fitted(counts, model):
    layer = counts(sigma=0.5).astype({"lots": float})
    empty = layer.index[:5]
    layer.loc[empty, ["y", "k", "lots"]] = 0
    fit = model(layer)
    np.testing.assert_allclose(fit.params, model(layer.drop(empty)).params)
    assert fit.nobs == len(layer) - 5 and (fit.predict()[empty] == 0).all()
    assert (fit.rates().loc[empty] > 0).all(axis=None)
    layer.loc[empty, "lots"] = np.nan
    with pytest.warns(gc.InputWarning, match=r"'lots' is missing in 5 rows \(100"):
        unknown = model(layer)
    np.testing.assert_allclose(unknown.params, fit.params)
    for shown in (
        unknown.predict(),
        fit.predict(layer),
        unknown.predict_interval()["high"],
        unknown.to_geodataframe()["expected"],
        unknown.scenario({"x": 1}).table["change"],
        unknown.explain()["x"],
    ):
        assert shown.index[shown.isna()].equals(empty)
    np.testing.assert_allclose(unknown.impacts(), model(layer.drop(empty)).impacts(), rtol=1e-5)
    with pytest.raises(gc.InputError, match="lack 'lots'"):
        fit.predict(layer[["x"]])


@pytest.mark.parametrize(
    ("model", "values", "message"),
    [
        (poisson, {"y": -9}, "'y' is negative"),
        (poisson, {"y": 2.5}, "'y' is not a whole number"),
        (poisson, {"y": np.inf}, "infinite"),
        (poisson, {"lots": -1}, "'lots' is negative"),
        (poisson, {"y": 3, "lots": 0}, "'lots' is zero or missing"),
        (poisson, {"y": 3, "lots": np.nan}, "'lots' is zero or missing"),
        (binomial, {"k": 9, "lots": 8}, "'k' is above 'lots'"),
        (binomial, {"k": 1, "lots": 0}, "'lots' is zero or missing"),
        (binomial, {"k": 0.4}, "Multiply a share"),
        (binomial, {"lots": 70.5}, "'lots' is not a whole number"),
    ],
)
def test_bad_values_are_refused_by_row(counts, model, values, message):
    layer = counts(50).astype({"y": float, "k": float, "lots": float})
    layer.loc[117, list(values)] = list(values.values())
    with pytest.raises(gc.InputError, match=message) as caught:
        model(layer)
    assert "117" in str(caught.value)


def test_options_and_outcomes_that_cannot_be_fitted(counts):
    layer = counts(50)
    calls = {
        "cannot go with": lambda: poisson(layer, error="knn:5", dispersion="none"),
        "gamma": lambda: poisson(layer, dispersion="beta"),
        "no count above zero": lambda: poisson(layer.assign(y=0)),
        "equals the trials": lambda: binomial(layer.assign(k=layer["lots"])),
        "name of a column": lambda: gc.poisson("y ~ x", layer, exposure=layer["lots"]),
        "probit": lambda: gc.binomial("I(1 * (k > 3)) ~ x", layer, trials=1, dispersion="beta"),
        "Separation": lambda: gc.poisson("I(y * (x > 0)) ~ I(x > 0)", layer),
    }
    for message, call in calls.items():
        with pytest.raises(gc.InputError, match=message):
            call()


@pytest.mark.parametrize("model", [gc.tobit, gc.linear])
def test_a_tobit_or_linear_model_points_to_these_models(counts, model):
    layer = counts()
    with pytest.warns(gc.InputWarning, match="looks like a count.*poisson"):
        model("y ~ x", layer)
    with pytest.warns(gc.InputWarning, match="looks like a share.*binomial"):
        model("I(k / lots) ~ x", layer)
    assert not any("looks like" in text for text in model("np.round(900 + 99 * x + y) ~ x", layer).warnings)


@pytest.mark.parametrize(
    ("name", "size", "own"),
    [
        ("poisson", {"exposure": "lots"}, {"sigma": 0.5}),
        ("poisson", {"exposure": "lots"}, {"alpha": 0.4}),
        ("binomial", {"trials": "lots"}, {"icc": 0.2}),
        ("binomial", {"trials": 30}, {}),
        ("linear", {}, {"sigma": 2}),
    ],
)
def test_a_fit_recovers_what_was_simulated(counts, name, size, own):
    layer = counts(800)
    truth = pd.Series({"Intercept": -0.3, "x": 0.5, "rho": 0.4, **own})
    layer["drawn"] = getattr(gc.simulate, name)("x", layer, truth, lag="knn:5", seed=0, **size)
    kinds = {"sigma": "normal", "alpha": "gamma", "icc": "beta"}
    options = {"dispersion": kinds.get(truth.index[-1], "none")} if size else {}
    fit = getattr(gc, name)("drawn ~ x", layer, lag="knn:5", **size, **options)
    assert ((fit.params - truth).abs() < 3 * fit.bse).all()
