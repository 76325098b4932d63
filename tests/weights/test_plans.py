import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from shapely import box
from weights.shapes import UTM_FEET, grid, layer, links, shuffled, weights

import geochoice as gc
from geochoice.weights import contiguity, drop_shared_plans, knn

# Hoshino, "GMM Estimation of Spatial Autoregressive Probit Models", section 4.3.
HOSHINO = np.array([[0, 3, 3, 0, 0], [2, 0, 2, 0, 2], [2, 2, 0, 0, 2], [0, 0, 0, 0, 6], [0, 2, 2, 2, 0]]) / 6


def cut(frame, plans, **options):
    graph = contiguity(frame)
    return {
        (i, j) for i, j in links(graph) - links(drop_shared_plans(graph, frame, plans, **options)) if i < j
    }


def test_hoshinos_types_3_and_4():
    corners = [
        (0, 200, 200, 300),
        (0, 100, 100, 200),
        (100, 100, 200, 200),
        (150, 0, 200, 100),
        (0, 0, 150, 100),
    ]
    districts = layer([box(*each) for each in corners])
    plans = layer([box(160, 80, 190, 120), box(20, 220, 60, 260)])
    type_3 = drop_shared_plans(contiguity(districts), districts, plans)
    np.testing.assert_allclose(type_3.transform("r").sparse.toarray(), HOSHINO)
    type_2 = contiguity(districts, inverse_distance=True)
    type_4 = drop_shared_plans(type_2, districts, plans)
    np.testing.assert_array_equal(type_4.sparse.toarray(), type_2.sparse.toarray() * (HOSHINO > 0))


@pytest.mark.parametrize("plan_crs", [32619, 4326, 3857, UTM_FEET])
@pytest.mark.parametrize("crs", [32619, 4326])
def test_touching_a_border_is_not_sharing(crs, plan_crs):
    frame = grid(4, size=500).to_crs(crs)
    column = layer([box(500, 0, 1_000, 2_000)]).to_crs(plan_crs)
    assert cut(frame, column) == {(4, 5), (5, 6), (6, 7)}
    assert cut(frame, layer([box(-100, 0, 0, 500)]).to_crs(plan_crs)) == set()


def test_borders_drawn_along_parallels():
    frame = grid(4, size=0.5, crs=4326, origin=[10, 50])
    assert cut(frame, layer([box(0, 0.5, 2, 1)], 4326, [10, 50])) == {(1, 5), (5, 9), (9, 13)}


def test_across_the_180th_meridian():
    local = {"crs": "+proj=tmerc +lon_0=180 +lat_0=-17 +datum=WGS84", "origin": [-45, 0]}
    frame, plans = grid(3, **local), layer([box(20, 5, 70, 10)], **local)
    assert cut(frame.to_crs(4326), plans.to_crs(4326)) == {(0, 3), (3, 6)}


def test_overlapping_plans_do_not_chain():
    plans = layer([box(5, 5, 10, 40), box(5, 35, 40, 40)])
    assert cut(grid(2), plans) == {(0, 1), (1, 3)}
    assert cut(grid(2).assign(plan=[["a"], ["a", "b"], [], ["b"]]), "plan") == {(0, 1), (1, 3)}


def test_min_share_ignores_slivers():
    plans = layer([box(0, 0, 30.1, 60)])
    assert len(cut(grid(2), plans)) == 6
    assert cut(grid(2), plans, min_share=0.01) == {(0, 1)}


def test_points_as_units():
    frame = grid(2).centroid
    graph = drop_shared_plans(knn(frame, 3), frame, layer([box(0, 0, 45, 60)]))
    assert links(knn(frame, 3)) - links(graph) == {(0, 1), (1, 0)}


@pytest.mark.parametrize("none", [None, np.nan, pd.NA, "", " "])
def test_units_with_no_plan_share_nothing(none):
    assert cut(grid(2).assign(plan=["a", "a", none, none]), "plan") == {(0, 1)}


def test_a_placeholder_or_a_flag_is_not_silently_a_plan():
    with pytest.warns(gc.InputWarning, match="3 of 4 units have 'none'"):
        cut(grid(2).assign(plan=["a", "none", "none", "none"]), "plan")
    with pytest.raises(gc.InputError, match="whether a unit has a plan, not which"):
        cut(grid(2).assign(plan=[True, True, False, False]), "plan")


def test_matched_by_label():
    frame = grid(3).assign(plan=[1, 1, None, 2, 2, 2, None, None, 1]).rename(index=lambda i: f"p{i}")
    graph = contiguity(frame)
    before, expected = weights(graph), links(drop_shared_plans(graph, frame, "plan"))
    assert links(drop_shared_plans(graph.to_W(), shuffled(frame), "plan")) == expected
    part = drop_shared_plans(graph, frame.drop("p4"), "plan")
    assert links(part) == {pair for pair in expected if "p4" not in pair}
    assert weights(graph) == before
    with pytest.raises(gc.InputError, match=r"different labels: 'p0'.*only in the graph"):
        drop_shared_plans(graph, frame.reset_index(), "plan")


def test_plans_that_hit_nothing_show_both_extents():
    with pytest.raises(gc.InputError, match=r"x 500000 to 500060.*x 509000 to 509010"):
        cut(grid(2), layer([box(9_000, 0, 9_010, 10)]))


def test_plans_with_no_crs_or_no_area():
    with pytest.warns(gc.InputWarning, match="plan layer has no CRS"):
        assert cut(grid(2), layer([box(5, 5, 10, 40)], crs=None)) == {(0, 1)}
    with pytest.raises(gc.InputError, match="no polygons"):
        cut(grid(2), grid(2).centroid)


@pytest.mark.filterwarnings("ignore:.*islands:geochoice.InputWarning")
def test_cambridge_overlay_districts(real_data):
    parcels = gpd.read_file(real_data / "cambridge" / "parcels_fy2014.gpkg", columns=[], rows=2_500)
    plans = gpd.read_file(real_data / "cambridge" / "CDD_ZoningOverlayDistricts.geojson")
    graph = contiguity(parcels)
    kept = links(drop_shared_plans(graph, parcels, plans))
    assert kept < links(graph)
    assert links(drop_shared_plans(graph, parcels.to_crs(4326), plans)) == kept
