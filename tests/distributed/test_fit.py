"""The tiled fit beside the fit on one machine, on input as it really comes."""

import warnings

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

import geochoice as gc
from geochoice._errors import withheld

pytestmark = pytest.mark.usefixtures("inline")


@pytest.fixture(scope="module")
def layer(simulated):
    """Sorted from west to east, with levels and values that only some tiles and chunks have."""
    layer = simulated(900)
    layer = layer.iloc[np.argsort(layer.geometry.x)].reset_index(drop=True)
    place, rng = np.arange(900), np.random.default_rng(1)
    layer["zone"] = np.array(["west", "middle", "east", "coast"])[np.digitize(place, [300, 600, 850])]
    layer["class"] = pd.Categorical(layer["zone"], ["middle", "unused", "west", "east", "coast"])
    layer["floors"] = rng.integers(0, 2, 900) + 2 * (place > 800)
    layer["lot m2"] = np.exp(layer["x2"]) * 1e6 + place
    layer["built"] = np.where(layer["y"], np.where(place < 450, "Yes", "yes"), "NO")
    layer["gappy"] = layer["floors"].astype("Int64").mask(place == 3)
    return layer


def both(formula, path, **weights):
    """The two fits, which must warn alike of their input. Their checks of misfit differ."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", gc.GeochoiceWarning)
        warnings.simplefilter("ignore", gc.EstimationWarning)
        tiled = gc.distributed.probit(formula, path, tile_size=230, **weights)
        count, single = len(said), gc.probit(formula, gpd.read_parquet(path), **weights)
    assert [str(w.message) for w in said[:count]] == [str(w.message) for w in said[count:]]
    return tiled, single


@pytest.mark.parametrize(
    "formula",
    [
        "built ~ x1 + zone + floors",
        "y ~ 0 + `class` + np.log(`lot m2`) + x1:zone",
        "y ~ scale(x1) + center(np.log(`lot m2`)) + poly(floors, 2)",
        "y ~ bs(x1, df=4) + cr(x2, df=3, constraints='center')",
        "I(y > 0) ~ C(zone, Treatment('west')) + C(floors > 1) + pd.cut(x1, [-9, 0, 1, 9])",
        "y ~ x1 + C(gappy)",
        "y ~ x1 + gappy.fillna(0)",
    ],
)
def test_formulas_mean_the_same(layer, save, assert_same, formula):
    assert_same(*both(formula, save(layer, files=2, index=False)))


@pytest.mark.parametrize(
    "terms",
    [
        "I(x1 > 0.3) + x2",
        "x1 + I(x1 > 1) + np.maximum(x2, 0)",
        "np.floor(5 * x1) + np.sqrt(floors)",
        "pd.cut(x1, [-9, 0, 1, 9]) + I(floors >= 2) + C(zone, Treatment('west'))",
        "I(x1 > x2) + I(grade > 'middle')",
    ],
)
def test_impacts_by_variable_are_those_of_one_machine(layer, save, assert_same, terms):
    grades = pd.Categorical(layer["zone"], ["coast", "west", "middle", "east"], ordered=True)
    fits = both(f"y ~ {terms}", save(layer.assign(grade=grades)))
    assert_same(*fits)
    tables, said = [], []
    for fit in fits:
        with withheld() as notes:
            tables.append(fit.impacts(by="variable"))
        said.append([*notes, *fit._footnotes()])
    pd.testing.assert_frame_equal(*tables, atol=1e-6)
    assert said[0] == said[1]


def test_no_data_codes_are_judged_on_the_whole_layer(layer, save):
    coded = layer["x1"].mask(layer.index % 97 == 5, -9999)
    height = np.where(layer.index < 450, layer["floors"], layer.index).astype(float)
    height[7] = 255  # a code, were the first chunks all there is
    path = save(layer.assign(x1=coded, height=height))
    (note,) = both("y ~ x1 + x2 + height", path)[0].warnings
    assert "'x1' is -9999 in 10 rows (5, 102, 199, ...)" in note


@pytest.mark.parametrize(
    ("formula", "message"),
    [("y ~ x1/x2", "For the ratio"), ("y ~ I(np.log(x1) > 0)", "is undefined in.*one part of the layer")],
)
def test_a_formula_says_what_it_did(layer, save, formula, message):
    with pytest.warns(gc.InputWarning, match=message):
        fit = gc.distributed.probit(formula, save(layer), tile_size=230)
    assert len(fit.warnings) == 1


def test_stacked_rows_warn(simulated, save, assert_same):
    layer = pd.concat([simulated(200)] * 2, ignore_index=True).assign(**simulated(400)[["y", "x1"]])
    with pytest.warns(gc.InputWarning, match="neighbor at the very same place"):
        tiled = gc.distributed.probit("y ~ x1", save(layer), lag="knn:4", tile_size=200)
    with pytest.warns(gc.InputWarning, match="neighbor at the very same place"):
        assert_same(tiled, gc.probit("y ~ x1", layer, lag="knn:4"))


def test_integers_with_a_gap_in_one_chunk(layer, save, assert_same):
    import pyarrow.parquet as pq

    table = pq.read_table(path := save(layer))
    pq.write_table(table.replace_schema_metadata({b"geo": table.schema.metadata[b"geo"]}), path)
    assert_same(*both("y ~ x1 + C(gappy)", path))


@pytest.mark.parametrize(
    "weights", [{"error": "knn:5"}, {"lag": "knn:6", "error": "knn:3"}, {"lag": ["knn:2", "knn:8"]}]
)
def test_other_spatial_terms(simulated, save, assert_same, weights):
    tiled, single = both("y ~ x1 + x2", save(simulated(700, 0.4, 0.4)), **weights)
    assert_same(tiled, single)
    pd.testing.assert_frame_equal(tiled.impacts(), single.impacts(), atol=3e-4)


def test_missing_values_levels_and_output(layer, save, tmp_path, assert_same):
    layer = layer.assign(prob="theirs").set_axis([f"p{i}" for i in range(900)])
    layer.loc[layer.index[::17], "x1"] = np.nan
    layer["y"] = layer["y"].mask((np.arange(900) < 260) | (np.arange(900) % 13 == 0))
    tiled, single = both("y ~ x1 + x2 + zone + floors", save(layer, files=3), lag="knn:6")
    assert_same(tiled, single)
    for by in ("term", "variable"):
        pd.testing.assert_frame_equal(tiled.impacts(by=by), single.impacts(by=by), atol=3e-4)
    assert tiled._measures() == pytest.approx(single._measures(), abs=2e-3, rel=1e-5)
    assert "halos of 6 steps" in tiled.summary()
    assert gc.compare(tiled, single).shape[1] == 2

    with pytest.warns(gc.InputWarning, match="prob as prob_1"):
        tiled.to_parquet(tmp_path / "out")
    with pytest.warns(gc.InputWarning):
        expected = single.to_geodataframe()
    written = gpd.read_parquet(tmp_path / "out")
    assert len(list((tmp_path / "out").iterdir())) == 4
    assert written.crs == layer.crs
    pd.testing.assert_frame_equal(written, expected, atol=5e-4)


def test_row_order_crs_and_encoding_do_not_matter(layer, save, assert_same):
    single = gc.probit("y ~ x1 + x2", layer, lag="knn:6")
    path = save(layer.sample(frac=1, random_state=0).to_crs(4326), geometry_encoding="geoarrow")
    assert_same(gc.distributed.probit("y ~ x1 + x2", path, lag="knn:6", tile_size=300), single)


def test_hive_partitions_are_columns(layer, tmp_path, assert_same):
    for zone, rows in layer.groupby("zone"):
        (folder := tmp_path / "layer" / f"zone={zone}").mkdir(parents=True)
        rows.drop(columns="zone").to_parquet(folder / "0.parquet", index=False)
    (tmp_path / "layer" / "_SUCCESS").touch()
    tiled, single = both("y ~ x1 + zone", tmp_path / "layer")
    assert_same(tiled, single)
    tiled.to_parquet(tmp_path / "out")
    pd.testing.assert_frame_equal(gpd.read_parquet(tmp_path / "out"), single.to_geodataframe(), atol=1e-6)


def test_tiles_of_islands_stay_in_the_fit(layer, save, assert_same):
    apart = layer.geometry.scale(1e3, 1e3, origin=(400_000, 4_600_000)).translate(-480_000)
    layer = layer.set_geometry(layer.geometry.where(layer.index >= 350, apart)).set_crs(32619)
    with pytest.warns(gc.InputWarning, match="units are islands"):
        tiled = gc.distributed.probit("y ~ x1 + x2", save(layer), lag="band:45", tile_size=150)
    with pytest.warns(gc.InputWarning, match="units are islands"):
        assert_same(tiled, gc.probit("y ~ x1 + x2", layer, lag="band:45"))


def test_one_tile_is_exact_and_a_negative_rho_is_found(simulated, save, assert_same):
    layer = simulated(300, -0.6)
    tiled = gc.distributed.probit("y ~ x1 + x2", save(layer), lag="knn:6")
    assert (tiled.tiles, tiled.approximation) == (1, 0)
    assert_same(tiled, gc.probit("y ~ x1 + x2", layer, lag="knn:6"))


def test_halos_that_stay_too_narrow_are_reported(simulated, save, monkeypatch):
    for module in ("_fitting", "_fit.search"):
        monkeypatch.setattr(f"geochoice.distributed.{module}.halo_for", lambda theta: 1)
    monkeypatch.setattr("geochoice.distributed._fit.search._WIDENINGS", 1)
    with pytest.warns(gc.EstimationWarning, match="halos may be too narrow"):
        fit = gc.distributed.probit("y ~ x1 + x2", save(simulated(800, 0.9)), lag="knn:6", tile_size=100)
    assert fit.approximation > 0.02


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x1 + I(2 * x1 + 1)",
        "y ~ x1 + zone + `class`",
        "y ~ x1 + I(0 * x2)",
        "I((zone == 'coast') | (y == 1)) ~ x1 + zone",
        "I((zone == 'west') | (y == 1)) ~ x1 + `class`",
        "I(x1 > x2) ~ floors + x1 + x2",
        "floors ~ x1",
        "I(y > 5) ~ x1",
        "y ~ x1 + nowhere",
        "y ~ C(floors > 9)",
    ],
)
def test_refusals_are_those_of_one_machine(layer, save, formula):
    with pytest.raises(gc.InputError) as single:
        gc.probit(formula, layer.drop(columns="geometry"))
    with pytest.raises(gc.InputError) as tiled:
        gc.distributed.probit(formula, save(layer), tile_size=230)
    assert str(tiled.value)[:30] == str(single.value)[:30]
    assert str(tiled.value) == str(single.value) or "nowhere" in formula


def test_summaries_and_bins_are_those_of_the_whole_layer(layer, save, assert_same):
    assert_same(*both("y ~ I(x1 - x1.mean()) + pd.qcut(`lot m2`, 3)", save(layer)))


def test_separation_in_every_chunk_but_not_in_the_layer(layer, save, assert_same):
    layer = layer.assign(y=(layer["x1"] > np.where(layer.index < 460, 0, 0.2)).astype(int))
    assert_same(*both("y ~ x1", save(layer)))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ I(`lot m2`.rank())", {}, "lot m2.*depend on other rows"),
        ("I(x2 > x2.median()) ~ x1", {}, "depend on other rows"),
        ("y ~ np.log(x1)", {}, "infinite or undefined.*one part of the layer"),
        ("y ~ np.log(geometry.area)", {}, "cannot read the geometry"),
        ("y ~ x1", {"lag": np.eye(3)}, "must be text"),
        ("y ~ x1", {"lag": "knn"}, "does not name a graph"),
        ("y ~ x1", {"lag": "queen"}, "needs polygons"),
        ("y ~ x1", {"lag": "knn:900"}, "k=900 is too many"),
        ("y ~ x1", {"lag": "band:0.001"}, "no links"),
        ("y ~ x1", {"lag": ["knn:3", "KNN:3"]}, "same weights"),
        ("y ~ x1", {"time": "floors"}, "time= is not available in tiles.*geochoice.probit"),
        ("y ~ x1", {"varying": ["x1"]}, "varying= is not available in tiles"),
        ("y ~ x1", {"field": 1e6}, "spacing of knots in meters, but the layer is"),
        ("y ~ x1", {"random": "y"}, "'y' has 2 values in 900 rows"),
        ("y ~ x1", {"random": "gappy"}, "is missing for 1 rows.*one part of the layer"),
        ("y ~ x1", {"random": "nowhere"}, "nowhere"),
        ("y ~ x1", {"tile_size": 0}, "tile_size must be a whole number"),
    ],
)
def test_other_refusals(layer, save, formula, options, message):
    with pytest.raises(gc.InputError, match=message):
        gc.distributed.probit(formula, save(layer), **{"tile_size": 450, **options})


def test_text_is_judged_on_the_whole_layer(layer, simulated, save, assert_same):
    codes = layer["zone"].replace({"west": "1.5"})  # the first chunk sees only a number
    assert_same(*both("y ~ x1 + zone", save(layer.assign(zone=codes))))
    many = simulated(2100)
    with pytest.raises(gc.InputError, match="numbers stored as text"):
        gc.distributed.probit("y ~ x1", save(many.assign(x1=many["x1"].astype(str))))
    with pytest.raises(gc.InputError, match="more than 2,000 different values"):
        gc.distributed.probit("y ~ C(x1)", save(many))
