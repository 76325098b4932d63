"""Options that all latent models share, where counts need more than the others."""

import numpy as np
import pandas as pd
import pytest
from scipy import special
from scipy.spatial import KDTree

import geochoice as gc


def three_periods(counts):
    first = counts(80, sigma=0.3).rename_axis("id").reset_index()
    rng = np.random.default_rng(1)
    later = [first.assign(k=rng.binomial(first["lots"], 0.4), year=year) for year in (2, 3)]
    return pd.concat([first.assign(year=1), *later], ignore_index=True)


def fit_in_time(rows):
    options = {"time": "year", "unit": "id", "neighbors_before": "knn:4", "dispersion": "none"}
    return gc.binomial("k ~ x", rows, trials="lots", **options)


@pytest.mark.filterwarnings("ignore:.*outside the fitted range")
def test_neighbors_before_is_the_mean_of_their_rates(counts, tmp_path):
    rows = three_periods(counts)
    rows.loc[0, ["k", "lots"]] = 0
    first = rows[rows["year"] == 1]
    places = first.get_coordinates()
    neighbors = KDTree(places).query(places, 5)[1][:, 1:]
    expected = np.nanmean((first["k"] / first["lots"]).to_numpy()[neighbors], axis=1)
    fit = fit_in_time(rows)
    np.testing.assert_allclose(fit.to_geodataframe()["neighbors_before"].iloc[80:160], expected)

    fit.save(tmp_path / "fit.geochoice")
    later = rows[rows["year"] == 3].assign(year=4, k=np.nan).rename(index=lambda label: label + 80)
    applied = gc.load(tmp_path / "fit.geochoice").apply(later)
    np.testing.assert_allclose(applied.predict(), fit.predict(later))


@pytest.mark.parametrize(("count", "message"), [(-99, "is negative"), (999, "is above")])
def test_counts_that_serve_only_as_history_are_checked(counts, count, message):
    rows = three_periods(counts)
    rows.loc[3, "k"] = count
    with pytest.raises(gc.InputError, match=rf"{message}.*\(3\)"):
        fit_in_time(rows)


@pytest.mark.filterwarnings("ignore::geochoice.EstimationWarning")
@pytest.mark.parametrize(
    ("options", "name"),
    [({"dispersion": "normal"}, "sigma"), ({"dispersion": "gamma"}, "alpha"), ({"error": "queen"}, "sigma")],
)
def test_bootstrap_keeps_draws_without_dispersion(options, name):
    counties = gc.datasets.sids().iloc[:50]
    formula = "SID74 ~ I(NWBIR74 / BIR74)"
    plain = gc.poisson(formula, counties, exposure="BIR74", **options)
    fit = gc.poisson(formula, counties, exposure="BIR74", cov="bootstrap", draws=20, **options)
    assert "20 draws" in str(fit.summary())
    assert 0.5 < fit.bse[name] / plain.bse[name] < 2
    assert plain.conf_int(0.001).loc[name, 0] == 0


def test_a_scenario_says_how_to_change_the_exposure(counts):
    fit = gc.poisson("y ~ x", counts(60), exposure="lots")
    with pytest.raises(gc.InputError, match="changed copy of the layer"):
        fit.scenario({"lots": 5})


@pytest.mark.filterwarnings("ignore:The counts have")
def test_the_constant_to_beat_is_a_rate(counts):
    layer = counts(60)
    fit = gc.poisson("y ~ 1", layer, exposure="lots", dispersion="none")
    measures = gc.compare(fit).iloc[:, 0]
    assert measures["RMSE, constant"] == pytest.approx(measures["RMSE"])


def test_a_narrow_choice_of_dispersion_widens_the_error_of_rho(counts, tmp_path):
    layer = counts(150, rho=0.4, sigma=0.35)
    fit, *named = (
        gc.poisson("y ~ x", layer, exposure="lots", lag="knn:5", dispersion=kind)
        for kind in ("auto", "normal", "gamma")
    )
    weights = special.softmax([-each.aic / 2 for each in named])
    errors = [each.bse["rho"] ** 2 + (each.params["rho"] - fit.params["rho"]) ** 2 for each in named]
    chosen = named[weights.argmax()]
    assert fit.bse["rho"] ** 2 == pytest.approx(weights @ errors, rel=1e-4)
    assert fit.bse["rho"] > 1.02 * chosen.bse["rho"]
    assert "Widening of rho's variance" in str(fit.summary())
    fit.save(tmp_path / "fit.geochoice")
    score_tests = ["durbin_terms", "linearity"]
    p_values = chosen.check().loc[score_tests, "p_value"]
    for each in (fit, gc.load(tmp_path / "fit.geochoice")):
        np.testing.assert_allclose(each.bse, fit.bse)
        np.testing.assert_allclose(each.check().loc[score_tests, "p_value"], p_values, rtol=1e-3)


def test_mistaken_exposures_are_named(counts):
    layer = counts(60)
    with pytest.raises(gc.InputError, match="Compute it first, with no logarithm"):
        gc.poisson("y ~ x", layer, exposure="np.log(lots)")
    with pytest.raises(TypeError, match="Give exposure="):
        gc.poisson("y ~ x", layer, offset="lots")
    layer.loc[[100, 101], "lots"] = 9999
    with pytest.warns(gc.GeochoiceWarning) as caught:
        gc.poisson("y ~ x", layer, exposure="lots")
    assert "'lots' is 9999 in 2 rows (100, 101)" in str(caught[0].message)


def test_conditioning_on_old_counts_out_of_new_exposures_warns(counts):
    layer = counts(80, rho=0.4, sigma=0.4)
    fit = gc.poisson("y ~ x", layer, exposure="lots", lag="knn:5", dispersion="normal")
    doubled = layer.assign(lots=2 * layer["lots"])
    np.testing.assert_allclose(fit.predict(doubled), 2 * fit.predict())
    fit.predict(doubled.assign(y=2 * layer["y"]), kind="conditional")
    with pytest.warns(gc.InputWarning, match="in 80 rows, but the counts there do not"):
        fit.predict(doubled, kind="conditional")


def test_no_count_is_simulated_for_an_unknown_exposure(counts):
    layer = counts(20)
    layer["lots"] = layer["lots"].mask(layer.index == 103)
    y = gc.simulate.poisson("~ x", layer, [0, 1], exposure="lots", seed=0)
    assert y.index[y.isna()].tolist() == [103]


@pytest.mark.parametrize(("factor", "step"), [(1e-4, "0.0001"), (1e4, "10,000")])
def test_the_summarys_ratios_are_readable_on_any_scale(counts, factor, step):
    layer = counts(100)
    ratio = gc.poisson("y ~ x", layer, exposure="lots").ratios().loc["x", "ratio"]
    summary = gc.poisson("y ~ x", layer.assign(x=factor * layer["x"]), exposure="lots").summary()
    assert f"{ratio:.4f}" in summary.split(f"Rate ratio, x, per {step} ")[1].split("\n")[0]


def test_a_class_share_labeled_by_its_number_must_be_renamed(counts):
    layer = counts(30).rename(columns={"x": 21})
    with pytest.raises(gc.InputError, match="labeled by a number"):
        gc.poisson("y ~ `21`", layer)
