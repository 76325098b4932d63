import numpy as np
import pyproj
import pytest
import shapely
from weights.shapes import (
    QUIET,
    UTM_FEET,
    grid,
    layer,
    links,
    links_where,
    planar_distances,
    scatter,
    shuffled,
    weights,
)

import geochoice as gc
from geochoice.geometry.shapes import metric_coordinates, repair
from geochoice.weights import contiguity, distance_band, knn, neighbor_mean

pytestmark = pytest.mark.filterwarnings(QUIET)

SCALE = {4326: 0.9996, 3857: 0.9996}  # these are measured on the ground, which UTM shrinks a little
PLACES = {
    "continent": ([-125, 25], [-67, 49], 500_000),
    "180th meridian": ([179.9, -17.1], [180.1, -16.9], 3_000),
    "pole": ([0, 88], [360, 90], 50_000),
}


def on_globe(place, n=80):
    low, high, radius = PLACES[place]
    lon, lat = np.random.default_rng(0).uniform(low, high, (n, 2)).T
    lon = (lon + 180) % 360 - 180
    distance = pyproj.Geod(ellps="WGS84").inv(*np.broadcast_arrays(lon[:, None], lat[:, None], lon, lat))[2]
    return layer(shapely.points(lon, lat), 4326, 0), distance, radius


def nearest(distance, k):
    return {(i, j) for i, row in enumerate(distance.argsort(axis=1)) for j in row[1 : k + 1]}


def stacked(seed):
    return layer(shapely.points(np.random.default_rng(seed).integers(0, 5, (70, 2)) * 10.0))


@pytest.mark.parametrize("crs", [32619, UTM_FEET, 4326, 3857])
def test_the_same_neighbors_in_any_crs(crs):
    frame = scatter(60)
    distance = planar_distances(frame) / SCALE.get(crs, 1)
    expected = {pair: 1 / distance[pair] for pair in nearest(distance, 4)}
    assert weights(knn(frame.to_crs(crs), 4, inverse_distance=True)) == pytest.approx(expected, rel=1e-6)
    assert links(distance_band(frame.to_crs(crs), 150)) == links_where(distance <= 150)


@pytest.mark.parametrize("place", PLACES)
def test_degrees_follow_the_geodesic(place):
    frame, distance, radius = on_globe(place)
    assert links(knn(frame, 5)) == nearest(distance, 5)
    expected = {pair: 1 / distance[pair] for pair in links_where(distance <= radius)}
    assert weights(distance_band(frame, radius, inverse_distance=True)) == pytest.approx(expected, rel=1e-7)


def test_a_radius_is_along_the_ground_not_through_it():
    frame = layer(shapely.points([[0, 0], [10, 0]]), 4326, 0)  # 1,113,195 m apart; the chord is 1,111,783
    assert not links(distance_band(frame, 1_113_000))
    assert links(distance_band(frame, 1_113_200))


@pytest.mark.parametrize("crs", [32619, UTM_FEET])
def test_a_radius_equal_to_the_spacing_includes_it(crs):
    assert links(distance_band(grid(5).to_crs(crs), 30)) == links(contiguity(grid(5), rook=True))


@pytest.mark.parametrize("k", [1, 3, 6, 30, 69])
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.filterwarnings("ignore:.*at the very same place")
def test_stacked_points_and_ties(seed, k):
    frame = stacked(seed)
    graph, distance = knn(frame, k, inverse_distance=True), planar_distances(frame)
    chosen = graph.sparse.toarray() > 0
    assert not chosen.diagonal().any()
    assert np.isfinite(graph.adjacency).all()
    np.testing.assert_allclose(np.sort(distance[chosen].reshape(-1, k)), np.sort(distance)[:, 1 : k + 1])
    assert weights(knn(shuffled(frame), k, inverse_distance=True)) == weights(graph)


def test_ties_on_a_grid_ignore_units_order_and_labels():
    frame = grid(6)
    mixed = shuffled(frame).to_crs(UTM_FEET)
    found = {(mixed.index[i], mixed.index[j]) for i, j in links(knn(mixed.reset_index(), 6))}
    assert found == links(knn(frame, 6))


@pytest.mark.filterwarnings("ignore:.*at the very same place")
def test_a_tall_stack_makes_no_hub():
    graph = knn(layer(shapely.points(np.zeros((3_000, 2)))), 5, inverse_distance=True)
    assert (graph.sparse.sum(axis=0) == 5).all()


def test_stacked_points_count_as_half_as_far_as_the_next():
    frame = layer(shapely.points([[0, 0], [0, 0], [8, 0]]))
    found = weights(distance_band(frame, 10, inverse_distance=True))
    assert (found[0, 1], found[1, 0], found[0, 2]) == (1 / 4, 1 / 4, 1 / 8)


def test_empty_geometry_is_an_island():
    frame = scatter(10)
    frame.loc[[2, 5], "geometry"] = [None, shapely.Point()]
    for build in (lambda rows: knn(rows, 3), lambda rows: distance_band(rows, 600)):
        with pytest.warns(gc.InputWarning, match="empty geometry.*2, 5"):
            graph = build(frame)
        assert list(graph.isolates) == [2, 5]
        assert links(graph) == links(build(frame.drop([2, 5])))


def test_no_crs():
    frame = scatter(30)
    bare = frame.set_crs(None, allow_override=True)
    assert links(knn(bare, 3)) == links(knn(frame, 3))
    with pytest.warns(gc.InputWarning, match="no CRS.*own units"):
        assert links(distance_band(bare, 200)) == links(distance_band(frame, 200))
    toy = grid(4, size=1, crs=None, origin=0)
    with pytest.warns(gc.InputWarning, match="no CRS.*own units"):
        assert links(distance_band(toy, 1.5)) == links(contiguity(toy))


@pytest.mark.parametrize("place", ["continent", "180th meridian"])
def test_no_crs_and_degrees(place):
    bare = on_globe(place)[0].set_crs(None, allow_override=True)
    with pytest.raises(gc.InputError, match=r"look like degrees.*set_crs"):
        distance_band(bare, 50)


def test_knn_works_on_undeclared_degrees_but_says_so():
    with pytest.warns(gc.InputWarning, match="look like degrees"):
        knn(on_globe("continent")[0].set_crs(None, allow_override=True), 3)


def test_a_made_up_layer_at_the_origin_is_taken_at_its_word():
    toy = grid(4, crs=2154, origin=0)  # Lambert-93's origin is far south of France
    assert links(distance_band(toy, 29)) == set()
    assert links(distance_band(toy, 30)) == links(contiguity(toy, rook=True))


def test_meters_declared_as_degrees():
    with pytest.raises(gc.InputError, match="not longitude and latitude"):
        knn(scatter(10, crs=4326), 3)


def test_billions_of_links_are_refused(options):
    options.memory_limit_gb = 2
    frame = scatter(50_000).assign(value=1.0)
    with pytest.raises(gc.MemoryLimitError, match=r"radius of 10,000 m gives about 2,499,950,000 links"):
        distance_band(frame, 10_000)
    with pytest.raises(gc.MemoryLimitError, match="smaller k"):
        knn(frame, 20_000)
    with pytest.raises(gc.MemoryLimitError, match="smaller radius"):
        neighbor_mean(frame, frame, "value", 10_000)


@pytest.mark.parametrize("crs", [32619, 4326, UTM_FEET])
def test_neighbor_mean(crs):
    here = grid(5, size=200).rename(index=str)
    source = scatter(200, seed=1).assign(price=lambda rows: np.where(rows.index % 7, rows.index, np.nan))
    apart = shapely.distance(np.asarray(here.centroid.array)[:, None], np.asarray(source.geometry.array))
    near = apart <= 180 * SCALE.get(crs, 1)
    found = neighbor_mean(here.to_crs(crs), source.to_crs(4326), "price", 180)
    assert found.index.equals(here.index)
    assert found.name == "price"
    np.testing.assert_allclose(found, [source.price[row].mean() for row in near])


def test_neighbor_mean_with_nothing_near():
    here = layer(shapely.points([[0, 0], [500, 0]]))
    source = layer(shapely.points([[0, 5], [5, 0]]), built=[True, False], use=["1,5", "2"])
    with pytest.warns(gc.InputWarning, match="1 of 2 units have no value of 'built'"):
        np.testing.assert_equal(neighbor_mean(here, source, "built", 10).to_numpy(), [0.5, np.nan])
    with pytest.warns(gc.InputWarning, match="source layer's extent"):
        assert neighbor_mean(here, source, "built", 1).isna().all()
    with pytest.raises(gc.InputError, match="needs numbers, but column 'use'"):
        neighbor_mean(here, source, "use", 10)


@pytest.mark.parametrize(("place", "error"), [("continent", 0.04), ("180th meridian", 1e-4)])
def test_metric_coordinates_keep_distances(place, error):
    frame, distance, _ = on_globe(place)
    frame.loc[0, "geometry"] = None
    xy = metric_coordinates(frame)
    assert np.isnan(xy[0]).all()
    np.testing.assert_allclose(np.linalg.norm(xy[1:, None] - xy[1:], axis=2), distance[1:, 1:], rtol=error)


def test_metric_coordinates_in_feet_and_with_no_crs():
    frame = grid(3)
    expected = shapely.get_coordinates(frame.centroid.array)
    np.testing.assert_allclose(metric_coordinates(frame.to_crs(UTM_FEET)), expected)
    np.testing.assert_allclose(metric_coordinates(frame.set_crs(None, allow_override=True)), expected)


def test_repaired_polygons_stay_polygons():
    spiked_bowtie = shapely.Polygon([(0, 0), (10, 10), (10, 5), (30, 5), (10, 5), (10, 0), (0, 10)])
    frame = layer([spiked_bowtie, None])
    mended, missing = repair(np.asarray(frame.geometry.array))
    assert (mended.geom_type, mended.area, missing) == ("MultiPolygon", 50, None)
    assert not frame.geometry[0].is_valid
