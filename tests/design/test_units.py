"""A label is not a unit: graphs and designs check their rows by place, and take further ones."""

import pickle

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from libpysal.graph import Graph
from libpysal.weights import KNN
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

import geochoice as gc
from geochoice._errors import withheld
from geochoice.design.choice import choice_design
from geochoice.design.graphs import aligned_graph
from geochoice.design.multinomial.long import long_design
from geochoice.design.multinomial.units import unit_design
from geochoice.weights._spec import GraphSpec

FORMULA = "y ~ x + C(zone)"


def points(n=150, seed=0):
    rng = np.random.default_rng(seed)
    xy = rng.uniform(0, 1000, (n, 2))
    xy = xy[np.argsort(xy[:, 0])] + [330_000, 4_690_000]
    columns = {"y": rng.integers(2, size=n), "x": rng.normal(size=n), "zone": rng.choice(list("abc"), n)}
    return gpd.GeoDataFrame(columns, geometry=shapely.points(xy), crs=32619)


def lots(side=12):
    """Narrow lots, whose neighbors' middles are nearer than their own ends."""
    row, column = np.divmod(np.arange(side * side), side)
    x, y = 330_000 + 10 * column, 4_690_000 + 40 * row
    return points(side * side).set_geometry(shapely.box(x, y, x + 10, y + 40), crs=32619)


def nearest(layer, k):
    """Each unit's k nearest, by brute force."""
    xy = layer.to_crs(32619).get_coordinates().to_numpy()
    return (cdist(xy, xy).argsort(axis=1).argsort(axis=1) <= k) - np.eye(len(xy))


def dense(graph, layer):
    return aligned_graph(graph, layer, name="lag").toarray()


@pytest.mark.parametrize("seed", range(6))
def test_a_reset_index_is_mended_by_place(seed):
    rng, layer = np.random.default_rng(seed), [points(), lots()][seed % 2]
    graph = gc.weights.contiguity(layer) if seed % 2 else gc.weights.knn(layer, 4)
    changed = [layer.drop(rng.integers(100)), layer.sort_values("zone"), layer.sample(90, random_state=seed)]
    changed = changed[seed % 3].to_crs(rng.choice([32619, 4326, 2249, 3857]).item())
    with pytest.warns(gc.InputWarning, match="matched by place"):
        found = dense(graph, changed.reset_index(drop=True))
    assert_array_equal(found, graph.sparse.toarray()[np.ix_(changed.index, changed.index)])


def test_the_same_units_in_another_form_pass():
    layer = lots()
    graph = pickle.loads(pickle.dumps(gc.weights.contiguity(layer)))
    for same in (
        layer.to_crs(4326),
        layer.to_crs(3035),
        layer.set_geometry(layer.centroid),
        layer.set_geometry(layer.sample_points(1, rng=0)),
        layer.set_geometry(layer.buffer(-2)),
        layer.set_crs(None, allow_override=True),
        layer.set_geometry(layer.geometry.mask(layer.x > 1)),
    ):
        assert_array_equal(dense(graph, same), graph.sparse.toarray())


def test_another_layer_with_the_same_labels():
    layer, other = points(), points(seed=1)
    with pytest.warns(gc.InputWarning, match="another layer"):
        dense(gc.weights.knn(layer, 4), other)
    with pytest.warns(gc.InputWarning, match="another layer"):
        gc.weights.drop_shared_plans(gc.weights.knn(layer, 4), other, "zone")
    with pytest.raises(gc.InputError, match=r"not at the places.*new=True"):
        choice_design(FORMULA, layer, lag="knn:4").with_rows(other)


def test_shapes_that_a_merge_left_in_a_plain_frame_are_checked():
    layer = lots()
    graph, merged = gc.weights.contiguity(layer), layer[["x"]].sort_values("x").merge(layer, on="x")
    design = choice_design(FORMULA, layer, lag=graph)
    with pytest.warns(gc.InputWarning, match="matched by place"):
        assert_array_equal(design.with_rows(merged)[1], order := np.argsort(layer.x))
    with pytest.warns(gc.InputWarning, match="matched by place"):
        assert_array_equal(dense(graph, merged), graph.sparse.toarray()[np.ix_(order, order)])


def test_fitted_units_whose_geometry_was_corrected_keep_their_labels():
    layer = points()
    design = choice_design(FORMULA, layer, lag="knn:4")
    for same in (
        layer.to_crs(2249).set_crs(None, allow_override=True),
        layer.set_geometry(layer.translate(60)),
        layer.set_geometry(layer.geometry.mask(layer.index < 3, layer.translate(-2000))),
    ):
        with pytest.warns(gc.InputWarning, match="taken to be those units"):
            assert_array_equal(design.with_rows(same)[1], np.arange(150))
    plain = gc.probit(FORMULA, layer)
    assert_allclose(plain.predict(layer.set_crs(None, allow_override=True)), plain.predict())


def test_years_that_differ_by_rounding_or_redrawing_are_stacked():
    for layer, shift in ((lots(6), 0.2), (points(36), 0.02)):
        later = layer.set_geometry(layer.translate(shift)).to_crs(4326).to_crs(32619)
        long = pd.concat([layer, later], keys=[2000, 2010], names=["year", "lot"])
        with pytest.warns(gc.InputWarning, match="72 of 72 rows"):
            gc.weights.knn(long, 3)
        assert not dense(gc.weights.knn(long, 3, by="year"), long)[:36, 36:].any()


def test_means_of_no_data_codes_are_warned_of():
    layer = points().assign(depth=lambda d: d.x.mask(d.index < 3, -9999))
    with pytest.warns(gc.InputWarning, match="'depth' is -9999"):
        gc.weights.neighbor_mean(layer, layer, "depth", 200)


def test_foreign_graphs_are_judged_by_their_links():
    layer = points(600)
    graph = Graph.build_knn(layer, 5)
    assert_array_equal(dense(graph, layer), nearest(layer, 5))
    dense(graph, layer.head(500))
    by_strip = layer.assign(strip=np.arange(600) // 60).sort_values(["strip", "x"], ignore_index=True)
    for wrong in (by_strip, layer.drop([5, 300]).reset_index(drop=True)):
        with pytest.warns(gc.InputWarning, match="far apart"):
            dense(graph, wrong)
    with pytest.warns(gc.InputWarning, match="far apart"):
        dense(graph.sparse, by_strip)
    small = points(40)
    with pytest.warns(gc.InputWarning, match="far apart"):
        dense(Graph.build_knn(small, 5), small.drop(3).reset_index(drop=True))


def test_foreign_graphs_of_years_that_lie_over_each_other_pass():
    layer = points(600)
    year = np.arange(600) % 10
    dense(gc.weights.knn(layer.assign(year=year), 4, by="year").sparse, layer)


def test_libpysal_weights_numbered_by_position():
    layer = points().sort_values("x")
    with pytest.warns(gc.InputWarning, match="matched by position"):
        found = dense(KNN(layer.get_coordinates().to_numpy(), k=4), layer)
    assert_array_equal(found, nearest(layer, 4))


@pytest.mark.parametrize(
    "build",
    [
        gc.weights.contiguity,
        lambda layer, **by: gc.weights.knn(layer, 3, **by),
        lambda layer, **by: gc.weights.distance_band(layer, 45, inverse_distance=True, **by),
    ],
)
def test_stacked_years(build):
    layer = lots(6)
    long = pd.concat([layer.assign(year=year) for year in (1990, 2000, 2010)], ignore_index=True)
    with pytest.warns(gc.InputWarning, match="108 of 108 rows.*by='year'"):
        build(long)
    shuffled = long.sample(frac=1, random_state=0)
    assert_allclose(
        dense(build(shuffled, by="year"), long), np.kron(np.eye(3), build(layer).sparse.toarray())
    )
    with pytest.raises(gc.InputError, match="by='year' is missing in 1 rows"):
        build(long.assign(year=long.year.mask(long.index == 3)), by="year")


def test_a_few_rows_repeated_by_a_join_differ_from_a_few_shops_at_one_address():
    layer = points(300).assign(pid=np.arange(300))
    joined = pd.concat([layer, layer[:4]], ignore_index=True)
    with pytest.warns(gc.InputWarning, match="8 of 304 rows"):
        assert choice_design(FORMULA, joined, lag="knn:4").notes
    shops = choice_design(FORMULA, joined.assign(pid=np.arange(304)), lag="knn:4")
    assert "8 units that share a place" in shops.weights.facts["Weights W"]


@pytest.mark.parametrize("crs", [32619, 4326])
@pytest.mark.parametrize("how", ["text", "built", "superset", "foreign superset"])
def test_further_rows_equal_a_design_of_all(how, crs):
    everything = points().sample(frac=1, random_state=0).to_crs(crs)
    fitted, further = everything[:120], everything[120:].to_crs(2249).drop(columns="y")
    lag = {
        "text": "knn:4",
        "built": gc.weights.knn(fitted, 4),
        "superset": gc.weights.knn(everything, 4),
        "foreign superset": Graph.build_knn(everything.to_crs(32619), 4),
    }[how]
    further = further if how == "foreign superset" else further.reset_index(drop=True)
    design = pickle.loads(pickle.dumps(choice_design(FORMULA, fitted, lag=lag, error=lag, durbin="x")))
    half, first = design.with_rows(further[:10], new=True)
    whole, second = half.with_rows(further[10:], new=True)
    w = nearest(everything, 4) / 4
    assert_array_equal(np.r_[first, second], np.arange(120, 150))
    assert_allclose([whole.weights.lags[0].toarray(), whole.weights.error.toarray()], [w, w])
    assert_allclose(whole.x[:, [1, -1]], np.c_[everything.x, w @ everything.x])
    assert_allclose(whole.outcome.to_numpy(float), np.r_[fitted.y, [np.nan] * 30])
    assert_allclose(whole.coordinates[:120], design.coordinates, rtol=0, atol=1e-6)
    true = everything.to_crs(32619).get_coordinates()
    assert_allclose(cdist(whole.coordinates, whole.coordinates), cdist(true, true), rtol=4e-3)


def test_graphs_with_columns_and_plans_are_built_again():
    everything = lots().assign(plan=np.arange(144) // 3, year=np.arange(144) % 2)
    area = gpd.GeoSeries([shapely.box(330_015, 4_690_000, 330_055, 4_691_000)], crs=32619)
    for build in (
        lambda rows: gc.weights.drop_shared_plans(gc.weights.contiguity(rows, by="year"), rows, "plan"),
        lambda rows: gc.weights.drop_shared_plans(gc.weights.contiguity(rows), rows, area),
        lambda rows: gc.weights.between_regions(rows, "zone", similar="x", k=2),
    ):
        design = choice_design(FORMULA, everything[:100], lag=build(everything[:100]), standardize=False)
        with withheld():
            whole = design.with_rows(everything[100:], new=True)[0]
        assert_array_equal(whole.weights.first.toarray(), build(everything).sparse.toarray())
    design = choice_design(FORMULA, everything[:100], lag=GraphSpec("knn", 3, by="year"))
    with pytest.raises(gc.InputError, match="new rows need 'year'"):
        design.with_rows(everything[100:].drop(columns="year"), new=True)


def test_further_rows_that_cannot_or_should_not_join():
    layer = points()
    with pytest.raises(gc.InputError, match="no rule to link them"):
        choice_design(FORMULA, layer, lag=nearest(layer, 4)).with_rows(points(5, 1), new=True)
    design = choice_design(FORMULA, layer, lag="knn:4")
    with pytest.warns(gc.InputWarning, match="2 of 2 new units stand at the place"):
        design.with_rows(layer[:2].to_crs(4326), new=True)
    grown, places = design.with_rows(points(3, 1).assign(x=[1, np.nan, 2]), new=True)
    assert places.tolist() == [150, -1, 151]
    assert (len(grown.frame), len(grown.x), len(design.x)) == (153, 152, 150)
    plain = choice_design(FORMULA, layer).with_rows(pd.DataFrame({"x": [2], "zone": "c"}), new=True)[0]
    assert_array_equal(plain.x[-1], [1, 2, 0, 1])


def test_changed_rows():
    layer = points()
    design = choice_design("I(y > 0) ~ x", layer, lag="knn:4")
    layer["x"] = 0.0  # the design has its own snapshot
    rows = design.frame.loc[[70, 3]].assign(x=[8, 9], y=[np.nan, 5])
    with pytest.warns(gc.InputWarning, match="matched by place"):
        changed, places = design.with_rows(rows.reset_index(drop=True).to_crs(4326))
    assert places.tolist() == [70, 3]
    assert changed.weights is design.weights
    assert_array_equal(changed.frame.x, design.frame.x.mask(layer.index == 70, 8).mask(layer.index == 3, 9))
    assert_array_equal(changed.x[:, 1], changed.frame.x)
    assert_array_equal(changed.outcome[[70, 3]].to_numpy(float), [np.nan, 1])
    assert design.with_rows(rows.drop(columns="y"))[0].outcome.equals(design.outcome)


def test_multinomial_designs_take_further_rows():
    layer = points().assign(who=np.arange(150))
    long = layer.merge(pd.DataFrame({"mode": list("abc")}), how="cross")
    long["cost"], long["chosen"] = np.random.default_rng(0).normal(size=450), long["mode"] == long.zone
    common = {"lag": "knn:4", "base": None, "standardize": True}
    for data, make in (
        (layer, lambda rows: unit_design("zone ~ x", rows, durbin=True, **common)),
        (
            long,
            lambda rows: long_design("chosen ~ cost | x", rows, chooser="who", alternative="mode", **common),
        ),
    ):
        design, whole = make(data[data.who < 120]), make(data)
        grown, places = design.with_rows(data[data.who >= 120], new=True)
        assert_array_equal(places, np.arange(120, 150))
        for name in ("x", "z", "y", "coordinates"):
            assert_allclose(getattr(grown, name), getattr(whole, name))
        assert_allclose(grown.weights.first.toarray(), nearest(layer, 4) / 4)
        with pytest.raises(gc.InputError, match="not at the places"):
            whole.with_rows(data.set_geometry(data.translate(5_000)))
    with pytest.warns(gc.InputWarning, match="closes those alternatives"):
        design.with_rows(long[-3:].assign(cost=[np.nan, 1, 2]), new=True)


@pytest.mark.parametrize("standardize", [True, False])
def test_durbin_terms_of_islands_move_with_the_origin(standardize):
    layer = points()
    w = nearest(layer, 4)
    w[:7] = 0
    terms = [
        choice_design(
            "y ~ x", layer.assign(x=layer.x + origin), lag=w, durbin=True, standardize=standardize
        ).x
        for origin in (0, 1950)
    ]
    assert_allclose(terms[1][:, 2] - terms[0][:, 2], 1950 if standardize else 4 * 1950)


def test_an_infinite_diagonal_is_left_out():
    layer = points()
    w = nearest(layer, 4)
    with pytest.warns(gc.InputWarning, match="their own neighbors"):
        assert_array_equal(dense(w + np.diag([np.inf] * 150), layer), w)


def test_memory_is_checked_before_links_and_durbin_terms_are_made(monkeypatch):
    layer = points(3_000)
    monkeypatch.setattr(gc.options, "memory_limit_gb", 0.5)
    with monkeypatch.context() as patch:
        patch.delattr(GraphSpec, "matrix")
        with pytest.raises(gc.MemoryLimitError, match="6,000,000 links of knn:2000"):
            choice_design(FORMULA, layer, lag="knn:2000")
    graph = gc.weights.knn(layer, 2)
    monkeypatch.setattr(gc.options, "memory_limit_gb", 0.004)
    with pytest.raises(gc.MemoryLimitError, match="Durbin terms"):
        choice_design("y ~ C(g)", layer.assign(g=np.arange(3_000) % 30), lag=graph, durbin=True)
