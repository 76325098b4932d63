"""What large layers do to save sweeps, on a small layer that is made to count as large."""

import numpy as np
import pytest

import geochoice as gc
from geochoice.inference.likelihood import search, warm_start
from geochoice.latent import log_determinant
from geochoice.models.index import cost

N = 600


@pytest.fixture(scope="module")
def layer():
    import geopandas as gpd

    rng = np.random.default_rng(0)
    xy = rng.uniform(0, 1000, (N, 2))
    layer = gpd.GeoDataFrame({"x": rng.normal(size=N)}, geometry=gpd.points_from_xy(*xy.T), crs=26986)
    layer["owner"] = rng.integers(N // 3, size=N)
    layer["ward"] = xy // 200 @ [1, 5]
    regional = np.sin(xy[:, 0] / 150) + np.cos(xy[:, 1] / 120)
    layer["y"] = (layer.x + regional + rng.normal(size=N) > 0).astype(int)
    layer["count"] = rng.poisson(np.exp(1 + layer.x / 2 + regional / 2))
    return layer


def treat_as_large(monkeypatch):
    for module in (search, warm_start, log_determinant):
        monkeypatch.setattr(module, "LARGE", 0)


def assert_sooner_and_alike(quick, strict):
    errors = np.sqrt(strict.cov.diagonal())
    assert quick.converged
    assert quick.iterations < strict.iterations
    assert (np.abs(quick.params - strict.params) / errors).max() < 0.03
    np.testing.assert_allclose(np.sqrt(quick.cov.diagonal()), errors, rtol=0.02)


@pytest.mark.filterwarnings("ignore::geochoice.GeochoiceWarning")
@pytest.mark.parametrize(("model", "outcome"), [(gc.probit, "y"), (gc.poisson, "count")])
def test_an_early_end_and_a_folds_start_change_no_estimate(layer, monkeypatch, model, outcome):
    def fit_and_fold():
        fitted = model(f"{outcome} ~ x", layer, lag="knn:5", field=True)._fitted
        fold = fitted.model.refit(fitted.design.without_outcomes(np.arange(N) % 5 == 0))
        return fitted.solution.estimate, fold.solution.estimate

    strict_fit, strict_fold = fit_and_fold()
    treat_as_large(monkeypatch)
    quick_fit, quick_fold = fit_and_fold()
    assert_sooner_and_alike(quick_fit, strict_fit)
    assert_sooner_and_alike(quick_fold, strict_fold)


def test_a_refit_starts_from_the_fit_and_afresh_if_that_fails(layer, monkeypatch):
    fitted = gc.probit("y ~ x", layer, error="knn:5")._fitted
    expected = fitted.solution.estimate.params
    treat_as_large(monkeypatch)
    assert fitted.model.refit(fitted.design).solution.estimate.iterations == 1
    fitted.solution.cavity = np.full(N, np.nan), np.ones(N)
    np.testing.assert_allclose(
        fitted.model.refit(fitted.design).solution.estimate.params, expected, atol=2e-3
    )


def test_scattered_groups_are_named_before_a_costly_fit(layer, monkeypatch):
    monkeypatch.setattr(cost, "_WORTH_A_WORD", 0)
    monkeypatch.setattr(cost, "_FLOPS_OF_A_MAP", 1.5)
    with pytest.warns(gc.InputWarning, match="owner: its .* groups are scattered"):
        fit = gc.probit("y ~ x", layer, error="knn:5", random=["ward", "owner"])
    assert any("scattered" in warning for warning in fit.warnings)
    for options in ({"error": "knn:5", "random": "ward"}, {"random": "owner"}):
        assert not any("scattered" in warning for warning in gc.probit("y ~ x", layer, **options).warnings)
