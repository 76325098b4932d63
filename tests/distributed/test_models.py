"""A field, groups, smooth terms, counts and numbers in tiles, beside the same fit on one machine."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from scipy import special

import geochoice as gc
from geochoice._errors import withheld

pytestmark = [
    pytest.mark.usefixtures("inline"),
    pytest.mark.filterwarnings("ignore::geochoice.EstimationWarning"),
]


@pytest.fixture(scope="module")
def layer(simulated):
    layer = simulated(700)
    rng = np.random.default_rng(2)
    east, north = (layer.get_coordinates() - layer.total_bounds[:2]).to_numpy().T
    owner = rng.integers(0, 8, len(layer))
    size = rng.integers(1, 30, len(layer))
    regional = layer["x1"] + 1.5 * np.sin(east / 130) * np.cos(north / 170) - np.sin(1.5 * layer["x2"])
    index = regional + rng.normal(0, 0.6, 8)[owner]
    noise = rng.standard_normal(len(layer))
    return layer.assign(
        owner=np.array(list("abcdefgh"))[owner],
        size=size,
        built=(regional + noise > 0).astype(int),
        value=(50 + 3 * (index + noise)).mask(layer.index % 9 == 0),
        permits=rng.poisson(size * np.exp(0.4 * regional - 1) * rng.gamma(2, 0.5, len(layer))),
        vacant=rng.binomial(size, special.expit(0.5 * index)),
    )


def assert_close(tiled, single):
    """Far closer than the tenth of a standard error that is promised."""
    assert list(tiled.params.index) == list(single.params.index)
    assert tiled.converged
    assert ((tiled.params - single.params) / single.bse).abs().max(skipna=False) < 0.03
    np.testing.assert_allclose(tiled.bse, single.bse, rtol=0.03)
    assert tiled.llf == pytest.approx(single.llf, abs=0.01)
    assert tiled._description.facts["Outcome"] == single._description.facts["Outcome"]
    assert tiled._measures() == pytest.approx(single._measures(), abs=5e-3, rel=1e-3)
    np.testing.assert_allclose(
        tiled.impacts()[["total", "total_se"]], single.impacts()[["total", "total_se"]], rtol=0.02
    )


@pytest.mark.parametrize(
    ("model", "formula", "options"),
    [
        ("probit", "built ~ x1 + s(x2)", {"lag": "knn:4", "field": True}),
        ("linear", "value ~ x1", {"error": "knn:4", "random": "owner"}),
        ("poisson", "permits ~ x1 + x2", {"exposure": "size", "dispersion": "gamma", "field": 200}),
        (
            "binomial",
            "vacant ~ x1",
            {"trials": "size", "dispersion": "none", "lag": "knn:4", "random": "owner"},
        ),
    ],
)
def test_each_model_is_that_of_one_machine_and_can_be_kept(layer, save, tmp_path, model, formula, options):
    layer = layer.to_crs(4326) if model == "poisson" else layer
    single = getattr(gc, model)(formula, layer, **options)
    tiled = getattr(gc.distributed, model)(
        formula, save(layer), tile_size=350, output=tmp_path / "out", **options
    )
    assert_close(tiled, single)
    expected = single.to_geodataframe()
    results = expected.columns.difference([*layer.columns, "pred"])

    def assert_predicts(found, columns):
        assert list(found.columns) == list(expected.columns)
        gaps = (found[columns] - expected[columns]).abs().max() / expected[columns].abs().max()
        assert gaps.max() < 0.02, gaps

    assert_predicts(gpd.read_parquet(tmp_path / "out"), results)
    loaded = gc.load(tiled.save(tmp_path / "fit.geochoice"))
    assert str(loaded.summary()) == str(tiled.summary())
    pd.testing.assert_frame_equal(loaded.impacts(), tiled.impacts())
    pd.testing.assert_frame_equal(loaded.check(), tiled.check())
    loaded.to_parquet(tmp_path / "again")
    assert_predicts(gpd.read_parquet(tmp_path / "again"), results)
    applied = loaded.apply(layer.to_crs(32618))
    assert_predicts(applied.to_geodataframe(), results)
    np.testing.assert_allclose(applied.impacts()["total_se"], tiled.impacts()["total_se"], rtol=0.01)
    assert "Not available" not in loaded.report(tmp_path / "report.html").read_text("utf-8")


def test_what_the_data_do_not_show_is_dropped(layer, save):
    layer = layer.assign(
        permits=np.round(layer["size"] * np.exp(0.3 * layer["x1"] - 1))
    )  # less than Poisson's noise
    options = {"exposure": "size", "random": "owner"}
    single = gc.poisson("permits ~ x1", layer, **options)
    assert single.dispersion == "none"
    assert single.params["sd_owner"] == 0
    tiled = gc.distributed.poisson("permits ~ x1", save(layer), tile_size=350, **options)
    pd.testing.assert_series_equal(tiled.params, single.params, atol=1e-5)


def test_a_sample_judges_the_whole_layer(layer, save, monkeypatch):
    for module in ("_formula", "_fit.sample"):
        monkeypatch.setattr(f"geochoice.distributed.{module}.SAMPLE_ROWS", 60)
    rare = layer.index % 175 == 3  # which the random rows all but miss
    split = layer["x1"] + layer["x2"] > 0
    layer = layer.assign(rare=rare, y=layer["y"].mask(rare, layer.index % 2), split=split)
    path = save(layer.assign(nearly=split ^ (layer.index % 100 == 7)))
    for formula in ("y ~ x1 + rare", "nearly ~ x1 + x2"):
        tiled = gc.distributed.probit(formula, path, tile_size=350)
        np.testing.assert_allclose(tiled.params, gc.probit(formula, gpd.read_parquet(path)).params, atol=1e-6)
    with pytest.raises(gc.InputError, match=r"Separation.*'x1', 'x2'"):
        gc.distributed.probit("split ~ x1 + x2", path, tile_size=350)

    tiled = gc.distributed.linear("value ~ x1 + s(x2)", path, tile_size=350)
    single = gc.linear("value ~ x1 + s(x2)", layer)
    assert abs(tiled.params["x1"] - single.params["x1"]) < 0.1 * single.bse["x1"]


@pytest.mark.filterwarnings("ignore:.*island")
def test_an_islands_neighbors_have_the_rate_of_the_whole_layer(layer, save, monkeypatch):
    monkeypatch.setattr("geochoice.distributed._fit.sample.SAMPLE_ROWS", 60)
    options = {"exposure": "size", "dispersion": "normal", "lag": "band:25"}
    tiled = gc.distributed.poisson("permits ~ x1", save(layer), tile_size=350, **options)
    assert_close(tiled, gc.poisson("permits ~ x1", layer, **options))


def test_a_regional_pattern_is_reported(simulated, save):
    layer = simulated(1500)
    noise = np.random.default_rng(0).standard_normal(len(layer))
    path = save(layer.assign(plain=noise, wavy=noise + np.sin(layer.geometry.x / 150)))
    with withheld():
        plain, wavy = (
            gc.distributed.linear(f"{name} ~ x1", path, lag="knn:3", tile_size=500)
            for name in ("plain", "wavy")
        )
    assert plain.check().loc["regional_pattern", "passed"]
    assert plain.warnings == []
    assert not wavy.check().loc["regional_pattern", "passed"]
    assert "regional pattern" in wavy.warnings[0]


def test_counts_are_refused_as_on_one_machine(layer, save):
    path = save(layer.assign(permits=layer["permits"].mask(layer.index == 5, -1)))
    with pytest.raises(gc.InputError, match=r"'permits' is negative in 1 row \(5\)"):
        gc.distributed.poisson("permits ~ x1", path)
    with pytest.raises(gc.InputError, match="Separation in owner"):
        gc.distributed.poisson("I(vacant * (owner != 'c')) ~ owner", path, tile_size=350)
    with withheld(), pytest.raises(gc.InputError, match="island under error="):
        gc.distributed.binomial("vacant ~ x1", path, trials="size", error="band:30")
    with pytest.raises(TypeError, match="exposure"):
        gc.distributed.linear("value ~ x1", path, exposure="size")
