"""Options that all latent models share, where counts need more than the others."""

import numpy as np
import pandas as pd
import pytest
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
