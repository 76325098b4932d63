"""Statistics of points equal brute force, in any CRS."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely

import geochoice as gc
from geochoice.covariates import from_points

X, Y = 230_000, 900_000
SYSTEMS = [(26986, 26986), (2249, 2249), (4326, 4326), (2249, 4326), (4326, 26986), (3857, 2249)]
STATS = {"count": len, "sum": np.sum, "mean": np.mean, "min": np.min, "max": np.max}
STATS |= {"std": np.std, "median": np.median}


def grid(side=4):
    column, row = np.indices((side, side)).reshape(2, -1) * 30
    boxes = shapely.box(X + column, Y + row, X + column + 30, Y + row + 30)
    return gpd.GeoDataFrame(geometry=boxes, index=[f"u{i}" for i in range(side**2)], crs=26986)


def scattered(count, seed=0):
    rng = np.random.default_rng(seed)
    places = shapely.points(rng.uniform(-30, 150, (count, 2)) + np.array([X, Y]))
    return gpd.GeoDataFrame({"value": rng.normal(size=count)}, geometry=places, crs=26986)


@pytest.mark.parametrize(("here", "there"), SYSTEMS)
@pytest.mark.parametrize("radius", [None, 17])
def test_statistics_equal_brute_force(here, there, radius):
    layer = grid()
    points = scattered(70)
    points.loc[::9, "value"] = np.nan
    known = points.dropna()
    groups = [known["value"][known.distance(unit) <= (radius or 0)].to_numpy() for unit in layer.geometry]
    for stat in STATS if here == 26986 else ["sum"]:
        empty = 0 if stat in ("count", "sum") else np.nan
        expected = [STATS[stat](group) if len(group) else empty for group in groups]
        with pytest.warns(gc.InputWarning, match="no value of 'value' were left out: 8 rows"):
            found = layer.to_crs(here).geochoice.from_points(
                points.to_crs(there), "value", stat, radius=radius
            )
        pd.testing.assert_series_equal(found, pd.Series(expected, layer.index, float, name=stat))


@pytest.mark.parametrize("there", [26986, 2249, 4326])
def test_a_point_on_a_border_counts_once_in_any_row_order(there):
    layer = grid()
    column, row = np.indices((9, 9)).reshape(2, -1) * 15  # corners, the middles of sides, and centers
    points = gpd.GeoSeries.from_xy(X + column, Y + row, crs=26986).to_crs(there)
    counts = from_points(layer, points)
    assert counts.tolist() == np.outer([3, 2, 2, 2], [3, 2, 2, 2]).ravel().tolist()
    assert from_points(layer.sample(frac=1, random_state=1), points)[layer.index].equals(counts)
    assert from_points(pd.concat([layer, layer]), points).tolist() == 2 * counts.tolist()


def test_a_ring_and_its_core_share_a_border_and_a_centroid():
    core = shapely.box(X + 10, Y + 10, X + 20, Y + 20)
    layer = gpd.GeoSeries([core, shapely.box(X, Y, X + 30, Y + 30) - core, None], crs=26986)
    points = gpd.GeoSeries([shapely.MultiPoint([(X + 10, Y + 15), (X + 20, Y + 15)]), None], crs=26986)
    with pytest.warns(gc.InputWarning, match="no location"):
        counts = from_points(layer, points)
    assert counts.sum() == 2
    assert np.isnan(counts[2])


def test_across_the_180th_meridian_and_a_continent():
    lot = gpd.GeoSeries([shapely.box(179.9, 0, -179.9, 1), shapely.box(-10, 0, -9, 1)], crs=4326)
    points = gpd.GeoSeries.from_xy([179.95, -179.95, 350.5], [0.5] * 3, crs=4326)
    assert from_points(lot, points).tolist() == [2, 1]
    rng = np.random.default_rng(1)
    towns, wells = (rng.uniform([170, 40], [190, 55], (count, 2)) for count in (12, 300))
    pairs = np.c_[towns.repeat(300, axis=0), np.tile(wells, (12, 1))]
    meters = pyproj.Geod(ellps="WGS84").inv(*pairs.T)[2].reshape(12, 300)
    layers = [
        gpd.GeoSeries.from_xy((lon + 180) % 360 - 180, lat, crs=4326) for lon, lat in (towns.T, wells.T)
    ]
    assert from_points(*layers, radius=250_000).tolist() == (meters <= 250_000).sum(axis=1).tolist()


def test_too_many_pairs_are_refused_before_the_search(monkeypatch):
    monkeypatch.setattr(gc.options, "memory_limit_gb", 0.001)
    assert from_points(grid(), scattered(2000)).sum() > 0
    monkeypatch.setattr(shapely, "STRtree", None)
    with pytest.raises(gc.MemoryLimitError, match="smaller radius"):
        from_points(grid(), scattered(2000), radius=500)


def test_mistakes():
    layer = grid()
    points = scattered(50).assign(kind="oak", endless=np.inf)
    for arguments, message in [
        ((points, None, "sum"), "needs column"),
        ((points, "height"), "'height' is not one of"),
        ((points, "kind", "mean"), "needs numbers"),
        ((points, "endless", "mean"), "infinite"),
        ((points.buffer(1),), "representative_point"),
        ((points.translate(5000),), "No point is in any unit.*radius"),
    ]:
        with pytest.raises(gc.InputError, match=message):
            from_points(layer, *arguments)
    with pytest.raises(gc.InputError, match="radius"):
        from_points(layer, points, radius=-1)
    with pytest.warns(gc.InputWarning, match="not degrees or kilometers"):
        from_points(layer, points, radius=0.005)
    with pytest.warns(gc.InputWarning, match="are in no unit"):
        from_points(layer.buffer(-8), points)
    with pytest.warns(gc.InputWarning, match="no-data code"):
        from_points(
            layer, points.assign(value=points["value"].mask(points.index < 5, -9999)), "value", "mean"
        )


def test_counting_with_a_column_of_numbers_says_how_to_add_them():
    points = scattered(30)
    with pytest.warns(gc.InputWarning, match="give stat='sum'"):
        counted = from_points(grid(), points, "value")
    pd.testing.assert_series_equal(counted, from_points(grid(), points))
